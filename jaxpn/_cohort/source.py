"""This host's rows: one table in memory, or Parquet files read a chunk at a time."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import xxhash

from jaxpn._cohort.request import Request, is_array, is_name_pair
from jaxpn._errors import InputError
from jaxpn._files.parquet import parquet_chunks, parquet_files, parquet_names, parquet_rows
from jaxpn._files.reading import as_table
from jaxpn._runtime import hosts
from jaxpn._table.asking import Ask, missing_codes
from jaxpn._table.spelling import quote
from jaxpn._table.table import Table

STREAM_FROM_CELLS = 2**25  # rows x columns in use
CHUNK_CELLS = 2**24
CHUNK_ROWS = 2**20
_FEWEST_COPIED_ROWS = 10  # fewer may agree by chance


class Columns(NamedTuple):
    """The table's own spelling of each column in use."""

    treatment: str
    outcome: str
    propensity: str | None
    weights: str | None
    cluster: str | None
    folds: str | None
    frequency: str | None
    control_risk: str | None
    treated_risk: str | None
    by: tuple[str, ...]
    strata: tuple[str, ...]
    where: tuple[str, ...]
    covariates: tuple[str, ...]

    def names(self, covariates: bool = True) -> list[str]:
        names = [name for name in self if isinstance(name, str)]
        return list(
            dict.fromkeys([*names, *self.by, *self.strata, *self.where, *self.covariates * covariates])
        )


