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

_MOST_NAMED = 3  # sets of spellings in a message


class Survey(NamedTuple):
    """The codebook: which rows count, and how the arm, the outcome and the other columns are coded."""

    scope: Scope
    arm: Coding
    outcome: Outcome
    receipt: Coding | None  # of the treatment received
    subgroups: Subgroups | None
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    titles: dict[str, str]  # the columns' own labels
    time_scale: TimeScale | None


class _ColumnValues(NamedTuple):
    """What one pass saw of some columns, on all hosts."""

    counts: dict[str, ValueCounts]
    spellings: dict[str, Spellings]
    levels: list[Levels]


def take_survey(source: Source, request: Request) -> Survey:
    """Return the codebook. This may tell the source to read some columns as codes from now on."""
    columns = source.columns
    warnings = _of_comparisons_in_na(request)
    scope = _scope_of(source, request, warnings)

    roles = columns.treatment, *columns.outcomes, *filter(None, [columns.received])
    groupings = [*columns.by, *columns.strata, *filter(None, (columns.cluster, columns.folds))]
    declared_categorical = map(source.table.resolve, request.categorical)
    categorical = [name for name in declared_categorical if name in columns.covariates]
    labelled = [name for name in dict.fromkeys([*groupings, *categorical]) if source.may_be_text(name)]
    unit_columns = [columns.time_unit] if columns.time_unit else []
    values = _look(scope, counted=[*roles, *unit_columns], spelled=[*roles, *labelled], grouped=columns.by)
    _require_people(scope, values.counts[columns.treatment])

    arm = _code(scope, values, columns.treatment, arm_coding, (request.treated, request.control), warnings)

    def event_of(name: str, counts: ValueCounts) -> Coding:
        with_counts = values._replace(counts={name: counts})
        return _code(scope, with_counts, name, event_coding, (request.event,), warnings)

    outcome_counts = {name: values.counts[name] for name in columns.outcomes}
    outcome = code_outcome(request, _with_possible_values(scope, request, outcome_counts), event_of)
    receipt = None
    if name := columns.received:
        receipt = receipt_coding(name, _in_compared_arms(scope, arm, name, values.counts[name]), arm)
    time_scale = None
    if columns.time is not None:
        units = {name: values.counts[name] for name in unit_columns}
        time_scale = TimeScale.of(source.table, columns.time, Horizon.of(request.horizon), units)

    notes = []
    levels = values.levels
    for name in labelled:
        spellings = values.spellings[name]
        twins = spellings.codes()
        if twins:
            notes.append(_kept_apart(name, twins))
        if twins or spellings.are_identifiers:
            source.ask(name, AS_CODES)
            if name in columns.by:  # its levels were read as numbers, and must be read again
                levels = []
        elif name in groupings:
            warnings += spellings.warnings(numbers=True)
    if columns.by and not levels:
        levels = _look(scope, counted=(), grouped=columns.by).levels

    for coding in (*scope.conditions, arm):
        warnings += coding.warnings
    warnings += outcome.warnings
    titles = _titles(source, [*scope.conditions, arm, outcome.event, *filter(None, [receipt])])
    return Survey(
        scope=scope,
        arm=arm,
        outcome=outcome,
        receipt=receipt,
        subgroups=Subgroups(levels) if levels else None,
        warnings=tuple(dict.fromkeys(warnings)),
        notes=tuple(notes),
        titles=titles,
        time_scale=time_scale,
    )


def _of_comparisons_in_na(request: Request) -> list[str]:
    """Return a warning for each missing-value code that looks like a comparison, such as "<0"."""
    everywhere, by_column = missing_codes(request.na)
    codes = [text for texts in (everywhere, *by_column.values()) for text in texts]
    return [
        f"{flag('na')} takes no comparisons, so {quote(text)} is missing only where a cell reads so."
        for text in codes
        if text.startswith(("<", ">")) and span(text)
    ]


def _scope_of(source: Source, request: Request, warnings: list[str]) -> Scope:
    """Return the rows that meet `where=`, and add to the warnings."""
    if not request.where:
        return Scope(source)
    names = source.columns.where
    every_row = Scope(source, counted=False)
    values = _look(every_row, counted=names, spelled=names)
    conditions = [
        _code(every_row, values, name, condition_coding, (wanted,), warnings)
        for name, wanted in zip(names, request.where.values(), strict=True)
    ]
    return Scope(source, conditions)


