"""Streamed Parquet files: the same columns as in memory, for as little reading as can be."""

import io
import os
from collections import Counter
from dataclasses import asdict
from datetime import date, datetime, time, timedelta
from decimal import Decimal

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xxhash
from data_streams import parquet_chunks, parquet_stream

from jaxpn import InputError
from jaxpn._files import parquet_stream as streaming
from jaxpn._files.frames import from_frame
from jaxpn._files.parquet_file import ParquetFile
from jaxpn._table.asking import Ask

N = 60
TYPES = pl.DataFrame(
    {
        name: pl.Series(values * (N // len(values)), dtype=dtype)
        for name, (values, dtype) in {
            "list": ([[1, 2], [3, 4]], None),  # first, so that its values outnumber the rows
            "bit": ([0, 1, 1], pl.Int8),
            "flag": ([True, False], None),
            "*": ([True, None, False], None),
            "a.b": ([2**62, None, 7], None),
            "dose": ([0.1, None, -99.0], pl.Float32),
            "half": ([0.5, 1.5], pl.Float16),
            "arm": (["treated", "control"], None),
            "word": (["b", " a", None, "NA", "a", "-99"], None),
            "numeral": (["01", "1", "-99", None], None),
            "truth": (["true", "false"], None),
            "nothing": ([None], pl.String),
            "null": ([None], None),
            "site": (["y", None, "x"], pl.Categorical),
            "grade": (["high", "low", None], pl.Enum(["low", "middle", "high"])),
            "bytes": ([b"a", b"\xff"], None),
            "money": ([Decimal("1.50"), None], None),
            "day": ([date(2020, 1, 2), None], None),
            "moment": ([datetime(2020, 1, 2, 3)], pl.Datetime("ms", "Asia/Tokyo")),
            "stay": ([timedelta(hours=36)], None),
            "hour": ([time(6)], None),
        }.items()
    }
)
WRITERS = {
    "polars": lambda frame, path, rows: frame.write_parquet(path, row_group_size=rows),
    "pyarrow": lambda frame, path, rows: pq.write_table(frame.to_arrow(), path, row_group_size=rows),
    "closed to pyarrow": lambda frame, path, rows: frame.with_columns(
        wide=pl.lit(2**100, pl.Int128)
    ).write_parquet(path, row_group_size=rows),
}


def numbers(folder, files=2, group=50):
    rng, paths = np.random.default_rng(0), [folder / f"{part}.parquet" for part in range(files)]
    for path in paths:
        data = {"x": rng.choice(["treated", "control"], 200), "y": rng.random(200) < 0.5}
        data |= {"site": rng.integers(9, size=200), "v": rng.random(200)}
        pq.write_table(pa.table(data), path, row_group_size=group)
    return paths


@pytest.mark.parametrize("group", [10, 30, N], ids=["merged", "sliced", "paged"])
@pytest.mark.parametrize("writer", WRITERS)
def test_each_type_is_as_in_memory_from_the_file_and_the_spool(tmp_path, monkeypatch, writer, group):
    WRITERS[writer](TYPES, path := tmp_path / "types.parquet", group)
    frame = pl.read_parquet(path)
    stream = parquet_stream([path], frame.columns, rows=25)
    if group == N and writer != "closed to pyarrow":
        monkeypatch.delattr(ParquetFile, "read")
    for _ in range(2):
        start = 0
        for chunk in stream.chunks(frame.columns):
            wanted, start = from_frame(frame.slice(start, chunk.n)), start + chunk.n
            for name in frame.columns[1:]:
                for ask in (Ask(), Ask(("-99", "b")), Ask((), True), Ask(rows=np.array([1, 3, 6]))):
                    got, expected = (asdict(own._asked(name, ask)) for own in (chunk, wanted))
                    np.testing.assert_equal(got, expected, name)
                    assert got["data"].dtype == expected["data"].dtype
            with pytest.raises(InputError, match="'list' has the type"):
                chunk.column("list")
        assert start == N


def test_spark_times_do_not_depend_on_the_row_groups(tmp_path):
    table, path = (
        pa.table({"end": [datetime(9999, 1, 1), datetime(2020, 1, 2)] * 30}),
        tmp_path / "spark.parquet",
    )
    pq.write_table(table, path, use_deprecated_int96_timestamps=True, store_schema=False)
    paged, whole = (next(parquet_chunks(path, ["end"], rows)).column("end").data for rows in (10, 60))
    assert paged.tolist() == whole[:10].tolist() and paged[1] == (date(2020, 1, 2) - date(1970, 1, 1)).days


def test_a_bad_text_is_placed_in_its_row(tmp_path):
    days = ["2020-01-02", "2020-01-03", "2020-01-04", "2020-01-05"] * 5
    pl.DataFrame({"day": [*days, "2020-13-45"]}).write_parquet(path := tmp_path / "days.parquet")
    with pytest.raises(InputError, match=r"'2020-13-45'.* in row 21 of"):
        next(parquet_chunks(path, ["day"])).column("day")


@pytest.mark.parametrize(
    ("groups", "lengths"),
    [([4, 4, 4, 4, 1], [8, 9]), ([3, 18, 0, 1], [3, 9, 10]), ([40], [10] * 4), ([0], [])],
)
def test_chunks_end_where_row_groups_do(tmp_path, groups, lengths):
    table, path = pa.table({"id": np.arange(sum(groups))}), tmp_path / "ids.parquet"
    with pq.ParquetWriter(path, table.schema) as writer:
        for start, rows in zip(np.cumsum([0, *groups]), groups, strict=False):
            writer.write_table(table.slice(start, rows))
    chunks = list(parquet_chunks(path, ["id"], 10))
    assert [chunk.n for chunk in chunks] == lengths
    assert [row for chunk in chunks for row in chunk.column("id").data] == list(range(sum(groups)))


def test_the_design_is_read_once_and_the_covariates_twice(tmp_path, monkeypatch):
    rows, read = Counter(), ParquetFile.read

    def counted(file, names, span):
        rows.update(dict.fromkeys(names, len(span)))
        return read(file, names, span)

    monkeypatch.setattr(ParquetFile, "read", counted)
    stream = parquet_stream(paths := numbers(tmp_path), ["x", "y"], ["site", "v"], ["site"], 100)
    wide, frame = ["x", "y", "site", "v"], pl.read_parquet(paths)
    for names in (["x"], ["y", "x"], wide, ["site"], ["x", "y"], wide, ["site", "y"]):
        chunks = list(stream.chunks(names))
        for name in set(names) - {"x"}:
            assert np.concatenate([own.column(name).data for own in chunks]).tolist() == frame[name].to_list()
    assert rows == {"x": 400, "y": 400, "site": 400, "v": 800}


def test_a_pass_that_ends_early_spoils_neither_the_next_nor_the_checksum(tmp_path, monkeypatch):
    monkeypatch.setattr(streaming, "_HASHED_AT_ONCE", 100)
    paths = numbers(tmp_path)
    digests = "".join(xxhash.xxh3_128(path.read_bytes()).hexdigest() for path in paths)
    wanted = "xxh3:" + xxhash.xxh3_128(digests.encode()).hexdigest()
    early, late = (parquet_stream(paths, ["y"], ["v"], rows=50) for _ in range(2))
    for stream in (early, late):
        next(stream.chunks(["y", "v"]))
    assert early.identity()["checksum"] == wanted
    events = [event for chunk in late.chunks(["y", "v"]) for event in chunk.column("y").data]
    assert events == pl.read_parquet(paths)["y"].to_list()
    monkeypatch.setattr(streaming, "_HASHED_AT_ONCE", 0)  # the pass must have left nothing to read
    assert late.identity()["checksum"] == wanted


@pytest.mark.parametrize("then", ["design", "covariates", "head", "checksum"])
def test_a_file_that_changes_between_passes_is_refused(tmp_path, then):
    (path,) = numbers(tmp_path, 1)
    stream, before = parquet_stream([path], ["y"], ["v"]), path.stat()
    list(stream.chunks(["y", "v"]))
    path.write_bytes(path.read_bytes().replace(b"treated", b"TREATED"))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    with pytest.raises(InputError, match="changed while it was being read"):
        {
            "design": lambda: next(stream.chunks(["y"])),
            "covariates": lambda: next(stream.chunks(["y", "v"])),
            "head": lambda: stream.head(["y"], 5),
            "checksum": stream.identity,
        }[then]()


@pytest.mark.parametrize("writer", ["polars", "pyarrow"])
def test_one_large_row_group_is_never_held_whole(tmp_path, monkeypatch, writer):
    values, path = np.random.default_rng(0).random(2**21), tmp_path / "large.parquet"
    WRITERS[writer](pl.DataFrame({"v": values}), path, 2**21)
    monkeypatch.delattr(ParquetFile, "read")  # polars would load the group for each chunk
    stream, before, start = parquet_stream([path], [], ["v"], rows=2**14), pa.total_allocated_bytes(), 0
    for chunk in stream.chunks(["v"]):
        assert np.array_equal(chunk.column("v").data, values[start : start + chunk.n])
        assert pa.total_allocated_bytes() - before < values.nbytes / 2
        start += chunk.n
    assert start == 2**21 and stream.head(["v"], 5).column("v").data.tolist() == values[:5].tolist()


def _spoil_page(content):
    start = pq.ParquetFile(io.BytesIO(content)).metadata.row_group(0).column(1).data_page_offset
    return content[:start] + b"\xff" * 20 + content[start + 20 :]


@pytest.mark.parametrize("rows", [1000, 10], ids=["whole", "paged"])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (_spoil_page, "Column 'arm' of .* cannot be read as Parquet"),
        (lambda content: content.replace(b"control", b"contr\xff\xff"), "Column 'arm' of .* cannot be read"),
        # The file's number of rows, which comes just before its list of row groups.
        (lambda content: content.replace(b"\x16\x78\x19\x1c", b"\x16\x64\x19\x1c"), "two different numbers"),
    ],
    ids=["page", "text", "rows"],
)
def test_damage_is_reported_in_one_sentence(save, capfd, rows, spoil, message):
    pq.write_table(TYPES.select("bit", "arm").to_arrow(), out := io.BytesIO(), compression="none")
    with pytest.raises(InputError, match=message) as caught:
        list(parquet_chunks(save(spoil(out.getvalue())), ["bit", "arm"], rows))
    assert "\n" not in str(caught.value) and not capfd.readouterr().err


def test_files_may_differ_in_spelling_and_folders_are_columns(tmp_path):
    paths = [tmp_path / f"site={site}" / "part.parquet" for site in "AB"]
    for path, name in zip(paths, ["arm", "ARM"], strict=True):
        pl.DataFrame({name: [0, 1]}).write_parquet(path, mkdir=True)
    stream = parquet_stream(paths, ["arm", "site"])
    assert stream.head(["site"], 1).column("site").levels == ["A"]
    assert [chunk.column("site").levels for chunk in stream.chunks(["site"])] == [["A"], ["B"]]
    for _ in range(2):
        assert [chunk.column("arm").data.tolist() for chunk in stream.chunks(["arm"])] == [[0, 1]] * 2
    with pytest.raises(InputError, match=r"In .*site=A.*no column 'age'"):
        next(stream.chunks(["age"]))
