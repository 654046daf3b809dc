"""Conversion of text in any encoding to UTF-8 whose lines end with a line feed.

An encoding that is not given is taken from a byte order mark, or from the zero bytes of UTF-16. Failing
these, the text is UTF-8 if it can be, and otherwise a code page is guessed.
"""

import codecs
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

from jaxpn._errors import InputError
from jaxpn._files.decoding import NotStreamable, whole_lines
from jaxpn._table.spelling import flag

SAMPLE_BYTES = 2**20  # a file's code page and its delimiter are guessed from so much of its start
_UTF16_SAMPLE_BYTES = 4096  # the pattern of zero bytes shows within a few lines
_BYTE_ORDER_MARKS = [  # UTF-32 comes first, since its little-endian mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
# A line in another encoding can be valid UTF-8 by accident, but hardly as an accented letter beside a Latin
# one, or as a whole word of four letters beyond ASCII.
_SURELY_UTF8 = re.compile(rb"[A-Za-z]\xc3[\x80-\xbf]|\xc3[\x80-\xbf][a-z]|(?:[\xc2-\xef][\x80-\xbf]+){4}")
_HIGH_BIT_ONLY = bytes(128) + b"\x80" * 128  # a translation table: ASCII to 0, and all else to 128
_CTRL_Z = b"\x1a"  # DOS programs end a file with it


def to_utf8(content: bytes, encoding: str | None, name: str, notes: list[str]) -> tuple[bytes, str]:
    """Return the text in UTF-8 with line feeds, and the encoding that it had.

    A stray byte that is not text stays invalid, so that only its own column is refused.
    """
    is_given = encoding is not None
    encoding = encoding or _evident_encoding(content)
    if encoding is None and not _is_binary(content) and not _is_at_least_partly_utf8(content):
        encoding = _guess_code_page(content, content[:SAMPLE_BYTES])
        notes.append(_guess_note(encoding))
    encoding = encoding or "utf-8"

    can_skip_decoding = encoding == "utf-8" and (content.isascii() or _is_binary(content))
    if not can_skip_decoding:
        text = _decode(content, encoding, is_given, name, notes).lstrip("\ufeff")
        content = text.encode(errors="surrogateescape")
        del text  # it is as large as the file
    if _is_binary(content):
        raise InputError(
            f"{name} is not text, nor a Parquet, Arrow, Excel, Stata, SPSS, SAS or R file. "
            f"It may be damaged. Export it as CSV, or give its {flag('format')} or {flag('encoding')}."
        )
    # A lone zero byte becomes one that is never valid in UTF-8.
    return _with_line_feeds(content.replace(b"\0", b"\xff")).removesuffix(_CTRL_Z), encoding


class Transcoder:
    """The work of `to_utf8` for a file that comes in blocks, of which `sample` is the start.

    Where only the whole file could settle a question, it raises NotStreamable.
    """

    def __init__(self, sample: bytes, encoding: str | None) -> None:
        self._sample = sample
        self._encoding = encoding or _evident_encoding(sample)  # None until a byte beyond ASCII is seen
        self._is_guess = False
        self._has_seen_run = False  # of bytes beyond ASCII, which change how a code page is guessed

    @property
    def encoding(self) -> str:
        """The encoding of the text so far."""
        return self._encoding or "utf-8"

    @property
    def notes(self) -> list[str]:
        """A note for the user, if the encoding was guessed."""
        return [_guess_note(self.encoding)] if self._is_guess else []

    def pieces(self, blocks: Iterable[bytes]) -> Iterator[bytes]:
        """Return the text of the blocks in UTF-8, in pieces of whole lines."""
        in_utf8 = self._in_utf8(whole_lines(blocks))
        return whole_lines(self._cleaned(in_utf8))

    def _in_utf8(self, pieces: Iterator[bytes]) -> Iterator[bytes]:
        """Yield each piece in UTF-8. The first piece beyond ASCII settles an unknown encoding."""
        decoder = None
        for piece in pieces:
            if self._encoding in (None, "utf-8") and piece.isascii():
                yield piece
                continue
            if self._encoding is None:
                self._is_guess = not _is_at_least_partly_utf8(piece)
                self._encoding = _guess_code_page(piece, self._sample) if self._is_guess else "utf-8"
                self._has_seen_run = self._is_guess and _has_non_ascii_run(piece)
            elif self._is_guess and not piece.isascii():
                self._confirm_guess(piece)
            if decoder is None:
                decoder = codecs.getincrementaldecoder(self._encoding)()
            text = decoder.decode(piece)  # UTF-8 is decoded too, to check it
            yield piece if self._encoding == "utf-8" else text.encode()
        if decoder is not None:
            yield decoder.decode(b"", final=True).encode()

    def _confirm_guess(self, piece: bytes) -> None:
        """Raise NotStreamable if a later piece contradicts the code page that was guessed."""
        is_first_run = not self._has_seen_run and _has_non_ascii_run(piece)
        self._has_seen_run |= is_first_run
        if _has_utf8_line(piece) or (
            is_first_run and _guess_code_page(piece, self._sample) != self._encoding
        ):
            raise NotStreamable(
                f"it starts like {self._encoding} and goes on otherwise. Give its {flag('encoding')}"
            )

    def _cleaned(self, texts: Iterator[bytes]) -> Iterator[bytes]:
        """Yield the UTF-8 texts with line feeds, and without a byte order mark or a final Ctrl-Z."""
        undecided = b""  # carriage returns and Ctrl-Z at the end, whose meaning depends on what follows
        line = 1
        try:
            for text in texts:
                text = undecided + text
                while line == 1 and text.startswith(codecs.BOM_UTF8):
                    text = text.removeprefix(codecs.BOM_UTF8)
                first_zero = text.find(0)
                if first_zero >= 0:
                    line += text.count(b"\n", 0, first_zero)
                    raise NotStreamable(f"line {line} has a zero byte. Correct it")
                end = len(text.rstrip(b"\r" + _CTRL_Z))
                undecided = text[end:]
                text = _with_line_feeds(text[:end])
                line += text.count(b"\n")
                yield text
        except UnicodeError as error:
            bad_piece = getattr(error, "object", b"")
            line += bad_piece.count(b"\n", 0, getattr(error, "start", 0))
            raise NotStreamable(
                f"line {line} is not valid {self.encoding}. Correct it, or give the right {flag('encoding')}"
            ) from None
        yield _with_line_feeds(undecided).removesuffix(_CTRL_Z)


def _evident_encoding(content: bytes) -> str | None:
    """Return the encoding that a byte order mark or the zero bytes of UTF-16 show, or None."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    # In UTF-16, digits and delimiters have a high byte of zero, and few characters have a low byte of zero.
    even_bytes = content[0:_UTF16_SAMPLE_BYTES:2]
    odd_bytes = content[1:_UTF16_SAMPLE_BYTES:2]
    for high, low, encoding in ((odd_bytes, even_bytes, "utf-16-le"), (even_bytes, odd_bytes, "utf-16-be")):
        high_is_often_zero = 3 * high.count(0) > len(high)  # in over a third
        low_is_rarely_zero = 10 * low.count(0) < len(low)  # in under a tenth
        if high_is_often_zero and low_is_rarely_zero:
            return encoding
    return None


def _guess_note(encoding: str) -> str:
    return (
        f"The file is not UTF-8, and was read as {encoding}. If letters look wrong, set {flag('encoding')}."
    )


def _with_line_feeds(text: bytes) -> bytes:
    """Return the text with a single line feed for every kind of line end."""
    if b"\r" not in text:
        return text
    return text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _has_non_ascii_run(content: bytes) -> bool:
    """Return whether three bytes in a row are beyond ASCII, as is rare in Western languages."""
    return b"\x80\x80\x80" in content.translate(_HIGH_BIT_ONLY)


def _is_binary(content: bytes) -> bool:
    """Return whether the content has zero bytes in a run, in its first line, or as over 1% of it.

    A lone zero byte below the first line may be one bad value. A run of them has wiped something out.
    """
    first_zero = content.find(b"\0")
    if first_zero < 0:
        return False
    return b"\0\0" in content or b"\n" not in content[:first_zero] or 100 * content.count(0) > len(content)


def _decode(content: bytes, encoding: str, is_given: bool, name: str, notes: list[str]) -> str:
    """Return the decoded text, with a lone surrogate wherever bytes are not valid.

    Raise an InputError if the text ends inside a character, or if a given encoding seems to be wrong.
    """
    try:
        return content.decode(encoding)
    except UnicodeError as error:
        first_invalid = getattr(error, "start", 0)
    line = content.count(b"\n", 0, first_invalid) + 1
    with suppress(UnicodeError):
        decoder = codecs.getincrementaldecoder(encoding)("replace")
        text = decoder.decode(content)
        # Only valid letters beyond ASCII can show that a given encoding is right.
        if not is_given or not text.replace("\ufffd", "").isascii():
            if decoder.decode(b"", final=True):
                raise InputError(f"{name} is cut short: it ends inside a character. Copy or export it again.")
            notes.append(f"Line {line} is not valid {encoding}. Columns with such bytes cannot be used.")
            return text.replace("\ufffd", "\udcff")
    raise InputError(
        f"Line {line} of {name} is not valid {encoding}. Give the right {flag('encoding')}, "
        "or save the file as UTF-8."
    )


def _is_valid_in(content: bytes, encoding: str) -> bool:
    try:
        return content.isascii() or bool(content.decode(encoding))
    except UnicodeError:
        return False


def _is_at_least_partly_utf8(content: bytes) -> bool:
    """Return whether the content is valid UTF-8, or has a line that surely is.

    In a file that is partly UTF-8, a code page would split a value such as "décès" into two categories.
    """
    return _is_valid_in(content, "utf-8") or _has_utf8_line(content)


def _has_utf8_line(content: bytes) -> bool:
    """Return whether some line has letters beyond ASCII that are surely UTF-8."""
    non_ascii_lines = (line for line in content.splitlines() if not line.isascii())
    return any(_SURELY_UTF8.search(line) and _is_valid_in(line, "utf-8") for line in non_ascii_lines)


def _guess_code_page(content: bytes, sample: bytes) -> str:
    """Return the likeliest code page in which `content` is valid, judged by the letters in `sample`."""
    # Statistical detection does badly on a few accents among digits, which nearly always mean Windows-1252.
    may_be_western = _is_valid_in(content, "cp1252")
    if may_be_western and not _has_non_ascii_run(content):
        return "cp1252"

    from charset_normalizer import from_bytes

    complete_lines = sample.splitlines()[:-1]
    non_ascii_lines = b"\n".join(line for line in complete_lines if not line.isascii())
    for guess in from_bytes(non_ascii_lines or sample):
        keeps_ascii = b"0,a".decode(guess.encoding, "replace") == "0,a"
        if keeps_ascii and not guess.encoding.startswith("utf") and _is_valid_in(content, guess.encoding):
            return guess.encoding
    return "cp1252" if may_be_western else "latin-1"
