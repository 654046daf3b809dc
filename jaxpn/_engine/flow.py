"""Pack rows into blocks of one shape, and let the device work on them while more rows are read."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from jaxpn._cohort.sample import pad

Work = Callable[[], Any]
Receiver = Callable[[Any], None]
Submit = Callable[[Work, Receiver], None]  # runs the work, now or later, and hands its result to the receiver

_MOST_PENDING = 3  # enough to keep the threads busy; each pending block takes memory


class Packer:
    """Turns pytrees of arrays with any number of rows into pytrees with exactly `size` rows.

    Blocks of one shape need only one compiled program.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._room = size  # the rows that the next block still lacks
        self._held: list[Any] = []

    def add(self, rows: Any, n: int) -> Iterator[Any]:
        """Yield every block that these n rows complete, and hold the rest for the next one."""
        start = 0
        while start < n:
            stop = min(start + self._room, n)
            self._held.append(jax.tree.map(itemgetter(slice(start, stop)), rows))
            self._room -= stop - start
            start = stop
            if not self._room:
                yield from self.flush()
        if self._held and n:  # copy the rest, since a view would keep all n rows in memory
            self._held[-1] = jax.tree.map(np.array, self._held[-1])

    def flush(self) -> Iterator[Any]:
        """Yield the rows that are held, if there are any, as one block that is padded with zeros."""
        held = self._held
        self._held = []
        self._room = self._size
        if held:
            yield jax.tree.map(self._joined, *held)

    def _joined(self, *parts: np.ndarray) -> np.ndarray:
        column = parts[0] if len(parts) == 1 else np.concatenate(parts)  # a single part needs no copy
        return pad(column, self._size)


@contextmanager
def pipeline(threads: int) -> Iterator[Submit]:
    """Yield a function that runs work on so many other threads, or at once if there are none.

    Results are received on the calling thread in the order of submission, so sums do not depend on timing.
    All have been received by the end of the `with` block.
    """
    if not threads:
        yield lambda work, receive: receive(work())
        return
    pending: deque[tuple[Future[Any], Receiver]] = deque()

    def receive_until(most_pending: int) -> None:
        while len(pending) > most_pending:
            future, receive = pending.popleft()
            receive(future.result())

    def submit(work: Work, receive: Receiver) -> None:
        pending.append((pool.submit(work), receive))
        receive_until(_MOST_PENDING)

    with ThreadPoolExecutor(threads) as pool:
        yield submit
        receive_until(0)
