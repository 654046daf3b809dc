"""What a run needs of its machine: JAX's settings, compiling, the cache, hosts and progress."""
