"""Keep finished replications on disk, so that a study that was killed can resume.

A checkpoint is a NumPy .npz file. It holds the study's settings as JSON, the draws, the revision of the
analysis that wrote it, and the number of leading draws that an earlier revision made.
"""

import io
import json
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxpn._errors import AnalysisWarning, InputError
from jaxpn._runtime.atomic import write_atomically
from jaxpn._simulation.summary import RECORDED, Draws
from jaxpn.learners._choice import WIDEST

FORMAT = 1  # of the file

# The revisions of the analysis. A file that names none has the first.
_FIRST_REVISION = 1
_SCORE_INTERVALS_REVISION = 2  # changed the score intervals
_WIDE_DATA_REVISION = 3  # changed the default learner on wide data
_CURRENT_REVISION = _WIDE_DATA_REVISION

_RISK_TOLERANCE = 1e-9  # risks are computed, so the stored ones may differ by rounding


def save(path: Path, study: dict[str, Any], draws: Draws, outdated: int = 0) -> None:
    """Write the study's settings and draws atomically, noting that the first `outdated` draws are older."""
    content = io.BytesIO()
    np.savez(
        content,
        format=FORMAT,
        study=json.dumps(study),
        draws=draws,
        revision=_CURRENT_REVISION,
        outdated=outdated,
    )
    write_atomically(path, content.getvalue())


def load(path: Path, study: dict[str, Any]) -> tuple[Draws, int]:
    """Return the stored draws, and how many of the first were made by an outdated analysis.

    Warns if there are such draws. Raises InputError if the file is unreadable or is from another study.
    """
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            file_format = int(stored["format"])
            stored_study = json.loads(str(stored["study"]))
            draws = stored["draws"]
            is_current = stored.get("revision", _FIRST_REVISION) >= _last_revision_affecting(study)
            outdated = int(stored["outdated"]) if is_current else len(draws)
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{str(path)!r} is not a readable jaxpn checkpoint. Move it away, or name another file."
        ) from error
    if file_format != FORMAT or draws.shape[1:] != (len(RECORDED), 2):
        raise InputError(f"The checkpoint {str(path)!r} has format {file_format}. Upgrade jaxpn to read it.")
    difference = _first_difference(stored_study, study)
    if difference is not None:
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


def _last_revision_affecting(study: dict[str, Any]) -> int:
    """Return the latest revision of the analysis that changed this study's results."""
    if study["learner"] == "auto" and study["covariates"] > WIDEST:
        return _WIDE_DATA_REVISION
    return _SCORE_INTERVALS_REVISION


def _first_difference(stored_study: dict[str, Any], study: dict[str, Any]) -> str | None:
    """Return a phrase for the first setting in which the stored study differs, or None if none does."""
    for name, value in study.items():
        stored_value: Any = stored_study.get(name)
        if name == "risks":
            if not np.allclose(stored_value, value, atol=_RISK_TOLERANCE):
                return "other risk functions"
        elif stored_value != value:
            return f"{name}={stored_value!r}, not {value!r}"
    return None
