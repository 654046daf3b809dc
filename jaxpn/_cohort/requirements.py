"""What the rows must offer before a question can be answered."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxpn._coding.encoder import Encoder
from jaxpn._cohort.cohort import ONE_ARMED, Cohort
from jaxpn._cohort.request import MOST_FOLDS
from jaxpn._errors import InputError
from jaxpn._runtime import hosts
from jaxpn._table.spelling import flag, listing, quote

_UNTIMED_ROWS = 10  # so many without the event do not all lack a time by chance


class Unanswerable(InputError):
    """These rows are too few for the question. A subgroup in this state is left out, with a warning."""


def require_times(cohort: Cohort, untimed: int, timed: int) -> None:
    """Refuse times that are recorded only for events, given the rows without one that lack and have them."""
    if cohort.group is None and untimed >= _UNTIMED_ROWS and not timed:
        raise InputError(
            f"Column {quote(cohort.columns.time)} is missing in every row without the event. Give those rows "
            "the time up to which they were followed; or if all were followed up to the horizon and no "
            f"further, leave out {flag('time')}."
        )


def require_rows(
    cohort: Cohort, counts: Int[np.ndarray, "arm cell"], dropped: dict[str, Int[np.ndarray, " 3"]]
) -> None:
    """Refuse rows that cannot answer the question. `dropped` counts controls, the treated and the rest."""
    arm_names = cohort.arm.zero, cohort.arm.one
    reasons = listing(f"{rows.sum():,} ({reason})" for reason, rows in dropped.items())
    left_out = f" Rows left out: {reasons}." if dropped else ""
    if ONE_ARMED in dropped and not counts.any():
        raise Unanswerable(
            f"No stratum of {listing(map(quote, cohort.columns.strata))} holds both arms, so nothing can be "
            f"compared. If whole groups were randomized, name them in {flag('cluster')} instead. Strata may "
            "be merged only if they were randomized at the same rate."
        )
    if not counts.any() and {"missing treatment", "missing outcome"} <= set(dropped):
        raise Unanswerable(
            f"No row has both an arm ({quote(cohort.arm.name)}) and an outcome ({quote(cohort.event.name)})."
            f"{left_out} If they stand on separate rows for each person, join them into one."
        )
    for arm, role in enumerate(("control", "treated")):
        if not counts[arm].any() and dropped.get("missing arm received", np.zeros(3))[arm]:
            raise Unanswerable(
                f"Column {quote(cohort.columns.received)} is missing in every row with {arm_names[arm]}. If "
                "a blank means that they did not get the exposure, fill the blanks with the control arm's "
                f"value ({arm_names[0]}). It must say what each person got, in both arms."
            )
        has_outcome = cohort.cells.grade < cohort.cells.grades
        if counts[arm, has_outcome].sum() == 0:
            raise Unanswerable(
                f"The {role} arm is empty: no row with a known outcome has {arm_names[arm]}.{left_out} A "
                f"comparison needs both arms. Check {flag('treated')}, {flag('control')} and the data."
            )
    _require_follow_up(cohort, arm_names)

    estimand = cohort.estimand
    if not estimand.has_cases(counts):
        _require_event_by_horizon(cohort, arm_names)
        people = estimand.people.format(treated=arm_names[1], control=arm_names[0], event=cohort.event_words)
        records_only_events = "missing outcome" in dropped and not counts[:, 0].any()
        advice = ' If a blank outcome means no event, use missing="no-event".' if records_only_events else ""
        raise Unanswerable(
            f"There are no {estimand.cases}: {estimand.name} is a share of {people}, and no row is one of "
            f"them. {cohort.event.observed.extent()}{left_out}{advice} Check {flag('treated')} and "
            f"{flag('event')}, or choose another measure."
        )


def _require_event_by_horizon(cohort: Cohort, arms: tuple[str, str]) -> None:
    """Refuse a horizon that comes before the first event in the arm that the measure is about."""
    scale, arm = cohort.survey.time_scale, cohort.estimand.arm
    if scale is None or arm is None or cohort.group is not None:
        return

    def first_event() -> float:
        first = np.inf
        for (table, _), _ in cohort.survey.scope.chunks(cohort.columns.names(covariates=False)):
            has_event = (cohort.arm.apply(table) == arm) & (cohort.event.apply(table) == 1)
            first = np.nanmin(scale.read(table)[has_event], initial=first)
        return float(first)

    first = min(hosts.gather(first_event))
    if scale.end < first < np.inf:
        when = f"on {scale.unit} {first:g}" if scale.unit else f"at {scale.column} = {first:g}"
        raise Unanswerable(
            f"There are no {cohort.estimand.cases} {scale.words}: with {arms[arm]}, the first event is "
            f"{when}. Give no {flag('horizon')} before that."
        )


def _require_follow_up(cohort: Cohort, arms: tuple[str, str]) -> None:
    """Refuse a horizon beyond the end of an arm's Kaplan-Meier curve, where its risk is not identified."""
    if cohort.follow_up is None:
        return
    last_censorings = cohort.follow_up.open_ended.reshape(2, -1)  # (arm, treatment received)
    for arm, arm_name in enumerate(arms):
        # A few who took the other arm may all leave early. Their curve stays level, and a warning says so.
        as_assigned = arm if cohort.cells.receipts == 2 else 0
        if not np.isnan(last_censorings[arm, as_assigned]):
            raise Unanswerable(
                f"Nobody with {arm_name} was followed up to the horizon {cohort.request.horizon}: the last "
                f"was censored at {quote(cohort.columns.time)} = {np.nanmax(last_censorings[arm]):g}, and "
                f"nothing is known of later times. Choose an earlier {flag('horizon')}."
            )


