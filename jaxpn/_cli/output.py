"""The answer goes to stdout, and everything else to stderr."""

import json
import sys
from collections.abc import Iterable
from typing import Any

from jaxpn._report.phrases import printable


def complain(kind: str, message: str) -> None:
    print(f"{kind}: {printable(message)}", file=sys.stderr)


def warn(messages: Iterable[str]) -> None:
    for message in dict.fromkeys(messages):
        complain("warning", message)


def as_json(content: Any) -> str:
    return json.dumps(content, allow_nan=False, indent=2)
