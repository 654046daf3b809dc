"""An answer as plain data, from which every text, table, plot and page is made."""

import re
from typing import Any, NamedTuple

from jaxpn._estimands.estimand import Estimand

Pair = tuple[float, float]


class Wording(NamedTuple):
    """The arms and the outcome in the user's own names and values."""

    treated: str = "the exposure"
    control: str = "no exposure"
    event: str = "the outcome"
    group: str | None = None
    where: str | None = None
    titles: tuple[tuple[str, str], ...] = ()  # columns, and the labels that their file gives them

    def spoken(self) -> "Wording":
        """With the columns' labels in place of their names."""
        titles = {name: f"“{title}”" for name, title in self.titles if title != name}
        names = "|".join(map(re.escape, titles))

        def speak(text: Any) -> Any:
            pattern = rf"(^\(?| and \(?| or )({names})(?= [=<>!])"
            return text and re.sub(pattern, lambda match: match[1] + titles[match[2]], text)

        return Wording(*map(speak, self[:-1])) if titles else self


class Figures(NamedTuple):
    """The fields are keys of the JSON."""

    n: int
    lower: float
    upper: float
    lower_se: float
    upper_se: float
    raw: Pair
    interval: Pair
    set_interval: Pair
    one_sided: Pair
    pvalue: float

    @classmethod
    def of(cls, result: Any) -> "Figures":
        one_sided = result.interval(side="lower")[0], result.interval(side="upper")[1]
        intervals = result.interval(), result.set_interval(), one_sided, result.pvalue()
        return cls(*(getattr(result, name) for name in cls._fields[:6]), *intervals)  # type: ignore[call-arg]

    def to_dict(self) -> dict[str, Any]:
        return {name: list(own) if isinstance(own, tuple) else own for name, own in self._asdict().items()}


class WorstCase(NamedTuple):
    """Over the outcomes that were dropped."""

    figures: Figures
    adjusted: bool  # it uses the covariates


class Tipping(NamedTuple):
    """The hidden bias at which the lower bound, and its one-sided limit, fall to the threshold."""

    threshold: float
    estimate: float
    limit: float


class Curve(NamedTuple):
    tipping: Tipping
    ratio: float  # of the arms' chances, that the E-values are of
    e_values: Pair  # of its estimate and of its limit
    rows: dict[float, Figures]  # by the bias, from 1 up
    pulls: dict[str, float]  # of each covariate on the odds of exposure of 95% of people, the strongest first
    together: float | None  # the pull of them all
    greatest: dict[str, float] | None = None  # each covariate's greatest shift, the strongest first
    greatest_together: float | None = None
    least_ratio: float | None = None  # the limit that the second E-value is of


class Models(NamedTuple):
    """How the risks were fitted."""

    folds: int
    repeats: int
    calibrated: bool
    stacked: bool


class Answer(NamedTuple):
    estimand: Estimand
    method: str
    level: float
    figures: Figures
    plain: Figures | None  # without covariates, if `figures` use them
    monotone: dict[str, Any] | None
    effects: dict[str, Any] | None
    worst_case: WorstCase | None  # only if there is a verdict to overturn
    groups: dict[Any, "Answer"]
    wording: Wording
    warnings: tuple[str, ...]
    doubted: bool
    corrected: bool  # for a chance of treatment that varies
    adjusted: bool  # risks were fitted or given
    lone: bool  # it rests on a single case, and so gives no verdict
    exact_test: str | None  # "table", "mixture", or "rounds", which depends on the seed
    models: Models | None
    diagnostics: dict[str, Any]
    settings: dict[str, Any]
    tipping: Tipping | None = None  # only if observational data put the share above one half
    curve: Curve | None = None  # for a report on observational data

    @property
    def is_published(self) -> bool:
        return "ratio" in self.settings


def is_observational(settings: dict[str, Any]) -> bool:
    return (
        settings.get("propensity") == "estimate" or bool(settings.get("confounding")) or "ratio" in settings
    )


def horizon_of(answer: Answer) -> float | None:
    """Without its unit."""
    horizon = answer.settings.get("horizon")
    return None if horizon is None else float(str(horizon).split()[0])
