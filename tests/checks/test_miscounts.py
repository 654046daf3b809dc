"""Data in which a row is not one person, or a spelling not one value."""

import shutil

import numpy as np
import pandas as pd
import pytest

import jaxpn
from jaxpn._cohort import source, survey

ARMS = {"treatment": "x", "outcome": "y"}
FITTED = {"learner": "logistic", "repeats": 1}


def trial(n=240, seed=0, **columns):
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 2, n)
    own = {name: np.resize(values, n) for name, values in columns.items()}
    return pd.DataFrame(own | {"x": x, "y": (rng.random(n) < 0.3 + 0.3 * x) * 1})


def doubt(data, **options):
    """The warning that withholds the verdict, if there is one."""
    result = jaxpn.estimate(data, **ARMS | options)
    return result.warnings[0] if result.to_dict()["doubted"] else None


@pytest.fixture(params=["in memory", "streamed"])
def stored(request, tmp_path, monkeypatch):
    def store(data):
        if request.param == "in memory":
            return data
        monkeypatch.setattr(source, "STREAM_FROM_CELLS", 0)
        for number, start in enumerate(range(0, len(data), 150)):
            data[start : start + 150].to_parquet(tmp_path / f"{number}.parquet", index=False)
        return tmp_path

    return store


def visits(name):
    people = trial(120, **{name: [f"S-{i}" for i in range(120)]})
    rows = people.loc[people.index.repeat(3)].assign(visit=[1, 2, 3] * 120)
    return rows.assign(y=np.random.default_rng(1).integers(0, 2, 360))


@pytest.mark.parametrize("name", ["USUBJID", "record_id", "Proband"])
def test_an_identifier_that_repeats(name, stored):
    data = stored(visits(name))
    assert f"'{name}' repeats" in doubt(data)
    assert doubt(data, cluster=name) is None and doubt(data, where={"visit": 2}) is None


def test_a_person_in_both_arms_and_a_repeat_among_many_rows():
    crossed = trial(patient=np.arange(120))
    assert "'patient' repeats: 240 rows have 120" in jaxpn.estimate(crossed, **ARMS).warnings[0]
    assert not jaxpn.estimate(crossed.assign(USUBJID=np.arange(240)), **ARMS).warnings
    people = trial(50_000, id=np.arange(50_000))
    assert "a sample of" in doubt(pd.concat([people, people]).sample(frac=1, random_state=0))
    assert "457 rows have 200" in doubt(people.iloc[np.arange(200).repeat([21] + [1] * 120 + [4] * 79)])
    once = jaxpn.estimate(trial(id=[*range(239), 5]), **ARMS)
    assert not once.warnings and "240 rows have 239" in once.diagnostics["notes"][0]


def test_other_identifiers_may_repeat():
    data = trial(site_id=np.arange(30), STUDYID=["A"], id=[f"{i // 20}.{i % 20 + 1}" for i in range(240)])
    assert jaxpn.estimate(data.assign(dose=data.x * data.site_id), **ARMS).warnings == ()


@pytest.mark.parametrize(("name", "sides"), [("Freq", []), ("Anzahl", []), ("cases", ["sex", "site"])])
def test_a_column_of_counts(name, sides):
    cells = (
        trial(sex=["F", "M"], site=list("abcdefg")).groupby([*sides, "x", "y"]).size().reset_index(name=name)
    )
    cells["percent"] = 100 * cells[name] / 240
    assert f"'{name}' looks like counts" in doubt(cells)
    assert "in place of weights=" in doubt(cells, weights=name)
    assert doubt(cells, frequency=name) is None


def test_counts_beside_a_column_that_settles_the_outcome():
    data = trial(2000, site=list("abcdefg"), grade=np.random.default_rng(1).integers(0, 5, 2000))
    assert "'count' looks like counts" in doubt(data.assign(y=data.grade > 2).value_counts().reset_index())


def test_people_are_not_taken_for_counts():
    rng = np.random.default_rng(0)
    for seed in range(60):
        n, width = rng.integers(20, 200), rng.integers(0, 9)
        columns = {f"c{j}": rng.integers(0, rng.integers(2, 9), n) for j in range(width)}
        assert doubt(trial(n, seed, row=np.arange(n), **columns, age=rng.integers(18, 90, n))) is None


