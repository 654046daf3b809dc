import pickle
import subprocess
import sys
from types import SimpleNamespace

import pytest

from jaxpn._files import foreign
from jaxpn._files.reading import read

_SERVE = """
import os, pickle, runpy, sys
answer = runpy.run_path(sys.argv[1])["answer"]
out = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)
while True:
    pickle.dump(pickle.dumps(answer(*pickle.load(sys.stdin.buffer))), out)
    out.flush()
"""


class LastingWorker:
    """Runs the real worker's code in one process for many files, because each start takes up to a second."""

    process = None

    def run(self, command, input, **_):
        if self.process is None:
            self.process = subprocess.Popen(
                [sys.executable, "-W", "ignore", "-c", _SERVE, command[-1]],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
            )
        self.process.stdin.write(input)
        self.process.stdin.flush()
        try:
            return SimpleNamespace(returncode=0, stdout=pickle.load(self.process.stdout))
        except EOFError:
            self.close()
            return SimpleNamespace(returncode=1)

    def close(self):
        if self.process is not None:
            self.process.kill()
            self.process.communicate()
            self.process = None


@pytest.fixture(scope="session")
def _worker():
    worker = LastingWorker()
    yield worker
    worker.close()


@pytest.fixture
def save(tmp_path):
    def save(content, name="trial.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def load(save, _worker, monkeypatch):
    """Saves text or bytes, and reads the file."""
    stand_in = SimpleNamespace(run=_worker.run, TimeoutExpired=subprocess.TimeoutExpired)
    monkeypatch.setattr(foreign, "subprocess", stand_in)
    return lambda content, name="trial.csv", **options: read(save(content, name), **options)
