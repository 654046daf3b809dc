"""Arrow IPC files and streams, read one column at a time.

polars reads the values. It tells neither a column's size nor whether a stream is whole, so these are taken
from the headers of the file's messages. The headers are FlatBuffers, and the numbers of their slots and types
are those of Arrow's Schema.fbs, Message.fbs and File.fbs. A bare ValueError here means a malformed file.
"""

from __future__ import annotations

import io
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from jaxpn._errors import InputError
from jaxpn._files.decoding import refuse_column_expansion
from jaxpn._files.frames import ONE_VALUE_REMEDY, dictionary_order, to_column
from jaxpn._files.native import damage_reported
from jaxpn._table.asking import Ask
from jaxpn._table.cells import Conventions
from jaxpn._table.column import Column, Unreadable
from jaxpn._table.spelling import quote
from jaxpn._table.table import Places, Table

if TYPE_CHECKING:
    import polars as pl

_MAGIC = b"ARROW1"  # a file starts and ends with it, and a stream does not
_CONTINUATION = b"\xff\xff\xff\xff"  # it precedes each message, except in old streams
_STREAM_ENDS = (_CONTINUATION + bytes(4), bytes(4), b"")  # the end marker, its old form, or none
_MAX_ROWS = 2**32  # polars indexes rows with 32 bits
_MALFORMED = (ValueError, IndexError, OverflowError, RecursionError, struct.error)

# The kinds of message.
_SCHEMA, _DICTIONARY_BATCH, _RECORD_BATCH = 1, 2, 3

# The slots of each FlatBuffer table that is used.
_MESSAGE_KIND, _MESSAGE_HEADER, _MESSAGE_BODY_LENGTH = 1, 2, 3
_FOOTER_SCHEMA, _FOOTER_DICTIONARIES, _FOOTER_BATCHES = 1, 2, 3
_SCHEMA_FIELDS = 1
_FIELD_TYPE, _FIELD_DICTIONARY, _FIELD_CHILDREN = 2, 4, 5
_ENCODING_IS_ORDERED = 2
_DICTIONARY_DATA = 1
_BATCH_LENGTH, _BATCH_NODES, _BATCH_BUFFERS, _BATCH_COMPRESSION, _BATCH_VARIADIC_COUNTS = 0, 1, 2, 3, 4

# The sizes, in bytes, of the items of vectors.
_OFFSET_SIZE, _COUNT_SIZE, _NODE_SIZE, _BUFFER_SIZE, _BLOCK_SIZE = 4, 8, 16, 16, 24

# The types of array, and how many buffers each has.
_INTEGER_TYPE = 2
_VIEW_TYPES = (23, 24)  # BinaryView and Utf8View, for which each batch states a number of further buffers
_USUAL_BUFFER_COUNT = 2  # of every other type that polars opens
_BUFFER_COUNTS = {
    1: 0,  # Null
    4: 3,  # Binary
    5: 3,  # Utf8
    13: 1,  # Struct
    16: 1,  # FixedSizeList
    19: 3,  # LargeBinary
    20: 3,  # LargeUtf8
}


class _FlatTable(NamedTuple):
    """A table in a FlatBuffer: a record whose values are found by the numbers of their slots."""

    data: memoryview
    position: int

    def read(self, layout: str, position: int) -> int:
        """Return the little-endian integer at a position of the buffer. `layout` is a `struct` code."""
        if position < 0:
            raise ValueError
        return struct.unpack_from("<" + layout, self.data, position)[0]

    def locate(self, slot: int) -> int:
        """Return the position of a slot's value, or 0 if the table has none."""
        # The table points back to its vtable: two sizes, and then an offset for each slot, of 2 bytes each.
        vtable = self.position - self.read("i", self.position)
        entry = 4 + 2 * slot
        if entry >= self.read("H", vtable):
            return 0
        offset = self.read("H", vtable + entry)
        return self.position + offset if offset else 0

    def scalar(self, slot: int, layout: str) -> int:
        """Return the integer in a slot, or 0 if it is absent."""
        position = self.locate(slot)
        return self.read(layout, position) if position else 0

    def follow(self, position: int) -> _FlatTable:
        """Return the table that the offset at this position points to."""
        return _FlatTable(self.data, position + self.read("I", position))

    def child(self, slot: int) -> _FlatTable:
        """Return the table in a slot, which must be present."""
        position = self.locate(slot)
        if not position:
            raise ValueError
        return self.follow(position)

    def vector(self, slot: int, item_size: int) -> range:
        """Return the position of each item of the vector in a slot. An absent vector is empty."""
        if not self.locate(slot):
            return range(0)
        length_position = self.child(slot).position
        start = length_position + 4
        return range(start, start + item_size * self.read("I", length_position), item_size)

    def children(self, slot: int) -> Iterator[_FlatTable]:
        """Return the tables of the vector in a slot."""
        return map(self.follow, self.vector(slot, _OFFSET_SIZE))


