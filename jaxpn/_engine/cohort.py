"""The rows that an analysis uses, coded and checked, one piece at a time."""

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xxhash

from jaxpn._data import (
    MISSING,
    OTHER,
    Coding,
    Table,
    ValueCounts,
    arm_coding,
    count_values,
    event_coding,
    labels,
    merge_counts,
    numbers,
)
from jaxpn._data.spelling import Value, flag, key, quote
from jaxpn._engine import hosts
from jaxpn._engine.allocation import Allocation, count_strata
from jaxpn._engine.request import Request
from jaxpn._engine.source import Source
from jaxpn._errors import InputError

ONE_ARMED = "stratum with one arm"


class Piece(NamedTuple):
    """Rows in use. An array is None where the request names no column for it."""

    table: Table
    x: np.ndarray
    y: np.ndarray
    weight: Any
    propensity: Any
    cluster: Any  # keys
    fold: Any  # keys
    risks: Any
    stratum: Any  # keys
    stratum_risks: Any  # (n, 2)
    dropped: Counter[tuple[str, int]]  # by reason and arm, which is -1 for a row in neither
    unseen: tuple[Table, np.ndarray] | None  # the rows dropped for a missing outcome, and their arms
    groups: dict[Value, int]  # rows in each subgroup, which is listed even if all of them were dropped
    group_labels: tuple[np.ndarray, list[Value]] | None


def find_codings(source: Source, request: Request) -> tuple[Coding, Coding]:
    """How the treatment and the outcome become 0 and 1, decided from the values on every host."""
    names = source.columns.treatment, source.columns.outcome

    def count() -> list[ValueCounts]:
        parts = [[count_values(chunk, name) for name in names] for chunk in source.chunks(names)]
        return [merge_counts(part[index] for part in parts) for index in (0, 1)]

    arms, events = (merge_counts(parts) for parts in zip(*hosts.gather(count), strict=True))
    return arm_coding(names[0], arms, request.treated, request.control), event_coding(
        names[1], events, request.event
    )


