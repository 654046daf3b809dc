"""What hidden bias would do to an answer, in prose and in rows."""

import math
from typing import Any

from jaxpn._estimands.causation import MEASURES
from jaxpn._report.phrases import confidence, factor, percent, span
from jaxpn._report.records import Answer, Curve, Tipping

_MOST_COVARIATES = 10


def tipping_sentence(tipping: Tipping | None, allowed: float | None = None) -> str:
    """To follow a claim that the share is above the threshold, which `allowed` for some bias."""
    if tipping is None:
        return "Hidden bias could overturn that."
    if tipping.limit == math.inf:
        return "No hidden bias in the odds of exposure, up to a factor of a million, could overturn that."
    size = factor(tipping.limit, allowed or 1) + " in all" * bool(allowed)
    return (
        f"Hidden bias that moves the odds of exposure by a factor of {size} could overturn that, and "
        f"{_of_estimate(tipping)}."
    )


def _of_estimate(tipping: Tipping) -> str:
    fall = f"could bring the estimated lower bound down to {confidence(tipping.threshold)}"
    return f"a factor of {factor(tipping.estimate)} {fall}" if tipping.estimate < math.inf else f"none {fall}"


def sentences(answer: Answer, curve: Curve, caveat: str | None) -> list[str]:
    """With a `caveat`, the result gives no verdict, and nor do these."""
    tipping, unbiased, wording = curve.tipping, curve.rows[1.0], answer.wording.spoken()
    people, fate = (own.format(**wording._asdict()) for own in (answer.estimand.people, answer.estimand.fate))
    among = ", and ".join(filter(None, (wording.where, wording.group)))
    claim = f"{f'where {among}, ' * bool(among)}more than {confidence(tipping.threshold)} of {people} {fate}"
    limit = f"one-sided {confidence(answer.level)} lower limit {percent(unbiased.one_sided[0])}"
    told = [caveat] if caveat else []
    if tipping.estimate == 1:
        told.append(
            f"There is nothing to overturn: even with no hidden bias, the data do not show that {claim} "
            f"(estimated lower bound {percent(unbiased.lower)})."
        )
    elif caveat or tipping.limit == 1:
        told += [
            f"There is no finding to overturn: even with no hidden bias, it is left open whether {claim}"
            + ("." if caveat else f" ({limit})."),
            f"As for hidden bias in the odds of exposure, {_of_estimate(tipping)}.",
        ]
    else:
        told += [f"With no hidden bias, {claim} ({limit}).", tipping_sentence(tipping)]
    return [*told, *_of_e_values(answer, curve), *_of_pulls(curve)]


def _of_e_values(answer: Answer, curve: Curve) -> list[str]:
    (estimate, limit), threshold = curve.e_values, confidence(curve.tipping.threshold)
    ratio = f"the ratio of the arms' {'risks' if MEASURES[answer.estimand.name].y else 'chances of no event'}"
    if curve.tipping.estimate == 1 or estimate == math.inf:
        return []
    if estimate == 1:
        return [f"The E-value is 1: it rests on {ratio}, which alone does not reach {threshold}."]
    return [
        f"For {ratio}, {factor(curve.ratio)}, the E-value at {threshold} is {factor(estimate)}: a "
        "confounder with that risk ratio for both the exposure and the outcome could take it that far down.",
        f"For that ratio's two-sided limit it is {factor(limit)}."
        if limit > 1
        else "For its two-sided limit, which is that far down already, it is 1.",
    ]


def _of_pulls(curve: Curve) -> list[str]:
    if curve.together is None:
        return []
    (name, pull), *others = curve.pulls.items()
    told = [
        f"For scale, adjusting for {'all the measured covariates' if others else name} moves the odds of "
        f"exposure by a factor of {factor(curve.together)} or less for 95% of people."
    ]
    return told + [f"The most that one adds to the others is {factor(pull)}, for {name}."] * bool(others)


def pull_rows(curve: Curve) -> list[tuple[str, float]]:
    """All together, if they are several, and then the strongest."""
    together = [("all together", curve.together)] if curve.together and len(curve.pulls) > 1 else []
    return together + list(curve.pulls.items())[:_MOST_COVARIATES]


def tables(answer: Answer, curve: Curve) -> list[list[list[str]]]:
    level, (_, estimate, limit) = confidence(answer.level), curve.tipping
    marks = {limit: " (limit tips)", estimate: " (estimate tips)", 1.0: " (none)"}
    by_bias = [["Hidden bias", "Bounds", f"{level} interval", "One-sided lower limit"]] + [
        [
            factor(bias) + marks.get(bias, ""),
            span(own.lower, own.upper),
            span(*own.interval),
            f"{own.one_sided[0]:.4f}",
        ]
        for bias, own in curve.rows.items()
    ]
    pulls = [[name, factor(pull)] for name, pull in pull_rows(curve)]
    if more := list(curve.pulls.values())[_MOST_COVARIATES:]:
        pulls.append([f"{len(more):,} more", f"{factor(more[0])} or less"])
    header = ["Covariate, given the others", "Moves the odds by (95% of people)"]
    return [by_bias, [header, *pulls]] if pulls else [by_bias]


def records(curve: Curve) -> list[dict[str, float]]:
    names = "confounding", "lower", "upper", "interval_low", "interval_high", "lower_limit"
    rows = ((bias, own.lower, own.upper, *own.interval, own.one_sided[0]) for bias, own in curve.rows.items())
    return [dict(zip(names, row, strict=True)) for row in rows]


def as_dict(curve: Curve) -> dict[str, Any]:
    names = "threshold", "tipping_point", "limit_tipping_point", "e_value", "limit_e_value"
    figures = (own if math.isfinite(own) else None for own in (*curve.tipping, *curve.e_values))
    return dict(zip(names, figures, strict=True)) | {
        "covariates": dict(curve.pulls),
        "all_covariates": curve.together,
        "curve": records(curve),
    }


def assumption(answer: Answer) -> str:
    """In place of the design's own claim that nothing is hidden."""
    propensity, given = answer.settings.get("propensity"), "the overall odds"
    if answer.settings.get("strata"):
        given = "those of their stratum"
    elif propensity == "estimate" or answer.is_published:
        given = "those that the measured covariates give"
    elif propensity is not None:
        given = f"those of the stated propensity ({propensity})"
    if not (bias := answer.estimand.confounding):
        claim = f"no unmeasured cause of the outcome moves a person's odds of exposure from {given}"
    else:
        claim = (
            f"unmeasured causes of the outcome move a person's odds of exposure by a factor of at most "
            f"{bias:,.7g}, up or down, from {given}"
        )
    return f"The evidence is taken as observational: {claim}. The data cannot confirm this."


def method(answer: Answer) -> list[str]:
    bias = answer.estimand.confounding
    return [f"Hidden bias up to an odds ratio of {bias:,.7g} was allowed for (Tan 2006)."] if bias else []
