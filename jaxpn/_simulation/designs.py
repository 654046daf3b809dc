"""Data-generating designs: randomized trials whose risks, and so whose bounds, are known.

The axis "n" runs over people, "covariate" over the columns of V, and "arm" over (control, treated).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import sigmoid as expit
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxpn._errors import InputError
from jaxpn._estimands.causation import named
from jaxpn._options import check_choice, check_count, check_seed, check_share, is_number
from jaxpn._runtime.settings import running

Risk = Callable[[Float[Array, "n covariate"]], ArrayLike]

# The true bounds are means over about a million points. A grid of that size is fine in one or two dimensions.
_MIDPOINTS_PER_AXIS = {1: 1_000_000, 2: 1_000}
_LOG2_SOBOL_POINTS = 20
# With more covariates than this there are fewer points, which keeps their array small.
_MANY_COVARIATES = 32
_LOG2_SOBOL_POINTS_IF_MANY = 16


@dataclass(frozen=True)
class Design:
    """A randomized trial with independent U(-1, 1) covariates.

    Args:
        control_risk, treated_risk: a number, or a JAX function from (n, covariates) rows to n risks.
        covariates: the number of covariates.
        p: the probability of treatment.
        name: shown in printed results.

    >>> [round(bound, 4) for bound in Design(0.1, lambda v: 0.3 + 0.1 * v[:, 0]).bounds()]
    [0.6667, 1.0]
    """

    control_risk: Risk | float
    treated_risk: Risk | float
    covariates: int = 2
    p: float = 0.5
    name: str = "custom"

    def __post_init__(self) -> None:
        check_count("covariates", self.covariates, 1)
        if not (is_number(self.p) and 0 < self.p < 1):
            raise InputError(f"p={self.p!r} is not a chance of treatment. Give a number between 0 and 1.")
        for name in ("control_risk", "treated_risk"):
            if not callable(getattr(self, name)):
                check_share(name, getattr(self, name))

    @staticmethod
    def named(name: str) -> "Design":
        """Return a built-in design, such as "paper". The error for an unknown name lists them all."""
        hyphenated = name.replace(" ", "-").replace("_", "-") if isinstance(name, str) else name
        return DESIGNS[check_choice("design", hyphenated, tuple(DESIGNS))]

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Pickle a built-in design by its name, because its lambdas do not pickle."""
        if DESIGNS.get(self.name) is self:
            return Design.named, (self.name,)
        return super().__reduce_ex__(protocol)

    def bounds(self, measure: str = "pn") -> tuple[float, float]:
        """Return the true sharp (lower, upper) bounds on the measure, given the covariates.

        With π0 and π1 the risks at V, those on PN are E max(0, π1 - π0) / E π1 and E min(π1, 1 - π0) / E π1.
        The means over V are by the midpoint rule, or by Sobol points beyond two covariates.
        """
        with running():
            risks = checked_risks(self, _integration_points(self.covariates))
        numerators, denominators = named(measure).terms_at(risks).mean(2)
        if not denominators.all():
            raise InputError(f"Nobody in this design is a case for measure={measure!r}. Change its risks.")
        lower, lower_of_complement = numerators / denominators
        return float(lower), float(1 - lower_of_complement)

    def sample(self, n: int, *, lam: float = 0.0, seed: int = 0) -> dict[str, np.ndarray]:
        """Return a simulated trial, with columns x, y, v1, v2, ... and both potential outcomes, y0 and y1.

        The true PN is `lam * upper + (1 - lam) * lower`. Only y0 and y1 depend on `lam`.
        """
        lam = check_share("lam", lam)
        n = check_count("n", n, 1)
        with running():
            observed_key, counterfactual_key = jax.random.split(jax.random.key(check_seed(seed)))
            x, y, v = (np.asarray(column) for column in draw_trial(self, observed_key, n))
            risks = checked_risks(self, v)
            uniform = np.asarray(jax.random.uniform(counterfactual_key, (n,)))
        counterfactual = _counterfactual_outcomes(x, y, risks, lam, uniform)
        binary_columns = {
            "x": x,
            "y": y,
            "y0": np.where(x, counterfactual, y),
            "y1": np.where(x, y, counterfactual),
        }
        columns = {name: values.astype(np.int8) for name, values in binary_columns.items()}
        for number, values in enumerate(np.ascontiguousarray(v.T), start=1):
            columns[f"v{number}"] = values
        return columns


