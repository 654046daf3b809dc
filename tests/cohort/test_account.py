"""Which rows and values are counted, and that the answer says so."""

import json
import re
from datetime import date
from html import unescape

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxpn
from jaxpn._cohort import source

ARMS = {"treatment": "arm", "treated": "drug", "control": "placebo", "outcome": "rash"}


def export(n=400, seed=0):
    rng = np.random.default_rng(seed)

    def holed(values, share=0.05):
        return pd.Series(values).mask(rng.random(n) < share)

    arm = rng.choice(["drug", "placebo", "other"], n, p=[0.45, 0.45, 0.1])
    rash = np.where(rng.random(n) < np.where(arm == "drug", 0.6, 0.3), "Y", "N")
    return pd.DataFrame(
        {
            "arm": holed(arm),
            "rash": holed(np.where(rng.random(n) < 0.05, "U", rash)),
            "safe": holed(rng.choice(["Y", "N"], n, p=[0.9, 0.1])),
            "age": holed(rng.integers(10, 80, n)),
            "state": rng.choice(["U", "D", "F"], n),
            "ward": holed(rng.integers(0, 60, n)),
            "w": rng.integers(0, 9, n),
            "count": rng.integers(0, 4, n),
            "seen": np.datetime64("2024-01-01T12") + rng.integers(0, 60, n).astype("m8[D]"),
        }
    )


def table(result):
    events = result.diagnostics["events"]
    return events["treated"], events["control"]


def by_hand(rows, people=1):
    people = pd.Series(people, rows.index)
    return tuple(
        [int(people[own & (rows.rash == "Y")].sum()), int(people[own].sum())]
        for own in (rows.arm == "drug", rows.arm == "placebo")
    )


def printed(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize("seed", range(16))
def test_everyone_who_was_read_is_used_or_accounted_for(seed, tmp_path, monkeypatch):
    data, choose = export(seed=seed), np.random.default_rng(seed).random(6) < 0.5
    options, kept = ARMS | {"na": {"rash": "U"}}, data.arm.isin(["drug", "placebo"])
    if choose[0]:
        options["where"] = {"safe": "Y", "age": ">=18"}
        kept &= (data.safe == "Y") & (data.age >= 18)
    if choose[1]:
        options["missing"] = "no-event"
    else:
        kept &= data.rash.isin(["Y", "N"])
    if choose[2]:
        options["cluster"] = "ward"
        kept &= data.ward.notna()
    if choose[3]:
        options["weights"] = "w"
        kept &= data.w > 0
    if choose[4]:
        options["frequency"] = "count"
    people, given = data["count"] if choose[4] else pd.Series(1, data.index), data
    if choose[5]:
        monkeypatch.setattr(source, "STREAM_FROM_CELLS", 0)
        monkeypatch.setattr(source, "CHUNK_ROWS", 150)
        data.to_parquet(given := tmp_path / "trial.parquet")
    result = jaxpn.estimate(given, **options)
    rows = result.diagnostics["rows"]
    assert table(result) == by_hand(data[kept], people[kept])
    assert rows["read"] == people.sum() == rows["used"] + sum(rows["dropped"].values())
    for arm, value in (("treated", "drug"), ("control", "placebo")):
        lost = sum(own[arm] for own in rows["dropped_by_arm"].values())
        assert lost + result.diagnostics["events"][arm][1] == people[data.arm == value].sum()
    assert all(
        f"{count} " in printed(result).partition("Left out: ")[2] for count in rows["dropped"].values()
    )


@pytest.mark.parametrize(
    ("where", "query"),
    [
        ({"state": ["U", "d"]}, "state != 'F'"),
        ({"safe": "!=N"}, "safe != 'N'"),
        ({"age": [">=18", "<65"]}, "18 <= age < 65"),
        ({"age": ["<30", ">60"]}, "age < 30 or age > 60"),
        ({"seen": "<=2024-01-31"}, "seen < '2024-02-01'"),
        (
            {"seen": [date(2024, 1, day) for day in range(5, 25)], "w": "!=77"},
            "'2024-01-05' < seen < '2024-01-25'",
        ),
        ({"safe": True, "w": "!=3"}, "safe == 'Y' and w != 3"),
    ],
)
def test_where_keeps_the_rows_that_pandas_does(where, query):
    data = export()
    result = jaxpn.estimate(data, **ARMS, na={"rash": "U"}, where=where)
    assert table(result) == by_hand(data.query(query).query("rash in ['Y', 'N']"))
    assert printed(result).startswith("Where ") and "was not affected by the exposure" in printed(result)


def test_rows_outside_where_have_no_say_in_how_a_column_is_read():
    values = {
        "date": [f"2024-01-{day:02}" for day in range(1, 29)] * 2,
        "load": ["<50", "70", "30", "900"] * 14,
    }
    rows = [(test, i % 3 == 0, value) for test, own in values.items() for i, value in enumerate(own)]
    data = pd.DataFrame(rows, columns=["test", "x", "value"])
    result = jaxpn.estimate(data, treatment="x", outcome="value", event="<50", where={"test": "load"})
    assert table(result) == ([10, 19], [18, 37])


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"safe": "maybe"}, "never occurs in column 'safe'"),
        ({"age": ">200"}, "No row has age > 200.*from 10 to 79"),
        ({"state": ">3"}, "'U' in row .* cannot be decided|'[DF]' in row"),
        ({"seen": ">3"}, "not a comparison with a date"),
        ("age > 3", "must map columns"),
    ],
)
def test_a_bad_condition_is_named(where, message):
    with pytest.raises(jaxpn.InputError, match=message):
        jaxpn.estimate(export(), **ARMS, event="Y", where=where)


