"""Parquet files as the engine streams them."""

from jaxpn._files.parquet_stream import ParquetStream
from jaxpn._files.stream import Use


def parquet_stream(paths, design, covariates=(), categorical=(), rows=2**20):
    stream = ParquetStream(paths, "trial")
    stream.begin(Use(list(design), list(covariates), list(categorical), rows))
    return stream


def parquet_chunks(path, names, rows=2**20):
    return parquet_stream([path], names, rows=rows).chunks(list(names))
