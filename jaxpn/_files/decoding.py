"""Decompression of a file, whole or a block at a time, within limits on how far it may expand."""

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

PIECE_BYTES = 2**23  # so much of a large file's text is parsed at a time
MAX_ROW_BYTES = 2**26  # a row is held whole, so a text without line ends must not fill memory
MAX_DECOMPRESSED = 2**31  # bytes of a compressed file's content that may be loaded at once
_MAX_RATIO = 500  # of content to stored size; real tables shrink by 3 to 50 times
_ALWAYS_ALLOWED_BYTES = 2**27  # content up to this size does no harm, whatever its ratio
_ALLOWED_BYTES_PER_ROW = 256  # of a Parquet or Arrow column, however well it compresses
_BLOCK_BYTES = 2**24  # the limits are checked after each block, long before memory is full

ZIP_SIGNATURE = b"PK\x03\x04"
_SIGNATURE_BYTES = 10  # bzip2's is the longest
_WORKBOOK_MEMBERS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}  # of xlsx, xlsb and ods files
ARCHIVE_ERRORS = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


class NotStreamable(Exception):
    """The text cannot be read piece by piece. The message gives the reason, and a remedy if there is one."""


def decompress(content: bytes, name: str) -> bytes:
    """Return what a gzip, bzip2, xz or one-file zip archive holds.

    Anything else, including a zipped workbook, is returned as it is.
    """
    stored = io.BytesIO(content)
    decompressed = open_decompressed(stored, name, MAX_DECOMPRESSED)
    if decompressed is stored:
        return content
    return b"".join(read_blocks(decompressed, stored, name, MAX_DECOMPRESSED, _BLOCK_BYTES))


def open_decompressed(stored: IO[bytes], name: str, max_bytes: float) -> Any:
    """Return a binary file object for the content of a compressed file, or else `stored` itself.

    A zip archive states its full size, and is refused at once if that exceeds `max_bytes`.
    """
    signature = stored.read(_SIGNATURE_BYTES)
    stored_size = stored.seek(0, io.SEEK_END)
    stored.seek(0)
    if signature.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=stored)
    if re.match(rb"BZh[1-9]1AY&SY", signature):
        return bz2.BZ2File(stored)
    if signature.startswith(b"\xfd7zXZ\x00"):
        return lzma.LZMAFile(stored)
    if signature.startswith(b"\x28\xb5\x2f\xfd"):
        raise InputError(f"{name} is compressed with Zstandard. Decompress it first.")
    if signature.startswith(ZIP_SIGNATURE):
        return _open_zip_member(stored, stored_size, name, max_bytes)
    return stored


def read_blocks(
    decompressed: IO[bytes], stored: IO[bytes], name: str, max_bytes: float, block_bytes: int
) -> Iterator[bytes]:
    """Yield the content of a file from `open_decompressed`. Raise an InputError if it expands too far."""
    total_bytes = 0
    with _archive_errors_reported(name):
        while block := decompressed.read(block_bytes):
            total_bytes += len(block)
            _refuse_expansion(total_bytes, stored.tell(), name, max_bytes)
            yield block


def may_expand_to(size: int, stored_size: int) -> bool:
    """Return whether a file of `stored_size` bytes is allowed to hold `size` bytes of content."""
    return size <= max(_ALWAYS_ALLOWED_BYTES, _MAX_RATIO * stored_size)


def refuse_column_expansion(size: int, n_rows: int, stored_size: int, name: str) -> None:
    """Raise an InputError if a column would take `size` bytes at once, out of all proportion to its file."""
    allowed_by_rows = min(MAX_DECOMPRESSED, _ALLOWED_BYTES_PER_ROW * n_rows)
    if not may_expand_to(size, stored_size) and size > allowed_by_rows:
        raise InputError(
            f"{name} expands to {size >> 20:,} MiB, more than {_MAX_RATIO} times the size of the file, which "
            "is the limit. The file may be damaged. If it is not, save it without compression."
        )


def whole_lines(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """Yield the same text in pieces that end at a line end. Only the last piece may lack one."""
    partial_line = b""
    for block in blocks:
        end = block.rfind(b"\n") + 1
        if not end:
            end = block.rfind(b"\r") + 1
        if end:
            # The memoryview saves a copy of the block before it is joined.
            yield (partial_line + memoryview(block)[:end]) if partial_line else block[:end]
            partial_line = b""
        partial_line += block[end:]
        if len(partial_line) > MAX_ROW_BYTES:
            raise NotStreamable(f"it has a line of more than {MAX_ROW_BYTES >> 20} MiB")
    if partial_line:
        yield partial_line


def _open_zip_member(stored: IO[bytes], stored_size: int, name: str, max_bytes: float) -> IO[bytes]:
    """Return the one file in a zip archive, or `stored` itself if the archive is a workbook."""
    with _archive_errors_reported(name):
        archive = zipfile.ZipFile(stored)
        full_size = sum(member.file_size for member in archive.infolist())
        _refuse_expansion(full_size, stored_size, name, max_bytes)
        members = archive.namelist()
        if _WORKBOOK_MEMBERS & set(members):
            stored.seek(0)
            return stored
        files = [member for member in members if not member.endswith("/") and "__MACOSX" not in member]
        if len(files) != 1:
            raise InputError(f"{name} holds {listing(map(quote, files), 5)}. Unzip it and name one file.")
        return archive.open(files[0])


@contextmanager
def _archive_errors_reported(name: str) -> Iterator[None]:
    """Turn a failure to decompress into an InputError."""
    try:
        yield
    except InputError:
        raise
    except ARCHIVE_ERRORS as error:
        raise InputError(
            f"{name} cannot be decompressed ({error}). It may be damaged or cut short: copy it again."
        ) from None


def _refuse_expansion(size: int, stored_size: int, name: str, max_bytes: float) -> None:
    """Raise an InputError if `size` bytes of content are too many, in all or for so small a file."""
    if size > max_bytes:
        limit = f"{MAX_DECOMPRESSED >> 30} GiB"
    elif not may_expand_to(size, stored_size):
        limit = f"{_MAX_RATIO} times its size"
    else:
        return
    raise InputError(
        f"{name} expands to more than {limit}, the limit for a compressed file. "
        "Decompress it first, or convert it to Parquet."
    )
