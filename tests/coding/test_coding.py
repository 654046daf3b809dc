import json

import numpy as np
import pytest
from data_trial import arms, event_rule, events

from jaxpn import InputError
from jaxpn._coding.coding import MISSING, OTHER, event_coding
from jaxpn._coding.counts import count_values, merge_counts
from jaxpn._files.reading import as_table

THREE_ARMS = {"arm": ["low", "high", "placebo", None]}


def test_more_than_two_arms():
    assert arms(THREE_ARMS, treated="high", control="placebo").tolist() == [OTHER, 1, 0, MISSING]
    assert arms(THREE_ARMS, treated=["low", "HIGH"]).tolist() == [1, 1, 0, MISSING]


def test_naming_the_control_is_enough_for_two_arms():
    assert arms({"arm": ["a", "b"]}, control="a").tolist() == [0, 1]


@pytest.mark.parametrize(
    ("data", "named", "message"),
    [
        ({"arm": [1, 2]}, {}, r"--treated.*1 \(1 row\), 2 \(1 row\)"),
        ({"arm": ["a", "b"]}, {}, "--treated"),
        (THREE_ARMS, {"treated": "high"}, "more than two arms.*--control"),
        (THREE_ARMS, {"treated": "medium"}, "never occurs.*'high'"),
        (THREE_ARMS, {"treated": "low", "control": "low"}, "both treated and control"),
        (THREE_ARMS, {"treated": []}, "must be a value"),
        ({"arm": [None, None]}, {}, "every row is missing"),
        ({"arm": [0, 1] * 20 + ["x"]}, {"treated": 1, "control": 0}, "'x' in row 41"),
        ({"arm": [0, 1, np.inf]}, {}, "infinite value in row 3"),
        ({"arm": ["2024-01-01", "2024-01-02"]}, {}, "holds dates"),
    ],
)
def test_a_treatment_is_never_guessed(data, named, message):
    with pytest.raises(InputError, match=message):
        arms(data, **named)


@pytest.mark.parametrize(
    ("event", "wanted"),
    [
        (">0", [0, 1, 1]),
        (" >= 2.5", [0, 0, 1]),
        ("≥1", [0, 1, 1]),
        ("<1", [1, 0, 0]),
        ("<=1", [1, 1, 0]),
        ("==1", [0, 1, 0]),
        ("!=1", [1, 0, 1]),
        (2.5, [0, 0, 1]),
        ([0, "2.5"], [1, 0, 1]),
    ],
)
def test_events_and_a_missing_outcome_stays_missing(event, wanted):
    assert events({"y": [0, 1, 2.5, None]}, event).tolist() == [*wanted, MISSING]


def test_events_in_words():
    data = {"y": ["dead", "Alive", "ill", None]}
    assert events(data, ["DEAD", "ill"]).tolist() == [1, 0, 1, MISSING]
    assert events(data, "!=alive").tolist() == [1, 0, 1, MISSING]
    assert events({"y": [">50", "<=50"]}, ">50").tolist() == [1, 0]


def test_a_rule_describes_itself_in_the_users_words():
    rule = event_rule({"y": [0, 1, 2]}, ">0")
    assert (rule.one, rule.zero) == ("y > 0", "y <= 0")
    rule = event_rule({"y": ["Dead", "Alive"]}, "dead")
    assert (rule.one, rule.zero) == ("y = Dead", "y = Alive")


@pytest.mark.parametrize(
    ("values", "event", "message"),
    [
        ([0, 1, 2], None, "--event"),
        ([1, 2], None, "--event"),
        ([0, 1, 2], 5, "never occurs"),
        ([0, 1, 2], ">high", "not a comparison with a number"),
        ([0, 1, 2], ">inf", "finite"),
        (["a", "b"], ">0", "holds text"),
        ([0, 1, 0, "lost"], 1, "'lost' in row 4"),
        ([0, 1, 0, "lost"], ">0", "'lost' in row 4"),
        ([0, 1, 0, "lost"], None, "'lost' in row 4"),
    ],
)
def test_an_event_is_never_guessed(values, event, message):
    with pytest.raises(InputError, match=message):
        events({"y": values}, event)


@pytest.mark.parametrize(
    ("values", "event", "warning"),
    [
        (["yes", "no", "maybe"], "yes", "'maybe' counts as a non-event in 1 row"),
        (["dead", "alive", "Lost to follow-up"], "dead", "'Lost to follow-up' counts as a non-event"),
        (["dead", "alive", "unknown"], "!=alive", "'unknown' counts as an event"),
        (["dead", "alive", "dead."], "dead", "'dead.' counts as a non-event"),
        ([0, 1, 9], 1, "'9' counts as a non-event"),
        ([0, 4, 10, 99], ">0", "'99' counts as an event"),
        ([0, 4, 10, -9], ">0", "'-9' counts as a non-event"),
    ],
)
def test_a_value_that_may_be_no_outcome_is_warned_of(values, event, warning):
    (found,) = event_rule({"y": values}, event).warnings
    assert warning in found


@pytest.mark.parametrize(
    ("values", "event"),
    [
        (list(range(11)), ">0"),
        ([0, 50, 99], ">0"),
        ([-2, -1, 0, 1], ">0"),
        ([-1, 1], 1),
        (["grade 1", "grade 2", "grade 3"], "grade 3"),
        (["dead", "alive", "unknown"], ["dead", "unknown"]),
    ],
)
def test_ordinary_values_are_not_warned_of(values, event):
    assert event_rule({"y": values}, event).warnings == ()


def test_counts_merge_across_chunks():
    table = as_table({"y": ["no", "no", "YES", None, "yes"]})
    parts = [json.loads(json.dumps(count_values(table.slice(i, i + 2), "y"))) for i in (0, 2, 4)]
    assert event_coding("y", merge_counts(parts)).apply(table).tolist() == [0, 0, 1, MISSING, 1]


def test_a_value_that_the_rule_never_saw_is_refused():
    with pytest.raises(InputError, match="'maybe' in row 2"):
        event_rule({"y": ["yes", "no"]}).apply(as_table({"y": ["yes", "maybe"]}))
