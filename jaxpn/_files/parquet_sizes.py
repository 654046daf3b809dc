"""The sizes that a Parquet file states for a column, which polars trusts and does not tell.

The footer and the headers of pages are in Thrift's compact protocol. It writes a structure's fields in order,
each as a byte for its number and type, and then its value. So regular expressions can find the few fields
that are needed. An integer is a varint: seven bits in each byte, the lowest first.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import IO, NamedTuple

_VARINT = rb"[\x80-\xff]{0,9}[\x00-\x7f]"
_NUMBER = b"(" + _VARINT + b")"
_VARINT_PATTERN = re.compile(_VARINT)
_BEFORE_NAME = rb"\x19\x18[\x80-\xff]?."  # a list of one string, and the length of that string
# After a column's name come its codec, number of values, full and stored size, and the offsets of its first
# page of data and of its dictionary.
_AFTER_NAME = rb"\x15.\x16%s\x16%s\x16%s(?:\x26%s(?:\x26%s)?)?" % ((_NUMBER,) * 5)
# A page starts with its kind, full and stored size, perhaps a checksum, and its number of values.
_PAGE_HEADER = re.compile(
    rb"\x15.\x15%s\x15%s(?:\x15%s)?[\x1c\x2c\x3c\x4c\x5c]\x15%s" % (_NUMBER, _NUMBER, _VARINT, _NUMBER), re.S
)
_PAGE_HEADER_BYTES = 1024  # enough for a header, unless its statistics hold long texts
_MAX_PAGES = 200  # enough for millions of rows; beyond them, the footer is believed

# The types of Thrift's fields, which are in the low four bits of a field's first byte.
_TYPE_BITS = 0x0F
_TRUE, _FALSE, _INT32, _INT64, _STRING, _STRUCTURE = 1, 2, 5, 6, 8, 12


class RowGroupSize(NamedTuple):
    """The size of one column in one row group."""

    n_values: int
    n_bytes: int  # when it is decompressed


def row_group_sizes(file: IO[bytes], footer: bytes, name: str) -> list[RowGroupSize]:
    """Return the column's size in each row group: the larger of what the footer and the pages state.

    Raise an OSError for a page with a negative size, for which polars would abort the process.
    """
    sizes = []
    n_pages_left = _MAX_PAGES
    for fields in _column_metadata(footer, name):
        n_values, full_size, stored_size, data_offset, dictionary_offset = map(_signed, fields)
        start = dictionary_offset if 0 < dictionary_offset < data_offset else data_offset
        page_sizes = list(islice(_page_sizes(file, start, start + stored_size), n_pages_left))
        n_pages_left -= len(page_sizes)
        sizes.append(RowGroupSize(n_values=n_values, n_bytes=max(full_size, sum(page_sizes))))
    return sizes


def value_counts(footer: bytes, name: str) -> list[int]:
    """Return the column's number of values in each row group."""
    return [_signed(fields[0]) for fields in _column_metadata(footer, name)]


def _column_metadata(footer: bytes, name: str) -> list[tuple[bytes, ...]]:
    """Return the five varints of `_AFTER_NAME` for each row group. An absent one is empty."""
    return re.findall(_BEFORE_NAME + re.escape(name.encode()) + _AFTER_NAME, footer, re.S)


def _page_sizes(file: IO[bytes], offset: int, end: int) -> Iterator[int]:
    """Yield the decompressed size of each page from `offset` to `end`, until a header cannot be parsed."""
    with suppress(IndexError, ValueError, RecursionError):  # polars reports a header that it cannot parse
        while 0 < offset < end:
            file.seek(offset)
            header = file.read(_PAGE_HEADER_BYTES)
            match = _PAGE_HEADER.match(header)
            if not match:
                return
            full_size, stored_size, n_values = map(_signed, match.groups())
            if min(full_size, stored_size, n_values) < 0:
                raise OSError("a page has a negative size")
            yield full_size
            offset += _end_of_structure(header, 0) + stored_size


def _unsigned(varint: bytes) -> int:
    number = 0
    for byte in reversed(varint):
        number = (number << 7) | (byte & 0x7F)
    return number


def _signed(varint: bytes) -> int:
    """Return a zigzag-encoded integer, for which 0, 1, 2, 3, ... stand for 0, -1, 1, -2, ..."""
    number = _unsigned(varint)
    return (number >> 1) ^ -(number & 1)


def _end_of_structure(data: bytes, offset: int) -> int:
    """Return the offset just after a structure of booleans, integers, strings and other structures."""
    while data[offset] != 0:  # a zero byte ends the structure
        field_type = data[offset] & _TYPE_BITS
        offset += 1
        if field_type in (_TRUE, _FALSE):  # the type is the value
            continue
        if field_type == _STRUCTURE:
            offset = _end_of_structure(data, offset)
            continue
        varint = _VARINT_PATTERN.match(data, offset)
        if varint is None or field_type not in (_INT32, _INT64, _STRING):
            raise ValueError
        offset = varint.end()
        if field_type == _STRING:  # the varint is its length
            offset += _unsigned(varint[0])
    return offset + 1
