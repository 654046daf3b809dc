"""From the bytes of a file to its content: decompression and text encodings."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from contextlib import suppress
from typing import IO, Any

from jaxpn._errors import InputError
from jaxpn._table.spelling import flag, listing, quote

MAX_DECOMPRESSED = 2**31
_MAX_RATIO = 500  # real tables shrink by 3 to 50 times; it applies beyond _SMALL bytes
_SMALL = 2**27
_PER_ROW = 256  # bytes that a row of a Parquet or Arrow column may take, however well they compress
BAD_ARCHIVE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)

_MARKS = [  # UTF-32's little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
_SURELY_UTF8 = re.compile(rb"[A-Za-z]\xc3[\x80-\xbf]|\xc3[\x80-\xbf][a-z]|(?:[\xc2-\xef][\x80-\xbf]+){4}")
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


def decompress(content: bytes, name: str) -> bytes:
    """What a gzip, bzip2, xz or one-file zip archive holds. Anything else, even a workbook, is kept."""
    stored = io.BytesIO(content)
    stream: IO[bytes] | Any = stored
    try:
        if content.startswith(b"\x1f\x8b"):
            stream = gzip.GzipFile(fileobj=stream)
        elif re.match(rb"BZh[1-9]1AY&SY", content):
            stream = bz2.BZ2File(stream)
        elif content.startswith(b"\xfd7zXZ\x00"):
            stream = lzma.LZMAFile(stream)  # noqa: SIM115 - it wraps memory
        elif content.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(stream)
            _refuse_expansion(sum(member.file_size for member in archive.infolist()), len(content), name)
            if _WORKBOOK_PARTS & set(archive.namelist()):
                return content
            files = [own for own in archive.namelist() if not own.endswith("/") and "__MACOSX" not in own]
            if len(files) != 1:
                raise InputError(f"{name} holds {listing(map(quote, files), 5)}. Unzip it and name one file.")
            stream = archive.open(files[0])
        elif content.startswith(b"\x28\xb5\x2f\xfd"):
            raise InputError(f"{name} is compressed with Zstandard. Decompress it first.")
        else:
            return content
        pieces, size = [], 0
        while piece := stream.read(2**24):
            pieces.append(piece)
            size += len(piece)
            _refuse_expansion(size, stored.tell(), name)
        return b"".join(pieces)
    except InputError:
        raise
    except BAD_ARCHIVE as error:
        raise InputError(
            f"{name} cannot be decompressed ({error}). It may be damaged or cut short: copy it again."
        ) from None


def _refuse_expansion(size: int, compressed: int, name: str) -> None:
    if size > min(MAX_DECOMPRESSED, max(_SMALL, _MAX_RATIO * compressed)):
        limit = f"{MAX_DECOMPRESSED >> 30} GiB" if size > MAX_DECOMPRESSED else f"{_MAX_RATIO} times its size"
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


def to_utf8(content: bytes, encoding: str | None, name: str, notes: list[str]) -> tuple[bytes, str]:
    """The text in UTF-8 with plain line ends, and the encoding that it had.

    A stray byte that is not text stays invalid, so that only its own column is refused.
    """
    given = encoding is not None
    if encoding is None:
        encoding = next((own for mark, own in _MARKS if content.startswith(mark)), None) or _wide(content)
    if encoding is None and not (_is_binary(content) or _decodes(content, "utf-8") or _mixed(content)):
        encoding = _code_page(content)
        notes.append(
            f"The file is not UTF-8, and was read as {encoding}. "
            f"If letters look wrong, set {flag('encoding')}."
        )
    encoding = encoding or "utf-8"
    if not (encoding == "utf-8" and (content.isascii() or _is_binary(content))):
        content = (
            _decoded(content, encoding, given, name, notes).lstrip("\ufeff").encode(errors="surrogateescape")
        )
    if _is_binary(content):
        raise InputError(
            f"{name} is not text, nor a Parquet, Arrow, Excel, Stata, SPSS, SAS or R file. "
            f"It may be damaged. Export it as CSV, or give its {flag('format')} or {flag('encoding')}."
        )
    content = content.replace(b"\0", b"\xff")
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content.removesuffix(b"\x1a"), encoding  # DOS programs end a file with Ctrl-Z


def _is_binary(content: bytes) -> bool:
    """A lone zero byte below the first line may be a bad value. A run of them has wiped something out."""
    first = content.find(b"\0")
    return first >= 0 and (
        b"\0\0" in content or b"\n" not in content[:first] or 100 * content.count(0) > len(content)
    )


def _decoded(content: bytes, encoding: str, given: bool, name: str, notes: list[str]) -> str:
    try:
        return content.decode(encoding)
    except UnicodeError as error:
        start = getattr(error, "start", 0)
    line = content.count(b"\n", 0, start) + 1
    with suppress(UnicodeError):
        decoder = codecs.getincrementaldecoder(encoding)("replace")
        text = decoder.decode(content)
        # Only other letters can show that a given encoding is right.
        if not given or not text.replace("\ufffd", "").isascii():
            if decoder.decode(b"", final=True):
                raise InputError(f"{name} is cut short: it ends inside a character. Copy or export it again.")
            notes.append(f"Line {line} is not valid {encoding}. Columns with such bytes cannot be used.")
            return text.replace("\ufffd", "\udcff")
    raise InputError(
        f"Line {line} of {name} is not valid {encoding}. Give the right {flag('encoding')}, "
        "or save the file as UTF-8."
    )


def _wide(content: bytes) -> str | None:
    """UTF-16 without a mark: digits and delimiters leave every other byte zero."""
    even, odd = content[0:4096:2], content[1:4096:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 3 * high.count(0) > len(high) and 10 * low.count(0) < len(low):
            return encoding
    return None


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        return content.isascii() or bool(content.decode(encoding))
    except UnicodeError:
        return False


def _mixed(content: bytes) -> bool:
    """In a file that is partly UTF-8, a code page would split a value such as "décès" in two."""
    # A line in another encoding can be valid UTF-8 by chance, but hardly as an accent beside a Latin letter
    # or as a whole word.
    lines = (line for line in content.splitlines() if not line.isascii())
    return any(_SURELY_UTF8.search(line) and _decodes(line, "utf-8") for line in lines)


def _code_page(content: bytes) -> str:
    # Statistics do badly on a few accents among digits, which nearly always mean Western Windows.
    western = _decodes(content, "cp1252")
    if western and not re.search(rb"[\x80-\xff]{3}", content):
        return "cp1252"
    from charset_normalizer import from_bytes

    sample = b"\n".join(line for line in content[: 2**20].splitlines()[:-1] if not line.isascii())
    for guess in from_bytes(sample or content[: 2**20]):
        keeps_ascii = b"0,a".decode(guess.encoding, "replace") == "0,a"
        if keeps_ascii and not guess.encoding.startswith("utf") and _decodes(content, guess.encoding):
            return guess.encoding
    return "cp1252" if western else "latin-1"
