"""An analysis of a streamed text file is that of the file read whole."""

import gzip
import hashlib
import json
import subprocess
import sys

import numpy as np
import polars as pl
import pytest
from plain import QUICK, trial

import jaxpn
from jaxpn._cohort import source
from jaxpn._files import decoding, text_file

N = 1500
pytestmark = pytest.mark.filterwarnings("ignore::jaxpn.AnalysisWarning")


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    monkeypatch.setattr(text_file, "STREAM_FROM_BYTES", 0)
    monkeypatch.setattr(decoding, "PIECE_BYTES", 9000)
    monkeypatch.setattr(source, "CHUNK_ROWS", 400)


@pytest.fixture
def never_whole(monkeypatch):
    return lambda: monkeypatch.setattr(decoding, "MAX_DECOMPRESSED", 1000)


def frame():
    data, rows = trial(N), np.arange(N)
    return pl.DataFrame({name: data[name] for name in ("x", "y", "v1", "v2", "site")}).with_columns(
        pl.col("v1", "v2").round(4),
        town=pl.Series(["Zürich", "two\nlines", "NA"]).gather(rows % 3),
        at=pl.Series([f"{1 + i // 100:02}/03/2024 10:{i % 60:02}" for i in rows]),
    )


def assert_close(one, other):
    if isinstance(one, dict):
        assert list(one) == list(other)
        one, other = list(one.values()), list(other.values())
    if isinstance(one, list):
        for pair in zip(one, other, strict=True):
            assert_close(*pair)
    else:
        assert one == (pytest.approx(other, rel=1e-4, abs=1e-6) if isinstance(one, float) else other)


@pytest.mark.parametrize(
    "options",
    [
        {"covariates": ["v1", "at"], "where": {"town": "!=Zürich"}},
        {"covariates": ["v2", "at"], "where": {"at": ">2024-03-03"}, "na": -99},
    ],
)
def test_the_answer_of_a_file_beyond_the_limit_for_a_whole_read(save, never_whole, options):
    stored = gzip.compress(frame().write_csv(line_terminator="\r\n").encode("utf-8-sig") + b"\r\n")
    path = save(stored, "trial.csv.gz")
    whole = jaxpn.estimate(jaxpn.read(path), **QUICK | options).to_dict()
    never_whole()
    streamed = jaxpn.estimate(path, **QUICK | options).to_dict()
    assert_close(streamed, whole)
    assert hashlib.sha256(stored).hexdigest() in json.dumps(streamed)


def test_the_command_streams_with_its_reading_flags(save, command, never_whole, monkeypatch):
    text = "Trial;2024;a;b;c;d;e\n" + frame().write_csv(separator=";", decimal_comma=True)
    path = save(gzip.compress(text.encode("cp1250")))
    flags = "--treatment x --outcome y --covariates v1,at --learner logistic --repeats 1 --json --delimiter ;"
    flags += " --decimal , --encoding cp1250 --header-row 2 --na -99 --date-order dmy --as-written town"
    with monkeypatch.context() as patch:
        patch.setattr(text_file, "STREAM_FROM_BYTES", 2**40)
        whole = command("estimate", path, *flags.split())
    never_whole()
    status, printed, errors = command("estimate", path, *flags.split())
    assert (status, errors) == (0, whole[2])
    assert_close(json.loads(printed), json.loads(whole[1]))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1,0,high,0.5", r"'v1' .*'high' in row 1201 \(line 1202 of"),
        ("1,0,0.5", "Line 1202 of .* has 3 fields"),
        ('1,0,"0.5,0.5', "Line 1202 of .* unclosed"),
    ],
)
def test_a_late_fault_is_named_without_a_whole_read(save, never_whole, line, message):
    lines = frame().select("x", "y", "v1", "v2").write_csv().splitlines()
    path = save(gzip.compress("\n".join([*lines[:1201], line, *lines[1201:], ""]).encode()))
    with pytest.raises(jaxpn.InputError, match=message) as whole:
        jaxpn.estimate(jaxpn.read(path), **QUICK)
    never_whole()
    with pytest.raises(jaxpn.InputError) as streamed:
        jaxpn.estimate(path, **QUICK)
    assert str(streamed.value) == str(whole.value)


def test_an_irregular_file_is_loaded_whole_or_refused_with_the_reason(save, never_whole):
    path = save(gzip.compress(frame().write_csv().encode() + b"1,0,0.5,0.5,1,\xff,\n"))
    assert len(jaxpn.estimate(path, **QUICK).predictions) == N + 1
    never_whole()
    with pytest.raises(jaxpn.InputError, match=r"cannot be streamed because line 2002 is not valid utf-8"):
        jaxpn.estimate(path, **QUICK)


def test_an_array_for_an_option_loads_the_file_whole(save):
    result = jaxpn.estimate(save(frame().write_csv()), treatment="x", outcome="y", weights=np.ones(N))
    assert result.n == N


def test_a_stream_may_not_expand_by_any_ratio(save, monkeypatch):
    monkeypatch.setattr(decoding, "_ALWAYS_ALLOWED_BYTES", 5 * 2**20)
    monkeypatch.setattr(decoding, "PIECE_BYTES", 2**20)
    monkeypatch.setattr(text_file, "read", None)
    path = save(gzip.compress(b"x,y,z\n" + (b"0,1," + b"a" * 2000 + b"\n") * 4000))
    with pytest.raises(jaxpn.InputError, match="more than 500 times its size"):
        jaxpn.estimate(path, treatment="x", outcome="y")


def test_a_small_file_needs_no_polars(save):
    code = (
        "import sys; from jaxpn._files.text_stream import stream_or_read; "
        "print(stream_or_read(sys.argv[1]).column('x').data.sum(), 'polars' in sys.modules)"
    )
    run = subprocess.run(
        [sys.executable, "-c", code, save("x,y\n1,0\n2,1\n")], capture_output=True, text=True
    )
    assert run.stdout == "3 False\n"
