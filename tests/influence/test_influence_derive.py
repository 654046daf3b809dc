"""`derive`, `efficiency_bound`, the table helpers and `joint_law`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit

from jaxpn import InputError
from jaxpn.influence import derive, efficiency_bound, joint_law, parts, quadrature, table, tabulate

EXAMPLE_1 = table([0.5, 0.5], 0.5, [0.8, 0.1], [0.1, 0.4])
THIRDS = np.array([0.5, 0.25, 0.25])


def lower_bound(prob):
    law = parts(prob)
    return law.mean(jnp.maximum(law.treated_risk - law.control_risk, 0)) / law.mean(law.treated_risk)


def upper_bound(prob):
    law = parts(prob)
    return law.mean(jnp.minimum(law.treated_risk, 1 - law.control_risk)) / law.mean(law.treated_risk)


@pytest.mark.parametrize("shape", [(5,), (3, 4), (2, 3, 2, 2)])
def test_entropy_of_a_table_of_any_shape(shape):
    prob = np.random.default_rng(0).dirichlet(np.ones(np.prod(shape))).reshape(shape)
    influence = derive(lambda p: -jnp.sum(p * jnp.log(p)), prob)
    assert influence.dtype == np.float64 and influence.flags.writeable
    np.testing.assert_allclose(influence, np.sum(prob * np.log(prob)) - np.log(prob), atol=1e-13)
    assert not jax.config.jax_enable_x64


def _by_array(state):
    return lambda p: jnp.sum(p * state["z"])


def _by_scalar(state):
    return lambda p: p[2] * float(state["z"][2]) + p[1]


def _by_index(state):
    return lambda p: sum(p[2:3][0] for _ in range(int(state["z"][2]))) + p[1]


def _by_inner_jit(state):
    return lambda p: jax.jit(lambda q: jnp.sum(q * state["z"]))(p)


def _by_scan(state):
    def functional(p):
        return jax.lax.fori_loop(0, 3, lambda i, total: total + p[i] * jnp.asarray(state["z"])[i], 0.0)

    return functional


def _by_custom_rule(state):
    """Only the derivative rule sees the value, so the forward trace never changes."""

    @jax.custom_jvp
    def total(p):
        return jnp.sum(p)

    total.defjvp(lambda primals, tangents: (total(*primals), jnp.sum(tangents[0] * state["z"])))
    return total


@pytest.mark.parametrize(
    "build", [_by_array, _by_scalar, _by_index, _by_inner_jit, _by_scan, _by_custom_rule]
)
def test_a_changed_closure_is_never_answered_from_an_old_compilation(build):
    state = {"z": np.array([0.0, 1.0, 4.0])}
    functional = build(state)
    for last in (4.0, 7.0, 2.0):
        state["z"][2] = last
        np.testing.assert_allclose(derive(functional, THIRDS), state["z"] - THIRDS @ state["z"], atol=1e-14)


def test_a_scalar_that_differs_in_its_last_bit_is_noticed():
    factors = (1.0, np.nextafter(1.0, 2).item())
    first, second = (derive(lambda p, c=c: c * p[0], [0.5, 0.5])[0] for c in factors)
    assert (first, second) == (factors[0] / 2, factors[1] / 2)


def test_new_laws_and_new_closed_over_arrays_compile_nothing(caplog):
    def softened(z):
        return lambda p: jnp.sum(jax.nn.relu(p * z)) + lower_bound(p)

    def compilations(seed):
        rng = np.random.default_rng(seed)
        caplog.clear()
        with jax.log_compiles():
            derive(softened(rng.normal(size=(11, 2, 2))), rng.dirichlet(np.ones(44)).reshape(11, 2, 2))
        return caplog.text.count("Finished XLA compilation")

    assert compilations(0) > 0
    assert compilations(1) == 0


@pytest.mark.parametrize(
    ("functional", "prob", "message"),
    [
        (jnp.sum, [1.2, -0.2], r"negative mass, -0.2 at \(1,\)"),
        (jnp.sum, [0.5, 0.4], "sums to 0.9. Divide"),
        (jnp.sum, [0.5, np.nan], "NaN"),
        (jnp.sum, [], "one probability for each atom"),
        (jnp.sum, ["a", "b"], "array of numbers"),
        (lambda p: p, THIRDS, r"scalar\), but it returned shape \(3,\)"),
        (lambda p: (p[0], p[1]), THIRDS, "returned a tuple"),
        (lambda p: p[0].astype(jnp.float32), THIRDS, "returned float32"),
        (lambda p: np.log(p).sum(), THIRDS, "Use jax.numpy"),
        (lambda p: p[0] if p[0] > 0 else p[1], THIRDS, "jnp.where"),
        (0.3, THIRDS, "without calling it"),
        (lower_bound, THIRDS, r"shape \(m, 2, 2\)"),
        (lambda p: jnp.log(-p[0]), THIRDS, "value is NaN"),
    ],
)
def test_bad_input_names_its_cause(functional, prob, message):
    with pytest.raises(InputError, match=message):
        derive(functional, prob)


def test_a_float32_table_is_accepted():
    influence = derive(lambda p: p[0], jnp.ones(7) / 7)
    np.testing.assert_allclose(influence, np.eye(7)[0] - 1 / 7, atol=1e-15)


def test_an_empty_atom_has_its_one_sided_derivative():
    influence = derive(lambda p: parts(p).control_risk[0], table([1], 0.5, 0.0, 0.4))
    np.testing.assert_allclose(influence, [[[0, 2], [0, 0]]], atol=1e-15)


@pytest.mark.parametrize(
    ("functional", "prob"),
    [
        (lower_bound, table([1, 0], 0.5, 0.1, 0.4)),
        (lower_bound, table([0.5, 0.5], [0.5, 1], 0.1, 0.4)),
        (lambda p: jnp.sum(jax.scipy.special.xlogy(p, p)), [0.5, 0.5, 0]),
    ],
    ids=["empty stratum", "empty arm", "entropy"],
)
def test_zero_mass_that_leaves_the_derivative_undefined_is_an_error(functional, prob):
    with pytest.raises(InputError, match="zero mass"):
        derive(functional, prob)


def test_efficiency_bounds_of_the_papers_design():
    # EIF_U jumps at v1 = -1/3, so each side of it gets its own rule.
    left, right = (quadrature(ends, (-1, 1), nodes=100) for ends in ((-1, -1 / 3), (-1 / 3, 1)))
    v, weights = np.concatenate([left[0], right[0]]), np.concatenate([left[1] / 3, right[1] * 2 / 3])
    prob = table(weights, 0.5, expit(v @ [-1, 2]), expit(1 + v @ [4, -2]))
    for functional, sigma in ((lower_bound, 0.9304), (upper_bound, 0.9584)):
        assert efficiency_bound(functional, prob, model="randomized") ** 0.5 == pytest.approx(sigma, abs=1e-3)


def test_efficiency_bound_depends_on_the_model_and_not_on_the_spelling():
    def adjusted(prob):
        return parts(prob).mean(parts(prob).treated_risk)

    def crude(prob):
        return prob[:, 1, 1].sum() / prob[:, 1].sum()

    def exposure(prob):
        return prob[:, 1].sum()

    efficient = (0.1 * 0.9 + 0.4 * 0.6) / 2 / 0.5 + 0.15**2
    assert efficiency_bound(crude, EXAMPLE_1) == pytest.approx(0.25 * 0.75 / 0.5)
    assert efficiency_bound(crude, EXAMPLE_1, model="randomized") == pytest.approx(efficient)
    assert efficiency_bound(adjusted, EXAMPLE_1) == pytest.approx(efficient)
    assert efficiency_bound(exposure, EXAMPLE_1, model="randomized") == pytest.approx(0.25)
    assert efficiency_bound(exposure, EXAMPLE_1, model="known") == pytest.approx(0)


def test_efficiency_bound_refuses_a_tie_and_a_law_outside_the_model():
    with pytest.raises(InputError, match="not differentiable"):
        efficiency_bound(lower_bound, table([0.5, 0.5], 0.5, [0.3, 0.1], [0.3, 0.4]))
    with pytest.raises(InputError, match="same propensity"):
        efficiency_bound(lower_bound, table([0.5, 0.5], [0.2, 0.5], 0.1, 0.4), model="randomized")
    with pytest.raises(InputError, match="model must be"):
        efficiency_bound(lower_bound, EXAMPLE_1, model="trial")


def test_parts_undo_table():
    given = ([0.2, 0.8], [0.3, 0.6], [0.1, 0.5], [0.7, 0.9])
    prob = table(*given)
    assert prob[0, 1, 0] == pytest.approx(0.2 * 0.3 * 0.3)
    np.testing.assert_allclose(parts(prob), given)
    assert [field[1, 0, 1] for field in parts(prob).atoms] == pytest.approx([0, 1, 0.6, 0.5, 0.9])


def test_quadrature_integrates_polynomials_exactly():
    v, weights = quadrature((-1, 1), (0, 2), nodes=3)
    assert weights @ (v[:, 0] ** 4 * v[:, 1] ** 3) == pytest.approx(1 / 5 * 2)


def test_tabulate_counts_rows_of_covariates():
    levels, prob = tabulate([[1, 5], [0, 5], [1, 5], [1, 5]], [1, 0, 1, 0], [0, 1, 0, 0])
    assert levels.tolist() == [[0, 5], [1, 5]]
    assert (4 * prob).tolist() == [[[0, 1], [0, 0]], [[1, 0], [2, 0]]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: table([0.5, 0.5], 1.5, 0.1, 0.2), "propensity has values"),
        (lambda: table([0.5, 0.5], 0.5, [0.1] * 3, 0.2), "control_risk has shape"),
        (lambda: table([1, 1], 0.5, 0.1, 0.2), "weights must sum to 1"),
        (lambda: quadrature((1, 0)), "low, high"),
        (lambda: quadrature((0, 1), nodes=0), "nodes"),
        (lambda: tabulate([1, 2], [0, 2], [0, 1]), "only 0 and 1"),
        (lambda: tabulate([1, np.nan], [0, 1], [0, 1]), "missing"),
        (lambda: tabulate([1], [0, 1], [0, 1]), "one entry for every row"),
        (lambda: parts(EXAMPLE_1).mean(np.ones((2, 1))), "one value for each stratum"),
        (lambda: joint_law(EXAMPLE_1, 0.5), r"Choose a value in \[0.6, 1\]"),
        (lambda: joint_law(EXAMPLE_1, np.nan), "Choose a value"),
        (lambda: joint_law(EXAMPLE_1, 0.7, measure="rr"), "measure must be"),
        (lambda: joint_law(table([1], 1, 0.1, 0.4), 0.8), "arm without mass"),
        (lambda: joint_law(table([1], 0.5, 0.1, 0), 0.8), "no mass at x=1, y=1"),
    ],
)
def test_helpers_name_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("value", [0.6, 0.75, 1.0])
def test_joint_law_attains_each_value_in_a_randomized_experiment(value):
    joint = joint_law(EXAMPLE_1, value)
    assert joint.min() >= 0
    np.testing.assert_allclose(joint[:, 0], joint[:, 1])
    np.testing.assert_allclose(joint[:, 0].sum(2), EXAMPLE_1[:, 0])
    np.testing.assert_allclose(joint[:, 1].sum(1), EXAMPLE_1[:, 1])
    assert joint[:, 1, 0, 1].sum() / joint[:, 1, :, 1].sum() == pytest.approx(value)