class _Message(NamedTuple):
    """A schema, a dictionary or a batch of rows."""

    kind: int
    header: _FlatTable
    body: memoryview
    end: int  # the position in the file just after its body


def read_arrow(content: bytes, name: str, conventions: Conventions) -> Table:
    """Return the table in an Arrow file or stream. Each column is read when it is first used."""
    import polars as pl

    is_file = content.startswith(_MAGIC)
    with damage_reported(name, "Arrow", _MALFORMED):
        view = memoryview(content)
        schema, *messages = (
            _file_messages(view) if is_file else _stream_messages(view, name, conventions.notes)
        )
        batches = [message for message in messages if message.kind == _RECORD_BATCH]
        dictionaries = [message for message in messages if message.kind != _RECORD_BATCH]
        n_rows = sum(batch.header.scalar(_BATCH_LENGTH, "Q") for batch in batches)
        fields = list(schema.header.children(_SCHEMA_FIELDS))
        types_by_column = [_array_types(field) for field in fields]
        # polars reads every dictionary, whichever column is wanted.
        dictionary_bytes = sum(
            _decompressed_size(dictionary.header.child(_DICTIONARY_DATA), dictionary.body, slice(None))
            for dictionary in dictionaries
        )
        if is_file:
            names = list(pl.read_ipc_schema(io.BytesIO(content)))
        else:
            names = list(pl.read_ipc_stream(io.BytesIO(content[: schema.end])).schema)
        if n_rows >= _MAX_ROWS:
            raise ValueError
    if len(names) != len(fields):
        raise InputError(f"{name} has two columns of one name. Give each column a name of its own.")

    def load(position: int, ask: Ask) -> Column:
        description = f"Column {quote(names[position])} of {name}"
        if len(types_by_column[position]) > 1:
            raise Unreadable("is a list or a nested table", ONE_VALUE_REMEDY)
        with damage_reported(description, "Arrow", _MALFORMED):
            types_so_far = [array_type for types in types_by_column[: position + 1] for array_type in types]
            size = dictionary_bytes + _size_of_last_array(types_so_far, batches)
            refuse_column_expansion(size, n_rows, len(content), description)
            series = _read_series(content, position)
            if len(series) != n_rows:
                raise ValueError
            column = to_column(names[position], series, conventions, ask)
            is_ordered = _is_ordered_dictionary(fields[position])
        if is_ordered and not column.order:
            return replace(column, order=_category_order(content, position))
        return column

    return Table(names, load, Places.in_file(name, range(1, n_rows + 1)), notes=conventions.notes)


def _read_series(content: bytes, position: int) -> pl.Series:
    """Return the values of the column at this position."""
    import polars as pl

    if content.startswith(_MAGIC):
        return pl.read_ipc(content, columns=[position]).to_series()
    stream = io.BufferedReader(io.BytesIO(content))  # polars would copy a bare BytesIO whole
    return pl.read_ipc_stream(stream, columns=[position]).to_series()


def _message_at(content: memoryview, position: int) -> _Message:
    """Return the message at this position: the length of its metadata, the metadata, and then its body."""
    if content[position : position + 4] == _CONTINUATION:
        position += 4
    metadata_start = position + 4
    body_start = metadata_start + _FlatTable(content, 0).read("I", position)
    metadata = _root_table(content[metadata_start:body_start])
    end = body_start + metadata.scalar(_MESSAGE_BODY_LENGTH, "Q")
    if end > len(content):
        raise ValueError
    return _Message(
        kind=metadata.scalar(_MESSAGE_KIND, "B"),
        header=metadata.child(_MESSAGE_HEADER),
        body=content[body_start:end],
        end=end,
    )


def _root_table(buffer: memoryview) -> _FlatTable:
    """Return the outermost table of a FlatBuffer, to which its first bytes point."""
    return _FlatTable(buffer, 0).follow(0)


def _file_messages(content: memoryview) -> list[_Message]:
    """Return a file's schema, and then the dictionaries and batches that its footer lists."""
    if content[-len(_MAGIC) :] != _MAGIC:
        raise ValueError
    trailer_size = 4 + len(_MAGIC)  # the footer is followed by its length and the magic bytes
    footer_size = _FlatTable(content, 0).read("I", len(content) - trailer_size)
    footer = _root_table(content[-trailer_size - footer_size : -trailer_size])
    messages = [_Message(kind=_SCHEMA, header=footer.child(_FOOTER_SCHEMA), body=content[:0], end=0)]
    for slot in (_FOOTER_DICTIONARIES, _FOOTER_BATCHES):
        for block in footer.vector(slot, _BLOCK_SIZE):
            messages.append(_message_at(content, footer.read("Q", block)))
    return messages


