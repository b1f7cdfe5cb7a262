"""What the release of format 2 has written: the fixtures, and that commit itself, run from git."""

import os
import shutil
import subprocess
import sys

import pytest

import fgsmpi
from driving import JOBS
from support import PROGRAM, ROOT, TIMEOUT, assert_same, launch

RELEASE = "6c48954"
METHODS = ["unbiased", "classical", "levels"]


@pytest.fixture
def fixtures():
    """They stay as written: the results by 1 rank, and the checkpoints by 2, on the way."""
    shutil.copytree(ROOT / "tests/fixtures/format-2", ".", dirs_exist_ok=True)


@pytest.mark.parametrize("name", METHODS)
def test_its_checkpoint_resumes_and_its_result_goes_on_and_merges(cli, fixtures, name):
    job, finished = f"{name}.toml", fgsmpi.load(f"{name}-finished.h5")
    assert "already done" in cli(job, "--output", f"{name}-finished.h5").stderr
    assert "resuming from t = " in cli(job, "--walltime", "0").stderr
    assert "resuming" in cli(job).stderr
    assert_same(fgsmpi.load(f"{name}.h5"), finished, 1e-12)

    more = "--set", f"sampling.trajectories={2 * finished.trajectories}"
    assert "going on from" in cli(job, *more, "--output", f"{name}-finished.h5").stderr
    assert cli(job, *more, "--output", "fresh.h5").returncode == 0
    assert_same(fgsmpi.load(f"{name}-finished.h5"), fgsmpi.load("fresh.h5"), 1e-12)

    assert cli(job, "--set", "sampling.seed=1", "--output", "other.h5").returncode == 0
    assert cli("merge", "other.h5", f"{name}.h5", "--output", "both.h5").returncode == 0
    assert fgsmpi.load("both.h5").sums


@pytest.mark.mpi
def test_its_checkpoint_resumes_on_other_ranks(fixtures):
    assert "resuming" in launch(3, PROGRAM, "unbiased.toml").stderr
    assert_same(fgsmpi.load("unbiased.h5"), fgsmpi.load("unbiased-finished.h5"), 1e-12)


@pytest.mark.trial
@pytest.mark.parametrize("job", sorted(JOBS.glob("*.toml")), ids=lambda path: path.stem)
def test_its_example_jobs_keep_their_numbers(cli, job):
    archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASE, "fgsmpi", "jobs"], capture_output=True)
    if archive.returncode:
        pytest.skip("needs the project's git history")
    subprocess.run(["tar", "-x"], input=archive.stdout, check=True)
    if not os.path.exists(path := f"jobs/{job.name}"):
        pytest.skip("a newer job")
    point = ["--index", "0"] * ("[sweep]" in job.read_text(encoding="utf-8"))
    command = [sys.executable, "-m", "fgsmpi", path, *point, "--output", "then.h5"]
    subprocess.run(command, env=os.environ | {"FGSMPI_SERIAL": "1"}, check=True, timeout=TIMEOUT)
    assert cli(path, *point, "--output", "now.h5").returncode == 0
    then, now = (fgsmpi.load(f"{name}{'-0000' * bool(point)}.h5") for name in ("then", "now"))
    assert "format" not in then.choices, "the release ran"
    assert_same(now, then, 1e-12)
