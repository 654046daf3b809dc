"""Describes the public surface of whichever jaxpn is imported.

`surface-41456f6.json` and `surface-938d498.json` are its output for those releases.
"""

import dataclasses
import inspect
import json
import warnings

import numpy as np
import typer

import jaxpn
from jaxpn._cli.commands import app


def arguments(function):
    """Each one's position, if it may be given by position, and its default."""
    return {
        own.name: [place if own.kind is own.POSITIONAL_OR_KEYWORD else None, repr(own.default)]
        for place, own in enumerate(inspect.signature(function).parameters.values())
        if own.name[0] != "_"
    }


def members(kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    inherited = {*dir(tuple), *dir(Exception)}
    found = {name: getattr(kind, name, None) for name in {*dir(kind), *fields} - inherited if name[0] != "_"}
    return {name: arguments(own) if inspect.isfunction(own) else {} for name, own in sorted(found.items())}


def names(module):
    def describe(own):
        if inspect.ismodule(own):
            return names(own) if hasattr(own, "__all__") else {"licorice": arguments(own.licorice)}
        if inspect.isclass(own):
            is_made_by_users = dataclasses.is_dataclass(own) and own.__name__ not in (
                "Result",
                "OneStep",
                "Report",
            )
            return members(own) | ({"()": arguments(own)} if is_made_by_users else {})
        return arguments(own) if callable(own) else {}

    return {name: describe(getattr(module, name)) for name in module.__all__}


def keys(content):
    if isinstance(content, list):
        return keys(content[0]) if content else {}
    return {name: keys(own) for name, own in content.items()} if isinstance(content, dict) else {}


def answers_of_938d498(rng):
    """Those that fill the keys which are null for a simple trial."""
    v, x = rng.normal(size=403), rng.integers(0, 2, 403)
    y = 1.0 * (rng.random(403) < 0.1 + 0.7 * x)
    data = {"x": x, "y": y, "v": v, "t": rng.uniform(0, 9, 403), "got": x * (v > -1), "grade": y + (v > 0)}
    arms, quick = (
        {"treatment": "x", "outcome": "y"},
        {"covariates": ["v"], "learner": "logistic", "repeats": 1},
    )
    observational = jaxpn.estimate(data, **arms, **quick, propensity="estimate")
    question = jaxpn.Question(lambda y0, y1: y1 > y0)
    return {
        "observational": observational,
        "sensitivity": observational.sensitivity(),
        "dropped": jaxpn.estimate(data | {"y": np.where(v > 2, np.nan, y)}, **arms),
        "horizon": jaxpn.estimate(data, **arms, time="t", horizon=5),
        "compliers": jaxpn.estimate(data, **arms, received="got"),
        "question": jaxpn.estimate(data, treatment="x", outcome="grade", measure=question),
        "ratio": jaxpn.from_ratio(2.4, interval=(1.5, 3.8), kind="odds", baseline=0.1),
    }


def surface(folder):
    rng = np.random.default_rng(0)
    v, x = rng.normal(size=403), rng.integers(0, 2, 403)
    rows = np.column_stack([x, rng.random(403) < 0.3 + 0.3 * x, v, v > 0, 0.4 + 0.2 * (v > 0)])
    np.savetxt(folder / "trial.csv", rows, delimiter=",", header="x,y,v,g,e", comments="")
    table, quick = jaxpn.read(folder / "trial.csv", na=-99), {"learner": "logistic", "repeats": 1}
    pair, tables = (41, 116), ("experimental", "observational")
    with warnings.catch_warnings(action="ignore"):
        rows = jaxpn.estimate(
            table, treatment="x", outcome="y", covariates=["v"], by="g", propensity="e", **quick
        )
        answers = {
            "rows": rows,
            "prediction": rows.predict({"v": 0.5}),
            "counts": jaxpn.from_counts(pair, (12, 117)),
            "combined": jaxpn.from_combined_counts(
                **{f"{t}_{a}": pair for t in tables for a in ("treated", "control")}
            ),
            "simulation": jaxpn.simulate(n=100, replications=2, **quick),
            **answers_of_938d498(rng),
        }
    commands = typer.main.get_command(app).commands.items()
    returned = {**answers, "comparison": jaxpn.compare([rows]), "monotone": rows.monotone.delta}
    return {
        "names": names(jaxpn),
        "returned": {name: members(type(own)) for name, own in returned.items()},
        "flags": {
            name: {flag: repr(p.default) for p in own.params for flag in p.opts} for name, own in commands
        },
        "json": {name: keys(own.to_dict()) for name, own in answers.items()},
        "table": dict.fromkeys(rows.table().columns, ""),
        "sensitivity table": dict.fromkeys(answers["sensitivity"].table().columns, ""),
    }


if __name__ == "__main__":
    from pathlib import Path
    from tempfile import mkdtemp

    print(json.dumps(surface(Path(mkdtemp())), separators=(",", ":")))
