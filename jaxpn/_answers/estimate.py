"""The entry points: `estimate` for rows, and `from_counts` for a two-by-two table."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Shaped

from jaxpn._answers.comparison import compare
from jaxpn._answers.pipeline import answer_cohorts, open_cohorts
from jaxpn._answers.result import Origin, Result
from jaxpn._cohort.request import is_array
from jaxpn._engine.analysis import analyse, analyse_counts
from jaxpn._errors import AnalysisWarning, InputError
from jaxpn._estimands.causation import named
from jaxpn._estimands.confounding import allowing, check_confounding
from jaxpn._estimands.question import Question
from jaxpn._files.parquet import parquet_files
from jaxpn._files.reading import as_table
from jaxpn._options import check_choice, check_counts, check_level, check_method
from jaxpn._runtime.settings import versions


def estimate(
    data: Any,
    *,
    treatment: str,
    outcome: str | Sequence[str],
    covariates: Sequence[str] = (),
    treated: Any = None,
    control: Any = None,
    event: Any = None,
    levels: Any = None,
    categorical: Sequence[str] = (),
    where: Mapping[str, Any] | None = None,
    na: Any = None,
    as_written: Any = None,
    missing: str = "drop",
    frequency: Any = None,
    time: Any = None,
    horizon: Any = None,
    received: Any = None,
    confounding: float | None = None,
    measure: str | Question = "pn",
    method: str = "score",
    learner: Any = "auto",
    folds: Any = 5,
    repeats: int | None = None,
    seed: int = 0,
    level: float = 0.95,
    propensity: Any = None,
    strata: Any = None,
    cluster: Any = None,
    weights: Any = None,
    by: Any = None,
    simultaneous: bool = False,
    predictions: Any = None,
    training_rows: int | None = None,
    device: str | None = None,
) -> Any:
    """Return bounds and confidence intervals for the share of exposed cases that the exposure caused.

    Args:
        data: a pandas, polars or Arrow table, a mapping of arrays, a path, or what `jaxpn.read` returned.
            Large Parquet and delimited text files are streamed.
        treatment, outcome: column names. A `Question` may have several outcomes.
        covariates: columns fixed before the exposure. They narrow the bounds. By default there are none.
        treated, control: each arm's value, values or comparison. Needless for 0/1, true/false and yes/no.
        event: the value or values, or a comparison such as ">0", that mean the outcome occurred.
        levels: the outcome's possible values from the lowest up, whether or not they occur in the data.
        categorical: numeric covariates to treat as categories.
        where: the rows to use, as each column's value, values or comparison: {"SAFFL": "Y", "age": ">=18"}.
        na: values that mean missing, in every column, or as {"column": values} in one.
        as_written: columns whose text stays as it is: "1.10" is not 1.1, "Aa" not "AA", and "NA" not missing.
        missing: "drop" counts and warns of rows without a treatment or an outcome; "error" refuses them;
            "no-event" takes a missing outcome for a non-event; "weight" assumes that the arm and the
            covariates explain who is missing or censored; "bound" assumes nothing about them.
        frequency: a column that says how many people each row stands for.
        time: a column of times to the event or to censoring. `outcome` then says which it was.
        horizon: the time by which the event is to have happened, as 730, "2 years" or a duration; or a
            list of them.
        received: a column of the arm that each person got. `treatment` is then the assignment, and the
            answer is about those who take whichever arm they are assigned.
        confounding: allow for hidden bias that multiplies or divides a person's odds of exposure by up to
            this much. `Result.sensitivity` tries every amount.
        measure: "pn", "ps", "prevented", "preventable" or "pns"; "raised" or "lowered" for ordered grades;
            or a `jaxpn.Question`.
        method: "score"; "exact", for a trial's wider interval with a proof at every sample size; or "wald",
            the published Algorithm 1.
        learner: "auto", "logistic", "mlp", "superlearner", a learner from `jaxpn.learners`, a Flax module
            or a scikit-learn classifier. For observational data "auto" screens bends, steps and products.
        folds: a count, or each row's label as a column or an array.
        repeats: splits to average. By default more for small samples, and 1 for "exact" and "wald".
        seed: of the splits and the learners.
        level: of the intervals.
        propensity: None for a trial with one rate of treatment; a known number or column; or "estimate"
            for observational data in which the covariates hold every confounder.
        strata: one or several columns within which the exposure was randomized, at any rates.
        cluster: a column of groups whose rows are correlated.
        weights: a column of sampling weights.
        by: one or several columns of subgroups. Each is also analysed on its own, in `result.groups`.
        simultaneous: widen the subgroups' intervals so that all of them hold at once.
        predictions: two columns, or an (n, 2) array, of your own out-of-fold risks: control, treated.
        training_rows: the most rows to fit on, by default 1,048,576. Every row is scored.
        device: "cpu", "gpu" or "tpu"; by default JAX's choice.

    Returns:
        A `Result`; for a list of horizons, the comparison that `jaxpn.compare` gives.

    Raises:
        InputError: the data or an argument cannot be used.

    >>> import jaxpn
    >>> trial = jaxpn.datasets.licorice()
    >>> result = estimate(trial, treatment="treat", treated=0, outcome="pacu90min_throatPain", event=">0")
    >>> round(result.lower, 2), round(result.interval(side="lower")[0], 2)
    (0.71, 0.53)
    """
    # This must come first: any local variable set before it would be passed on as an argument.
    arguments = {name: value for name, value in locals().items() if name != "data"}
    results = estimate_each(data, [arguments.pop("outcome")], arguments)
    messages = [message for result in results for message in result.warnings]
    issue_warnings(list(dict.fromkeys(messages)))  # several horizons may give the same warning
    return compare(results) if is_array(horizon) else results[0]


def estimate_each(data: Any, outcomes: Sequence[Any], arguments: dict[str, Any]) -> list[Result]:
    """Return what `estimate` gives for each outcome at each horizon. They share the reading of the data."""
    return answer_cohorts(open_cohorts(data, outcomes, arguments))


def from_counts(
    treated: tuple[int, int],
    control: tuple[int, int],
    *,
    measure: str = "pn",
    method: str = "score",
    level: float = 0.95,
    confounding: float | None = None,
) -> Result:
    """Return the Tian-Pearl bounds and their intervals from a randomized trial's (events, total) in each arm.

    With `confounding`, the table is observational, and hidden bias up to that odds ratio is allowed for.

    >>> round(from_counts(treated=(42, 116), control=(22, 117)).interval(side="lower")[0], 6)
    0.248895
    """
    arms = {"control": check_counts("control", control), "treated": check_counts("treated", treated)}
    causation = named(measure)
    bias = check_confounding(confounding, causation)
    estimand = allowing(causation, bias)
    options = {
        "measure": measure,
        "method": check_method(method),
        "level": check_level(level),
        "confounding": bias,
    }

    counts = np.array([(total - events, events) for events, total in arms.values()])
    if not estimand.has_cases(counts):
        arm = list(arms)[estimand.x]
        with_or_without = "with" if estimand.y else "without"
        raise InputError(
            f"There are no {estimand.cases}: {arm}={arms[arm]} has nobody {with_or_without} "
            f"the outcome, and {measure} is a share of those. Check the counts, or choose another measure."
        )

    settings = {arm: list(pair) for arm, pair in arms.items()} | options | {"versions": versions()}
    result = Result._of(analyse_counts(counts, estimand, method), Origin(settings))
    issue_warnings(result.warnings)
    return result


class CrossFitted(NamedTuple):
    """The n rows in use, with their out-of-fold nuisances. The axis `arm` is control, then treated."""

    x: Shaped[np.ndarray, " n"]  # the treatment
    y: Shaped[np.ndarray, " n"]  # the outcome
    risks: Float[np.ndarray, "n arm"]
    propensity: Any  # one number for everyone, or one for each row
    warnings: tuple[str, ...]  # those about the data, which hold for any estimand


def cross_fitted(data: Any, **arguments: Any) -> CrossFitted:
    """Return the rows in use with their out-of-fold nuisances from one split, for `influence.one_step`."""
    check_choice("missing", arguments["missing"], ("drop", "error", "no-event"))
    arguments |= {"measure": "pns", "repeats": 1}  # pns needs no exposed case
    if not parquet_files(data):
        data = as_table(data)
    (cohort,) = open_cohorts(data, [arguments.pop("outcome")], arguments)
    if cohort.source.streamed or jax.process_count() > 1:
        raise InputError("one_step needs every row in one process's memory. Load them with jaxpn.read.")

    analysis = analyse([cohort])[0].analysis
    (batch,) = cohort.batches()
    run = analysis.run
    assert run is not None and run.risks is not None
    propensity: Any
    if run.clipping:  # the propensity was fitted, and is the column after the two risks
        propensity = run.risks[:, 2].clip(*run.clipping["limits"])
    elif batch.propensity is not None:
        propensity = batch.propensity
    else:
        propensity = run.census.rate or run.census.share  # the stated rate, or else the share treated
    issue_warnings(analysis.review.of_data)
    return CrossFitted(batch.x, batch.y, run.risks[:, :2], propensity, analysis.review.of_data)


def issue_warnings(messages: Sequence[str]) -> None:
    """Issue each message as an `AnalysisWarning`, attributed to the line that called the entry point."""
    for message in messages:
        warnings.warn(message, AnalysisWarning, stacklevel=3)
