"""Sentences and numbers as a non-statistician can quote them."""

from jaxpn._errors import printable as printable
from jaxpn._estimands.estimand import Estimand
from jaxpn._report.records import Figures, Wording


def assumed(clause: str) -> str:
    """Return a sentence that nobody could take for a finding, even where it is quoted alone."""
    return f"It is assumed that {clause}."


def percent(share: float) -> str:
    """One decimal, or as many more as it takes not to round to none, half or all."""
    digits = next((d for d in range(1, 7) if round(100 * share, d) not in (0, 50, 100)), 0)
    return f"{100 * share:.{digits}f}%"


def factor(value: float, unlike: float = 1) -> str:
    """Three digits, or as many more as it takes not to round to `unlike`."""
    if value >= 100:
        return f"{value:,.0f}" if value < float("inf") else "infinite"
    each = (f"{value:.{digits}g}" for digits in range(3, 8))
    return next((shown for shown in each if float(shown) != unlike), f"{value:.7g}")


def confidence(level: float) -> str:
    return f"{100 * level:.10g}%"


def span(low: float, high: float) -> str:
    return f"{low:.4f} to {high:.4f}"


def amount(value: float, estimand: Estimand) -> str:
    return percent(value) if estimand.scale is None else f"{value:.4g}"


def verdict(figures: Figures) -> int:
    """1 if a one-sided limit puts the share above one half, -1 if below, and otherwise 0."""
    return (figures.one_sided[0] > 0.5) - (figures.one_sided[1] < 0.5)


def too_unsure(level: float) -> str | None:
    told = "confidence is too little to tell whether it is above 50%; the usual level is 0.95."
    return f"{confidence(level)} {told}" if level < 0.8 else None


def sentences(
    estimand: Estimand, figures: Figures, level: float, wording: Wording, distrust: str | None = None
) -> list[str]:
    """The estimate, its interval, and what they say of the 50% line, unless `distrust` stands for that."""
    lower, upper, low, high = (
        amount(own, estimand) for own in (figures.lower, figures.upper, *figures.interval)
    )
    wording = wording.spoken()
    people, fate = (part.format(**wording._asdict()) for part in (estimand.people, estimand.fate))
    share = lower if lower == upper else f"{lower} to {upper}"
    among = ", and ".join(filter(None, (wording.where, wording.group)))
    is_worst = estimand.cells.lost and estimand.cells.filling is None
    clauses = [f"where {among}"] * bool(among) + ["whatever the unknown outcomes were"] * is_worst
    if estimand.confounding:
        clauses.append(f"allowing for hidden bias up to an odds ratio of {estimand.confounding:,.7g}")
    opening = ", ".join([*clauses, "over" if estimand.scale else "of"])
    opening = f"{opening[0].upper()}{opening[1:]} {people}"
    allowing = f"is between {low} and {high} ({confidence(level)} confidence)."
    if estimand.scale:
        claim = f"{opening}, the average of {fate} is an estimated {share}."
        doubt = ["A warning casts doubt on these figures."] * bool(distrust)
        return [claim, f"Allowing for chance, it {allowing}", *doubt]
    sure, pvalue, (least, most), ends = confidence(level), figures.pvalue, figures.one_sided, figures.interval
    evidence = "p < 0.0001" if pvalue < 1e-4 else f"p = {pvalue:.2g}"
    test = f"one-sided {sure} lower limit {percent(least)}, {evidence}"
    finding = "Only a one-sided test shows" if ends[0] <= 0.5 <= ends[1] else "The data show"
    if caveat := too_unsure(level) or distrust:
        said = caveat
    elif verdict(figures) > 0:
        said = f"{finding} that it is above 50%, that is, more likely than not ({test})."
    elif verdict(figures) < 0:
        said = f"{finding} that it is below 50% (one-sided {sure} upper limit {percent(most)})."
    elif figures.lower > 0.5 and pvalue < 1:
        said = f"The data do not settle whether it is above 50% ({test})."
    else:  # the p-value is then large however many people there are, and would read as evidence against
        said = "The data do not settle whether it is above 50%: shares on both sides of that fit them."
    return [f"{opening}, an estimated {share} {fate}.", f"Allowing for chance, the share {allowing}", said]
