"""Files that are cut short or have a bad column: what can be seen is said, in plain words."""

import gzip
import io
import os
import random
import struct
from datetime import date

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from data_streams import parquet_chunks
from data_trial import N, assert_clean, text, trial
from data_writers import WRITERS, from_arrow, from_readstat, r_frame, r_vector, rda, rezipped

from jaxpn import InputError
from jaxpn._files import delimited, native

TEXT = {"csv": "utf-8", "tsv": "utf-8", "utf16.txt": "utf-16"}


def cannot_be_seen(suffix, part, table):
    if suffix in TEXT:
        return part.decode(TEXT[suffix]).endswith("\n")
    # Version 5 states no number of rows, so a cut between two of them leaves a valid file.
    if suffix != "v5.xpt":
        return False
    start = part.index(b"HEADER RECORD*******OBS") + 80
    return len(part) == start + table.n * (5 * 8 + len("placebo") + len("Zürich".encode()))


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_cut_is_refused_or_noted_wherever_it_can_be_seen(load, suffix):
    content, rng = WRITERS[suffix](trial()), random.Random(0)
    size = len(content)
    cuts = {
        *rng.sample(range(size), 25),
        *range(size - 12, size),
        *range(0, size, 80 if "xpt" in suffix else 1024),
    }
    for cut in sorted(cuts):
        try:
            table = load(content[:cut])
        except InputError:
            continue
        if any("cut short" in note for note in table.notes):
            assert suffix in TEXT or "arrows" in suffix
        elif table.n == N:
            assert_clean(table)  # only padding was lost
        else:
            assert cannot_be_seen(suffix, content[:cut], table), cut


@pytest.mark.parametrize("suffix", ["sav", "rows.sav"])
def test_an_spss_file_that_states_no_number_of_rows(load, suffix):
    content = WRITERS[suffix](trial())
    content = content[:80] + b"\xff" * 4 + content[84:]
    assert_clean(load(content))
    for lost in (1, 8, 16, 60):
        with pytest.raises(InputError, match="cut short"):
            load(content[:-lost])


@pytest.mark.parametrize("version", [12, 14])
def test_stata_labels_are_not_lost_in_silence(load, version):
    labels = {"variable_value_labels": {"y": {1: "no", 2: "yes"}}}
    content = from_readstat({"y": [1, 2]}, "write_dta", version=version, **labels)
    assert not load(content).notes
    for cut in range(len(content) - 110, len(content), 5):
        try:
            table = load(content[:cut])
        except InputError:
            continue
        assert "cut short" in table.notes[0]


@pytest.mark.parametrize("large", [0, delimited.POLARS_FROM_BYTES])
def test_a_last_line_without_its_end_is_doubted_only_if_it_may_be_cut(load, monkeypatch, large):
    monkeypatch.setattr(delimited, "POLARS_FROM_BYTES", large)
    assert not load("id,y\n1,yes\n2,no\n3,yes").notes
    assert "'ye'" in load("id,y\n1,yes\n2,no\n3,ye").notes[0]
    assert "'1'" in load("id,y\n1,1\n2,12\n3,1").notes[0]


def test_text_that_ends_inside_a_character(load):
    with pytest.raises(InputError, match="cut short"):
        load("id,site\n1,Zürich\n2,Malmö".encode()[:-1])


def with_junk(suffix, junk="QQQQ"):
    return WRITERS[suffix](trial() | {"junk": ["fine"] * 6 + [junk] + ["fine"] * (N - 7)})


BYTES = ["csv", "plain.parquet", "arrow", "arrows", "dta", "sav", "xpt", "v5.xpt", "sas7bdat", "plain.rds"]


@pytest.mark.parametrize("suffix", BYTES)
def test_bad_bytes_spoil_only_their_column(load, suffix):
    table = load(with_junk(suffix).replace(b"QQQQ", b"Q\xff\x81Q"))
    assert_clean(table)
    with pytest.raises(InputError, match="Column 'junk'"):
        table.column("junk")


