"""From the bytes of a file to its content, whole or a piece at a time."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO, Any

from jaxpn._errors import InputError
from jaxpn._table.spelling import listing, quote

PIECE = 2**23  # bytes of a large file's text that are parsed at a time
LONGEST_ROW = 2**26
MAX_DECOMPRESSED = 2**31
_MAX_RATIO = 500  # real tables shrink by 3 to 50 times; it applies beyond _SMALL bytes
_SMALL = 2**27
_PER_ROW = 256  # bytes that a row of a Parquet or Arrow column may take, however well they compress
BAD_ARCHIVE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)

_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


class Irregular(Exception):
    """Text that cannot be read piece by piece. It carries the reason, with a remedy if there is one."""


def decompress(content: bytes, name: str) -> bytes:
    """What a gzip, bzip2, xz or one-file zip archive holds. Anything else, even a workbook, is kept."""
    stored = io.BytesIO(content)
    inner = unpacked(stored, name, MAX_DECOMPRESSED)
    return content if inner is stored else b"".join(blocks_of(inner, stored, name, MAX_DECOMPRESSED, 2**24))


def unpacked(stored: IO[bytes], name: str, most: float) -> Any:
    """The file inside a compressed one, which may expand to `most` bytes, or else the file itself."""
    start, size = stored.read(10), stored.seek(0, io.SEEK_END)
    stored.seek(0)
    if start.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=stored)
    if re.match(rb"BZh[1-9]1AY&SY", start):
        return bz2.BZ2File(stored)
    if start.startswith(b"\xfd7zXZ\x00"):
        return lzma.LZMAFile(stored)
    if start.startswith(b"\x28\xb5\x2f\xfd"):
        raise InputError(f"{name} is compressed with Zstandard. Decompress it first.")
    if not start.startswith(b"PK\x03\x04"):
        return stored
    with _archive_reported(name):
        archive = zipfile.ZipFile(stored)
        _refuse_expansion(sum(member.file_size for member in archive.infolist()), size, name, most)
        if _WORKBOOK_PARTS & set(archive.namelist()):
            stored.seek(0)
            return stored
        files = [own for own in archive.namelist() if not own.endswith("/") and "__MACOSX" not in own]
        if len(files) != 1:
            raise InputError(f"{name} holds {listing(map(quote, files), 5)}. Unzip it and name one file.")
        return archive.open(files[0])


def blocks_of(inner: IO[bytes], stored: IO[bytes], name: str, most: float, size: int) -> Iterator[bytes]:
    """The content of an `unpacked` file, `size` bytes at a time."""
    total = 0
    with _archive_reported(name):
        while block := inner.read(size):
            total += len(block)
            _refuse_expansion(total, stored.tell(), name, most)
            yield block


@contextmanager
def _archive_reported(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except BAD_ARCHIVE as error:
        raise InputError(
            f"{name} cannot be decompressed ({error}). It may be damaged or cut short: copy it again."
        ) from None


def may_expand_to(size: int, compressed: int) -> bool:
    return size <= max(_SMALL, _MAX_RATIO * compressed)


def _refuse_expansion(size: int, compressed: int, name: str, most: float) -> None:
    if size > most or not may_expand_to(size, compressed):
        limit = f"{MAX_DECOMPRESSED >> 30} GiB" if size > most else f"{_MAX_RATIO} times its size"
        raise InputError(
            f"{name} expands to more than {limit}, the limit for a compressed file. "
            "Decompress it first, or convert it to Parquet."
        )


def refuse_inner_expansion(size: int, rows: int, stored: int, name: str) -> None:
    """Refuses a column that would take `size` bytes at once, out of all proportion to its file."""
    if size > max(_SMALL, _MAX_RATIO * stored, min(MAX_DECOMPRESSED, _PER_ROW * rows)):
        raise InputError(
            f"{name} expands to {size >> 20:,} MiB, more than {_MAX_RATIO} times the size of the file, which "
            "is the limit. The file may be damaged. If it is not, save it without compression."
        )


def whole_lines(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """The same text in pieces that end with a line."""
    rest = b""
    for block in blocks:
        if end := block.rfind(b"\n") + 1 or block.rfind(b"\r") + 1:
            yield rest + memoryview(block)[:end] if rest else block[:end]
            rest = b""
        rest += block[end:]
        if len(rest) > LONGEST_ROW:
            raise Irregular(f"it has a line of more than {LONGEST_ROW >> 20} MiB")
    if rest:
        yield rest
