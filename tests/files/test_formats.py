import gzip
import hashlib
import io
import sys
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
from data_streams import parquet_chunks
from data_trial import N, arms, assert_clean, changed, coded, encode, event_rule, events, text, trial
from data_writers import (
    WRITERS,
    from_readstat,
    r_factor,
    r_frame,
    r_labelled,
    r_vector,
    rda,
    rds,
    rows_of,
    workbook,
    zipped,
)

from jaxpn import InputError
from jaxpn._coding.values import labels, numbers
from jaxpn._files import foreign
from jaxpn._files.reading import read
from jaxpn._table.table import Table


@pytest.mark.parametrize("suffix", WRITERS)
def test_each_format_gives_the_clean_numbers_whatever_its_name(load, suffix):
    content = WRITERS[suffix](trial())
    table = load(content, "trial.dat")
    assert_clean(table)
    assert table.source["sha256"] == hashlib.sha256(content).hexdigest()


@pytest.mark.parametrize("suffix", ["xlsx", "dta", "rds"])
def test_each_library_works_in_a_fresh_process(save, suffix):
    assert_clean(save(WRITERS[suffix](trial()), f"trial.{suffix}"))


@pytest.mark.parametrize("suffix", ["csv", "tsv.gz", "parquet"])
def test_standard_input(monkeypatch, suffix):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(WRITERS[suffix](trial()))))
    assert_clean(read("-"))


def test_a_reader_that_crashes_is_reported(save, monkeypatch):
    monkeypatch.setattr(foreign, "__file__", str(save("raise SystemExit(9)", "foreign_worker.py")))
    with pytest.raises(InputError, match="pyreadstat crashed"):
        read(save(WRITERS["dta"](trial())))


def test_a_reader_that_hangs_is_stopped(save, monkeypatch):
    monkeypatch.setattr(foreign, "__file__", str(save("import time; time.sleep(60)", "foreign_worker.py")))
    monkeypatch.setattr(foreign, "_BASE_TIMEOUT_SECONDS", 0)
    with pytest.raises(InputError, match="did not finish"):
        read(save(WRITERS["dta"](trial())))


def test_a_missing_reader_names_its_install_command(load, monkeypatch):
    monkeypatch.setattr(foreign, "find_spec", lambda _: None)
    with pytest.raises(InputError, match="pip install fastexcel"):
        load(WRITERS["xlsx"](trial()))


def test_paths_that_cannot_be_read(save, tmp_path):
    path = save(text())
    with pytest.raises(InputError, match=r"Did you mean .*trial\.csv"):
        read(path.with_name("trail.csv"))
    with pytest.raises(InputError, match="There is no file"):
        read(tmp_path / "absent" / "trial.csv")
    with pytest.raises(InputError, match="holds no Parquet files"):
        read(tmp_path)
    with pytest.raises(InputError, match="Only Parquet files can be read together"):
        read([path, path])


def test_a_zip_of_several_files_lists_them(load):
    with pytest.raises(InputError, match="'first', 'second'"):
        load(zipped(first=text(), second=text()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"format": "json"}, "--format.* must be one of"),
        ({"format": "parquet"}, "cannot be read as Parquet"),
        ({"format": "stata"}, "cannot be read as a Stata file"),
        ({"sheet": 1}, "--sheet.* does not apply"),
        ({"encoding": "klingon"}, "--encoding.* must be"),
        ({"encoding": "hex"}, "--encoding.* must be"),
        ({"delimiter": ";;"}, "--delimiter.* must be one character"),
        ({"decimal": ";"}, "--decimal.* must be"),
        ({"decimal": ",", "thousands": ","}, "not the decimal mark"),
        ({"header_row": 0}, "--header-row.* counting from 1"),
        ({"header_row": 10**30}, "is empty"),
        ({"date_order": "ydm"}, "--date-order.* must be"),
        ({"na": [None]}, "--na.* must be a value"),
    ],
)
def test_bad_options(load, options, message):
    with pytest.raises(InputError, match=message):
        load(text(), **options)


def test_parquet_folders_patterns_lists_and_chunks(save, tmp_path):
    paths = [
        save(WRITERS["parquet"]({name: own[rows] for name, own in trial().items()}), f"parts/{i}.parquet")
        for i, rows in enumerate([slice(25), slice(25, None)])
    ]
    save("", "parts/_SUCCESS")
    for source in (tmp_path / "parts", tmp_path / "parts" / "*.parquet", paths):
        assert_clean(read(source))
    chunks = [chunk for path in paths for chunk in parquet_chunks(path, trial(), rows=7)]
    assert max(chunk.n for chunk in chunks) == 7
    assert_clean(Table.concat(chunks))


