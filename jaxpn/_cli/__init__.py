"""The `jaxpn` command. Nothing imports JAX until a command runs."""

import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import NoReturn

from jaxpn._cli.commands import app
from jaxpn._cli.output import complain
from jaxpn._errors import AnalysisWarning, InputError


def run(arguments: Sequence[str]) -> int:
    """Run one command and return its exit status."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AnalysisWarning)  # the commands print them
            app(list(arguments), prog_name="jaxpn")
    except InputError as error:
        complain("error", str(error))
        return 2
    except KeyboardInterrupt:
        return 130
    except SystemExit as stop:
        return int(stop.code or 0)
    return 0


def main() -> NoReturn:
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        status = run(sys.argv[1:])
    except Exception:
        traceback.print_exc()
        status = 1
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, AttributeError):
            stream.flush()
    # An ordinary exit would wait for a fit or a compilation that Ctrl-C left running.
    os._exit(status)
