"""What JAX is told under each launcher. The variables are mocked, and nothing is connected."""

import os
import sys
from unittest import mock

import jax
import pytest

from jaxpn._cli import cluster

BATCH_SCRIPT = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "8", "SLURM_PROCID": "0", "SLURM_LOCALID": "0"}
ONE_TASK_A_HOST = BATCH_SCRIPT | {"SLURM_STEP_NUM_NODES": "8"}


def mpirun(local_rank, local_size):
    numbers = {"SIZE": 8, "RANK": 6, "LOCAL_RANK": local_rank, "LOCAL_SIZE": local_size}
    return {f"OMPI_COMM_WORLD_{name}": str(number) for name, number in numbers.items()}


@pytest.mark.parametrize(
    ("variables", "size_and_rank", "gpus"),
    [
        ({}, (None, None), None),
        (BATCH_SCRIPT, (None, None), None),
        (ONE_TASK_A_HOST, (None, None), []),
        (mpirun(0, 1), (8, 6), []),
        (mpirun(0, 1) | BATCH_SCRIPT, (8, 6), []),
        (mpirun(2, 4) | ONE_TASK_A_HOST, (8, 6), [2]),  # Slurm's tasks are then Open MPI's daemons
        (mpirun(0, 1) | {"JAX_LOCAL_DEVICE_IDS": "1"}, (8, 6), None),
    ],
)
def test_the_launcher_that_started_the_process_decides(monkeypatch, variables, size_and_rank, gpus):
    distributed = mock.Mock()
    monkeypatch.setattr(jax, "distributed", distributed)
    monkeypatch.setattr(cluster, "threading", mock.Mock())
    monkeypatch.setattr(sys, "stderr", sys.stderr)  # to have it restored
    jax.process_index()  # JAX starts in the real environment
    channels = {cluster._CHANNELS: f"1,{os.dup(2)},0"}
    peers = cluster.Cluster("localhost:1", None, None, detect=True, timeout=5)
    with mock.patch.dict(os.environ, variables | channels, clear=True), cluster.joined(peers):
        sys.stderr.close()
    told = distributed.initialize.call_args
    assert (told.args[1:], told.kwargs["local_device_ids"]) == (size_and_rank, gpus)
