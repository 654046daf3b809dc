"""Sentences and numbers as a non-statistician can quote them."""

import math

from jaxpn._errors import printable as printable
from jaxpn._estimands.estimand import Estimand
from jaxpn._report.records import Figures, Wording

VERDICT_THRESHOLD = 0.5  # "more likely than not"; the sentences spell it as 50%
_MIN_LEVEL_FOR_VERDICT = 0.8  # with less confidence, "the data show" would mislead
_MIN_SHOWN_PVALUE = 1e-4  # smaller ones are shown as "p < 0.0001"


def assumed(clause: str) -> str:
    """Return a sentence that nobody could take for a finding, even where it is quoted alone."""
    return f"It is assumed that {clause}."


def percent(share: float) -> str:
    """Return a percentage with one decimal, or up to six so as not to round to none, half or all."""
    percentage = 100 * share
    for decimals in range(1, 7):
        if round(percentage, decimals) not in (0, 50, 100):
            return f"{percentage:.{decimals}f}%"
    return f"{percentage:.0f}%"


def factor(value: float, unlike: float = 1) -> str:
    """Return a ratio with three significant digits, or up to seven so as not to round to `unlike`."""
    if value >= 100:
        return f"{value:,.0f}" if value < math.inf else "infinite"
    for digits in range(3, 7):
        shown = f"{value:.{digits}g}"
        if float(shown) != unlike:
            return shown
    return f"{value:.7g}"


def confidence(level: float) -> str:
    """Return a level or a threshold as the user would write it, such as "95%" or "97.5%"."""
    return f"{100 * level:.10g}%"


def span(low: float, high: float) -> str:
    return f"{low:.4f} to {high:.4f}"


def amount(value: float, estimand: Estimand) -> str:
    """Return a share as a percentage, or a payoff in its own units."""
    return percent(value) if estimand.scale is None else f"{value:.4g}"


def verdict(figures: Figures) -> int:
    """Return 1 if a one-sided limit puts the share above one half, -1 if below, and otherwise 0."""
    lower_limit, upper_limit = figures.one_sided
    return (lower_limit > VERDICT_THRESHOLD) - (upper_limit < VERDICT_THRESHOLD)


def deciding_limit(figures: Figures, direction: int) -> float:
    """Return the one-sided limit on which a verdict rests: the lower for 1, and the upper for -1."""
    lower_limit, upper_limit = figures.one_sided
    return upper_limit if direction < 0 else lower_limit


def too_unsure(level: float) -> str | None:
    """Return what to say in place of a verdict if the level is too low for one, and otherwise None."""
    if level >= _MIN_LEVEL_FOR_VERDICT:
        return None
    return (
        f"{confidence(level)} confidence is too little to tell whether it is above 50%; the usual level is "
        "0.95."
    )


def people_and_fate(estimand: Estimand, wording: Wording) -> tuple[str, str]:
    """Return whom the measure is a share of, and what is claimed of them, in the given wording."""
    names = wording._asdict()
    return estimand.people.format(**names), estimand.fate.format(**names)


def sentences(
    estimand: Estimand, figures: Figures, level: float, wording: Wording, distrust: str | None = None
) -> list[str]:
    """Return sentences on the estimate, on its interval, and on what they say of the 50% line.

    `distrust` is a sentence that takes the place of the verdict. A payoff has no verdict.
    """
    wording = wording.spoken()
    people, fate = people_and_fate(estimand, wording)
    opening = f"{_opening(estimand, wording)} {people}"
    lower, upper = amount(figures.lower, estimand), amount(figures.upper, estimand)
    share = lower if lower == upper else f"{lower} to {upper}"
    low, high = (amount(limit, estimand) for limit in figures.interval)
    is_between = f"is between {low} and {high} ({confidence(level)} confidence)."

    if estimand.scale:
        of_payoff = [
            f"{opening}, the average of {fate} is an estimated {share}.",
            f"Allowing for chance, it {is_between}",
        ]
        if distrust:
            of_payoff.append("A warning casts doubt on these figures.")
        return of_payoff
    return [
        f"{opening}, an estimated {share} {fate}.",
        f"Allowing for chance, the share {is_between}",
        too_unsure(level) or distrust or _verdict_sentence(figures, level),
    ]


def _opening(estimand: Estimand, wording: Wording) -> str:
    """Return the words before the people are named: "Of", or with conditions "Where age > 18, of"."""
    clauses = []
    if wording.restriction:
        clauses.append(f"where {wording.restriction}")
    if estimand.cells.lost and estimand.cells.filling is None:
        clauses.append("whatever the unknown outcomes were")
    if estimand.confounding:
        clauses.append(f"allowing for hidden bias up to an odds ratio of {estimand.confounding:,.7g}")
    clauses.append("over" if estimand.scale else "of")
    return sentence_case(", ".join(clauses))


def _verdict_sentence(figures: Figures, level: float) -> str:
    """Return whether the data put the share above 50%, below it, or neither."""
    lower_limit, upper_limit = figures.one_sided
    evidence = "p < 0.0001" if figures.pvalue < _MIN_SHOWN_PVALUE else f"p = {figures.pvalue:.2g}"
    test_of_above = f"one-sided {confidence(level)} lower limit {percent(lower_limit)}, {evidence}"
    low, high = figures.interval
    shows = "Only a one-sided test shows" if low <= VERDICT_THRESHOLD <= high else "The data show"

    if verdict(figures) > 0:
        return f"{shows} that it is above 50%, that is, more likely than not ({test_of_above})."
    if verdict(figures) < 0:
        test_of_below = f"one-sided {confidence(level)} upper limit {percent(upper_limit)}"
        return f"{shows} that it is below 50% ({test_of_below})."
    if figures.lower > VERDICT_THRESHOLD and figures.pvalue < 1:
        return f"The data do not settle whether it is above 50% ({test_of_above})."
    # The p-value is now large however many people there are, and would read as evidence against.
    return "The data do not settle whether it is above 50%: shares on both sides of that fit them."


def sentence_case(text: str) -> str:
    """Return the text with a capital first letter, and the rest as it is."""
    return text[0].upper() + text[1:]
