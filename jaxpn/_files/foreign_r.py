"""R's character vectors, which stay as they are stored until they are used.

rdata makes several objects for each string, and that is nearly all of its time. The worker runs this file,
so it imports nothing from jaxpn either.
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

_HEAD = struct.Struct(">ii")  # a string's flags, and its length, which is -1 for NA
_STRING, _HAS_ATTRIBUTES = 9, 0x200
_MARKS = ((8, "utf-8"), (4, "latin-1"), (64, "ascii"), (2, "utf-8"))  # the last is for raw bytes
# R reads Latin-1 as Windows-1252, which has dashes, quotation marks and the euro in place of control codes.
_WINDOWS_1252 = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 160)}
_RUN, _SHORT = 256, 128  # so many strings, each of fewer bytes than this, are passed over in one match


def parse(content: bytes) -> Any:
    """rdata's objects. The value of a character vector is mostly bytes, for `texts`."""
    parser = _parser()
    expanders = dict(parser.DEFAULT_ALTREP_MAP)
    expanders[b"deferred_string"] = _deferred_strings
    expanders[b"compact_intseq"] = _integer_sequence
    expanders[b"wrap_list"] = expanders[b"wrap_real"]  # every wrapper holds its vector in the same way
    extension = ".rda" if content.startswith(b"RD") else ".rds"
    return parser.parse_data(content, altrep_constructor_dict=expanders, extension=extension)


def _deferred_strings(state: Any) -> tuple[Any, list[Any]]:
    """Return the strings of `as.character(numbers)`, which R stores as the numbers.

    rdata would spell a missing integer as a number, and give more than R's 15 digits.
    """
    numbers, penalty = state.value  # the second is R's option scipen
    values = np.ma.filled(np.ma.asarray(numbers.value, np.float64), np.nan)
    distinct, codes = np.unique(values, return_inverse=True)
    rounded = replace(numbers, value=[float(f"{value:.15g}") for value in distinct])
    info, strings = _parser().DEFAULT_ALTREP_MAP[b"deferred_string"](replace(state, value=(rounded, penalty)))
    for position in np.flatnonzero(np.isnan(distinct)):
        strings[position].value = None
    return info, [strings[code] for code in codes]


def _integer_sequence(state: Any) -> tuple[Any, np.ndarray]:
    """Return the integers of `from:to`. rdata would drop the last two of a falling sequence."""
    info, _ = _parser().DEFAULT_ALTREP_MAP[b"compact_intseq"](state)
    length, start, step = map(int, state.value)
    return info, np.arange(start, start + length * step, step).astype(np.int32)


def texts(stored: bytes, encoding: str) -> list[str | None]:
    """The strings of a character vector, which follow its length."""
    found, known, at = [], dict[bytes, str | None](), 4
    while at < len(stored):
        flags, length = _HEAD.unpack_from(stored, at)
        cell = stored[at : (at := at + 8 + max(length, 0))]
        if cell not in known:
            known[cell] = text(None if length < 0 else cell[8:], flags >> 12, encoding)
        found.append(known[cell])
    return found


def count(stored: bytes) -> int:
    return int.from_bytes(stored[:4], signed=True)


def text(stored: bytes | None, marks: int, encoding: str) -> str | None:
    """In its own encoding, if R marked one. A byte that is not valid becomes a lone surrogate."""
    if stored is None:
        return None
    for attempt in (next((own for mark, own in _MARKS if marks & mark), encoding), "utf-8"):
        with suppress(UnicodeDecodeError):
            decoded = stored.decode(attempt)
            is_latin_1 = not decoded.isascii() and codecs.lookup(attempt).name == "iso8859-1"
            return decoded.translate(_WINDOWS_1252) if is_latin_1 else decoded
    return stored.decode("utf-8", "replace").replace("\ufffd", "\udcff")


@cache
def _parser() -> Any:
    """rdata's parser, changed for good, as it may be only in the worker's process."""
    if "rdata" not in sys.modules and (spec := find_spec("rdata")):
        sys.modules["rdata"] = module_from_spec(spec)  # not run: it would import pandas and xarray
    import rdata.parser._xdr as xdr

    class Skipping(xdr.ParserXDR):
        def _parse_vector_value(self, *references: Any) -> Any:  # type: ignore[override]
            data, start = self.file.getvalue(), self.file.tell()
            if end := _after_strings(data, start):
                return self.file.read(end - start)
            return super()._parse_vector_value(*references)

    xdr.ParserXDR = Skipping  # type: ignore[misc]
    sys.setrecursionlimit(2 * sys.getrecursionlimit())  # each nested list now takes one more call
    return sys.modules["rdata.parser"]


def _after_strings(data: bytes, at: int) -> int | None:
    """Where the vector ends, if it holds only plain strings. Anything else is for rdata to read or refuse."""
    left, at = count(data[at : at + 4]), at + 4
    if left <= 0:
        return None
    for run in (min(_RUN, left - done) for done in range(0, left, _RUN)):
        if run == _RUN and (match := _short_strings().match(data, at)):
            at = match.end()
            continue
        for _ in range(run):
            flags, length = _HEAD.unpack_from(data, at) if at + 8 <= len(data) else (0, 0)
            if flags & (255 | _HAS_ATTRIBUTES) != _STRING or length < -1:
                return None
            at += 8 + max(length, 0)
    return at if at <= len(data) else None


@cache
def _short_strings() -> re.Pattern[bytes]:
    plain = b"".join(rb"\x%02x" % byte for byte in range(256) if not byte << 8 & _HAS_ATTRIBUTES)
    bodies = b"|".join(rb"\x%02x.{%d}" % (length, length) for length in range(_SHORT))
    return re.compile(rb"(?:..[%s]\x%02x(?:\xff{4}|\0\0\0(?:%s))){%d}" % (plain, _STRING, bodies, _RUN), re.S)
