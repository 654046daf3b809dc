"""Arrow IPC files and streams, one column at a time.

polars reads the values. It tells neither a column's size nor whether a stream is whole, so these are taken
from the headers of the file's messages.
"""

import io
import struct
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from jaxpn._errors import InputError
from jaxpn._files.decoding import refuse_inner_expansion
from jaxpn._files.frames import ONE_VALUE, dictionary_order, to_column
from jaxpn._files.native import damage_reported
from jaxpn._table.asking import Ask
from jaxpn._table.cells import Conventions
from jaxpn._table.column import Column, Unreadable
from jaxpn._table.spelling import quote
from jaxpn._table.table import Places, Table

# The numbers of types and of slots are those of Arrow's Schema.fbs, Message.fbs and File.fbs.
_MAGIC, _NEXT = b"ARROW1", b"\xff\xff\xff\xff"
_SCHEMA, _DICTIONARY, _BATCH = 1, 2, 3
_INTEGER, _VIEWS = 2, (23, 24)
_BUFFERS = {1: 0, 13: 1, 16: 1, 4: 3, 5: 3, 19: 3, 20: 3}  # the other types that polars opens have two
_MALFORMED = (ValueError, IndexError, OverflowError, RecursionError, struct.error)


class _Flat(NamedTuple):
    """A table in a FlatBuffer."""

    data: memoryview
    at: int

    def read(self, layout: str, at: int) -> Any:
        if at < 0:
            raise ValueError
        return struct.unpack_from("<" + layout, self.data, at)[0]

    def slot(self, number: int) -> int:
        slots = self.at - self.read("i", self.at)
        offset = self.read("H", slots + 4 + 2 * number) if 4 + 2 * number < self.read("H", slots) else 0
        return offset and self.at + offset

    def scalar(self, number: int, layout: str) -> int:
        return self.read(layout, at) if (at := self.slot(number)) else 0

    def follow(self, at: int) -> "_Flat":
        return _Flat(self.data, at + self.read("I", at))

    def child(self, number: int) -> "_Flat":
        return self.follow(self.slot(number) or -1)

    def vector(self, number: int, size: int) -> range:
        """Where each item is."""
        if not self.slot(number):
            return range(0)
        start = self.child(number).at + 4
        return range(start, start + size * self.read("I", start - 4), size)


class _Message(NamedTuple):
    kind: int
    header: _Flat
    body: memoryview
    end: int


def read_arrow(content: bytes, name: str, conventions: Conventions) -> Table:
    import polars as pl

    is_file = content.startswith(_MAGIC)
    with damage_reported(name, "Arrow", _MALFORMED):
        view = memoryview(content)
        schema, *messages = _of_file(view) if is_file else _of_stream(view, name, conventions.notes)
        batches = [own for own in messages if own.kind == _BATCH]
        n = sum(own.header.scalar(0, "Q") for own in batches)
        fields = [schema.header.follow(at) for at in schema.header.vector(1, 4)]
        types = list(map(_types, fields))
        # polars reads every dictionary, whichever column is wanted.
        shared = sum(
            _size(own.header.child(1), own.body, slice(None)) for own in messages if own.kind != _BATCH
        )
        head = io.BytesIO(content if is_file else content[: schema.end])
        names = list(pl.read_ipc_schema(head) if is_file else pl.read_ipc_stream(head).schema)
        if n >= 2**32:
            raise ValueError
    if len(names) != len(types):
        raise InputError(f"{name} has two columns of one name. Give each column a name of its own.")

    def load(position: int, ask: Ask) -> Column:
        place = f"Column {quote(names[position])} of {name}"
        if len(types[position]) > 1:
            raise Unreadable("is a list or a nested table", ONE_VALUE)
        with damage_reported(place, "Arrow", _MALFORMED):
            kinds = [kind for own in types[: position + 1] for kind in own]
            refuse_inner_expansion(shared + _last_size(kinds, batches), n, len(content), place)
            if is_file:
                series = pl.read_ipc(content, columns=[position]).to_series()
            else:  # polars would copy a bare BytesIO whole
                stream = io.BufferedReader(io.BytesIO(content))
                series = pl.read_ipc_stream(stream, columns=[position]).to_series()
            if len(series) != n:
                raise ValueError
            column = to_column(names[position], series, conventions, ask)
            ordered = fields[position].slot(4) and fields[position].child(4).scalar(2, "B")
        return replace(column, order=_order(content, position)) if ordered and not column.order else column

    return Table(names, load, Places.in_file(name, range(1, n + 1)), notes=conventions.notes)


