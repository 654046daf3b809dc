"""An answer as simple data, from which every text, table, plot and page is made."""

import re
from typing import Any, NamedTuple

from jaxpn._estimands.estimand import Estimand

Pair = tuple[float, float]
Rows = list[list[str]]  # the cells of a table, with its header first


class Wording(NamedTuple):
    """The arms and the outcome in the user's own names and values, such as "dose > 0"."""

    treated: str = "the exposure"
    control: str = "no exposure"
    event: str = "the outcome"
    group: str | None = None  # the subgroup of `by=`
    where: str | None = None  # the rows of `where=`
    titles: tuple[tuple[str, str], ...] = ()  # columns, and the labels that their file gives them

    def spoken(self) -> "Wording":
        """Return the wording with the columns' labels, in quotes, in place of their names."""
        titles = {name: f"“{title}”" for name, title in self.titles if title != name}
        if not titles:
            return self
        names = "|".join(map(re.escape, titles))
        # A column's name opens a condition and is followed by a comparison. Elsewhere it is a value.
        pattern = rf"(^\(?| and \(?| or )({names})(?= [=<>!])"

        def relabel(text: str) -> str:
            return re.sub(pattern, lambda match: match[1] + titles[match[2]], text)

        return Wording(
            treated=relabel(self.treated),
            control=relabel(self.control),
            event=relabel(self.event),
            group=self.group and relabel(self.group),
            where=self.where and relabel(self.where),
        )

    @property
    def restriction(self) -> str:
        """Return the conditions on the rows and the subgroup as one phrase, which is empty if it has none."""
        return ", and ".join(filter(None, (self.where, self.group)))


class Figures(NamedTuple):
    """The numbers of one result. The fields are keys of the JSON."""

    n: int
    lower: float
    upper: float
    lower_se: float
    upper_se: float
    raw: Pair  # the bounds before clipping and ordering
    interval: Pair  # covers the measure
    set_interval: Pair  # covers both bounds
    one_sided: Pair  # the lower and the upper one-sided limit
    pvalue: float  # for the hypothesis that the measure is at most one half

    @classmethod
    def of(cls, result: Any) -> "Figures":
        """Return the figures of a `Result`, or of anything with the same attributes and methods."""
        return cls(
            n=result.n,
            lower=result.lower,
            upper=result.upper,
            lower_se=result.lower_se,
            upper_se=result.upper_se,
            raw=result.raw,
            interval=result.interval(),
            set_interval=result.set_interval(),
            one_sided=(result.interval(side="lower")[0], result.interval(side="upper")[1]),
            pvalue=result.pvalue(),
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the figures as JSON types."""
        fields = self._asdict()
        return {name: list(value) if isinstance(value, tuple) else value for name, value in fields.items()}


class WorstCase(NamedTuple):
    """The figures that hold whatever the dropped outcomes were."""

    figures: Figures
    adjusted: bool  # they use the covariates


class Tipping(NamedTuple):
    """The hidden bias at which the lower bound, and its one-sided limit, fall to the threshold."""

    threshold: float
    estimate: float
    limit: float


class Curve(NamedTuple):
    """A sensitivity analysis: the figures under each amount of hidden bias, and benchmarks for that amount.

    A shift is the factor by which a measured covariate, given the others, moves a person's odds of
    exposure. A joint shift is that of all the covariates together. The usual shift is the 95th percentile
    over people. Covariates are listed from the strongest down.
    """

    tipping: Tipping
    ratio: float  # of the arms' probabilities
    e_values: Pair  # of `ratio` and of `least_ratio`
    rows: dict[float, Figures]  # by the bias, from 1 up
    usual_shifts: dict[str, float]
    usual_joint_shift: float | None
    greatest_shifts: dict[str, float] | None = None
    greatest_joint_shift: float | None = None
    least_ratio: float | None = None  # the least that the interval for the unadjusted bounds allows


class Models(NamedTuple):
    """How the risks were fitted."""

    folds: int
    repeats: int
    calibrated: bool
    stacked: bool


class Answer(NamedTuple):
    """All that is shown of one result. `monotone`, `effects`, `diagnostics` and `settings` are its JSON's."""

    estimand: Estimand
    method: str
    level: float
    figures: Figures
    no_covariates: Figures | None  # None unless `figures` use covariates
    monotone: dict[str, Any] | None
    effects: dict[str, Any] | None
    worst_case: WorstCase | None  # only if there is a verdict to overturn
    groups: dict[Any, "Answer"]
    wording: Wording
    warnings: tuple[str, ...]
    doubted: bool  # a warning says that the interval may be wrong
    corrected: bool  # even the arms' overall risks are corrected, as for a propensity that varies
    adjusted: bool  # risks were fitted or given
    single_case: bool  # an exact answer rests on a single case, and so gives no verdict
    exact_test: str | None  # "table", "mixture", or "rounds", which depends on the seed
    models: Models | None
    diagnostics: dict[str, Any]
    settings: dict[str, Any]
    tipping: Tipping | None = None  # only if observational data put the share above one half
    curve: Curve | None = None  # for a report on observational data

    @property
    def unadjusted(self) -> Figures:
        """Return the figures without covariates, which are the main ones if none were used."""
        return self.no_covariates or self.figures

    @property
    def is_published(self) -> bool:
        """Return whether the answer is from a published ratio."""
        return "ratio" in self.settings


def is_observational(settings: dict[str, Any]) -> bool:
    """Return whether the exposure is not taken to be randomized."""
    return (
        settings.get("propensity") == "estimate" or bool(settings.get("confounding")) or "ratio" in settings
    )


def horizon_of(answer: Answer) -> float | None:
    """Return the horizon without its unit, such as 2.0 for "2 years", or None if there is none."""
    horizon = answer.settings.get("horizon")
    return None if horizon is None else float(str(horizon).split()[0])
