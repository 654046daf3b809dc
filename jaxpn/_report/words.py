"""What a result rests on, and how it was computed, in prose and in rows of a table."""

from typing import TYPE_CHECKING

from jaxpn._report.phrases import TITLES, answer, confidence, percent, span

if TYPE_CHECKING:
    from jaxpn._result import Result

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
    return answer(result, result._wording, trusted=result.method == "score" or not result._analysis.is_sparse)


def assumptions(result: "Result") -> list[str]:
    settings, analysis = result._settings, result._analysis
    propensity, found = settings.get("propensity"), []
    if propensity is None:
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
        found.append("The rows dropped for a missing treatment or outcome do not differ from the rest.")
    if settings.get("by") is not None:
        found.append(
            "The subgroups were defined before the exposure. Their intervals hold "
            + ("all at once (Bonferroni)." if settings["simultaneous"] else "one at a time, not all at once.")
        )
    found.append(f"The answer does not assume monotonicity: that {monotonicity(result.measure)}.")
    return found


def counts(result: "Result") -> str:
    wording, table = result._wording, result._analysis.counts
    control, treated = (f"{arm[1]:,} of {arm.sum():,}" for arm in table)
    return (
        f"Counts: {treated} with {wording.treated} had {wording.event}, and {control} with {wording.control}."
    )


def bound_rows(result: "Result") -> list[list[str]]:
    def row(title: str, own: "Result") -> list[str]:
        return [title, span(own.lower, own.upper), span(*own.interval()), span(*own.set_interval())]

    level = confidence(result.level)
    rows = [[result.measure.upper(), "Bounds", f"{level} interval", f"{level}, both bounds"]]
    if result.no_covariates is not result:
        rows.append(row("With covariates", result))
    corrected = result._analysis.census and result._analysis.census.assignment != "randomized"
    rows.append(row("From adjusted risks alone" if corrected else "Without covariates", result.no_covariates))
    return rows + [row(f"{own._wording.group} (n = {own.n:,})", own) for own in result.groups.values()]


def comparison_rows(result: "Result") -> list[list[str]]:
    rows = [["For comparison", "Estimate", f"{confidence(result.level)} interval"]]
    names = ["delta method", "efficient"][: 1 + result._analysis.adjusted]
    for name, own in zip(names, result.monotone, strict=False):
        rows.append([f"Needs monotonicity ({name})", f"{own.estimate:.4f}", span(*own.interval())])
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
    sentences = [
        f"We bounded the {TITLES[result.measure]} from {result.n:,} rows, without assuming monotonicity."
    ]
    if analysis.outcome_models is not None:
        splits = f", averaged over {analysis.repeats} random splits" * (analysis.repeats > 1)
        sample = f" on a random sample of {analysis.training_rows:,} rows" * (
            analysis.training_rows < result.n
        )
        sentences.append(
            f"The risk in each arm was estimated from {', '.join(map(str, settings['covariates']))} by "
            f"{_LEARNERS.get(settings['learner'], settings['learner'])}{sample}, with {analysis.folds}-fold "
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
