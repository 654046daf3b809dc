"""What a result says, in prose and in rows of a table."""

from typing import Any

from jaxpn._report import hidden_bias
from jaxpn._report.phrases import confidence, percent, sentences, span, too_unsure, verdict
from jaxpn._report.records import Answer, Curve, Figures, is_observational


def _distrust(answer: Answer) -> str | None:
    if answer.lone:
        return "These figures rest on a single case. Draw no conclusion about 50% from them."
    if answer.doubted:
        return "A warning casts doubt on these figures. Draw no conclusion about 50% until it is resolved."
    if answer.method == "wald" and answer.diagnostics["events"]["sparse"]:
        return 'With so few events the Wald interval is unreliable. Draw no conclusion; use method="score".'
    return None


def lead(answer: Answer) -> list[str]:
    said = sentences(answer.estimand, answer.figures, answer.level, answer.wording, _distrust(answer))
    if _may_tip(answer):
        said.append(hidden_bias.tipping_sentence(answer.tipping, answer.estimand.confounding))
    worst = worst_case(answer)
    return [*said, *([worst["sentence"]] if worst else []), *no_help(answer)]


def stated_verdict(answer: Answer) -> int:
    return 0 if _caveat(answer) or answer.estimand.scale else verdict(answer.figures)


def _caveat(answer: Answer) -> str | None:
    return too_unsure(answer.level) or _distrust(answer)


def _may_tip(answer: Answer) -> bool:
    return is_observational(answer.settings) and stated_verdict(answer) > 0


def of_curve(answer: Answer, curve: Curve) -> list[str]:
    return hidden_bias.sentences(answer, curve, _caveat(answer))


def worst_case(answer: Answer) -> dict[str, Any] | None:
    """If outcomes were dropped, whether the verdict would hold whatever they were."""
    if not (dropped := answer.diagnostics["rows"]["dropped"].get("missing outcome")):
        return None
    lost = f"the {dropped:,} missing outcomes" if dropped > 1 else "the missing outcome"
    lost += " and the censored ones" * any(answer.diagnostics["rows"]["unknown_outcome"].values())
    side, worst = stated_verdict(answer), answer.worst_case
    subject = "The verdict itself" if _may_tip(answer) else "That verdict"  # the tipping point comes between
    if not (side and worst):
        case = f'the worst case for {lost} (missing="bound")'
        sentence = (
            f"{subject} may not survive {case}."
            if side
            else f"With no verdict to overturn, {case} can only widen this."
        )
        return {"survives": None, "sentence": sentence, "covariates": None, "figures": None}
    survives, (name, limit) = verdict(worst.figures) == side, (("lower", 0), ("upper", 1))[side < 0]
    without = ", without covariates" * (answer.adjusted and not worst.adjusted)
    fares = "survives" if survives else "does not survive"
    return {
        "survives": survives,
        "sentence": f"{subject} {fares} the worst case for {lost} "
        f"({name} limit {percent(worst.figures.one_sided[limit])}{without}).",
        "covariates": worst.adjusted,
        "figures": worst.figures.to_dict(),
    }


def no_help(answer: Answer) -> list[str]:
    """One sentence, if the covariates put the lower bound under the one without them."""
    plain = (answer.plain or answer.figures).lower
    if round(answer.figures.lower, 4) >= round(plain, 4):  # as the table shows them
        return []
    return [
        f"The covariates did not help here: they put the estimated lower bound, {answer.figures.lower:.4f}, "
        f"under the {plain:.4f} {'from adjusted risks alone' if answer.corrected else 'without them'}, which "
        "true bounds cannot do."
    ]


def bound_rows(answer: Answer) -> list[list[str]]:
    def row(title: str, own: Figures) -> list[str]:
        return [title, span(own.lower, own.upper), span(*own.interval), span(*own.set_interval)]

    level = confidence(answer.level)
    rows = [
        [
            "Question" if answer.estimand.vertices else answer.estimand.name.upper(),
            "Bounds",
            f"{level} interval",
            f"{level}, both bounds",
        ]
    ]
    if answer.plain:
        rows.append(row("With covariates", answer.figures))
    title = "From adjusted risks alone" if answer.corrected else "Without covariates"
    title = f"From the {answer.settings['kind']} ratio" if answer.is_published else title
    rows.append(row(title, answer.plain or answer.figures))
    return rows + [
        row(f"{own.wording.group} (n = {own.figures.n:,})", own.figures) for own in answer.groups.values()
    ]


def tables(answer: Answer) -> list[list[list[str]]]:
    return list(filter(None, [bound_rows(answer), comparison_rows(answer)]))


def comparison_rows(answer: Answer) -> list[list[str]]:
    if (effects := answer.effects) is None:
        return []
    rows = [
        [
            "For comparison"
            + f", of {answer.wording.event}" * bool(answer.diagnostics["grades"])
            + ", with no hidden bias" * bool(answer.estimand.confounding),
            "Estimate",
            f"{confidence(answer.level)} interval",
        ]
    ]
    names = ["delta method", "efficient"][: 1 + answer.adjusted]
    for name, own in zip(names, (answer.monotone or {}).values(), strict=False):
        shown = f"{min(max(own['estimate'], 0), 1):.4f}", span(*own["interval"])
        refuted = own["interval"][1] == 0 and own["estimate"] < 0
        rows.append([f"Needs monotonicity ({name})", *(("refuted", "none") if refuted else shown)])
    among = "" if effects["population"] == "everyone" else f" in the {effects['population']} arm"
    among += ", as assigned" * (answer.estimand.cells.receipts - 1)
    for name in ("risk_ratio", "attributable_fraction", "average_effect"):
        estimate, interval = effects[name]["estimate"], effects[name]["interval"]
        shown = (
            "undefined" if estimate is None else f"{estimate:.4f}",
            span(*interval) if interval else "none",
        )
        rows.append([name.replace("_", " ").capitalize() + among, *shown])
    return rows
