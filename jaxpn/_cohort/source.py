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

# These bound the memory. Cells are rows × columns in use.
STREAM_FROM_CELLS = 2**25  # Parquet files with more are streamed
CHUNK_CELLS = 2**24
CHUNK_ROWS = 2**20
_LEAST_CHUNK_ROWS = 1024  # however wide the data, so that the cost of each chunk stays a small part
# The roles that a single column may have besides those of the treatment and the outcome.
_OPTIONAL_ROLES = (
    "propensity",
    "weights",
    "cluster",
    "folds",
    "frequency",
    "control_risk",
    "treated_risk",
    "time",
    "received",
    "time_unit",
)
_SEVERAL_COLUMNS_REMEDY = {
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
        """Return every column in use, once."""
        names = [name for name in self if isinstance(name, str)]
        names += [*self.outcomes, *self.by, *self.strata, *self.where]
        if covariates:
            names += self.covariates
        return list(dict.fromkeys(names))


def open_sources(data: Any, requests: Sequence[Request]) -> list["Source"]:
    """Return a source for each of some requests that differ in their outcome. They share what is read."""

    def sources_over(opened: Table | Stream) -> list[Source]:
        return [Source(opened, request, data) for request in requests]

    sources = hosts.privately(lambda: sources_over(_open(data, requests[0])))
    if jax.process_count() > 1:
        _divide_among_hosts(sources[0])

    def begin() -> list[Source]:
        """Start any stream. If it gives its whole table instead, the sources read that."""
        stream = sources[0].stream
        whole_table = stream and stream.begin(_stream_use(sources, requests[0]))
        return sources if whole_table is None else sources_over(whole_table)

    return hosts.privately(begin)


def _open(data: Any, request: Request) -> Table | Stream:
    """Return the data as a table in memory or, if they are files that call for it, as a stream."""
    if isinstance(data, Stream):
        return data
    if files := parquet_files(data):
        width = 2 + len(request.covariates)  # with the treatment and the outcome
        cells = sum(map(parquet_rows, files)) * width
        if cells > STREAM_FROM_CELLS or jax.process_count() > 1:
            return ParquetStream(files, ", ".join(Path(path).name for path in np.atleast_1d(data)))
    elif isinstance(data, str | os.PathLike) and not any(map(is_array, _roles(request).values())):
        return stream_or_read(data)
    return as_table(data)


def _stream_use(sources: list["Source"], request: Request) -> Use:
    """Return which columns a stream is to read, how, and in chunks of how many rows."""
    first = sources[0]
    design = list(
        dict.fromkeys(name for source in sources for name in source.columns.names(covariates=False))
    )
    covariates = [name for name in first.columns.covariates if name not in design]
    categorical = [name for name in map(first.table.resolve, request.categorical) if name in covariates]
    rows = min(CHUNK_ROWS, max(CHUNK_CELLS // len(first.columns.names()), _LEAST_CHUNK_ROWS))
    may_skip_rows = bool(first.columns.where or first.columns.frequency)
    return Use(design, covariates, categorical, rows, first.table.asks, may_skip_rows)


def _divide_among_hosts(source: "Source") -> None:
    """Divide the files if all hosts name the same. Refuse any other overlap, which would count rows twice."""
    stream = source.stream
    marks_by_host = hosts.gather(stream.marks if stream else lambda: [source.checksum()])
    can_divide = all(hosts.gather(lambda: isinstance(stream, ParquetStream)))
    if stream and can_divide and all(marks == marks_by_host[0] for marks in marks_by_host):
        host = jax.process_index()
        edges = np.linspace(0, len(stream.paths), len(marks_by_host) + 1).round().astype(int)
        stream.paths = stream.paths[edges[host] : edges[host + 1]]
    elif sum(len(set(marks)) for marks in marks_by_host) > len(set().union(*marks_by_host)):
        raise InputError(
            "Two processes were given the same data, whose rows would count twice. Give each process its "
            "own files, or give all of them the same list of Parquet files to divide."
        )


class Source:
    """The data, and the role of each column in use. For a stream, `table` is only its header."""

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
        # An array becomes a column that is named after its role, in brackets.
        arrays = {f"({role})": value for role, value in roles.items() if is_array(value)}
        if arrays:
            if self.streamed:
                raise InputError(
                    f"These files are streamed, so {', '.join(arrays)} cannot be an array. Store the values "
                    "in the files and name their column."
                )
            self.table = self.table.beside(as_table(_with_length(arrays, self.table.n)))
            self.doubts += _out_of_order(data, request)
            roles = {role: f"({role})" if is_array(value) else value for role, value in roles.items()}
        self.columns = _resolve_columns(self.table, request, roles)
        _refuse_double_roles(self.columns)
        if not self.streamed and self.table.n == 0:
            raise InputError("The data has no rows. Check the file or the frame.")

    def ask(self, name: str, ask: Ask) -> None:
        """Read a column in this way from now on."""
        self.table = self.table.asking([(name, ask)])

    def may_be_text(self, name: str) -> bool:
        """Return False if streamed files store the column as numbers, which spares a pass over them."""
        return not self.streamed or self.table.column(name).from_text

    def chunks(self, names: Iterable[str]) -> Iterator[Table]:
        """Return one pass over the named columns. A table in memory is one chunk, with all columns."""
        return map(self.asked, self.stream.chunks(list(names))) if self.stream else iter([self.table])

    def asked(self, chunk: Table) -> Table:
        """Return a chunk of the stream, to be read as this source's columns are."""
        return chunk.asking(self.table.asks.items())

    def _identify_on_this_host(self) -> dict[str, Any]:
        """Return what this host read, with a checksum and any options that changed the reading."""
        origin = self.stream.identity() if self.stream else self.table.source
        options = {"options": {"na": self._na} | origin.get("options", {})} if self._na else {}
        if self.stream:
            return origin | options
        if origin:
            description = {name: value for name, value in origin.items() if name != "sha256"}
            return description | options | {"checksum": "sha256:" + origin["sha256"]}
        return {"checksum": self.checksum()}

    def checksum(self) -> str:
        """Return a checksum of the columns in use."""
        names = self.columns.names()
        try:
            return self.table.checksum(names)
        except InputError:  # the rows outside `where` may hold anything
            return self.table.declaring(as_written=names).checksum(names)

    def identify(self) -> dict[str, Any]:
        """Return what was read, with a checksum; with several hosts, a checksum of theirs. It is cached."""
        if not self._identities:
            self._identities = hosts.gather(self._identify_on_this_host)
        if len(self._identities) == 1:
            return self._identities[0]
        checksums = "".join(identity["checksum"] for identity in self._identities)
        joint_checksum = "xxh3:" + xxhash.xxh3_128(checksums.encode()).hexdigest()
        return {"processes": self._identities, "checksum": joint_checksum}


def _resolve_columns(table: Table, request: Request, roles: dict[str, Any]) -> Columns:
    """Return the table's own spelling of each column. `roles` has the optional ones, by name or None."""
    resolve = table.resolve

    def resolve_several(names: tuple[Any, ...], role: str) -> tuple[str, ...]:
        """Return the named columns, or else the one that was made from an array of labels."""
        if not names and roles[role] is not None:
            names = (roles[role],)
        return tuple(map(resolve, names))

    outcome_names = request.outcome if isinstance(request.outcome, tuple) else (request.outcome,)
    outcomes = tuple(map(resolve, outcome_names))
    single_columns = {
        role: None if name is None else resolve(name)
        for role, name in roles.items()
        if role not in ("strata", "by")
    }
    treatment = resolve(request.treatment)
    taken = {treatment, *outcomes, *single_columns.values()}
    return Columns(
        treatment=treatment,
        time_unit=_unit_column(table, single_columns["time"], taken),
        outcome=outcomes[0],
        outcomes=outcomes,
        by=tuple(dict.fromkeys(resolve_several(request.by_names, "by"))),
        where=tuple(map(resolve, request.where or ())),
        strata=resolve_several(request.strata_names, "strata"),
        covariates=tuple(dict.fromkeys(map(resolve, request.covariates))),
        **single_columns,
    )


def _roles(request: Request) -> dict[str, Any]:
    """Return, for each optional role, a column's name, an array, or None."""
    control_risk = treated_risk = None
    if is_name_pair(request.predictions):
        control_risk, treated_risk = request.predictions
    elif request.predictions is not None:
        control_risk, treated_risk = _risk_columns(request.predictions)
    varies_by_row = not (request.estimates_propensity or isinstance(request.propensity, float))
    return {
        "propensity": request.propensity if varies_by_row else None,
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
    """Refuse a list of column names for a role that takes one, lest it be read as an array of values."""
    are_names = isinstance(value, list | tuple) and 0 < len(value) != table.n
    if not (are_names and all(isinstance(name, str) and table.has(name) for name in value)):
        return
    remedy = (
        _SEVERAL_COLUMNS_REMEDY.get(role, "Name one.") if len(value) > 1 else "Give its name without a list."
    )
    raise InputError(f"{flag(role)} takes one column, not {list(value)!r}. {remedy}")


def _risk_columns(predictions: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the control risks and the treated risks, from an array of shape (n, 2) or (2, n)."""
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
    """Return the arrays, after checking that each has a value for every one of the n rows."""
    for name, values in arrays.items():
        if len(values) != n:
            role = "predictions" if name.endswith("risk)") else name.strip("()")
            raise InputError(
                f"{role}= has {len(values):,} values but the data has {n:,} rows. Give one for every row, "
                "those with a missing treatment or outcome included, or name one column."
            )
    return arrays


def _refuse_double_roles(columns: Columns) -> None:
    """Refuse a treatment, outcome, time or treatment received whose column also has another role."""
    if columns.treatment in columns.outcomes:
        raise InputError(
            f"{quote(columns.treatment)} is both the treatment and the outcome. Name two columns."
        )
    if len(set(columns.outcomes)) < len(columns.outcomes):
        raise InputError(f"outcome={list(columns.outcomes)!r} names a column twice. Name each once.")
    uses: dict[str, Any] = {"a covariate": columns.covariates, "strata": columns.strata, "by": columns.by}
    uses |= {role: (getattr(columns, role),) for role in _OPTIONAL_ROLES}
    roles: list[tuple[str, str | None]] = [("treatment", columns.treatment)]
    roles += [("outcome", name) for name in columns.outcomes]
    roles += [("time", columns.time), ("received", columns.received)]
    for role, name in roles:
        for use, names in uses.items():
            is_fine = use == role or (role, use) == ("treatment", "received")  # everyone complied
            if name is not None and name in names and not is_fine:
                what = "column of what was received" if role == "received" else role
                raise InputError(f"The {what} {quote(name)} cannot also serve as {use}. Leave it out there.")


def _out_of_order(data: Any, request: Request) -> Iterator[str]:
    """Yield a doubt for each Series whose index is the data's in another order.

    pandas would match a Series to its frame by index, but here rows go by position.
    """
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
