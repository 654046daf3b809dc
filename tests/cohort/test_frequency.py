"""A row with a frequency gives the answer of that many repeated rows."""

import numpy as np
import polars as pl
import pytest
from plain import numbers

import jaxpn
from jaxpn._cohort import parcels, sample, source
from jaxpn._engine import runner

ARMS = {"treatment": "x", "outcome": "y"}
FITTED = ARMS | {"covariates": ["a", "b"], "learner": "logistic", "repeats": 2}


def people(n, seed=0, confounding=0.0):
    rng = np.random.default_rng(seed)
    a, b = rng.integers(-2, 3, n), rng.integers(0, 3, n)
    chance = 1 / (1 + np.exp(-confounding * a))
    x = rng.random(n) < chance
    y = rng.random(n) < 1 / (1 + np.exp(0.5 - 0.3 * b - np.where(x, 0.6 + a, -0.3 * a)))
    own = {"site": rng.integers(0, 40, n), "w": 1.0 + b, "e": chance, "p0": 0.4 - a / 10, "p1": 0.5 + a / 10}
    return pl.DataFrame({"x": x, "y": y, "a": a, "b": b, **own})


def counted(rows):
    return rows.group_by(rows.columns, maintain_order=True).len("n")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "wald", "measure": "pns"},
        {"weights": "w", "propensity": "e"},
        {"cluster": "site", "by": "b"},
        {"strata": "a", "weights": "w", "measure": "ps"},
        {"predictions": ["p0", "p1"]},
    ],
    ids=lambda options: "-".join(options),
)
def test_without_a_fit_it_equals_the_repeated_rows(options):
    rows = people(40_000, confounding=0.4 * ("propensity" in options or "strata" in options))
    rows = rows.with_columns(y=pl.when(pl.int_range(pl.len()) % 50 > 0).then("y"))
    one = jaxpn.estimate(counted(rows), **ARMS, frequency="n", **options)
    other = jaxpn.estimate(rows, **ARMS, **options)
    for own, twin in zip((one, *one.groups.values()), (other, *other.groups.values()), strict=True):
        np.testing.assert_allclose(numbers(own), numbers(twin), rtol=0, atol=1e-8)
        assert own.diagnostics["rows"] == twin.diagnostics["rows"] and own.warnings == twin.warnings


def test_a_small_table_is_fitted_exactly_as_its_people_are():
    cells = counted(people(500).select("x", "y", "a", "b"))
    rows = cells[np.arange(len(cells)).repeat(cells["n"])].drop("n")
    one, other = jaxpn.estimate(cells, **FITTED, frequency="n"), jaxpn.estimate(rows, **FITTED)
    assert one.raw == other.raw and one.predictions.shape == (len(cells), 2)


@pytest.mark.parametrize("options", [{}, {"propensity": "estimate"}, {"method": "wald", "weights": "w"}])
def test_a_large_table_agrees_within_a_fraction_of_the_error(options):
    rows = people(40_000, confounding=0.4 * ("propensity" in options)).select("x", "y", "a", "b", "w")
    one = jaxpn.estimate(counted(rows), **FITTED, frequency="n", **options)
    other = jaxpn.estimate(rows, **FITTED, **options)
    errors = np.array([other.lower_se, other.upper_se])
    assert (np.abs(np.subtract(one.raw, other.raw)) < 0.25 * errors).all()
    np.testing.assert_allclose([one.lower_se, one.upper_se], errors, rtol=0.05)
    assert one.warnings == other.warnings and one.n == 40_000


def test_the_work_does_not_grow_with_the_counts(monkeypatch):
    cells, fitted, fit = (
        counted(people(40_000).select("x", "y", "a", "b")),
        [],
        sample.padded_length,
    )
    monkeypatch.setattr(sample, "padded_length", lambda n: fitted.append(n) or fit(n))
    results = [
        jaxpn.estimate(cells.with_columns(pl.col("n").cast(int) * k), **FITTED, frequency="n")
        for k in (1, 10**6)
    ]
    assert fitted == [len(cells) * 5 * parcels.PER_FOLD] * 2
    assert results[1].lower == pytest.approx(results[0].lower, abs=results[0].lower_se / 4)
    assert results[1].lower_se == pytest.approx(results[0].lower_se / 1000, rel=0.05)


def test_chunks_change_nothing(tmp_path, monkeypatch):
    cells = counted(people(200_000).select("x", "y", "a", "b", "site"))
    whole = jaxpn.estimate(cells, **FITTED, frequency="n")
    for module, name, size in (
        (source, "STREAM_FROM_CELLS", 0),
        (source, "CHUNK_ROWS", 700),
        (runner, "BLOCK_ROWS", 2**13),
        (parcels, "_SLICE_ROWS", 5000),
    ):
        monkeypatch.setattr(module, name, size)
    cells.write_parquet(tmp_path / "cells.parquet")
    streamed = jaxpn.estimate(tmp_path / "cells.parquet", **FITTED, frequency="n")
    np.testing.assert_allclose(numbers(streamed), numbers(whole), rtol=0, atol=1e-6)


def test_checks_of_the_design_count_people():
    cells = counted(people(40_000, confounding=0.2).select("x", "y", "a", "b"))
    assert "covariates predict the treatment" in jaxpn.estimate(cells, **FITTED, frequency="n").warnings[0]


def test_a_row_of_nobody_has_no_say():
    data = {"x": ["a", "a", "b", "b", "c"], "y": [1, 0, 1, 0, 7], "n": [41, 75, 12, 105, 0]}
    result = jaxpn.estimate(data, **ARMS, treated="a", frequency="n")
    assert result.interval() == pytest.approx(jaxpn.from_counts((41, 116), (12, 117)).interval())


@pytest.mark.parametrize("bad", [2.5, -1, None, 1e13])
def test_a_frequency_is_a_whole_number(bad):
    with pytest.raises(jaxpn.InputError, match=r"'n' .* in row 2.*whole numbers"):
        jaxpn.estimate({"x": [0, 0, 1, 1], "y": [0, 1, 0, 1], "n": [3, bad, 2, 2]}, **ARMS, frequency="n")
