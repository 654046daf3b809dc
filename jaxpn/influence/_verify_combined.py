"""Verify the bounds from an experiment with an observational table against autodiff of their definition.

A law is over (study, arm, outcome), where study 0 is the experiment. The axis "law" runs over a stack of
them, and "side" over the lower and the upper bound.
"""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxpn._combined import terms
from jaxpn._estimands.causation import Causation
from jaxpn.influence._definitions import combined_bounds
from jaxpn.influence._verification import QUANTITY_TITLES, Discrepancy, max_abs

# Mixing in the uniform law keeps every probability large enough that its reciprocal cannot magnify rounding
# past the tolerance. So does the least relative size of a sample.
_UNIFORM_SHARE = 0.1
_SAMPLE_SIZES = (0.2, 1)


def check_combined(laws: int, rng: np.random.Generator, estimand: Causation) -> Iterator[Discrepancy]:
    """Yield the largest error, in value or influence function, of the lower and then the upper bound."""
    probs = _random_compatible_laws(laws, rng)
    of_everyone = estimand.arm is None
    values, influences = jax.device_get(_combined_autodiff(probs, (estimand.x, estimand.y, of_everyone)))
    measure_terms, complement_terms = terms.tian_pearl_terms(of_everyone)
    # The upper bound is one minus the lower bound of the complement.
    sides = [
        ("lower", measure_terms, values[:, 0], influences[:, 0]),
        ("upper", complement_terms, 1 - values[:, 1], -influences[:, 1]),
    ]
    for side, side_terms, true_values, true_influences in sides:
        errors = []
        for prob, true_value, true_influence in zip(probs, true_values, true_influences, strict=True):
            value, influence = _production_bound(prob, side_terms, estimand)
            errors += [value - true_value, max_abs(influence - true_influence)]
        yield Discrepancy(
            function=QUANTITY_TITLES[side],
            measure=estimand.name,
            design="combined tables",
            setting="random laws",
            error=max_abs(errors),
        )


def _random_compatible_laws(
    laws: int, rng: np.random.Generator
) -> Float[np.ndarray, "law study arm outcome"]:
    """Return laws in which a confounded observational study and an experiment share one population.

    Both are derived from a random joint law of the chosen exposure and the two potential outcomes.
    """
    dirichlet = rng.dirichlet(np.ones(8), laws).reshape(laws, 2, 2, 2)
    joint = dirichlet * (1 - _UNIFORM_SHARE) + _UNIFORM_SHARE / 8  # over (law, x, y0, y1)
    observational = np.stack([joint[:, 0].sum(2), joint[:, 1].sum(1)], axis=1)  # Pr(X = x, Y = y)
    experimental = np.stack([joint.sum((1, 3)), joint.sum((1, 2))], axis=1)  # Pr{Y(x) = y}
    control_size, treated_size, observational_size = rng.uniform(*_SAMPLE_SIZES, (3, laws, 1, 1))
    arm_sizes = np.concatenate([control_size, treated_size], axis=1)
    mass = np.stack([arm_sizes * experimental, observational_size * observational], axis=1)
    return mass / mass.sum((1, 2, 3), keepdims=True)


def _production_bound(
    prob: Float[np.ndarray, "study arm outcome"], side_terms: tuple[terms.Term, ...], estimand: Causation
) -> tuple[float, Float[np.ndarray, "study arm outcome"]]:
    """Return max(0, terms) and its influence function, from the code that `from_combined_counts` runs."""
    relabelled = terms.switch_labels(prob, estimand.x, estimand.y)
    term = terms.binding_term(side_terms, relabelled)
    value = float(term.value(relabelled))
    influence = terms.switch_labels(term.influence(relabelled), estimand.x, estimand.y)
    is_unclipped = value > 0  # a bound that is clipped to 0 has no slope
    return max(value, 0), influence * is_unclipped


@jax.jit
@partial(jax.vmap, in_axes=(0, None))
def _combined_autodiff(
    prob: Float[Array, "study arm outcome"], measure: tuple[Array, Array, Array]
) -> tuple[Float[Array, " side"], Float[Array, "side study arm outcome"]]:
    """Return both bounds and their Gateaux derivatives, which are the gradients centred at their means."""
    x, y, of_everyone = measure
    gradients = jax.jacrev(combined_bounds)(prob, x, y, of_everyone)
    mean_gradients = (prob[None] * gradients).sum((1, 2, 3), keepdims=True)
    return combined_bounds(prob, x, y, of_everyone), gradients - mean_gradients