def test_rows_that_occur_twice(stored):
    data = trial(300)
    assert "repeat those from row 1" in doubt(
        stored(pd.concat([data, data]).assign(batch=np.arange(600) // 300))
    )


def test_sorted_rows_are_no_copies():
    assert doubt(trial(3000).sort_values(["x", "y"])) is None
    assert doubt({"x": [0, 1] * 600, "y": [0, 0, 1] * 400}) is None


def test_a_file_that_is_a_copy(tmp_path):
    for number in range(3):
        trial(50, number).sort_values(["x", "y"]).to_parquet(tmp_path / f"{number}.parquet")
    assert doubt(tmp_path) is None
    shutil.copy(tmp_path / "1.parquet", tmp_path / "1 (copy).parquet")
    assert "is a copy of" in doubt(tmp_path)


def test_a_part_that_lacks_a_column_is_named(tmp_path):
    trial(age=[30, 40, 50]).to_parquet(tmp_path / "a.parquet")
    trial().to_parquet(tmp_path / "b.parquet")
    with pytest.raises(jaxpn.InputError, match=r"'age' is in only some of the files.*b\.parquet"):
        jaxpn.estimate(tmp_path, **ARMS, covariates=["age"])


@pytest.mark.parametrize("rewrite", [lambda path: trial(seed=1).to_parquet(path), lambda path: path.unlink()])
def test_a_file_that_changes_between_passes(rewrite, tmp_path, monkeypatch):
    trial().to_parquet(path := tmp_path / "trial.parquet")
    coding = survey.event_coding
    monkeypatch.setattr(source, "STREAM_FROM_CELLS", 0)
    monkeypatch.setattr(survey, "event_coding", lambda *given: (rewrite(path), coding(*given))[1])
    with pytest.raises(jaxpn.InputError, match="changed while it was being read"):
        jaxpn.estimate(path, **ARMS)


def test_codes_that_are_one_number_stay_apart(stored):
    wards = [f"{i // 20 + 1}.{i % 20 + 1}" for i in range(40)]
    data = stored(trial(ward=np.repeat(wards, 6), site=np.repeat(["1", "01", "2"], 80)))
    assert jaxpn.estimate(data, **ARMS, cluster="ward").diagnostics["rows"]["clusters"] == 40
    assert sorted(jaxpn.estimate(data, **ARMS, by="site").groups) == ["01", "1", "2"]
    fitted = jaxpn.estimate(data, **ARMS, covariates=["site"], categorical=["site"], **FITTED)
    assert len(fitted.diagnostics["balance"]) == 2


def test_numbers_that_are_only_formatted_differently_are_one():
    result = jaxpn.estimate(trial(site=["1", "1.0", "2"], dose=["0", "2.5", "2.50"]), **ARMS, by="site")
    assert list(result.groups) == [1, 2] and not result.warnings
    result = jaxpn.estimate(trial(dose=["0", "2.5", "2.50"]), treatment="dose", treated="2.5", outcome="y")
    assert result.n == 240 and "'2.5' and '2.50'" in result.warnings[0]


@pytest.mark.parametrize(
    ("event", "events"), [("250.10", 60), ("250.1", 120), (250.1, 180), ("==250.1", 120), ("!=250.1", 120)]
)
def test_an_event_that_is_named_as_text_is_a_code(event, events):
    data = trial(code=["250.10", "250.1", "250.1", "401.9"])
    found = jaxpn.estimate(data, treatment="x", outcome="code", event=event).diagnostics["events"]
    assert found["treated"][0] + found["control"][0] == events


def test_merged_spellings_are_warned_of_and_can_be_kept(stored):
    data = stored(trial(geno=np.repeat(["AA", "Aa", "aa", "NA"], 60)))
    for role in ({"by": "geno"}, {"strata": "geno"}, {"covariates": ["geno"], **FITTED}):
        assert "spellings were taken for one value" in " ".join(jaxpn.estimate(data, **ARMS, **role).warnings)
    kept = jaxpn.estimate(data, **ARMS, by="geno", covariates=["geno"], as_written="geno", **FITTED)
    assert {value: own.n for value, own in kept.groups.items()} == dict.fromkeys(["AA", "Aa", "aa", "NA"], 60)
    assert len(kept.diagnostics["balance"]) == 3
    assert list(jaxpn.estimate(data, **ARMS, by="geno", as_written="geno", na="aa").groups) == [
        "AA",
        "Aa",
        "NA",
    ]
    assert (
        jaxpn.estimate(data, treatment="geno", treated="Aa", control="NA", outcome="y", as_written="geno").n
        == 120
    )


def test_identifiers_that_differ_in_case_are_different_clusters():
    data = trial(4000, user=[f"{letter}{i}" for i in range(1200) for letter in "aA"])
    assert jaxpn.estimate(data, **ARMS, cluster="user").diagnostics["rows"]["clusters"] == 2400


def test_a_covariate_far_outside_its_scale(stored):
    data = stored(trial(age=[-99, *range(30, 69)]))
    (warning,) = jaxpn.estimate(data, **ARMS, covariates=["age"], **FITTED).warnings
    assert "'age' has -99, far from its other values (30 to 68)" in warning
    assert jaxpn.estimate(data, **ARMS, covariates=["age"], na={"age": -99}, **FITTED).warnings == ()


def test_a_series_in_another_order_than_its_frame():
    data = trial(w=[1.0, 2.0, 3.0])
    shuffled = data.sample(frac=1, random_state=0)
    assert "index of weights=" in doubt(shuffled, weights=data.w)
    assert doubt(shuffled, weights=shuffled.w) is None and doubt(shuffled, weights=data.w.to_numpy()) is None
