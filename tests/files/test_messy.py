"""Text files as people save them."""

import codecs
import csv

import pytest
from data_trial import arms, assert_clean, changed, coded, encode, events, text, trial

from jaxpn import InputError
from jaxpn._coding.values import labels, numbers
from jaxpn._files import delimited

CLEAN = text()
HEADER, *LINES = CLEAN.splitlines()


@pytest.fixture(autouse=True, params=["small", "large"])
def _each_parser(request, monkeypatch):
    """Large files are parsed by polars, and must give the same numbers and messages."""
    if request.param == "large":
        monkeypatch.setattr(delimited, "POLARS_FROM_BYTES", 0)


def spelled(thousands, decimal):
    return lambda value: f"{value:,}".translate({44: thousands, 46: decimal})


def joined(*lines):
    return "\n".join(lines) + "\n"


def with_row_names(delimiter, quote='"'):
    header, *lines = text(delimiter=delimiter, na="NA", quoting=csv.QUOTE_NONNUMERIC).splitlines()
    return joined(header, *(f"{quote}{i}{quote}{delimiter}{line}" for i, line in enumerate(lines, 1)))


def mixed_case():
    data = trial()
    for name in ("arm", "site"):
        data[name] = [(v, v.upper(), f" {v.title()}\xa0")[i % 3] for i, v in enumerate(data[name])]
    return text({f" {name.upper()} ": values for name, values in data.items()})


FORMS = {
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-8 mark before a quote": text(quoting=csv.QUOTE_ALL).encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308", 3),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "semicolons": text(delimiter=";"),
    "bars": text(delimiter="|"),
    "spaces": text(delimiter=" ", na="NA"),
    "excel's hint": "sep=;\n" + text(delimiter=";"),
    "decimal commas": text(delimiter=";", number=spelled("", ",")),
    "quoted decimal commas": text(number=spelled("", ",")),
    "tabs and decimal commas": text(delimiter="\t", number=spelled("", ",")),
    "thousands commas": text(number=spelled(",", ".")),
    "thousands points": text(delimiter=";", number=spelled(".", ",")),
    "thousands spaces": text(delimiter=";", number=spelled("\u202f", ",")),
    "thousands apostrophes": text(number=spelled("'", ".")),
    "currency": text(number=lambda value: f"${value:,}"),
    "exponents": text(number=lambda value: f"{value:.10E}"),
    "title": "Pain trial\n\n" + CLEAN,
    "padded title": "Pain trial,,,,,,\nExported,2024-05-01,,,,,\n,,,,,,\n" + CLEAN,
    "title with commas": "Pain trial, Oslo, Malmö, Zürich, final\n" + CLEAN,
    "comments": "# Pain trial\n# version 2\n" + CLEAN,
    "empty rows": joined("", HEADER, "", *LINES[:9], ",,,,,,", "  ", *LINES[9:], "", ",,,,,,"),
    "repeated header": joined(HEADER, *LINES[:9], HEADER, *LINES[9:]),
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "spare delimiter": joined(HEADER, *(line + "," for line in LINES)),
    "spare delimiter, all quoted": text(quoting=csv.QUOTE_ALL).replace("\n", ",\n").replace(",\n", "\n", 1),
    "padded fields": CLEAN.replace(",", " , "),
    "padded quotes": text(quoting=csv.QUOTE_ALL).replace(",", " , "),
    "mixed case and stray spaces": mixed_case(),
    "r row names": with_row_names(","),
    "r row names, tabs": with_row_names("\t"),
    "r row names, spaces": with_row_names(" "),
    "r row names, unquoted": with_row_names(",", quote=""),
    "r unnamed first column": '"",' + with_row_names(","),
    "free text": text(trial() | {"notes": ['said "no",\nthen left', ""] * 20}),
    "day first": text(day=lambda day: day.strftime("%d.%m.%Y")),
    "month first": text(day=lambda day: f"{day.month}/{day.day}/{day.year}"),
    "month names": text(day=lambda day: day.strftime("%d%b%Y").upper()),
    "times": text(day=lambda day: f"{day}T00:00:00Z"),
    **{f"missing as {na!r}": text(na=na) for na in ("NA", "N/A", "n/a", ".", " ", "NaN", "NULL", "#N/A")},
}


@pytest.mark.parametrize("form", FORMS)
def test_gives_the_clean_numbers(load, form):
    assert_clean(load(FORMS[form]))


