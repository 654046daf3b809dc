"""What an answer rests on. Each assumption says that it is one, so that none is quoted as a finding."""

from collections.abc import Iterator

from jaxpn._estimands.causation import MEASURES
from jaxpn._report import hidden_bias, published
from jaxpn._report.account import counted_missing_as_non_events
from jaxpn._report.phrases import assumed, percent
from jaxpn._report.records import Answer, is_observational

_UNTESTABLE = " The data cannot confirm this."
_GOOD_MODELS = "the fitted risks and propensities are close to the true ones"


def assumptions(answer: Answer) -> list[str]:
    """Return the answer's assumptions, and the limits of what it claims, as sentences."""
    sentences = list(_of_exposure(answer))
    sentences += published.assumptions(answer) if answer.is_published else _of_rows(answer)
    estimand = answer.estimand
    if monotonicity := (MEASURES[estimand.name] if estimand.confounding else estimand).monotonicity:
        sentences.append(f"The answer does not assume monotonicity: that {monotonicity}.")
    return sentences


def obstacle_to_theorem(answer: Answer) -> str | None:
    """Return why the exact method's theorem does not vouch for this answer, or None if it does."""
    if answer.single_case:
        return "it rests on a single case"
    if isinstance(answer.settings.get("propensity"), str) and _has_dropped(answer):
        return 'dropping rows changes each one\'s chance of being exposed; missing="bound" keeps them'
    if answer.doubted:
        return "a warning casts doubt on the assumptions"
    return None


def _has_dropped(answer: Answer) -> bool:
    return any(reason.startswith("missing") for reason in answer.diagnostics["rows"]["dropped"])


def _of_exposure(answer: Answer) -> Iterator[str]:
    settings = answer.settings
    propensity = settings.get("propensity")
    if answer.estimand.confounding or (is_observational(settings) and propensity != "estimate"):
        yield hidden_bias.assumption(answer)
        if propensity == "estimate":
            yield assumed(f"everyone had some chance of either arm, and that {_GOOD_MODELS}")
    elif strata := settings.get("strata"):
        within = "as given" if isinstance(strata, str) else ", ".join(map(str, strata))
        yield assumed(f"the exposure was assigned at random within each stratum ({within}), at its own rate")
    elif propensity is None:
        yield assumed("the exposure was assigned at random, with the same chance for everyone")
    elif propensity == "estimate":
        no_confounding = "the covariates hold every common cause of the exposure and the outcome"
        yield assumed(f"{no_confounding}, and everyone had some chance of either arm") + _UNTESTABLE
        yield assumed(_GOOD_MODELS)
    else:
        is_number = isinstance(propensity, float)
        chance = f"a chance of {percent(propensity)}" if is_number else f"the chance given by {propensity}"
        yield assumed(f"the exposure was assigned at random, each person being exposed with {chance}")


def _of_rows(answer: Answer) -> Iterator[str]:
    settings = answer.settings
    yield from _of_sampling(answer)
    if settings.get("predictions") and answer.adjusted:
        yield assumed("each row's supplied risks come from a model that never saw that row's outcome")
    if answer.adjusted:
        yield assumed("the covariates were fixed before the exposure")
    yield from _of_method(answer)
    if _has_dropped(answer):
        yield assumed("the rows dropped for a missing value do not differ from the rest")
    if counted_missing_as_non_events(answer):
        yield assumed("nobody whose outcome is missing had the event")
    yield from _of_unknown_outcomes(answer)
    if settings.get("time") is not None:
        yield from _of_time(answer)
    yield from _of_potential_outcomes(answer)
    if (frequency := settings.get("frequency")) is not None:
        yield assumed(f"each row stands for as many separate people as its frequency ({frequency}) says")
    if answer.wording.where:
        yield assumed(f"what selects the rows ({answer.wording.where}) was not affected by the exposure")
    if settings.get("by") is not None:
        together = (
            "all at once (Bonferroni)" if settings["simultaneous"] else "one at a time, not all at once"
        )
        yield f"{assumed('the subgroups were defined before the exposure')} Their intervals hold {together}."


def _of_sampling(answer: Answer) -> Iterator[str]:
    if (cluster := answer.settings.get("cluster")) is not None:
        yield assumed(f"rows in different clusters ({cluster}) are independent; within one they need not be")
    else:
        yield assumed("rows are independent, and one person's exposure does not affect another's outcome")
    if (weights := answer.settings.get("weights")) is not None:
        yield assumed(
            f"the weights ({weights}) are sampling weights, which make the rows stand for the population"
        )
    else:
        yield assumed("people were not sampled by their outcome") + " Case-control data break this."


