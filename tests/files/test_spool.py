"""Series set aside on disk, and reading ahead."""

import errno
import gc
import os
import tempfile
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from datetime import date, datetime
from decimal import Decimal

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_series_equal

from jaxpn import InputError
from jaxpn._files.spool import Spool
from jaxpn._files.stream import prefetch

SERIES = [
    *(pl.Series("bits", [0, 1, 1] * 5, dtype) for dtype in (pl.Int8, pl.UInt8, pl.Int64, pl.Int128)),
    *(pl.Series("edge", [low, high]) for low in (0, -1, -129) for high in (2, 128, 256, 2**16, 2**31, 2**32)),
    pl.Series("", [True, False, True]),
    pl.Series("*", [True, None]),
    pl.Series("^a$", [0, None, 1], pl.Int16),
    pl.Series("huge", [2**64 - 1, 0], pl.UInt64),
    pl.Series("float", [0.1, float("nan"), float("inf")], pl.Float32),
    pl.Series("float", [0.1, float("nan"), None]),
    pl.Series("", ["treated", None, "", "a text too long for a view"]),
    pl.Series("text", ["a text too long for a view", "b", "c"]).slice(1),
    pl.Series("category", ["b", None, "a"], pl.Categorical),
    pl.Series("enum", ["b", None], pl.Enum(["c", "b", "a"])),
    pl.Series("day", [date(2020, 1, 2), None]),
    pl.Series("moment", [datetime(2020, 1, 2)]).dt.replace_time_zone("Asia/Tokyo"),
    pl.Series("money", [Decimal("1.50")]),
    pl.Series("list", [[1], None]),
    pl.Series("null", [None, None]),
    pl.Series("empty", [], pl.Int8),
    pl.concat([pl.Series("parts", [1, 2]), pl.Series("parts", [3])], rechunk=False),
]


def test_a_spool_gives_back_what_it_was_given_on_any_thread():
    spool, keys = Spool(), list(range(len(SERIES)))
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(spool.put, keys, SERIES))
        for got, wanted in zip(threads.map(spool.get, keys * 5), SERIES * 5, strict=True):
            assert_series_equal(got, wanted, check_exact=True)
    assert 0 in spool and "0" not in spool
    spool.put("array", codes := np.array([-1, 0, 300], np.int32))
    np.testing.assert_array_equal(spool.get("array"), codes, strict=True)


def test_a_spool_is_small_has_no_name_and_goes_with_its_owner(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    spool, values = Spool(), np.arange(8000) % 2
    spool.put("bits", pl.Series(values))
    spool.put("bytes", pl.Series(values + 1))
    file, held = spool._file, weakref.ref(values)
    del values
    assert os.fstat(file.fileno()).st_size == 1000 + 8000 and held() is None
    assert not list(tmp_path.iterdir())
    del spool
    gc.collect()
    assert file.closed


def test_a_full_disk_names_the_remedy(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    spool = Spool()
    monkeypatch.setattr(spool._file, "write", full)
    with pytest.raises(InputError, match=r"No space left on device.*TMPDIR"):
        spool.put(0, SERIES[0])
    assert 0 not in spool


def test_reading_ahead_keeps_the_order_of_items_and_errors():
    def items():
        yield from (None, 1)
        raise InputError("third")

    reader = prefetch(items())
    assert [next(reader), next(reader)] == [None, 1]
    with pytest.raises(InputError, match="third"):
        next(reader)


def test_reading_ahead_is_by_one_item_and_ends_with_its_consumer():
    threads, second, closed = [], threading.Event(), []

    def items():
        try:
            for item in range(9):
                threads.append(threading.current_thread())
                if item == 1:
                    second.set()
                yield item
        finally:
            closed.append(True)

    reader = prefetch(source := items())
    assert next(reader) == 0 and second.wait(60)
    del reader
    assert len(threads) == 2 and not threads[0].is_alive() and closed and next(source, None) is None
