"""What the first release has written: the fixtures, and that commit itself, run from git."""

import importlib.util
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import fgsmpi
from driving import run
from support import PROGRAM, ROOT, TIMEOUT, assert_same, every_observable, launch, small_job, write

RELEASE = "ec8ff78"
KEEP_EVERY_CHECKPOINT = """
import shutil, sys
from fgsmpi.campaign.keeper import Keeper
from fgsmpi.cli import main
from fgsmpi.measure import pairs

pairs._PAIRS_PER_TURN, checkpoint, count = 1, Keeper.checkpoint, iter(range(1000))

def keep(self):
    checkpoint(self)
    shutil.copytree(self._last_good, f"kept/{next(count):03d}/job.h5.checkpoint/{self._last_good.name}")

Keeper.checkpoint = keep
sys.exit(main())
"""


def test_its_result_is_already_done_and_its_checkpoint_resumes(cli, stop_after):
    """The fixtures stay as written: the result by 1 rank, the checkpoint by 3, within a pair sum."""
    shutil.copytree(ROOT / "tests/fixtures/format-1", ".", dirs_exist_ok=True)
    finished = fgsmpi.load("finished.h5")
    assert (finished.complete, finished.trajectories) == (True, 128)
    assert "already done" in cli("job.toml", "--output", "finished.h5").stderr
    stop_after(0)
    assert "resuming from t = 0.5" in cli("job.toml").stderr
    while cli("job.toml", "--walltime", "0").returncode:
        pass
    result = fgsmpi.load("job.h5")
    assert_same(result, finished, 1e-10)
    for name, values in finished.diagnostics.items():
        np.testing.assert_allclose(result.diagnostics[name], values, rtol=1e-6, atol=1e-12, err_msg=name)
    assert "already done" in cli("job.toml").stderr


@pytest.mark.mpi
def test_its_checkpoint_resumes_on_other_ranks():
    shutil.copytree(ROOT / "tests/fixtures/format-1", ".", dirs_exist_ok=True)
    assert "resuming" in launch(2, PROGRAM, "job.toml").stderr
    assert_same(fgsmpi.load("job.h5"), fgsmpi.load("finished.h5"), 1e-10)


def test_all_pairs_give_its_numbers():
    released = fgsmpi.load(ROOT / "tests/fixtures/format-1/finished.h5")
    assert_same(run(tomllib.loads(released.job) | {"output": {}}, {"sampling.batch": "all"}), released, 1e-10)


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """The environment in which Python imports the released program."""
    folder = tmp_path_factory.mktemp("released")
    archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASE, "fgsmpi"], capture_output=True)
    if archive.returncode or not importlib.util.find_spec("numba"):
        pytest.skip("needs the project's git history, and Numba")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return os.environ | {"PYTHONPATH": str(folder), "FGSMPI_SERIAL": "1", "NUMBA_CACHE_DIR": str(folder)}


NARROW_WKB = {"kind": "wkb", "amplitude": "(x - 0.5)*exp(-800*(x - 0.5)^2)", "phase": "0"}
JOBS = {
    "every observable": every_observable({"sampling": {"trajectories": 400, "replicas": 4}}),
    "plain": small_job({"sampling": {"trajectories": 400, "replicas": 4, "estimator": "plain"}}),
    "defaults that have changed": small_job(
        {"initial": NARROW_WKB, "observe[1].every": 0.35, "time": {"stop": 1}, "sampling.replicas": 4}
    ),
}


@pytest.mark.trial
@pytest.mark.parametrize("name", JOBS)
def test_each_of_its_checkpoints_ends_with_its_numbers(cli, monkeypatch, released, name):
    job = Path(write(JOBS[name] | {"output": {"checkpoint_every": "0s"}})).absolute()
    subprocess.run(
        [sys.executable, "-c", KEEP_EVERY_CHECKPOINT, job], env=released, check=True, timeout=TIMEOUT
    )
    finished, kept = fgsmpi.load("job.h5"), sorted(Path("kept").absolute().iterdir())
    assert "already done" in cli(job).stderr
    assert len(kept) > 8
    for folder in kept:
        monkeypatch.chdir(folder)
        done = cli(job, "--set", "output.checkpoint_every=1h")
        assert (done.returncode, "resuming" in done.stderr) == (0, True), done.stderr
        assert_same(fgsmpi.load("job.h5"), finished, 1e-10)