def _counterfactual_outcomes(
    x: Bool[np.ndarray, " n"],
    y: Bool[np.ndarray, " n"],
    risks: Float[np.ndarray, "n arm"],
    lam: float,
    uniform: Float[np.ndarray, " n"],
) -> Bool[np.ndarray, " n"]:
    """Return draws of Y(1 - X) given the observed outcomes, made from independent U(0, 1) variables.

    The joint law of the potential outcomes mixes the two Fréchet bounds:

        Pr{Y(0) = 0, Y(1) = 1 | V} = lam min(π1, 1 - π0) + (1 - lam) max(π1 - π0, 0).
    """
    control_risk = risks[:, 0]
    treated_risk = risks[:, 1]
    frechet_upper = np.minimum(treated_risk, 1 - control_risk)
    frechet_lower = np.maximum(treated_risk - control_risk, 0)
    p_event_only_if_treated = lam * frechet_upper + (1 - lam) * frechet_lower
    p_event_in_both_arms = treated_risk - p_event_only_if_treated

    factual_risk = np.where(x, treated_risk, control_risk)
    counterfactual_risk = np.where(x, control_risk, treated_risk)
    # Each compares the uniform with a conditional probability, multiplied through to avoid dividing by 0.
    given_event = uniform * factual_risk < p_event_in_both_arms
    given_no_event = uniform * (1 - factual_risk) < counterfactual_risk - p_event_in_both_arms
    return np.where(y, given_event, given_no_event)


def _risks(design: Design, v: Float[Array, "n covariate"]) -> Float[Array, "n arm"]:
    """Return the true risk Pr(Y = 1 | X = arm, V) of each row in each arm."""

    def at_rows(risk: Risk | float) -> Float[Array, " n"]:
        values = risk(v) if callable(risk) else risk
        return jnp.broadcast_to(jnp.asarray(values, float), len(v))

    return jnp.stack([at_rows(design.control_risk), at_rows(design.treated_risk)], axis=1)


def checked_risks(design: Design, v: Float[np.ndarray, "n covariate"]) -> Float[np.ndarray, "n arm"]:
    """Return the true risks, or raise an InputError that says what is wrong with the user's functions."""
    try:
        risks = np.asarray(jax.jit(partial(_risks, design))(v))
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"A risk function failed on covariates of shape {v.shape}: {str(error).splitlines()[0]} "
            "Write it with jax.numpy, and return one risk per row, as in lambda v: jax.nn.sigmoid(v[:, 0])."
        ) from error
    is_probability = (risks >= 0) & (risks <= 1)  # False for NaN
    if not is_probability.all():
        row, arm = np.argwhere(~is_probability)[0]
        argument = ("control_risk", "treated_risk")[arm]
        raise InputError(
            f"{argument} gives {risks[row, arm]:.4g} at v = {v[row].round(3)}. "
            "Return probabilities from 0 to 1."
        )
    return risks


def draw_trial(
    design: Design, key: PRNGKeyArray, n: int
) -> tuple[Bool[Array, " n"], Bool[Array, " n"], Float[Array, "n covariate"]]:
    """Return the observed (x, y, v) of one trial: V uniform, X ~ Bernoulli(p), and Y ~ Bernoulli(π_X(V))."""
    # The first column decides the treatment, the second the outcome, and the rest are the covariates.
    uniform = jax.random.uniform(key, (n, design.covariates + 2), float)
    v = 2 * uniform[:, 2:] - 1
    x = uniform[:, 0] < design.p
    risks = _risks(design, v)
    y = uniform[:, 1] < jnp.where(x, risks[:, 1], risks[:, 0])
    return x, y, v