def require_split(cohort: Cohort, census: Any, folds: int, needed: bool) -> None:
    """Refuse too few clusters for a variance and, if cross-fitting is `needed`, too many folds."""
    if census.fold_keys is not None and not 2 <= folds <= MOST_FOLDS:
        raise Unanswerable(f"The given folds have {folds:,} distinct labels. Give from 2 to {MOST_FOLDS:,}.")
    if census.cluster_arms is not None:
        name = quote(cohort.columns.cluster)
        clusters = len(census.cluster_arms)
        if needed and clusters < folds:
            raise Unanswerable(
                f"{name} has {clusters} clusters, fewer than the {folds} folds, and a cluster stays whole "
                f"within a fold. Lower {flag('folds')}, or leave out the covariates."
            )
        for bit, arm in ((1, cohort.arm.zero), (2, cohort.arm.one)):
            if np.count_nonzero(census.cluster_arms & bit) < 2:
                raise Unanswerable(
                    f"All rows with {arm} lie in one cluster of {name}, so the variation between clusters "
                    "cannot be measured. Each arm needs at least two. A finer cluster will do only if the "
                    "exposure was assigned to those one by one."
                )
    smaller = int(census.counts.sum(1).min())
    if needed and census.fold_keys is None and folds > smaller:
        raise Unanswerable(
            f"folds={folds} is too many: the smaller arm has {smaller} rows, and every fold needs one of "
            f"them. Lower {flag('folds')}, or leave out the covariates."
        )


def require_arms_in_folds(
    cohort: Cohort, arms: Float[np.ndarray, "repeat fold arm cell"], method: str
) -> None:
    """Refuse folds, given their weights, that leave a model or a fold's Wald estimate without an arm."""
    by_arm = arms.sum(-1)
    folds_with_arm = (by_arm > 0).sum(1)
    if (folds_with_arm < 2).any():
        raise Unanswerable(
            "One fold holds a whole arm, so the model for that fold would never see the arm. Spread each "
            f"arm over the folds, or change {flag('folds')}."
        )
    arm = cohort.estimand.arm
    propensity_is_from_data = cohort.request.estimates_propensity or cohort.columns.strata
    if method == "wald" and propensity_is_from_data and arm is not None and not by_arm[..., arm].all():
        raise Unanswerable(
            'A fold has no row of the arm that the measure is about, so method="wald" has no estimate for '
            f'it. Lower {flag("folds")}, or use method="score".'
        )


def require_confounders(cohort: Cohort, encoder: Encoder) -> None:
    """Refuse to estimate the propensity if the encoding lost a covariate, or left none."""
    if encoder.lost:
        raise Unanswerable(
            f"The categories of {quote(encoder.lost[0])} are all too rare to adjust for, so their "
            "confounding would remain. Group those that are alike in both exposure and risk."
        )
    if not encoder.width and cohort.group is None:  # a subgroup may be one stratum
        raise InputError('propensity="estimate" has nothing to adjust for: every covariate is constant.')
