"""This host's rows: one table in memory, or files that are read a chunk at a time."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import xxhash

from jaxpn._coding.time_units import find_unit_column
from jaxpn._cohort.request import Request, is_array, is_name_pair
from jaxpn._errors import InputError
from jaxpn._files.parquet import parquet_files, parquet_rows
from jaxpn._files.parquet_stream import ParquetStream
from jaxpn._files.reading import as_table
from jaxpn._files.stream import Stream, Use
from jaxpn._files.text_stream import stream_or_read
from jaxpn._runtime import hosts
from jaxpn._table.asking import Ask, missing_codes
from jaxpn._table.spelling import flag, quote
from jaxpn._table.table import Table

STREAM_FROM_CELLS = 2**25  # rows x columns in use
CHUNK_CELLS = 2**24
CHUNK_ROWS = 2**20
_ONE_COLUMN = {
    "cluster": "If clusters are numbered anew within each stratum or site, join the columns into one label.",
    "time": (
        "Start-stop rows and delayed entry are not supported. If everyone is followed from time 0, keep each "
        "person's last row, and name the column of its end."
    ),
}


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
    time: str | None
    received: str | None
    time_unit: str | None  # named as if it held the unit of `time`
    outcomes: tuple[str, ...]  # the `outcome`, and any others of a question
    by: tuple[str, ...]
    strata: tuple[str, ...]
    where: tuple[str, ...]
    covariates: tuple[str, ...]

    def names(self, covariates: bool = True) -> list[str]:
        names = [name for name in self if isinstance(name, str)]
        return list(
            dict.fromkeys(
                [*names, *self.outcomes, *self.by, *self.strata, *self.where, *self.covariates * covariates]
            )
        )


def open_sources(data: Any, requests: Sequence[Request]) -> list["Source"]:
    """A source for each of some requests that differ in their outcome. They share what is read."""

    def over(opened: Table | Stream) -> list[Source]:
        return [Source(opened, request, data) for request in requests]

    sources = hosts.privately(lambda: over(_opened(data, requests[0])))
    if jax.process_count() > 1:
        _share_out(sources[0])

    def begin() -> list[Source]:
        stream = sources[0].stream
        whole = stream and stream.begin(_use(sources, requests[0]))
        return sources if whole is None else over(whole)

    return hosts.privately(begin)


def _opened(data: Any, request: Request) -> Table | Stream:
    if isinstance(data, Stream):
        return data
    if files := parquet_files(data):
        cells = sum(map(parquet_rows, files)) * (2 + len(request.covariates))
        if cells > STREAM_FROM_CELLS or jax.process_count() > 1:
            return ParquetStream(files, ", ".join(Path(path).name for path in np.atleast_1d(data)))
    elif isinstance(data, str | os.PathLike) and not any(map(is_array, _roles(request).values())):
        return stream_or_read(data)
    return as_table(data)


def _use(sources: list["Source"], request: Request) -> Use:
    design = list(dict.fromkeys(name for own in sources for name in own.columns.names(covariates=False)))
    covariates = [name for name in sources[0].columns.covariates if name not in design]
    categorical = [name for name in map(sources[0].table.resolve, request.categorical) if name in covariates]
    rows = min(CHUNK_ROWS, max(CHUNK_CELLS // len(sources[0].columns.names()), 1024))
    narrowed = bool(sources[0].columns.where or sources[0].columns.frequency)
    return Use(design, covariates, categorical, rows, sources[0].table.asks, narrowed)


def _share_out(source: "Source") -> None:
    """Hosts that name the same files divide them. Any other overlap would count rows twice."""
    stream = source.stream
    everyone = hosts.gather(stream.marks if stream else lambda: [source.checksum()])
    can_divide = all(hosts.gather(lambda: isinstance(stream, ParquetStream)))
    if stream and can_divide and all(own == everyone[0] for own in everyone):
        edges = np.linspace(0, len(stream.paths), len(everyone) + 1).round().astype(int)
        stream.paths = stream.paths[edges[jax.process_index()] : edges[jax.process_index() + 1]]
    elif sum(len(set(own)) for own in everyone) > len(set().union(*everyone)):
        raise InputError(
            "Two processes were given the same data, whose rows would count twice. Give each process its "
            "own files, or give all of them the same list of Parquet files to divide."
        )


class Source:
    def __init__(self, opened: Table | Stream, request: Request, data: Any) -> None:
        self.stream = opened if isinstance(opened, Stream) else None
        self.streamed = self.stream is not None
        self.doubts: list[str] = []
        self._identities: list[dict[str, Any]] = []
        self._na = missing_codes(request.na)[0]
        table = opened.header if isinstance(opened, Stream) else opened
        self.table = table.declaring(request.na, request.as_written)
        self.paths = tuple(path.absolute() for path in (self.stream.paths if self.stream else table._paths))
        roles = _roles(request)
        for role, value in roles.items():
            _refuse_several_columns(role, value, self.table)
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
        outcomes = tuple(
            map(resolve, request.outcome if isinstance(request.outcome, tuple) else [request.outcome])
        )
        named = {role: None if name is None else resolve(name) for role, name in roles.items()}
        treatment = resolve(request.treatment)
        self.columns = Columns(
            treatment=treatment,
            time_unit=_unit_column(self.table, named["time"], taken={treatment, *outcomes, *named.values()}),
            outcome=outcomes[0],
            outcomes=outcomes,
            by=tuple(dict.fromkeys(map(resolve, request.by_names or [by] * (by is not None)))),
            where=tuple(map(resolve, request.where or ())),
            strata=tuple(map(resolve, request.strata_names or [strata] * (strata is not None))),
            covariates=tuple(dict.fromkeys(map(resolve, request.covariates))),
            **named,
        )
        _refuse_double_roles(self.columns)
        if not self.streamed and self.table.n == 0:
            raise InputError("The data has no rows. Check the file or the frame.")

    def ask(self, name: str, ask: Ask) -> None:
        """Read a column in this way from now on."""
        self.table = self.table.asking([(name, ask)])

    def may_be_text(self, name: str) -> bool:
        """False spares a pass over streamed files that store the column as numbers."""
        return not self.streamed or self.table.column(name).from_text

    def chunks(self, names: Iterable[str]) -> Iterator[Table]:
        return map(self.asked, self.stream.chunks(list(names))) if self.stream else iter([self.table])

    def asked(self, chunk: Table) -> Table:
        """A chunk of the stream, to be read as this source's columns are."""
        return chunk.asking(self.table.asks.items())

    def _identify(self) -> dict[str, Any]:
        stated = self.stream.identity() if self.stream else self.table.source
        options = {"options": {"na": self._na} | stated.get("options", {})} if self._na else {}
        if self.stream:
            return stated | options
        if self.table.source:
            described = {name: value for name, value in self.table.source.items() if name != "sha256"}
            return described | options | {"checksum": "sha256:" + self.table.source["sha256"]}
        return {"checksum": self.checksum()}

    def checksum(self) -> str:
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
        "time": request.time,
        "received": request.received,
    }


