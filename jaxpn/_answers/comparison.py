"""Several results side by side."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from jaxpn._answers.result import Result, answers, write_report
from jaxpn._errors import InputError
from jaxpn._report import page, text, tidy

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `jaxpn.compare` returns. Print it for the layout of the paper's Table 2."""

    results: Mapping[str, Result]

    def table(self) -> "pl.DataFrame":
        """Return a tidy table with one row for each result, and one for each of its subgroups."""
        return tidy.frame(answers(self.results))

    def plot(self) -> "Figure":
        """Return a figure of every result's bounds and interval against the 50% line."""
        from jaxpn._report.plots import overview

        return overview(answers(self.results))

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML page with an overview, then each result in full."""
        write_report(self.results, path)

    def __reduce__(self) -> tuple[Any, ...]:
        return compare, (dict(self.results),)  # a read-only mapping does not pickle

    def __repr__(self) -> str:
        return text.describe_all(answers(self.results))

    def _repr_html_(self) -> str:
        return page.comparison_fragment(answers(self.results))


def compare(results: Mapping[str, Result] | Iterable[Result]) -> Comparison:
    """Set results side by side: a mapping from labels, or a list, which is labelled by outcome."""
    if isinstance(results, Mapping):
        members = list(results.values())
    elif isinstance(results, Iterable):
        members = list(results)
    else:
        members = []
    if not members or not all(isinstance(result, Result) for result in members):
        raise InputError(
            "compare takes a list or a mapping of results from jaxpn.estimate, from_counts or from_ratio."
        )

    if isinstance(results, Mapping):
        labels = [str(label) for label in results]
    else:
        labels = [result._origin.wording.event for result in members]
    if len(set(labels)) < len(labels):
        labels = [f"{number}. {label}" for number, label in enumerate(labels, 1)]
    return Comparison(MappingProxyType(dict(zip(labels, members, strict=True))))
