"""What hidden bias would do to an answer, in prose and in rows."""

import math
from typing import Any

from jaxpn._estimands.causation import MEASURES
from jaxpn._report.phrases import assumed, confidence, factor, percent, span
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
    is_finding = not caveat and tipping.limit > 1
    return [*told, *_of_e_values(answer, curve), *_of_pulls(curve, is_finding)]


def _of_e_values(answer: Answer, curve: Curve) -> list[str]:
    estimate, threshold = curve.e_values[0], confidence(curve.tipping.threshold)
    ratio = f"the ratio of the arms' {'risks' if MEASURES[answer.estimand.name].y else 'chances of no event'}"
    if curve.tipping.estimate == 1 or estimate == math.inf:
        return []
    if estimate == 1:
        return [f"The E-value is 1: it rests on {ratio}, which alone does not reach {threshold}."]
    return [
        f"For {ratio}, {factor(curve.ratio)}, the E-value at {threshold} is {factor(estimate)}: a "
        "confounder with that risk ratio for both the exposure and the outcome could take it that far down.",
        *_of_limit_e_value(answer, curve),
    ]


def _of_limit_e_value(answer: Answer, curve: Curve) -> list[str]:
    """Return a sentence that names the limit, since it is not that of the Wald interval in `effects`."""
    if curve.least_ratio is None:
        return []
    interval = f"The two-sided {confidence(answer.level)} interval for the bounds from that ratio"
    if answer.effects:
        interval += ", which is not the ratio's own Wald interval,"
    least = f"as low as {factor(curve.least_ratio)}" if curve.least_ratio > 1 else "of 1 or less"
    return [f"{interval} allows a ratio {least}, for which the E-value is {factor(curve.e_values[1])}."]


def _of_pulls(curve: Curve, is_finding: bool) -> list[str]:
    if not (curve.greatest and curve.greatest_together and curve.together):
        return []
    (name, shift), *others = curve.greatest.items()
    everything = "all the measured covariates" if others else name
    told = [
        f"For scale, adjusting for {everything} moves the odds of exposure by a factor of up to "
        f"{factor(curve.greatest_together)}."
    ]
    if others:
        told.append(f"The most that one adds to the others is {factor(shift)}, for {name}.")
    if is_finding and shift >= curve.tipping.limit:
        told.append(f"So a hidden cause as strong as {name} could overturn the finding.")
    elif is_finding and curve.greatest_together >= curve.tipping.limit:
        told.append("So hidden causes as strong as all of them together could overturn the finding.")
    if factor(curve.together) != factor(curve.greatest_together):
        told.append(
            f"For 95% of people the adjustment is a factor of {factor(curve.together)} or less, but a limit "
            "on hidden bias must hold for everyone."
        )
    return told


def pull_rows(curve: Curve) -> list[tuple[str, float, float]]:
    """Return a name, its greatest shift and its 95th percentile: of all together, then of the strongest."""
    if not (curve.greatest and curve.greatest_together and curve.together):
        return []
    rows = [(name, shift, curve.pulls[name]) for name, shift in curve.greatest.items()]
    together = [("all together", curve.greatest_together, curve.together)] if len(rows) > 1 else []
    return together + rows[:_MOST_COVARIATES]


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
    pulls = [[name, factor(greatest), factor(usual)] for name, greatest, usual in pull_rows(curve)]
    if more := list((curve.greatest or {}).items())[_MOST_COVARIATES:]:
        largest = more[0][1], max(curve.pulls[name] for name, _ in more)
        pulls.append([f"{len(more):,} more", *(f"{factor(shift)} or less" for shift in largest)])
    header = ["Covariate, given the others", "Moves the odds by up to", "For 95% of people"]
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
        "greatest_shifts": dict(curve.greatest or {}),
        "greatest_joint_shift": curve.greatest_together,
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
    return f"The evidence is taken as observational. {assumed(claim)} The data cannot confirm this."


def method(answer: Answer) -> list[str]:
    bias = answer.estimand.confounding
    return [f"Hidden bias up to an odds ratio of {bias:,.7g} was allowed for (Tan 2006)."] if bias else []
