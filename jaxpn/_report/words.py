"""What a result rests on, and how it was computed, in prose and in rows of a table."""

from typing import TYPE_CHECKING

from jaxpn._report.phrases import TITLES, answer, confidence, percent, span
from jaxpn.learners._calibrated import Calibrated
from jaxpn.learners._stack import Stack

if TYPE_CHECKING:
    from jaxpn._answers.result import Result

CITATION = (
    'Zhang, Wang and Miao, "Statistical inference for the probability of necessity for causal attribution", '
    "arXiv:2504.08294"
)
_LEARNERS = {
    "auto": "a Super Learner over constant, logistic, spline and neural-network models",
    "logistic": "ridge logistic regression in each arm",
    "mlp": "a neural network with one hidden layer",
    "superlearner": "a Super Learner over the mean, additive and spline models, a tree and a random forest",
}


def monotonicity(measure: str) -> str:
    return f"the exposure never {'causes' if measure.startswith('prevent') else 'prevents'} the outcome"


def lead(result: "Result") -> list[str]:
    analysis, distrust = result._analysis, None
    if analysis.is_doubted:
        distrust = (
            "A warning casts doubt on these figures. Draw no conclusion about 50% until it is resolved."
        )
    elif result.method == "wald" and analysis.is_sparse:
        distrust = (
            'With so few events the Wald interval is unreliable. Draw no conclusion; use method="score".'
        )
    return [*answer(result, result._wording, distrust), *no_help(result)]


def no_help(result: "Result") -> list[str]:
    """One sentence, if the covariates put the lower bound under the one without them."""
    plain = result.no_covariates.lower
    if round(result.lower, 4) >= round(plain, 4):  # as the table shows them
        return []
    return [
        f"The covariates did not help here: they put the estimated lower bound, {result.lower:.4f}, under "
        f"the {plain:.4f} {'from adjusted risks alone' if _is_corrected(result) else 'without them'}, which "
        "true bounds cannot do."
    ]


def _is_corrected(result: "Result") -> bool:
    census = result._analysis.census
    return census is not None and census.assignment != "randomized"


def assumptions(result: "Result") -> list[str]:
    settings, analysis = result._settings, result._analysis
    propensity, found = settings.get("propensity"), []
    if strata := settings.get("strata"):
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
    if settings.get("predictions") and analysis.adjusted:
        found.append("Each row's supplied risks come from a model that never saw that row's outcome.")
    if analysis.adjusted:
        found.append("The covariates were fixed before the exposure.")
        found.append(
            "Few people have fitted risks near a tie (the margin condition); otherwise the Wald interval "
            "covers less often than stated."
            if result.method == "wald"
            else "Where many people's risks tie, the interval's coverage is shown by simulation, not proved."
        )
    if analysis.census and any(reason.startswith("missing") for reason in analysis.census.dropped):
        found.append("The rows dropped for a missing value do not differ from the rest.")
    if analysis.census and any(analysis.census.filled):
        found.append("Nobody whose outcome is missing had the event.")
    if (frequency := settings.get("frequency")) is not None:
        found.append(f"Each row stands for as many separate people as its frequency ({frequency}) says.")
    if result._wording.where:
        found.append(f"What selects the rows ({result._wording.where}) was not affected by the exposure.")
    if settings.get("by") is not None:
        found.append(
            "The subgroups were defined before the exposure. Their intervals hold "
            + ("all at once (Bonferroni)." if settings["simultaneous"] else "one at a time, not all at once.")
        )
    found.append(f"The answer does not assume monotonicity: that {monotonicity(result.measure)}.")
    return found


