"""What can be asked: each estimand's cells, the linear pieces of its bounds, and its words.

Start with `estimand`, which defines the terms. `causation`, `graded` and `question` make estimands, and
`designs` and `confounding` carry them over to imperfect studies. Nothing here imports JAX.
"""
