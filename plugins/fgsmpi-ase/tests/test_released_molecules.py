"""What the release of format 2, run from git, has written of a molecule."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fgsmpi

ROOT, PLUGIN = Path(__file__).parents[3], "plugins/fgsmpi-ase"


def command(*arguments, released=False):
    folders = [Path("release"), Path("release", PLUGIN)] * released
    environment = os.environ | {"FGSMPI_SERIAL": "1", "PYTHONPATH": os.pathsep.join(map(str, folders))}
    words = [sys.executable, "-m", "fgsmpi", f"release/{PLUGIN}/jobs/water.toml", *arguments]
    return subprocess.run(words, env=environment, capture_output=True, text=True, timeout=120)


@pytest.mark.trial
def test_its_result_is_done_and_its_checkpoint_resumes():
    archive = subprocess.run(
        ["git", "-C", ROOT, "archive", "--prefix=release/", "6c48954"], capture_output=True
    )
    if archive.returncode:
        pytest.skip("needs the project's git history")
    subprocess.run(["tar", "-x"], input=archive.stdout, check=True)
    # As if that release's plugin were installed, so that it states its own version.
    (installed := Path("release/fgsmpi_ase-0.1.0.dist-info")).mkdir()
    (installed / "METADATA").write_text("Name: fgsmpi-ase\nVersion: 0.1.0\n")
    (installed / "entry_points.txt").write_text("[fgsmpi]\nase = fgsmpi_ase\n")
    assert command("--output=whole.h5", released=True).returncode == 0
    assert command("--walltime=0", released=True).returncode == 75
    assert "already done" in command("--output=whole.h5").stderr
    assert "resuming" in command().stderr
    then, now = (fgsmpi.load(name)["levels"] for name in ("whole.h5", "water.h5"))
    assert "perturbative" not in then.details, "the release ran"
    np.testing.assert_allclose(now.value, then.value, atol=0.01)
    assert "going on from" in command("--output=whole.h5", "--set=sampling.trajectories=64").stderr
