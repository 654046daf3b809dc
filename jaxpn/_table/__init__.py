"""Named columns whose cells are interpreted when they are first used. Nothing here imports JAX."""
