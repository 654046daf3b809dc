"""Arrow IPC files and streams, one column at a time.

polars reads the values. It gives up on a whole file for one column's type or dictionary, and tells neither
sizes nor the order of categories, so each column is first cut out as a stream of its own.
"""

import io
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from jaxpn._errors import InputError
from jaxpn._files.decoding import refuse_inner_expansion
from jaxpn._files.frames import ONE_VALUE, to_column
from jaxpn._files.native import damage_reported
from jaxpn._table.asking import Ask
from jaxpn._table.cells import Conventions
from jaxpn._table.column import Column, Unreadable
from jaxpn._table.spelling import quote
from jaxpn._table.table import Places, Table

# The numbers of types and of slots are those of Arrow's Schema.fbs, Message.fbs and File.fbs.
_MAGIC, _NEXT = b"ARROW1", b"\xff\xff\xff\xff"
_SCHEMA, _DICTIONARY, _BATCH = 1, 2, 3
_UNION, _VIEWS = 14, (23, 24)
_BUFFERS = {1: 0, 22: 0, 13: 1, 14: 1, 16: 1, 4: 3, 5: 3, 19: 3, 20: 3, 25: 3, 26: 3}  # other types have two


class _Flat(NamedTuple):
    """A table in a FlatBuffer."""

    data: Any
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
        if not (at := self.slot(number)):
            raise ValueError
        return self.follow(at)

    def vector(self, number: int, size: int) -> range:
        """Where each item is."""
        if not self.slot(number):
            return range(0)
        start = self.child(number).at + 4
        stop = start + size * self.read("I", start - 4)
        if stop > len(self.data):
            raise ValueError
        return range(start, stop, size)

    def structs(self, number: int, layout: str) -> list[tuple[int, ...]]:
        items = self.vector(number, struct.calcsize("<" + layout))
        return list(struct.iter_unpack("<" + layout, self.data[items.start : items.stop]))


class _Message(NamedTuple):
    root: _Flat
    kind: int
    header: _Flat
    body: memoryview
    end: int


class _Shape(NamedTuple):
    """How many entries a column has in a batch's lists."""

    nodes: int = 0
    buffers: int = 0
    views: int = 0

    def plus(self, other: "_Shape") -> "_Shape":
        return _Shape(*(own + more for own, more in zip(self, other, strict=True)))


def read_arrow(content: bytes, name: str, conventions: Conventions) -> Table:
    with _reported(name):
        schema, messages = _messages(memoryview(content), name, conventions.notes)
        n = sum(message.header.scalar(0, "Q") for message in messages if message.kind == _BATCH)
        fields = [schema.header.follow(at) for at in schema.header.vector(1, 4)]
        names = [
            str(field.data[(at := field.vector(0, 1)).start : at.stop], "utf-8", "replace")
            for field in fields
        ]
        starts = [_Shape()]
        for field in fields:
            starts.append(starts[-1].plus(_shape(field)))
        if n >= 2**32:
            raise ValueError

    def load(position: int, ask: Ask) -> Column:
        own, field = names[position], fields[position]
        place = f"Column {quote(own)} of {name}"
        with _reported(place):
            if field.vector(5, 4):
                raise Unreadable("is a list or a nested table", ONE_VALUE)
            cut = [_cut(message, field, *starts[position : position + 2]) for message in messages]
            refuse_inner_expansion(sum(size for _, size in cut), n, len(content), place)
            head = _schema_of(schema, position)
            series = _series([*head, *(piece for pieces, _ in cut for piece in pieces)])
            if len(series) != n:
                raise ValueError
            column = to_column(own, series, conventions, ask)
            if field.slot(4) and field.child(4).scalar(2, "B") and column.category:
                column = replace(column, order=_categories(schema, position, messages))
            return column

    columns = [(own, partial(load, position)) for position, own in enumerate(names)]
    return Table(columns, Places.in_file(name, range(1, n + 1)), notes=conventions.notes)


@contextmanager
def _reported(name: str) -> Iterator[None]:
    try:
        with damage_reported(name, "Arrow"):
            yield
    except InputError:
        raise
    except (ValueError, IndexError, OverflowError, RecursionError, struct.error):
        raise InputError(
            f"{name} cannot be read as Arrow. It may be damaged or cut short: export it again."
        ) from None


def _message(content: memoryview, at: int) -> _Message:
    whole = _Flat(content, 0)
    at += 4 * (content[at : at + 4] == _NEXT)
    start = at + 4 + whole.read("I", at)
    root = _Flat(content[at + 4 : start], 0).follow(0)
    end = start + root.scalar(3, "Q")
    if end > len(content):
        raise ValueError
    return _Message(root, root.scalar(1, "B"), root.child(2), content[start:end], end)


def _messages(content: memoryview, name: str, notes: list[str]) -> tuple[_Message, list[_Message]]:
    """The schema, and the dictionaries and batches."""
    if content[:6] == _MAGIC:
        if content[-6:] != _MAGIC:
            raise ValueError
        size = _Flat(content, 0).read("I", len(content) - 10)
        footer = _Flat(content[-10 - size : -10], 0).follow(0)
        blocks = footer.structs(2, "Q16x") + footer.structs(3, "Q16x")
        return _as_message(footer.child(1), _SCHEMA, b""), [_message(content, at) for (at,) in blocks]
    messages = [_message(content, 0)]
    while rest := bytes(content[messages[-1].end :][:8]):
        if rest in (_NEXT + bytes(4), bytes(4)):
            if any(content[messages[-1].end + 8 :]):
                raise InputError(
                    f"{name} goes on after the end of its Arrow stream. Export it again, as one."
                )
            break
        messages.append(_message(content, messages[-1].end))
    else:
        notes.append(
            "The Arrow stream lacks its end marker, so it may be cut short. Check the number of rows."
        )
    if messages[0].kind != _SCHEMA or any(own.kind not in (_DICTIONARY, _BATCH) for own in messages[1:]):
        raise ValueError
    return messages[0], messages[1:]


