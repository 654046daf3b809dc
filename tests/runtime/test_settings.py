"""jaxpn under the user's JAX settings, caches, processes and pickles."""

import copy
import pickle
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from unittest import mock

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from plain import COLUMNS, numbers, trial

import jaxpn
from jaxpn import core, influence
from jaxpn._engine import programs
from jaxpn._runtime.compiling import Program
from jaxpn.learners import Network, Stack
from jaxpn.learners._choice import as_learner

SMALL = COLUMNS | {"folds": 2, "repeats": 1}
STRICT = {
    "default_prng_impl": "rbg",
    "threefry_partitionable": False,
    "legacy_prng_key": "error",
    "numpy_rank_promotion": "raise",
    "numpy_dtype_promotion": "strict",
    "debug_nans": True,
}
SCALE = 1.0


class Own:
    def __init__(self, slope=2.0):
        self.settings, self.seen = {"slope": slope}, []

    def fit(self, key, rows):
        self.seen.append(isinstance(rows.y, jax.core.Tracer))
        return jax.random.normal(key, (2,), np.float32) + rows.weight @ rows.y / rows.weight.sum()

    def predict(self, params, v):
        return jax.nn.sigmoid(params + SCALE * self.settings["slope"] * v * np.float32([-1, 1]))


OWN = Own()


def effect(prob):
    law = influence.parts(prob)
    return (law.weights * (law.treated_risk - law.control_risk) * jnp.ones((1, 1), int)).sum()


def answers():
    data = trial()
    result = jaxpn.estimate(data, **SMALL, learner=OWN)
    v = np.column_stack([data["v1"], data["v2"]])
    fit = core.estimate(jax.random.key(3), data["x"], data["y"], v, learner=OWN, folds=2, repeats=1)
    found = [
        numbers(result),
        result.predict(trial(5)).lower,
        fit.bounds.raw,
        jaxpn.Design.named("paper").sample(5)["v1"],
        influence.derive(effect, influence.table([0.4, 0.6], 0.5, 0.2, [0.5, 0.7])),
    ]
    return np.concatenate([np.ravel(part) for part in found])


@contextmanager
def globally(name, value):
    before = getattr(jax.config, f"jax_{name}")
    jax.config.update(f"jax_{name}", value)
    try:
        yield
    finally:
        jax.config.update(f"jax_{name}", before)


@pytest.mark.parametrize("setter", [globally, lambda name, value: getattr(jax, name)(value)])
def test_the_users_settings_change_no_answer(setter):
    with ExitStack() as stack:
        for name, value in STRICT.items():
            stack.enter_context(setter(name, value))
        stack.enter_context(jax.set_mesh(jax.make_mesh((1,), ("data",))))
        found = answers()
        assert jax.default_prng_impl.value == "rbg" and not jax.sharding.get_mesh().empty
    np.testing.assert_allclose(found, answers(), atol=1e-6)


def test_core_takes_rows_along_an_explicit_mesh_axis():
    data = trial()
    rows = data["x"], data["y"], np.column_stack([data["risk0"], data["risk1"]])
    with jax.set_mesh(jax.make_mesh((1,), ("data",))):
        assert jax.eval_shape(core.from_risks, *jax.device_put(rows, jax.P("data"))).risks.shape == (403, 2)


def test_without_jit_a_users_learner_sees_concrete_values():
    learner = Own()
    with jax.disable_jit():
        found = jaxpn.estimate(trial(), **SMALL, learner=learner)
    assert learner.seen == [False, False]
    expected = jaxpn.estimate(trial(), **SMALL, learner=OWN)
    np.testing.assert_allclose(numbers(found), numbers(expected), atol=1e-6)


def test_a_failed_compilation_is_tried_again(uncached):
    program, fault = Program(lambda a: a + 1), jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED")
    with mock.patch.object(jax.stages.Lowered, "compile", side_effect=fault), pytest.raises(type(fault)):
        program(1)
    assert int(program(1)) == 2


def test_a_changed_learner_gives_a_new_answer_and_leaves_the_old_result_alone():
    learner = Own()
    first = jaxpn.estimate(trial(), **SMALL, learner=learner)
    learner.settings["slope"] = -2.0
    assert jaxpn.estimate(trial(), **SMALL, learner=learner).raw != first.raw
    expected = jaxpn.estimate(trial(), **SMALL, learner=OWN).predict(trial(5))
    np.testing.assert_array_equal(first.predict(trial(5)).treated_risk, expected.treated_risk)


