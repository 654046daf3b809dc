"""From a table to checked arrays: arms, outcomes and covariates.

Nothing here imports JAX. In the shapes of arrays, the axis `n` runs over the rows of a table, and `feature`
over the columns of the encoded covariates.
"""
