"""What a result says and rests on, in prose and in rows of a table."""

from typing import Any

from jaxpn._estimands.causation import MEASURES
from jaxpn._report import hidden_bias, published
from jaxpn._report.account import filled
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


def assumptions(answer: Answer) -> list[str]:
    found = _of_exposure(answer) + (
        published.assumptions(answer) if answer.is_published else _of_rows(answer)
    )
    name, estimand = answer.estimand.name, answer.estimand
    if monotonicity := (MEASURES[name] if estimand.confounding else estimand).monotonicity:
        found.append(f"The answer does not assume monotonicity: that {monotonicity}.")
    return found


def _of_exposure(answer: Answer) -> list[str]:
    settings = answer.settings
    propensity, found = settings.get("propensity"), []
    if answer.estimand.confounding or (is_observational(settings) and propensity != "estimate"):
        found.append(hidden_bias.assumption(answer))
        if propensity == "estimate":
            found.append(
                "Everyone had some chance of either arm. The fitted risks and propensities are close to "
                "the true ones."
            )
    elif strata := settings.get("strata"):
        within = "as given" if isinstance(strata, str) else ", ".join(map(str, strata))
        found.append(f"The exposure was assigned at random within each stratum ({within}), at its own rate.")
    elif propensity is None:
        found.append("The exposure was assigned at random, with the same chance for everyone.")
    elif propensity == "estimate":
        found.append(
            "The covariates hold every common cause of the exposure and the outcome, and everyone had some "
            "chance of either arm. The data cannot confirm this. The fitted risks and propensities are "
            "close to the true ones."
        )
    else:
        chance = (
            f"a chance of {percent(propensity)}"
            if isinstance(propensity, float)
            else f"the chance given by {propensity}"
        )
        found.append(f"The exposure was assigned at random, each person being exposed with {chance}.")
    return found


def _of_rows(answer: Answer) -> list[str]:
    settings, found = answer.settings, []
    if (cluster := settings.get("cluster")) is not None:
        found.append(f"Rows in different clusters ({cluster}) are independent; within one they need not be.")
    else:
        found.append("Rows are independent, and one person's exposure does not affect another's outcome.")
    if (weights := settings.get("weights")) is not None:
        found.append(
            f"The weights ({weights}) are sampling weights, which make the rows stand for the population."
        )
    else:
        found.append(
            "People were not sampled by their outcome. Case-control data break this, unless weights undo the "
            "sampling."
        )
    if settings.get("predictions") and answer.adjusted:
        found.append("Each row's supplied risks come from a model that never saw that row's outcome.")
    if answer.adjusted:
        found.append("The covariates were fixed before the exposure.")
    if answer.exact_test:
        found += _guarantee(answer)
    elif answer.adjusted:
        found.append(
            "Few people have fitted risks near a tie (the margin condition); otherwise the Wald interval "
            "covers less often than stated."
            if answer.method == "wald"
            else "Where many people's risks tie, the interval's coverage is shown by simulation, not proved."
        )
    if any(reason.startswith("missing") for reason in answer.diagnostics["rows"]["dropped"]):
        found.append("The rows dropped for a missing value do not differ from the rest.")
    if filled(answer):
        found.append("Nobody whose outcome is missing had the event.")
    found += _of_outcome(answer)
    if (frequency := settings.get("frequency")) is not None:
        found.append(f"Each row stands for as many separate people as its frequency ({frequency}) says.")
    if answer.wording.where:
        found.append(f"What selects the rows ({answer.wording.where}) was not affected by the exposure.")
    if settings.get("by") is not None:
        found.append(
            "The subgroups were defined before the exposure. Their intervals hold "
            + ("all at once (Bonferroni)." if settings["simultaneous"] else "one at a time, not all at once.")
        )
    return found


def _of_outcome(answer: Answer) -> list[str]:
    settings, estimand, told = answer.settings, answer.estimand, list[str]()
    cells, is_timed = estimand.cells, settings.get("time") is not None
    causes = ["the arm", *["what was received"] * (cells.receipts - 1)]
    causes += ["the covariates"] * (cells.is_modelled and answer.adjusted)
    given = " and ".join(filter(None, [", ".join(causes[:-1]), causes[-1]]))
    if cells.filling:
        what = "being censored" if is_timed else "whether an outcome is missing"
        told.append(f"Given {given}, {what} says nothing of the outcome. The data cannot confirm this.")
    if cells.is_modelled and answer.adjusted:
        told.append("The fitted risks, and the fitted chances of being seen, are close to the true ones.")
    if cells.lost and not cells.filling:
        told.append(
            f"The outcomes that are missing{' or censored' * is_timed} may have had any possible value."
        )
    if is_timed:
        told.append(
            "The question is whether the event came by the horizon, not whether it came sooner. Nothing "
            "that rules the event out, such as death from another cause, was counted as censoring."
        )
    if cells.receipts == 2:
        told += [
            f"The assignment affects the outcome only through what was received ({settings['received']}).",
            "Nobody would do the opposite of whichever arm they were assigned. The answer says nothing of "
            "those who would get one arm regardless.",
        ]
    if estimand.vertices and len(estimand.restrictions) > 2 * cells.grades * (cells.receipts - 1):
        told.append("The question's own assumption holds for every person. The data cannot confirm this.")
    if (estimand.vertices or cells.grades > 2) and (answer.exact_test or (cells.lost and not cells.filling)):
        told.append("The outcome can have no value but those that occur in the data.")
    return told


def _guarantee(answer: Answer) -> list[str]:
    settings, is_dealt = answer.settings, answer.exact_test == "rounds"
    told = [
        "Under these assumptions a theorem shows that the exact method's interval covers at least as often "
        f"as stated, at any sample size{' and for any model' * is_dealt}. The estimates, and the figures for "
        "comparison, have no such guarantee."
    ]
    if settings.get("strata"):
        told.append("The guarantee is for people who fall into the strata in the same shares as these do.")
    elif isinstance(settings.get("propensity"), str):
        told.append("Each person's arm was drawn on its own, not in blocks of fixed size.")
    if is_dealt:
        told.append(
            f"The interval depends on a random order of the rows (seed {settings['seed']}). The seed was "
            "chosen before any result was seen."
        )
    return told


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
