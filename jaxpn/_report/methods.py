"""How a result was computed, as a paragraph for a paper."""

from collections.abc import Iterator

from jaxpn._report import hidden_bias, published
from jaxpn._report.account import counted_missing_as_non_events
from jaxpn._report.assumptions import obstacle_to_theorem
from jaxpn._report.phrases import confidence
from jaxpn._report.records import Answer, Models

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
    """Return the paragraph: what was bounded, the models, the design, the interval and the software."""
    if answer.is_published:
        return published.methods(answer)
    sentences = [
        _aim(answer),
        *_estimation(answer),
        *_exposure(answer),
        *_outcome(answer),
        *_sampling(answer),
        f"The {confidence(answer.level)} confidence interval {_interval(answer)}.",
        f"Computations used jaxpn {answer.settings['versions']['jaxpn']}.",
    ]
    return " ".join(sentences)


def _aim(answer: Answer) -> str:
    units = "rows" if answer.settings.get("frequency") is None else "people"
    sentence = f"We bounded the {answer.estimand.title} from {answer.figures.n:,} {units}"
    if answer.wording.where:
        sentence += f" with {answer.wording.where}"
    if not answer.estimand.vertices:  # a user's question may bring restrictions of its own
        sentence += ", without assuming monotonicity"
    return f"{sentence}."


def _estimation(answer: Answer) -> Iterator[str]:
    """Yield where the risks came from, and how the bounds were found from them."""
    if answer.models:
        yield _cross_fitting(answer, answer.models)
    elif answer.adjusted:
        yield "Out-of-fold risks in each arm were supplied by the analyst."
    if answer.adjusted:
        yield f"The sharp bounds were estimated from their efficient influence functions ({CITATION})."
    else:
        yield f"The bounds are those of {answer.estimand.source or 'the arms alone'}."


def _cross_fitting(answer: Answer, models: Models) -> str:
    covariates = ", ".join(map(str, answer.settings["covariates"]))
    sentence = f"The risk in each arm was estimated from {covariates} by {_learner(answer, models)}"
    trained = answer.diagnostics["rows"]["training"]
    if trained < answer.figures.n:
        sentence += f" on a random sample of {trained:,} rows"
    sentence += f", with {models.folds}-fold cross-fitting"
    if models.repeats > 1:
        sentence += f", averaged over {models.repeats} random splits"
    return f"{sentence}."


def _learner(answer: Answer, models: Models) -> str:
    """Return the learner in words. What "auto" stands for depends on the design."""
    learner = answer.settings["learner"]
    description = _LEARNERS.get(learner, learner)
    if models.calibrated:
        return f"{description}, rescaled where held-out rows showed it to be miscalibrated"
    needs_models = answer.settings["propensity"] == "estimate" or answer.estimand.cells.is_modelled
    if learner == "auto" and needs_models:
        description = "logistic regression on them and on screened bends, steps and products"
        if models.stacked:
            description += ", blended with spline, tree and neural-network models"
    return description


def _exposure(answer: Answer) -> Iterator[str]:
    """Yield what was taken to be known of the propensity and of hidden bias."""
    propensity = answer.settings.get("propensity")
    if propensity is not None:
        how = "estimated by cross-fitting" if propensity == "estimate" else "known by design"
        yield f"The propensity was {how}."
    yield from hidden_bias.method(answer)


def _outcome(answer: Answer) -> Iterator[str]:
    """Yield how a general question, noncompliance, and missing or censored outcomes were handled."""
    cells = answer.estimand.cells
    if counted_missing_as_non_events(answer):
        yield "Missing outcomes were counted as non-events."
    if answer.estimand.vertices:
        yield "They solve a linear program over the joint law of both potential outcomes."
    if cells.receipts == 2:
        yield "The assignment served as an instrument for what was received, so they concern compliers."
    if cells.filling:  # AIPW for missing outcomes, or augmented IPCW for censored ones
        if cells.is_modelled and answer.adjusted:
            whose = "the fitted"
        else:
            whose = "Kaplan-Meier's" if cells.is_timed else "each arm's"
        what = "staying uncensored" if cells.is_timed else "being seen"
        yield f"Outcomes were weighted by one over {whose} chance of {what}, with an augmenting term."
    elif cells.lost:
        yield "Unknown outcomes were given their worst case for each bound."


def _sampling(answer: Answer) -> Iterator[str]:
    """Yield how strata, weights and clusters were handled."""
    settings = answer.settings
    if settings.get("strata"):
        yield "The chance of treatment in each stratum was estimated from its allocation."
    if settings.get("weights") is not None:
        yield "Sampling weights entered the fits and the scores."
    if settings.get("cluster") is not None:
        yield "Variances are cluster-robust, with a small-sample correction and t quantiles."


def _interval(answer: Answer) -> str:
    """Return what completes the sentence "The 95% confidence interval"."""
    if not answer.exact_test:
        kind = "inverts a score test" if answer.method == "score" else "is a Wald interval"
        return f"{kind}, with the critical value of Imbens and Manski (2004)"
    test = _EXACT_TESTS[answer.exact_test].format(seed=answer.settings.get("seed"))
    if obstacle_to_theorem(answer):
        return f"has half of the error rate at each end, and inverts {test}"
    return f"holds at every sample size. Each end has half of the error rate, and inverts {test}"
