"""A first look at the values on every host, which settles how each column in use is read and coded."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxpn._coding.coding import OTHER, Coding, arm_coding, condition_coding, event_coding
from jaxpn._coding.counts import ValueCounts, count_values, merge_counts
from jaxpn._coding.levels import with_levels, with_listed
from jaxpn._coding.merges import AS_CODES, Spellings
from jaxpn._coding.receipt import receipt_coding
from jaxpn._coding.spans import span, split_sign
from jaxpn._cohort.horizon import Horizon
from jaxpn._cohort.outcome import Outcome, code_outcome
from jaxpn._cohort.request import Request
from jaxpn._cohort.scope import MOST_PEOPLE, Scope
from jaxpn._cohort.source import Source
from jaxpn._cohort.subgroups import Levels, Subgroups
from jaxpn._cohort.time_scale import TimeScale
from jaxpn._errors import InputError
from jaxpn._estimands.cells import MOST_GRADES
from jaxpn._estimands.estimand import Estimand
from jaxpn._runtime import hosts
from jaxpn._table.asking import missing_codes
from jaxpn._table.spelling import as_list, flag, listing, quote


class Survey(NamedTuple):
    scope: Scope
    arm: Coding
    outcome: Outcome
    receipt: Coding | None
    subgroups: Subgroups | None
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    titles: dict[str, str]  # the columns' own labels
    time_scale: TimeScale | None


class _Seen(NamedTuple):
    counts: dict[str, ValueCounts]
    spellings: dict[str, Spellings]
    levels: list[Levels]


def take_survey(source: Source, request: Request) -> Survey:
    columns, warnings, notes = source.columns, list[str](), list[str]()

    def coding(scope: Scope, seen: _Seen, name: str, build: Callable[..., Coding], *named: Any) -> Coding:
        """Values that are named as text are codes, of which 250.1 and 250.10 are two."""
        merged = build(name, seen.counts[name], *named)
        spellings, plain = seen.spellings[name], source.table
        items = [one for own in named if own is not None for one in as_list(name, own)]
        texts = [split_sign(one)[1] for one in items if isinstance(one, str)]
        by_name = (
            bool(items)
            and not (merged.ones.bounds or (merged.zeros and merged.zeros.bounds))
            and merged.observed.truth is None
        )
        twins = [own for own in spellings.codes() if by_name and set(own) & set(texts)]
        if twins:
            source.ask(name, AS_CODES)
            try:
                apart = build(name, _look(scope, [name]).counts[name], *named)
            except InputError:
                source.table = plain
            else:
                warnings.append(f"{_kept_apart(name, twins)} If they are one value, name each spelling.")
                return apart
        warnings.extend(spellings.warnings(numbers=by_name))
        return merged

    everywhere, by_column = missing_codes(request.na)
    for text in (
        text for own in (everywhere, *by_column.values()) for text in own if text.startswith(("<", ">"))
    ):
        if span(text):
            warnings.append(
                f"{flag('na')} takes no comparisons, so {quote(text)} is missing only where a cell reads so."
            )
    scope = Scope(source)
    if request.where:
        whole = Scope(source, counted=False)
        seen = _look(whole, columns.where, columns.where)
        wanted = zip(columns.where, request.where.values(), strict=True)
        scope = Scope(source, [coding(whole, seen, name, condition_coding, own) for name, own in wanted])

    roles = columns.treatment, *columns.outcomes, *filter(None, [columns.received])
    categorical = (
        name for name in map(source.table.resolve, request.categorical) if name in columns.covariates
    )
    groupings = [*columns.by, *columns.strata, *filter(None, (columns.cluster, columns.folds))]
    labelled = [name for name in dict.fromkeys([*groupings, *categorical]) if source.may_be_text(name)]
    unit_columns = list(filter(None, [columns.time_unit]))
    seen = _look(scope, [*roles, *unit_columns], [*roles, *labelled], columns.by)
    _require_people(scope, seen.counts[columns.treatment])
    arm = coding(scope, seen, columns.treatment, arm_coding, request.treated, request.control)

    def event_of(name: str, counts: ValueCounts) -> Coding:
        return coding(scope, seen._replace(counts={name: counts}), name, event_coding, request.event)

    counts = {name: seen.counts[name] for name in columns.outcomes}
    outcome = code_outcome(request, _with_possible_values(scope, request, counts), event_of)
    receipt = None
    if name := columns.received:
        receipt = receipt_coding(name, _in_compared_arms(scope, arm, name, seen.counts[name]), arm)
    time_scale = None
    if columns.time is not None:
        units = {name: seen.counts[name] for name in unit_columns}
        time_scale = TimeScale.of(source.table, columns.time, Horizon.of(request.horizon), units)

    levels = seen.levels
    for name in labelled:
        spellings = seen.spellings[name]
        if twins := spellings.codes():
            notes.append(_kept_apart(name, twins))
        if twins or spellings.are_identifiers:
            source.ask(name, AS_CODES)
            levels = [] if name in columns.by else levels
        elif name in groupings:
            warnings += spellings.warnings(numbers=True)
    if columns.by and not levels:
        levels = _look(scope, (), (), columns.by).levels
    warnings += [
        *(warning for own in (*scope.conditions, arm) for warning in own.warnings),
        *outcome.warnings,
    ]
    codings = [*scope.conditions, arm, outcome.event, *filter(None, [receipt])]
    titles = {own.name: own.observed.counts["title"] for own in codings}
    titles |= {name: source.table.column(name).title for name in (*columns.by, *filter(None, [columns.time]))}
    subgroups = Subgroups(levels) if levels else None
    return Survey(
        scope,
        arm,
        outcome,
        receipt,
        subgroups,
        tuple(dict.fromkeys(warnings)),
        tuple(notes),
        titles,
        time_scale,
    )


def _with_possible_values(
    scope: Scope, request: Request, counts: dict[str, ValueCounts]
) -> dict[str, ValueCounts]:
    """Return the outcomes' counts, with the values that are declared or are listed with a frequency of 0."""
    source, levels = scope.source, request.levels
    if isinstance(levels, list):
        levels = {source.columns.outcome: levels}
    declared = {source.table.resolve(name): values for name, values in (levels or {}).items()}
    if others := [name for name in declared if name not in counts]:
        raise InputError(f"levels= is for the outcome, but names {quote(others[0])}. Leave that column out.")
    if source.columns.frequency and not isinstance(request.measure, Estimand):
        every_row = Scope(source, scope.conditions, counted=False)
        listed = _look(every_row, [name for name in counts if name not in declared]).counts
        counts = with_listed(counts, listed, MOST_GRADES)
    return counts | {name: with_levels(name, counts[name], values) for name, values in declared.items()}


