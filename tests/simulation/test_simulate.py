"""The simulation engine, and a small version of the coverage study."""

import json

import jax
import numpy as np
import pytest

import jaxpn
from jaxpn import Design
from jaxpn._simulation import checkpoint, run

SMALL = {"n": 233, "learner": "logistic", "repeats": 4, "replications": 300}


def test_the_papers_design_has_the_reference_bounds():
    assert Design.named("paper").bounds() == pytest.approx((0.50541, 0.73143), abs=1e-5)


@pytest.mark.parametrize("lam", [0, 0.3, 1])
def test_lam_moves_the_truth_and_leaves_the_observed_data_alone(lam):
    rows, usual = (Design.named("paper").sample(200_000, lam=own) for own in (lam, 0))
    cases = (rows["x"] == 1) & (rows["y"] == 1)
    assert 1 - rows["y0"][cases].mean() == pytest.approx(0.50541 + lam * (0.73143 - 0.50541), abs=0.007)
    assert (rows["y"] == usual["y"]).all() and (
        rows["y"] == np.where(rows["x"], rows["y1"], rows["y0"])
    ).all()


@pytest.mark.parametrize("design", ["null", "constant", "rare", "near-one", "upper-tie"])
def test_the_default_method_covers(design):
    study = jaxpn.simulate(design, **SMALL | {"replications": 1000})
    assert min(study.coverage(0).value, study.coverage(1).value) >= 0.935
    assert study.width().value < 0.9


def test_wald_does_not_where_a_risk_is_near_zero():
    study = jaxpn.simulate("near-one", **SMALL | {"method": "wald", "repeats": 1})
    assert study.coverage(0).value < 0.88


def test_the_summary_agrees_with_the_draws():
    study = jaxpn.simulate((0.1, 0.4), **SMALL, threshold=0.55)
    assert study.truth == pytest.approx((0.75, 1))
    power = (study.draws["one_sided"][:, 0] > 0.55).mean()
    assert study.power() == pytest.approx((power, np.sqrt(power * (1 - power) / 299))) and 0.3 < power < 0.9
    assert json.loads(json.dumps(study.to_dict(), allow_nan=False))["power"]["value"] == power
    assert f"{power:.3f}" in str(study)


def test_a_killed_run_resumes(tmp_path, monkeypatch):
    path, real, calls = tmp_path / "study.npz", run.replicate_batch, []

    def dies_once(*arrays, **static):
        calls.append(len(arrays[0]))
        if len(calls) == 2:
            raise KeyboardInterrupt
        return real(*arrays, **static)

    whole = jaxpn.simulate("paper", **SMALL)
    monkeypatch.setattr(run, "replicate_batch", dies_once)
    with pytest.raises(KeyboardInterrupt):
        jaxpn.simulate("paper", **SMALL, checkpoint=path)
    resumed = jaxpn.simulate("paper", **SMALL, checkpoint=path)
    np.testing.assert_array_equal(resumed.draws["interval"], whole.draws["interval"])
    assert sum(calls[2:]) < 300
    for design, options, message in (
        ("null", {}, "other risk functions"),
        ("paper", {"seed": 1}, "seed=0, not 1"),
    ):
        with pytest.raises(jaxpn.InputError, match=message):
            jaxpn.simulate(design, **SMALL, **options, checkpoint=path)
    path.write_text("notes")
    with pytest.raises(jaxpn.InputError, match="not a readable"):
        jaxpn.simulate("paper", **SMALL, checkpoint=path)
    assert path.read_text() == "notes"


def test_a_checkpoint_of_format_1_opens(tmp_path):
    risks = [[0.25, 0.5]] * 64
    study = {"n": 233, "measure": "pn", "method": "score", "folds": 5, "repeats": 4, "level": 0.95, "seed": 0}
    study |= {"learner": "logistic", "covariates": 2, "p": 0.5, "risks": risks}
    draws = np.linspace(0, 1, 32).reshape(2, 8, 2)
    np.savez(tmp_path / "old.npz", format=1, study=json.dumps(study), draws=draws)
    for replications in (2, 4, 4):  # as it was, extended, and opened again
        with pytest.warns(jaxpn.AnalysisWarning, match="first 2 trials .* an earlier jaxpn"):
            options = SMALL | {"replications": replications, "checkpoint": tmp_path / "old.npz"}
            found = jaxpn.simulate((0.25, 0.5), **options)
        np.testing.assert_array_equal(found.draws["interval"][:2], draws[:, 3])


def test_a_risk_function_sees_the_current_value_of_a_variable():
    shift = [0.0]
    design = Design(0.1, lambda v: jax.nn.sigmoid(0 * v[:, 0] + shift[0]))
    for shift[0], lower in ((0.0, 0.8), (-np.log(3), 0.6)):
        study = jaxpn.simulate(design, **SMALL)
        assert study.truth[0] == pytest.approx(lower) and abs(study.bias[0].value) < 0.05


@pytest.mark.parametrize(
    ("design", "message"),
    [("papre", "Use one of: paper"), ((0.1, lambda v: v[:, 0]), "from 0 to 1"), ((0.1, 0), "Nobody")],
)
def test_bad_designs(design, message):
    with pytest.raises(jaxpn.InputError, match=message):
        jaxpn.simulate(design)


@pytest.mark.parametrize(
    ("learner", "covariates", "outdated"), [("auto", 65, 3), ("auto", 64, 0), ("mlp", 65, 0)]
)
def test_only_wide_default_trials_of_the_second_revision_are_outdated(
    learner, covariates, outdated, tmp_path
):
    study, draws = {"learner": learner, "covariates": covariates}, np.zeros((3, 8, 2))
    np.savez(tmp_path / "old.npz", format=1, study=json.dumps(study), draws=draws, revision=2, outdated=0)
    assert checkpoint.load(tmp_path / "old.npz", study)[1] == outdated
    checkpoint.save(tmp_path / "new.npz", study, draws)
    assert checkpoint.load(tmp_path / "new.npz", study)[1] == 0
