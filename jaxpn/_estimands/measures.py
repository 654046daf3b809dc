"""The values that `measure=` may take: a built-in measure's name, or a user's question."""

from typing import Any

from jaxpn._estimands.causation import MEASURES
from jaxpn._estimands.estimand import Estimand
from jaxpn._estimands.graded import GRADED, Graded
from jaxpn._estimands.question import Question
from jaxpn._options import check_choice

Measure = Estimand | Graded | Question  # the last two become estimands once the outcome's values are known


def as_measure(measure: Any) -> Measure:
    """Return the measure that the user named or gave. Refuse a name that is not known."""
    if isinstance(measure, Measure):
        return measure
    by_name: dict[str, Measure] = {**MEASURES, **GRADED}
    return by_name[check_choice("measure", measure, tuple(by_name))]
