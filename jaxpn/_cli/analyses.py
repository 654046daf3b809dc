"""What the analysis commands do once their flags are parsed."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jaxpn
from jaxpn._answers.estimate import estimate_each
from jaxpn._answers.prediction import for_report
from jaxpn._answers.result import Result, answers
from jaxpn._cli.columns import ColumnFlags
from jaxpn._cli.output import as_json, warn
from jaxpn._errors import InputError
from jaxpn._files.parquet import parquet_files, parquet_names
from jaxpn._files.stream import Stream
from jaxpn._files.text_stream import stream_or_read
from jaxpn._report import text, tidy, words
from jaxpn._runtime import hosts
from jaxpn._runtime.atomic import check_target, write_atomically

_PAIN_TIMES = {"30 minutes": "pacu30min", "90 minutes": "pacu90min", "4 hours": "postOp4hour"}
_SHOWN_TIME = "90 minutes"
_MORE = "With --report report.html, jaxpn demo writes each answer in full, with its assumptions."
_TRIAL = (
    "In the licorice trial (Ruetzler et al. 2013), patients gargled with licorice (treat = 1) or sugar water "
    "(treat = 0) before intubation. Of those who had sugar water and then a sore throat, what share would "
    "have been spared it by licorice?"
)


class Outputs(NamedTuple):
    json: bool
    report: Path | None = None
    table: Path | None = None

    def check(self, inputs: Sequence[str | os.PathLike[str]] = ()) -> None:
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
        for path, content in self.files.items():
            write_atomically(path, content)
        warn(self.warnings)
        print(self.printed)


def prepare(results: Mapping[str, Result], outputs: Outputs, people: Any = None) -> Delivery:
    predictions = {} if people is None else {label: own.predict(people) for label, own in results.items()}
    files, records = {}, answers(results, diagnosed=outputs.report is not None)
    if outputs.report:
        from jaxpn._report.page import render

        files[outputs.report] = render(
            records, {label: for_report(own) for label, own in predictions.items()}
        )
    if outputs.table:
        files[outputs.table] = tidy.csv(records)
    several = len(results) > 1
    if outputs.json:
        contents = [
            result.to_dict() | ({"prediction": predictions[label].to_dict()} if predictions else {})
            for label, result in results.items()
        ]
        printed = as_json(contents if several else contents[0])
    else:
        (first, *_), individuals = records.values(), predictions.items()
        overall = (
            text.describe_all(records, warnings=False) if several else text.describe(first, warnings=False)
        )
        tables = [
            f"{text.paragraph(f'Individuals, {label}')}\n{prediction._text(warnings=False)}"
            for label, prediction in individuals
        ]
        printed = text.blocks(overall, *tables)
    shared = set.intersection(*(set(own.warnings) for own in results.values()))
    warnings = [m if m in shared else f"{label}: {m}" for label, own in results.items() for m in own.warnings]
    warnings += [message for own in predictions.values() for message in own.warnings]
    return Delivery(printed, warnings, files)


def analyse_files(
    files: list[str],
    outcomes: list[str],
    reading: dict[str, Any],
    columns: ColumnFlags,
    options: dict[str, Any],
    outputs: Outputs,
    predict: str | None,
) -> Delivery:
    source: Any = files[0] if len(files) == 1 else files
    reading = {name: value for name, value in reading.items() if value is not None}

    def load() -> tuple[Any, Any, Any]:
        parquet = parquet_files(source)
        outputs.check([*(parquet or files), *[predict or "-"]])
        if parquet and reading in ({}, {"format": "parquet"}):  # paths let large files be streamed
            data, header = source, parquet_names(parquet[0])
        else:
            declared: Any = {"na": columns.missing_everywhere or None, "as_written": columns.as_written}
            data = stream_or_read(source, **reading, **declared)
            header = data.header if isinstance(data, Stream) else data
        people = predict and jaxpn.read(predict, date_order=reading.get("date_order"))
        return data, people, columns.arguments(header.has)

    data, people, (named, warnings) = hosts.privately(load)
    results = estimate_each(data, list(dict.fromkeys(outcomes)), options | named)
    delivery = hosts.privately(
        lambda: prepare({own._origin.wording.event: own for own in results}, outputs, people)
    )
    return delivery._replace(warnings=[*warnings, *delivery.warnings])


def analyse_licorice(options: dict[str, Any], outputs: Outputs) -> Delivery:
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
    each = answers(results)
    said = text.paragraph(" ".join([f"At {_SHOWN_TIME}:", *words.lead(each[_SHOWN_TIME])]))
    table, legend = text.columns(text.side_by_side(each)), text.paragraph(f"{text.legend(each)} {_MORE}")
    first, *others = (
        [told.replace(f" '{own.settings['outcome']}'", "") for told in own.warnings] for own in each.values()
    )
    if all(own == first for own in others):
        delivery = delivery._replace(warnings=[f"At each time: {told}" for told in first])
    return delivery._replace(printed=text.blocks(text.paragraph(_TRIAL), said, f"{table}\n{legend}"))


def analyse_combined(counts: dict[str, Any], options: dict[str, Any], outputs: Outputs) -> Delivery:
    result = jaxpn.from_combined_counts(**counts, **options)
    files = {outputs.report: result._page()} if outputs.report else {}
    printed = as_json(result.to_dict()) if outputs.json else result._text(warnings=False)
    return Delivery(printed, list(result.warnings), files)