@pytest.mark.parametrize(
    ("form", "note"),
    [
        ("cp1252", "read as cp1252"),
        ("semicolons", "separated by ';'"),
        ("title", "taken from row 3"),
        ("r row names", "R's row names"),
        ("decimal commas", "In column 'bmi'"),
        ("day first", "order dmy"),
    ],
)
def test_says_what_it_guessed(load, form, note):
    table = load(FORMS[form])
    coded(table)
    assert any(note in own for own in table.notes)


REFUSED = {
    "empty": ("", "is empty"),
    "header only": (HEADER, "no rows of data"),
    "no header": ("1,0,2.5\n0,1,3.5\n", "numbers where the column names should be"),
    "short row": (joined(HEADER, *LINES[:5], "106,drug", *LINES[6:]), "Line 7 .* has 2 fields"),
    "long row": (joined(HEADER, *LINES[:5], LINES[5] + ",5", *LINES[6:]), "Line 7 .* has 8 fields"),
    "cut short": (CLEAN[:-25], "Line 41 .* fields"),
    "open quote": (joined(HEADER, *LINES[:5], '"' + LINES[5], *LINES[6:]), "Line 7 .* quotation mark"),
    "dittos": (CLEAN.replace("Oslo", '"', 2), "line 3 .* several rows would be read as one"),
    "totals": (CLEAN + "Total,,55,,,,\n", "Row 42 .* summary.* 'Total'"),
    "html": ("<html><table></table></html>", "HTML"),
    "binary": (bytes(range(256)), "is not text"),
    "stray word": (text(changed("bmi", 7, "obese")), r"'bmi'.* 'obese' in row 7 \(line 8"),
    "stray word below a title": ("Trial\n\n" + text(changed("pain", 7, "?")), r"'\?' in row 7 \(line 10"),
    "censored value": (text(changed("bmi", 7, "<15")), "'<15' in row 7"),
    "stray decimal comma": (text(changed("bmi", 7, "25,5")), "'25,5' in row 7"),
    "infinity": (text(changed("bmi", 7, "Inf")), "infinite value in row 7"),
    "impossible date": (text(changed("seen", 7, "2024-02-30")), "'2024-02-30'.* row 7"),
    "misspelled arm": (text(changed("arm", 7, "durg")), r"'durg' \(1 row\)"),
    "repeated name": (CLEAN.replace("income", "bmi"), "2 columns match the name 'bmi'"),
    "misspelled column": (CLEAN.replace("income", "incomes"), r"Did you mean 'incomes'\?"),
    "mixed encodings": (CLEAN.encode().replace("ü".encode(), b"\xfc", 1), r"'site'.* not text.* \(line 5"),
    "last name left out": (
        joined(HEADER, *(line + ",ok" for line in LINES)),
        "has 8 fields .* header on line 1 has 7",
    ),
    "row names or a spare delimiter": (
        '"sex","arm","pain","notes"\n"1",0,1,1,\n"2",1,0,1,\n',
        "row name, or .* spare delimiter",
    ),
}


@pytest.mark.parametrize("form", REFUSED)
def test_names_the_cause(load, form):
    content, message = REFUSED[form]
    with pytest.raises(InputError, match=message):
        coded(load(content))


def column(*cells, delimiter=","):
    return text({"id": list(range(len(cells))), "x": list(cells)}, delimiter)


@pytest.mark.parametrize(
    ("content", "decimal_comma", "decimal_point"),
    [
        (column("1,234", "2,500"), [1.234, 2.5], [1234, 2500]),
        (column("1,234", "2,500", delimiter=";"), [1.234, 2.5], [1234, 2500]),
        (column("1.234", "2.500", delimiter=";"), [1234, 2500], [1.234, 2.5]),
    ],
)
def test_an_ambiguous_mark_needs_a_flag(load, content, decimal_comma, decimal_point):
    with pytest.raises(InputError, match=r"decimals or thousands.*--decimal"):
        numbers(load(content), "x")
    for options in ({"decimal": ","}, {"thousands": "."}):
        assert numbers(load(content, **options), "x").tolist() == decimal_comma
    for options in ({"decimal": "."}, {"thousands": ","}):
        assert numbers(load(content, **options), "x").tolist() == decimal_point


def test_another_column_settles_the_mark(load):
    assert numbers(load("a;x\n0,5;1.234\n1,5;2.500\n"), "x").tolist() == [1234, 2500]
    assert numbers(load("a;x\n0.5;1.234\n1.5;2.500\n"), "x").tolist() == [1.234, 2.5]


