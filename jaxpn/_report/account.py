"""What was counted: the rows read and left out, and the values behind each arm and outcome."""

from typing import TYPE_CHECKING, Any

from jaxpn._answers.summaries import account_of
from jaxpn._table.spelling import listing

if TYPE_CHECKING:
    from jaxpn._answers.result import Result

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


def _values(result: "Result", part: str) -> str:
    found = (result._analysis.values or {})[part]
    shown = listing(found["values"] or (), 10)
    if part == "non_event" and any(account_of(result._analysis)["counted_as_no_event"].values()):
        shown = listing(filter(None, [shown, "missing"]))
    if found["rule"]:
        return f"{found['rule']} ({shown})" if shown else found["rule"]
    return f"{found['column']} = {shown}" if shown else "no value"


def _reason(result: "Result", reason: str) -> str:
    if reason == "other arm" and (result._analysis.values or {})["other_arms"]["values"]:
        return f"{_REASONS[reason]} ({_values(result, 'other_arms')})"
    if reason.startswith("not "):
        return f"that do not have {reason.removeprefix('not ')}"
    return _REASONS.get(reason, f"with {reason}")


def _left_out(result: "Result", reason: str) -> str:
    rows = account_of(result._analysis)
    arms = rows["dropped_by_arm"].get(reason)
    return f"{rows['dropped'][reason]:,} {_reason(result, reason)}{f' ({_by_arm(arms)})' if arms else ''}"


def _by_arm(rows: dict[str, int]) -> str:
    return ", ".join(f"{rows[arm]:,} {name}" for arm, name in _ARMS.items())


def _read(result: "Result") -> str:
    column = result._settings.get("frequency")
    return "Rows read" if column is None else f"People read, by the counts in {column}"


def lines(result: "Result") -> list[str]:
    wording, table = result._wording, result._analysis.counts
    control, treated = (f"{arm[1]:,} of {arm.sum():,}" for arm in table)
    counts = (
        f"Counts: {treated} with {wording.treated} had {wording.event}, and {control} with {wording.control}."
    )
    if result._analysis.values is None:
        return [counts]
    rows = account_of(result._analysis)
    found = [f"{_read(result)}: {rows['read']:,}. Used: {rows['used']:,}."]
    if rows["dropped"]:
        found[0] += f" Left out: {'; '.join(_left_out(result, reason) for reason in rows['dropped'])}."
    if any((filled := rows["counted_as_no_event"]).values()):
        found[0] += f" Missing outcomes counted as non-events: {_by_arm(filled)}."
    found.append(f"Exposed: {_values(result, 'exposed')}. Control: {_values(result, 'control')}.")
    return [*found, f"Event: {_values(result, 'event')}. Non-event: {_values(result, 'non_event')}.", counts]


def flow(result: "Result") -> dict[str, Any] | None:
    """The boxes of a flow of participants. Those left out leave above the arms, or below their own."""
    if result._analysis.values is None:
        return None
    rows = account_of(result._analysis)
    later = {reason: arms for reason, arms in rows["dropped_by_arm"].items() if reason in _REASONS}

    def arm(name: str, counts: Any) -> dict[str, Any]:
        lost = {reason: arms[name] for reason, arms in later.items() if arms[name]}
        filled = rows["counted_as_no_event"][name]
        return {
            "title": f"{_ARMS[name].capitalize()}: {counts.sum() + sum(lost.values()):,}",
            "values": _values(result, _ARMS[name]),
            "left_out": [f"{count:,} {_reason(result, reason)}" for reason, count in lost.items()],
            "used": f"Analysed: {counts.sum():,}",
            "outcomes": [
                f"{counts[1]:,} with the event: {_values(result, 'event')}",
                f"{counts[0]:,} without it: {_values(result, 'non_event')}"
                + f" ({filled:,} missing)" * bool(filled),
            ],
        }

    return {
        "read": f"{_read(result)}: {rows['read']:,}",
        "left_out": [_left_out(result, reason) for reason in rows["dropped"] if reason not in later],
        "arms": [arm(name, result._analysis.counts[bit]) for name, bit in (("treated", 1), ("control", 0))],
    }
