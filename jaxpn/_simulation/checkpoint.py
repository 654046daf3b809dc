"""Finished replications on disk, so that a killed study resumes."""

import io
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxpn._atomic import write_atomically
from jaxpn._errors import InputError
from jaxpn._simulation.summary import RECORDED

FORMAT = 1


def save(path: Path, study: dict[str, Any], draws: np.ndarray) -> None:
    content = io.BytesIO()
    np.savez(content, format=FORMAT, study=json.dumps(study), draws=draws)
    write_atomically(path, content.getvalue())


def load(path: Path, study: dict[str, Any]) -> np.ndarray:
    """The stored (replications, 8, 2) draws, if they belong to this study."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            version, theirs, draws = int(stored["format"]), json.loads(str(stored["study"])), stored["draws"]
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
    return draws
