"""The coding of the treatment received: which arm each person got, whatever they were assigned."""

from jaxpn._coding.coding import Coding, by_value, observed_values, yes_or_no
from jaxpn._coding.counts import ValueCounts
from jaxpn._coding.matching import Observed
from jaxpn._errors import InputError
from jaxpn._table.spelling import Value, flag, fold, quote


def receipt_coding(name: str, counts: ValueCounts, arm: Coding) -> Coding:
    """Return the coding that gives 1 to those who got the exposure, and 0 to the others.

    The column is read as the assignment, `arm`, is read, or failing that as yes and no.
    """
    observed = observed_values(name, counts)
    codes = {value: _code_as_assignment(observed, value, arm) for value in observed.rows}
    distinct_codes = set(codes.values())
    # A comparison, such as "> 5", codes any number. So it is trusted only if it finds both arms.
    reads_as_assignment = distinct_codes == {0, 1} or (distinct_codes < {0, 1} and not arm.compares)
    if reads_as_assignment:
        if arm.compares and observed.truth is None:
            exposed_words = arm.one.replace(arm.name, name)
            control_words = arm.zero.replace(arm.name, name)
            return Coding(observed, exposed_words, control_words, arm.ones, arm.zeros)
        exposed_values = {value for value, code in codes.items() if code == 1}
        control_values = {value for value, code in codes.items() if code == 0}
        return by_value(observed, exposed_values, control_values)
    if coding := yes_or_no(observed):
        return coding
    unreadable = [value for value, code in codes.items() if code not in (0, 1)]
    raise InputError(
        f"Column {quote(name)} must say which arm each person got: in the values of {quote(arm.name)} "
        f"({arm.one}, or {arm.zero}), or as 1 or yes for the exposure. It has "
        f"{observed.inventory(unreadable or None)}. Recode them. Only if they mean unknown, declare them "
        f"with {flag('na')}: to leave people out for what they took would undo the randomization."
    )


def _code_as_assignment(observed: Observed, value: Value, arm: Coding) -> int:
    """Return the code that the assignment gives to this value.

    Values are matched by their spelling, because two columns may have one label on different codes.
    """
    for assigned in arm.observed.rows:
        if fold(arm.observed.spell(assigned)) == fold(observed.spell(value)):
            return arm.code(assigned)
    return arm.code(value)
