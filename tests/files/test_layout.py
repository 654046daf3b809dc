"""Rows that are not people, and what a sheet hides: extra headers, totals, merged cells and formulas."""

import random

import numpy as np
import pytest
from data_trial import N, arms, assert_clean, events, text, trial
from data_writers import ods, rezipped, rows_of, workbook

from jaxpn import InputError
from jaxpn._coding.values import labels
from jaxpn._files import delimited

NAMES, *PEOPLE = rows_of(trial())
LABELS = ["Response ID", "Study arm", "Any pain?", "BMI", "Yearly income", "Site", "Date seen"]


@pytest.fixture(params=["small", "large", "sheet"])
def load_rows(request, load, monkeypatch):
    if request.param == "large":
        monkeypatch.setattr(delimited, "POLARS_FROM_BYTES", 0)

    def load_rows(rows, **options):
        if request.param == "sheet":
            return load(workbook({"Trial": rows}), **options)
        lines = text(dict(enumerate(zip(*rows, strict=True))))
        return load(lines.partition("\n")[2], **options)

    return load_rows


EXTRA = {
    "labels and codes": [LABELS, [f'{{"ImportId":"{name}"}}' for name in NAMES]],
    "answers": [[None, "Response", "Response", "Open-Ended Response", None, "Response", None]],
    "units": [[None, None, None, "kg/m2", None, None, None]],
    "types": [["int", "text", "int", "float", "float", "text", "date"]],
}


@pytest.mark.parametrize("kind", EXTRA)
def test_extra_header_rows_are_skipped(load_rows, kind):
    for options in ({}, {"header_row": 1}):
        table = load_rows([NAMES, *EXTRA[kind], *PEOPLE], **options)
        assert_clean(table)
        assert sum("part of the header" in note for note in table.notes) == len(EXTRA[kind])
        assert table.column("pain").title == ("Any pain?" if "labels" in kind else "")


def test_labels_above_columns_of_text(load_rows):
    people = [[f"S-{row[0]}", row[1], "NY"[row[0] % 2]] for row in PEOPLE]
    table = load_rows([["USUBJID", "TRTP", "AVALC"], ["Subject Identifier", "Treatment", "Value"], *people])
    assert (table.n, table.column("TRTP").title) == (N, "Treatment")


def test_a_heading_over_several_columns(load_rows):
    upper = [*NAMES, "Symptoms", None, None, None, None, None, None]
    lower = [None, *["Response"] * 2, "Open-Ended Response", None, "Response", None, *"ABCDEFG"]
    table = load_rows([upper, lower, *([*row, *"ABCDEFG"] for row in PEOPLE)])
    assert table.names == (*NAMES, *"ABCDEFG")
    assert_clean(table)


@pytest.mark.parametrize(
    "first",
    [
        ["pilot", "drug", "refused", "refused", "refused", None, None],
        [100, "other", "refused", "refused", None, "Rome", None],
        [None, None, None, "<15", None, "Rome", None],
    ],
)
def test_an_odd_first_person_is_no_header(load_rows, first):
    assert load_rows([NAMES, first, *PEOPLE]).n == N + 1


def sums(label, people=PEOPLE, arm=None, mean=False):
    columns = ([row[i] for row in people if row[i] is not None] for i in (2, 3, 4))
    return [label, arm, *(round(sum(own) / (len(own) if mean else 1), 2) for own in columns), None, None]


def of_arm(arm):
    return [row for row in PEOPLE if row[1] == arm]


SUMMARIES = {
    "another language": [*PEOPLE, sums("Gesamt", arm="drug")],
    "no label": [*PEOPLE, sums(None)],
    "a longer label": [*PEOPLE, sums("Total (n=40)")],
    "several": [*PEOPLE, sums("Summe"), sums("Mittelwert", mean=True)],
    "by arm": [*PEOPLE, *(sums("All", of_arm(arm), arm) for arm in ("drug", "placebo"))],
    "subtotals": [
        *PEOPLE[:9],
        sums("Subtotal", PEOPLE[:9]),
        *PEOPLE[9:20],
        sums("Subtotal", PEOPLE[9:20]),
        *PEOPLE[20:],
    ],
}


@pytest.mark.parametrize("kind", SUMMARIES)
def test_rows_that_add_up_others_are_skipped(load_rows, kind):
    table = load_rows([NAMES, *SUMMARIES[kind]])
    assert_clean(table)
    assert any("totals or averages" in note for note in table.notes)


def named(last):
    return [["name", *NAMES[1:]], *([f"P{row[0]}", *row[1:]] for row in PEOPLE), last]


@pytest.mark.parametrize("word", ["Total", "Mean"])
def test_a_person_named_like_a_summary(load_rows, word):
    table = load_rows(named([word, *PEOPLE[0][1:]]))
    assert table.n == N + 1
    assert f"starts with '{word}'" in table.notes[0]
    sparse = named([word, "drug", 1, None, None, None, None])
    with pytest.raises(InputError, match=r"Row 42 .* name 'name' in as_written= \(--as-written\)"):
        load_rows(sparse)
    assert load_rows(sparse, as_written="Name").n == N + 1


