"""Readers that turn a file or a data frame into a `Table`. Nothing here imports JAX.

Start with `reading`, which recognises the format and calls one of these:

- `frames`, for pandas, polars and Arrow frames and mappings of arrays;
- `delimited`, for CSV, whose meaning is defined by `records`, `headers` and `totals`;
- `parquet` and `arrow`;
- `foreign`, for Excel, Stata, SPSS, SAS and R.

Files that are too large for memory are read a chunk at a time by `text_stream` and `parquet_stream`.

A small file must be read without the time that large libraries take to import. So polars and pyarrow are
imported only where they are needed, and jaxtyping only for the type checker.
"""
