"""Comparisons, on numbers and on cells that are themselves ranges; and values that do not belong."""

import numpy as np
import pytest
from data_trial import arms, event_rule, events

from jaxpn import InputError
from jaxpn._coding.coding import MISSING, OTHER
from jaxpn._coding.scales import far_values


@pytest.mark.parametrize(
    ("cells", "event", "wanted"),
    [
        (["<50", "21", "50", "400", None], "<50", [1, 1, 0, 0, MISSING]),
        (["< 20", "35", "60", ">1e7"], "<50", [1, 1, 0, 0]),
        (["<50", "50", "900", "≥1000"], ">=50", [0, 1, 1, 1]),
        (["<0,5", "0,7", "2,5"], "<=1", [1, 1, 0]),
        (["<50 copies", "30", "70"], "<50 copies", [1, 1, 0]),
        (["18-30", "31 to 64", "65+"], ">30", [0, 1, 1]),
        (["<50", "TND", "30", "70"], ["<50", "TND"], [1, 1, 1, 0]),
        (["<50", "30", "70"], "=<50", [1, 0, 0]),
        (["<24 hours", "24-48 hours", "3-7 days"], "<24 hours", [1, 0, 0]),
        (["18-30 years", "65+ years", "<1 year"], ">=65", [0, 1, 0]),
        ([10, 20, 50, 70, 90], [">=18", "<30", ">=65", "<80"], [0, 1, 0, 1, 0]),
        ([1, 5, 9], ["<3", ">8"], [1, 0, 1]),
        ([1, 5, 9], [">3", "<8"], [0, 1, 0]),
        ([1, 5, 9, 7], [">3", "!=9"], [0, 1, 0, 1]),
        (["yes", "TRUE", "Y", "no", "N", "0", "1"], "yes", [1, 1, 1, 0, 0, 0, 1]),
        (["yes", "TRUE", "no", "unsure"], "yes", [1, 1, 0, 0]),
    ],
)
def test_a_comparison_is_always_a_comparison(cells, event, wanted):
    assert events({"y": cells}, event).tolist() == wanted


def test_a_cell_is_decided_only_if_every_number_that_it_may_stand_for_agrees():
    rng, grid = np.random.default_rng(0), np.arange(-40, 61) / 2
    signs = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
    for _ in range(300):
        (own, asked), (limit, threshold) = rng.choice(list(signs), 2), rng.integers(0, 5, 2)
        held = signs[asked](grid[signs[own](grid, limit)], threshold)
        data = {"y": [f"{own}{limit}", "2", "3"]}
        if held.all() == held.any():
            assert events(data, f"{asked}{threshold}")[0] == held[0]
        else:
            with pytest.raises(InputError, match=f"'{own}{limit}' in row 1 .* cannot be decided"):
                events(data, f"{asked}{threshold}")


@pytest.mark.parametrize(
    ("cells", "event"), [([40_000, 60_000], ">50k"), (["10-50k", ">60k", "70000"], ">55000")]
)
def test_a_unit_is_never_dropped(cells, event):
    with pytest.raises(InputError, match=r"without units|cannot be decided"):
        events({"y": cells}, event)


def test_an_undecided_cell_is_only_warned_of_where_the_comparison_is_itself_a_cell():
    (warning,) = event_rule({"y": ["<50", "<200", "30", "70"]}, "<50").warnings
    assert "cannot be decided for '<200' (1 row)" in warning


@pytest.mark.parametrize(
    ("named", "wanted"),
    [
        ({"treated": ">0"}, [0, 1, 1, MISSING]),
        ({"control": "<=0"}, [0, 1, 1, MISSING]),
        ({"treated": ">=20", "control": 0}, [0, OTHER, 1, MISSING]),
        ({"treated": 20, "control": "<20"}, [0, 0, 1, MISSING]),
        ({"treated": "!=0"}, [0, 1, 1, MISSING]),
    ],
)
def test_arms_by_comparison(named, wanted):
    assert arms({"arm": [0, 10, 20, None]}, **named).tolist() == wanted


