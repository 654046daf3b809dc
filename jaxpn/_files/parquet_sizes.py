"""The sizes that a Parquet file states for a column, which polars trusts and does not tell."""

import re
from contextlib import suppress
from typing import IO

_VARINT = rb"[\x80-\xff]{0,9}[\x00-\x7f]"
_NUMBER = b"(" + _VARINT + b")"
# Thrift writes a structure's fields in order. After a column's name come its codec, number of values, full
# and stored size, and the places of its first page of data and of its dictionary.
_AFTER_NAME = rb"\x15.\x16%s\x16%s\x16%s(?:\x26%s(?:\x26%s)?)?" % ((_NUMBER,) * 5)
# A page starts with its kind, full and stored size, perhaps a checksum, and its number of values.
_PAGE = re.compile(
    rb"\x15.\x15%s\x15%s(?:\x15%s)?[\x1c\x2c\x3c\x4c\x5c]\x15%s" % (_NUMBER, _NUMBER, _VARINT, _NUMBER), re.S
)
_FIELD = re.compile(_VARINT)
_MOST_PAGES = 200  # enough for millions of rows; beyond them, the footer is believed


def groups(file: IO[bytes], footer: bytes, name: str) -> list[tuple[int, int]]:
    """The rows and decompressed size of the column in each row group.

    Raises OSError for a page with a negative size, for which polars would abort the process.
    """
    found, pages = [], 0
    for match in _stated(footer, name):
        rows, size, stored, data, dictionary = map(_signed, match)
        at = dictionary if 0 < dictionary < data else data
        end, paged = at + stored, 0
        with suppress(IndexError, ValueError, RecursionError):  # polars reports a header that it cannot parse
            while 0 < at < end and pages < _MOST_PAGES:
                file.seek(at)
                if not (page := _PAGE.match(header := file.read(1024))):
                    break
                full, packed, values = map(_signed, page.groups())
                if min(full, packed, values) < 0:
                    raise OSError("a page has a negative size")
                paged, pages = paged + full, pages + 1
                at += _after_structure(header, 0) + packed
        found.append((rows, max(size, paged)))
    return found


def values(footer: bytes, name: str) -> list[int]:
    """The column's number of values in each row group."""
    return [_signed(match[0]) for match in _stated(footer, name)]


def _stated(footer: bytes, name: str) -> list[tuple[bytes, ...]]:
    return re.findall(rb"\x19\x18[\x80-\xff]?." + re.escape(name.encode()) + _AFTER_NAME, footer, re.S)


def _unsigned(varint: bytes) -> int:
    number = 0
    for byte in varint[::-1]:
        number = number << 7 | byte & 127
    return number


def _signed(varint: bytes) -> int:
    number = _unsigned(varint)
    return number >> 1 ^ -(number & 1)


def _after_structure(data: bytes, at: int) -> int:
    """Where a structure of booleans, integers, strings and other structures ends."""
    while field := data[at]:
        kind, at = field & 15, at + 1
        if kind == 12:
            at = _after_structure(data, at)
        elif kind in (5, 6, 8) and (number := _FIELD.match(data, at)):
            at = number.end() + (_unsigned(number[0]) if kind == 8 else 0)
        elif kind not in (1, 2):
            raise ValueError
    return at + 1
