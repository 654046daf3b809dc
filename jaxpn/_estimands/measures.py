"""What `measure=` may be."""

from typing import Any

from jaxpn._estimands.causation import MEASURES
from jaxpn._estimands.estimand import Estimand
from jaxpn._estimands.graded import GRADED, Graded
from jaxpn._estimands.question import Question
from jaxpn._options import check_choice

Measure = Estimand | Graded | Question  # the last two become estimands once the outcome's values are known


def as_measure(measure: Any) -> Measure:
    names: dict[str, Measure] = {**MEASURES, **GRADED}
    return measure if isinstance(measure, Measure) else names[check_choice("measure", measure, tuple(names))]