def bound_rows(result: "Result") -> list[list[str]]:
    def row(title: str, own: "Result") -> list[str]:
        return [title, span(own.lower, own.upper), span(*own.interval()), span(*own.set_interval())]

    level = confidence(result.level)
    rows = [[result.measure.upper(), "Bounds", f"{level} interval", f"{level}, both bounds"]]
    if result.no_covariates is not result:
        rows.append(row("With covariates", result))
    title = "From adjusted risks alone" if _is_corrected(result) else "Without covariates"
    rows.append(row(title, result.no_covariates))
    return rows + [row(f"{own._wording.group} (n = {own.n:,})", own) for own in result.groups.values()]


def comparison_rows(result: "Result") -> list[list[str]]:
    rows = [["For comparison", "Estimate", f"{confidence(result.level)} interval"]]
    names = ["delta method", "efficient"][: 1 + result._analysis.adjusted]
    for name, own in zip(names, result.monotone, strict=False):
        shown = f"{min(max(own.estimate, 0), 1):.4f}", span(*own.interval())
        refuted = own.interval()[1] == 0 and own.estimate < 0
        rows.append([f"Needs monotonicity ({name})", *(("refuted", "none") if refuted else shown)])
    effects = result.effects
    among = "" if effects["population"] == "everyone" else f" in the {effects['population']} arm"
    for name in ("risk_ratio", "attributable_fraction", "average_effect"):
        estimate, interval = effects[name]["estimate"], effects[name]["interval"]
        shown = (
            "undefined" if estimate is None else f"{estimate:.4f}",
            span(*interval) if interval else "none",
        )
        rows.append([name.replace("_", " ").capitalize() + among, *shown])
    return rows


def methods(result: "Result") -> str:
    settings, analysis = result._settings, result._analysis
    units = "rows" if settings.get("frequency") is None else "people"
    among = f" with {result._wording.where}" if result._wording.where else ""
    sentences = [
        f"We bounded the {TITLES[result.measure]} from {result.n:,} {units}{among}, without assuming "
        "monotonicity."
    ]
    if analysis.outcome_models is not None:
        splits = f", averaged over {analysis.repeats} random splits" * (analysis.repeats > 1)
        sample = f" on a random sample of {analysis.training_rows:,} rows" * (
            analysis.training_rows < result.n
        )
        model = _LEARNERS.get(settings["learner"], settings["learner"])
        if isinstance(analysis.learner, Calibrated):
            model += ", rescaled where held-out rows showed it to be miscalibrated"
        elif settings["learner"] == "auto" and settings["propensity"] == "estimate":
            blended = ", blended with spline, tree and neural-network models" * isinstance(
                analysis.learner, Stack
            )
            model = f"logistic regression on them and on screened bends, steps and products{blended}"
        sentences.append(
            f"The risk in each arm was estimated from {', '.join(map(str, settings['covariates']))} by "
            f"{model}{sample}, with {analysis.folds}-fold "
            f"cross-fitting{splits}."
        )
    elif analysis.adjusted:
        sentences.append("Out-of-fold risks in each arm were supplied by the analyst.")
    sentences.append(
        f"The sharp bounds were estimated from their efficient influence functions ({CITATION})."
        if analysis.adjusted
        else "The bounds are those of Tian and Pearl (2000)."
    )
    if settings.get("propensity") is not None:
        how = "estimated by cross-fitting" if settings["propensity"] == "estimate" else "known by design"
        sentences.append(f"The propensity was {how}.")
    if analysis.census and any(analysis.census.filled):
        sentences.append("Missing outcomes were counted as non-events.")
    if settings.get("strata"):
        sentences.append("The chance of treatment in each stratum was its treated share.")
    if settings.get("weights") is not None:
        sentences.append("Sampling weights entered the fits and the scores.")
    if settings.get("cluster") is not None:
        sentences.append("Variances are cluster-robust, with a small-sample correction and t quantiles.")
    kind = "inverts a score test" if result.method == "score" else "is a Wald interval"
    sentences.append(
        f"The {confidence(result.level)} confidence interval {kind}, with the critical value of Imbens and "
        f"Manski (2004). Computations used jaxpn {settings['versions']['jaxpn']}."
    )
    return " ".join(sentences)
