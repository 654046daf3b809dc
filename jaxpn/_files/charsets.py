"""From text in any encoding to UTF-8 with plain line ends."""

import codecs
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

from jaxpn._errors import InputError
from jaxpn._files.decoding import Irregular, whole_lines
from jaxpn._table.spelling import flag

START = 2**20  # bytes of a file that its code page and its delimiter are guessed from
_MARKS = [  # UTF-32's little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
_SURELY_UTF8 = re.compile(rb"[A-Za-z]\xc3[\x80-\xbf]|\xc3[\x80-\xbf][a-z]|(?:[\xc2-\xef][\x80-\xbf]+){4}")
_END = b"\x1a"  # DOS programs end a file with Ctrl-Z


def to_utf8(content: bytes, encoding: str | None, name: str, notes: list[str]) -> tuple[bytes, str]:
    """The text in UTF-8 with plain line ends, and the encoding that it had.

    A stray byte that is not text stays invalid, so that only its own column is refused.
    """
    given = encoding is not None
    encoding = encoding or _marked(content)
    if encoding is None and not (_is_binary(content) or _decodes(content, "utf-8") or _mixed(content)):
        encoding = _code_page(content, content[:START])
        notes.append(_guessed(encoding))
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
    return _plain_ends(content.replace(b"\0", b"\xff")).removesuffix(_END), encoding


class Transcoder:
    """`to_utf8` for a file that comes in blocks. What only the whole file could settle is `Irregular`."""

    def __init__(self, start: bytes, encoding: str | None) -> None:
        self._start, self._encoding = start, encoding or _marked(start)
        self._is_guess, self._has_runs = False, False

    @property
    def encoding(self) -> str:
        return self._encoding or "utf-8"

    @property
    def notes(self) -> list[str]:
        return [_guessed(self.encoding)] if self._is_guess else []

    def pieces(self, blocks: Iterable[bytes]) -> Iterator[bytes]:
        return whole_lines(self._plain(self._decoded(whole_lines(blocks))))

    def _plain(self, texts: Iterator[bytes]) -> Iterator[bytes]:
        held, line = b"", 1
        try:
            for text in texts:
                text = held + text
                while line == 1 and text.startswith(codecs.BOM_UTF8):
                    text = text.removeprefix(codecs.BOM_UTF8)
                if (zero := text.find(0)) >= 0:
                    line += text.count(b"\n", 0, zero)
                    raise Irregular(f"line {line} has a zero byte. Correct it")
                end = len(text.rstrip(b"\r" + _END))  # what follows decides what these mean
                text, held = _plain_ends(text[:end]), text[end:]
                line += text.count(b"\n")
                yield text
        except UnicodeError as error:
            line += getattr(error, "object", b"").count(b"\n", 0, getattr(error, "start", 0))
            raise Irregular(
                f"line {line} is not valid {self.encoding}. Correct it, or give the right {flag('encoding')}"
            ) from None
        yield _plain_ends(held).removesuffix(_END)

    def _decoded(self, pieces: Iterator[bytes]) -> Iterator[bytes]:
        decoder = None
        for piece in pieces:
            if self._encoding in (None, "utf-8") and piece.isascii():
                yield piece
                continue
            if self._encoding is None:
                self._is_guess = not (_decodes(piece, "utf-8") or _mixed(piece))
                self._encoding = _code_page(piece, self._start) if self._is_guess else "utf-8"
                self._has_runs = self._is_guess and _has_run(piece)
            elif self._is_guess and not piece.isascii():
                self._confirm(piece)
            decoder = decoder or codecs.getincrementaldecoder(self._encoding)()
            text = decoder.decode(piece)
            yield piece if self._encoding == "utf-8" else text.encode()
        if decoder:
            yield decoder.decode(b"", final=True).encode()

    def _confirm(self, piece: bytes) -> None:
        first_run = not self._has_runs and _has_run(piece)
        self._has_runs |= first_run
        if _mixed(piece) or (first_run and _code_page(piece, self._start) != self._encoding):
            raise Irregular(
                f"it starts like {self._encoding} and goes on otherwise. Give its {flag('encoding')}"
            )


def _marked(content: bytes) -> str | None:
    return next((own for mark, own in _MARKS if content.startswith(mark)), None) or _wide(content)


def _guessed(encoding: str) -> str:
    return (
        f"The file is not UTF-8, and was read as {encoding}. If letters look wrong, set {flag('encoding')}."
    )


def _plain_ends(text: bytes) -> bytes:
    if b"\r" not in text:
        return text
    return text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _has_run(content: bytes) -> bool:
    """Whether three bytes in a row are beyond ASCII."""
    return b"\x80\x80\x80" in content.translate(bytes(128) + b"\x80" * 128)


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


def _code_page(content: bytes, start: bytes) -> str:
    # Statistics do badly on a few accents among digits, which nearly always mean Western Windows.
    western = _decodes(content, "cp1252")
    if western and not _has_run(content):
        return "cp1252"
    from charset_normalizer import from_bytes

    sample = b"\n".join(line for line in start.splitlines()[:-1] if not line.isascii())
    for guess in from_bytes(sample or start):
        keeps_ascii = b"0,a".decode(guess.encoding, "replace") == "0,a"
        if keeps_ascii and not guess.encoding.startswith("utf") and _decodes(content, guess.encoding):
            return guess.encoding
    return "cp1252" if western else "latin-1"