def _in_compared_arms(scope: Scope, arm: Coding, name: str, counts: ValueCounts) -> ValueCounts:
    """Return a column's counts without the rows of any other arm, given those of all rows."""
    if arm.zeros is None or (arm.observed.counts["complete"] and not arm.counted(OTHER)):
        return counts

    def count() -> list[ValueCounts]:
        parts = []
        for (table, frequency), _ in scope.chunks([arm.name, name]):
            rows = np.flatnonzero(arm.attempt(table) >= 0)
            parts.append(
                count_values(table.narrowed(rows), name, None if frequency is None else frequency[rows])
            )
        return parts

    return merge_counts(part for parts in hosts.gather(count) for part in parts)


def _look(
    scope: Scope, counted: Iterable[str], spelled: Iterable[str] = (), grouped: Iterable[str] = ()
) -> _Seen:
    """One pass over the named columns."""
    counted, spelled, grouped = (list(dict.fromkeys(names)) for names in (counted, spelled, grouped))

    def look() -> list[Any]:
        counts: list[list[ValueCounts]] = [[] for _ in counted]
        spellings, levels = list(map(Spellings, spelled)), list(map(Levels, grouped))
        for (table, frequency), _ in scope.chunks([*counted, *spelled, *grouped]):
            for name, parts in zip(counted, counts, strict=True):
                parts[:] = [merge_counts([*parts, count_values(table, name, frequency)])]
            for watcher in list[Any]([*spellings, *levels]):
                watcher.add(table)
        return [counts, [own.pairs() for own in spellings], [own.state() for own in levels]]

    everyone = hosts.gather(look)
    spellings, levels = list(map(Spellings, spelled)), list(map(Levels, grouped))
    for _, pairs, states in everyone:
        for watcher, state in zip(list[Any]([*spellings, *levels]), (*pairs, *states), strict=True):
            watcher.update(state)
    counts = {
        name: merge_counts(part for own in everyone for part in own[0][i]) for i, name in enumerate(counted)
    }
    return _Seen(counts, dict(zip(spelled, spellings, strict=True)), levels)


def _kept_apart(name: str, twins: list[list[str]]) -> str:
    shown = listing((" and ".join(map(quote, own)) for own in twins), 3)
    return f"Column {quote(name)} was read as codes, not numbers, which keeps {shown} apart."


def _require_people(scope: Scope, counts: ValueCounts) -> None:
    people = counts["number_rows"] + counts["word_rows"] + counts["missing"]
    if people > MOST_PEOPLE:
        raise InputError(
            f"The frequencies add up to {people:,}, and the limit is {MOST_PEOPLE:,}. Check them."
        )
    if not people and scope.conditions:
        rules = " and ".join(own.one for own in scope.conditions)
        extents = " ".join(own.observed.extent() for own in scope.conditions)
        raise InputError(f"No row has {rules}. Check {flag('where')}. {extents}")
    if not people and (name := scope.source.columns.frequency):
        raise InputError(
            f"Every frequency in {quote(name)} is 0, so the rows stand for nobody. Check the column."
        )
