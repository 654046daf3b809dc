"""From bytes or a frame to a table: formats, encodings and dialects. Nothing here imports JAX."""
