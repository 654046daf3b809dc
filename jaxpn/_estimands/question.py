"""A question that the user writes over a person's two potential outcomes.

Its functions are tabulated over every pair of the outcome's values, with the axes (`y0`, `y1`). Those tables
define the linear program in `coupling`, which gives the sharp bounds.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxpn._errors import InputError
from jaxpn._estimands.cells import Cells
from jaxpn._estimands.coupling import Coupling
from jaxpn._estimands.estimand import Estimand
from jaxpn._options import is_number, shown

_RECORDED_DIGITS = 12  # hide the rounding error of scaling a payoff to [0, 1] and back

Rule = Callable[[Any, Any], Any]  # a function of one person's outcome unexposed and exposed


@dataclass(frozen=True, eq=False)
class Question:
    """A question about both potential outcomes, to pass as `measure=`.

    jaxpn derives its sharp bounds by linear programming.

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
            rule = getattr(self, role)
            is_left_out = rule is None and role != "share"
            if not (callable(rule) or is_left_out):
                raise InputError(
                    f"Question({role}={rule!r}): give a function of both potential outcomes, such as "
                    "lambda y0, y1: y1 > y0."
                )
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"Question(name={self.name!r}): give a few words, such as 'pain was relieved'.")


def estimand_of(question: Question, values: Sequence[Any], words: Sequence[str] = ()) -> Estimand:
    """Return the question as an estimand over the outcome's `values`, which `words` may describe.

    It is E[share | among], with a payoff scaled to [0, 1]. The estimand has a linear program, from which its
    pieces are still to be derived. It holds none of the user's functions, only their tables.
    """
    all_pairs = np.ones((len(values), len(values)), bool)
    allowed = _tabulate(question, "assume", values, all_pairs) > 0
    among = _tabulate(question, "among", values, allowed) > 0
    if not among.any():
        role = "among" if allowed.any() else "assume"
        raise InputError(
            f"The question's {role} is false for every pair of the outcome's values, which are "
            f"{_listed(values)}. Check it against them."
        )

    share = _tabulate(question, "share", values, among)
    is_payoff = not np.isin(share[among], (0, 1)).all()
    low, high = float(share[among].min()), float(share[among].max())
    if low == high:
        raise _constant_share_error(low if is_payoff else bool(low), values)
    coupling = Coupling.of((share - low) / (high - low), among, allowed)
    if coupling.population() is None:
        raise InputError(
            "The question's among depends on both potential outcomes together, so no study can tell how "
            "many people it holds. Let it depend on y0 alone or on y1 alone, move the condition into share, "
            "or add an assumption that settles it."
        )

    comparison = f"“{_escape_braces(question.name)}”" + ", with {treated} set against {control} on {event}"
    return Estimand(
        name=question.name,
        title=f"{'average' if is_payoff else 'probability'} of “{question.name}”",
        people=_describe_people(among, allowed, words),
        fate=f"{comparison}," if is_payoff else f"fit {comparison}",
        cases="people whom the question is about",
        cells=Cells(len(values)),
        events=tuple(grade > 0 for grade in range(len(values))),
        scale=(low, high) if is_payoff else None,
        restrictions=coupling.restrictions(),
        coupling=coupling,
    )


def tables_of(estimand: Estimand) -> dict[str, list[list[Any]]]:
    """Return what the question's three functions gave, by y0 and then y1, as a record of the question.

    They are read back from its linear program. `share` is None for the pairs outside `among`.
    """
    assert estimand.coupling is not None
    share, negative_rest = np.nan_to_num(estimand.coupling.costs[0], posinf=0)
    among = share - negative_rest > 0.5  # the difference is 0 or 1, up to rounding
    payoffs = np.where(among, estimand.in_units(share).round(_RECORDED_DIGITS), np.array(None))
    return {"share": payoffs.tolist(), "among": among.tolist(), "assume": estimand.coupling.allowed.tolist()}


def _tabulate(
    question: Question, role: str, values: Sequence[Any], where: Bool[np.ndarray, "y0 y1"]
) -> Float[np.ndarray, "y0 y1"]:
    """Return the answer of the question's function `role` for each pair in `where`, and 0 for the others.

    A function that was left out is true for every pair.
    """
    rule = getattr(question, role)
    table = where.astype(float)
    if rule:
        for unexposed, exposed in np.argwhere(where):
            table[unexposed, exposed] = _checked_answer(
                rule, role, values[unexposed], values[exposed], values
            )
    return table


def _checked_answer(rule: Rule, role: str, y0: Any, y1: Any, values: Sequence[Any]) -> float:
    """Return what a user's function gives for one pair of outcomes. Refuse an error or a bad answer."""
    call = f"The question's {role}({y0!r}, {y1!r})"
    try:
        answer = rule(y0, y1)
    except Exception as error:
        raise InputError(
            f"{call} failed: {error!r}. It gets one person's outcome unexposed and exposed, each one of "
            f"{_listed(values)}."
        ) from error
    if getattr(answer, "shape", None) == ():  # a scalar of NumPy or JAX
        answer = answer.item()
    is_finite = isinstance(answer, bool) or (is_number(answer) and math.isfinite(answer))
    if not (is_finite and (role == "share" or answer in (0, 1))):
        kinds = "true, false or a finite number" if role == "share" else "true or false"
        raise InputError(f"{call} gave {shown(answer)}. It must give {kinds}.")
    return answer


def _constant_share_error(share: float | bool, values: Sequence[Any]) -> InputError:
    """Return the error for a question whose share is the same for every pair that it is about."""
    message = (
        f"The question's share is {share} for every pair that it is about, so there is nothing to bound. "
        f"Check it against the outcome's values: {_listed(values)}."
    )
    if list(values) == [0, 1]:
        message += " If event= cut the outcome in two, leave it out to use its grades."
    return InputError(message)


def _describe_people(
    among: Bool[np.ndarray, "y0 y1"], allowed: Bool[np.ndarray, "y0 y1"], words: Sequence[str]
) -> str:
    """Return words for whom the question is about. They name the outcomes if one arm's alone decide it."""
    if (among == allowed).all():
        return "everyone"
    for other_arms_axis, arm in enumerate(("{treated}", "{control}")):
        outcomes = among.any(other_arms_axis, keepdims=True)
        depends_on_this_arm_alone = (among == (outcomes & allowed)).all()
        if words and depends_on_this_arm_alone:
            separator = ", or " if " and " in words[0] else " or "
            alternatives = separator.join(words[outcome] for outcome in np.flatnonzero(outcomes).tolist())
            return f"those who with {arm} would have {_escape_braces(alternatives)}"
    return "those whom the question is about"


def _listed(values: Sequence[Any]) -> str:
    return ", ".join(map(repr, values))


def _escape_braces(text: str) -> str:
    """Return a user's text with its braces doubled, since an estimand's words are filled in by `format`."""
    return text.replace("{", "{{").replace("}", "}}")
