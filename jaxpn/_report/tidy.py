"""Results as a table with one row each."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from jaxpn._report.records import Answer, horizon_of

if TYPE_CHECKING:
    import polars as pl

_START_OF_FORMULA = r"^(\s*[=+@-]|[\t\r])"  # a spreadsheet would run a cell that begins like this


def frame(answers: Mapping[str, Answer]) -> "pl.DataFrame":
    """Return a row for each answer and each subgroup, with the horizon and the bias if any answer has one."""
    import polars as pl

    has_horizon = any(horizon_of(answer) for answer in answers.values())
    has_bias = any(answer.settings.get("confounding") for answer in answers.values())
    rows = []
    for label, overall in answers.items():
        for group, answer in {None: overall, **overall.groups}.items():
            row = _row(label, group, answer)
            if has_horizon:
                row["horizon"] = horizon_of(answer)
            if has_bias:
                row["confounding"] = answer.settings.get("confounding")
            rows.append(row)
    return pl.DataFrame(rows, schema_overrides={"group": pl.String})


def _row(label: str, group: Any, answer: Answer) -> dict[str, Any]:
    figures, unadjusted = answer.figures, answer.unadjusted
    return {
        "label": label,
        "group": None if group is None else str(group),
        "measure": answer.estimand.name,
        "method": answer.method,
        "level": answer.level,
        "n": figures.n,
        "lower": figures.lower,
        "upper": figures.upper,
        "lower_se": figures.lower_se,
        "upper_se": figures.upper_se,
        "pvalue": figures.pvalue,
        "no_covariates_lower": unadjusted.lower,
        "no_covariates_upper": unadjusted.upper,
        "interval_low": figures.interval[0],
        "interval_high": figures.interval[1],
        "set_interval_low": figures.set_interval[0],
        "set_interval_high": figures.set_interval[1],
        "no_covariates_interval_low": unadjusted.interval[0],
        "no_covariates_interval_high": unadjusted.interval[1],
        "doubted": answer.doubted,
    }


def csv(answers: Mapping[str, Answer]) -> bytes:
    """Return the table as CSV, with an apostrophe before any text that a spreadsheet would run."""
    import polars as pl

    escaped = pl.col("label", "group", "measure").str.replace(_START_OF_FORMULA, "'$1")
    return frame(answers).with_columns(escaped).write_csv().encode()
