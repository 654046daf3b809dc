"""A probability of causation under hidden bias, in the model of Tan (2006).

Knowing a potential outcome may multiply the odds of exposure, given the covariates, by 1/Λ to Λ. The other
arm's chance b of an outcome then says only that, for these people, it lies between max(b/Λ, 1 - Λ(1 - b)) and
min(Λb, 1 - (1 - b)/Λ). So each of Fréchet's informative pieces becomes two.
"""

from dataclasses import replace
from functools import lru_cache
from typing import Any, TypeGuard

import numpy as np

from jaxpn._errors import InputError
from jaxpn._estimands.causation import MEASURES, Causation
from jaxpn._estimands.cells import Cells
from jaxpn._estimands.designs import observed_as
from jaxpn._estimands.estimand import Estimand, Piece
from jaxpn._options import is_number

MOST_CONFOUNDING = 1e6
CONDITIONAL = ", ".join(name for name, own in MEASURES.items() if own.arm is not None)


def is_conditional(measure: Any) -> TypeGuard[Causation]:
    """Whether only one arm's counterfactual is unknown, which is what the model bounds."""
    return isinstance(measure, Causation) and measure.arm is not None and measure.cells.receipts == 1


def check_confounding(confounding: Any, measure: Any) -> float | None:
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
    """The measure itself, if there is no bias to allow for."""
    return measure if confounding in (None, 1) else confounded(measure, confounding)


def confounded(measure: Causation, confounding: Any) -> Causation:
    """Of a binary measure. Each side has three pieces, even at 1."""
    chance = np.eye(4).reshape(2, 2, 2, 2)
    factual, (anyway, spared) = (
        chance[measure.x, measure.y],
        chance[1 - measure.x, [measure.y, 1 - measure.y]],
    )

    def side(rest: np.ndarray, others: np.ndarray) -> list[Piece]:
        most = confounding * rest, rest + others - others / confounding, factual
        return [Piece(factual - own, factual) for own in most]

    return replace(
        measure,
        lower=side(anyway, spared),
        complement=side(spared, anyway),
        confounding=confounding,
        monotonicity=None,
    )


@lru_cache(256)
def under_bias(measure: str, cells: Cells, confounding: float) -> Estimand:
    return observed_as(confounded(MEASURES[measure], confounding), cells)
