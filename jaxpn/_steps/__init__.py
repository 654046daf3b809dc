"""The pure steps of a run: prepare, fit, score and merge. `_inference.bounds.summarize` concludes.

`core` composes them on arrays, and the engine over blocks. Those that run on the host take NumPy arrays too.
"""