def test_oddities_in_an_unused_column_of_text(load):
    assert_clean(load(with_junk("csv", "x" * 200_000)))
    assert_clean(load(with_junk("csv").replace(b"QQQQ", b"Q\0Q")))
    assert_clean(load(with_junk("utf16.txt").replace(b"Q\0Q\0", b"\0\xd8Q\0")))
    with pytest.raises(InputError, match="is not text"):
        load(text().encode().replace(b"Oslo", bytes(4)))


def test_a_new_kind_of_spreadsheet_error_is_missing(load):
    content = rezipped(with_junk("xlsx", 77777), b"><v>77777<", b' t="e"><v>#SPILL!<')
    assert_clean(load(content))
    assert load(content).column("junk").missing().sum() == 1


@pytest.mark.parametrize(("writer", "format"), [("dta", "%td"), ("sav", "DATE11"), ("xport", "DATE9.")])
def test_an_impossible_date_spoils_only_its_column(load, writer, format):
    data = trial() | {"born": [1e15 if row == 6 else 100_000.0 for row in range(N)]}
    content = from_readstat(data, f"write_{writer}", variable_format={"born": format})
    assert_clean(load(content))
    with pytest.raises(InputError, match=r"'born' has 1000000000000000, which is no date, in row 7.*--na"):
        load(content).column("born")
    assert load(content, na=[1e15, 100_000]).column("born").missing().sum() == 1


def test_a_stata_date_in_any_display_format(load):
    content = from_readstat({"d": [3654.0]}, "write_dta", variable_format={"d": "%tdDD/NN/CCYY"})
    assert load(content).column("d").factorize()[1] == ["1970-01-02"]


@pytest.mark.parametrize("writer", ["dta", "sav", "xport"])
def test_times_of_statistics_packages(load, writer):
    moment = pd.Timestamp("1970-01-02 12:00").to_pydatetime()
    table = load(
        from_readstat({"at": [moment], "clock": [moment.time()], "on": [date(1970, 1, 3)]}, f"write_{writer}")
    )
    found = [(column.kind, column.data[0]) for column in map(table.column, table.names)]
    assert found == [("date", 1.5), ("number", 0.5), ("date", 2)]


def test_what_r_cannot_convert_spoils_only_its_column(load):
    broken = r_vector([5] * N, ["factor"], levels=r_vector(["only"]))
    nested = r_frame({"a": [1] * N})
    content = rda(other=r_vector([3], ["factor"]), trial=r_frame(trial() | {"junk": broken, "inner": nested}))
    assert_clean(load(content))
    for name in ("junk", "inner"):
        with pytest.raises(InputError, match=f"Column '{name}'"):
            load(content).column(name)


EXOTIC = {
    "interval": pa.array([(1, 2, 3)] * N, pa.month_day_nano_interval()),
    "sparse": pa.UnionArray.from_sparse(
        pa.array([0] * N, pa.int8()), [pa.array([1] * N), pa.array(["a"] * N)]
    ),
    "dense": pa.UnionArray.from_dense(
        pa.array([0] * N, pa.int8()), pa.array([0] * N, pa.int32()), [pa.array([1])]
    ),
    "runs": pa.RunEndEncodedArray.from_arrays([N], [1]),
    "dictionary": pa.array([b"\xff"] * N).view(pa.string()).dictionary_encode(),
    "list view": pa.array([[1]] * N, pa.list_view(pa.int8())),
    "zone": pa.array([1] * N, pa.timestamp("s", "Nowhere/Town")),
    "nested": pa.array(
        [{"a": ["a text of more than twelve bytes"]}] * N, pa.struct({"a": pa.list_(pa.string_view())})
    ),
    "map": pa.array([[("a", 1)]] * N, pa.map_(pa.string(), pa.int8())),
}


