"""A probability of causation under hidden bias, in the marginal sensitivity model of Tan (2006).

Knowing a potential outcome may multiply the odds of exposure, given the covariates, by any factor from 1/Λ to
Λ. The other arm's probability b of an outcome then says only that, for the people of this arm, it would have
been between max(b/Λ, 1 - Λ(1 - b)) and min(Λb, 1 - (1 - b)/Λ). So each informative piece of the Fréchet
bounds becomes two.
"""

from dataclasses import replace
from functools import lru_cache
from typing import Any, TypeGuard

import numpy as np

from jaxpn._errors import InputError
from jaxpn._estimands.causation import MEASURES, Causation, outcome_table
from jaxpn._estimands.cells import Cells
from jaxpn._estimands.designs import observed_as
from jaxpn._estimands.estimand import Estimand, Piece
from jaxpn._options import is_number

MOST_CONFOUNDING = 1e6  # the greatest Λ that is accepted; the pieces' coefficients grow with it
# The names of the measures that allow for hidden bias, as messages list them.
CONDITIONAL = ", ".join(name for name, measure in MEASURES.items() if measure.arm is not None)


def is_conditional(measure: Any) -> TypeGuard[Causation]:
    """Return whether the measure is a probability of causation among the cases or non-cases of one arm.

    Only that arm's counterfactual is then unknown, and that is what the sensitivity model bounds.
    """
    return isinstance(measure, Causation) and measure.arm is not None and measure.cells.receipts == 1


def check_confounding(confounding: Any, measure: Any) -> float | None:
    """Return the user's `confounding=` as a float or None. Refuse it if it cannot serve for this measure."""
    if confounding is None:
        return None
    if not (is_number(confounding) and 1 <= confounding <= MOST_CONFOUNDING):
        raise InputError(
            f"confounding={confounding!r} cannot be used. Give an odds ratio from 1, for no hidden bias, to "
            f"{MOST_CONFOUNDING:,.0f}. It bounds the bias in both directions: 2 covers a half too."
        )
    if confounding > 1 and not is_conditional(measure):
        raise InputError(
            f"confounding= cannot be combined with measure={measure.name!r}: the bounds under hidden bias "
            f"are for the cases or non-cases of one arm. Use one of: {CONDITIONAL}."
        )
    return float(confounding)


def allowing(measure: Any, confounding: float | None) -> Any:
    """Return the measure with this much hidden bias allowed for, or the measure itself if there is none."""
    if confounding is None or confounding == 1:
        return measure
    return confounded(measure, confounding)


def confounded(measure: Causation, confounding: float) -> Causation:
    """Return a binary measure with the pieces of its bounds under the marginal sensitivity model (Tan 2006).

    Let a be the probability of the observed outcome in the measure's arm, b that of the same outcome in the
    other arm, and Λ the `confounding`. The people who would have had it anyway are at most the least of Λb,
    1 - (1 - b)/Λ and a. Each gives a piece of the lower bound, (a - that) / a. The complement has 1 - b in
    place of b. Each side has three pieces even at Λ = 1.
    """
    factual = outcome_table(measure.x, measure.y)
    same_in_other_arm = outcome_table(1 - measure.x, measure.y)
    different_in_other_arm = outcome_table(1 - measure.x, 1 - measure.y)

    def pieces_without(outcome: np.ndarray, opposite: np.ndarray) -> list[Piece]:
        """Return the pieces for the share who would not have had this outcome in the other arm."""
        certainty = outcome + opposite
        upper_limits = confounding * outcome, certainty - opposite / confounding, factual
        return [Piece(factual - limit, factual) for limit in upper_limits]

    return replace(
        measure,
        lower=pieces_without(same_in_other_arm, different_in_other_arm),
        complement=pieces_without(different_in_other_arm, same_in_other_arm),
        confounding=confounding,
        monotonicity=None,
    )


@lru_cache(256)
def under_bias(measure: str, cells: Cells, confounding: float) -> Estimand:
    """Return the named measure under the hidden bias Λ = `confounding`, for a study with these cells."""
    return observed_as(confounded(MEASURES[measure], confounding), cells)
