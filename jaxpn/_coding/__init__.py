"""From a table to checked arrays: arms, outcomes and covariates. Nothing here imports JAX."""
