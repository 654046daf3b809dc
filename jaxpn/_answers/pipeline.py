"""The way from data and arguments to results, and back to streamed files when a result needs them again."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxpn._answers.assembly import results_of_job, with_subgroups
from jaxpn._answers.result import Result
from jaxpn._answers.worst_case import with_worst_cases
from jaxpn._cohort.cohort import Cohort
from jaxpn._cohort.horizon import each_horizon
from jaxpn._cohort.request import Request
from jaxpn._cohort.source import Source, open_sources
from jaxpn._cohort.survey import take_survey
from jaxpn._engine.analysis import Analysis, analyse
from jaxpn._errors import InputError
from jaxpn._files.reading import read
from jaxpn._files.text_stream import TextStream
from jaxpn._runtime import hosts
from jaxpn._table.spelling import listing
from jaxpn.learners._choice import as_learner


def open_cohorts(data: Any, outcomes: Sequence[Any], arguments: dict[str, Any]) -> list[Cohort]:
    """Return the analysis set of each outcome at each horizon. `arguments` are the others of `estimate`."""
    horizons = each_horizon(arguments.get("horizon"))
    endpoints = [{"outcome": outcome, "horizon": horizon} for outcome in outcomes for horizon in horizons]
    requests = hosts.privately(lambda: [Request(**arguments | endpoint) for endpoint in endpoints])
    hosts.privately(lambda: as_learner(requests[0].learner))  # refuses a bad learner before any row is read
    _check_processes_agree(requests[0], outcomes, horizons)
    sources = open_sources(data, requests)
    return [
        Cohort(take_survey(source, request), request)
        for source, request in zip(sources, requests, strict=True)
    ]


def _check_processes_agree(request: Request, outcomes: Sequence[Any], horizons: Sequence[Any]) -> None:
    """Raise an `InputError` unless every process of the run was given the same arguments."""
    endpoints = {"outcome": list(map(str, outcomes)), "horizon": list(map(str, horizons))}
    first, *others = hosts.gather(lambda: request.settings() | endpoints)
    for other in others:
        for name in first:
            if other[name] != first[name]:
                raise InputError(f"The processes disagree on {name}=. Give every process the same arguments.")


def answer_cohorts(cohorts: list[Cohort]) -> list[Result]:
    """Analyse the cohorts together, and return the result of each, with its subgroups and worst cases."""
    jobs = analyse(cohorts)
    by_cohort: dict[Cohort, Result] = {}
    for job in jobs:
        by_cohort |= results_of_job(job)
    by_cohort = with_worst_cases(by_cohort)

    results = []
    for job in jobs:
        result = with_subgroups(job, by_cohort)
        source = job.cohort.source
        if source.streamed and jax.process_count() == 1:
            result = _with_reanalysis(result, _Reanalysis(source, job.cohort.request))
        results.append(result)
    return results


class _Reanalysis:
    """The analysis of streamed files, run again when something is asked for that the first run did not keep.

    A streamed run keeps no risks per row, and a streamed trial keeps no sums for a sensitivity curve.
    In the methods, `group` is one subgroup's value, or is left out for the whole cohort.
    """

    def __init__(self, source: Source, request: Request) -> None:
        self._paths = list(source.paths)
        self._checksum = source.identify()["checksum"]
        self.is_text = isinstance(source.stream, TextStream)
        self.is_trial = not request.is_observational
        learner = request.learner if request.is_auto else as_learner(request.learner)
        # A copy, so that the caller's later changes to a list or an array do not reach the second run.
        self._arguments: dict[str, Any] = copy.deepcopy(vars(request) | {"learner": None})
        self._arguments["learner"] = learner

    def _analyse_again(self, data: Any, **changes: Any) -> Result:
        """Return the result with some arguments changed. Refuse files that are no longer the same."""
        arguments = self._arguments | changes
        cohorts = open_cohorts(data, [arguments.pop("outcome")], arguments)
        if cohorts[0].source.identify()["checksum"] != self._checksum:
            names = listing(map(str, self._paths))
            raise InputError(f"{names} has changed since it was analysed. Analyse it again.")
        return answer_cohorts(cohorts)[0]

    @cached_property
    def _in_memory(self) -> Result:
        """Return the result from the text file loaded whole, which keeps each row's risks."""
        return self._analyse_again(read(self._paths[0]))

    @cached_property
    def _observational(self) -> Result:
        """Return the result with `confounding=1`, which allows for no bias but keeps the sensitivity sums."""
        for path in self._paths:
            if not path.exists():
                raise InputError(
                    f"{path} is gone, and a streamed trial's curve needs it. Analyse the data again."
                )
        return self._analyse_again(self._paths[0] if self.is_text else self._paths, confounding=1)

    def risks(self, *group: Any) -> Float[np.ndarray, "n arm"]:
        """Return each row's out-of-fold risks, control then treated."""
        result = self._in_memory.groups[group[0]] if group else self._in_memory
        return result.predictions

    def sensitivity_analysis(self, *group: Any) -> Analysis:
        """Return an analysis that holds the sums for any amount of hidden bias."""
        result = self._observational.groups[group[0]] if group else self._observational
        return result._analysis


def _with_reanalysis(result: Result, reanalysis: _Reanalysis, *group: Any) -> Result:
    """Return the result, with it and its subgroups able to call on the reanalysis."""
    groups = {
        value: _with_reanalysis(subgroup, reanalysis, value) for value, subgroup in result.groups.items()
    }
    origin = result._origin._replace(
        load_risks=partial(reanalysis.risks, *group) if reanalysis.is_text else None,
        sensitivity_analysis=(
            partial(reanalysis.sensitivity_analysis, *group) if reanalysis.is_trial else None
        ),
    )
    return replace(result, _origin=origin, _groups=groups)