def test_arms_by_comparison_beside_words():
    data = {"arm": ["placebo", "10", "20"]}
    assert arms(data, treated=">0", control="placebo").tolist() == [0, 1, 1]
    assert arms({"arm": ["placebo", "a", "b"]}, treated="!=placebo").tolist() == [0, 1, 1]
    with pytest.raises(InputError, match=r"'placebo' in row 1.*cannot be decided"):
        arms(data, treated=">0")
    for doses in ([0, 10, 20], np.arange(3000)):
        with pytest.raises(InputError, match="both treated and control"):
            arms({"arm": doses}, treated=">5", control="<15")


def column(**rows):
    return {"y": [value.lstrip("_") for value, count in rows.items() for _ in range(count)]}


@pytest.mark.parametrize(
    ("data", "event", "odd"),
    [
        (column(Y=30, N=50, U=60), "Y", ["U"]),
        (column(Ja=30, Nein=50, Egal=9), "Ja", ["Egal"]),
        (column(pos=30, neg=80, indet=9, inval=4), "pos", ["indet", "inval"]),
        (column(Cured=30, Failed=60, Curd=20), "Cured", ["Curd"]),
        (column(_1=30, _2=60, _3=9), 1, ["3"]),
        (column(_0=30, _1=60, _2=9), 1, ["2"]),
        (column(_1=30, _2=60, _7=9, _9=9), 1, ["7", "9"]),
        (column(_0=9, _1=9, _2=9, _3=9, _4=9, _9=9), ">=3", ["9"]),
        (column(_1=9, _2=9, _3=9, _4=9, _5=9, _8=4, _9=5), [4, 5], ["8", "9"]),
        (column(_1=90, _2=90, _3=90, _4=90, _9=2), [1, 2], ["9"]),
        (column(_0=20, _1=20, _2=20, _3=20, _4=20, _11=1), ">2", ["11"]),
        ({"y": [1] * 30 + [99] * 5 + [None] * 50}, ">=1", ["99"]),
        ({"y": ["Yes"] * 30 + ["Unknown"] * 5 + [None] * 50}, "Yes", ["Unknown"]),
        ({"y": [-1, 0, 1, 2, 3] * 20}, ">0", []),
        ({"y": [1, 2, 3, 4, 8, 12] * 20}, ">3", []),
        (column(_0=30, _1=20, _2=9), 0, []),
        (column(_0=30, _1=20, _2=9), ">0", []),
        (column(_0=30, _1=20, _2=9, _3=4), 1, []),
        (column(CR=10, PR=20, SD=30, PD=40), "CR", []),
        (column(CR=10, PR=20, SD=30, PD=40), ["CR", "PR"], []),
    ],
)
def test_a_value_that_does_not_belong_is_named(data, event, odd):
    assert [warning.split("'")[1] for warning in event_rule(data, event).warnings] == odd


def far(values):
    return sorted(far_values(*np.unique(values, return_counts=True)))


@pytest.mark.parametrize("odd", [[-99] * 5, [-9], [999], [650], [-99, 999, 999], [997, 998, 999], [-1, -1]])
def test_ages_far_outside_their_scale_are_found(odd):
    ages = np.random.default_rng(0).normal(60, 10, 300).round()
    assert far([*ages, *odd]) == sorted(set(odd))


def test_long_tails_are_seldom_taken_for_codes():
    rng = np.random.default_rng(0)
    laws = [
        lambda n: rng.normal(size=n),
        lambda n: rng.lognormal(0, 1.5, n).round(2),
        lambda n: rng.poisson(0.7, n),
        lambda n: rng.geometric(0.3, n),
        lambda n: rng.standard_t(4, n),
        lambda n: rng.exponential(20, n).round() * (rng.random(n) < 0.3),
        lambda n: rng.choice([0, 10, 20, 50, 100], n),
        lambda n: rng.integers(-2, 3, n),
    ]
    alarms = [bool(far(law(n))) for law in laws for n in (50, 200, 2000) for _ in range(40)]
    assert np.mean(alarms) < 0.005
