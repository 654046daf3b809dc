"""Randomized trials whose risks, and so whose bounds, are known."""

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

from jaxpn._errors import InputError
from jaxpn._estimands.causation import named
from jaxpn._options import check_choice, check_count, check_seed, check_share, is_number
from jaxpn._runtime.settings import running

Risk = Callable[[Array], ArrayLike]


@dataclass(frozen=True)
class Design:
    """A trial with independent U(-1, 1) covariates.

    Args:
        control_risk, treated_risk: a number, or a JAX function from (n, covariates) rows to n risks.
        covariates: how many.
        p: the chance of treatment.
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
        """A built-in design, such as "paper"; the error for an unknown name lists them all."""
        spelled = name.replace(" ", "-").replace("_", "-") if isinstance(name, str) else name
        return DESIGNS[check_choice("design", spelled, tuple(DESIGNS))]

    def __reduce_ex__(self, protocol: Any) -> Any:
        is_built_in = DESIGNS.get(self.name) is self  # its lambdas do not pickle
        return (Design.named, (self.name,)) if is_built_in else super().__reduce_ex__(protocol)

    def bounds(self, measure: str = "pn") -> tuple[float, float]:
        """The true (lower, upper), by the midpoint rule, or by Sobol points beyond two covariates."""
        with running():
            risks = checked_risks(self, _nodes(self.covariates))
        numerators, denominators = named(measure).terms_at(risks).mean(2)
        if not denominators.all():
            raise InputError(f"Nobody in this design is a case for measure={measure!r}. Change its risks.")
        lower, complement = numerators / denominators
        return float(lower), float(1 - complement)

    def sample(self, n: int, *, lam: float = 0.0, seed: int = 0) -> dict[str, np.ndarray]:
        """Columns x, y, v1, v2, ... and both potential outcomes, y0 and y1.

        The true PN is `lam * upper + (1 - lam) * lower`. Only y0 and y1 depend on `lam`.
        """
        lam, n = check_share("lam", lam), check_count("n", n, 1)
        with running():
            observed_key, hidden_key = jax.random.split(jax.random.key(check_seed(seed)))
            x, y, v = (np.asarray(column) for column in draw_trial(self, observed_key, n))
            control, treated = checked_risks(self, v).T
            chance = np.asarray(jax.random.uniform(hidden_key, (n,)))
        caused = lam * np.minimum(treated, 1 - control) + (1 - lam) * np.maximum(treated - control, 0)
        both = treated - caused
        own, other = np.where(x, [treated, control], [control, treated])
        hidden = np.where(y, chance * own < both, chance * (1 - own) < other - both)
        outcomes = {"x": x, "y": y, "y0": np.where(x, hidden, y), "y1": np.where(x, y, hidden)}
        columns = {name: values.astype(np.int8) for name, values in outcomes.items()}
        return columns | {f"v{index + 1}": values for index, values in enumerate(np.ascontiguousarray(v.T))}


def _risks(design: Design, v: Array) -> Array:
    risks = (risk(v) if callable(risk) else risk for risk in (design.control_risk, design.treated_risk))
    return jnp.stack([jnp.broadcast_to(jnp.asarray(risk, float), len(v)) for risk in risks], axis=1)


def checked_risks(design: Design, v: np.ndarray) -> np.ndarray:
    """The (n, 2) true risks, or an error that says what is wrong with the user's functions."""
    try:
        risks = np.asarray(jax.jit(partial(_risks, design))(v))
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"A risk function failed on covariates of shape {v.shape}: {str(error).splitlines()[0]} "
            "Write it with jax.numpy, and return one risk per row, as in lambda v: jax.nn.sigmoid(v[:, 0])."
        ) from error
    if (wrong := ~((risks >= 0) & (risks <= 1))).any():
        row, arm = np.argwhere(wrong)[0]
        raise InputError(
            f"{('control_risk', 'treated_risk')[arm]} gives {risks[row, arm]:.4g} at v = {v[row].round(3)}. "
            "Return probabilities from 0 to 1."
        )
    return risks


def draw_trial(design: Design, key: Array, n: int) -> tuple[Array, Array, Array]:
    """The observed x, y and v."""
    uniform = jax.random.uniform(key, (n, design.covariates + 2), float)
    v, x = 2 * uniform[:, 2:] - 1, uniform[:, 0] < design.p
    risks = _risks(design, v)
    return x, uniform[:, 1] < jnp.where(x, risks[:, 1], risks[:, 0]), v


def _nodes(covariates: int) -> np.ndarray:
    if covariates > 2:
        from scipy.stats import qmc

        return 2 * qmc.Sobol(covariates, rng=0).random_base2(20 if covariates <= 32 else 16) - 1
    count = 1000 ** (3 - covariates)
    axis = (2 * np.arange(count) + 1) / count - 1
    return np.stack(np.meshgrid(*[axis] * covariates), axis=-1).reshape(-1, covariates)


def _paper_control(v: Array) -> Array:
    return expit(-v[:, 0] + 2 * v[:, 1])


def _paper_treated(v: Array) -> Array:
    return expit(1 + 4 * v[:, 0] - 2 * v[:, 1])


def _margin_violated(name: str, share: float) -> Design:
    """The paper's design, with no effect at all in a share of the population."""

    def treated(v: Array) -> Array:
        return jnp.where(v[:, 2] < 2 * share - 1, _paper_control(v), _paper_treated(v))

    return Design(_paper_control, treated, covariates=3, name=name)


def _benefits(v: Array) -> Array:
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
            lambda v: jnp.where(_benefits(v), 0.2, 0.55),
            lambda v: jnp.where(_benefits(v), 0.6, 0.25),
            covariates=10,
            name="thresholds",
        ),
        _margin_violated("mild-violation", 0.1),
        _margin_violated("moderate-violation", 0.4),
        _margin_violated("severe-violation", 0.9),
    )
}
