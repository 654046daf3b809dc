import gzip
import tracemalloc
import zipfile

import polars as pl
import pyarrow as pa
import pytest
from data_streams import parquet_chunks
from data_trial import events
from data_writers import from_arrow, from_polars

from jaxpn import InputError
from jaxpn._files import decoding
from jaxpn._files.reading import read


def test_a_gzip_of_four_gigabytes_is_refused_before_it_fills_the_memory(save):
    path = save(gzip.compress(bytes(2**24)) * 256)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="expands to more than"):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 2**29
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("member", ["trial.csv", "xl/workbook.xml"])
def test_a_zip_or_workbook_that_expands_too_far(tmp_path, monkeypatch, member):
    monkeypatch.setattr(decoding, "_ALWAYS_ALLOWED_BYTES", 2**20)
    with zipfile.ZipFile(tmp_path / "trial.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(member, bytes(2**22))
    with pytest.raises(InputError, match="expands to more than"):
        read(tmp_path / "trial.zip")


def test_a_small_file_may_expand_by_any_ratio(load):
    assert load(gzip.compress(b"arm,y\n" + b"0,0\n" * 600_000)).n == 600_000


@pytest.mark.parametrize("kind", ["parquet", "arrow", "arrows"])
def test_a_column_that_expands_too_far(save, monkeypatch, kind):
    monkeypatch.setattr(decoding, "_ALWAYS_ALLOWED_BYTES", 2**20)
    options = {"write_statistics": False} if kind == "parquet" else {}
    data = {"y": [0, 1], "text": ["a" * 2**22, "b" * 2**22]}
    path = save(from_arrow(data, kind, compression="zstd", **options))
    assert events(read(path)).tolist() == [0, 1]
    with pytest.raises(InputError, match=r"Column 'text' .* expands to 8 MiB, more than 500 times"):
        read(path).column("text")
    if kind == "parquet":
        with pytest.raises(InputError, match=r"Column 'text' .* expands"):
            next(parquet_chunks(path, ["y", "text"]))


@pytest.mark.parametrize("method", ["write_ipc", "write_ipc_stream"])
def test_an_arrow_column_is_measured_apart_from_its_neighbours(load, monkeypatch, method):
    monkeypatch.setattr(decoding, "_ALWAYS_ALLOWED_BYTES", 2**20)
    short = ["a text of more than twelve bytes", "b"]
    data = {"nested": [[short], []], "before": short, "text": ["a" * 2**22, "b" * 2**22], "after": short}
    table = load(from_polars(data, method, compression="zstd"))
    assert table.column("before").levels == table.column("after").levels == short
    with pytest.raises(InputError, match=r"Column 'text' .* expands to 8 MiB"):
        table.column("text")


@pytest.mark.parametrize("kind", ["parquet", "arrow"])
def test_constant_columns_may_compress_by_any_ratio(save, monkeypatch, kind):
    monkeypatch.setattr(decoding, "_ALWAYS_ALLOWED_BYTES", 2**10)
    path = save(from_arrow({"y": pa.repeat(1.0, 2**20)}, kind, compression="zstd"))
    assert read(path).column("y").data.sum() == 2**20


def test_too_many_rows_to_hold_can_still_be_streamed(save, monkeypatch):
    monkeypatch.setattr(decoding, "_ALWAYS_ALLOWED_BYTES", 2**10)
    monkeypatch.setattr(decoding, "MAX_DECOMPRESSED", 2**22)
    path = save(from_polars({"y": pl.repeat(1, 2**21, eager=True)}, "write_parquet"))
    with pytest.raises(InputError, match="expands to 16 MiB"):
        read(path).column("y")
    assert sum(chunk.column("y").data.sum() for chunk in parquet_chunks(path, ["y"], 2**18)) == 2**21