def _unit_column(table: Table, time: str | None, taken: set[str | None]) -> str | None:
    """Return the column that may hold the unit of the times, if there is one that can be read."""
    name = time and find_unit_column(time, [name for name in table.names if name not in taken])
    with suppress(InputError):
        if name and table.column(name).kind != "date":
            return name
    return None


def _refuse_several_columns(role: str, value: Any, table: Table) -> None:
    are_names = isinstance(value, list | tuple) and 0 < len(value) != table.n
    if not (are_names and all(isinstance(name, str) and table.has(name) for name in value)):
        return
    remedy = _ONE_COLUMN.get(role, "Name one.") if len(value) > 1 else "Give its name without a list."
    raise InputError(f"{flag(role)} takes one column, not {list(value)!r}. {remedy}")


def _risk_columns(predictions: Any) -> tuple[np.ndarray, np.ndarray]:
    try:
        risks = np.asarray(predictions, np.float64)
    except (TypeError, ValueError, OverflowError):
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
    if columns.treatment in columns.outcomes:
        raise InputError(
            f"{quote(columns.treatment)} is both the treatment and the outcome. Name two columns."
        )
    if len(set(columns.outcomes)) < len(columns.outcomes):
        raise InputError(f"outcome={list(columns.outcomes)!r} names a column twice. Name each once.")
    uses: dict[str, Any] = {
        use: (own,) for use, own in zip(Columns._fields[2:-5], columns[2:-5], strict=True)
    }
    uses = {"a covariate": columns.covariates, "strata": columns.strata, "by": columns.by} | uses
    roles = [("treatment", columns.treatment), *(("outcome", name) for name in columns.outcomes)]
    for role, name in (*roles, ("time", columns.time), ("received", columns.received)):
        for use, names in uses.items():
            is_fine = use == role or (role, use) == ("treatment", "received")  # everyone complied
            if name is not None and name in names and not is_fine:
                what = "column of what was received" if role == "received" else role
                raise InputError(f"The {what} {quote(name)} cannot also serve as {use}. Leave it out there.")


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
