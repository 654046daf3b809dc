"""Results as a table with one row each."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import polars as pl

    from jaxpn._answers.result import Result


def frame(results: Mapping[str, "Result"]) -> "pl.DataFrame":
    import polars as pl

    def row(label: str, group: Any, result: "Result") -> dict[str, Any]:
        plain = result.no_covariates
        pairs = {
            "interval": result.interval(),
            "set_interval": result.set_interval(),
            "no_covariates_interval": plain.interval(),
        }
        own = ("measure", "method", "level", "n", "lower", "upper", "lower_se", "upper_se")
        return {
            "label": label,
            "group": None if group is None else str(group),
            **{name: getattr(result, name) for name in own},
            "pvalue": result.pvalue(),
            "no_covariates_lower": plain.lower,
            "no_covariates_upper": plain.upper,
            **{
                f"{name}_{end}": pair[i]
                for name, pair in pairs.items()
                for i, end in enumerate(("low", "high"))
            },
            "doubted": result._analysis.is_doubted,
        }

    rows = [
        row(label, *item)
        for label, result in results.items()
        for item in {None: result, **result.groups}.items()
    ]
    return pl.DataFrame(rows, schema_overrides={"group": pl.String})


def csv(results: Mapping[str, "Result"]) -> bytes:
    """With an apostrophe before any text that a spreadsheet would run as a formula."""
    import polars as pl

    defused = pl.col("label", "group").str.replace(r"^(\s*[=+@-]|[\t\r])", "'$1")
    return frame(results).with_columns(defused).write_csv().encode()
