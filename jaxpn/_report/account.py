"""What was counted: the rows read and left out, and the values behind each arm and outcome."""

from collections.abc import Iterator
from typing import Any

from jaxpn._report import published
from jaxpn._report.records import Answer
from jaxpn._table.spelling import listing

_ARMS = {"treated": "exposed", "control": "control"}  # each arm's key, and the word for it
_REASONS = {  # why rows were dropped, and the words that follow their count
    "missing treatment": "with no arm",
    "missing outcome": "with no outcome",
    "missing cluster": "with no cluster",
    "missing stratum": "with no stratum",
    "missing arm received": "with no record of what they got",
    "other arm": "in another arm",
    "zero weight": "of weight 0",
    "stratum with one arm": "in a stratum with one arm",
}
_MAX_LISTED_VALUES = 10  # keeps a sentence short when many values stand for one arm or outcome


def lines(answer: Answer) -> list[str]:
    """Return the account as short paragraphs: the rows, the arms, the outcome and the counts."""
    if answer.is_published:
        return [published.account(answer)]
    if answer.diagnostics["values"] is None:  # a table of counts
        return [_counts(answer)]
    arms = f"Exposed: {_values(answer, 'exposed')}. Control: {_values(answer, 'control')}."
    return [_rows_used(answer), arms, *_outcome_lines(answer), _counts(answer)]


def flow(answer: Answer) -> dict[str, Any] | None:
    """Return the boxes of a flow diagram of participants, or None if the answer is not from rows.

    Those left out leave below their own arm if the reason is counted by arm, and otherwise above the arms.
    """
    if answer.diagnostics["values"] is None:
        return None
    rows = answer.diagnostics["rows"]
    within_arms = {reason: arms for reason, arms in rows["dropped_by_arm"].items() if reason in _REASONS}
    return {
        "read": _rows_read(answer),
        "left_out": [_left_out(answer, reason) for reason in rows["dropped"] if reason not in within_arms],
        "arms": [_arm_boxes(answer, arm, within_arms) for arm in _ARMS],
    }


def counted_missing_as_non_events(answer: Answer) -> bool:
    """Return whether any missing outcome was counted as a non-event."""
    return any(answer.diagnostics["rows"]["counted_as_no_event"].values())


def _values(answer: Answer, role: str) -> str:
    """Return the rule and the values in the data that stand for a role, such as "exposed" or "event"."""
    coding = answer.diagnostics["values"][role]
    shown = listing(coding["values"] or (), _MAX_LISTED_VALUES)
    if role == "non_event" and counted_missing_as_non_events(answer):
        shown = listing(filter(None, [shown, "missing"]))
    if coding["rule"]:
        return f"{coding['rule']} ({shown})" if shown else coding["rule"]
    return f"{coding['column']} = {shown}" if shown else "no value"


def _reason(answer: Answer, reason: str) -> str:
    """Return the words that follow the number of rows that were dropped for a reason."""
    if reason == "other arm" and answer.diagnostics["values"]["other_arms"]["values"]:
        return f"{_REASONS[reason]} ({_values(answer, 'other_arms')})"
    if reason.startswith("not "):  # a condition of `where=`
        return f"that do not have {reason.removeprefix('not ')}"
    return _REASONS.get(reason, f"with {reason}")


def _left_out(answer: Answer, reason: str) -> str:
    """Return a phrase such as "5 with no outcome (3 exposed, 2 control)"."""
    rows = answer.diagnostics["rows"]
    phrase = f"{rows['dropped'][reason]:,} {_reason(answer, reason)}"
    by_arm = rows["dropped_by_arm"].get(reason)
    return f"{phrase} ({_by_arm(by_arm)})" if by_arm else phrase


def _by_arm(counts: dict[str, int]) -> str:
    return ", ".join(f"{counts[arm]:,} {word}" for arm, word in _ARMS.items())


def _rows_read(answer: Answer) -> str:
    frequency = answer.settings.get("frequency")
    title = "Rows read" if frequency is None else f"People read, by the counts in {frequency}"
    return f"{title}: {answer.diagnostics['rows']['read']:,}"


def _rows_used(answer: Answer) -> str:
    """Return how many rows were read and used, and what became of the others."""
    rows = answer.diagnostics["rows"]
    line = f"{_rows_read(answer)}. Used: {rows['used']:,}."
    if rows["dropped"]:
        line += f" Left out: {'; '.join(_left_out(answer, reason) for reason in rows['dropped'])}."
    if counted_missing_as_non_events(answer):
        line += f" Missing outcomes counted as non-events: {_by_arm(rows['counted_as_no_event'])}."
    return line


def _counts(answer: Answer) -> str:
    """Return a sentence on each arm's events and size, or on its count of each grade."""
    wording = answer.wording
    if grades := answer.diagnostics["grades"]:
        treated = " / ".join(f"{count:,}" for count in grades["treated"])
        control = " / ".join(f"{count:,}" for count in grades["control"])
        return f"Counts of each value: {treated} with {wording.treated}; {control} with {wording.control}."
    events = answer.diagnostics["events"]
    treated = "{:,} of {:,}".format(*events["treated"])
    control = "{:,} of {:,}".format(*events["control"])
    had = "are known to have had" if any(answer.diagnostics["rows"]["unknown_outcome"].values()) else "had"
    return (
        f"Counts: {treated} with {wording.treated} {had} {wording.event}, "
        f"and {control} with {wording.control}."
    )


