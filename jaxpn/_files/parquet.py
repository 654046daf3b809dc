"""Parquet files and folders: finding them, and turning a file or a chunk of one into a table."""

import glob
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from jaxpn._errors import InputError
from jaxpn._files.parquet_file import ParquetFile
from jaxpn._files.transaction_logs import refuse_logged_table
from jaxpn._table.asking import Ask
from jaxpn._table.cells import Conventions, text_column
from jaxpn._table.column import Column
from jaxpn._table.spelling import quote
from jaxpn._table.table import Places, Table

_MAGIC = b"PAR1"
HEAD_BYTES = len(_MAGIC) + 1  # what `is_parquet` looks at
_SUFFIXES = (".parquet", ".parq", ".pq")
_HIVE_MISSING_VALUE = "__HIVE_DEFAULT_PARTITION__"


def is_parquet(head: bytes) -> bool:
    """Return whether a file's first `HEAD_BYTES` bytes are those of a Parquet file."""
    if not head.startswith(_MAGIC) or len(head) < HEAD_BYTES:
        return False
    # A text file whose first column is PAR1 goes on with a delimiter or a letter.
    next_byte = head[len(_MAGIC)]
    is_text = next_byte in b"\t\r\n" or ord(" ") <= next_byte <= ord("~")
    return not is_text


def parquet_files(source: Any) -> list[Path] | None:
    """Return the sorted files if the source is a Parquet file, a folder, a pattern or a list of these.

    Return None for any other source.
    """
    return _find_files(source, cleared=set())


def parquet_rows(path: str | os.PathLike) -> int:
    """Return the number of rows in a file."""
    return ParquetFile(Path(path)).n_rows


def parquet_names(path: str | os.PathLike) -> Table:
    """Return a table with the file's columns and no rows."""
    file = ParquetFile(Path(path))
    return parquet_chunk(file, range(0), {series.name: series for series in file.empty_columns()})


def parquet_chunk(file: ParquetFile, rows: range, loaded: dict[str, Any]) -> Table:
    """Return a table of some rows, from their `loaded` values and the columns of the file's folders."""
    return _table(file, rows, Conventions(), loaded)


def read_parquet(path: Path, conventions: Conventions, content: bytes | None = None) -> Table:
    """Return one file, or its content, as a table whose columns are read when they are first used."""
    file = ParquetFile(path, content)
    return _table(file, range(file.n_rows), conventions)


def resolve_names(file: ParquetFile, names: Iterable[str]) -> list[str]:
    """Return the column names as this file spells them. Raise an InputError if it lacks one."""
    try:
        table = _table(file, range(0), Conventions())
        return [table.resolve(name) for name in names]
    except InputError as error:
        raise InputError(f"In {file.path}: {error}") from None


def _find_files(source: Any, cleared: set[Path]) -> list[Path] | None:
    """Return `parquet_files(source)`. `cleared` holds the paths known to lie in no table with a log."""
    if isinstance(source, list | tuple) and source:
        if all(isinstance(item, str | os.PathLike) for item in source):
            return _files_of_list(source, cleared)
        return None
    if not isinstance(source, str | os.PathLike) or source == "-":
        return None
    path = Path(os.path.expanduser(source))
    if os.path.isdir(path):
        return _files_of_folder(path, cleared)
    if os.path.exists(path):
        if not _is_parquet_file(path):
            return None
        refuse_logged_table(path, cleared)
        return [path]
    is_pattern = any(wildcard in str(path) for wildcard in "*?[")
    matches = glob.glob(str(path), recursive=True) if is_pattern else []
    if any(_is_parquet_file(Path(match)) or os.path.isdir(match) for match in matches):
        return _files_of_list(matches, cleared)
    return None


def _files_of_list(sources: list[Any] | tuple[Any, ...], cleared: set[Path]) -> list[Path]:
    """Return the files of several paths. Raise an InputError unless each of them means Parquet files."""
    files_by_source = [_find_files(source, cleared) for source in sources]
    all_files = []
    for source, files in zip(sources, files_by_source, strict=True):
        if files is None:
            raise InputError(
                f"{quote(os.fspath(source))} is not a Parquet file. Only Parquet files can be read together."
            )
        all_files += files
    return _sorted_without_repeats(all_files)


def _files_of_folder(folder: Path, cleared: set[Path]) -> list[Path]:
    """Return the Parquet files in a folder and its subfolders. Raise an InputError if there are none."""
    refuse_logged_table(folder, cleared)
    files = []
    for path in folder.rglob("*"):
        # Spark and others keep logs and unfinished files under names that start with _ or a dot.
        is_hidden = any(part.startswith((".", "_")) for part in path.relative_to(folder).parts)
        if is_hidden or not path.is_file():
            continue
        # A damaged file counts by its name, so that it is reported and not skipped.
        if path.suffix.lower() in _SUFFIXES or _is_parquet_file(path):
            files.append(path)
    if not files:
        raise InputError(f"The folder {quote(str(folder))} holds no Parquet files. Name a data file.")
    for file in files:
        refuse_logged_table(file, cleared)
    return _sorted_without_repeats(files)


def _is_parquet_file(path: Path) -> bool:
    try:
        if not path.is_file():  # peeking into a pipe would use up its first bytes
            return False
        with open(path, "rb") as file:
            head = file.read(HEAD_BYTES)
    except OSError:
        return False
    return is_parquet(head)


def _sorted_without_repeats(paths: Iterable[Path]) -> list[Path]:
    """Return the paths in order, with one spelling for each file."""
    by_real_path = {path.resolve(): path for path in paths}
    return sorted(by_real_path.values())


def _table(
    file: ParquetFile, rows: range, conventions: Conventions, loaded: dict[str, Any] | None = None
) -> Table:
    """Return a table of a chunk's `loaded` columns, or else all of the file's, and those of its folders."""
    partition_values = _partition_values(file) if file.content is None else {}
    stored_names = file.names if loaded is None else list(loaded)
    names = [*stored_names, *partition_values]

    def load(position: int, ask: Ask) -> Column:
        name = names[position]
        if name in partition_values:
            codes = ask.pick(np.zeros(len(rows), np.int32))
            return text_column(name, codes, [partition_values[name]], conventions.asked(ask))
        if loaded is not None:
            return file.column(name, loaded[name], conventions, ask)
        file.refuse_change()
        file.refuse_expansion([name], file.n_rows)
        return file.column(name, file.read([name], rows)[0], conventions, ask)

    conventions.notes.extend(file.notes)
    places = Places.in_file(str(file.path), range(rows.start + 1, rows.stop + 1))
    return Table(names, load, places, notes=conventions.notes, streamed=loaded is not None)


def _partition_values(file: ParquetFile) -> dict[str, str]:
    """Return the columns that Hive-style folders such as site=A/year=2020 stand for, each with its value."""
    innermost_first: dict[str, str] = {}
    for folder in file.path.absolute().parents:
        name, equals_sign, value = map(unquote, folder.name.partition("="))
        if not equals_sign:
            break
        if name not in file.names:
            innermost_first.setdefault(name, "" if value == _HIVE_MISSING_VALUE else value)
    return dict(reversed(innermost_first.items()))
