"""What the analysis commands do once their flags are parsed."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jaxpn
from jaxpn._answers.estimate import estimate_each
from jaxpn._answers.prediction import Prediction, for_report
from jaxpn._answers.result import Result, answers
from jaxpn._cli.columns import ColumnFlags
from jaxpn._cli.output import as_json, warn
from jaxpn._errors import InputError
from jaxpn._files.parquet import parquet_files, parquet_names
from jaxpn._files.stream import Stream
from jaxpn._files.text_stream import stream_or_read
from jaxpn._report import text, tidy, words
from jaxpn._report.records import Answer
from jaxpn._runtime import hosts
from jaxpn._runtime.atomic import check_target, write_atomically

# The demo's time points, each with the prefix of its outcome's column.
_PAIN_TIMES = {"30 minutes": "pacu30min", "90 minutes": "pacu90min", "4 hours": "postOp4hour"}
_SHOWN_TIME = "90 minutes"
_MORE = "With --report report.html, jaxpn demo writes each answer in full, with its assumptions."
_TRIAL = (
    "In the licorice trial (Ruetzler et al. 2013), patients gargled with licorice (treat = 1) or sugar water "
    "(treat = 0) before intubation. Of those who had sugar water and then a sore throat, what share would "
    "have been spared it by licorice?"
)


class Outputs(NamedTuple):
    """What the flags --json, --report and --table ask for."""

    json: bool
    report: Path | None = None
    table: Path | None = None

    def check(self, inputs: Sequence[str | os.PathLike[str]] = ()) -> None:
        """Raise an `InputError` if a file could not be written, or would replace an input or the other."""
        paths = [path for path in (self.report, self.table) if path is not None]
        if len({path.resolve() for path in paths}) < len(paths):
            raise InputError("--report and --table name the same file. Name two.")
        for path in paths:
            check_target(path, inputs)


class Delivery(NamedTuple):
    """An answer that is complete before any of it is shown."""

    printed: str
    warnings: list[str]
    files: dict[Path, bytes]

    def deliver(self) -> None:
        """Write the files, then the warnings, and last the answer."""
        for path, content in self.files.items():
            write_atomically(path, content)
        warn(self.warnings)
        print(self.printed)


def prepare(results: Mapping[str, Result], outputs: Outputs, people: Any = None) -> Delivery:
    """Return all that is to be shown of the labelled results, with bounds for any table of `people`."""
    predictions = {}
    if people is not None:
        predictions = {label: result.predict(people) for label, result in results.items()}
    records = answers(results, diagnosed=outputs.report is not None)

    files = {}
    if outputs.report:
        from jaxpn._report.page import render

        individuals = {label: for_report(prediction) for label, prediction in predictions.items()}
        files[outputs.report] = render(records, individuals)
    if outputs.table:
        files[outputs.table] = tidy.csv(records)
    printed = _json(results, predictions) if outputs.json else _text(records, predictions)
    return Delivery(printed, _warnings(results, predictions), files)


def _json(results: Mapping[str, Result], predictions: Mapping[str, Prediction]) -> str:
    """Return one result as a JSON object, or several as a list."""
    contents = []
    for label, result in results.items():
        content = result.to_dict()
        if predictions:
            content["prediction"] = predictions[label].to_dict()
        contents.append(content)
    return as_json(contents if len(contents) > 1 else contents[0])


def _text(records: Mapping[str, Answer], predictions: Mapping[str, Prediction]) -> str:
    """Return the answer in words, without the warnings, which go to standard error."""
    if len(records) > 1:
        sections = [text.describe_all(records, warnings=False)]
    else:
        (answer,) = records.values()
        sections = [text.describe(answer, warnings=False)]
    for label, prediction in predictions.items():
        title = text.paragraph(f"Individuals, {label}")
        sections.append(f"{title}\n{prediction._text(warnings=False)}")
    return text.blocks(*sections)


def _warnings(results: Mapping[str, Result], predictions: Mapping[str, Prediction]) -> list[str]:
    """Return every warning. One that not all the results share bears its result's label."""
    shared = set.intersection(*(set(result.warnings) for result in results.values()))
    messages = []
    for label, result in results.items():
        messages += [message if message in shared else f"{label}: {message}" for message in result.warnings]
    for prediction in predictions.values():
        messages += prediction.warnings
    return messages