def _why_unknown(answer: Answer) -> str:
    """Return what to call those who were kept although their outcome is unknown."""
    if not answer.diagnostics["values"]["horizon"]:
        return "with no outcome"
    if answer.settings["missing"] in ("weight", "bound"):  # these keep rows with a missing outcome
        return "censored before the horizon or with no outcome"
    return "censored before the horizon"


def _time(scale: dict[str, Any]) -> str:
    """Return a sentence on the column of times, its unit, and the horizon in that unit."""
    column, unit = scale["column"], scale["unit"]
    if unit is None:
        return f"Time: {column}."
    how = {
        "type": f"a duration, in {unit}s",
        "unit column": f"in {unit}s by {scale['unit_column']}",
        "name": f"assumed to be in {unit}s, from its name or label",
        "horizon": f"assumed to be in {unit}s, because the horizon is",
    }[scale["unit_from"]]
    if scale["horizon_unit"] == unit:
        return f"Time: {column}, {how}."
    verb = "is" if scale["horizon_unit"] else "was taken to be"
    return f"Time: {column}, {how}. The horizon {verb} {unit} {scale['horizon']:.12g}."


def _outcome_lines(answer: Answer) -> Iterator[str]:
    """Yield who received the exposure, what counts as the event, and whose outcome is unknown."""
    if answer.diagnostics["compliance"]:
        yield _compliance(answer)

    values = answer.diagnostics["values"]
    if values["grades"]:
        title = "Values" if answer.estimand.vertices else "Grades, from the lowest"
        yield f"{title}: {'; '.join(values['grades'])}."
    elif values["horizon"]:
        time = _time(values["time"])
        yield f"Event: {_values(answer, 'event')}. Censored: {_values(answer, 'non_event')}. {time}"
    else:
        yield f"Event: {_values(answer, 'event')}. Non-event: {_values(answer, 'non_event')}."

    if any(answer.diagnostics["rows"]["unknown_outcome"].values()):
        yield _unknown_outcomes(answer)


def _compliance(answer: Answer) -> str:
    compliance = answer.diagnostics["compliance"]

    def received(arm: str) -> str:
        _, total = answer.diagnostics["events"][arm]
        return f"{compliance['received'][arm]:,} of {total:,}"

    return (
        f"Got the exposure ({_values(answer, 'received')}): {received('treated')} who were assigned it, "
        f"and {received('control')} controls. Compliers: {compliance['compliers']:.1%}."
    )


def _unknown_outcomes(answer: Answer) -> str:
    """Return how many were kept with an unknown outcome, and the risks if they were estimated."""
    line = f"Kept, though {_why_unknown(answer)}: {_by_arm(answer.diagnostics['rows']['unknown_outcome'])}."
    if answer.diagnostics["values"]["horizon"]:
        at_risk = {arm: _known_non_events(answer, arm) for arm in _ARMS}
        line += f" Still at risk at the horizon: {_by_arm(at_risk)}."
    if answer.effects and answer.estimand.cells.filling:
        treated, control = answer.effects["treated_risk"], answer.effects["control_risk"]
        line += f" Estimated risks: {treated:.1%} exposed, {control:.1%} control."
    return line


def _known_non_events(answer: Answer, arm: str) -> int:
    events, total = answer.diagnostics["events"][arm]
    return total - events - answer.diagnostics["rows"]["unknown_outcome"][arm]


def _arm_boxes(answer: Answer, arm: str, dropped_by_arm: dict[str, dict[str, int]]) -> dict[str, Any]:
    """Return one arm's column of the flow diagram."""
    _, analysed = answer.diagnostics["events"][arm]
    dropped = {reason: counts[arm] for reason, counts in dropped_by_arm.items() if counts[arm]}
    return {
        "title": f"{_ARMS[arm].capitalize()}: {analysed + sum(dropped.values()):,}",
        "values": _values(answer, _ARMS[arm]),
        "left_out": [f"{count:,} {_reason(answer, reason)}" for reason, count in dropped.items()],
        "used": f"Analysed: {analysed:,}",
        "outcomes": list(_arm_outcomes(answer, arm)),
    }


def _arm_outcomes(answer: Answer, arm: str) -> Iterator[str]:
    """Yield the lines of the last box in an arm's column."""
    diagnostics = answer.diagnostics
    if diagnostics["grades"]:
        for count, grade in zip(diagnostics["grades"][arm], diagnostics["values"]["grades"], strict=False):
            yield f"{count:,} with {grade}"
    else:
        events, _ = diagnostics["events"][arm]
        non_events = _known_non_events(answer, arm)
        missing = diagnostics["rows"]["counted_as_no_event"][arm]
        of_which_missing = f" ({missing:,} missing)" if missing else ""
        if horizon := diagnostics["values"]["horizon"]:
            yield f"{events:,} with the event {horizon}: {_values(answer, 'event')}"
            yield f"{non_events:,} still at risk then{of_which_missing}"
        else:
            yield f"{events:,} with the event: {_values(answer, 'event')}"
            yield f"{non_events:,} without it: {_values(answer, 'non_event')}{of_which_missing}"

    if unknown := diagnostics["rows"]["unknown_outcome"][arm]:
        yield f"{unknown:,} {_why_unknown(answer)}"
    if diagnostics["compliance"]:
        yield f"Got the exposure: {diagnostics['compliance']['received'][arm]:,}"
