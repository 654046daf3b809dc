"""Parquet files and folders, whole or in chunks."""

import glob
import hashlib
import os
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from jaxpn._errors import InputError
from jaxpn._files.parquet_file import MAGIC, ParquetFile
from jaxpn._table.asking import Ask
from jaxpn._table.cells import Conventions, text_column
from jaxpn._table.column import Column
from jaxpn._table.spelling import quote
from jaxpn._table.table import Loader, Places, Table

_SUFFIXES = (".parquet", ".parq", ".pq")


def parquet_files(source: Any) -> list[Path] | None:
    """The sorted files, if the source is a Parquet file, a folder, a pattern or a list of these."""
    if isinstance(source, list | tuple) and source and all(isinstance(s, str | os.PathLike) for s in source):
        found = [parquet_files(item) for item in source]
        if None in found:
            item = os.fspath(source[found.index(None)])
            raise InputError(f"{quote(item)} is not a Parquet file. Only Parquet files can be read together.")
        return _sorted(path for paths in found for path in paths or ())
    if not isinstance(source, str | os.PathLike) or source == "-":
        return None
    path = Path(os.path.expanduser(source))
    if os.path.isdir(path):
        # Spark and others keep logs and unfinished files under names that start with _ or a dot.
        inside = [p for p in path.rglob("*") if not any(s[0] in "._" for s in p.relative_to(path).parts)]
        if os.path.isdir(path / "_delta_log"):
            raise InputError(
                f"{quote(str(path))} is a Delta table, whose files may hold deleted rows. "
                "Export it to Parquet."
            )
        # A damaged file counts by its name, so that it is reported and not skipped.
        files = [p for p in inside if p.is_file() and (p.suffix.lower() in _SUFFIXES or _is_parquet(p))]
        if not files:
            raise InputError(f"The folder {quote(str(path))} holds no Parquet files. Name a data file.")
        return _sorted(files)
    if os.path.exists(path):
        return [path] if _is_parquet(path) else None
    matches = glob.glob(str(path), recursive=True) if set("*?[") & set(str(path)) else []
    if any(_is_parquet(Path(match)) or os.path.isdir(match) for match in matches):
        return parquet_files(matches)
    return None


def parquet_rows(path: str | os.PathLike) -> int:
    return ParquetFile(Path(path)).rows


def parquet_names(path: str | os.PathLike) -> Table:
    """The file's columns, with no rows."""
    return _chunk(ParquetFile(Path(path)), range(0))


def parquet_chunks(path: str | os.PathLike, names: Iterable[str], rows: int = 2**20) -> Iterator[Table]:
    """The named columns of one file, `rows` rows at a time. No more than that is held in memory."""
    file = ParquetFile(Path(path))
    header = _chunk(file, range(0))
    try:
        names = list(dict.fromkeys(map(header.resolve, names)))
    except InputError as error:
        raise InputError(f"In {path}: {error}") from None
    stored = [name for name in names if name in file.names]
    file.refuse_expansion(stored, rows)
    for start in range(0, file.rows, rows):
        yield _chunk(file, range(start, min(start + rows, file.rows)), stored).select(names)


def read_parquet(path: Path, conventions: Conventions, content: bytes | None = None) -> Table:
    """One file, or its content, as a table whose columns are read when they are first used."""
    file = ParquetFile(path, content)
    conventions.notes.extend(file.notes)

    def load(name: str, ask: Ask) -> Column:
        file.refuse_change()
        file.refuse_expansion([name], file.rows)
        return file.column(file.read([name], range(file.rows))[0], conventions, ask)

    columns: list[tuple[str, Loader]] = [(name, partial(load, name)) for name in file.names]
    columns += _partitions(path, file.names, file.rows, conventions) if content is None else []
    return Table(columns, Places.in_file(str(path), range(1, file.rows + 1)), notes=conventions.notes)


def file_digest(path: str | os.PathLike) -> str:
    """The SHA-256 digest of the file's bytes."""
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None


def _chunk(file: ParquetFile, rows: range, names: list[str] | None = None) -> Table:
    conventions = Conventions(notes=list(file.notes))
    columns: list[tuple[str, Loader]] = [
        (series.name, partial(file.column, series, conventions))
        for series in (file.no_rows() if names is None else file.read(names, rows))
    ]
    columns += _partitions(file.path, file.names, len(rows), conventions)
    places = Places.in_file(str(file.path), range(rows.start + 1, rows.stop + 1))
    return Table(columns, places, notes=conventions.notes, streamed=True)


def _partitions(path: Path, stored: list[str], n: int, conventions: Conventions) -> list[tuple[str, Loader]]:
    """The columns that folders such as site=A/year=2020 stand for."""

    def constant(name: str, cell: str, ask: Ask) -> Column:
        return text_column(name, ask.pick(np.zeros(n, np.int32)), [cell], conventions.asked(ask))

    columns: dict[str, Loader] = {}
    for folder in path.absolute().parents:
        name, equals, value = map(unquote, folder.name.partition("="))
        if not equals:
            break
        if name not in stored:
            cell = "" if value == "__HIVE_DEFAULT_PARTITION__" else value
            columns.setdefault(name, partial(constant, name, cell))
    return list(columns.items())[::-1]


def _is_parquet(path: Path) -> bool:
    try:
        if not path.is_file():  # peeking into a pipe would use up its first bytes
            return False
        with open(path, "rb") as file:
            head = file.read(5)
    except OSError:
        return False
    return is_parquet(head)


def is_parquet(head: bytes) -> bool:
    # A text file whose first column is PAR1 goes on with a delimiter or a letter.
    return head.startswith(MAGIC) and head[4:5] not in b"\t\r\n" and not 32 <= head[4] < 127


def _sorted(paths: Iterable[Path]) -> list[Path]:
    return sorted({path.resolve(): path for path in paths}.values())
