"""Tables with a transaction log, such as Delta and Iceberg tables, which are refused.

Their folders keep the files of earlier versions and of failed writes. Only the log says which rows are
current, so reading the files as they are would count deleted rows, and updated rows twice.
"""

import os
import re
from pathlib import Path

from jaxpn._errors import InputError

_ICEBERG_FILE = re.compile(
    r"(v\d+|(\d+-)?[-0-9a-f]{36})(\.gz)?\.metadata\.json(\.gz)?|snap-\d+-.*\.avro|version-hint\.text"
)
# The folder that holds the log, and the names of its files where the folder's name alone proves nothing.
_LOGS = {
    "a Delta table": ("_delta_log", None),
    "a Hudi table": (".hoodie", None),
    "the output of a Spark stream": ("_spark_metadata", None),
    "an Iceberg table": ("metadata", _ICEBERG_FILE),
    "a Paimon table": ("snapshot", re.compile(r"snapshot-\d+")),
}
# These keep their log in a database, and are known by the names that they give to files or folders.
_PART_NAMES = {
    # Its numbers count writes. Those that read as dates belong to someone's own export.
    "a transactional Hive table": re.compile(r"(delete_)?delta_(?!(19|20)\d{6}_)\d{7,}_\d{7,}(_v?\d+)*"),
    "a DuckLake table": re.compile(r"ducklake-[-0-9a-f]{36}(-delete)?\.parquet"),
}


def refuse_logged_table(path: Path, cleared: set[Path]) -> None:
    """Raise an InputError if the file or folder is, or lies within, a table with a transaction log.

    Paths in `cleared` are known to lie in none. It gains those that are checked, so that many files
    cost one look at each folder.
    """
    # A link may lead into a table, and a table may hold links to files that lie elsewhere.
    for spelling in (Path(os.path.abspath(path)), Path(os.path.realpath(path))):
        for place in (spelling, *spelling.parents):
            if place in cleared:
                break
            for kind, pattern in _PART_NAMES.items():
                if pattern.fullmatch(place.name):
                    raise _refusal(place.parent, kind)
            if os.path.isdir(place) and (logged_kind := _kind_of_log(place)):
                raise _refusal(place, logged_kind)
            cleared.add(place)


def _kind_of_log(folder: Path) -> str | None:
    """Return the kind of table whose log the folder holds, or None."""
    for kind, (name, pattern) in _LOGS.items():
        log = folder / name
        if not os.path.isdir(log):
            continue
        if pattern is None or any(pattern.fullmatch(file.name) and file.is_file() for file in log.glob("*")):
            return kind
    return None


def _refusal(folder: Path, kind: str) -> InputError:
    """Return the error for a folder that is this kind of table."""
    return InputError(
        f"The folder {str(folder)!r} is {kind}. Its files may hold deleted or outdated rows, and only its "
        "transaction log says which. Load the table with its own library and pass the frame, or export it "
        "to a Parquet file outside that folder."
    )