def test_conditions_that_may_surprise():
    data, options = export().assign(flag=None), ARMS | {"event": "Y"}
    assert jaxpn.estimate(data, **options, where={"flag": "!=Y"}).n == jaxpn.estimate(data, **options).n
    assert "takes no comparisons" in jaxpn.estimate(data, **options, na={"age": ">=70"}).warnings[0]


def test_a_missing_code_of_one_column_stays_a_value_in_another(command, tmp_path):
    export().to_csv(path := tmp_path / "trial.csv", index=False)
    flags = ["--treatment", "arm", "--treated", "drug", "--control", "placebo", "--outcome", "rash", "--json"]

    def groups(*more):
        return [own["value"] for own in json.loads(command("estimate", path, *flags, *more)[1])["groups"]]

    assert groups("--by", "state", "--na", "rash=U") == ["D", "F", "U"]
    assert groups("--by", "state", "--na", "U") == ["D", "F"]
    assert groups("--by", "state,safe", "--na", "rash=U", "--where", "state=U", "--where", "age>=18") == [
        ["U", "N"],
        ["U", "Y"],
    ]
    assert "There is no column 'rsh'" in command("estimate", path, *flags, "--event", "Y", "--na", "rsh=U")[2]
    assert "is no condition" in command("estimate", path, *flags, "--where", "safe")[2]


def test_new_people_are_read_as_the_fitted_ones_were():
    data = export().fillna({"age": -99})
    options = {"na": {"rash": "U", "age": -99}, "covariates": ["age"], "learner": "logistic", "repeats": 1}
    risks = jaxpn.estimate(data, **ARMS, **options).predict({"age": [-99, None, 20]}).treated_risk
    assert risks[0] == risks[1] != risks[2]


def test_an_outcome_that_is_only_ever_ticked_gets_no_verdict():
    data = export().dropna(subset="arm")
    ticked = data.assign(rash=data.rash.where(data.rash == "Y"))
    result = jaxpn.estimate(ticked, **ARMS, event="Y")
    assert result.to_dict()["doubted"] and 'missing="no-event"' in result.warnings[0]
    result = jaxpn.estimate(ticked, **ARMS, event="Y", missing="no-event")
    assert table(result) == by_hand(data) and not result.warnings
    assert "nobody whose outcome is missing had the event" in printed(result)


@pytest.mark.parametrize(
    "ordered",
    [
        lambda values, order: pd.Categorical(values, order, ordered=True),
        lambda values, order: pl.Series(values, dtype=pl.Enum(order)),
    ],
)
def test_subgroups_keep_their_order_and_may_cross(ordered):
    data, order = export().dropna(), ["U", "F", "D"]
    columns = {name: data[name].to_numpy() for name in data} | {"state": ordered(list(data.state), order)}
    assert list(jaxpn.estimate(columns, **ARMS, event="Y", by="state").groups) == order
    groups = jaxpn.estimate(columns | {"old": data.age > 40}, **ARMS, event="Y", by=["state", "old"]).groups
    assert list(groups) == [(state, old) for state in order for old in (0, 1)]
    assert table(groups["F", 1]) == by_hand(data[(data.state == "F") & (data.age > 40)])


