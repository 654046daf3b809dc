"""Choose the training rows and encode their covariates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpn._coding.encoder import Encoder
from jaxpn._coding.summary import summarize_covariates
from jaxpn._cohort.census import Census
from jaxpn._cohort.cohort import Batch, Cohort
from jaxpn._cohort.parcels import head_count, rows_of
from jaxpn._runtime import hosts
from jaxpn._steps.prepare import padded_length
from jaxpn._steps.records import Block
from jaxpn._table.blocks import aligned_zeros
from jaxpn._table.table import Table
from jaxpn.learners._base import Learner, is_traceable

TRAINING_ROWS = 2**20
_TRAINING_CELLS = 2**26
_LEAST_TRAINING_ROWS = 2**15


class Sample(NamedTuple):
    """The training rows. Each host holds its own in place, and zero weights for the others'."""

    block: Block  # padded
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


def pad(values: np.ndarray, length: int, start: int = 0) -> np.ndarray:
    if len(values) == length:
        return values
    padded = aligned_zeros(length, int(np.prod(values.shape[1:])), values.dtype).reshape(
        length, *values.shape[1:]
    )
    padded[start : start + len(values)] = values
    return padded


def float_type(learner: Learner) -> type:
    return np.float32 if is_traceable(learner) else np.float64


def draw_sample(cohort: Cohort, census: Census, learner: Learner, watch: Callable[[Batch], Batch]) -> Sample:
    """`watch` sees every batch, which spares the checks a pass of their own."""
    request, covariates = cohort.request, cohort.columns.covariates

    def room(width: int) -> int:
        fitting = max(_TRAINING_CELLS // max(width, 1), _LEAST_TRAINING_ROWS)
        return min(census.rows, request.training_rows or min(TRAINING_ROWS, fitting))

    size = room(len(covariates))
    chosen = None if size == census.rows else spread_rows(census.rows, size, request.seed)
    tables, blocks, notes = list[Table](), list[Block](), list[str]()

    def read() -> list[Any]:
        summaries, start = [], census.first_row
        for batch, block in census.numbered(map(watch, cohort.batches())):
            summaries.append(
                summarize_covariates(batch.table, covariates, request.categorical, batch.frequency)
            )
            notes.extend(batch.table.notes)
            table, stop = batch.table.select(covariates), start + len(batch.x)
            if chosen is not None or table.streamed:
                inside = (
                    np.arange(start, stop)
                    if chosen is None
                    else chosen[slice(*chosen.searchsorted([start, stop]))]
                )
                table, block = table.take(inside - start), take_rows(block, inside - start)
            tables.append(table)
            blocks.append(block)
            start = stop
        return summaries

    encoder = Encoder.fit(summary for own in hosts.gather(read) for summary in own)
    first = census.first_row if chosen is None else int(chosen.searchsorted(census.first_row))

    def encode() -> Block:
        table, start = Table.concat(tables), first
        block = (
            blocks[0]
            if len(blocks) == 1
            else jax.tree.map(lambda *a: np.concatenate(a), *blocks or [_none(census)])
        )
        if room(encoder.width) < size:  # categories made the rows wider than their columns suggested
            kept = spread_rows(size, room(encoder.width), request.seed)
            start, stop = kept.searchsorted([first, first + table.n])
            table, block = table.take(kept[start:stop] - first), take_rows(block, kept[start:stop] - first)
        length, dtype = padded_length(room(encoder.width)), float_type(learner)
        v: np.ndarray = np.zeros((0, encoder.width), dtype)
        if table.n:
            v = encoder.transform(table, rows=None if start else length, dtype=dtype)
        return jax.tree.map(lambda a: pad(a, length, start), block._replace(v=v))

    rows = room(encoder.width)
    return Sample(
        hosts.privately(encode),
        rows,
        round(census.n * rows / census.rows),
        encoder,
        list(dict.fromkeys(notes)),
    )


def take_rows(block: Block, rows: np.ndarray) -> Block:
    return jax.tree.map(lambda values: values.take(rows, 0), block)


def _none(census: Census) -> Block:
    """The block of a host without rows, in the types that the other hosts have."""
    bits, whole, real = np.zeros(0, np.int8), np.zeros(0, np.int32), np.zeros(0)
    weight, known = (
        bits if census.weight_scale is None else real,
        real if census.varies else bits,
    )
    plain = np.zeros((0, len(census.chances))) if census.assignment == "stratified" else None
    group, frequency = bits if census.groups else None, np.zeros(0, np.int64) if census.in_parcels else None
    return Block(None, bits, bits, weight, whole, whole, known, plain, group, frequency)
