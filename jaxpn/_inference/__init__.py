"""From risks to scores, sums, bounds and intervals. Pure JAX: no I/O and no checks on input."""
