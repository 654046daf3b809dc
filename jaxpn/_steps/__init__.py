"""The pure steps of a run: prepare, fit, score and merge. `_inference.bounds.summarize` then concludes.

`core` composes the steps on arrays, and the engine composes them over blocks of rows. The steps that can run
on the host take NumPy arrays as well as JAX's. A shaped type such as `Float[Any, " n"]` stands for either.
"""
