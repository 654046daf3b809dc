"""What hidden bias would do to an answer, in prose and in rows. `Curve` says what a shift is."""

import math
from typing import Any, NamedTuple

from jaxpn._estimands.causation import MEASURES
from jaxpn._report.phrases import assumed, confidence, factor, people_and_fate, percent, span
from jaxpn._report.records import Answer, Curve, Rows, Tipping

_MAX_COVARIATES = 10  # listed by name; the weaker ones share one row of the table


class Benchmark(NamedTuple):
    """How far a covariate, or all of them together, moves the odds of exposure."""

    name: str
    greatest_shift: float
    usual_shift: float


def tipping_sentence(tipping: Tipping | None, allowed_bias: float | None = None) -> str:
    """Return what follows a claim that the share is above the threshold, even with `allowed_bias`."""
    if tipping is None:
        return "Hidden bias could overturn that."
    if tipping.limit == math.inf:
        return "No hidden bias in the odds of exposure, up to a factor of a million, could overturn that."
    size = f"{factor(tipping.limit, unlike=allowed_bias)} in all" if allowed_bias else factor(tipping.limit)
    return (
        f"Hidden bias that moves the odds of exposure by a factor of {size} could overturn that, and "
        f"{_estimate_tipping_clause(tipping)}."
    )


def _estimate_tipping_clause(tipping: Tipping) -> str:
    bias = f"a factor of {factor(tipping.estimate)}" if tipping.estimate < math.inf else "none"
    return f"{bias} could bring the estimated lower bound down to {confidence(tipping.threshold)}"


def sentences(answer: Answer, curve: Curve, caveat: str | None) -> list[str]:
    """Return sentences on the tipping points, the E-values and the covariates' shifts.

    With a `caveat` the result gives no verdict, and nor do these.
    """
    has_finding = not caveat and curve.tipping.limit > 1
    return [
        *([caveat] if caveat else []),
        *_tipping_sentences(answer, curve, has_caveat=bool(caveat)),
        *_e_value_sentences(answer, curve),
        *_benchmark_sentences(curve, has_finding),
    ]


def _tipping_sentences(answer: Answer, curve: Curve, has_caveat: bool) -> list[str]:
    """Return what the data show with no hidden bias, and how much bias would overturn it."""
    tipping = curve.tipping
    unbiased = curve.rows[1.0]
    wording = answer.wording.spoken()
    people, fate = people_and_fate(answer.estimand, wording)
    claim = f"more than {confidence(tipping.threshold)} of {people} {fate}"
    if wording.restriction:
        claim = f"where {wording.restriction}, {claim}"
    limit = f"one-sided {confidence(answer.level)} lower limit {percent(unbiased.one_sided[0])}"

    if tipping.estimate == 1:
        return [
            f"There is nothing to overturn: even with no hidden bias, the data do not show that {claim} "
            f"(estimated lower bound {percent(unbiased.lower)})."
        ]
    if has_caveat or tipping.limit == 1:
        evidence = "" if has_caveat else f" ({limit})"
        return [
            "There is no finding to overturn: even with no hidden bias, it is left open whether "
            f"{claim}{evidence}.",
            f"As for hidden bias in the odds of exposure, {_estimate_tipping_clause(tipping)}.",
        ]
    return [f"With no hidden bias, {claim} ({limit}).", tipping_sentence(tipping)]


def _e_value_sentences(answer: Answer, curve: Curve) -> list[str]:
    """Return sentences on the E-values, or none if there is nothing to overturn or the ratio is infinite."""
    e_value = curve.e_values[0]
    if curve.tipping.estimate == 1 or e_value == math.inf:
        return []
    threshold = confidence(curve.tipping.threshold)
    compared = "risks" if MEASURES[answer.estimand.name].y else "chances of no event"
    ratio = f"the ratio of the arms' {compared}"
    if e_value == 1:
        return [f"The E-value is 1: it rests on {ratio}, which alone does not reach {threshold}."]
    return [
        f"For {ratio}, {factor(curve.ratio)}, the E-value at {threshold} is {factor(e_value)}: a "
        "confounder with that risk ratio for both the exposure and the outcome could take it that far down.",
        *_limit_e_value_sentence(answer, curve),
    ]


def _limit_e_value_sentence(answer: Answer, curve: Curve) -> list[str]:
    """Return a sentence that names the limit, since it is not that of the Wald interval in `effects`."""
    if curve.least_ratio is None:
        return []
    interval = f"The two-sided {confidence(answer.level)} interval for the bounds from that ratio"
    if answer.effects:
        interval += ", which is not the ratio's own Wald interval,"
    least = f"as low as {factor(curve.least_ratio)}" if curve.least_ratio > 1 else "of 1 or less"
    return [f"{interval} allows a ratio {least}, for which the E-value is {factor(curve.e_values[1])}."]