@pytest.mark.parametrize("kind", ["arrow", "arrows"])
@pytest.mark.parametrize("name", list(EXOTIC)[:7])
def test_an_arrow_file_that_polars_cannot_open_is_refused(load, capfd, kind, name):
    with pytest.raises(InputError, match=r"cannot be read as Arrow.* type that is not supported"):
        load(from_arrow({name: EXOTIC[name]} | trial(), kind)).column("arm")
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("kind", ["arrow", "arrows"])
def test_arrow_columns_are_never_mistaken_for_each_other(load, kind):
    names = ["*", "^a.*$", "ab", ""]
    table = load(from_arrow({name: [i] for i, name in enumerate(names)}, kind))
    assert [table.column(name).data[0] for name in names] == [0, 1, 2, 3]
    with pytest.raises(InputError, match="two columns of one name"):
        load(from_arrow(pa.table([[1], [2], [3]], names=["a", "a", "b"]), kind))


@pytest.mark.parametrize("kind", ["arrow", "arrows", "parquet"])
def test_an_exotic_type_spoils_only_its_column(load, capfd, kind):
    if kind == "parquet" and int(pa.__version__.split(".")[0]) == 18:
        pytest.skip("the oldest pyarrow that is allowed cannot write all of these types")
    names = list(EXOTIC)[4 if kind == "parquet" else 7 :]
    table = load(from_arrow({name: EXOTIC[name] for name in names} | {"none": pa.nulls(N)} | trial(), kind))
    assert_clean(table)
    assert table.column("none").missing().all()
    for name in set(names) - {"zone"}:
        with pytest.raises(InputError, match=f"Column '{name}'") as caught:
            table.column(name)
        assert "unwrap" not in str(caught.value)
    assert capfd.readouterr().err == ""


def test_a_parquet_interval_spoils_only_its_column(load):
    content = from_arrow(
        {"stay": pa.array([bytes(12)] * N, pa.binary(12))} | trial(), "parquet", store_schema=False
    )
    # pyarrow writes no intervals, so the footer gets the annotation by hand.
    (size,) = struct.unpack("<I", content[-8:-4])
    content = (
        content[:-8].replace(b"\x04stay\x00", b"\x04stay\x25\x2a\x00") + struct.pack("<I", size + 2) + b"PAR1"
    )
    assert_clean(load(content))
    with pytest.raises(InputError, match="Column 'stay'"):
        load(content).column("stay")


def test_a_damaged_parquet_column_spoils_only_itself(load, save):
    content = bytearray(from_arrow(trial(), "parquet"))
    start = pq.ParquetFile(io.BytesIO(content)).metadata.row_group(0).column(0).data_page_offset
    content[start : start + 20] = b"\xff" * 20
    for table in (load(content), load(gzip.compress(content), "trial.gz")):
        assert_clean(table)
        with pytest.raises(InputError, match="Column 'id'"):
            table.column("id")
    with pytest.raises(InputError, match="Column 'id'"):
        list(parquet_chunks(save(content), ["arm", "id"]))


@pytest.mark.parametrize(("version", "header"), [("1.0", b"\x2c\x15"), ("2.0", b"\x5c\x15")], ids=["1", "2"])
def test_a_page_with_a_negative_length_does_not_end_the_process(load, version, header):
    pages = {"data_page_version": version, "data_page_size": 1, "write_batch_size": 4}
    content = from_arrow({"y": [0.0, None] * 8}, "parquet", compression="none", **pages)
    before, _, after = content.rpartition(header + b"\x08")  # the last page's four values
    assert before
    with pytest.raises(InputError, match=r"Column 'y'.* negative size"):
        load(before + header + b"\x7f" + after).column("y")


def test_other_output_is_not_lost_while_a_file_is_read(capfd):
    with native.hold_stderr, native.hold_stderr:
        os.write(2, b"progress\n")
    os.write(2, b"later\n")
    assert capfd.readouterr().err == "progress\nlater\n"
