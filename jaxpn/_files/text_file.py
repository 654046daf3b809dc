"""A delimited file on disk, plain or compressed, whose text is read a piece at a time."""

import hashlib
import math
import os
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from itertools import accumulate
from pathlib import Path
from typing import Any

from jaxpn._errors import InputError
from jaxpn._files import decoding
from jaxpn._files.charsets import START, Transcoder
from jaxpn._files.reading import IMPLIED, format_of, prepared, read, refuse_unused
from jaxpn._files.records import Layout, Unclosed, find_layout
from jaxpn._table.table import Table

STREAM_FROM_BYTES = 2**28  # of text
_HELD = 3  # a whole read holds the text at least so many times


class TextFile:
    """`given` are the options of `read`.

    Attributes:
        size: of the text. That of a compressed file is judged from its start.
        piece: the bytes of text in a piece, roughly.
        digest: of the stored bytes, after a pass to their end.
    """

    def __init__(self, path: Path, given: dict[str, Any]) -> None:
        self.path, self.name, self._given, self.digest = path, path.name, given, ""
        self.piece = decoding.PIECE
        format, self.options, self._conventions = prepared(**given)
        with path.open("rb") as stored:
            inner = decoding.unpacked(stored, self.name, math.inf)
            start = next(decoding.blocks_of(inner, stored, self.name, math.inf, 4 * START), b"")
            self.size = len(start) * path.stat().st_size // max(stored.tell(), 1)
            self._is_compressed, self._start = inner is not stored, start[:START]
        self.format = format or format_of(start)
        refuse_unused(self.options, self.format)

    def transcoder(self) -> Transcoder:
        return Transcoder(self._start, self.options.get("encoding"))

    def pieces(self, transcoder: Transcoder | None = None) -> Generator[bytes, None, None]:
        with closing(self._blocks()) as blocks:
            yield from (transcoder or self.transcoder()).pieces(blocks)

    def _blocks(self) -> Generator[bytes, None, None]:
        digest = hashlib.sha256()
        # An archive is not read in order, so a second reader follows through what was just read.
        with self.path.open("rb") as stored, self.path.open("rb") as follower:
            inner = decoding.unpacked(stored, self.name, math.inf)
            for block in decoding.blocks_of(inner, stored, self.name, math.inf, self.piece):
                digest.update(follower.read(max(stored.tell() - follower.tell(), 0)))
                yield block
            while rest := follower.read(decoding.PIECE):
                digest.update(rest)
        self.digest = digest.hexdigest()

    def layout(self) -> Layout:
        """From as much of the text as it takes."""
        options, head, wanted = IMPLIED[self.format] | self.options, list[bytes](), START
        with closing(self.pieces()) as pieces:
            while True:
                while sum(map(len, head)) < wanted and (piece := next(pieces, None)):
                    head.append(piece)
                content = b"".join(head)
                is_last = len(content) < wanted or wanted > decoding.LONGEST_ROW
                try:
                    layout = find_layout(content, self.name, options, replace(self._conventions, notes=[]))[0]
                except InputError as error:
                    is_short = isinstance(error, Unclosed) or content.count(b"\n") <= options.get(
                        "header_row", 0
                    )
                    if is_last or not is_short:
                        raise
                else:
                    if layout.more or (len(content) < wanted and layout.head):
                        return layout
                    if is_last:
                        raise decoding.Irregular("it has too few rows near its start")
                wanted = 2 * len(content)

    def whole(self, reason: str) -> Table:
        """The file read at once, for this reason."""
        most = min(_memory() / _HELD, decoding.MAX_DECOMPRESSED if self._is_compressed else math.inf)
        if not any(size > most for size in self._sizes()):
            with suppress(MemoryError):
                return read(self.path, **self._given)
        raise InputError(
            f"{self.name} is too large to be loaded whole, and cannot be streamed because {reason}. "
            "Or convert the file to Parquet."
        )

    def _sizes(self) -> Iterator[int]:
        if self._is_compressed:
            yield from accumulate(map(len, self._blocks()))
        else:
            yield self.size


def large_text(source: Any, given: dict[str, Any]) -> TextFile | None:
    """The file, if it holds enough delimited text to be streamed. Otherwise `read` reports any fault."""
    if not isinstance(source, str | os.PathLike) or source == "-":
        return None
    path = Path(os.path.expanduser(source))
    with suppress(OSError, ValueError):
        # A pipe can be read only once.
        if path.is_file() and decoding.may_expand_to(STREAM_FROM_BYTES, path.stat().st_size):
            file = TextFile(path, given)
            return file if file.format in IMPLIED and file.size >= STREAM_FROM_BYTES else None
    return None


def _memory() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, OSError, ValueError):
        return math.inf
