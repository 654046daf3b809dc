"""A progress bar on a terminal; nothing in a pipe."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_QUIET_SECONDS = 1.0  # for shorter work, a bar would only flicker


@contextmanager
def progress(description: str, total: int | None = None, done: int = 0) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances the bar. The bar shows only once the work has taken a second."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True, force_terminal=True)  # it may look while a reader holds standard error
    bar = Progress(console=console, transient=True, redirect_stdout=False)
    task = bar.add_task(description, total=total, completed=done)
    delay = threading.Timer(_QUIET_SECONDS, bar.start)
    delay.start()
    try:
        yield lambda amount: bar.advance(task, amount)
    finally:
        delay.cancel()
        delay.join()
        bar.stop()