def _as_message(header: _Flat, kind: int, body: Any) -> _Message:
    """A message around a table: 40 bytes of version, kind, header and size, then the table's buffer."""
    slots = struct.pack("<6H", 12, 24, 4, 6, 8, 16)
    table = struct.pack("<iHBxI4xQ", 12, 4, kind, 16 + header.at, len(body))
    root = _Flat(bytearray(struct.pack("<I", 16) + slots + table) + header.data, 16)
    return _Message(root, kind, root.child(2), body, 0)


def _framed(data: Any) -> bytes:
    padding = -len(data) % 8
    return _NEXT + struct.pack("<I", len(data) + padding) + data + bytes(padding)


def _shape(field: _Flat) -> _Shape:
    if field.slot(4):  # the batch holds a dictionary's codes
        return _Shape(1, 2, 0)
    kind = field.scalar(2, "B")
    dense = kind == _UNION and field.child(3).scalar(0, "H")
    shape = _Shape(1, _BUFFERS.get(kind, 2) + dense, kind in _VIEWS)
    for at in field.vector(5, 4):
        shape = shape.plus(_shape(field.follow(at)))
    return shape


def _schema_of(schema: _Message, position: int, plain: bool = False) -> list[Any]:
    """A schema of one column. `plain` makes it that of the column's dictionary."""
    data, fields = bytearray(schema.root.data), schema.header.vector(1, 4)
    field = schema.header.follow(fields[position])
    struct.pack_into("<II", data, fields[0] - 4, 1, field.at - fields[0])
    for slot in (4, 6) if plain else ():
        if field.slot(slot):
            struct.pack_into("<H", data, field.at - field.read("i", field.at) + 4 + 2 * slot, 0)
    return [_framed(data)]


def _cut(message: _Message, field: _Flat, start: _Shape, stop: _Shape) -> tuple[list[Any], int]:
    """The pieces of a message that concern one column, and their size once decompressed."""
    batch, body = message.header, message.body
    if message.kind == _DICTIONARY:
        if not _belongs(message, field):
            return [], 0
        return [_framed(message.root.data), body], _size(
            batch.child(1), batch.child(1).structs(2, "QQ"), body
        )
    data, nodes, places, views = (
        bytearray(batch.data),
        batch.vector(1, 16),
        batch.vector(2, 16),
        batch.vector(4, 8),
    )
    further = [batch.read("Q", at) for at in views[: stop.views]]
    places = places[start.buffers + sum(further[: start.views]) : stop.buffers + sum(further)]
    buffers = [struct.unpack_from("<QQ", data, at) for at in places]
    if batch.read("Q", nodes[start.nodes]) != batch.scalar(0, "Q"):
        raise ValueError
    pieces, moved, length = [], [], 0
    for offset, size in buffers:
        if offset + size > len(body):
            raise ValueError
        pieces += [body[offset : offset + size], bytes(-size % 8)]
        moved += [length, size]
        length += size + -size % 8
    struct.pack_into("<I16s", data, nodes[0] - 4, 1, bytes(data[nodes[start.nodes] :][:16]))
    if batch.slot(2):
        struct.pack_into(f"<I{len(moved)}Q", data, batch.child(2).at, len(buffers), *moved)
    if views:
        own = further[start.views :]
        struct.pack_into(f"<I{len(own)}Q", data, views[0] - 4, len(own), *own)
    if at := message.root.slot(3):
        struct.pack_into("<Q", data, at, length)
    return [_framed(data), *pieces], _size(batch, buffers, body)


def _belongs(dictionary: _Message, field: _Flat) -> bool:
    return bool(field.slot(4)) and dictionary.header.scalar(0, "q") == field.child(4).scalar(0, "q")


def _size(batch: _Flat, buffers: list[tuple[int, ...]], body: memoryview) -> int:
    """A compressed buffer starts with its full size, or with -1 if it is stored as it is."""
    stated = (_Flat(body, 0).read("q", at) if size and batch.slot(3) else -1 for at, size in buffers)
    return sum(size if own == -1 else own % 2**64 for own, (_, size) in zip(stated, buffers, strict=True))


def _series(pieces: list[Any]) -> Any:
    import polars as pl

    return pl.read_ipc_stream(io.BytesIO(b"".join([*pieces, _NEXT, bytes(4)]))).to_series()


def _categories(schema: _Message, position: int, messages: list[_Message]) -> tuple[str, ...]:
    """A column's dictionary, read as if it were a column."""
    field = schema.header.follow(schema.header.vector(1, 4)[position])
    pieces = _schema_of(schema, position, plain=True)
    for message in messages:
        if message.kind == _DICTIONARY and _belongs(message, field):
            pieces += [
                _framed(_as_message(message.header.child(1), _BATCH, message.body).root.data),
                message.body,
            ]
    return tuple(dict.fromkeys(map(str, _series(pieces).drop_nulls())))
