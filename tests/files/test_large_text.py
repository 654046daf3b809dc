"""Large delimited files, loaded by polars or streamed, against the plain reader that small files get."""

import bz2
import gzip
import io
import lzma
import random
import zipfile
from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest

from jaxpn import InputError
from jaxpn._files import decoding, delimited, pieces, series, shapes, text_file
from jaxpn._files.reading import read
from jaxpn._files.stream import Use
from jaxpn._files.text_stream import stream_or_read
from jaxpn._table.dates import ORDERS, parse_date
from jaxpn._table.spelling import tidy
from jaxpn._table.table import Table

LAYOUTS = [
    *("%Y-%m-%d", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y-%m-%d %H:%M:%S.%f500+05:30"),
    *("%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%y", "%d%b%Y:%H:%M:%S", "%B %d, %Y", " %Y/%m/%d "),
    *("%Y-%m-%d %H:%M:%S,%f -0800", "%d-%b-%y  %H:%M UTC"),
]
ODD = [
    *(
        "",
        "NA",
        " n/a ",
        "nan",
        "-nan",
        "inf",
        "word",
        "1,5",
        "1.5",
        "1.234",
        "1,234",
        "620",
        "9999",
        "-0",
        "1e3",
    ),
    *("12%", "$3", "0.25", "TRUE", "01/02/2024", "31/01/2024", "01/31/2024", "2024-02-30", "1/2/24", "-99"),
    *("décès", " 7", "7 ", "9007199254740993", "Total", "a\nb", 'say "so"', "a;b,c\td", '" ,', "\xa0"),
]


def moment(rng):
    return datetime(2020, 1, 1) + timedelta(seconds=rng.uniform(0, 1e8))


def column(rng, n):
    """Cells of one kind, with a few others, above all near the end."""
    layout = rng.choice(LAYOUTS)
    kind = rng.choice(
        [
            lambda: str(rng.randrange(2)),
            lambda: str(rng.randrange(-50, 10**5)),
            lambda: f"{rng.gauss(0, 30):.2f}",
            lambda: f"{rng.gauss(0, 30):.2f}".replace(".", ","),
            lambda: f"{rng.uniform(1, 30):.3f}",
            lambda: f"{rng.uniform(1, 30):.3f}".replace(".", ","),
            lambda: f"{rng.uniform(0, 9000):,.1f}",
            lambda: f"{rng.randrange(100)}%",
            lambda: rng.choice(["true", "False"]),
            lambda: rng.choice(["Oslo", "oslo", "Zürich", "two\nlines", "NA", ""]),
            lambda: f"0{rng.randrange(1, 10)}/1{rng.randrange(3)}/20{rng.randrange(10, 30)}",
            lambda: moment(rng).strftime(layout),
            lambda: moment(rng).strftime(layout),
        ]
    )
    cells = [kind() for _ in range(n)]
    for _ in range(rng.choice([0, 0, 1, 1, 2, 5])):
        cells[n - 1 - int(n * rng.random() ** 2)] = rng.choice(ODD)
    return cells


def zipped(content):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("inner.csv", content)
    return out.getvalue()


def export(seed, n=None):
    """The bytes of a file with some of the quirks and faults that exports have, and options to read it."""
    rng = random.Random(seed)
    n, width = n or rng.choice([8, 30, 90]), rng.choice([1, 3, 3, 4])
    delimiter, always = rng.choice(",,,;\t|"), rng.random() < 0.2

    def line(cells):
        quoted = (
            '"' + c.replace('"', '""') + '"' if always or set(c) & {delimiter, "\n", '"'} else c
            for c in cells
        )
        return (delimiter + " " * (seed % 11 == 0)).join(quoted)

    header = line(["a", "b", "c", "größe"][:width])
    rows = list(zip(*(column(rng, n) for _ in range(width)), strict=True))
    lines = list(map(line, rows))
    if width > 2 and rng.random() < 0.25:
        counts = [rng.randrange(50) for _ in rows]
        lines = [
            line([f"p{i}", k, *row[2:-1], k])
            for i, (k, row) in enumerate(zip(map(str, counts), rows, strict=True))
        ]
        total = str(sum(counts) + rng.choice([0, 0, 7]))
        lines.append(line([rng.choice(["Total", "All", "Subtotal"]), total, *[""] * (width - 3), total]))
    faults = [
        "",
        "  ",
        delimiter * (width - 1),
        header,
        lines[0] + delimiter,
        '5" tall' + delimiter * (width - 1),
    ]
    faults += [f'"x" {delimiter * (width - 1)}'] * 2 + [
        "",
        header,
        "short",
        lines[0] + delimiter + "long",
        '"open',
    ]
    faults.append(f'"{lines[0]}\n{lines[1]}')
    faults.append(
        delimiter.join(['"', *"1" * (width - 1)]) + "\n" + delimiter.join(['"', *"2" * (width - 1)])
    )
    for _ in range(rng.choice([0, 0, 1, 2])):
        lines.insert(rng.randrange(len(lines)), rng.choice(faults))
    above = rng.choice([[], [], [], ["A trial", ""], [f"sep={delimiter}"]])
    text = "\n".join([*above, header, *lines]) + rng.choice(["\n", "\n", "", "\n\n\n", "\n\x1a"])
    text = text.replace("\n", rng.choice(["\n", "\n", "\r\n", "\r", "\r\r\n"]))
    content = text.encode(rng.choice(["utf-8"] * 4 + ["utf-8-sig", "cp1252", "utf-16"]))
    content = rng.choice([bytes] * 4 + [gzip.compress, gzip.compress, bz2.compress, lzma.compress, zipped])(
        content
    )
    content = content[: -rng.randrange(1, 9)] if rng.random() < 0.06 else content
    options = [{"na": [-99, "word", "1,5", "2024-02-30", "01/02/2024"]}, {"decimal": ","}, {"decimal": "."}]
    options += [{"date_order": "dmy"}, {"as_written": "a"}, {"na": {"a": "1.5"}}, {"format": "tsv"}]
    return content, rng.choice(options + [{}] * 7)


def seen(open_chunks, some_rows):
    """Each column's values, and then the places and notes; or in place of any of these, the error."""
    try:
        chunks, source = open_chunks()
    except InputError as error:
        return str(error)
    starts = np.cumsum([0, *map(len, chunks)])
    if some_rows:
        chunks = [
            own.narrowed(np.flatnonzero((start + np.arange(own.n)) % 3 == 1))
            for own, start in zip(chunks, starts, strict=False)
        ]
    found = {"source": source, "places": [own.place(i) for own in chunks for i in range(0, own.n)]}
    for name in dict.fromkeys(chunks[0].names):
        try:
            columns = [own.column(name) for own in chunks]
        except InputError as error:
            found[name] = str(error)
            continue
        found[name] = [
            None if gap else (own.kind == "date", own.levels[value] if own.kind == "text" else value)
            for own in columns
            for value, gap in zip(own.data.tolist(), own.missing(), strict=True)
        ]
    return found | {"notes": chunks[0].notes}


def at_once(table):
    source = dict(table.source)
    return [table], source | {"checksum": "sha256:" + source.pop("sha256"), "sha256": None}


def in_chunks(path, options, narrowed, rows, streamed):
    opened = stream_or_read(path, **options)
    if isinstance(opened, Table):
        return at_once(opened)
    names = [name for name in opened.header.names if opened.header.names.count(name) == 1]
    if (whole := opened.begin(Use(names[:1], names[1:], [], rows, narrowed=narrowed))) is not None:
        return at_once(whole)
    streamed.append(path)
    chunks = [chunk.asking(opened.header.asks.items()) for chunk in opened.chunks(names)]
    assert all(0 < chunk.n <= rows for chunk in chunks)
    return chunks, opened.identity() | {"sha256": None}


def compare(path, options, some_rows, piece, streamed):
    wanted = seen(lambda: at_once(read(path, **options)), some_rows)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(decoding, "PIECE_BYTES", piece)
        patch.setattr(delimited, "POLARS_FROM_BYTES", 0)
        patch.setattr(text_file, "STREAM_FROM_BYTES", 0)
        assert seen(lambda: at_once(read(path, **options)), some_rows) == wanted
        assert seen(lambda: in_chunks(path, options, some_rows, piece // 12, streamed), some_rows) == wanted


def test_any_file_reads_alike_plainly_by_polars_and_streamed(save):
    streamed = []
    for seed in range(27):
        long = seed % 9 == 0  # longer than the head, and than the cells that decide
        content, options = export(seed, 900 if long else None)
        compare(save(content), options, seed % 4 == 1, 9000 if long else 400, streamed)
    assert len(streamed) > 10


@pytest.mark.parametrize("layout", LAYOUTS)
def test_dates_of_one_shape_are_those_of_single_cells_to_the_last_bit(layout):
    rng, texts = random.Random(layout), []
    for _ in range(300):
        text = moment(rng).strftime(layout)
        texts.append("".join(rng.choice("0129") if c.isdigit() and rng.random() < 0.2 else c for c in text))
    found = shapes.Shapes(pl.Series(texts))
    for order, short in [(order, True) for order in ORDERS] + [("mdy", False)]:
        wanted = np.array([parse_date(tidy(text), order, short_years=short) for text in texts], float)
        np.testing.assert_array_equal(found.days(order, short), wanted)
    assert not np.isnan([found.days(order, True) for order in ORDERS]).all()


def test_legal_quoting_blank_lines_and_timestamps_take_no_step_for_each_row(save, monkeypatch):
    start = datetime(2024, 1, 1)
    times = [start + timedelta(minutes=7 * i) for i in range(5000)]
    notes = ['"two\nlines"', '"a, ""b"""', " plain", '""']
    text = "note,at\n" + "".join(
        f"{notes[i % 4]}, {at}\n" + "\n" * (i % 1000 == 0) for i, at in enumerate(times)
    )
    monkeypatch.setattr(delimited, "POLARS_FROM_BYTES", 0)
    monkeypatch.setattr(decoding, "PIECE_BYTES", 50_000)
    monkeypatch.setattr(pieces, "_read_with_csv", None)
    monkeypatch.setattr(series, "read_cells", None)
    table = read(save(text))
    assert table.column("at").data.tolist() == [(at - datetime(1970, 1, 1)) / timedelta(1) for at in times]
    assert table.place(4999) == f"row 5000 (line {text.count(chr(10))} of trial.csv)"


@pytest.mark.parametrize(
    ("usual", "late", "delimiter"),
    [
        (lambda i: f"{1 + i % 12}/{1 + i // 12 % 12}/{2000 + i // 144}", "12/31/2020", ","),
        (lambda i: f"{1 + i / 1000:.3f}".replace(".", ","), "0,5", ";"),
        (lambda i: f"{1 + i / 1000:.3f}".replace(".", ","), "1,234,567", ";"),
        (lambda i: f"{20 + i / 1000:.3f}", "620", ","),
        (lambda i: f"{20 + i / 1000:.3f}" if i != 700 else "10.001", "150", ","),
        (lambda i: f"{i}%", "0.25", ","),
        (lambda i: str(i % 700), "1.033", ","),
        (lambda i: "true", "maybe", ","),
    ],
)
def test_one_late_cell_decides_for_every_chunk(save, usual, late, delimiter):
    cells, streamed = [*map(usual, range(900)), late, *map(usual, range(10))], []
    path = save(f"id{delimiter}v\n" + "".join(f"p{i}{delimiter}{cell}\n" for i, cell in enumerate(cells)))
    compare(path, {}, False, 3000, streamed)
    assert streamed


@pytest.mark.parametrize("late", ["1,5", "2.345,6"])
def test_numbers_are_not_kept_under_a_mark_that_proves_wrong(save, late):
    lines = [f"p{i}\t{1 + i / 1000:.3f}\n" for i in range(600)] + [f"q\t{late}\n", "r\t1.001\n"]
    for some_rows in (False, True):
        compare(save("id\tv\n" + "".join(lines)), {}, some_rows, 3000, [])
