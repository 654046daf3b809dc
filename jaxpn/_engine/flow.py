"""Rows in pieces of any length become blocks of one shape, on which the device works while more are read."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from jaxpn._cohort.sample import pad

Submit = Callable[[Callable[[], Any], Callable[[Any], None]], None]  # some work, and what takes its result

_MOST_PENDING = 3


class Packer:
    """Makes pytrees of arrays with exactly `size` rows."""

    def __init__(self, size: int) -> None:
        self._size = self._room = size
        self._held: list[Any] = []

    def add(self, rows: Any, n: int) -> Iterator[Any]:
        start = 0
        while start < n:
            stop = min(start + self._room, n)
            self._held.append(jax.tree.map(lambda a: a[start:stop], rows))  # noqa: B023
            self._room, start = self._room - (stop - start), stop
            if not self._room:
                yield from self.flush()
        if self._held and n:  # a view would keep the whole piece in memory
            self._held[-1] = jax.tree.map(np.array, self._held[-1])

    def flush(self) -> Iterator[Any]:
        """What is held, padded with zeros."""
        held, self._held, self._room = self._held, [], self._size
        if held:
            yield jax.tree.map(lambda *a: pad(np.concatenate(a) if a[1:] else a[0], self._size), *held)


@contextmanager
def pipeline(threads: int) -> Iterator[Submit]:
    """Work runs on so many other threads, and its results are taken on this one, in order."""
    if not threads:
        yield lambda work, take: take(work())
        return
    pending = deque[tuple[Future[Any], Callable[[Any], None]]]()

    def settle(most: int) -> None:
        while len(pending) > most:
            future, take = pending.popleft()
            take(future.result())

    def submit(work: Callable[[], Any], take: Callable[[Any], None]) -> None:
        pending.append((pool.submit(work), take))
        settle(_MOST_PENDING)

    with ThreadPoolExecutor(threads) as pool:
        yield submit
        settle(0)
