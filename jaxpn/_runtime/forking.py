"""A forked process inherits JAX's runtime without its threads, and would wait for them for ever."""

import os
import sys
from pathlib import Path

_FORKED_WITHOUT_EXEC = 0x40  # among the flags of a Linux process
_FLAGS_FIELD = 6  # of /proc/self/stat, counting from 0 after the process's name in parentheses


def refuse_if_forked() -> None:
    """Raise a `RuntimeError` if this process was forked after JAX had started."""
    if _forked:
        raise RuntimeError(
            "This process was forked after its parent had used JAX, so JAX would hang here. Start workers "
            'with "spawn", as in multiprocessing.get_context("spawn").Pool(), or use threads.'
        )


def _jax_has_started() -> bool:
    # Every public way to ask would start it.
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _lost_its_threads() -> bool:
    """Return whether this process is a fork that lacks XLA's threads, which are named tf_...

    This detects a fork that came before this module was imported.
    """
    try:
        flags = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[_FLAGS_FIELD])
        names = (path.read_bytes() for path in Path("/proc/self/task").glob("*/comm"))
        return bool(flags & _FORKED_WITHOUT_EXEC) and not any(name.startswith(b"tf_") for name in names)
    except (OSError, ValueError):
        return False


def _note_fork() -> None:
    global _forked
    _forked = _jax_has_started()


_forked = _jax_has_started() and _lost_its_threads()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
