"""What was counted: the rows read and left out, and the values behind each arm and outcome."""

from typing import Any

from jaxpn._report.records import Answer
from jaxpn._table.spelling import listing

_ARMS = {"treated": "exposed", "control": "control"}
_REASONS = {
    "missing treatment": "with no arm",
    "missing outcome": "with no outcome",
    "missing cluster": "with no cluster",
    "missing stratum": "with no stratum",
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


def lines(answer: Answer) -> list[str]:
    wording, events = answer.wording, answer.diagnostics["events"]
    control, treated = ("{:,} of {:,}".format(*events[arm]) for arm in ("control", "treated"))
    counts = (
        f"Counts: {treated} with {wording.treated} had {wording.event}, and {control} with {wording.control}."
    )
    if answer.diagnostics["values"] is None:
        return [counts]
    rows = answer.diagnostics["rows"]
    found = [f"{_read(answer)}: {rows['read']:,}. Used: {rows['used']:,}."]
    if rows["dropped"]:
        found[0] += f" Left out: {'; '.join(_left_out(answer, reason) for reason in rows['dropped'])}."
    if filled(answer):
        found[0] += f" Missing outcomes counted as non-events: {_by_arm(rows['counted_as_no_event'])}."
    found.append(f"Exposed: {_values(answer, 'exposed')}. Control: {_values(answer, 'control')}.")
    return [*found, f"Event: {_values(answer, 'event')}. Non-event: {_values(answer, 'non_event')}.", counts]


def flow(answer: Answer) -> dict[str, Any] | None:
    """The boxes of a flow of participants. Those left out leave above the arms, or below their own."""
    if answer.diagnostics["values"] is None:
        return None
    rows = answer.diagnostics["rows"]
    later = {reason: arms for reason, arms in rows["dropped_by_arm"].items() if reason in _REASONS}

    def arm(name: str) -> dict[str, Any]:
        events, total = answer.diagnostics["events"][name]
        lost = {reason: arms[name] for reason, arms in later.items() if arms[name]}
        missing = rows["counted_as_no_event"][name]
        return {
            "title": f"{_ARMS[name].capitalize()}: {total + sum(lost.values()):,}",
            "values": _values(answer, _ARMS[name]),
            "left_out": [f"{count:,} {_reason(answer, reason)}" for reason, count in lost.items()],
            "used": f"Analysed: {total:,}",
            "outcomes": [
                f"{events:,} with the event: {_values(answer, 'event')}",
                f"{total - events:,} without it: {_values(answer, 'non_event')}"
                + f" ({missing:,} missing)" * bool(missing),
            ],
        }

    return {
        "read": f"{_read(answer)}: {rows['read']:,}",
        "left_out": [_left_out(answer, reason) for reason in rows["dropped"] if reason not in later],
        "arms": list(map(arm, _ARMS)),
    }
