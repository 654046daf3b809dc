"""A delimited file on disk, compressed or not, whose text is read a piece at a time."""

import hashlib
import math
import os
from collections.abc import Generator
from contextlib import closing, suppress
from dataclasses import replace
from itertools import accumulate
from pathlib import Path
from typing import Any

from jaxpn._errors import InputError
from jaxpn._files import decoding
from jaxpn._files.charsets import SAMPLE_BYTES, Transcoder
from jaxpn._files.reading import TEXT_FORMATS, detect_format, prepare_options, read, refuse_unused_options
from jaxpn._files.records import TextLayout, UnclosedQuote, find_layout
from jaxpn._table.table import Table

STREAM_FROM_BYTES = 2**28  # of text; a smaller file fits into memory several times over, and is read whole
_COPIES_WHEN_READ_WHOLE = 3  # a whole read holds the text at least so many times
_RATIO_SAMPLE_BYTES = 4 * SAMPLE_BYTES  # of text, from which a file's compression ratio is estimated


class TextFile:
    """A file that may hold delimited text. `arguments` are those that the user gave to `read`.

    Attributes:
        format: as it was given or detected.
        options: the other arguments, in the form in which they are recorded.
        size: the bytes of its text. That of a compressed file is estimated from its start.
        piece_bytes: roughly how much text a piece has.
        digest: the SHA-256 of the stored bytes, once a pass has reached their end.
    """

    def __init__(self, path: Path, arguments: dict[str, Any]) -> None:
        self.path = path
        self.name = path.name
        self.digest = ""
        self.piece_bytes = decoding.PIECE_BYTES
        self._arguments = arguments
        format, self.options, self._conventions = prepare_options(**arguments)
        with path.open("rb") as stored:
            decompressed = decoding.open_decompressed(stored, self.name, math.inf)
            blocks = decoding.read_blocks(decompressed, stored, self.name, math.inf, _RATIO_SAMPLE_BYTES)
            start = next(blocks, b"")
            self.size = len(start) * path.stat().st_size // max(stored.tell(), 1)
            self._is_compressed = decompressed is not stored
        self._sample = start[:SAMPLE_BYTES]
        self.format = format or detect_format(start)
        refuse_unused_options(self.options, self.format)

    def transcoder(self) -> Transcoder:
        """Return a new transcoder for one pass over the file."""
        return Transcoder(self._sample, self.options.get("encoding"))

    def pieces(self, transcoder: Transcoder | None = None) -> Generator[bytes, None, None]:
        """Yield the text in UTF-8, in pieces of whole lines."""
        with closing(self._blocks()) as blocks:
            yield from (transcoder or self.transcoder()).pieces(blocks)

    def layout(self) -> TextLayout:
        """Return the layout, from a start of the text that is doubled until it has enough rows."""
        options = TEXT_FORMATS[self.format] | self.options
        first_pieces: list[bytes] = []
        wanted_bytes = SAMPLE_BYTES
        with closing(self.pieces()) as pieces:
            while True:
                while sum(map(len, first_pieces)) < wanted_bytes and (piece := next(pieces, None)):
                    first_pieces.append(piece)
                content = b"".join(first_pieces)
                is_whole_file = len(content) < wanted_bytes
                is_last_try = is_whole_file or wanted_bytes > decoding.MAX_ROW_BYTES
                try:
                    layout, _ = find_layout(content, self.name, options, replace(self._conventions, notes=[]))
                except InputError as error:
                    ends_above_header = content.count(b"\n") <= options.get("header_row", 0)
                    more_text_may_help = isinstance(error, UnclosedQuote) or ends_above_header
                    if is_last_try or not more_text_may_help:
                        raise
                else:
                    if layout.may_have_more_rows or (is_whole_file and layout.head):
                        return layout
                    if is_last_try:
                        raise decoding.NotStreamable("it has too few rows near its start")
                wanted_bytes = 2 * len(content)

    def read_whole(self, reason: str) -> Table:
        """Return the file read at once, or raise an InputError with the reason why it cannot be streamed."""
        if self._may_fit_in_memory():
            with suppress(MemoryError):
                return read(self.path, **self._arguments)
        raise InputError(
            f"{self.name} is too large to be loaded whole, and cannot be streamed because {reason}. "
            "Or convert the file to Parquet."
        )

    def _may_fit_in_memory(self) -> bool:
        """Return whether a whole read is worth trying. A compressed file's text is counted, not estimated."""
        max_bytes = _physical_memory() / _COPIES_WHEN_READ_WHOLE
        if not self._is_compressed:
            return self.size <= max_bytes
        max_bytes = min(max_bytes, decoding.MAX_DECOMPRESSED)
        return all(size <= max_bytes for size in accumulate(map(len, self._blocks())))

    def _blocks(self) -> Generator[bytes, None, None]:
        """Yield the decompressed bytes, and set `digest` when they end."""
        digest = hashlib.sha256()
        # An archive is not read in order, so a second reader follows through what was just read.
        with self.path.open("rb") as stored, self.path.open("rb") as follower:
            decompressed = decoding.open_decompressed(stored, self.name, math.inf)
            for block in decoding.read_blocks(decompressed, stored, self.name, math.inf, self.piece_bytes):
                n_behind = max(stored.tell() - follower.tell(), 0)
                digest.update(follower.read(n_behind))
                yield block
            while rest := follower.read(decoding.PIECE_BYTES):
                digest.update(rest)
        self.digest = digest.hexdigest()


def large_text_file(source: Any, arguments: dict[str, Any]) -> TextFile | None:
    """Return the file if it holds enough delimited text to be streamed, and otherwise None.

    A file that cannot be opened also gives None, which leaves it to `read` to report the fault.
    """
    if not isinstance(source, str | os.PathLike) or source == "-":
        return None
    path = Path(os.path.expanduser(source))
    with suppress(OSError, ValueError):
        # A pipe is no regular file, and can be read only once.
        if path.is_file() and decoding.may_expand_to(STREAM_FROM_BYTES, path.stat().st_size):
            file = TextFile(path, arguments)
            if file.format in TEXT_FORMATS and file.size >= STREAM_FROM_BYTES:
                return file
    return None


def _physical_memory() -> float:
    """Return the machine's memory in bytes, or infinity if the system does not tell."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, OSError, ValueError):
        return math.inf