def analyse_files(
    files: list[str],
    outcomes: list[str],
    reading: dict[str, Any],
    columns: ColumnFlags,
    options: dict[str, Any],
    outputs: Outputs,
    predict: str | None,
) -> Delivery:
    """Return the answer of `jaxpn estimate`.

    `reading` holds arguments of `jaxpn.read`, and `options` those of `jaxpn.estimate`. `predict` names a
    file of people to bound.
    """
    source: Any = files[0] if len(files) == 1 else files
    reading = {name: value for name, value in reading.items() if value is not None}

    def load() -> tuple[Any, Any, Any]:
        """Return the data, the people to bound, and the column flags' arguments and warnings."""
        parquet = parquet_files(source)
        outputs.check([*(parquet or files), predict or "-"])
        if parquet and reading in ({}, {"format": "parquet"}):  # paths let large files be streamed
            data, header = source, parquet_names(parquet[0])
        else:
            declared: Any = {"na": columns.missing_everywhere or None, "as_written": columns.as_written}
            data = stream_or_read(source, **reading, **declared)
            header = data.header if isinstance(data, Stream) else data
        people = predict and jaxpn.read(predict, date_order=reading.get("date_order"))
        return data, people, columns.arguments(header.has)

    data, people, (column_options, warnings) = hosts.privately(load)
    results = estimate_each(data, list(dict.fromkeys(outcomes)), options | column_options)
    by_event = {result._origin.wording.event: result for result in results}
    delivery = hosts.privately(lambda: prepare(by_event, outputs, people))
    return delivery._replace(warnings=[*warnings, *delivery.warnings])


def analyse_licorice(options: dict[str, Any], outputs: Outputs) -> Delivery:
    """Return the answer of `jaxpn demo`: one time point in words, and a table of all three."""
    trial = jaxpn.datasets.licorice()
    covariates = ["preOp_asa", "preOp_calcBMI", "preOp_mallampati", "preOp_pain"]
    options = options | {"treatment": "treat", "treated": 0, "event": ">0", "covariates": covariates}
    results = {
        label: jaxpn.estimate(trial, outcome=f"{prefix}_throatPain", **options)
        for label, prefix in _PAIN_TIMES.items()
    }
    delivery = prepare(results, outputs)
    if outputs.json:
        return delivery

    records = answers(results)
    lead = text.paragraph(" ".join([f"At {_SHOWN_TIME}:", *words.lead(records[_SHOWN_TIME])]))
    table = text.columns(text.side_by_side(records))
    legend = text.paragraph(f"{text.legend(records)} {_MORE}")
    first, *others = map(_warnings_without_outcome, records.values())
    if all(other == first for other in others):
        delivery = delivery._replace(warnings=[f"At each time: {warning}" for warning in first])
    return delivery._replace(printed=text.blocks(text.paragraph(_TRIAL), lead, f"{table}\n{legend}"))


def _warnings_without_outcome(answer: Answer) -> list[str]:
    """Return the warnings without the name of the outcome's column, so that time points can share them."""
    quoted_name = f" '{answer.settings['outcome']}'"
    return [warning.replace(quoted_name, "") for warning in answer.warnings]


def analyse_combined(counts: dict[str, Any], options: dict[str, Any], outputs: Outputs) -> Delivery:
    """Return the answer of `jaxpn counts` for a trial together with an observational table."""
    result = jaxpn.from_combined_counts(**counts, **options)
    files = {outputs.report: result._page()} if outputs.report else {}
    printed = as_json(result.to_dict()) if outputs.json else result._text(warnings=False)
    return Delivery(printed, list(result.warnings), files)
