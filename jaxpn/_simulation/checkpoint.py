"""Finished replications on disk, so that a killed study resumes."""

import io
import json
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxpn._errors import AnalysisWarning, InputError
from jaxpn._runtime.atomic import write_atomically
from jaxpn._simulation.summary import RECORDED
from jaxpn.learners._choice import WIDEST

FORMAT = 1
_REVISION = 3  # of the analysis; a file without one has the first


def save(path: Path, study: dict[str, Any], draws: np.ndarray, outdated: int = 0) -> None:
    content = io.BytesIO()
    np.savez(
        content, format=FORMAT, study=json.dumps(study), draws=draws, revision=_REVISION, outdated=outdated
    )
    write_atomically(path, content.getvalue())


def _last_change(study: dict[str, Any]) -> int:
    """The second revision changed the score intervals, and the third the default learner on wide data."""
    return 3 if study["learner"] == "auto" and study["covariates"] > WIDEST else 2


def load(path: Path, study: dict[str, Any]) -> tuple[np.ndarray, int]:
    """The stored (replications, 8, 2) draws, if they belong to this study, and how many are outdated."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            version, theirs, draws = int(stored["format"]), json.loads(str(stored["study"])), stored["draws"]
            is_current = stored.get("revision", 1) >= _last_change(study)
            outdated = int(stored["outdated"]) if is_current else len(draws)
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{str(path)!r} is not a readable jaxpn checkpoint. Move it away, or name another file."
        ) from error
    if version != FORMAT or draws.shape[1:] != (len(RECORDED), 2):
        raise InputError(f"The checkpoint {str(path)!r} has format {version}. Upgrade jaxpn to read it.")
    for name, value in study.items():
        stored_value = theirs.get(name)
        same = np.allclose(stored_value, value, atol=1e-9) if name == "risks" else stored_value == value
        if not same:
            difference = (
                "other risk functions" if name == "risks" else f"{name}={stored_value!r}, not {value!r}"
            )
            raise InputError(
                f"The checkpoint {str(path)!r} is from a study with {difference}. "
                "Use the same settings, or name another file."
            )
    if outdated:
        warnings.warn(
            f"The first {outdated:,} trials in {str(path)!r} were analysed by an earlier jaxpn, whose "
            "intervals differed with few events or many covariates. They are kept; to start afresh, name a "
            "new file.",
            AnalysisWarning,
            stacklevel=3,
        )
    return draws, outdated
