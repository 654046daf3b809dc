"""Look for bias without simulation: every pair of design options, once, in a very large sample.

`options` lists what is paired, `law` generates the data, `truth` gives the bounds in plain NumPy, and `check`
compares them with jaxpn's. To add an option, add a line to `options`; if it needs a new kind of data, also
add a field to `law.Law`.
"""
