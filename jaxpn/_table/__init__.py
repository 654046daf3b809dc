"""Named columns whose cells are interpreted when they are first used.

Nothing here imports JAX. jaxtyping is imported for type checkers only, so that reading a file does not wait
for it. In the shapes of arrays, the axis `n` runs over the rows of a table.
"""
