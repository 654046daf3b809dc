"""A small trial, and the numbers that every form of it must give, worked out without jaxpn."""

import csv
import io
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from jaxpn._coding.coding import arm_coding, event_coding
from jaxpn._coding.counts import count_values
from jaxpn._coding.encoder import Encoder
from jaxpn._coding.summary import summarize_covariates
from jaxpn._files.reading import as_table

N = 40
COVARIATES = ["bmi", "income", "site", "seen"]
SITES = ("Malmö", "Oslo", "Zürich")


def trial():
    """Columns as lists. Row 5 has no outcome, and rows 3 and 9 have no BMI."""
    rng = np.random.default_rng(0)
    return {
        "id": list(range(101, 101 + N)),
        "arm": rng.choice(["drug", "placebo"], N).tolist(),
        "pain": [None if i == 4 else int(rng.integers(4)) for i in range(N)],
        "bmi": [None if i in (2, 8) else round(rng.normal(25, 4), 1) for i in range(N)],
        "income": rng.uniform(900, 2e6, N).round(2).tolist(),
        "site": [SITES[(0, 1, 1, 2)[i % 4]] for i in range(N)],
        "seen": [date(2024, 1, 1) + timedelta(int(days)) for days in rng.integers(0, 300, N)],
    }


class Coded(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    v: np.ndarray


def standardized(values):
    values = np.array(values, float)
    return np.nan_to_num((values - np.nanmean(values)) / np.nanstd(values))


def expected():
    data = trial()
    columns = [
        data["bmi"],
        [bmi is None for bmi in data["bmi"]],
        data["income"],
        [site == "Malmö" for site in data["site"]],
        [site == "Zürich" for site in data["site"]],
        [day.toordinal() for day in data["seen"]],
    ]
    return Coded(
        np.array([arm == "drug" for arm in data["arm"]], int),
        np.array([-1 if pain is None else pain > 0 for pain in data["pain"]], int),
        np.column_stack([standardized(column) for column in columns]),
    )


def arms(data, name="arm", **named):
    table = as_table(data)
    return arm_coding(name, count_values(table, name), **named).apply(table)


def event_rule(data, event=None, name="y"):
    return event_coding(name, count_values(as_table(data), name), event)


def events(data, event=None, name="y"):
    return event_rule(data, event, name).apply(as_table(data))


def encode(data, names=None, categorical=()):
    table = as_table(data)
    encoder = Encoder.fit([summarize_covariates(table, names or table.names, categorical)])
    return encoder, encoder.transform(table)


def coded(data, treated="drug"):
    table = as_table(data)
    return Coded(arms(table, treated=treated), events(table, ">0", "pain"), encode(table, COVARIATES)[1])


def assert_clean(data, treated="drug"):
    found, wanted = coded(data, treated), expected()
    np.testing.assert_array_equal(found.x, wanted.x)
    np.testing.assert_array_equal(found.y, wanted.y)
    np.testing.assert_allclose(found.v, wanted.v, atol=1e-6)


def text(data=None, delimiter=",", na="", number=str, day=str, quoting=csv.QUOTE_MINIMAL):
    """The trial as delimited text, with its numbers, dates and missing values spelled as given."""

    def cell(value):
        if isinstance(value, float):
            return number(value)
        return na if value is None else day(value) if isinstance(value, date) else value

    data = data or trial()
    out = io.StringIO()
    writer = csv.writer(out, delimiter=delimiter, lineterminator="\n", quoting=quoting)
    writer.writerow(data)
    writer.writerows(map(cell, row) for row in zip(*data.values(), strict=True))
    return out.getvalue()


def changed(name, row, value):
    """The trial with one cell replaced. Rows count from 1."""
    data = trial()
    data[name][row - 1] = value
    return data
