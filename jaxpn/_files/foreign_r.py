"""Parsing of R files, in which character vectors stay as they are stored until they are used.

rdata makes several objects for each string, and that is nearly all of its time. The worker runs this file,
so it imports nothing from jaxpn either.

A stored character vector is its length, and then for each string its flags, its length in bytes, and those
bytes. The numbers are big-endian and take 4 bytes each (R Internals, section "Serialization Formats").
"""

import codecs
import re
import struct
import sys
from contextlib import suppress
from dataclasses import replace
from functools import cache
from importlib.util import find_spec, module_from_spec
from typing import Any

import numpy as np

_LENGTH_BYTES = 4
_STRING_HEAD = struct.Struct(">ii")  # a string's flags, and its length, which is -1 for NA
_HEAD_BYTES = _STRING_HEAD.size

# The parts of a string's flags.
_TYPE_BITS = 0xFF
_STRING_TYPE = 9  # CHARSXP
_HAS_ATTRIBUTES = 0x200
_MARKS_SHIFT = 12  # the marks of its encoding start at this bit
_ENCODING_MARKS = ((8, "utf-8"), (4, "latin-1"), (64, "ascii"), (2, "utf-8"))  # the last is for raw bytes
# R reads Latin-1 as Windows-1252, which has dashes, quotation marks and the euro in place of control codes.
_WINDOWS_1252 = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 160)}

# One regular expression passes over so many strings at once, if each has fewer bytes than the second number.
_STRINGS_PER_MATCH = 256
_SHORT_STRING_BYTES = 128


def parse(content: bytes) -> Any:
    """Return rdata's parsed objects. The value of a character vector is mostly bytes, for `decode_vector`."""
    parser = _patched_parser()
    # These expand R's compact representations of vectors (ALTREP).
    expanders = dict(parser.DEFAULT_ALTREP_MAP)
    expanders[b"deferred_string"] = _deferred_strings
    expanders[b"compact_intseq"] = _integer_sequence
    expanders[b"wrap_list"] = expanders[b"wrap_real"]  # every wrapper holds its vector in the same way
    extension = ".rda" if content.startswith(b"RD") else ".rds"
    return parser.parse_data(content, altrep_constructor_dict=expanders, extension=extension)


def vector_length(stored: bytes) -> int:
    """Return the number of strings in a stored character vector."""
    return int.from_bytes(stored[:_LENGTH_BYTES], signed=True)


def decode_vector(stored: bytes, encoding: str) -> list[str | None]:
    """Return the strings of a stored character vector, with None for NA. Equal ones are decoded once."""
    strings = []
    decoded: dict[bytes, str | None] = {}
    offset = _LENGTH_BYTES
    while offset < len(stored):
        flags, length = _STRING_HEAD.unpack_from(stored, offset)
        end = offset + _HEAD_BYTES + max(length, 0)
        record = stored[offset:end]
        if record not in decoded:
            body = None if length < 0 else record[_HEAD_BYTES:]
            decoded[record] = decode_string(body, flags >> _MARKS_SHIFT, encoding)
        strings.append(decoded[record])
        offset = end
    return strings


def decode_string(stored: bytes | None, marks: int, default_encoding: str) -> str | None:
    """Return a string in the encoding that R marked or else the default, and failing that in UTF-8.

    A byte that is not valid becomes a lone surrogate.
    """
    if stored is None:
        return None
    marked_encodings = (encoding for mark, encoding in _ENCODING_MARKS if marks & mark)
    for encoding in (next(marked_encodings, default_encoding), "utf-8"):
        with suppress(UnicodeDecodeError):
            text = stored.decode(encoding)
            is_latin_1 = not text.isascii() and codecs.lookup(encoding).name == "iso8859-1"
            return text.translate(_WINDOWS_1252) if is_latin_1 else text
    return stored.decode("utf-8", "replace").replace("\ufffd", "\udcff")