def _integration_points(covariates: int) -> Float[np.ndarray, "point covariate"]:
    """Return equally weighted points in (-1, 1)^covariates: a grid of midpoints, or Sobol points."""
    if covariates > max(_MIDPOINTS_PER_AXIS):
        from scipy.stats import qmc

        log2_points = _LOG2_SOBOL_POINTS if covariates <= _MANY_COVARIATES else _LOG2_SOBOL_POINTS_IF_MANY
        return 2 * qmc.Sobol(covariates, rng=0).random_base2(log2_points) - 1
    count = _MIDPOINTS_PER_AXIS[covariates]
    midpoints = (2 * np.arange(count) + 1) / count - 1
    grid = np.meshgrid(*[midpoints] * covariates)
    return np.stack(grid, axis=-1).reshape(-1, covariates)


def _paper_control(v: Float[Array, "n covariate"]) -> Float[Array, " n"]:
    """Return the risk under control in the simulation design of Zhang, Wang and Miao (arXiv:2504.08294)."""
    return expit(-v[:, 0] + 2 * v[:, 1])


def _paper_treated(v: Float[Array, "n covariate"]) -> Float[Array, " n"]:
    """Return the risk under treatment in the same paper's design."""
    return expit(1 + 4 * v[:, 0] - 2 * v[:, 1])


def _margin_violated(name: str, share: float) -> Design:
    """Return the paper's design, with the two risks tied in a `share` of the population.

    That violates the margin condition, under which π1 - π0 has no mass at 0. A third covariate says who
    is in that share.
    """

    def treated_risk(v: Float[Array, "n covariate"]) -> Float[Array, " n"]:
        has_no_effect = v[:, 2] < 2 * share - 1
        return jnp.where(has_no_effect, _paper_control(v), _paper_treated(v))

    return Design(_paper_control, treated_risk, covariates=3, name=name)


def _treatment_raises_risk(v: Float[Array, "n covariate"]) -> Bool[Array, " n"]:
    """Return whose risk is raised in the "thresholds" design: an interaction of two step functions."""
    return (v[:, 2] > 0.3) == (v[:, 6] > -0.2)


DESIGNS = {
    design.name: design
    for design in (
        Design(_paper_control, _paper_treated, name="paper"),
        Design(_paper_control, _paper_control, name="null"),
        Design(0.3, 0.3, name="flat-null"),
        Design(
            lambda v: expit(-0.5 + v[:, 1]),
            lambda v: expit(-0.5 + v[:, 1] + 3 * jnp.maximum(v[:, 0], 0)),
            name="half-null",
        ),
        Design(lambda v: expit(-1 - v[:, 1]), lambda v: expit(1 + v[:, 1]), name="upper-tie"),
        Design(0.19, 0.36, name="constant"),
        Design(lambda v: expit(-3.5 + v[:, 1]), lambda v: expit(-2.5 + v[:, 0] + v[:, 1]), name="rare"),
        Design(0.01, lambda v: expit(v[:, 0]), name="near-one"),
        Design(
            lambda v: expit(-0.5 - 4 * v[:, 0] * v[:, 1]),
            lambda v: expit(0.3 + 4 * v[:, 0] * v[:, 1]),
            name="interaction",
        ),
        Design(_paper_control, _paper_treated, p=0.2, name="unequal"),
        Design(0.19, 0.36, covariates=10, name="noise"),
        Design(
            lambda v: jnp.where(_treatment_raises_risk(v), 0.2, 0.55),
            lambda v: jnp.where(_treatment_raises_risk(v), 0.6, 0.25),
            covariates=10,
            name="thresholds",
        ),
        _margin_violated("mild-violation", 0.1),
        _margin_violated("moderate-violation", 0.4),
        _margin_violated("severe-violation", 0.9),
    )
}
