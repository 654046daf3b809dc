"""A question that the user writes over a person's two potential outcomes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpn._errors import InputError
from jaxpn._estimands.cells import Cells
from jaxpn._estimands.coupling import Coupling
from jaxpn._estimands.estimand import Estimand
from jaxpn._options import is_number, shown

Rule = Callable[[Any, Any], Any]


@dataclass(frozen=True, eq=False)
class Question:
    """Pass it as `measure=`. jaxpn derives its sharp bounds by linear programming.

    Each function takes `y0` and `y1`, one person's outcome unexposed and exposed. They are the outcome's
    numbers or texts, or 0 and 1 if it is yes or no or `event=` is given. With `outcome=[a, b]` they are
    tuples. The outcome may have up to 12 values.

    Args:
        share: true or false, or a payoff. The answer is its average.
        among: whom to average over; by default everyone. The arms must show how many they are.
        assume: which pairs can occur; by default all.
        name: for the sentence and the JSON.

    >>> import jaxpn
    >>> worse = Question(share=lambda y0, y1: y1 > y0, among=lambda y0, y1: y1 > 0, name="more pain")
    >>> trial = jaxpn.datasets.licorice()
    >>> result = jaxpn.estimate(
    ...     trial, treatment="treat", treated=0, outcome="pacu90min_throatPain", measure=worse
    ... )
    >>> round(result.lower, 2), round(result.upper, 2)
    (0.71, 1.0)
    """

    share: Rule
    among: Rule | None = None
    assume: Rule | None = None
    name: str = "the question"

    def __post_init__(self) -> None:
        for role in ("share", "among", "assume"):
            if not (callable(rule := getattr(self, role)) or (rule is None and role != "share")):
                raise InputError(
                    f"Question({role}={rule!r}): give a function of both potential outcomes, such as "
                    "lambda y0, y1: y1 > y0."
                )
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"Question(name={self.name!r}): give a few words, such as 'pain was relieved'.")


def estimand_of(question: Question, values: Sequence[Any], words: Sequence[str] = ()) -> Estimand:
    """Over the outcome's `values`, which have these `words`. It holds none of the user's functions."""
    everyone = np.ones((len(values), len(values)), bool)
    allowed = _table(question, "assume", values, everyone) > 0
    among = _table(question, "among", values, allowed) > 0
    if not among.any():
        role = "among" if allowed.any() else "assume"
        raise InputError(
            f"The question's {role} is false for every pair of the outcome's values, which are "
            f"{', '.join(map(repr, values))}. Check it against them."
        )
    share = _table(question, "share", values, among)
    is_payoff = not np.isin(share[among], (0, 1)).all()
    low, high = float(share[among].min()), float(share[among].max())
    if low == high:
        raise InputError(
            f"The question's share is {low if is_payoff else bool(low)} for every pair that it is about, so "
            "there is nothing to bound. Check it against the outcome's values: "
            f"{', '.join(map(repr, values))}."
            + " If event= cut the outcome in two, leave it out to use its grades."
            * (list(values) == [0, 1])
        )
    coupling = Coupling.of((share - low) / (high - low), among, allowed)
    if coupling.population() is None:
        raise InputError(
            "The question's among depends on both potential outcomes together, so no study can tell how "
            "many people it holds. Let it depend on y0 alone or on y1 alone, move the condition into share, "
            "or add an assumption that settles it."
        )
    compared = f"“{_literal(question.name)}”" + ", with {treated} set against {control} on {event}"
    return Estimand(
        name=question.name,
        title=f"{'average' if is_payoff else 'probability'} of “{question.name}”",
        people=_people(among, allowed, words),
        fate=f"{compared}," if is_payoff else f"fit {compared}",
        cases="people whom the question is about",
        cells=Cells(len(values)),
        events=(False, *[True] * (len(values) - 1)),
        scale=(low, high) if is_payoff else None,
        restrictions=coupling.restrictions(),
        coupling=coupling,
    )


def tables_of(estimand: Estimand) -> dict[str, list[list[Any]]]:
    """What the question's functions gave, by y0 and then y1, as a record of it."""
    assert estimand.coupling is not None
    allowed, (share, rest) = estimand.coupling.allowed, np.nan_to_num(estimand.coupling.costs[0], posinf=0)
    among = share - rest > 0.5
    shown = np.where(among, estimand.in_units(share).round(12), np.array(None))
    return {"share": shown.tolist(), "among": among.tolist(), "assume": allowed.tolist()}


def _people(among: np.ndarray, allowed: np.ndarray, words: Sequence[str]) -> str:
    if (among == allowed).all():
        return "everyone"
    for axis, arm in enumerate(("{treated}", "{control}")):
        cells = among.any(axis, keepdims=True)
        if words and (among == cells & allowed).all():
            either = ", or " if " and " in words[0] else " or "
            listed = _literal(either.join(words[cell] for cell in np.flatnonzero(cells).tolist()))
            return f"those who with {arm} would have {listed}"
    return "those whom the question is about"


def _literal(text: str) -> str:
    return text.replace("{", "{{").replace("}", "}}")


def _table(question: Question, role: str, values: Sequence[Any], where: np.ndarray) -> np.ndarray:
    """The function's answer for each pair in `where`, and 0 for the others."""
    rule, table = getattr(question, role), where.astype(float)
    for first, second in np.argwhere(where) if rule else ():
        call = f"The question's {role}({values[first]!r}, {values[second]!r})"
        try:
            answer = rule(values[first], values[second])
        except Exception as error:
            raise InputError(
                f"{call} failed: {error!r}. It gets one person's outcome unexposed and exposed, each one of "
                f"{', '.join(map(repr, values))}."
            ) from error
        answer = answer.item() if getattr(answer, "shape", None) == () else answer
        is_finite = isinstance(answer, bool) or (is_number(answer) and math.isfinite(answer))
        if not (is_finite and (role == "share" or answer in (0, 1))):
            kinds = "true, false or a finite number" if role == "share" else "true or false"
            raise InputError(f"{call} gave {shown(answer)}. It must give {kinds}.")
        table[first, second] = answer
    return table
