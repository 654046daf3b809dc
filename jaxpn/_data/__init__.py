"""From a file or a frame to checked, encoded NumPy arrays. Nothing here imports JAX."""

from jaxpn._data.coding import MISSING, OTHER, Coding, arm_coding, condition_coding, event_coding
from jaxpn._data.counts import ValueCounts, count_values, merge_counts
from jaxpn._data.encoder import Encoder
from jaxpn._data.leaks import giveaways
from jaxpn._data.parquet import file_digest, parquet_chunks, parquet_files, parquet_names, parquet_rows
from jaxpn._data.reading import as_table, read
from jaxpn._data.summary import CovariateSummary, summarize_covariates
from jaxpn._data.table import Table
from jaxpn._data.values import labels, numbers

__all__ = [
    "MISSING",
    "OTHER",
    "Coding",
    "CovariateSummary",
    "Encoder",
    "Table",
    "ValueCounts",
    "arm_coding",
    "as_table",
    "condition_coding",
    "count_values",
    "event_coding",
    "file_digest",
    "giveaways",
    "labels",
    "merge_counts",
    "numbers",
    "parquet_chunks",
    "parquet_files",
    "parquet_names",
    "parquet_rows",
    "read",
    "summarize_covariates",
]
