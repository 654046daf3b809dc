"""Files appear whole or not at all, and never in place of the data."""

import os
import stat
import uuid
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path

from jaxpn._errors import InputError

PathLike = str | os.PathLike[str]

_OWNER_ONLY, _EVERYONE = 0o600, 0o666  # permissions of a new file, before the umask


def check_target(path: PathLike, inputs: Iterable[PathLike] = ()) -> Path:
    """Return where `path` leads, or raise an `InputError` if no file may be written there.

    It must be none of the `inputs`, among which "-" is standard input.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Cannot write to {path!r}. Give a file's path.")
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {str(path)!r}: it is a folder or a device. Name an ordinary file.")
    if not target.parent.is_dir():
        raise InputError(
            f"Cannot write {str(path)!r}: its folder does not exist. Create it, or name another."
        )
    for source in inputs:
        if _is_same_file(target, source):
            raise InputError(
                f"{str(path)!r} is the data itself, and would be overwritten. Name another file."
            )
    return target


def _is_same_file(target: Path, source: PathLike) -> bool:
    """Return whether both are one file, by whatever links. A file that does not exist is no other."""
    try:
        path_or_descriptor = 0 if source == "-" else os.path.expanduser(source)
        return os.path.samestat(target.stat(), os.stat(path_or_descriptor))
    except OSError:
        return False


def write_atomically(
    path: PathLike, content: bytes, inputs: Iterable[PathLike] = (), *, private: bool = False
) -> None:
    """Write beside the target, then rename over it.

    A `private` file is for its owner alone. Any other keeps the permissions of the file that it replaces.
    """
    target = check_target(path, inputs)
    draft = target.with_name(f".jaxpn-{uuid.uuid4().hex}.tmp")
    try:
        try:
            replaced = target.stat() if target.exists() else None
            mode = _OWNER_ONLY if private or replaced else _EVERYONE
            with open(draft, "xb", opener=partial(os.open, mode=mode)) as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if replaced and not private:
                _copy_permissions(replaced, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot write {str(path)!r}: {error.strerror}. Name a file in a folder that you can write to."
        ) from error


def _copy_permissions(original: os.stat_result, draft: Path) -> None:
    """Give the draft the original's group and mode, and never more readers than the original had."""
    mode = stat.S_IMODE(original.st_mode)
    if draft.stat().st_gid != original.st_gid:
        try:
            os.chown(draft, -1, original.st_gid)
        except OSError:
            mode &= ~stat.S_IRWXG  # these rights were meant for another group
    with suppress(OSError):  # some file systems have no modes
        draft.chmod(mode)