def _stream_messages(content: memoryview, name: str, notes: list[str]) -> list[_Message]:
    """Return a stream's messages, of which the first is its schema. Add a note if it may be cut short."""
    messages = [_message_at(content, 0)]
    rest = content[messages[-1].end :]
    while rest[:8] not in _STREAM_ENDS:
        messages.append(_message_at(content, messages[-1].end))
        rest = content[messages[-1].end :]
    if any(rest[8:]):
        raise InputError(f"{name} goes on after the end of its Arrow stream. Export it again, as one.")
    later_kinds = {message.kind for message in messages[1:]}
    if messages[0].kind != _SCHEMA or not later_kinds <= {_DICTIONARY_BATCH, _RECORD_BATCH}:
        raise ValueError
    if not rest:
        notes.append(
            "The Arrow stream lacks its end marker, so it may be cut short. Check the number of rows."
        )
    return messages


def _array_types(field: _FlatTable) -> list[int]:
    """Return the type of each array that a batch holds for a column. A nested column has several."""
    if field.locate(_FIELD_DICTIONARY):  # a batch holds only the dictionary's codes
        return [_INTEGER_TYPE]
    types = [field.scalar(_FIELD_TYPE, "B")]
    for child in field.children(_FIELD_CHILDREN):
        types += _array_types(child)
    return types


def _is_ordered_dictionary(field: _FlatTable) -> bool:
    if not field.locate(_FIELD_DICTIONARY):
        return False
    return bool(field.child(_FIELD_DICTIONARY).scalar(_ENCODING_IS_ORDERED, "B"))


def _size_of_last_array(types: list[int], batches: list[_Message]) -> int:
    """Return the decompressed bytes, over all batches, of the last of the arrays with these types.

    `types` are those of a batch's first arrays. The earlier ones show where the last one's buffers start.
    """
    buffer_counts = [_BUFFER_COUNTS.get(array_type, _USUAL_BUFFER_COUNT) for array_type in types]
    n_fixed_buffers = sum(buffer_counts)
    n_view_arrays = sum(array_type in _VIEW_TYPES for array_type in types)
    size = 0
    for batch in batches:
        header = batch.header
        # polars would allocate memory for any length that an array states.
        last_node = header.vector(_BATCH_NODES, _NODE_SIZE)[len(types) - 1]
        if header.read("Q", last_node) != header.scalar(_BATCH_LENGTH, "Q"):
            raise ValueError
        count_positions = header.vector(_BATCH_VARIADIC_COUNTS, _COUNT_SIZE)[:n_view_arrays]
        further_counts = [header.read("Q", position) for position in count_positions]
        stop = n_fixed_buffers + sum(further_counts)
        start = stop - buffer_counts[-1]
        if types[-1] in _VIEW_TYPES:
            start -= further_counts[-1]
        size += _decompressed_size(header, batch.body, slice(start, stop))
    return size


def _decompressed_size(batch: _FlatTable, body: memoryview, buffers: slice) -> int:
    """Return the total bytes of some of a batch's buffers, once they are decompressed.

    In a compressed batch, a buffer starts with its full size, or with -1 if it is stored as it is.
    """
    total = 0
    for position in batch.vector(_BATCH_BUFFERS, _BUFFER_SIZE)[buffers]:
        offset, stored_size = struct.unpack_from("<QQ", batch.data, position)
        if offset + stored_size > len(body):
            raise ValueError
        stated_size = -1
        if stored_size and batch.locate(_BATCH_COMPRESSION):
            stated_size = struct.unpack_from("<q", body, offset)[0]
        # Any other negative size is taken as unsigned, and so as huge.
        total += stored_size if stated_size == -1 else stated_size % 2**64
    return total


def _category_order(content: bytes, position: int) -> tuple[str, ...]:
    """Return the order of a dictionary column's values, which polars drops, or nothing if pyarrow fails."""
    with suppress(Exception):  # the order only arranges the answer
        from pyarrow import ipc

        open_reader = ipc.open_file if content.startswith(_MAGIC) else ipc.open_stream
        reader = open_reader(content, options=ipc.IpcReadOptions(included_fields=[position]))
        return dictionary_order(reader.read_all()[0])
    return ()