def _deferred_strings(state: Any) -> tuple[Any, list[Any]]:
    """Return the strings of `as.character(numbers)`, which R stores as the numbers.

    rdata would spell a missing integer as a number, and give more than R's 15 digits.
    """
    numbers, penalty = state.value  # the second is R's option scipen
    values = np.ma.filled(np.ma.asarray(numbers.value, np.float64), np.nan)
    distinct, codes = np.unique(values, return_inverse=True)
    rounded = replace(numbers, value=[float(f"{value:.15g}") for value in distinct])
    expand = _patched_parser().DEFAULT_ALTREP_MAP[b"deferred_string"]
    info, strings = expand(replace(state, value=(rounded, penalty)))
    for position in np.flatnonzero(np.isnan(distinct)):
        strings[position].value = None
    return info, [strings[code] for code in codes]


def _integer_sequence(state: Any) -> tuple[Any, np.ndarray]:
    """Return the integers of `from:to`. rdata would drop the last two of a falling sequence."""
    info, _ = _patched_parser().DEFAULT_ALTREP_MAP[b"compact_intseq"](state)
    length, start, step = map(int, state.value)
    return info, np.arange(start, start + length * step, step).astype(np.int32)


@cache
def _patched_parser() -> Any:
    """Return rdata's parser module, changed so that it leaves character vectors as bytes.

    The change lasts, so this may be called only in the worker's process.
    """
    if "rdata" not in sys.modules and (spec := find_spec("rdata")):
        sys.modules["rdata"] = module_from_spec(spec)  # not run: it would import pandas and xarray
    import rdata.parser._xdr as xdr

    class StringSkippingParser(xdr.ParserXDR):
        def _parse_vector_value(self, *references: Any) -> Any:  # type: ignore[override]
            start = self.file.tell()
            end = _end_of_strings(self.file.getvalue(), start)
            if end is None:
                return super()._parse_vector_value(*references)
            return self.file.read(end - start)

    xdr.ParserXDR = StringSkippingParser  # type: ignore[misc]
    sys.setrecursionlimit(2 * sys.getrecursionlimit())  # each nested list now takes one more call
    return sys.modules["rdata.parser"]


def _end_of_strings(data: bytes, offset: int) -> int | None:
    """Return where the vector at `offset` ends, if it holds only strings without attributes.

    Return None for any other vector, which is for rdata to read or refuse.
    """
    n_strings = vector_length(data[offset : offset + _LENGTH_BYTES])
    if n_strings <= 0:
        return None
    offset += _LENGTH_BYTES
    for n_done in range(0, n_strings, _STRINGS_PER_MATCH):
        batch_size = min(_STRINGS_PER_MATCH, n_strings - n_done)
        if batch_size == _STRINGS_PER_MATCH and (match := _short_strings_pattern().match(data, offset)):
            offset = match.end()
            continue
        for _ in range(batch_size):
            if offset + _HEAD_BYTES > len(data):
                return None
            flags, length = _STRING_HEAD.unpack_from(data, offset)
            if flags & (_TYPE_BITS | _HAS_ATTRIBUTES) != _STRING_TYPE or length < -1:
                return None
            offset += _HEAD_BYTES + max(length, 0)
    return offset if offset <= len(data) else None


@cache
def _short_strings_pattern() -> re.Pattern[bytes]:
    """Return the pattern for `_STRINGS_PER_MATCH` stored strings, each of which is short or NA."""
    # The third byte of the flags must not mark attributes, and the fourth is the type.
    without_attributes = b"".join(
        rb"\x%02x" % byte for byte in range(256) if not (byte << 8) & _HAS_ATTRIBUTES
    )
    flags = rb"..[%s]\x%02x" % (without_attributes, _STRING_TYPE)
    # A pattern cannot use a length that it has read, so it has one alternative for each.
    last_length_byte_and_text = b"|".join(
        rb"\x%02x.{%d}" % (size, size) for size in range(_SHORT_STRING_BYTES)
    )
    na_or_text = rb"(?:\xff{4}|\0\0\0(?:%s))" % last_length_byte_and_text
    return re.compile(rb"(?:%s%s){%d}" % (flags, na_or_text, _STRINGS_PER_MATCH), re.S)
