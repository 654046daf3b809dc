"""How a result was computed, as a paragraph for a paper."""

from jaxpn._report import hidden_bias, published
from jaxpn._report.account import filled
from jaxpn._report.assumptions import obstacle_to_theorem
from jaxpn._report.phrases import confidence
from jaxpn._report.records import Answer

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
_EXACT_TESTS = {
    "table": "an exact unconditional test, with a Berger-Boos correction",
    "mixture": "a test by betting, averaged over fixed stakes",
    "rounds": "a test by betting on rounds of rows in a random order (seed {seed}), each scored by a model "
    "of earlier rounds alone",
}


def methods(answer: Answer) -> str:
    if answer.is_published:
        return published.methods(answer)
    settings, models, trained = answer.settings, answer.models, answer.diagnostics["rows"]["training"]
    units = "rows" if settings.get("frequency") is None else "people"
    among = f" with {answer.wording.where}" if answer.wording.where else ""
    free = ", without assuming monotonicity" * (not answer.estimand.vertices)
    told = [f"We bounded the {answer.estimand.title} from {answer.figures.n:,} {units}{among}{free}."]
    if models:
        splits = f", averaged over {models.repeats} random splits" * (models.repeats > 1)
        sample = f" on a random sample of {trained:,} rows" * (trained < answer.figures.n)
        model = _LEARNERS.get(settings["learner"], settings["learner"])
        if models.calibrated:
            model += ", rescaled where held-out rows showed it to be miscalibrated"
        elif settings["learner"] == "auto" and (
            settings["propensity"] == "estimate" or answer.estimand.cells.is_modelled
        ):
            blended = ", blended with spline, tree and neural-network models" * models.stacked
            model = f"logistic regression on them and on screened bends, steps and products{blended}"
        told.append(
            f"The risk in each arm was estimated from {', '.join(map(str, settings['covariates']))} by "
            f"{model}{sample}, with {models.folds}-fold "
            f"cross-fitting{splits}."
        )
    elif answer.adjusted:
        told.append("Out-of-fold risks in each arm were supplied by the analyst.")
    told.append(
        f"The sharp bounds were estimated from their efficient influence functions ({CITATION})."
        if answer.adjusted
        else f"The bounds are those of {answer.estimand.source or 'the arms alone'}."
    )
    if settings.get("propensity") is not None:
        how = "estimated by cross-fitting" if settings["propensity"] == "estimate" else "known by design"
        told.append(f"The propensity was {how}.")
    told += hidden_bias.method(answer)
    if filled(answer):
        told.append("Missing outcomes were counted as non-events.")
    told += _methods_of_outcome(answer)
    if settings.get("strata"):
        told.append("The chance of treatment in each stratum was estimated from its allocation.")
    if settings.get("weights") is not None:
        told.append("Sampling weights entered the fits and the scores.")
    if settings.get("cluster") is not None:
        told.append("Variances are cluster-robust, with a small-sample correction and t quantiles.")
    told.append(f"The {confidence(answer.level)} confidence interval {_interval(answer)}.")
    return " ".join([*told, f"Computations used jaxpn {settings['versions']['jaxpn']}."])


def _methods_of_outcome(answer: Answer) -> list[str]:
    cells, told = answer.estimand.cells, list[str]()
    if answer.estimand.vertices:
        told.append("They solve a linear program over the joint law of both potential outcomes.")
    if cells.receipts == 2:
        told.append(
            "The assignment served as an instrument for what was received, so they concern compliers."
        )
    if cells.filling:
        how = "Kaplan-Meier's" if cells.is_timed else "each arm's"
        how = "the fitted" if cells.is_modelled and answer.adjusted else how
        what = "staying uncensored" if cells.is_timed else "being seen"
        told.append(f"Outcomes were weighted by one over {how} chance of {what}, with an augmenting term.")
    elif cells.lost:
        told.append("Unknown outcomes were given their worst case for each bound.")
    return told


def _interval(answer: Answer) -> str:
    if not answer.exact_test:
        kind = "inverts a score test" if answer.method == "score" else "is a Wald interval"
        return f"{kind}, with the critical value of Imbens and Manski (2004)"
    test = _EXACT_TESTS[answer.exact_test].format(seed=answer.settings.get("seed"))
    if obstacle_to_theorem(answer):
        return f"has half of the error rate at each end, and inverts {test}"
    return f"holds at every sample size. Each end has half of the error rate, and inverts {test}"
