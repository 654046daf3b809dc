"""What hidden bias would do to an answer, in prose and in rows."""

import math
from typing import Any

from jaxpn._report.phrases import confidence, factor, percent, span
from jaxpn._report.records import Answer, Curve, Tipping

MOST_COVARIATES = 10


def tipping_sentence(tipping: Tipping | None) -> str:
    """To follow a claim that the share is above the threshold."""
    if tipping is None:
        return "Hidden bias could overturn that."
    if tipping.limit == math.inf:
        return "No hidden bias in the odds of exposure, up to a factor of a million, could overturn that."
    return (
        f"Hidden bias that moves the odds of exposure by a factor of {factor(tipping.limit)} could overturn "
        f"that, and {_of_estimate(tipping)}."
    )


def _of_estimate(tipping: Tipping) -> str:
    fall = f"could bring the estimated lower bound down to {percent(tipping.threshold)}"
    return f"a factor of {factor(tipping.estimate)} {fall}" if tipping.estimate < math.inf else f"none {fall}"


def sentences(answer: Answer, curve: Curve, distrust: str | None) -> list[str]:
    tipping, unbiased, wording = curve.tipping, curve.rows[1.0], answer.wording.spoken()
    people, fate = (own.format(**wording._asdict()) for own in (answer.estimand.people, answer.estimand.fate))
    among = ", and ".join(filter(None, (wording.where, wording.group)))
    claim = f"{f'where {among}, ' * bool(among)}more than {percent(tipping.threshold)} of {people} {fate}"
    limit = f"one-sided {confidence(answer.level)} lower limit {percent(unbiased.one_sided[0])}"
    if tipping.estimate == 1:
        told = [
            f"There is nothing to overturn: even with no hidden bias, the data do not show that {claim} "
            f"(estimated lower bound {percent(unbiased.lower)})."
        ]
    elif tipping.limit == 1:
        told = [
            f"There is no finding to overturn: even with no hidden bias, chance leaves open whether {claim} "
            f"({limit}).",
            f"The estimate is higher. Of hidden biases in the odds of exposure, {_of_estimate(tipping)}.",
        ]
    else:
        told = [f"With no hidden bias, {claim} ({limit}).", tipping_sentence(tipping)]
    return [*[distrust] * bool(distrust), *told, *_of_e_values(curve), *_of_pulls(curve)]  # type: ignore[list-item]


def _of_e_values(curve: Curve) -> list[str]:
    estimate, limit = curve.e_values
    if curve.tipping.estimate == 1:
        return []
    if estimate == 1:
        return [
            "The E-value is 1: it rests on the arms' risk ratio, which alone does not reach the threshold."
        ]
    return [
        f"The E-value at {percent(curve.tipping.threshold)} is {factor(estimate)}, and {factor(limit)} for "
        "the risk ratio's two-sided limit: to take the ratio that far down, a confounder would need a risk "
        "ratio that large with the exposure or with the outcome."
    ]


def _of_pulls(curve: Curve) -> list[str]:
    return [
        f"For scale, the strongest measured covariate, {name}, moves the odds of exposure by a factor of "
        f"up to {factor(pull)}."
        for name, pull in list(curve.pulls.items())[:1]
    ]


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
    pulls = [[name, factor(pull)] for name, pull in curve.pulls.items()]
    if more := pulls[MOST_COVARIATES:]:
        pulls[MOST_COVARIATES:] = [[f"{len(more):,} more", f"{more[0][1]} or less"]]
    return [by_bias, *[[["Covariate", "Moves the odds by (95% of people)"], *pulls]] * bool(pulls)]


def records(curve: Curve) -> list[dict[str, float]]:
    names = "confounding", "lower", "upper", "interval_low", "interval_high", "lower_limit"
    rows = ((bias, own.lower, own.upper, *own.interval, own.one_sided[0]) for bias, own in curve.rows.items())
    return [dict(zip(names, row, strict=True)) for row in rows]


def as_dict(curve: Curve) -> dict[str, Any]:
    names = "threshold", "tipping_point", "limit_tipping_point", "e_value", "limit_e_value"
    figures = (own if math.isfinite(own) else None for own in (*curve.tipping, *curve.e_values))
    return dict(zip(names, figures, strict=True)) | {"covariates": dict(curve.pulls), "curve": records(curve)}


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
            f"{bias:.6g}, up or down, from {given}"
        )
    return f"The evidence is taken as observational: {claim}. The data cannot confirm this."
