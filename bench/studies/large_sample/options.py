"""The design options, and their pairs."""

import itertools
from dataclasses import dataclass, field
from typing import Any

from bench.studies.large_sample.law import HORIZON


@dataclass(frozen=True)
class Option:
    """The arguments that declare something to `jaxpn.estimate`, and the fields of `Law` that make it so."""

    name: str
    arguments: dict[str, Any]
    law: dict[str, Any] = field(default_factory=dict)

    def joined(self, other: "Option") -> "Option | None":
        """Return both options as one, or None if they are alternatives, such as two methods."""
        for first, second in ((self.arguments, other.arguments), (self.law, other.law)):
            if any(first[key] != second[key] for key in first.keys() & second.keys()):
                return None
        return Option(f"{self.name}+{other.name}", self.arguments | other.arguments, self.law | other.law)


_COVARIATES = {"covariates": ["v"], "categorical": ["v"]}
_STRATA = {"strata": "stratum"}
_TIME = {"time": "days", "horizon": HORIZON}
_WEIGHTING = _COVARIATES | {"missing": "weight"}

OPTIONS = (
    Option("covariates", _COVARIATES),
    Option("known-propensity", {"propensity": "propensity"}, {"assignment": "by block type"}),
    Option("estimated-propensity", _COVARIATES | {"propensity": "estimate"}, {"assignment": "by covariate"}),
    Option("large-strata", _STRATA, {"assignment": "by block type", "blocks": ()}),
    Option("pairs", _STRATA, {"blocks": ((2, 1), (2, 1))}),
    Option("blocks-of-4", _STRATA, {"blocks": ((4, 2), (4, 2))}),
    Option("unequal-blocks", _STRATA, {"blocks": ((3, 1), (5, 4))}),
    Option("sites", {"cluster": "cluster"}, {"clusters": "exposed by person"}),
    Option("whole-clusters", {"cluster": "cluster"}, {"clusters": "exposed whole"}),
    Option("weights", {"weights": "weight"}, {"weighted": True}),
    Option("frequency", {"frequency": "count"}, {"tabulated": True}),
    Option("missing-weight", _WEIGHTING, {"loss": "at random"}),
    Option("missing-bound", {"missing": "bound"}, {"loss": "by outcome"}),
    Option("kaplan-meier", _TIME, {"timed": True}),
    Option("censoring-weight", _TIME | _WEIGHTING, {"timed": True, "loss": "at random"}),
    Option("received", {"received": "received"}, {"noncompliance": True}),
    Option("raised", {"measure": "raised"}, {"graded": True}),
    Option("ps", {"measure": "ps"}),
    Option("pns", {"measure": "pns"}),
    Option("by", {"by": "subgroup"}, {"subgroups": True}),
    Option("where", {"where": {"eligible": True}}, {"screened": True}),
    Option("confounding", {"confounding": 1.3}),
    Option("wald", {"method": "wald"}),
    Option("exact", {"method": "exact"}),
    Option("default-learner", _COVARIATES | {"learner": "auto"}),
)


def designs() -> dict[str, Option]:
    """Return each option alone and each pair, by name. One that repeats an earlier design is left out."""
    pairs = (first.joined(second) for first, second in itertools.combinations(OPTIONS, 2))
    distinct: list[Option] = []
    for design in filter(None, [*OPTIONS, *pairs]):
        if not any((design.arguments, design.law) == (other.arguments, other.law) for other in distinct):
            distinct.append(design)
    return {design.name: design for design in distinct}