def _of_method(answer: Answer) -> Iterator[str]:
    if answer.exact_test:
        yield from _of_exact_method(answer)
    elif answer.adjusted and answer.method == "wald":
        yield assumed(
            "few people have fitted risks near a tie (the margin condition); otherwise the Wald interval "
            "covers less often than stated"
        )
    elif answer.adjusted:
        yield "Where many people's risks tie, the interval's coverage is shown by simulation, not proved."


def _of_exact_method(answer: Answer) -> Iterator[str]:
    settings, uses_models = answer.settings, answer.exact_test == "rounds"
    if obstacle := obstacle_to_theorem(answer):
        yield f"The exact method's guarantee does not hold for this answer: {obstacle}."
    else:
        any_model = " and for any model" if uses_models else ""
        yield (
            "Under these assumptions a theorem shows that the exact method's interval covers at least as "
            f"often as stated, at any sample size{any_model}. The estimates, and the figures for comparison, "
            "have no such guarantee."
        )
        if settings.get("strata"):
            yield "The guarantee is for people who fall into the strata in the same shares as these do."
    if isinstance(settings.get("propensity"), str):
        yield assumed("each person's arm was drawn on its own, not in blocks of fixed size")
    if uses_models:
        order = f"The interval depends on a random order of the rows (seed {settings['seed']})."
        yield f"{order} {assumed('the seed was chosen before any result was seen')}"


def _of_unknown_outcomes(answer: Answer) -> Iterator[str]:
    cells, is_timed = answer.estimand.cells, answer.settings.get("time") is not None
    is_modelled = cells.is_modelled and answer.adjusted
    causes = ["the arm"]
    if cells.receipts == 2:
        causes.append("what was received")
    if is_modelled:
        causes.append("the covariates")
    given = " and ".join(filter(None, [", ".join(causes[:-1]), causes[-1]]))
    if cells.filling:
        what = "being censored" if is_timed else "whether an outcome is missing"
        yield f"It is assumed that, given {given}, {what} says nothing of the outcome.{_UNTESTABLE}"
    if is_modelled:
        yield assumed("the fitted risks, and the fitted chances of being seen, are close to the true ones")
    if cells.lost and not cells.filling:
        unknown = "missing or censored" if is_timed else "missing"
        yield f"The outcomes that are {unknown} may have had any possible value."


def _of_time(answer: Answer) -> Iterator[str]:
    yield "The question is whether the event came by the horizon, not whether it came sooner."
    yield assumed("each row follows one person from time 0, with no delayed entry (left truncation)")
    if answer.estimand.cells.filling:
        yield assumed(
            "no competing event, such as death from another cause, was counted as censoring or given "
            "another time"
        )
    scale = answer.diagnostics["values"]["time"]
    if scale["unit_from"] in ("name", "horizon"):
        yield assumed(f"the times in {scale['column']} are in {scale['unit']}s")
    if scale["unit"] and not scale["horizon_unit"]:
        yield assumed(f"the horizon is in {scale['unit']}s, as the times are")


def _of_potential_outcomes(answer: Answer) -> Iterator[str]:
    settings, estimand = answer.settings, answer.estimand
    cells = estimand.cells
    if cells.receipts == 2:
        received = settings["received"]
        yield assumed(f"the assignment affects the outcome only through what was received ({received})")
        yield (
            assumed("nobody would do the opposite of whichever arm they were assigned")
            + " The answer says nothing of those who would get one arm regardless."
        )
    if estimand.vertices and len(estimand.restrictions) > 2 * cells.grades * (cells.receipts - 1):
        yield assumed("the question's own assumption holds for every person") + _UNTESTABLE
    # An unseen value may weigh any amount in a payoff, and a proof or a worst case must allow for it.
    is_worst_case = cells.lost and not cells.filling
    has_grades = estimand.vertices or cells.grades > 2
    if has_grades and (estimand.scale or answer.exact_test or is_worst_case):
        if settings.get("levels"):
            yield assumed("the outcome can have no value but those declared in levels=")
        else:
            values = "the outcome can have no value but those that occur in the data"
            yield f"{assumed(values)} If it can, list them all in levels=."
