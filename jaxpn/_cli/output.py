"""The answer goes to stdout, and everything else to stderr."""

import json
import sys
from collections.abc import Iterable
from typing import Any

from jaxpn._errors import InputError, printable

# Exit statuses other than 0.
FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130  # as shells report Ctrl-C: 128 plus the number of SIGINT


def show(answer: str) -> None:
    """Write to standard output, or raise if any of the answer could not be written."""
    try:
        sys.stdout.write(answer)
        sys.stdout.flush()
    except OSError as error:
        raise InputError(
            f"Cannot write the answer to standard output: {error.strerror or error}. "
            "Send it elsewhere, and run the command again."
        ) from error


def complain(kind: str, message: str) -> None:
    """Write a line such as "error: ..." or "warning: ..." to standard error."""
    print(f"{kind}: {printable(message)}", file=sys.stderr)


def warn(messages: Iterable[str]) -> None:
    """Write each distinct warning once."""
    for message in dict.fromkeys(messages):
        complain("warning", message)


def as_json(content: Any) -> str:
    """Return strict JSON, which has no NaN and no infinity."""
    return json.dumps(content, allow_nan=False, indent=2)
