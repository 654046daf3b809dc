"""Tian and Pearl's bounds from an experiment combined with an observational table."""

from jaxpn._combined.estimate import from_combined_counts
from jaxpn._combined.result import CombinedResult

__all__ = ["CombinedResult", "from_combined_counts"]