class Scaled(nn.Module):
    sizes: list

    @nn.compact
    def __call__(self, v):
        return SCALE * nn.Dense(self.sizes[0])(v)


def test_learners_share_programs_only_while_their_state_is_the_same(monkeypatch):
    from flax import nnx

    own, layer = Own(), nnx.Linear(2, 2, rngs=nnx.Rngs(0))
    stack, sizes, rate = Stack([own]), [2], [0.1]
    changes = [
        (lambda: stack, lambda: own.settings.update(slope=3.0)),
        (lambda: own, lambda: monkeypatch.setitem(globals(), "SCALE", 2.0)),
        (lambda: Scaled([2]), lambda: monkeypatch.setitem(globals(), "SCALE", 3.0)),
        (lambda: Scaled(sizes), lambda: sizes.insert(0, 1)),
        (lambda: Network(nn.Dense(2), optax.adam(rate[0])), lambda: rate.insert(0, 0.2)),
        (lambda: layer, lambda: layer.bias.set_value(jnp.ones(2))),
        (lambda: nnx.Linear(2, sizes[0], rngs=nnx.Rngs(0)), lambda: sizes.insert(0, 2)),
    ]
    for make, change in changes:
        before = as_learner(make())
        assert len({before, as_learner(make())}) == 1
        change()
        assert as_learner(make()) != before


def test_a_flax_module_compiles_once_and_its_result_pickles(compilations):
    jaxpn.estimate(trial(), **SMALL, learner=nn.Dense(2))
    compilations.clear()
    result = jaxpn.estimate(trial(), **SMALL, learner=nn.Dense(2))
    assert not compilations
    pytest.importorskip("cloudpickle")
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_results_can_be_copied_and_pickled(duplicate):
    result = jaxpn.estimate(trial(), **SMALL, learner=OWN)
    comparison = jaxpn.compare({"a": result, "b": jaxpn.from_counts((41, 116), (12, 117))})
    for value in (comparison, result.predict(trial(5)), jaxpn.Design.named("rare")):
        assert repr(duplicate(value)) == repr(value)


def test_predict_runs_on_the_results_device(monkeypatch):
    result, real, used = (
        jaxpn.estimate(trial(), **SMALL, learner=OWN, device="cpu"),
        programs.risk_moments,
        [],
    )
    monkeypatch.setattr(
        programs, "risk_moments", lambda *a, **k: used.append(jax.default_device.value) or real(*a, **k)
    )
    result.predict(trial(5))
    assert used == jax.devices("cpu")[:1]


PROCESSES = """
import os, signal, jax

def in_child(work):
    if os.fork() == 0:
        signal.alarm(60)
        try:
            work()
        finally:
            os._exit(0)
    os.wait()

def tell(work):
    try:
        work()
        print("works", flush=True)
    except RuntimeError as error:
        print("refused" if "spawn" in str(error) else error, flush=True)

def first_use():
    jax.numpy.ones(2).block_until_ready()
    import jaxpn
    tell(lambda: jaxpn.Design(0.1, 0.2).sample(2))

def every_use():
    import jaxpn
    tell(lambda: jaxpn.estimate({"x": [0, 1], "y": [0, 1]}, treatment="x", outcome="y"))
    tell(lambda: jaxpn.from_counts((5, 9), (2, 9)))
    tell(jaxpn.simulate)
    tell(lambda: jaxpn.core.critical_value(0.1, 0.1))
    tell(lambda: jaxpn.influence.derive(lambda prob: prob[0], [0.5, 0.5]))

in_child(first_use)
jax.numpy.ones(2).block_until_ready()
in_child(every_use)  # the parent has not even imported jaxpn
from jaxpn._runtime.compiling import Program
in_child(lambda: tell(Program(lambda: 0)))

traces = []
program = Program(lambda: traces.append(1))
program(), program(), jax.clear_caches(), program()
print(len(traces))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="an earlier fork is found through /proc")
def test_forks_and_cleared_caches(uncached):
    """In a process of its own: here, clearing the caches would slow every later test."""
    command = [sys.executable, "-W", "ignore", "-c", PROCESSES]
    printed = subprocess.check_output(command, text=True, timeout=300)
    assert printed.split() == ["works", *["refused"] * 6, "2"]