def _benchmark_sentences(curve: Curve, has_finding: bool) -> list[str]:
    """Return sentences that set the measured covariates' shifts against the limit's tipping point."""
    if not (curve.greatest_shifts and curve.greatest_joint_shift and curve.usual_joint_shift):
        return []
    (strongest, shift), *others = curve.greatest_shifts.items()
    everything = "all the measured covariates" if others else strongest
    remarks = [
        f"For scale, adjusting for {everything} moves the odds of exposure by a factor of up to "
        f"{factor(curve.greatest_joint_shift)}."
    ]
    if others:
        remarks.append(f"The most that one adds to the others is {factor(shift)}, for {strongest}.")
    if has_finding and shift >= curve.tipping.limit:
        remarks.append(f"So a hidden cause as strong as {strongest} could overturn the finding.")
    elif has_finding and curve.greatest_joint_shift >= curve.tipping.limit:
        remarks.append("So hidden causes as strong as all of them together could overturn the finding.")
    usual = factor(curve.usual_joint_shift)
    if usual != factor(curve.greatest_joint_shift):
        remarks.append(
            f"For 95% of people the adjustment is a factor of {usual} or less, but a limit "
            "on hidden bias must hold for everyone."
        )
    return remarks


def benchmarks(curve: Curve) -> list[Benchmark]:
    """Return the shifts of all covariates together, if there are several, and then of the strongest."""
    if not (curve.greatest_shifts and curve.greatest_joint_shift and curve.usual_joint_shift):
        return []
    singly = [
        Benchmark(name, shift, curve.usual_shifts[name]) for name, shift in curve.greatest_shifts.items()
    ]
    if len(singly) == 1:
        return singly
    together = Benchmark("all together", curve.greatest_joint_shift, curve.usual_joint_shift)
    return [together, *singly[:_MAX_COVARIATES]]


def tables(answer: Answer, curve: Curve) -> list[Rows]:
    """Return the table of the figures by bias, and that of the covariates' shifts if there are any."""
    by_bias = _table_by_bias(answer, curve)
    shifts = _shift_rows(curve)
    if not shifts:
        return [by_bias]
    header = ["Covariate, given the others", "Moves the odds by up to", "For 95% of people"]
    return [by_bias, [header, *shifts]]


def _table_by_bias(answer: Answer, curve: Curve) -> Rows:
    # Where two of these biases are equal, the later note wins.
    notes = {curve.tipping.limit: " (limit tips)", curve.tipping.estimate: " (estimate tips)", 1.0: " (none)"}
    rows = [["Hidden bias", "Bounds", f"{confidence(answer.level)} interval", "One-sided lower limit"]]
    for bias, figures in curve.rows.items():
        title = factor(bias) + notes.get(bias, "")
        bounds = span(figures.lower, figures.upper)
        rows.append([title, bounds, span(*figures.interval), f"{figures.one_sided[0]:.4f}"])
    return rows


def _shift_rows(curve: Curve) -> list[list[str]]:
    """Return a row for each benchmark, and one for all the covariates that are too weak to be listed."""
    rows = [[name, factor(greatest), factor(usual)] for name, greatest, usual in benchmarks(curve)]
    unlisted = list((curve.greatest_shifts or {}).items())[_MAX_COVARIATES:]
    if unlisted:
        _, greatest = unlisted[0]
        usual = max(curve.usual_shifts[name] for name, _ in unlisted)
        rows.append([f"{len(unlisted):,} more", f"{factor(greatest)} or less", f"{factor(usual)} or less"])
    return rows


def records(curve: Curve) -> list[dict[str, float]]:
    """Return the bounds and limits at each bias, for the JSON and the tidy table."""
    return [
        {
            "confounding": bias,
            "lower": figures.lower,
            "upper": figures.upper,
            "interval_low": figures.interval[0],
            "interval_high": figures.interval[1],
            "lower_limit": figures.one_sided[0],
        }
        for bias, figures in curve.rows.items()
    ]


def as_dict(curve: Curve) -> dict[str, Any]:
    """Return the curve as strict JSON, in which an infinite figure is null."""
    return {
        "threshold": _finite_or_none(curve.tipping.threshold),
        "tipping_point": _finite_or_none(curve.tipping.estimate),
        "limit_tipping_point": _finite_or_none(curve.tipping.limit),
        "e_value": _finite_or_none(curve.e_values[0]),
        "limit_e_value": _finite_or_none(curve.e_values[1]),
        "covariates": dict(curve.usual_shifts),
        "all_covariates": curve.usual_joint_shift,
        "greatest_shifts": dict(curve.greatest_shifts or {}),
        "greatest_joint_shift": curve.greatest_joint_shift,
        "curve": records(curve),
    }


def _finite_or_none(value: float) -> float | None:
    return value if math.isfinite(value) else None


def assumption(answer: Answer) -> str:
    """Return what is assumed of hidden bias, in place of the design's claim that there is none."""
    propensity = answer.settings.get("propensity")
    if answer.settings.get("strata"):
        nominal_odds = "those of their stratum"
    elif propensity == "estimate" or answer.is_published:
        nominal_odds = "those that the measured covariates give"
    elif propensity is not None:
        nominal_odds = f"those of the stated propensity ({propensity})"
    else:
        nominal_odds = "the overall odds"

    if bias := answer.estimand.confounding:
        claim = (
            f"unmeasured causes of the outcome move a person's odds of exposure by a factor of at most "
            f"{bias:,.7g}, up or down, from {nominal_odds}"
        )
    else:
        claim = f"no unmeasured cause of the outcome moves a person's odds of exposure from {nominal_odds}"
    return f"The evidence is taken as observational. {assumed(claim)} The data cannot confirm this."


def method(answer: Answer) -> list[str]:
    """Return a sentence for the methods paragraph if hidden bias was allowed for, or else none."""
    bias = answer.estimand.confounding
    return [f"Hidden bias up to an odds ratio of {bias:,.7g} was allowed for (Tan 2006)."] if bias else []
