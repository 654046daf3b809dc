"""What was counted: the rows read and left out, and the values behind each arm and outcome."""

from collections.abc import Iterator
from typing import Any

from jaxpn._report import published
from jaxpn._report.records import Answer
from jaxpn._table.spelling import listing

_ARMS = {"treated": "exposed", "control": "control"}
_REASONS = {
    "missing treatment": "with no arm",
    "missing outcome": "with no outcome",
    "missing cluster": "with no cluster",
    "missing stratum": "with no stratum",
    "missing arm received": "with no record of what they got",
    "other arm": "in another arm",
    "zero weight": "of weight 0",
    "stratum with one arm": "in a stratum with one arm",
}


def filled(answer: Answer) -> bool:
    """Whether any missing outcome was counted as a non-event."""
    return any(answer.diagnostics["rows"]["counted_as_no_event"].values())


def _values(answer: Answer, part: str) -> str:
    found = answer.diagnostics["values"][part]
    shown = listing(found["values"] or (), 10)
    if part == "non_event" and filled(answer):
        shown = listing(filter(None, [shown, "missing"]))
    if found["rule"]:
        return f"{found['rule']} ({shown})" if shown else found["rule"]
    return f"{found['column']} = {shown}" if shown else "no value"


def _reason(answer: Answer, reason: str) -> str:
    if reason == "other arm" and answer.diagnostics["values"]["other_arms"]["values"]:
        return f"{_REASONS[reason]} ({_values(answer, 'other_arms')})"
    if reason.startswith("not "):
        return f"that do not have {reason.removeprefix('not ')}"
    return _REASONS.get(reason, f"with {reason}")


def _left_out(answer: Answer, reason: str) -> str:
    rows = answer.diagnostics["rows"]
    arms = rows["dropped_by_arm"].get(reason)
    return f"{rows['dropped'][reason]:,} {_reason(answer, reason)}{f' ({_by_arm(arms)})' if arms else ''}"


def _by_arm(rows: dict[str, int]) -> str:
    return ", ".join(f"{rows[arm]:,} {name}" for arm, name in _ARMS.items())


def _read(answer: Answer) -> str:
    column = answer.settings.get("frequency")
    return "Rows read" if column is None else f"People read, by the counts in {column}"


def _counts(answer: Answer) -> str:
    wording, events, grades = answer.wording, answer.diagnostics["events"], answer.diagnostics["grades"]
    if grades:
        control, treated = (
            " / ".join(f"{count:,}" for count in grades[arm]) for arm in ("control", "treated")
        )
        return f"Counts of each value: {treated} with {wording.treated}; {control} with {wording.control}."
    control, treated = ("{:,} of {:,}".format(*events[arm]) for arm in ("control", "treated"))
    had = "are known to have had" if any(answer.diagnostics["rows"]["unknown_outcome"].values()) else "had"
    exposed = f"{treated} with {wording.treated} {had} {wording.event}"
    return f"Counts: {exposed}, and {control} with {wording.control}."


def _unknown(answer: Answer) -> str:
    """What to call those whose outcome is unknown."""
    if not answer.diagnostics["values"]["horizon"]:
        return "with no outcome"
    keeps_missing = answer.settings["missing"] in ("weight", "bound")
    return "censored before the horizon" + " or with no outcome" * keeps_missing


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


def _of_outcome(answer: Answer) -> Iterator[str]:
    found = answer.diagnostics
    values, unknown, events = found["values"], found["rows"]["unknown_outcome"], found["events"]
    if compliance := found["compliance"]:
        got = (f"{compliance['received'][arm]:,} of {events[arm][1]:,}" for arm in _ARMS)
        yield "Got the exposure ({}): {} who were assigned it, and {} controls. Compliers: {:.1%}.".format(
            _values(answer, "received"), *got, compliance["compliers"]
        )
    if values["grades"]:
        title = "Values" if answer.estimand.vertices else "Grades, from the lowest"
        yield f"{title}: {'; '.join(values['grades'])}."
    else:
        other = "Censored" if values["horizon"] else "Non-event"
        time = f" {_time(values['time'])}" if values["horizon"] else ""
        yield f"Event: {_values(answer, 'event')}. {other}: {_values(answer, 'non_event')}.{time}"
    if any(unknown.values()):
        told = [f"Kept, though {_unknown(answer)}: {_by_arm(unknown)}."]
        if values["horizon"]:
            at_risk = {arm: events[arm][1] - events[arm][0] - unknown[arm] for arm in _ARMS}
            told.append(f"Still at risk at the horizon: {_by_arm(at_risk)}.")
        if answer.effects and answer.estimand.cells.filling:
            risks = (answer.effects[f"{arm}_risk"] for arm in _ARMS)
            told.append("Estimated risks: {:.1%} exposed, {:.1%} control.".format(*risks))
        yield " ".join(told)


def lines(answer: Answer) -> list[str]:
    if answer.is_published:
        return [published.account(answer)]
    if answer.diagnostics["values"] is None:
        return [_counts(answer)]
    rows = answer.diagnostics["rows"]
    found = [f"{_read(answer)}: {rows['read']:,}. Used: {rows['used']:,}."]
    if rows["dropped"]:
        found[0] += f" Left out: {'; '.join(_left_out(answer, reason) for reason in rows['dropped'])}."
    if filled(answer):
        found[0] += f" Missing outcomes counted as non-events: {_by_arm(rows['counted_as_no_event'])}."
    found.append(f"Exposed: {_values(answer, 'exposed')}. Control: {_values(answer, 'control')}.")
    return [*found, *_of_outcome(answer), _counts(answer)]


def flow(answer: Answer) -> dict[str, Any] | None:
    """The boxes of a flow of participants. Those left out leave above the arms, or below their own."""
    if answer.diagnostics["values"] is None:
        return None
    rows = answer.diagnostics["rows"]
    later = {reason: arms for reason, arms in rows["dropped_by_arm"].items() if reason in _REASONS}

    def arm(name: str) -> dict[str, Any]:
        found, (events, total) = answer.diagnostics, answer.diagnostics["events"][name]
        lost = {reason: arms[name] for reason, arms in later.items() if arms[name]}
        missing, unknown = rows["counted_as_no_event"][name], rows["unknown_outcome"][name]
        horizon, without = found["values"]["horizon"], total - events - unknown
        outcomes = [
            f"{events:,} with the event{f' {horizon}' * bool(horizon)}: {_values(answer, 'event')}",
            (
                f"{without:,} still at risk then"
                if horizon
                else f"{without:,} without it: {_values(answer, 'non_event')}"
            )
            + f" ({missing:,} missing)" * bool(missing),
        ]
        if found["grades"]:
            outcomes = list(map("{:,} with {}".format, found["grades"][name], found["values"]["grades"]))
        got = found["compliance"] and [f"Got the exposure: {found['compliance']['received'][name]:,}"]
        return {
            "title": f"{_ARMS[name].capitalize()}: {total + sum(lost.values()):,}",
            "values": _values(answer, _ARMS[name]),
            "left_out": [f"{count:,} {_reason(answer, reason)}" for reason, count in lost.items()],
            "used": f"Analysed: {total:,}",
            "outcomes": [*outcomes, *[f"{unknown:,} {_unknown(answer)}"] * bool(unknown), *(got or ())],
        }

    return {
        "read": f"{_read(answer)}: {rows['read']:,}",
        "left_out": [_left_out(answer, reason) for reason in rows["dropped"] if reason not in later],
        "arms": list(map(arm, _ARMS)),
    }
