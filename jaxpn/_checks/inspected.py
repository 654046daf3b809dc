"""What is kept of the scored rows: a bounded sample for the checks and, for data in memory, every risk.

The axis `kind` runs over the control risk, the treated risk and any fitted propensity. Where unknown outcomes
are made up for, the scoring adds one more, the weight of the observed outcome. `side` is (lower, upper).
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxpn._cohort.census import Census
from jaxpn._cohort.cohort import Cohort
from jaxpn._cohort.parcels import head_count, rows_of
from jaxpn._cohort.sample import Sample, spread_rows, take_rows
from jaxpn._steps.records import Block

# These bound the checks' time and memory. Wide data get fewer rows, but never too few to check.
_MOST_ROWS = 2**15
_MOST_CELLS = 2**22  # rows × encoded covariates
_FEWEST_ROWS = 2**12


class Inspected(NamedTuple):
    """This host's part of the sample. Each row is one person, and its `y` says whether they had the event."""

    block: Block
    risks: Float[np.ndarray, "n kind"]  # out of fold: control, treated and any fitted propensity
    rule_shares: Float[np.ndarray, "n side"]  # the share of the repeats that take the side's first piece
    seen: Float[np.ndarray, " n"] | float  # the weight of each row's outcome, which is 0 if that is unknown


class Inspector:
    """Collects that sample, and the risks, while the rows are scored in order."""

    def __init__(self, cohort: Cohort, census: Census, sample: Sample, kinds: int) -> None:
        self._cohort = cohort
        self._parcels = census.parcels
        host = jax.process_index()

        rows_that_fit = _MOST_CELLS // max(sample.encoder.width, 1)
        sample_size = min(_MOST_ROWS, max(rows_that_fit, _FEWEST_ROWS))
        self._chosen_people = spread_rows(census.n, sample_size, census.seed)  # numbered across all hosts
        self._next_person = int(census.by_host[:host].sum())
        # An empty first part gives the arrays their types on a host that has no chosen row.
        empty = jax.tree.map(lambda values: values[:0], sample.block._replace(frequency=None))
        self._parts = [(empty, np.empty((0, kinds)), np.empty((0, 2)))]

        self._risks = None if cohort.source.streamed else np.empty((kinds, census.rows_by_host[host]))
        self._next_row = 0

    def choose(self, n: int, frequency: Int[np.ndarray, " n"] | None) -> Int[np.ndarray, " chosen"]:
        """Return which of the next n rows to inspect. A row recurs for each of its people who is chosen."""
        first_person = self._next_person
        self._next_person += head_count(n, frequency)
        start, stop = self._chosen_people.searchsorted([first_person, self._next_person])
        return rows_of(self._chosen_people[start:stop] - first_person, frequency)

    def add(
        self,
        block: Block,
        rows: Int[np.ndarray, " chosen"],
        v: Float[np.ndarray, "chosen column"],
        risks: Float[np.ndarray, "chosen kind"],
        shares: Float[np.ndarray, "chosen side"],
    ) -> None:
        """Keep the chosen rows of a block, with their covariates, risks and rule shares."""
        chosen = take_rows(block._replace(v=None, frequency=None), rows)
        self._parts.append((chosen._replace(v=v), risks, shares))

    def keep(self, risks: Float[np.ndarray, "kind n"]) -> None:
        """Keep the risks of all of the next rows."""
        assert self._risks is not None
        start = self._next_row
        self._next_row += risks.shape[1]
        self._risks[:, start : self._next_row] = risks

    def inspected(self) -> Inspected:
        """Return the sample, once every row has been scored."""
        block, risks, rule_shares = jax.tree.map(lambda *parts: np.concatenate(parts), *self._parts)
        block = block._replace(y=self._cohort.estimand.has_event(block.y))
        if self._cohort.cells.filling:
            return Inspected(block, risks[:, :-1], rule_shares, seen=risks[:, -1])
        return Inspected(block, risks, rule_shares, seen=1.0)

    def risks(self) -> Float[np.ndarray, "n kind"] | None:
        """Return the risks of each row in use, or None if the data were streamed.

        A row with a frequency was scored in several parcels, and gets the mean of their risks.
        """
        if self._risks is None:
            return None
        if not self._parcels:
            return self._risks.T
        copies = self._parcels.copies(next(self._cohort.batches()).frequency)
        first_copies = copies.cumsum() - copies
        return (np.add.reduceat(self._risks, first_copies, axis=1) / copies).T
