"""What the hosts of a `jax.distributed` run tell each other. With one host, nothing is sent."""

import base64
import json
from collections.abc import Callable
from functools import reduce
from typing import Any, TypeVar

import jax
import numpy as np

from jaxpn._errors import InputError
from jaxpn._runtime.forking import refuse_if_forked
from jaxpn._runtime.settings import running

T = TypeVar("T")

_MIN_MESSAGE_BYTES = 2**14  # shorter messages are padded to this, and so share one program


def gather(compute: Callable[[], Any]) -> list[Any]:
    """Return every host's answer, of JSON types and arrays. If `compute` fails on one host, all raise."""
    refuse_if_forked()
    if jax.process_count() == 1:
        return [compute()]
    try:
        message = {"answer": compute()}
    except Exception as error:
        bad_input = isinstance(error, InputError)
        _exchange({"error": str(error) if bad_input else repr(error), "bad_input": bad_input})
        raise
    messages = _exchange(message)
    for host, message in enumerate(messages):
        if "error" in message:
            kind = InputError if message["bad_input"] else RuntimeError
            raise kind(f"Process {host} stopped the run: {message['error']}")
    return [message["answer"] for message in messages]


def privately(compute: Callable[[], T]) -> T:
    """Return this host's answer, which stays here, once every host has one."""
    kept: list[T] = []
    gather(lambda: kept.append(compute()))
    return kept[0]


def add(local: T) -> T:
    """Return the sum over hosts of a pytree of arrays, added in the same order everywhere."""
    leaves, tree = jax.tree.flatten(local)
    leaves_by_host = gather(lambda: [np.asarray(leaf) for leaf in leaves])
    totals = [reduce(np.add, copies) for copies in zip(*leaves_by_host, strict=True)]
    return jax.tree.unflatten(tree, totals)


@running()
def _exchange(message: dict[str, Any]) -> list[dict[str, Any]]:
    """Send this host's message as JSON, and return those of all the hosts in order."""
    from jax.experimental.multihost_utils import process_allgather

    data = np.frombuffer(json.dumps(message, default=_pack).encode(), np.uint8)
    sizes = process_allgather(np.int32(len(data)))
    # A power of two gives few shapes, and so few programs.
    padded_size = max(1 << int(sizes.max()).bit_length(), _MIN_MESSAGE_BYTES)
    rows = process_allgather(np.pad(data, (0, padded_size - len(data))))
    return [
        json.loads(row[:size].tobytes(), object_hook=_unpack) for row, size in zip(rows, sizes, strict=True)
    ]


def _pack(array: np.ndarray | np.generic) -> dict[str, Any]:
    """Return an array as a JSON object that keeps its type, its shape and every bit."""
    return {"__array__": [array.dtype.str, array.shape, base64.b64encode(array.tobytes()).decode()]}


def _unpack(item: dict[str, Any]) -> Any:
    """Return the array that `_pack` made this object from, or any other object as it is."""
    if "__array__" not in item:
        return item
    dtype, shape, content = item["__array__"]
    return np.frombuffer(base64.b64decode(content), dtype).reshape(shape)
