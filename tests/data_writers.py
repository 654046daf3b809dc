"""Writers of every format. No Python library writes sas7bdat or R's classes, so those are built here."""

import bz2
import gzip
import io
import lzma
import struct
import tempfile
import zipfile
from datetime import date
from pathlib import Path

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import xlsxwriter
from data_trial import text


def zipped(**files):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return out.getvalue()


def from_polars(data, method, **options):
    out = io.BytesIO()
    getattr(pl.DataFrame(data), method)(out, **options)
    return out.getvalue()


def from_arrow(data, kind, rows=None, **options):
    """A Parquet file, an Arrow file or an Arrow stream as pyarrow writes it, `rows` rows to a batch."""
    table, out = pa.table(data), io.BytesIO()
    if kind == "parquet":
        pq.write_table(table, out, row_group_size=rows, **options)
    else:
        new = pa.ipc.new_file if kind == "arrow" else pa.ipc.new_stream
        with new(out, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
            writer.write_table(table, rows)
    return out.getvalue()


def from_readstat(data, writer, **options):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "file")
        getattr(pyreadstat, writer)(pl.DataFrame(data), str(path), **options)
        return path.read_bytes()


def rows_of(data):
    return [list(data), *map(list, zip(*data.values(), strict=True))]


def workbook(sheets, edit=None, **options):
    """`edit` is called with the last sheet."""
    out = io.BytesIO()
    with xlsxwriter.Workbook(
        out, {"in_memory": True, "default_date_format": "dd/mm/yyyy", **options}
    ) as book:
        book.set_properties({"created": date(2024, 1, 1)})
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)
        if edit:
            edit(sheet)
    return out.getvalue()


def rezipped(content, old, new):
    """A zip archive with a replacement made in its members."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    assert any(old in archive.read(name) for name in archive.namelist())
    return zipped(**{name: archive.read(name).replace(old, new) for name in archive.namelist()})


def ods(rows):
    """A cell is a value, or a dictionary of its attributes and its "text"."""

    def cell(value):
        if value is None:
            return "<table:table-cell/>"
        own = dict(value) if isinstance(value, dict) else {"text": value}
        inner = f"<text:p>{own.pop('text')}</text:p>" if "text" in own else ""
        attributes = "".join(f' table:{name}="{setting}"' for name, setting in own.items())
        typed = ' office:value-type="string"' * bool(inner)
        return f"<table:table-cell{attributes}{typed}>{inner}</table:table-cell>"

    spaces = "".join(
        f' xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    content = (
        f"<office:document-content{spaces}><office:body><office:spreadsheet>"
        f'<table:table table:name="Trial">{body}</table:table>'
        "</office:spreadsheet></office:body></office:document-content>"
    )
    parts = {"META-INF/manifest.xml": "<manifest/>", "content.xml": content}
    return zipped(mimetype="application/vnd.oasis.opendocument.spreadsheet", **parts)


def _ints(*values):
    return struct.pack(f">{len(values)}i", *values)


def _r_text(value):
    return _ints(9, -1) if value is None else _ints(0x8009, len(value.encode())) + value.encode()


def _r_pairs(pairs):
    return b"".join(_ints(0x402, 1) + _r_text(name) + value for name, value in pairs.items()) + _ints(254)


def r_vector(values, classes=None, **attributes):
    """An R vector in R's XDR serialization. Values that are already serialized make a list."""
    if classes:
        attributes["class"] = r_vector(classes)
    sample = next(value for value in values if value is not None)
    if isinstance(sample, date):
        return r_vector([float((day - date(1970, 1, 1)).days) for day in values], ["Date"])
    if isinstance(sample, bytes):
        kind, cells = 19, values
    elif isinstance(sample, str):
        kind, cells = 16, map(_r_text, values)
    elif isinstance(sample, float):
        na = bytes.fromhex("7ff00000000007a2")
        kind, cells = 14, (na if value is None else struct.pack(">d", value) for value in values)
    else:
        kind, cells = (
            10 if isinstance(sample, bool) else 13,
            (_ints(-(2**31) if v is None else v) for v in values),
        )
    flags = kind | bool(classes) << 8 | bool(attributes) << 9
    return _ints(flags, len(values)) + b"".join(cells) + (_r_pairs(attributes) if attributes else b"")


def r_factor(values, levels, classes=("factor",)):
    codes = [None if value is None else levels.index(value) + 1 for value in values]
    return r_vector(codes, classes, levels=r_vector(levels))


def r_labelled(values, labels, **attributes):
    codes = r_vector(list(labels), names=r_vector(list(labels.values())))
    return r_vector(values, ["haven_labelled", "vctrs_vctr"], labels=codes, **attributes)


def r_frame(data, classes=("data.frame",)):
    columns = [own if isinstance(own, bytes) else r_vector(own) for own in data.values()]
    (n,) = struct.unpack_from(">i", columns[0], 4)
    return r_vector(columns, classes, names=r_vector(list(data)), **{"row.names": r_vector([None, -n])})


