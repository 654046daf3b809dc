"""Words, plots and pages, from plain records. Nothing here imports JAX."""