@pytest.mark.parametrize(
    ("content", "wanted"),
    [
        (column("620", "1.033", "153", "1.411", delimiter="\t"), [620, 1033, 153, 1411]),
        (column("3.251", "2.984", "950"), [3251, 2984, 950]),
        (column("45.000", "120.500", "300"), [45000, 120500, 300]),
        ("bmi,x\n1.5,620\n2.5,1.033\n3.5,153\n4.5,870\n", [620, 1033, 153, 870]),
    ],
)
def test_a_point_beside_whole_hundreds_may_separate_thousands(load, content, wanted):
    with pytest.raises(InputError, match=r"'\d+\.\d{3}', whose mark may .* also has '\d{3}'.*--decimal"):
        numbers(load(content), "x")
    assert numbers(load(content, thousands="."), "x").tolist() == wanted
    assert numbers(load(content, decimal="."), "x").min() < 50


@pytest.mark.parametrize("other", ["2", "0", "999", "-99", "1500", "0.5", "620.000"])
def test_three_decimals_are_otherwise_decimals(load, other):
    assert numbers(load(column("1.033", "2.125", other)), "x").tolist() == [1.033, 2.125, float(other)]


def test_percentages(load):
    assert numbers(load(column("12%", "0", "7.5 %")), "x").tolist() == [12, 0, 7.5]
    with pytest.raises(InputError, match=r"'0\.25'.* fraction or a percentage.* row 2"):
        numbers(load(column("12%", "0.25", "7.5%")), "x")


@pytest.mark.parametrize(("year", "cause"), [("1970", "day or the month"), ("70", "two-digit year")])
def test_an_ambiguous_date_needs_a_flag(load, year, cause):
    content = column(f"01/02/{year}", f"03/01/{year}")
    with pytest.raises(InputError, match=f"{cause}.*--date-order"):
        encode(load(content), ["x"])
    assert load(content, date_order="dmy").column("x").data.tolist() == [31, 2]
    assert load(content, date_order="mdy").column("x").data.tolist() == [1, 59]


@pytest.mark.parametrize("na", [-99, "-99.0", "unknown"])
def test_declared_missing_values(load, na):
    assert_clean(load(text(na=str(na).upper()), na=na))


def test_none_is_a_value(load):
    assert events(load("id,y\n1,None\n2,rash\n"), "rash").tolist() == [0, 1]


def test_delimiter_and_header_flags(load):
    assert_clean(load(text(delimiter="~"), delimiter="~"))
    assert_clean(load(text(delimiter="\t"), delimiter="tab"))
    assert_clean(load("a,b,c,d,e,f,g\n" + CLEAN, header_row=2))


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1251", ["лекарство", "плацебо"]),
        ("cp1250", ["léčba", "žádná"]),
        ("cp850", ["médicament", "placébo"]),
        ("shift_jis", ["治療群", "対照群"]),
        ("gbk", ["女", "男"]),
    ],
)
def test_legacy_code_pages(load, encoding, words):
    content = text({"id": list(range(40)), "arm": words * 20}).encode(encoding)
    assert arms(load(content, encoding=encoding), treated=words[0]).tolist() == [1, 0] * 20
    guessed = load(content)
    assert len(labels(guessed, "arm")[1]) == 2
    assert "--encoding" in guessed.notes[0]


def test_a_wrong_encoding_names_the_line(load):
    with pytest.raises(InputError, match=r"Line 2 .* not valid utf-8"):
        load(FORMS["cp1252"], encoding="utf-8")


def test_an_unused_column_does_no_harm(load):
    assert_clean(load(text(trial() | {"junk": ["1,234", "01/02/2024"] * 20, "dose": ["1", "x"] * 20})))


def test_long_identifiers_stay_distinct(load):
    assert labels(load(column(2**60, 2**60 + 1, None)), "x")[0].tolist() == [0, 1, -1]


@pytest.mark.parametrize("name", ["<script>", "$x_1$", "[bold]", "=1+1", "{row}", "^a.*$", "PAR1"])
def test_odd_names_and_values_stay_text(load, name):
    table = load(text({name: [name, "other"], "id": [1, 2]}))
    assert arms(table, name, treated=name).tolist() == [1, 0]
    assert events(table, name, name).tolist() == [1, 0]
