"""This host's rows: one table in memory, or Parquet files read a chunk at a time."""

import os
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import xxhash

from jaxpn._data import Table, as_table, parquet_chunks, parquet_files, parquet_names, parquet_rows
from jaxpn._data.spelling import quote
from jaxpn._engine import hosts
from jaxpn._engine.request import Request, is_array, is_name_pair
from jaxpn._errors import InputError

STREAM_FROM_CELLS = 2**25  # rows x columns in use
CHUNK_CELLS = 2**24
CHUNK_ROWS = 2**20


class Columns(NamedTuple):
    """The table's own spelling of each column in use."""

    treatment: str
    outcome: str
    propensity: str | None
    weights: str | None
    cluster: str | None
    folds: str | None
    by: str | None
    control_risk: str | None
    treated_risk: str | None
    strata: tuple[str, ...]
    covariates: tuple[str, ...]

    def names(self, covariates: bool = True) -> list[str]:
        names = [name for name in self[:-2] if name is not None]
        return list(dict.fromkeys([*names, *self.strata, *self.covariates * covariates]))


class Source:
    def __init__(self, data: Any, request: Request) -> None:
        self.files = hosts.privately(lambda: parquet_files(data))
        self.streamed = False
        self._name = ", ".join(Path(path).name for path in np.atleast_1d(data)) if self.files else None
        hosts.privately(lambda: self._open(data, request))
        if jax.process_count() > 1:
            self._share_out()

    def _open(self, data: Any, request: Request) -> None:
        if self.files:
            cells = sum(map(parquet_rows, self.files)) * (2 + len(request.covariates))
            self.streamed = cells > STREAM_FROM_CELLS or jax.process_count() > 1
        self.table = parquet_names(self.files[0]) if self.files and self.streamed else as_table(data)
        self.paths = tuple(path.absolute() for path in self.files or self.table._paths)
        roles = _roles(request)
        if arrays := {f"({role})": value for role, value in roles.items() if is_array(value)}:
            if self.streamed:
                raise InputError(
                    f"These files are streamed, so {', '.join(arrays)} cannot be an array. Store the values "
                    "in the files and name their column."
                )
            self.table = self.table.beside(as_table(_with_length(arrays, self.table.n)))
            roles = {role: f"({role})" if is_array(value) else value for role, value in roles.items()}
        resolve, strata = self.table.resolve, roles.pop("strata")
        self.columns = Columns(
            treatment=resolve(request.treatment),
            outcome=resolve(request.outcome),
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
            return [self.table.checksum(self.columns.names())]

        everyone = hosts.gather(marks)
        if all(hosts.gather(lambda: self.streamed)) and all(own == everyone[0] for own in everyone):
            edges = np.linspace(0, len(self.files or ()), len(everyone) + 1).round().astype(int)
            self.files = (self.files or [])[edges[jax.process_index()] : edges[jax.process_index() + 1]]
        elif sum(len(set(own)) for own in everyone) > len(set().union(*everyone)):
            raise InputError(
                "Two processes were given the same data, whose rows would count twice. Give each process its "
                "own files, or give all of them the same list of Parquet files to divide."
            )

    def chunks(self, names: Iterable[str]) -> Iterator[Table]:
        if not self.streamed:
            yield self.table
            return
        names = list(names)
        for path in self.files or ():
            yield from parquet_chunks(path, names, min(CHUNK_ROWS, max(CHUNK_CELLS // len(names), 1024)))

    def _identify(self) -> dict[str, Any]:
        if self.streamed:
            digests = "".join(_digest(path) for path in self.files or ())
            checksum = "xxh3:" + xxhash.xxh3_128(digests.encode()).hexdigest()
            return {"file": self._name, "format": "parquet", "checksum": checksum}
        if self.table.source:
            described = {name: value for name, value in self.table.source.items() if name != "sha256"}
            return described | {"checksum": "sha256:" + self.table.source["sha256"]}
        return {"checksum": self.table.checksum(self.columns.names())}

    @cached_property
    def identity(self) -> dict[str, Any]:
        """What was read, with a checksum; with several hosts, a checksum of theirs."""
        everyone = hosts.gather(self._identify)
        if len(everyone) == 1:
            return everyone[0]
        joined = "".join(own["checksum"] for own in everyone).encode()
        return {"processes": everyone, "checksum": "xxh3:" + xxhash.xxh3_128(joined).hexdigest()}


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
        "by": request.by,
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
        uses = {use: (own,) for use, own in zip(Columns._fields[2:-2], columns[2:-2], strict=True)}
        for use, names in ({"a covariate": columns.covariates, "strata": columns.strata} | uses).items():
            if name in names:
                raise InputError(f"The {role} {quote(name)} cannot also serve as {use}. Leave it out there.")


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
