"""Which arm each person got, whatever they were assigned."""

from jaxpn._coding.coding import Coding, by_value, observed_values, yes_or_no
from jaxpn._coding.counts import ValueCounts
from jaxpn._coding.matching import Observed
from jaxpn._errors import InputError
from jaxpn._table.spelling import Value, flag, fold, quote


def receipt_coding(name: str, counts: ValueCounts, arm: Coding) -> Coding:
    """1 for those who got the exposure. The column is coded as the assignment is, or else as yes and no."""
    observed = observed_values(name, counts)
    codes = {value: _as_assigned(observed, value, arm) for value in observed.rows}
    is_alike = set(codes.values()) == {0, 1} or (set(codes.values()) < {0, 1} and not arm.compares)
    if is_alike and arm.compares and observed.truth is None:
        one, zero = (own.replace(arm.name, name) for own in (arm.one, arm.zero))
        return Coding(observed, one, zero, arm.ones, arm.zeros)
    if is_alike:
        return by_value(observed, *({value for value in codes if codes[value] == bit} for bit in (1, 0)))
    if coding := yes_or_no(observed):
        return coding
    raise InputError(
        f"Column {quote(name)} must say which arm each person got: in the values of {quote(arm.name)} "
        f"({arm.one}, or {arm.zero}), or as 1 or yes for the exposure. It has "
        f"{observed.inventory([value for value in codes if codes[value] not in (0, 1)] or None)}. Recode "
        f"them. Only if they mean unknown, declare them with {flag('na')}: to leave people out for what they "
        "took would undo the randomization."
    )


def _as_assigned(observed: Observed, value: Value, arm: Coding) -> int:
    """By its spelling, since two columns may have one label on different codes."""
    alike = (own for own in arm.observed.rows if fold(arm.observed.spell(own)) == fold(observed.spell(value)))
    return arm.code(next(alike, value))