def rds(value):
    return b"X\n" + _ints(3, 0x40300, 0x30500, 5) + b"UTF-8" + value


def rda(**objects):
    return b"RDX3\n" + rds(_r_pairs(objects))


def sas7bdat(data):
    """An uncompressed 32-bit file: a header, a page that describes the columns, and a page of rows."""
    page_size, width, count = 8192, 16, len(data)
    rows = rows_of(data)[1:]

    def block(size, *fields):
        out = bytearray(size)
        for offset, layout, *values in fields:
            struct.pack_into("<" + layout, out, offset, *values)
        return bytes(out)

    def listed(signature, body):
        return struct.pack("<IH6x", signature, len(body) + 8) + body + bytes(8)

    def cell(value):
        if isinstance(value, str):
            return value.encode().ljust(width)
        value = (value - date(1960, 1, 1)).days if isinstance(value, date) else value
        return bytes.fromhex("0000000000feffff") if value is None else struct.pack("<d", value)

    words = [*data, "DATE"]
    sizes = [len(cell(value)) for value in rows[0]]
    places = [(0, 8 + width * i, len(word)) for i, word in enumerate(words)]
    layouts = [(sum(sizes[:i]), size, 1 + (size == width)) for i, size in enumerate(sizes)]
    parts = [
        block(480, (0, "I", 0xF7F7F7F7), (20, "II", sum(sizes), len(rows)), (60, "I", len(rows))),
        block(12, (0, "II", 0xF6F6F6F6, count)),
        listed(0xFFFFFFFD, b"".join(word.encode().ljust(width) for word in words)),
        listed(0xFFFFFFFF, b"".join(struct.pack("<3H2x", *place) for place in places[:count])),
        listed(0xFFFFFFFC, b"".join(struct.pack("<II2xBx", *layout) for layout in layouts)),
    ]
    for value in rows[0]:
        parts.append(block(52, (0, "I", 0xFFFFFBFE), *[(34, "3H", *places[-1])] * isinstance(value, date)))
    fields, end = [(16, "3H", 0, len(parts), len(parts))], page_size
    for i, part in enumerate(parts):
        end -= len(part)
        fields += [(24 + 12 * i, "II", end, len(part)), (end, f"{len(part)}s", part)]
    cells = b"".join(cell(value) for row in rows for value in row)
    header = block(
        1024,
        (12, "20s", bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")),
        (32, "8s", b"\x22\x22\x00\x22\x22\x01\x021"),
        (70, "B", 20),  # UTF-8
        (84, "8s", b"SAS FILE"),
        (196, "3I", 1024, page_size, 2),
        (216, "8s", b"9.0401M0"),
    )
    body = block(page_size, (16, "2H", 0x100, len(rows)), (24, f"{len(cells)}s", cells))
    return header + block(page_size, *fields) + body


WRITERS = {
    "csv": lambda data: text(data).encode(),
    "tsv": lambda data: text(data, "\t").encode(),
    "utf16.txt": lambda data: text(data, "\t").encode("utf-16"),
    "csv.gz": lambda data: gzip.compress(text(data).encode(), mtime=0),
    "tsv.gz": lambda data: gzip.compress(text(data, "\t").encode(), mtime=0),
    "csv.bz2": lambda data: bz2.compress(text(data).encode()),
    "csv.xz": lambda data: lzma.compress(text(data).encode(), preset=0),
    "csv.zip": lambda data: zipped(trial=text(data)),
    "parquet": lambda data: from_polars(data, "write_parquet"),
    "plain.parquet": lambda data: from_polars(data, "write_parquet", compression="uncompressed"),
    "arrow": lambda data: from_polars(data, "write_ipc"),
    "feather": lambda data: from_polars(data, "write_ipc", compression="lz4"),
    "arrows": lambda data: from_polars(data, "write_ipc_stream"),
    "batches.arrow": lambda data: from_arrow(data, "arrow", 16, compression="zstd"),
    "batches.arrows": lambda data: from_arrow(data, "arrows", 16),
    "ods": lambda data: ods(rows_of(data)),
    "xlsx": lambda data: workbook({"Trial": rows_of(data)}),
    "dta": lambda data: from_readstat(data, "write_dta"),
    "old.dta": lambda data: from_readstat(data, "write_dta", version=12),
    "rows.sav": lambda data: from_readstat(data, "write_sav", row_compress=True),
    "sav": lambda data: from_readstat(data, "write_sav"),
    "zsav": lambda data: from_readstat(data, "write_sav", compress=True),
    "xpt": lambda data: from_readstat(data, "write_xport"),
    "v5.xpt": lambda data: from_readstat(data, "write_xport", file_format_version=5),
    "sas7bdat": sas7bdat,
    "rds": lambda data: gzip.compress(rds(r_frame(data)), mtime=0),
    "plain.rds": lambda data: rds(r_frame(data)),
    "rda": lambda data: bz2.compress(rda(trial=r_frame(data))),
}