def test_the_answer_and_the_report_say_what_was_counted(tmp_path):
    data = {
        "arm": ["drug"] * 30 + ["placebo"] * 25 + ["<b>other"] * 4 + [None],
        "rash": [3] * 20 + [1] * 8 + [None] * 2 + [2] * 10 + [0] * 20,
    }
    result = jaxpn.estimate(data, **ARMS, event=">1")
    assert (
        "Rows read: 60. Used: 53. Left out: 1 with no arm; 2 with no outcome (2 exposed, 0 control); 4 in "
        "another arm (arm = <b>other). - Exposed: arm = drug. Control: arm = placebo. - Event: rash > 1 "
        "(2, 3). Non-event: rash <= 1 (0, 1)."
    ) in printed(result)
    assert result.diagnostics["values"]["event"]["values"] == ["2", "3"]
    result.report(tmp_path / "report.html")
    flow = (tmp_path / "report.html").read_text().partition('class="flow"')[2].partition("<h3>")[0]
    boxes = [unescape(re.sub("<.*?>", "", text)) for text in re.findall("<p>(.*?)</p>", flow)]
    assert [re.search(r"\d+", box)[0] for box in boxes if re.search(r"\d", box)] == [
        *("60", "1", "4"),
        *("30", "2", "28", "20", "8"),
        *("25", "25", "10", "15"),
    ]
    assert "<b>" not in flow


def test_an_unsettled_answer_gives_no_p_value_that_reads_as_evidence_against():
    assert "p =" not in printed(jaxpn.from_counts((160, 400), (120, 400)))
    assert "do not settle" in printed(jaxpn.from_counts((160, 400), (120, 400)))
    assert "p = 0.29" in printed(jaxpn.from_counts((24, 60), (10, 60)))


def test_a_propensity_is_among_the_two_arms_compared():
    data = {"arm": ["drug", "placebo", "other"] * 400, "rash": np.arange(1200) % 7 < 3}
    assert "among the two arms compared" in jaxpn.estimate(data, **ARMS, propensity=1 / 3).warnings[0]
    with pytest.raises(jaxpn.InputError, match=r"holds labels.*strata="):
        jaxpn.estimate(data | {"site": ["a", "b"] * 600}, **ARMS, propensity="site")


def test_the_answer_uses_a_files_labels(tmp_path):
    import pyreadstat

    data = pd.DataFrame({"x": [1, 2] * 20, "y": [1, 1, 0, 0, 0] * 8, "g": [1] * 20 + [2] * 20})
    values = {"x": {1: "drug", 2: "placebo"}, "g": {1: "young", 2: "old"}}
    titles = {"x": "Study arm", "y": "Rash by day 7", "g": "Age group"}
    pyreadstat.write_dta(data, path := tmp_path / "t.dta", column_labels=titles, variable_value_labels=values)
    result = jaxpn.estimate(path, treatment="x", treated="drug", outcome="y", by="g")
    assert printed(result).startswith("Of those with “Study arm” = drug who had “Rash by day 7” = 1")
    assert list(result.groups) == ["young", "old"]
    assert printed(result.groups["old"]).startswith("Where “Age group” = old")
    options = {"treatment": "x", "treated": "drug", "outcome": "y"}
    assert printed(jaxpn.estimate(path, **options, where={"g": "!=old"})).startswith(
        "Where “Age group” != old"
    )
    assert "compares codes" in jaxpn.estimate(path, **options, where={"g": "<65"}).warnings[0]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"x": [1, None, 0, None], "y": [None, 1, None, 0]}, {}, "No row has both an arm"),
        ({"x": [1, None, None, 0], "y": [0, 1, 1, 0]}, {}, r"no exposed cases.*2 \(missing treatment\)"),
        ({"x": [0, 1] * 10, "y": np.arange(20) / 50}, {"event": ">=30"}, "from 0 to 0.38.*35% as 0.35"),
        ({"x": ["NA", "B"] * 5, "y": [0, 1] * 5}, {"treated": "NA"}, "read as a missing value.*as_written"),
    ],
)
def test_a_refusal_names_the_real_cause(data, options, message):
    with pytest.raises(jaxpn.InputError, match=message):
        jaxpn.estimate(data, treatment="x", outcome="y", **options)
