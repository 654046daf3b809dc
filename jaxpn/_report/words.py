"""What a result says, in prose and in rows of a table."""

from typing import Any

from jaxpn._report import hidden_bias
from jaxpn._report.phrases import confidence, deciding_limit, percent, sentences, span, too_unsure, verdict
from jaxpn._report.records import Answer, Curve, Figures, Rows, is_observational


def lead(answer: Answer) -> list[str]:
    """Return the sentences that open an answer: the estimate, the verdict, and what could overturn it."""
    opening = sentences(answer.estimand, answer.figures, answer.level, answer.wording, _distrust(answer))
    if _bias_could_overturn(answer):
        opening.append(hidden_bias.tipping_sentence(answer.tipping, answer.estimand.confounding))
    if worst := worst_case(answer):
        opening.append(worst["sentence"])
    return opening + covariates_did_not_help(answer)


def curve_sentences(answer: Answer, curve: Curve) -> list[str]:
    """Return the sentences on a sensitivity curve. They give no verdict where the answer gives none."""
    return hidden_bias.sentences(answer, curve, _reason_for_no_verdict(answer))


def stated_verdict(answer: Answer) -> int:
    """Return the verdict that the words give: 1 for above one half, -1 for below, and 0 for none."""
    if _reason_for_no_verdict(answer) or answer.estimand.scale:
        return 0
    return verdict(answer.figures)


def _reason_for_no_verdict(answer: Answer) -> str | None:
    return too_unsure(answer.level) or _distrust(answer)


def _distrust(answer: Answer) -> str | None:
    """Return why the figures cannot carry a verdict, or None if they can."""
    if answer.single_case:
        return "These figures rest on a single case. Draw no conclusion about 50% from them."
    if answer.doubted:
        return "A warning casts doubt on these figures. Draw no conclusion about 50% until it is resolved."
    if answer.method == "wald" and answer.diagnostics["events"]["sparse"]:
        return 'With so few events the Wald interval is unreliable. Draw no conclusion; use method="score".'
    return None


def _bias_could_overturn(answer: Answer) -> bool:
    return is_observational(answer.settings) and stated_verdict(answer) > 0


def worst_case(answer: Answer) -> dict[str, Any] | None:
    """Return whether the verdict would hold whatever the dropped outcomes were, or None if none were."""
    rows = answer.diagnostics["rows"]
    dropped = rows["dropped"].get("missing outcome")
    if not dropped:
        return None
    unknown = f"the {dropped:,} missing outcomes" if dropped > 1 else "the missing outcome"
    if any(rows["unknown_outcome"].values()):
        unknown += " and the censored ones"
    # "That" would be unclear where the sentence on the tipping point comes between.
    subject = "The verdict itself" if _bias_could_overturn(answer) else "That verdict"
    direction = stated_verdict(answer)
    worst = answer.worst_case

    if not (direction and worst):
        case = f'the worst case for {unknown} (missing="bound")'
        if direction:
            sentence = f"{subject} may not survive {case}."
        else:
            sentence = f"With no verdict to overturn, {case} can only widen this."
        return {"survives": None, "sentence": sentence, "covariates": None, "figures": None}

    survives = verdict(worst.figures) == direction
    fares = "survives" if survives else "does not survive"
    side = "upper" if direction < 0 else "lower"
    limit = f"{side} limit {percent(deciding_limit(worst.figures, direction))}"
    if answer.adjusted and not worst.adjusted:
        limit += ", without covariates"
    return {
        "survives": survives,
        "sentence": f"{subject} {fares} the worst case for {unknown} ({limit}).",
        "covariates": worst.adjusted,
        "figures": worst.figures.to_dict(),
    }


def covariates_did_not_help(answer: Answer) -> list[str]:
    """Return one sentence if the covariates put the lower bound under the one without them, or else none."""
    adjusted, unadjusted = answer.figures.lower, answer.unadjusted.lower
    if round(adjusted, 4) >= round(unadjusted, 4):  # as the table shows them
        return []
    source = "from adjusted risks alone" if answer.corrected else "without them"
    return [
        f"The covariates did not help here: they put the estimated lower bound, {adjusted:.4f}, "
        f"under the {unadjusted:.4f} {source}, which true bounds cannot do."
    ]


def tables(answer: Answer) -> list[Rows]:
    """Return the table of the bounds, and that of the usual effect measures if there are any."""
    if answer.effects is None:
        return [_bounds_table(answer)]
    return [_bounds_table(answer), _comparison_table(answer, answer.effects)]


def _bounds_table(answer: Answer) -> Rows:
    """Return the bounds and intervals with covariates, without them, and in each subgroup."""

    def row(title: str, figures: Figures) -> list[str]:
        bounds = span(figures.lower, figures.upper)
        return [title, bounds, span(*figures.interval), span(*figures.set_interval)]

    level = confidence(answer.level)
    name = "Question" if answer.estimand.vertices else answer.estimand.name.upper()
    if answer.is_published:
        unadjusted_title = f"From the {answer.settings['kind']} ratio"
    elif answer.corrected:
        unadjusted_title = "From adjusted risks alone"
    else:
        unadjusted_title = "Without covariates"

    rows = [[name, "Bounds", f"{level} interval", f"{level}, both bounds"]]
    if answer.no_covariates:
        rows.append(row("With covariates", answer.figures))
    rows.append(row(unadjusted_title, answer.unadjusted))
    for group in answer.groups.values():
        rows.append(row(f"{group.wording.group} (n = {group.figures.n:,})", group.figures))
    return rows


def _comparison_table(answer: Answer, effects: dict[str, Any]) -> Rows:
    """Return the estimates under monotonicity and the usual effect measures."""
    title = "For comparison"
    if answer.diagnostics["grades"]:
        title += f", of {answer.wording.event}"
    if answer.estimand.confounding:
        title += ", with no hidden bias"
    rows = [[title, "Estimate", f"{confidence(answer.level)} interval"]]

    if answer.monotone:
        rows.append(_monotone_row("delta method", answer.monotone["delta"]))
        if answer.adjusted:
            rows.append(_monotone_row("efficient", answer.monotone["efficient"]))

    among = "" if effects["population"] == "everyone" else f" in the {effects['population']} arm"
    if answer.estimand.cells.receipts == 2:
        among += ", as assigned"
    for name in ("risk_ratio", "attributable_fraction", "average_effect"):
        estimate, interval = effects[name]["estimate"], effects[name]["interval"]
        rows.append(
            [
                name.replace("_", " ").capitalize() + among,
                "undefined" if estimate is None else f"{estimate:.4f}",
                span(*interval) if interval else "none",
            ]
        )
    return rows


def _monotone_row(method: str, entry: dict[str, Any]) -> list[str]:
    """Return the row of one estimate under monotonicity, which an interval wholly below 0 refutes."""
    title = f"Needs monotonicity ({method})"
    estimate, (low, high) = entry["estimate"], entry["interval"]
    if high == 0 and estimate < 0:
        return [title, "refuted", "none"]
    return [title, f"{min(max(estimate, 0), 1):.4f}", span(low, high)]