def _code(
    scope: Scope,
    values: _ColumnValues,
    name: str,
    build: Callable[..., Coding],
    choices: tuple[Any, ...],
    warnings: list[str],
) -> Coding:
    """Return the coding that `build` makes of a column and the user's `choices`, and add to the warnings.

    Values that are named as text are codes, of which 250.1 and 250.10 are two. So if the user names one of
    several spellings of a number, the column is read again as codes, provided that it can be coded so.
    """
    source = scope.source
    as_numbers = build(name, values.counts[name], *choices)
    spellings = values.spellings[name]

    named_values = []
    for choice in choices:
        if choice is not None:
            named_values += as_list(name, choice)
    named_texts = {split_sign(value)[1] for value in named_values if isinstance(value, str)}
    has_comparison = as_numbers.ones.bounds or (as_numbers.zeros and as_numbers.zeros.bounds)
    is_by_name = bool(named_values) and not has_comparison and as_numbers.observed.truth is None

    twins = [texts for texts in spellings.codes() if is_by_name and set(texts) & named_texts]
    if twins:
        table_as_numbers = source.table
        source.ask(name, AS_CODES)
        try:
            as_codes = build(name, _look(scope, [name]).counts[name], *choices)
        except InputError:
            source.table = table_as_numbers
        else:
            warnings.append(f"{_kept_apart(name, twins)} If they are one value, name each spelling.")
            return as_codes
    warnings.extend(spellings.warnings(numbers=is_by_name))
    return as_numbers


def _titles(source: Source, codings: list[Coding]) -> dict[str, str]:
    """Return the labels that the data give to the coded columns, the subgroups' columns and the time."""
    titles = {coding.name: coding.observed.counts["title"] for coding in codings}
    for name in (*source.columns.by, *filter(None, [source.columns.time])):
        titles[name] = source.table.column(name).title
    return titles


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
) -> _ColumnValues:
    """Return, from one pass on every host, the counts, spellings and levels of the columns named for each."""
    counted = list(dict.fromkeys(counted))
    spelled = list(dict.fromkeys(spelled))
    grouped = list(dict.fromkeys(grouped))

    def on_this_host() -> list[Any]:
        counts: list[list[ValueCounts]] = [[] for _ in counted]  # each stays empty on a host without chunks
        spellings = [Spellings(name) for name in spelled]
        levels = [Levels(name) for name in grouped]
        for (table, frequency), _ in scope.chunks([*counted, *spelled, *grouped]):
            for index, name in enumerate(counted):
                counts[index] = [merge_counts([*counts[index], count_values(table, name, frequency)])]
            for column_spellings in spellings:
                column_spellings.add(table)
            for column_levels in levels:
                column_levels.add(table)
        return [counts, [column.pairs() for column in spellings], [column.state() for column in levels]]

    count_parts: dict[str, list[ValueCounts]] = {name: [] for name in counted}
    spellings = {name: Spellings(name) for name in spelled}
    levels = [Levels(name) for name in grouped]
    for host_counts, host_spellings, host_levels in hosts.gather(on_this_host):
        for name, parts in zip(counted, host_counts, strict=True):
            count_parts[name] += parts
        for name, pairs in zip(spelled, host_spellings, strict=True):
            spellings[name].update(pairs)
        for column_levels, state in zip(levels, host_levels, strict=True):
            column_levels.update(state)
    counts = {name: merge_counts(parts) for name, parts in count_parts.items()}
    return _ColumnValues(counts, spellings, levels)


def _kept_apart(name: str, twins: list[list[str]]) -> str:
    """Return the message that these spellings of one number were taken for different codes."""
    shown = listing((" and ".join(map(quote, texts)) for texts in twins), _MOST_NAMED)
    return f"Column {quote(name)} was read as codes, not numbers, which keeps {shown} apart."


def _require_people(scope: Scope, counts: ValueCounts) -> None:
    """Refuse a scope that holds too many people or nobody, going by the counts of any one column."""
    people = counts["number_rows"] + counts["word_rows"] + counts["missing"]
    if people > MOST_PEOPLE:
        raise InputError(
            f"The frequencies add up to {people:,}, and the limit is {MOST_PEOPLE:,}. Check them."
        )
    if not people and scope.conditions:
        rules = " and ".join(condition.one for condition in scope.conditions)
        extents = " ".join(condition.observed.extent() for condition in scope.conditions)
        raise InputError(f"No row has {rules}. Check {flag('where')}. {extents}")
    if not people and (name := scope.source.columns.frequency):
        raise InputError(
            f"Every frequency in {quote(name)} is 0, so the rows stand for nobody. Check the column."
        )