def test_partition_folders_are_columns(save, tmp_path):
    for arm in (0, 1):
        save(WRITERS["parquet"]({"y": [0, 1]}), f"parts/arm={arm}/0.parquet")
    assert arms(tmp_path / "parts").tolist() == [0, 0, 1, 1]


SHEETS = {"Read me": [["About this trial"]], "Empty": [], "Trial data": rows_of(trial())}


@pytest.mark.parametrize("sheet", ["Trial data", " trial DATA", 3, "3"])
def test_a_sheet_is_chosen_by_name_or_number(load, sheet):
    assert_clean(load(workbook(SHEETS), sheet=sheet))


@pytest.mark.parametrize("sheet", [None, "Trail", 0, 4])
def test_a_sheet_is_never_guessed(load, sheet):
    with pytest.raises(InputError, match=r"--sheet.*'Read me'.*'Trial data'"):
        load(workbook(SHEETS), sheet=sheet)


def test_a_sheet_with_a_title_margins_and_empty_rows(load):
    rows = [[None, *row] for row in rows_of(trial())]
    rows = [[], ["Pain trial"], [], *rows[:9], [], *rows[9:]]
    assert_clean(load(workbook({"Empty": [], "Trial": rows})))
    assert_clean(load(workbook({"Trial": rows}), header_row=4))


@pytest.mark.parametrize("mark", ".,")
def test_numbers_typed_as_text_mix_with_number_cells(load, mark):
    data = changed("bmi", 1, str(trial()["bmi"][0]).replace(".", mark))
    data["bmi"][2] = "NA"
    assert_clean(load(WRITERS["xlsx"](data)))


def test_cells_keep_their_precision_and_type(load):
    data = {
        "x": [0.1000000000001, 1.234, -5e-9],
        "y": [True, False, True],
        "t": [datetime(1970, 1, 2, 12)] * 3,
    }
    table = load(WRITERS["xlsx"](data))
    assert numbers(table, "x").tolist() == data["x"]
    assert events(table).tolist() == [1, 0, 1]
    assert table.column("t").data.tolist() == [1.5] * 3


def test_a_stray_word_in_a_sheet_is_placed_by_the_sheets_own_row(load):
    with pytest.raises(InputError, match=r"'obese' in row 8 of sheet 'Trial' of"):
        coded(load(WRITERS["xlsx"](changed("bmi", 7, "obese"))))


def labelled(suffix, name, values, names, **missing):
    if suffix == "rds":
        codes = {"na_values": r_vector(missing[name])} if missing else {}
        return rds(r_frame(trial() | {name: r_labelled(values, names, **codes)}))
    options = {"missing_ranges": missing} if missing else {}
    data = trial() | {name: values}
    return from_readstat(data, f"write_{suffix}", variable_value_labels={name: names}, **options)


@pytest.mark.parametrize(
    ("suffix", "drug", "placebo"),
    [
        ("dta", 1, 2),
        ("dta", 0, 1),
        ("sav", 2.0, 1.0),
        ("sav", "A", "B"),
        ("sav", "1", "2"),
        ("rds", 2.0, 1.0),
        ("rds", "A", "B"),
    ],
)
def test_a_labelled_value_is_named_by_label_or_code(load, suffix, drug, placebo):
    codes = [drug if arm == "drug" else placebo for arm in trial()["arm"]]
    table = load(labelled(suffix, "arm", codes, {drug: "Drug", placebo: "Placebo"}))
    for treated in ("drug", drug, str(drug)):
        assert_clean(table, treated)
    assert labels(table, "arm")[1] == ["Drug", "Placebo"]
    assert encode(table, ["arm"])[0].features == ("arm = Placebo",)
    assert table.checksum(["arm"]) != table.checksum(["site"])
    with pytest.raises(InputError, match=r" = 'Drug' \(\d+ rows\)"):
        arms(table, treated="aspirin")


