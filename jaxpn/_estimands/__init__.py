"""What can be asked: each estimand's cells, linear pieces and words. Nothing here imports JAX."""
