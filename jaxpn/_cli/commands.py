"""The commands and their flags, which carry the names of the Python arguments."""

import inspect
import re
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import jaxpn
from jaxpn._cli import cluster as clusters
from jaxpn._cli.columns import ColumnFlags, listed
from jaxpn._cli.output import as_json, warn
from jaxpn._errors import InputError

app = typer.Typer(
    help="Did the exposure cause this outcome? Bounds and intervals for the probability of necessity.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)

Measure = Annotated[str, Option(help="pn, ps, prevented, preventable or pns.")]
Method = Annotated[
    str, Option(help="score; exact, which covers at every sample size; or the published wald.")
]
Learner = Annotated[str, Option(help="auto, logistic, mlp or superlearner.")]
Folds = Annotated[int, Option(help="The number of folds.")]
Repeats = Annotated[int | None, Option(help="Splits to average. By default more for small samples.")]
Seed = Annotated[int, Option(help="Of everything random.")]
Level = Annotated[float, Option(help="Of the intervals.")]
Device = Annotated[str | None, Option(help="cpu, gpu or tpu. By default JAX's choice.")]
Confounding = Annotated[float | None, Option(help="Allow for hidden bias up to this odds ratio; 1 for none.")]
Json = Annotated[bool, Option("--json", help="Print strict JSON.")]
Report = Annotated[Path | None, Option(help="Write an HTML report to this file.", readable=False)]
Text = str | None
Texts = list[str] | None


def _show_version(asked: bool) -> None:
    if asked:
        print(f"jaxpn {jaxpn.__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[bool, Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    pass


def _analyses() -> Any:
    """Return the module that runs analyses. It imports JAX, which --help must not wait for."""
    from jaxpn._cli import analyses

    return analyses


def _taken_by(function: Any, flags: dict[str, Any], but: tuple[str, ...] = ()) -> dict[str, Any]:
    """Return the flags that are arguments of `function`, apart from those in `but`."""
    names = inspect.signature(function).parameters
    return {name: flags[name] for name in names if name in flags and name not in but}


def _values(texts: Texts) -> Any:
    """Return a repeated flag as None if it was not given, as its value if given once, or else as a list."""
    if not texts:
        return None
    return texts[0] if len(texts) == 1 else texts


def _number_or_name(text: Text, kind: type) -> Any:
    """Return the text as a number of this kind if it is one, and otherwise as it is."""
    try:
        return None if text is None else kind(text)
    except ValueError:
        return text


def _numbers(text: Text) -> Any:
    """Return one number, or a list of those between commas. Other text stays, to be refused by name."""
    return text and _values([_number_or_name(part, float) for part in text.split(",")])


def _horizons(texts: Texts) -> list[str] | None:
    """Return the horizons, which commas separate. A comma may also have been meant as part of a number."""
    for text in texts or ():
        if re.search(r"\d,0\d", text):  # as in 1,095 or 1,05: no horizon starts with such a zero
            raise InputError(
                f"--horizon {text!r} has a comma within a number. Commas separate horizons, so write a "
                "number without one, as 1095 or 1.05."
            )
        if re.fullmatch(r"\s*(\d{1,2}(,\d{3})+|\d+,\d)\D*", text):  # as in 1,460 or 1,5
            horizons = " and ".join(listed([text]))
            warn([f"--horizon {text!r} was read as {horizons}. For one number, write it without a comma."])
    return listed(texts) if texts else None


def _fraction(name: str, text: str) -> tuple[int, int]:
    """Return the events and the total in a text such as "42/116", which the flag `name` gave."""
    match = re.fullmatch(r"\s*(\d{1,15})\s*/\s*(\d{1,15})\s*", text)  # 15 digits are exact in float64
    if not match:
        raise InputError(f"--{name} {text!r} is not a count. Write events/total, such as 42/116.")
    return int(match[1]), int(match[2])


@app.command()
def demo(
    method: Method = "score",
    learner: Learner = "auto",
    folds: Folds = 5,
    seed: Seed = 0,
    json: Json = False,
    report: Report = None,
) -> None:
    """Analyse the licorice trial at three time points."""
    analyses = _analyses()
    outputs = analyses.Outputs(json, report)
    outputs.check()
    options = {"method": method, "learner": learner, "folds": folds, "seed": seed}
    analyses.analyse_licorice(options, outputs).deliver()


@app.command()
def estimate(
    files: Annotated[
        list[str], Argument(metavar="FILE...", help="A data file, - for stdin, or Parquet files and folders.")
    ],
    treatment: Annotated[str, Option(help="The column of the exposure.")],
    outcome: Annotated[list[str], Option(help="The column of the outcome; several as a,b,c.")],
    covariates: Annotated[Texts, Option(help="Columns fixed before the exposure, as a,b,c.")] = None,
    treated: Annotated[
        Texts, Option(help="The value or comparison that means exposed. Repeat for several.")
    ] = None,
    control: Annotated[Texts, Option(help="The same for the arm to compare with.")] = None,
    event: Annotated[
        Texts, Option(help="A value, or a comparison such as '>0'. Repeat for several values.")
    ] = None,
    levels: Annotated[
        Texts, Option(help="The outcome's possible values from the lowest up, as a,b,c.")
    ] = None,
    categorical: Annotated[Texts, Option(help="Numeric covariates that are categories.")] = None,
    where: Annotated[Texts, Option(help="Rows to use, as SAFFL=Y or 'age>=18'. Repeat for several.")] = None,
    missing: Annotated[
        str, Option(help="drop, error, no-event, weight or bound, for rows without an outcome.")
    ] = "drop",
    frequency: Annotated[Text, Option(help="A column of how many people each row stands for.")] = None,
    time: Annotated[Text, Option(help="A column of times to the event or to censoring.")] = None,
    horizon: Annotated[
        Texts, Option(help="The time by which the event counts, as 730 or '730 days'; several as a,b.")
    ] = None,
    received: Annotated[Text, Option(help="A column of the arm that each person got.")] = None,
    confounding: Confounding = None,
    measure: Annotated[
        str, Option(help="pn, ps, prevented, preventable or pns; raised or lowered for grades.")
    ] = "pn",
    method: Method = "score",
    learner: Learner = "auto",
    folds: Annotated[str, Option(help="The number of folds, or a column of fold labels.")] = "5",
    repeats: Repeats = None,
    seed: Seed = 0,
    level: Level = 0.95,
    propensity: Annotated[
        Text, Option(help="A known number or column, or estimate for observational data.")
    ] = None,
    strata: Annotated[Texts, Option(help="Columns within which the exposure was randomized, as a,b.")] = None,
    cluster: Annotated[Text, Option(help="A column of groups whose rows are correlated.")] = None,
    weights: Annotated[Text, Option(help="A column of sampling weights.")] = None,
    by: Annotated[Texts, Option(help="Columns of subgroups, as a,b.")] = None,
    simultaneous: Annotated[
        bool, Option("--simultaneous", help="Subgroup intervals that hold all at once.")
    ] = False,
    predictions: Annotated[
        Texts, Option(help="Your own out-of-fold risks, as control,treated columns.")
    ] = None,
    predict: Annotated[Text, Option(help="A file of people's covariates, to bound each person.")] = None,
    training_rows: Annotated[int | None, Option(help="The most rows to fit on. Every row is scored.")] = None,
    device: Device = None,
    json: Json = False,
    report: Report = None,
    table: Annotated[Path | None, Option(help="Write a tidy CSV table to this file.", readable=False)] = None,
    format: Annotated[
        Text, Option(help="csv, tsv, parquet, arrow, excel, stata, spss, sas, xpt or r.")
    ] = None,
    sheet: Annotated[
        Text, Option(help="A workbook's sheet or an R file's data frame, by name or number.")
    ] = None,
    encoding: Annotated[Text, Option(help="The text encoding, such as cp1252.")] = None,
    delimiter: Annotated[Text, Option(help="The character between fields, or tab or space.")] = None,
    decimal: Annotated[Text, Option(help="The decimal mark.")] = None,
    thousands: Annotated[Text, Option(help="The thousands separator.")] = None,
    header_row: Annotated[int | None, Option(help="The row of column names, counting from 1.")] = None,
    na: Annotated[
        Texts, Option(help="A value that means missing, or COLUMN=VALUE. Repeat for several.")
    ] = None,
    as_written: Annotated[Texts, Option(help="Columns whose text is kept as it is, as a,b.")] = None,
    date_order: Annotated[Text, Option(help="dmy, mdy or ymd.")] = None,
    coordinator: Annotated[Text, Option(help="HOST:PORT of process 0, in a run on several hosts.")] = None,
    num_processes: Annotated[int | None, Option(min=1, help="The processes in that run.")] = None,
    process_id: Annotated[int | None, Option(help="This process's number, from 0.")] = None,
    distributed: Annotated[
        bool, Option("--distributed", help="Let JAX find the processes, as under Slurm.")
    ] = False,
    timeout: Annotated[int, Option(min=5, help="Seconds to wait for a silent process.")] = 100,
) -> None:
    """Bound the share of exposed cases that the exposure caused, from a data file."""
    peers = clusters.Cluster(coordinator, num_processes, process_id, distributed, timeout)
    if peers.wanted and not clusters.is_worker():
        raise typer.Exit(clusters.supervise())
    if not listed(outcome):
        raise InputError("--outcome is empty. Name the column of the outcome.")
    flags = (
        locals()
    )  # passed on by name: no local above may be named like an argument of `estimate` or `read`
    parsed = {
        "treated": _values(treated),
        "control": _values(control),
        "event": _values(event),
        "covariates": listed(covariates),
        "categorical": listed(categorical),
        "folds": _number_or_name(folds, int),
        "propensity": _number_or_name(propensity, float),
        "strata": listed(strata),
        "horizon": _horizons(horizon),
        "levels": listed(levels) or None,
        "predictions": listed(predictions) if predictions else None,
    }
    with clusters.joined(peers) as is_reporter:
        analyses = _analyses()
        outputs = analyses.Outputs(json, report, table) if is_reporter else analyses.Outputs(json)
        how_to_read = _taken_by(jaxpn.read, flags, but=ColumnFlags._fields)
        options = _taken_by(jaxpn.estimate, flags, but=("outcome", *ColumnFlags._fields)) | parsed
        columns = ColumnFlags(where=where or [], na=na or [], by=by or [], as_written=listed(as_written))
        delivery = analyses.analyse_files(
            files, listed(outcome), how_to_read, columns, options, outputs, predict
        )
    if is_reporter:
        delivery.deliver()


@app.command()
def counts(
    treated: Annotated[str, Option(help="Events/total in the trial's exposed arm, such as 42/116.")],
    control: Annotated[str, Option(help="Events/total in its control arm.")],
    observational_treated: Annotated[Text, Option(help="Events/total among the exposed in a survey.")] = None,
    observational_control: Annotated[Text, Option(help="Events/total among its unexposed.")] = None,
    measure: Measure = "pn",
    method: Annotated[Text, Option(help="score (the default), exact or wald; for one table alone.")] = None,
    level: Level = 0.95,
    confounding: Confounding = None,
    json: Json = False,
    report: Report = None,
) -> None:
    """Bound it from a trial's counts, alone or with an observational table."""
    arms = _fraction("treated", treated), _fraction("control", control)
    options: dict[str, Any] = {"measure": measure, "level": level}
    analyses = _analyses()
    outputs = analyses.Outputs(json, report)
    outputs.check()
    if observational_treated is None and observational_control is None:
        result = jaxpn.from_counts(*arms, method=method or "score", confounding=confounding, **options)
        label = "A randomized trial" if confounding is None else "An observational table"
        return analyses.prepare({label: result}, outputs).deliver()
    if observational_treated is None or observational_control is None:
        raise InputError("Give --observational-treated and --observational-control together.")
    if method is not None or confounding is not None:
        name = "confounding" if method is None else "method"
        raise InputError(f"--{name} cannot be combined with an observational table. Leave it out.")
    tables = {
        "experimental_treated": arms[0],
        "experimental_control": arms[1],
        "observational_treated": _fraction("observational-treated", observational_treated),
        "observational_control": _fraction("observational-control", observational_control),
    }
    analyses.analyse_combined(tables, options, outputs).deliver()


@app.command()
def ratio(
    ratio: Annotated[float, Argument(help="The published ratio of the exposed to the unexposed.")],
    interval: Annotated[str, Option(help="Its two-sided confidence interval, as low,high.")],
    kind: Annotated[str, Option(help="risk, odds, hazard or rate.")] = "risk",
    baseline: Annotated[
        Text, Option(help="The risk without the exposure, as 0.1, or a range as low,high.")
    ] = None,
    measure: Measure = "pn",
    level: Annotated[float, Option(help="Of the published interval, and of the answer's.")] = 0.95,
    confounding: Confounding = None,
    json: Json = False,
    report: Report = None,
) -> None:
    """Bound it from a published risk, odds, hazard or rate ratio."""
    flags = locals() | {"interval": _numbers(interval), "baseline": _numbers(baseline)}
    analyses = _analyses()
    outputs = analyses.Outputs(json, report)
    outputs.check()
    result = jaxpn.from_ratio(**_taken_by(jaxpn.from_ratio, flags))
    analyses.prepare({f"A published {kind} ratio": result}, outputs).deliver()


@app.command()
def verify(
    laws: Annotated[int, Option(help="Random laws to check each function on.")] = 200,
    seed: Seed = 0,
    json: Json = False,
) -> None:
    """Check every influence function in jaxpn against autodiff. Exits 1 on a failure."""
    from jaxpn._runtime.progress import progress
    from jaxpn.influence import _verify

    with progress("Verifying"):
        verification = _verify.verify(laws, seed)
    print(as_json(verification.to_dict()) if json else verification)
    raise typer.Exit(0 if verification.passed else 1)


@app.command()
def simulate(
    design: Annotated[
        str, Option(help="A built-in design; an unknown name lists them.  [default: paper]")
    ] = "",
    control_risk: Annotated[
        float | None, Option(help="With --treated-risk, a design of constant risks.")
    ] = None,
    treated_risk: Annotated[float | None, Option(help="The risk under treatment in that design.")] = None,
    n: Annotated[int, Option("--n", help="Rows in each trial.")] = 500,
    replications: Annotated[int, Option(help="Trials to simulate.")] = 1000,
    lam: Annotated[Texts, Option(help="Where the truth lies, from 0 (lower bound) to 1, as a,b.")] = None,
    threshold: Annotated[
        float, Option(help="Power is the chance of showing that the measure exceeds it.")
    ] = 0.5,
    measure: Measure = "pn",
    method: Method = "score",
    learner: Learner = "auto",
    folds: Folds = 5,
    repeats: Repeats = None,
    seed: Seed = 0,
    level: Level = 0.95,
    checkpoint: Annotated[Path | None, Option(help="A file of finished trials, to resume from.")] = None,
    device: Device = None,
    json: Json = False,
) -> None:
    """Measure bias, width, coverage and power on simulated trials."""
    flags = locals()
    risks = control_risk, treated_risk
    has_any_risk = control_risk is not None or treated_risk is not None
    if has_any_risk and (None in risks or design):
        raise InputError("Give either --design, or both --control-risk and --treated-risk.")
    study = jaxpn.simulate(
        risks if has_any_risk else design or "paper",
        lam=[_number_or_name(text, float) for text in listed(lam)] or (0.0, 1.0),
        **_taken_by(jaxpn.simulate, flags, but=("design", "lam")),
    )
    print(as_json(study.to_dict()) if json else study)
