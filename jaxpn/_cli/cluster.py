"""Joining a run on several hosts.

When a peer dies, JAX aborts the process from C++. So the work runs in a child, and the parent explains.
"""

import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from jaxpn._cli.output import BAD_INPUT, FAILED, INTERRUPTED, complain
from jaxpn._errors import InputError

# A worker finds three file descriptors in this variable: for the answer, for errors, and a lifeline.
_CHANNELS = "JAXPN_WORKER_CHANNELS"
_LOOPBACK = ("localhost", "127.0.0.1", "[::1]")
_MAX_CAUSE_LENGTH = 400  # characters of the log that an error quotes


class Cluster(NamedTuple):
    """The flags of a run on several hosts. With `detect`, the launcher supplies those that are None."""

    coordinator: str | None
    processes: int | None
    process: int | None
    detect: bool
    timeout: int

    @property
    def wanted(self) -> bool:
        """Return whether the flags ask for such a run, or raise an `InputError` if they do not fit."""
        given = [flag is not None for flag in (self.coordinator, self.processes, self.process)]
        if any(given) and not all(given) and not self.detect:
            raise InputError("Give --coordinator, --num-processes and --process-id together.")
        if self.coordinator is not None and not self.coordinator.rpartition(":")[2].isdecimal():
            raise InputError(f"--coordinator {self.coordinator!r} has no port. Write it as HOST:PORT.")
        if self.process is not None and self.processes is not None and not 0 <= self.process < self.processes:
            raise InputError(f"--process-id {self.process} must be from 0 to {self.processes - 1}.")
        return self.detect or any(given)


def is_worker() -> bool:
    """Return whether `supervise` started this process."""
    return _CHANNELS in os.environ


def answer_descriptor() -> int:
    """Return the file descriptor for the answer. A worker's own standard output is the log."""
    return int(os.environ[_CHANNELS].split(",")[0]) if is_worker() else sys.stdout.fileno()


def supervise() -> int:
    """Run this same command as a worker, with the libraries' output kept in a log, and return its status."""
    channels = os.dup(1), os.dup(2), os.pipe()[0]  # the pipe closes when this process dies
    environment = os.environ | {_CHANNELS: ",".join(map(str, channels))}
    with tempfile.TemporaryFile() as log:
        command = [sys.executable, "-P", "-m", "jaxpn", *sys.argv[1:]]
        status = subprocess.call(command, stdout=log, stderr=log, pass_fds=channels, env=environment)
        if status in (0, BAD_INPUT, INTERRUPTED):  # the worker has said all that there is to say
            return status
        log.seek(0)
        lines = log.read().decode(errors="replace").splitlines()
    error_lines = [line for line in lines if "rror" in line or "Terminating" in line]  # "Error" or "error"
    cause = error_lines[-1] if error_lines else f"status {status}"
    complain(
        "error",
        "The run stopped without an answer, because a process died, did not join in time or could not be "
        "reached. Check the other processes and --coordinator, then run it again. "
        f"Cause: {cause[:_MAX_CAUSE_LENGTH]}",
    )
    return FAILED


def _exit_with_supervisor(lifeline: int) -> None:
    """Wait until the pipe closes, as it does when the supervising process dies, and then end this one."""
    os.read(lifeline, 1)
    os._exit(FAILED)


def _local_device_ids() -> list[int] | None:
    """Return this process's GPUs, or None to leave them to JAX.

    The list is empty, which means all, for a process alone on its host. JAX would give it only one.
    """
    if os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    # Under mpirun, Slurm's variables describe the allocation or Open MPI's daemons, and not this process.
    if (local_rank := _from_open_mpi("LOCAL_RANK")) is not None:
        return [] if _from_open_mpi("LOCAL_SIZE") == 1 else [local_rank]
    tasks = os.environ.get("SLURM_NTASKS")
    return [] if tasks and tasks == os.environ.get("SLURM_STEP_NUM_NODES") else None


def _from_open_mpi(name: str) -> int | None:
    """Return a number that mpirun gave this process. JAX reads these only up to Open MPI 4."""
    value = os.environ.get(f"OMPI_COMM_WORLD_{name}", "")
    return int(value) if value.isdecimal() else None


@contextmanager
def joined(cluster: Cluster) -> Iterator[bool]:
    """Yield whether this process is the one that reports. Leave only when every process has finished."""
    if not cluster.wanted:
        yield True
        return
    _, errors, lifeline = map(int, os.environ[_CHANNELS].split(","))
    log = sys.stderr
    sys.stderr = os.fdopen(errors, "w", buffering=1, errors="backslashreplace")
    threading.Thread(target=_exit_with_supervisor, args=(lifeline,), daemon=True).start()
    import jax

    is_local = cluster.coordinator is not None and cluster.coordinator.rpartition(":")[0] in _LOOPBACK
    try:
        try:
            jax.distributed.initialize(
                cluster.coordinator,
                _from_open_mpi("SIZE") if cluster.processes is None else cluster.processes,
                _from_open_mpi("RANK") if cluster.process is None else cluster.process,
                local_device_ids=_local_device_ids(),
                initialization_timeout=cluster.timeout,
                heartbeat_timeout_seconds=cluster.timeout,
                coordinator_bind_address=cluster.coordinator if is_local else None,
            )
        except ValueError as error:
            raise InputError(
                "--distributed found no cluster, such as a Slurm job. Give --coordinator, --num-processes "
                "and --process-id. Under Open MPI 5, add only --coordinator, with the host of rank 0."
            ) from error
        yield jax.process_index() == 0
        jax.distributed.shutdown()
    except InputError:
        jax.distributed.shutdown()  # every process has the same error
        raise
    except Exception:
        sys.stderr = log  # the traceback goes to the log, from which the supervisor quotes the cause
        raise
