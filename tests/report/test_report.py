"""Words, plots, tables and the page."""

import base64
import csv
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest
from plain import GIVEN, trial

import jaxpn
from jaxpn._report.phrases import percent

HOSTILE = ["<script>alert(1)</script>", r"$x_1\nosuch$", "[bold]", "=1+1", "\x1b[2J{0}{{7*7}}"]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "srcset", "href", "data")]

    def handle_data(self, data):
        self.text += data

    @property
    def drawings(self):
        return [base64.b64decode(address.partition(",")[2]).decode() for address in self.addresses]


@pytest.fixture(scope="module")
def hostile_file(tmp_path_factory):
    data, path = trial(confounding=1.0), tmp_path_factory.mktemp("data") / "trial.csv"
    named = {
        HOSTILE[0]: data["x"],
        "=1+1": data["y"],
        HOSTILE[1]: data["v1"],
        "[bold]": np.resize(HOSTILE, 403),
    }
    pl.DataFrame(named | {name: data[name] for name in ("e", "risk0", "risk1")}).write_csv(path)
    return path


def test_names_and_values_stay_text_and_the_page_loads_nothing(hostile_file, command, tmp_path):
    names = ["--treatment", HOSTILE[0], "--outcome", "=1+1", "--covariates", HOSTILE[1], "--by", "[bold]"]
    design = ["--predictions", "risk0,risk1", "--propensity", "e"]
    outputs = ["--report", tmp_path / "r.html", "--table", tmp_path / "t.csv"]
    status, printed, errors = command("estimate", hostile_file, *names, *design, *outputs)
    assert status == 0 and "\x1b" not in printed + errors
    assert all(f"[bold] = {value}" in printed for value in (*HOSTILE[:4], r"\x1b[2J{0}{{7*7}}"))

    html = (tmp_path / "r.html").read_text()
    page = Page(html)
    assert not page.tags & {"script", "link", "iframe", "object", "a"} and not re.search(
        r"url\(|@import", html
    )
    assert all(value in page.text for value in HOSTILE[:4]) and "sha256:" in page.text
    assert len(page.addresses) == 10 and all(own.startswith("data:image/svg+xml") for own in page.addresses)
    drawn = " ".join(text for svg in page.drawings for text in ElementTree.fromstring(svg).itertext())
    assert all(value in drawn for value in HOSTILE[:4])
    assert not any(re.search(r'href="[^#]|<script', svg) for svg in page.drawings)

    rows = list(csv.DictReader((tmp_path / "t.csv").read_text().splitlines()))
    assert rows[0]["label"] == "'=1+1 = 1" and "'=1+1" in [row["group"] for row in rows]


def test_figures_and_notebook_views_escape_too(hostile_file):
    options = GIVEN | {"treatment": HOSTILE[0], "outcome": "=1+1", "covariates": [HOSTILE[1]]}
    result = jaxpn.estimate(hostile_file, **options)
    both = jaxpn.compare({HOSTILE[1]: result, HOSTILE[0]: jaxpn.from_counts((5, 9), (2, 9))})
    for figure in (result.plot("balance"), both.plot()):
        assert figure._repr_png_().startswith(b"\x89PNG")  # the name would not parse as mathematics
    for html in (result._repr_html_(), both._repr_html_()):
        assert "script" not in Page(html).tags and HOSTILE[0] in Page(html).text
    with pytest.raises(jaxpn.InputError, match="no overlap plot"):
        result.plot("overlap")


def test_the_plot_and_the_table_show_the_results_numbers():
    result = jaxpn.from_counts((70, 100), (45, 100))
    axes = result.plot().axes[0]
    assert tuple(axes.lines[0].get_xdata()) == result.interval() and axes.lines[-1].get_xdata()[0] == 0.5
    assert axes.patches[0].get_bbox().intervalx == pytest.approx([25 / 70, 55 / 70])
    (row,) = result.table().to_dicts()
    assert (row["lower"], row["interval_low"], row["pvalue"]) == (
        result.lower,
        result.interval()[0],
        result.pvalue(),
    )
    assert jaxpn.compare([result, result]).table()["label"].to_list() == ["1. the outcome", "2. the outcome"]


def test_a_report_never_replaces_the_data(hostile_file, tmp_path):
    before, options = hostile_file.read_bytes(), GIVEN | {"treatment": HOSTILE[0], "outcome": "=1+1"}
    (tmp_path / "link.html").symlink_to(hostile_file)
    for data in (hostile_file, jaxpn.read(hostile_file)):
        for target in (hostile_file, tmp_path / "link.html"):
            with pytest.raises(jaxpn.InputError, match="is the data itself"):
                jaxpn.estimate(data, **options).report(target)
    assert hostile_file.read_bytes() == before


def test_an_interrupted_write_leaves_the_old_file(tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    (tmp_path / "r.html").write_text("old")
    monkeypatch.setattr("os.fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        jaxpn.from_counts((5, 9), (2, 9)).report(tmp_path / "r.html")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("r.html", "old")]


@pytest.mark.parametrize(
    ("treated", "control", "verdict"),
    [
        ((41, 116), (12, 117), "show that it is above 50%"),
        ((42, 116), (22, 117), "do not settle"),
        ((990, 1000), (468, 1000), "Only a one-sided test shows that it is above"),
        ((900, 1000), (800, 1000), "show that it is below 50%"),
    ],
)
def test_the_verdict_follows_the_one_sided_limits(treated, control, verdict):
    assert verdict in " ".join(str(jaxpn.from_counts(treated, control)).split())


def test_rounding_never_crosses_a_line_that_matters():
    assert [percent(share) for share in (0.49996, 0.5, 0.99999, 1, 0.4807)] == [
        "49.996%",
        "50%",
        "99.999%",
        "100%",
        "48.1%",
    ]


def test_an_error_rate_typed_for_the_level_gives_no_verdict():
    assert "more likely" not in str(jaxpn.from_counts((30, 100), (20, 100), level=0.05))


def test_the_bounds_without_covariates_do_not_claim_a_model():
    result = jaxpn.estimate(trial(), **GIVEN)
    assert "supplied risks" in str(result) and "supplied risks" not in str(result.no_covariates)
