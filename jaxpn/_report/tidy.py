"""Results as a table with one row each."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from jaxpn._report.records import Answer, horizon_of

if TYPE_CHECKING:
    import polars as pl


def frame(answers: Mapping[str, Answer]) -> "pl.DataFrame":
    import polars as pl

    is_timed = any(map(horizon_of, answers.values()))
    is_biased = any(own.settings.get("confounding") for own in answers.values())

    def row(label: str, group: Any, answer: Answer) -> dict[str, Any]:
        figures, plain = answer.figures, answer.plain or answer.figures
        pairs = {
            "interval": figures.interval,
            "set_interval": figures.set_interval,
            "no_covariates_interval": plain.interval,
        }
        return {
            "label": label,
            "group": None if group is None else str(group),
            "measure": answer.estimand.name,
            "method": answer.method,
            "level": answer.level,
            **{
                name: getattr(figures, name)
                for name in ("n", "lower", "upper", "lower_se", "upper_se", "pvalue")
            },
            "no_covariates_lower": plain.lower,
            "no_covariates_upper": plain.upper,
            **{
                f"{name}_{end}": pair[i]
                for name, pair in pairs.items()
                for i, end in enumerate(("low", "high"))
            },
            "doubted": answer.doubted,
            **({"horizon": horizon_of(answer)} if is_timed else {}),
            **({"confounding": answer.settings.get("confounding")} if is_biased else {}),
        }

    rows = [
        row(label, *item)
        for label, answer in answers.items()
        for item in {None: answer, **answer.groups}.items()
    ]
    return pl.DataFrame(rows, schema_overrides={"group": pl.String})


def csv(answers: Mapping[str, Answer]) -> bytes:
    """With an apostrophe before any text that a spreadsheet would run as a formula."""
    import polars as pl

    defused = pl.col("label", "group", "measure").str.replace(r"^(\s*[=+@-]|[\t\r])", "'$1")
    return frame(answers).with_columns(defused).write_csv().encode()
