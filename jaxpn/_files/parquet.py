"""Parquet files and folders, whole or in chunks."""

import glob
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from jaxpn._errors import InputError
from jaxpn._files.parquet_file import MAGIC, ParquetFile
from jaxpn._files.transaction_logs import refuse_logged_table
from jaxpn._table.asking import Ask
from jaxpn._table.cells import Conventions, text_column
from jaxpn._table.column import Column
from jaxpn._table.spelling import quote
from jaxpn._table.table import Places, Table

_SUFFIXES = (".parquet", ".parq", ".pq")


def parquet_files(source: Any) -> list[Path] | None:
    """The sorted files, if the source is a Parquet file, a folder, a pattern or a list of these."""
    return _parquet_files(source, set())


def _parquet_files(source: Any, cleared: set[Path]) -> list[Path] | None:
    """`cleared` holds the paths that are known to lie in no table with a transaction log."""
    if isinstance(source, list | tuple) and source and all(isinstance(s, str | os.PathLike) for s in source):
        found = [_parquet_files(item, cleared) for item in source]
        if None in found:
            item = os.fspath(source[found.index(None)])
            raise InputError(f"{quote(item)} is not a Parquet file. Only Parquet files can be read together.")
        return _sorted(path for paths in found for path in paths or ())
    if not isinstance(source, str | os.PathLike) or source == "-":
        return None
    path = Path(os.path.expanduser(source))
    if os.path.isdir(path):
        refuse_logged_table(path, cleared)
        # Spark and others keep logs and unfinished files under names that start with _ or a dot.
        inside = [p for p in path.rglob("*") if not any(s[0] in "._" for s in p.relative_to(path).parts)]
        # A damaged file counts by its name, so that it is reported and not skipped.
        files = [p for p in inside if p.is_file() and (p.suffix.lower() in _SUFFIXES or _is_parquet(p))]
        if not files:
            raise InputError(f"The folder {quote(str(path))} holds no Parquet files. Name a data file.")
        for file in files:
            refuse_logged_table(file, cleared)
        return _sorted(files)
    if os.path.exists(path):
        if not _is_parquet(path):
            return None
        refuse_logged_table(path, cleared)
        return [path]
    matches = glob.glob(str(path), recursive=True) if set("*?[") & set(str(path)) else []
    if any(_is_parquet(Path(match)) or os.path.isdir(match) for match in matches):
        return _parquet_files(matches, cleared)
    return None


def parquet_rows(path: str | os.PathLike) -> int:
    return ParquetFile(Path(path)).rows


def parquet_names(path: str | os.PathLike) -> Table:
    """The file's columns, with no rows."""
    file = ParquetFile(Path(path))
    return parquet_chunk(file, range(0), {series.name: series for series in file.no_rows()})


def parquet_chunk(file: ParquetFile, rows: range, held: dict[str, Any]) -> Table:
    """Some rows' columns that have been read, and the columns of the file's folders."""
    return _table(file, rows, Conventions(), held)


def spellings(file: ParquetFile, names: Iterable[str]) -> list[str]:
    """The names as this file spells them."""
    try:
        return list(map(_table(file, range(0), Conventions()).resolve, names))
    except InputError as error:
        raise InputError(f"In {file.path}: {error}") from None


def read_parquet(path: Path, conventions: Conventions, content: bytes | None = None) -> Table:
    """One file, or its content, as a table whose columns are read when they are first used."""
    file = ParquetFile(path, content)
    return _table(file, range(file.rows), conventions)


def _table(file: ParquetFile, rows: range, conventions: Conventions, held: dict | None = None) -> Table:
    """The series that a chunk holds, or else all of the file's, and the columns of its folders."""
    cells = _partitions(file) if file.content is None else {}
    names = [*(file.names if held is None else held), *cells]

    def load(position: int, ask: Ask) -> Column:
        if (name := names[position]) in cells:
            codes = ask.pick(np.zeros(len(rows), np.int32))
            return text_column(name, codes, [cells[name]], conventions.asked(ask))
        if held is not None:
            return file.column(name, held[name], conventions, ask)
        file.refuse_change()
        file.refuse_expansion([name], file.rows)
        return file.column(name, file.read([name], rows)[0], conventions, ask)

    conventions.notes.extend(file.notes)
    places = Places.in_file(str(file.path), range(rows.start + 1, rows.stop + 1))
    return Table(names, load, places, notes=conventions.notes, streamed=held is not None)


def _partitions(file: ParquetFile) -> dict[str, str]:
    """The columns that folders such as site=A/year=2020 stand for, each with its one cell."""
    cells: dict[str, str] = {}
    for folder in file.path.absolute().parents:
        name, equals, value = map(unquote, folder.name.partition("="))
        if not equals:
            break
        if name not in file.names:
            cells.setdefault(name, "" if value == "__HIVE_DEFAULT_PARTITION__" else value)
    return dict(reversed(cells.items()))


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
