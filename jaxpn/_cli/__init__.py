"""The `jaxpn` command. Nothing imports JAX until a command runs."""

import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout, suppress
from io import StringIO
from typing import NoReturn

from jaxpn._cli.cluster import answer_descriptor
from jaxpn._cli.commands import app
from jaxpn._cli.output import BAD_INPUT, FAILED, INTERRUPTED, complain, show
from jaxpn._errors import AnalysisWarning, InputError


def run(arguments: Sequence[str]) -> int:
    """Run one command and return its exit status."""
    try:
        if sys.stdout is None:
            raise InputError("Cannot write the answer: standard output is closed. Send it to a file.")
        # Whatever a command prints is written in one place, where a failure cannot go unseen.
        with redirect_stdout(StringIO()) as printed:
            status = _status_of(arguments)
        if answer := printed.getvalue():
            show(answer)
    except InputError as error:
        complain("error", str(error))
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
    return status


def _status_of(arguments: Sequence[str]) -> int:
    """Run the command, and return the status with which Typer would have left the process."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AnalysisWarning)  # the commands print them
            app(list(arguments), prog_name="jaxpn")
    except SystemExit as stop:
        return int(stop.code or 0)
    return 0


def _open_streams() -> None:
    """Set up standard output and standard error so that no answer or warning is lost or misplaced."""
    if sys.stdout is not None:
        # Always buffered: under PYTHONUNBUFFERED, Python overlooks a write that a full disk cuts short.
        sys.stdout = os.fdopen(
            answer_descriptor(), "w", encoding=sys.stdout.encoding, errors="backslashreplace", closefd=False
        )
    if sys.stderr is None:  # `print` would send the warnings to standard output instead
        sys.stderr = os.fdopen(os.open(os.devnull, os.O_WRONLY), "w", errors="backslashreplace")


def main() -> NoReturn:
    """Run the command line's command, and end the process at once with its status."""
    _open_streams()
    try:
        status = run(sys.argv[1:])
    except Exception:
        status = FAILED
        with suppress(OSError):
            traceback.print_exc()
    with suppress(OSError):
        sys.stderr.flush()
    # An ordinary exit would wait for a fit or a compilation that Ctrl-C left running.
    os._exit(status)
