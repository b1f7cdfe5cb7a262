"""What the releases of formats 2 and 3 have written: the fixtures, and those commits, run from git."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fgsmpi
from driving import JOBS
from support import PROGRAM, ROOT, TIMEOUT, assert_same, launch

RELEASES = {2: "6c48954", 3: "e41f8e3"}
FIXTURES = sorted(ROOT.glob("tests/fixtures/format-[23]/*.toml"))
"""They stay as written: the results by 1 rank, and the checkpoints by 2, on the way."""


def check_out(release, *folders):
    archive = subprocess.run(["git", "-C", ROOT, "archive", release, *folders], capture_output=True)
    if archive.returncode:
        pytest.skip("needs the project's git history")
    subprocess.run(["tar", "-x"], input=archive.stdout, check=True)


@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_its_checkpoint_resumes_and_its_result_goes_on_and_merges(cli, path):
    shutil.copytree(path.parent, ".", dirs_exist_ok=True)
    name = path.stem
    job, finished = f"{name}.toml", fgsmpi.load(f"{name}-finished.h5")
    assert "already done" in cli(job, "--output", f"{name}-finished.h5").stderr
    assert "resuming from t = " in cli(job, "--walltime", "0").stderr
    assert "resuming" in cli(job).stderr
    assert_same(resumed := fgsmpi.load(f"{name}.h5"), finished, 1e-12)
    for found in (*finished.values(), *(resumed.values() if name != "levels" else ())):
        assert np.isnan(found.method_error).all()
        assert "earlier release" in found.why_unknown

    more = "--set", f"sampling.trajectories={2 * finished.trajectories}"
    assert "going on from" in cli(job, *more, "--output", f"{name}-finished.h5").stderr
    assert cli(job, *more, "--output", "fresh.h5").returncode == 0
    assert_same(fgsmpi.load(f"{name}-finished.h5"), fgsmpi.load("fresh.h5"), 1e-12)

    assert cli(job, "--set", "sampling.seed=1", "--output", "other.h5").returncode == 0
    assert cli("merge", "other.h5", f"{name}.h5", "--output", "both.h5").returncode == 0
    assert fgsmpi.load("both.h5").sums


@pytest.mark.mpi
@pytest.mark.parametrize("version", RELEASES)
def test_its_checkpoint_resumes_on_other_ranks(version):
    shutil.copytree(ROOT / f"tests/fixtures/format-{version}", ".", dirs_exist_ok=True)
    assert "resuming" in launch(3, PROGRAM, "unbiased.toml").stderr
    assert_same(fgsmpi.load("unbiased.h5"), fgsmpi.load("unbiased-finished.h5"), 1e-12)


@pytest.mark.trial
@pytest.mark.parametrize("job", sorted(JOBS.glob("*.toml")), ids=lambda path: path.stem)
def test_its_example_jobs_keep_their_numbers(cli, job):
    check_out(RELEASES[3], "fgsmpi", "jobs")
    if not os.path.exists(path := f"jobs/{job.name}"):
        pytest.skip("a newer job")
    point = ["--index", "0"] * ("[sweep]" in job.read_text(encoding="utf-8"))
    fewer = ["--set", "sampling.trajectories=4096"] * (job.stem == "morse-in-a-bath")
    command = [sys.executable, "-m", "fgsmpi", path, *point, *fewer, "--output", "then.h5"]
    subprocess.run(command, env=os.environ | {"FGSMPI_SERIAL": "1"}, check=True, timeout=TIMEOUT)
    assert cli(path, *point, *fewer, "--output", "now.h5").returncode == 0
    then, now = (fgsmpi.load(f"{name}{'-0000' * bool(point)}.h5") for name in ("then", "now"))
    assert then.choices["format"] == 3, "the release ran"
    assert_same(now, then, 1e-12)


@pytest.mark.trial
@pytest.mark.parametrize("job", ["fgsmpi-ase/jobs/water.toml", "fgsmpi-example/jobs/scattering.toml"])
def test_its_plugin_packages_run_unchanged(job):
    check_out(RELEASES[3], "fgsmpi", "plugins")
    os.renames("fgsmpi", "core/fgsmpi")
    package = str(Path("plugins", job).parents[1].resolve())
    for name, folders in (("then", [package, os.path.abspath("core")]), ("now", [package])):
        environment = os.environ | {"FGSMPI_SERIAL": "1", "PYTHONPATH": os.pathsep.join(folders)}
        command = [PROGRAM, f"plugins/{job}", "--output", f"{name}.h5"]
        subprocess.run(command, env=environment, check=True, timeout=TIMEOUT)
    assert_same(fgsmpi.load("now.h5"), fgsmpi.load("then.h5"), 1e-6)
