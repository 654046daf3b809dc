"""Files that are valid but unusual, or that contradict themselves."""

import struct

import pandas as pd
import pyarrow.parquet as pq
import pyreadstat
import pytest
from data_writers import from_arrow, ods, r_frame, r_vector, rds

from jaxpn import InputError, read

NAMES = ["id", "arm", "age", "sex", "ill"]
PEOPLE = [[i, i % 2, 40 + i, "fm"[i % 2], i % 3 % 2] for i in range(12)]
NOTE = ["site", "north", "", "printed", "monday"]


def csv(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize("write", [csv, ods])
@pytest.mark.parametrize(
    "notes",
    [[NOTE, ["draft", "", "", "", ""]], [NOTE, NOTE], [NOTE, ["wave", 2, "", "year", 2024]]],
)
def test_the_names_are_found_below_notes_that_fill_most_cells(load, write, notes):
    table = load(write([*notes, NAMES, *PEOPLE]))
    assert (table.names, table.n) == (tuple(NAMES), 12)
    assert "taken from row 3" in table.notes[0]


def test_people_with_gaps_are_not_taken_for_notes(load):
    first = [[20, 1, "", "", ""], [21, 0, "unknown", "f", 1]]
    table = load(csv([["", *NAMES[1:]], *first, *PEOPLE]))
    assert (table.names[1:], table.n) == (tuple(NAMES[1:]), 14)


def test_an_spss_portable_file_is_named(tmp_path):
    pyreadstat.write_por(pd.DataFrame({"x": [0, 1] * 20}), str(tmp_path / "trial"))
    with pytest.raises(InputError, match=r"SPSS portable files .* save it as sav"):
        read(tmp_path / "trial")


@pytest.mark.parametrize("stated", [0, 3, 9])
def test_a_parquet_footer_that_contradicts_its_row_groups_is_refused(save, stated):
    content = from_arrow({"x": [0, 1] * 3}, "parquet")
    path = save(content.replace(b"\x16\x0c\x19\x1c", b"\x16%c\x19\x1c" % (2 * stated), 1), "trial.parquet")
    assert pq.read_metadata(path).num_rows == stated
    with pytest.raises(InputError, match="two different numbers of rows"):
        read(path)


def ints(*values):
    return struct.pack(f">{len(values)}i", *values)


def altrep(name, state, r_type):
    """Return a vector in one of the compact forms that R has written since 3.5."""
    symbols = (ints(2, 1, 0x40009, len(text)) + text for text in (name, b"base"))
    return ints(238) + b"".join(symbols) + ints(2) + r_vector([r_type]) + ints(254) + state + ints(254)


def as_character(numbers):
    return altrep(b"deferred_string", ints(2) + r_vector(numbers) + r_vector([0]), 16)


def test_numbers_that_r_turned_into_text_keep_their_gaps(load):
    columns = {"id": [1, 2, 3], "whole": as_character([1, None, 0])}
    columns["real"] = as_character([0.1 + 0.2, None, 0.3])
    for as_written in None, ["whole", "real"]:
        table = load(rds(r_frame(columns)), as_written=as_written)
        for name, values in ("whole", ["0", "1"]), ("real", ["0.3"]):
            column = table.column(name)
            assert column.missing().tolist() == [False, True, False]
            assert sorted(map(str, column.factorize()[1])) == values


def test_a_falling_sequence_and_a_wrapped_list_of_r_are_read(load):
    columns = {"id": [1, 2, 3, 4], "rank": altrep(b"compact_intseq", r_vector([4.0, 4.0, -1.0]), 13)}
    wrapped = ints(2) + r_vector([r_vector([1])] * 4) + r_vector([0, 0])
    columns["unused"] = altrep(b"wrap_list", wrapped, 19)
    assert load(rds(r_frame(columns))).column("rank").data.tolist() == [4, 3, 2, 1]


def test_latin_1_from_r_has_the_characters_of_windows(load):
    stored = [b"3\x965", b"\x80 caf\xe9", b"a\x81"]
    marked = ints(16, 3) + b"".join(ints(0x4009, len(text)) + text for text in stored)
    column = load(rds(r_frame({"grade": marked}))).column("grade")
    assert list(column.levels) == ["3\N{EN DASH}5", "€ café", "a\x81"]