@pytest.mark.parametrize("mean", [False, True])
def test_a_true_summary_never_counts_however_full(load_rows, mean):
    rows = named([*sums("Mean" if mean else "Total", arm="drug", mean=mean)[:5], *PEOPLE[0][5:]])
    for options in ({}, {"as_written": "name"}):
        with pytest.raises(InputError, match="sums up the rows above"):
            load_rows(rows, **options)


def test_a_kind_of_surgery(load_rows):
    rows = [[("Partial", "Total")[i % 2], *row] for i, row in enumerate(PEOPLE)]
    assert load_rows([["surgery", *NAMES], *rows, ["Total", 141, "drug", *[None] * 5]]).n == N + 1


def test_no_person_is_skipped_in_small_random_tables(load):
    rng = random.Random(0)
    draws = [
        lambda row: row,
        lambda row: rng.choice(["drug", "placebo"]),
        lambda row: rng.choice([0, 1, None]),
        lambda row: rng.choice([0, 0, 0, 0, 1, 1, 2, 5]),
        lambda row: round(rng.lognormvariate(0, 2), 1),
        lambda row: rng.choice(["mild", "severe", "none", "other", "unknown", None]),
    ]
    for _ in range(500):
        n, chosen = rng.randrange(2, 30), [draws[1], *rng.sample(draws, rng.randrange(1, 5))]
        rng.shuffle(chosen)
        content = text({f"c{i}": [draw(row) for row in range(n)] for i, draw in enumerate(chosen)})
        assert load(content, header_row=1).n == n, content


def test_a_hidden_sheet_is_passed_over(load):
    content = workbook({"Trial": rows_of(trial()), "lists": [["a"], [1]]}, lambda sheet: sheet.hide())
    assert_clean(load(content))
    assert "hidden sheet 'lists'" in load(content).notes[0]
    assert load(content, sheet=2).names == ("a",)


def merged(rows, ranges, suffix):
    """Each range is a column, and a first and a last row."""
    if suffix == "ods":
        rows = [list(row) for row in rows]
        for column, top, end in ranges:
            rows[top][column] = {"text": rows[top][column], "number-rows-spanned": end - top + 1}
        return ods([[], *([None, *row] for row in rows)])

    def merge(sheet):
        for column, top, end in ranges:
            sheet.merge_range(top + 1, column + 1, end + 1, column + 1, rows[top][column])

    return workbook({"Trial": [[], *([None, *row] for row in rows)]}, merge)


@pytest.mark.parametrize("suffix", ["xlsx", "ods"])
def test_a_merged_cell_fills_its_rows(load, suffix):
    rows = [["id", "arm", "y"], [1, 1, 0], [2, None, 1], [3, None, 1], [4, None, 0], [5, 0, 1], [6, None, 0]]
    table = load(merged(rows, [(1, 1, 3), (1, 5, 6)], suffix))
    assert arms(table).tolist() == [1, 1, 1, -1, 0, 0]
    assert "In column 'arm', 3 rows were given" in table.notes[-1]


@pytest.mark.parametrize("first", ["id", "name"])
def test_a_person_on_several_rows_is_not_multiplied(load, first):
    rows = [[first, "arm", "y", "pill"], ["A", 1, 1, "x"], [None, None, None, "y"], ["B", 0, 0, "z"]]
    table = load(merged(rows, [(column, 1, 2) for column in range(3)], "xlsx"))
    assert arms(table).tolist() == [1, -1, 0]
    assert "left empty" in table.notes[-1]


def with_formulas(*values):
    def write(sheet):
        for row, value in enumerate(values, 2):
            sheet.write_formula(row, 2, f"=B{row + 1}>0", None, value)

    return workbook({"Trial": [["id", "arm", "y"], [1, 1, 1], [2, 0], [3, 1]]}, write)


UNSAVED = {
    "one": lambda: with_formulas("", 1),
    "placeholders": lambda: with_formulas(0, 0),
    "ods": lambda: ods([["id", "arm", "y"], [1, 1, 1], [2, 0, {"formula": "of:=B3>0"}], [3, 1, 1]]),
}


@pytest.mark.parametrize("kind", UNSAVED)
def test_a_formula_without_a_saved_value_is_named(load, kind):
    table = load(UNSAVED[kind]())
    assert arms(table).tolist() == [1, 0, 1]
    with pytest.raises(
        InputError, match=r"'y' has '=B3>0', a formula without a saved value, in row 3 .* save it"
    ):
        events(table)
    assert events(table.narrowed(np.array([0]))).tolist() == [1]


def test_saved_values_of_formulas_are_used(load):
    assert events(load(with_formulas(0, 1))).tolist() == [1, 0, 1]
    assert events(load(rezipped(with_formulas(0, 0), b' fullCalcOnLoad="1"', b""))).tolist() == [1, 0, 0]
    blank = rezipped(with_formulas("", 1), b'<c r="C3">', b'<c r="C3" t="str">')
    assert events(load(blank)).tolist() == [1, -1, 1]


def test_dates_that_count_from_1904(load):
    extension = (
        b'<extLst><ext xmlns:x14="x"><x14:workbookPr defaultImageDpi="32767"/></ext></extLst></workbook>'
    )
    content = rezipped(workbook({"Trial": rows_of(trial())}, date_1904=True), b"</workbook>", extension)
    assert labels(load(content), "seen")[1][0] == str(min(trial()["seen"]))
