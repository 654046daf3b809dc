"""Choose the training rows and encode their covariates."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpn._coding.encoder import Encoder
from jaxpn._coding.summary import summarize_covariates
from jaxpn._cohort.census import Census, Numbering
from jaxpn._cohort.cohort import Batch, Cohort
from jaxpn._cohort.parcels import head_count, rows_of
from jaxpn._runtime import hosts
from jaxpn._steps.prepare import padded_length
from jaxpn._steps.records import Block, Follow
from jaxpn._table.blocks import aligned_zeros
from jaxpn._table.table import Table
from jaxpn.learners._base import Learner, is_traceable

TRAINING_ROWS = 2**20
_TRAINING_CELLS = 2**26
_LEAST_TRAINING_ROWS = 2**15
_SUBGROUP_BUDGET = 2  # times the whole cohort's


class Sample(NamedTuple):
    """The training rows. Each host holds its own, padded to one length."""

    block: Block  # padded
    start: int  # the number of its first row among all hosts'
    rows: int
    people: int
    encoder: Encoder
    notes: list[str]  # the reader's


def spread_rows(n: int, size: int, seed: int) -> np.ndarray:
    """One random row from each of `size` equal stretches, so that a sorted file is sampled evenly."""
    if size >= n:
        return np.arange(n)
    edges = np.arange(size + 1) * n // size
    return np.random.default_rng(seed).integers(edges[:-1], edges[1:])


def spread_people(among: np.ndarray, frequency: np.ndarray | None, most: int) -> np.ndarray:
    """The rows of an even sample of the people in a mask, for checks that take each row for one person."""
    rows = np.flatnonzero(among)
    frequency = None if frequency is None else frequency[rows]
    return rows[rows_of(spread_rows(head_count(len(rows), frequency), most, 0), frequency)]


def pad(values: np.ndarray, length: int) -> np.ndarray:
    if len(values) == length:
        return values
    padded = aligned_zeros(length, int(np.prod(values.shape[1:])), values.dtype).reshape(
        length, *values.shape[1:]
    )
    padded[: len(values)] = values
    return padded


def float_type(learner: Learner | None) -> type:
    return np.float32 if is_traceable(learner) else np.float64


class Sampler:
    """Sees every batch once. It sums up the covariates, and keeps the rows to train on."""

    def __init__(self, cohort: Cohort, census: Census, share: float = 1.0) -> None:
        """`share` is the cohort's of all rows. Subgroups are held at once, so they divide one budget."""
        self._cohort, self._census, self._share = cohort, census, min(_SUBGROUP_BUDGET * share, 1)
        self.size = self._room(len(cohort.columns.covariates))
        self._chosen = None if self.size == census.rows else spread_rows(census.rows, self.size, census.seed)
        self._numbering, self._start = Numbering(census), census.first_row
        self._tables, self._blocks, self._summaries = list[Table](), list[Block](), list[Any]()
        self._notes: dict[str, None] = {}

    def _room(self, width: int) -> int:
        fitting = int(min(TRAINING_ROWS, _TRAINING_CELLS // max(width, 1)) * self._share)
        return min(
            self._census.rows, self._cohort.request.training_rows or max(fitting, _LEAST_TRAINING_ROWS)
        )

    def add(self, whole: Batch) -> None:
        covariates, categorical = self._cohort.columns.covariates, self._cohort.request.categorical
        for batch, parcel in self._numbering.divided(whole):
            self._summaries.append(
                summarize_covariates(batch.table, covariates, categorical, batch.frequency)
            )
            self._notes |= dict.fromkeys(batch.table.notes)
            table, start, rows = batch.table.select(covariates), self._start, None
            self._start += len(batch.x)
            if self._chosen is not None:
                rows = self._chosen[slice(*self._chosen.searchsorted([start, self._start]))] - start
            elif table.streamed:
                rows = np.arange(len(batch.x))
            self._tables.append(table if rows is None else table.take(rows))
            self._blocks.append(self._numbering.block(batch, parcel, rows))

    def sample(self, learner: Learner) -> Sample:
        census, size, host = self._census, self.size, jax.process_index()
        encoder = Encoder.fit(summary for own in hosts.gather(lambda: self._summaries) for summary in own)
        edges, rows = np.cumsum([0, *census.rows_by_host]), self._room(encoder.width)
        edges = edges if self._chosen is None else self._chosen.searchsorted(edges)
        table, blocks = Table.concat(self._tables), self._blocks or [no_rows(census)]
        block = jax.tree.map(lambda *a: np.concatenate(a) if a[1:] else a[0], *blocks)
        if rows < size:  # categories made the rows wider than their columns suggested
            kept, first = spread_rows(size, rows, census.seed), edges[host]
            edges = kept.searchsorted(edges)
            own = kept[edges[host] : edges[host + 1]] - first
            table, block = table.take(own), take_rows(block, own)
        length, dtype = padded_length(int(np.diff(edges).max())), float_type(learner)

        def encode() -> Block:
            v: np.ndarray = np.zeros((0, encoder.width), dtype)
            if table.n:
                v = encoder.transform(table, rows=length, dtype=dtype)
            return jax.tree.map(lambda a: pad(a, length), block._replace(v=v))

        people = round(census.n * min(rows, size) / census.rows)
        return Sample(
            hosts.privately(encode), int(edges[host]), min(rows, size), people, encoder, list(self._notes)
        )


def take_rows(block: Block, rows: np.ndarray) -> Block:
    return jax.tree.map(lambda values: values.take(rows, 0), block)


def no_rows(census: Census) -> Block:
    """The block of a host without rows, in the types that the other hosts have."""
    bits, whole, real = np.zeros(0, np.int8), np.zeros(0, np.int32), np.zeros(0)
    weight, known = (
        bits if census.weight_scale is None else real,
        real if census.varies else bits,
    )
    plain = np.zeros((0, len(census.chances))) if census.assignment == "stratified" else None
    group, frequency = bits if census.groups else None, np.zeros(0, np.int64) if census.in_parcels else None
    follow = Follow(real, real, bits, real, real) if census.cells.is_timed else None
    return Block(None, bits, bits, weight, whole, whole, known, plain, group, frequency, follow)