def test_yes_labelled_2_is_the_event_and_yes_labelled_0_is_not_guessed(load):
    table = load(labelled("dta", "y", [1, 2] * (N // 2), {1: "no", 2: "yes"}))
    assert events(table).tolist() == [0, 1] * (N // 2)
    with pytest.raises(InputError, match="--event"):
        events(load(labelled("dta", "y", [0, 1] * (N // 2), {0: "yes", 1: "no"})))


def test_a_value_that_is_one_code_and_another_label_is_refused(load):
    with pytest.raises(InputError, match="ambiguous"):
        arms(load(labelled("dta", "arm", [1, 2] * (N // 2), {1: "0", 2: "1"})), treated=1)


@pytest.mark.parametrize("suffix", ["sav", "rds"])
@pytest.mark.parametrize("codes", [[1.0, 2.0, 9.0], ["a", "b", "x"]])
def test_labelled_missing_values(load, suffix, codes):
    names = dict(zip(codes, ["no", "yes", "refused"], strict=True))
    values, wanted = [*codes, codes[0]] * (N // 4), [0, 1, -1, 0] * (N // 4)
    assert events(load(labelled(suffix, "y", values, names, y=codes[2:]))).tolist() == wanted
    undeclared = labelled(suffix, "y", values, names)
    assert "'refused' counts as a non-event" in event_rule(load(undeclared), "yes").warnings[0]
    for na in ("Refused", codes[2]):
        assert events(load(undeclared, na=na)).tolist() == wanted


def test_r_factors_in_a_tibble(load):
    data = trial()
    data["arm"] = r_factor(data["arm"], ["placebo", "unused", "drug"])
    data["site"] = r_factor(data["site"], ["Zürich", "Oslo", "Malmö"], ["ordered", "factor"])
    data["notes"] = r_vector([r_vector([1, 2])] * N)
    table = load(rds(r_frame(data, ["tbl_df", "tbl", "data.frame"])))
    assert_clean(table)
    with pytest.raises(InputError, match="Each cell must hold one"):
        encode(table, ["notes"])


def test_r_factor_levels_are_values_not_positions(load):
    frame = r_frame({"arm": r_factor(["0", "1", None], ["1", "0"]), "y": [True, None, False]})
    table = load(rds(frame))
    assert arms(table).tolist() == [0, 1, -1]
    assert events(table).tolist() == [1, -1, 0]


def test_r_missing_text_is_missing(load):
    assert events(load(rds(r_frame({"y": ["yes", None, "no"]})))).tolist() == [1, -1, 0]


def test_a_workspace_with_several_frames(load):
    content = gzip.compress(rda(other=r_frame({"a": [1]}), trial=r_frame(trial()), seed=r_vector([1])))
    assert_clean(load(content, sheet="trial"))
    with pytest.raises(InputError, match=r"several data frames.*'other', 'trial'\.$"):
        load(content)
    with pytest.raises(InputError, match="has no data frame"):
        load(rds(r_vector([1.5])))


def test_stata_single_precision_compares_as_it_prints(load):
    out = io.BytesIO()
    pd.DataFrame({"y": np.float32([0.1, 0.2, 0.0])}).to_stata(out, write_index=False)
    assert events(load(out.getvalue()), ">0.1").tolist() == [0, 1, 0]


def test_r_columns_with_names_of_their_own(load):
    names = r_vector([f"P{i}" for i in range(N)])
    assert_clean(load(rds(r_frame(trial() | {n: r_vector(trial()[n], names=names) for n in ("arm", "bmi")}))))


def test_an_r_matrix_is_a_column_only_if_it_has_one(load):
    data = {
        name: r_vector([1.0, 2.0] * k, dim=r_vector([2, k])) for name, k in (("a", 2), ("b", 2), ("z", 1))
    }
    table = load(rds(r_frame(data)))
    assert table.column("z").data.tolist() == [1, 2]
    with pytest.raises(InputError, match=r"Column 'a' has shape \(2, 2\)"):
        table.column("a")


def test_r_times_and_long_integers(load):
    long = np.array([2**60, 2**60 + 1]).view(np.float64).tolist()
    times = r_vector([129_600.0, None], ["POSIXct", "POSIXt"])
    table = load(rds(r_frame({"id": r_vector(long, ["integer64"]), "t": times})))
    assert labels(table, "id")[1] == [2**60, 2**60 + 1]
    np.testing.assert_array_equal(table.column("t").data, [1.5, np.nan])


def test_a_spreadsheet_error_is_missing(load, tmp_path):
    with xlsxwriter.Workbook(tmp_path / "errors.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, ["id", 1, 2, 3])
        sheet.write_column(0, 1, ["y", 0, 1])
        sheet.write_formula(3, 1, "=1/0", None, "#DIV/0!")
    assert events(load((tmp_path / "errors.xlsx").read_bytes())).tolist() == [0, 1, -1]