class Source:
    def __init__(self, data: Any, request: Request) -> None:
        self.files = hosts.privately(lambda: parquet_files(data))
        self.streamed = False
        self.doubts: list[str] = []
        self._identities: list[dict[str, Any]] = []
        self._na = missing_codes(request.na)[0]
        self._name = ", ".join(Path(path).name for path in np.atleast_1d(data)) if self.files else None
        hosts.privately(lambda: self._open(data, request))
        if jax.process_count() > 1:
            self._share_out()

    def _open(self, data: Any, request: Request) -> None:
        if self.files:
            cells = sum(map(parquet_rows, self.files)) * (2 + len(request.covariates))
            self.streamed = cells > STREAM_FROM_CELLS or jax.process_count() > 1
        self._versions = {path: _version(path) for path in self.files or ()}
        self.table = parquet_names(self.files[0]) if self.files and self.streamed else as_table(data)
        self.table = self.table.declaring(request.na, request.as_written)
        self.paths = tuple(path.absolute() for path in self.files or self.table._paths)
        roles = _roles(request)
        if arrays := {f"({role})": value for role, value in roles.items() if is_array(value)}:
            if self.streamed:
                raise InputError(
                    f"These files are streamed, so {', '.join(arrays)} cannot be an array. Store the values "
                    "in the files and name their column."
                )
            self.table = self.table.beside(as_table(_with_length(arrays, self.table.n)))
            self.doubts += _out_of_order(data, request)
            roles = {role: f"({role})" if is_array(value) else value for role, value in roles.items()}
        resolve, strata, by = self.table.resolve, roles.pop("strata"), roles.pop("by")
        self.columns = Columns(
            treatment=resolve(request.treatment),
            outcome=resolve(request.outcome),
            by=tuple(dict.fromkeys(map(resolve, request.by_names or [by] * (by is not None)))),
            where=tuple(map(resolve, request.where or ())),
            strata=tuple(map(resolve, request.strata_names or [strata] * (strata is not None))),
            covariates=tuple(dict.fromkeys(map(resolve, request.covariates))),
            **{role: None if name is None else resolve(name) for role, name in roles.items()},
        )
        _refuse_double_roles(self.columns)
        if not self.streamed and self.table.n == 0:
            raise InputError("The data has no rows. Check the file or the frame.")

    def _share_out(self) -> None:
        """Hosts that name the same files divide them. Any other overlap would count rows twice."""

        def marks() -> list[str]:
            if self.files:
                return [_fingerprint(path) for path in self.files if parquet_rows(path)]
            return [self._checksum()]

        everyone = hosts.gather(marks)
        if all(hosts.gather(lambda: self.streamed)) and all(own == everyone[0] for own in everyone):
            edges = np.linspace(0, len(self.files or ()), len(everyone) + 1).round().astype(int)
            self.files = (self.files or [])[edges[jax.process_index()] : edges[jax.process_index() + 1]]
        elif sum(len(set(own)) for own in everyone) > len(set().union(*everyone)):
            raise InputError(
                "Two processes were given the same data, whose rows would count twice. Give each process its "
                "own files, or give all of them the same list of Parquet files to divide."
            )

    def ask(self, name: str, ask: Ask) -> None:
        """Read a column in this way from now on."""
        self.table = self.table.asking([(name, ask)])

    def may_be_text(self, name: str) -> bool:
        """False spares a pass over streamed files that store the column as numbers."""
        return not self.streamed or self.table.column(name).from_text

    def chunks(self, names: Iterable[str], rows: int | None = None) -> Iterator[Table]:
        if not self.streamed:
            yield self.table
            return
        names = list(names)
        rows = rows or min(CHUNK_ROWS, max(CHUNK_CELLS // len(names), 1024))
        for path in self.files or ():
            chunks = parquet_chunks(path, names, rows)
            while (chunk := self._unchanged(path, partial(next, chunks, None))) is not None:
                yield chunk.asking(self.table.asks.items())

    def _unchanged(self, path: Path, read: Callable[[], Any]) -> Any:
        """What `read` gives, if the file is still as it was opened. Each pass must see the same rows."""
        try:
            return read()
        finally:
            if _version(path) != self._versions[path]:
                raise InputError(
                    f"{path} changed while it was being read. Wait until it is written, or analyse a copy."
                ) from None

    def copies(self) -> Iterator[str]:
        """A warning for files that are the same, unless the names of their folders tell their rows apart."""
        seen: dict[Any, Path] = {}
        for path, version in self._versions.items():
            place = tuple(part for part in path.parent.parts if "=" in part)
            first = seen.setdefault((version and version[2], place), path)
            if first != path and parquet_rows(path) >= _FEWEST_COPIED_ROWS:
                yield f"{path} is a copy of {first}, so its rows count twice. Leave one of them out."
                return

    def _identify(self) -> dict[str, Any]:
        options = {"options": {"na": self._na} | self.table.source.get("options", {})} if self._na else {}
        if self.streamed:
            digests = "".join(self._unchanged(path, partial(_digest, path)) for path in self.files or ())
            checksum = "xxh3:" + xxhash.xxh3_128(digests.encode()).hexdigest()
            return {"file": self._name, "format": "parquet", "checksum": checksum} | options
        if self.table.source:
            described = {name: value for name, value in self.table.source.items() if name != "sha256"}
            return described | options | {"checksum": "sha256:" + self.table.source["sha256"]}
        return {"checksum": self._checksum()}

    def _checksum(self) -> str:
        names = self.columns.names()
        try:
            return self.table.checksum(names)
        except InputError:  # the rows outside `where` may hold anything
            return self.table.declaring(as_written=names).checksum(names)

    def identify(self) -> dict[str, Any]:
        """What was read, with a checksum; with several hosts, a checksum of theirs. It is worked out once."""
        everyone = self._identities = self._identities or hosts.gather(self._identify)
        joined = "xxh3:" + xxhash.xxh3_128("".join(own["checksum"] for own in everyone).encode()).hexdigest()
        return everyone[0] if len(everyone) == 1 else {"processes": everyone, "checksum": joined}


def _roles(request: Request) -> dict[str, Any]:
    """For each optional role: a column's name, an array, or None."""
    control_risk = treated_risk = None
    if is_name_pair(request.predictions):
        control_risk, treated_risk = request.predictions
    elif request.predictions is not None:
        control_risk, treated_risk = _risk_columns(request.predictions)
    stated = not (request.estimates_propensity or isinstance(request.propensity, float))
    return {
        "propensity": request.propensity if stated else None,
        "weights": request.weights,
        "cluster": request.cluster,
        "folds": request.folds if request.folds_given else None,
        "frequency": request.frequency,
        "by": None if request.by_names else request.by,
        "strata": None if request.strata_names else request.strata,
        "control_risk": control_risk,
        "treated_risk": treated_risk,
    }


def _risk_columns(predictions: Any) -> tuple[np.ndarray, np.ndarray]:
    try:
        risks = np.asarray(predictions, np.float64)
    except (TypeError, ValueError):
        risks = np.empty(0)
    if risks.ndim != 2 or 2 not in risks.shape:
        raise InputError(
            "predictions= takes two column names or an (n, 2) array: the risk under control, then under "
            "treatment."
        )
    control, treated = risks.T if risks.shape[1] == 2 else risks
    return control, treated


def _with_length(arrays: dict[str, Any], n: int) -> dict[str, Any]:
    for name, values in arrays.items():
        if len(values) != n:
            role = "predictions" if name.endswith("risk)") else name.strip("()")
            raise InputError(
                f"{role}= has {len(values):,} values but the data has {n:,} rows. Give one for every row, "
                "those with a missing treatment or outcome included, or name one column."
            )
    return arrays


def _refuse_double_roles(columns: Columns) -> None:
    if columns.treatment == columns.outcome:
        raise InputError(f"{quote(columns.outcome)} is both the treatment and the outcome. Name two columns.")
    for role in ("treatment", "outcome"):
        name = getattr(columns, role)
        uses = {use: (own,) for use, own in zip(Columns._fields[2:-4], columns[2:-4], strict=True)}
        several = {"a covariate": columns.covariates, "strata": columns.strata, "by": columns.by}
        for use, names in (several | uses).items():
            if name in names:
                raise InputError(f"The {role} {quote(name)} cannot also serve as {use}. Leave it out there.")


def _out_of_order(data: Any, request: Request) -> Iterator[str]:
    """pandas would match a Series to its frame by index. Here rows go by position."""
    frames = data.values() if isinstance(data, Mapping) else [data]
    index = next((frame.index for frame in frames if hasattr(frame, "iloc")), None)
    for option, values in vars(request).items():
        if index is None or not hasattr(values, "iloc") or len(values) != len(index):
            continue
        if not values.index.equals(index) and values.index.isin(index).all():
            yield (
                f"The index of {option}= is the data's in another order, but its values were matched to rows "
                "by position, so the answer may be wrong. Align it with .reindex(data.index), or if its "
                "positions are right, pass .to_numpy()."
            )


def _version(path: Path) -> tuple[int, int, str] | None:
    try:
        return path.stat().st_size, path.stat().st_mtime_ns, _fingerprint(path)
    except OSError:
        return None


def _fingerprint(path: Path) -> str:
    """Of a file's size and ends: a Parquet footer holds the statistics of every column."""
    with path.open("rb") as file:
        size, head = os.fstat(file.fileno()).st_size, file.read(2**16)
        file.seek(max(size - 2**16, 0))
        return xxhash.xxh3_128(f"{size}".encode() + head + file.read()).hexdigest()


def _digest(path: Path) -> str:
    digest = xxhash.xxh3_128()
    with path.open("rb") as file:
        while block := file.read(2**22):
            digest.update(block)
    return digest.hexdigest()