class Cohort:
    """All usable rows, or with `group` those of one subgroup."""

    def __init__(
        self, source: Source, request: Request, codings: tuple[Coding, Coding], group: Value | None = None
    ) -> None:
        self.source, self.request, self.group = source, request, group
        self.columns = source.columns
        self.arm, self.event = codings
        self._held: list[Piece] | None = None
        self.allocation: Allocation | None = None
        if self.columns.strata:
            pieces = map(self._piece, source.chunks(self.columns.names(covariates=False)))
            self.allocation = count_strata(pieces, self.columns.cluster is not None)

    def pieces(self, covariates: bool = True) -> Iterator[Piece]:
        pieces = map(self._piece, self.source.chunks(self.columns.names(covariates)))
        if self.source.streamed:
            return pieces
        self._held = self._held or list(pieces)
        return iter(self._held)

    def _piece(self, table: Table) -> Piece:
        columns = self.columns
        groups: dict[Value, int] = {}
        if columns.by is not None:
            codes, values = labels(table, columns.by)
            if self.group is None:
                groups = dict.fromkeys(values, 0)
            else:
                table = table.take(
                    np.array([key(value) == key(self.group) for value in values] + [False])[codes]
                )
        x, y = self.arm.apply(table), self.event.apply(table)
        dropped: Counter[tuple[str, int]] = Counter()
        weight = propensity = risks = stratum = stratum_risks = unseen = group_labels = None

        def drop(reasons: dict[str, np.ndarray]) -> np.ndarray:
            nonlocal table, x, y
            for reason, rows in reasons.items():
                by_arm = np.bincount(np.maximum(x[rows], -1) + 1, minlength=3).tolist()
                dropped.update({(reason, arm): count for arm, count in enumerate(by_arm, -1) if count})
            kept = ~np.any(list(reasons.values()), axis=0)
            table, x, y = table.take(kept), x[kept], y[kept]
            return kept

        if min(x.min(initial=0), y.min(initial=0)) < 0:
            absent = {"treatment": x == MISSING, "outcome": (x >= 0) & (y < 0)}
            for role, rows in absent.items():
                if self.request.missing == "error" and rows.any():
                    raise InputError(
                        f"The {role} {quote(getattr(columns, role))} is missing in "
                        f'{table.place(int(rows.argmax()))}. Fill it in, or use missing="drop".'
                    )
            if absent["outcome"].any():
                unseen = table.take(absent["outcome"]), x[absent["outcome"]]
            drop({f"missing {role}": rows for role, rows in absent.items()} | {"other arm": x == OTHER})
        if columns.weights is not None:
            weight = numbers(table, columns.weights)
            _require(table, columns.weights, weight, weight >= 0, "Every weight must be 0 or more.")
            if not weight.all():
                weight = weight[drop({"zero weight": weight == 0})]
        if columns.strata:
            stratum = _joint_keys(table, columns.strata)
        if (allocation := self.allocation) is not None and stratum is not None:
            index = np.searchsorted(allocation.keys, stratum)
            if allocation.one_armed[index].any():
                kept = drop({ONE_ARMED: allocation.one_armed[index]})
                index, weight = index[kept], None if weight is None else weight[kept]
            propensity, stratum_risks, stratum = allocation.shares[index], allocation.risks[index], None
        if columns.propensity is not None:
            propensity = numbers(table, columns.propensity)
            remedy = (
                "A propensity must lie strictly between 0 and 1, because nothing is learned of an arm that a "
                "person could not have been in. Correct it, or leave such rows out."
            )
            _require(table, columns.propensity, propensity, (propensity > 0) & (propensity < 1), remedy)
        if columns.control_risk is not None and columns.treated_risk is not None:
            risks = np.stack([_risk(table, columns.control_risk), _risk(table, columns.treated_risk)], axis=1)
        cluster, fold = (_keys(table, getattr(columns, role), role) for role in ("cluster", "folds"))
        if self.group is None and columns.by is not None:
            codes, values = group_labels = labels(table, columns.by)
            groups |= dict(zip(values, np.bincount(codes + 1, minlength=1)[1:].tolist(), strict=True))
        design = weight, propensity, cluster, fold, risks, stratum, stratum_risks
        return Piece(table, x, y, *design, dropped, unseen, groups, group_labels)


def _require(table: Table, name: str, values: np.ndarray, valid: np.ndarray, remedy: str) -> None:
    if not valid.all():
        row = int(valid.argmin())
        found = "is missing" if np.isnan(values[row]) else f"has {values[row]:g}"
        raise InputError(f"Column {quote(name)} {found} in {table.place(row)}. {remedy}")


def _risk(table: Table, name: str) -> np.ndarray:
    risk = numbers(table, name)
    _require(table, name, risk, (risk >= 0) & (risk <= 1), "Predictions must be risks from 0 to 1.")
    return risk


def _joint_keys(table: Table, names: tuple[str, ...]) -> np.ndarray:
    joint = np.zeros(table.n, np.uint64)
    for name in names:  # scrambled in between, so that small whole numbers cannot collide
        joint = (joint ^ (joint >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15) + _keys(
            table, name, "strata"
        )
    return joint


def _keys(table: Table, name: str | None, option: str) -> Any:
    """An integer for each row's label that is the same in every chunk and on every host."""
    if name is None:
        return None
    codes, values = labels(table, name)
    if codes.min(initial=0) < 0:
        raise InputError(
            f"Column {quote(name)} is missing in {table.place(int(codes.argmin()))}, but {flag(option)} "
            "needs a label for every row. Fill it in, or leave the row out."
        )
    keys = [
        value % 2**64 if isinstance(value, int) else xxhash.xxh3_64_intdigest(repr(key(value)).encode())
        for value in values
    ]
    return np.array(keys, np.uint64)[codes]
