"""Arrow IPC files and streams, one column at a time.

polars reads the values. It tells neither a column's size nor whether a stream is whole, so these are taken
from the headers of the file's messages.
"""

import io
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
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
_MALFORMED = (ValueError, IndexError, OverflowError, RecursionError, StopIteration, struct.error)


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
        sizes = [_column_sizes(own, types) for own in batches]
        # polars reads every dictionary, whichever column is wanted.
        shared = sum(sum(_sizes(own.header.child(1), own.body)) for own in messages if own.kind != _BATCH)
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
        refuse_inner_expansion(shared + sum(own[position] for own in sizes), n, len(content), place)
        with damage_reported(place, "Arrow", _MALFORMED):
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


def _column_sizes(message: _Message, types: list[list[int]]) -> list[int]:
    batch, found, node = message.header, [], 0
    buffers, nodes, views = _sizes(batch, message.body), batch.vector(1, 16), iter(batch.vector(4, 8))
    for own in types:
        if batch.read("Q", nodes[node]) != batch.scalar(0, "Q"):  # polars would allocate for any length
            raise ValueError
        further = sum([batch.read("Q", next(views)) for kind in own if kind in _VIEWS])
        found.append(sum(islice(buffers, further + sum(_BUFFERS.get(kind, 2) for kind in own))))
        node += len(own)
    return found


def _sizes(batch: _Flat, body: memoryview) -> Iterator[int]:
    """A compressed buffer starts with its full size, or with -1 if it is stored as it is."""
    compressed = batch.slot(3)
    for at in batch.vector(2, 16):
        offset, size = struct.unpack_from("<QQ", batch.data, at)
        if offset + size > len(body):
            raise ValueError
        stated = struct.unpack_from("<q", body, offset)[0] if size and compressed else -1
        yield size if stated == -1 else stated % 2**64


def _order(content: bytes, position: int) -> tuple[str, ...]:
    """The order of a dictionary's values, which polars drops. Where pyarrow wrote it, it is at hand."""
    with suppress(Exception):  # the order only arranges the answer
        from pyarrow import ipc

        open_ = ipc.open_file if content.startswith(_MAGIC) else ipc.open_stream
        stored = open_(content, options=ipc.IpcReadOptions(included_fields=[position]))
        return dictionary_order(stored.read_all()[0])
    return ()
