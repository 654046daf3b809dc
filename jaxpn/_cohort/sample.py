"""Choose the training rows and encode their covariates."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int, Shaped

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

# These bound the time and memory of a fit. Wide data and small subgroups get fewer rows, down to the least.
TRAINING_ROWS = 2**20
_TRAINING_CELLS = 2**26  # rows × encoded covariates: 256 MiB in float32
_LEAST_TRAINING_ROWS = 2**15
_SUBGROUP_BUDGET = 2  # of all subgroups together, times the whole cohort's


class Sample(NamedTuple):
    """The training rows. Each host holds its own, padded to one length."""

    block: Block  # padded with rows of weight 0
    start: int  # the number of its first row among all hosts' training rows
    rows: int  # on all hosts, without padding
    people: int  # for whom those rows stand
    encoder: Encoder
    notes: list[str]  # from reading the data


def spread_rows(n: int, size: int, seed: int) -> Int[np.ndarray, " chosen"]:
    """Return one random row from each of `size` equal stretches of n rows, or all rows if they are no more.

    Stratifying by position samples a sorted file evenly.
    """
    if size >= n:
        return np.arange(n)
    edges = np.arange(size + 1) * n // size
    return np.random.default_rng(seed).integers(edges[:-1], edges[1:])


def spread_people(
    among: Bool[np.ndarray, " n"], frequency: Int[np.ndarray, " n"] | None, most: int
) -> Int[np.ndarray, " chosen"]:
    """Return the rows of an even sample of the people in a mask, for checks that take a row for one person.

    A row with a frequency recurs for each of its people who is drawn.
    """
    rows = np.flatnonzero(among)
    if frequency is not None:
        frequency = frequency[rows]
    people = spread_rows(head_count(len(rows), frequency), most, seed=0)
    return rows[rows_of(people, frequency)]


def pad(values: Shaped[np.ndarray, "n ..."], length: int) -> Shaped[np.ndarray, "length ..."]:
    """Return the values followed by zeros, in aligned memory; or, if none are needed, the array itself."""
    if len(values) == length:
        return values
    row_shape = values.shape[1:]
    padded = aligned_zeros(length, int(np.prod(row_shape)), values.dtype).reshape(length, *row_shape)
    padded[: len(values)] = values
    return padded


def float_type(learner: Learner | None) -> type:
    """Return the type of the covariates: float32 for a learner that JAX traces, and otherwise float64."""
    return np.float32 if is_traceable(learner) else np.float64


class Sampler:
    """Summarizes the covariates of every row, and keeps the rows to train on. It sees every batch once."""

    def __init__(self, cohort: Cohort, census: Census, share: float = 1.0) -> None:
        """`share` is the cohort's part of all rows. Subgroups are held at once, so they divide one budget."""
        self._cohort = cohort
        self._census = census
        self._budget_share = min(_SUBGROUP_BUDGET * share, 1)
        self.size = self._most_rows(len(cohort.columns.covariates))
        # The training rows, numbered across all hosts; None if every row is one.
        self._chosen = None if self.size == census.rows else spread_rows(census.rows, self.size, census.seed)
        self._numbering = Numbering(census)
        self._next_row = census.first_row
        self._tables: list[Table] = []
        self._blocks: list[Block] = []
        self._summaries: list[Any] = []
        self._notes: dict[str, None] = {}  # an ordered set

    def _most_rows(self, width: int) -> int:
        """Return the number of training rows for so many columns, unless the user has set it."""
        affordable = int(min(TRAINING_ROWS, _TRAINING_CELLS // max(width, 1)) * self._budget_share)
        limit = self._cohort.request.training_rows or max(affordable, _LEAST_TRAINING_ROWS)
        return min(self._census.rows, limit)

    def add(self, whole: Batch) -> None:
        """Summarize the batch's covariates, and keep its training rows."""
        covariates = self._cohort.columns.covariates
        categorical = self._cohort.request.categorical
        for batch, parcel in self._numbering.divided(whole):
            summary = summarize_covariates(batch.table, covariates, categorical, batch.frequency)
            self._summaries.append(summary)
            self._notes |= dict.fromkeys(batch.table.notes)

            table = batch.table.select(covariates)
            first_row = self._next_row
            self._next_row += len(batch.x)
            rows = None
            if self._chosen is not None:
                start, stop = self._chosen.searchsorted([first_row, self._next_row])
                rows = self._chosen[start:stop] - first_row
            elif table.streamed:  # a copy of the rows, so that the chunk need not stay in memory
                rows = np.arange(len(batch.x))
            self._tables.append(table if rows is None else table.take(rows))
            self._blocks.append(self._numbering.block(batch, parcel, rows))

    def sample(self, learner: Learner) -> Sample:
        """Return the encoded training rows. Every host must call this, after the last batch."""
        census = self._census
        host = jax.process_index()
        encoder = Encoder.fit(
            summary for summaries in hosts.gather(lambda: self._summaries) for summary in summaries
        )
        host_edges = np.cumsum([0, *census.rows_by_host])  # where each host's rows start
        if self._chosen is not None:
            host_edges = self._chosen.searchsorted(host_edges)
        table = Table.concat(self._tables)
        block = _concatenate(self._blocks or [no_rows(census)])

        size = min(self._most_rows(encoder.width), self.size)
        if size < self.size:  # categories made the rows wider than their columns suggested
            kept = spread_rows(self.size, size, census.seed)
            first_row = host_edges[host]
            host_edges = kept.searchsorted(host_edges)
            kept_here = kept[host_edges[host] : host_edges[host + 1]] - first_row
            table = table.take(kept_here)
            block = take_rows(block, kept_here)
        length = padded_length(int(np.diff(host_edges).max()))
        dtype = float_type(learner)

        def encode() -> Block:
            covariates: np.ndarray = np.zeros((0, encoder.width), dtype)
            if table.n:
                covariates = encoder.transform(table, rows=length, dtype=dtype)
            return jax.tree.map(lambda values: pad(values, length), block._replace(v=covariates))

        return Sample(
            block=hosts.privately(encode),
            start=int(host_edges[host]),
            rows=size,
            people=round(census.n * size / census.rows),
            encoder=encoder,
            notes=list(self._notes),
        )


def _concatenate(blocks: list[Block]) -> Block:
    """Return the blocks' rows as one block. A single block is not copied."""
    if len(blocks) == 1:
        return blocks[0]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)


def take_rows(block: Block, rows: Int[np.ndarray, " chosen"]) -> Block:
    """Return these rows of each of the block's arrays."""
    return jax.tree.map(lambda values: values.take(rows, 0), block)


def no_rows(census: Census) -> Block:
    """Return the block of a host without rows, with the fields and types that the other hosts have."""
    int8 = np.zeros(0, np.int8)
    int32 = np.zeros(0, np.int32)
    real = np.zeros(0)
    return Block(
        v=None,
        x=int8,
        y=int8,
        weight=int8 if census.weight_scale is None else real,
        unit=int32,
        label=int32,
        propensity=real if census.varies else int8,
        plain_chances=np.zeros((0, len(census.chances))) if census.assignment == "stratified" else None,
        group=int8 if census.groups else None,
        frequency=np.zeros(0, np.int64) if census.in_parcels else None,
        follow=Follow(real, real, int8, real, real) if census.cells.is_timed else None,
    )
