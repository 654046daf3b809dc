"""Whatever happens to a file, reading it gives numbers or an `InputError`."""

import random
import re

import numpy as np
import pytest
from data_trial import coded, trial
from data_writers import WRITERS

from jaxpn import InputError
from jaxpn._files import delimited

TOKENS = [b",", b";", b"\t", b'"', b"\n", b"\r", b"\0", b" ", b".", b"-", b"NA", b"1e999", b"\xff", b"9" * 30]


def mutated(content, rng):
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 4])):
        at, size = rng.randrange(len(content) + 1), rng.choice([1, 1, 2, 8, 60])
        match rng.randrange(8):
            case 0:
                del content[at : at + size]
            case 1:
                del content[at:]
            case 2:
                content[at:at] = content[at : at + size]
            case 3:
                content[at:at] = rng.choice(TOKENS)
            case 4:
                token = rng.choice(TOKENS)
                content[at : at + len(token)] = token
            case 5:
                content[at : at + 4] = rng.choice([b"\xff\xff\xff\x7f", b"\xff" * 4, bytes(4)])
            case _:
                content[at : at + size] = rng.randbytes(size)
    return bytes(content)


def outcome(load, content):
    try:
        return coded(load(content))
    except InputError as error:
        assert not re.search(r"panick|unwrap|assertion|called `|Context:|\.rs:", str(error))
        return None


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_mutated_file_gives_numbers_or_an_input_error(load, capfd, suffix):
    content = WRITERS[suffix](trial())
    results = [outcome(load, mutated(content, random.Random(seed))) for seed in range(40)]
    assert None in results
    assert capfd.readouterr().err == ""
    for x, y, v in filter(None, results):
        assert len(x) == len(y) == len(v)
        assert set(x) | set(y) <= {-1, 0, 1}
        assert np.isfinite(v).all()


def test_the_parsers_of_small_and_large_files_agree(load, monkeypatch):
    content = WRITERS["csv"](trial())
    files = [mutated(content, random.Random(seed)) for seed in range(200)]
    small = [outcome(load, file) for file in files]
    monkeypatch.setattr(delimited, "POLARS_FROM_BYTES", 0)
    for file, wanted in zip(files, small, strict=True):
        np.testing.assert_equal(outcome(load, file), wanted, err_msg=repr(file))