def _message(content: memoryview, at: int) -> _Message:
    at += 4 * (content[at : at + 4] == _NEXT)
    start = at + 4 + _Flat(content, 0).read("I", at)
    root = _Flat(content[at + 4 : start], 0).follow(0)
    end = start + root.scalar(3, "Q")
    if end > len(content):
        raise ValueError
    return _Message(root.scalar(1, "B"), root.child(2), content[start:end], end)


def _of_file(content: memoryview) -> list[_Message]:
    """The schema, and the dictionaries and batches that the footer lists."""
    if content[-6:] != _MAGIC:
        raise ValueError
    size = _Flat(content, 0).read("I", len(content) - 10)
    footer = _Flat(content[-10 - size : -10], 0).follow(0)
    blocks = (_message(content, footer.read("Q", at)) for slot in (2, 3) for at in footer.vector(slot, 24))
    return [_Message(_SCHEMA, footer.child(1), content[:0], 0), *blocks]


def _of_stream(content: memoryview, name: str, notes: list[str]) -> list[_Message]:
    messages = [_message(content, 0)]
    while (rest := content[messages[-1].end :])[:8] not in (_NEXT + bytes(4), bytes(4), b""):
        messages.append(_message(content, messages[-1].end))
    if any(rest[8:]):
        raise InputError(f"{name} goes on after the end of its Arrow stream. Export it again, as one.")
    if messages[0].kind != _SCHEMA or any(own.kind not in (_DICTIONARY, _BATCH) for own in messages[1:]):
        raise ValueError
    if not rest:
        notes.append(
            "The Arrow stream lacks its end marker, so it may be cut short. Check the number of rows."
        )
    return messages


def _types(field: _Flat) -> list[int]:
    """The type of each array that a batch holds for a column."""
    if field.slot(4):  # it holds a dictionary's codes
        return [_INTEGER]
    return [field.scalar(2, "B"), *(own for at in field.vector(5, 4) for own in _types(field.follow(at)))]


def _last_size(kinds: list[int], batches: list[_Message]) -> int:
    """The size of the last of the arrays with these types, with which each batch starts."""
    counts, views = [_BUFFERS.get(kind, 2) for kind in kinds], sum(kind in _VIEWS for kind in kinds)
    fixed, size = sum(counts), 0
    for _, batch, body, _ in batches:
        # polars would allocate for any length that an array states.
        if batch.read("Q", batch.vector(1, 16)[len(kinds) - 1]) != batch.scalar(0, "Q"):
            raise ValueError
        further = [batch.read("Q", at) for at in batch.vector(4, 8)[:views]]  # buffers of views
        stop, own = fixed + sum(further), counts[-1] + (further[-1] if kinds[-1] in _VIEWS else 0)
        size += _size(batch, body, slice(stop - own, stop))
    return size


def _size(batch: _Flat, body: memoryview, buffers: slice) -> int:
    """A compressed buffer starts with its full size, or with -1 if it is stored as it is."""
    total = 0
    for at in batch.vector(2, 16)[buffers]:
        offset, size = struct.unpack_from("<QQ", batch.data, at)
        if offset + size > len(body):
            raise ValueError
        stated = struct.unpack_from("<q", body, offset)[0] if size and batch.slot(3) else -1
        total += size if stated == -1 else stated % 2**64
    return total


def _order(content: bytes, position: int) -> tuple[str, ...]:
    """The order of a dictionary's values, which polars drops."""
    with suppress(Exception):  # the order only arranges the answer
        from pyarrow import ipc

        open_ = ipc.open_file if content.startswith(_MAGIC) else ipc.open_stream
        stored = open_(content, options=ipc.IpcReadOptions(included_fields=[position]))
        return dictionary_order(stored.read_all()[0])
    return ()
