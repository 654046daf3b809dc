"""R's character vectors, which are passed over until they are used."""

import struct
import subprocess
import sys

import pytest
import rdata
from data_writers import r_frame, r_vector, rds

from jaxpn import InputError
from jaxpn._files import foreign_r

# Several runs of short strings, one that has a long string, and a remainder.
WORDS = ["a", None, "Zürich", "x" * 9, "b" * 127, "c d"] * 150 + ["e" * 300] + ["f"] * 300


def cells(table, name):
    column = table.declaring(as_written=[name]).column(name)
    return [None if code < 0 else column.levels[code] for code in column.data]


def test_strings_are_those_that_rdata_reads(load):
    stored = [(0, "é".encode()), (4, "é".encode("latin-1")), (8, "ü".encode()), (64, b"a")] * 300 + [(0, b"")]
    marked = b"".join(struct.pack(">ii", marks << 12 | 9, len(own)) + own for marks, own in stored)
    content = rds(r_frame({"word": WORDS, "marked": struct.pack(">ii", 16, len(stored)) + marked}))
    table, parsed = load(content), rdata.parser.parse_data(content, extension=".rds").object.value
    for name, vector in zip(table.names, parsed, strict=True):
        wanted = [rdata.conversion.convert_char(own, default_encoding="utf-8") for own in vector.value]
        assert cells(table, name) == [text or None for text in wanted]


def test_only_the_columns_in_use_are_converted(load, monkeypatch):
    converted, texts = [], foreign_r.decode_vector
    monkeypatch.setattr(
        foreign_r, "decode_vector", lambda *given: converted.append(own := texts(*given)) or own
    )
    table = load(rds(r_frame({"used": r_vector(WORDS, label=r_vector(["Words"])), "other": WORDS[::-1]})))
    assert table.column("used").title == "Words" and cells(table, "used")[0] == "a"
    assert converted == [WORDS]


@pytest.mark.parametrize("head", [(0x8209, 6), (0x8008, 6), (0x8009, 5), (0x8009, -2), (0x8009, 2**20)])
def test_a_damaged_string_among_many_is_refused(load, head):
    content = rds(r_frame({"word": ["a"] * 100 + ["middle"] + ["a"] * 300}))
    with pytest.raises(InputError, match=r"cannot be read as an R file|no columns that can be read"):
        load(content.replace(struct.pack(">ii", 0x8009, 6), struct.pack(">ii", *head), 1)).column("word")


def test_the_parser_needs_no_pandas():
    code = "import runpy, sys; runpy.run_path(sys.argv[1])['parse'](sys.stdin.buffer.read())"
    code += "; print(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", code, foreign_r.__file__], input=rds(r_vector(WORDS)), capture_output=True
    )
    assert {b"rdata.parser", b"pandas"} & set(done.stdout.split()) == {b"rdata.parser"}
