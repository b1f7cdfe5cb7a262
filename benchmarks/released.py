"""The first release, taken from this repository's history, to time today's program against.

It needs Numba, which the `dev` extra installs for this purpose.
"""

import contextlib
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import tomli_w

import fgsmpi
from fgsmpi.job.definition import plain
from tests.driving import Document

COMMIT = "ec8ff78"
ROOT = Path(__file__).parent.parent


def run_from(source: Path, job: Document) -> fgsmpi.Result:
    """By the package in the folder `source`, in a process of its own. The result has its `timings`."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job.toml").write_text(tomli_w.dumps(plain(job)), encoding="utf-8")
        command, environment = (
            [sys.executable, "-m", "fgsmpi", "run", "job.toml"],
            {"PYTHONPATH": str(source)},
        )
        done = subprocess.run(
            command, cwd=folder, env=os.environ | environment, capture_output=True, text=True
        )
        if done.returncode:
            raise RuntimeError(done.stderr)
        return fgsmpi.load(Path(folder, "job.h5"))


@contextlib.contextmanager
def released_program() -> Iterator[Callable[[Document], fgsmpi.Result]]:
    """Gives a function that runs a job by the first release."""
    archive = subprocess.run(
        ["git", "archive", COMMIT, "fgsmpi"], cwd=ROOT, stdout=subprocess.PIPE, check=True
    )
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder)
        yield lambda job: run_from(Path(folder), job)
