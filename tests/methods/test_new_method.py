"""What a method gets from the engine with no code of its own."""

import sys
from pathlib import Path

import numpy as np
import pytest

import fgsmpi
from support import assert_same, launch, write

COMMAND = sys.executable, Path(__file__).with_name("toy_method.py")
JOB = {
    "system": {"epsilon": 0.1, "mass": 1.7},
    "potential": {"kind": "formula", "formula": "0.6*abs(x)"},
    "sampling": {"trajectories": 256},
    "time": {"stop": 5, "step": 0.002},
    "travel": {"reach": 0.8},
}


def exact_distance():
    """At the rate a, a fall from x takes T = √(2x/a), and the climb as long."""
    x, rate = np.linspace(0, 0.8, 20001)[1:], 0.6 / 1.7
    quarters, rest = np.divmod(5, fall := np.sqrt(2 * x / rate))
    return np.mean(
        quarters * x + np.where(quarters % 2, x - rate * (fall - rest) ** 2 / 2, rate * rest**2 / 2)
    )


@pytest.mark.mpi
def test_it_checkpoints_resumes_on_other_ranks_and_merges():
    job = write(JOB)
    assert launch(None, *COMMAND, job, "--output", "whole.h5").returncode == 0
    assert launch(2, *COMMAND, job, "--walltime", "0").returncode == 75
    assert launch(None, *COMMAND, job, "--walltime", "0").returncode == 75
    assert "resuming from t = 0.00" in launch(3, *COMMAND, job).stderr
    first = fgsmpi.load("job.h5")
    assert_same(first, fgsmpi.load("whole.h5"), 1e-12)
    assert "cross a kink" in first.warnings[0], "the check has a column beside the method's own"

    assert launch(None, *COMMAND, job, "--output", "other.h5", "--set", "sampling.seed=1").returncode == 0
    assert launch(None, *COMMAND, "merge", "job.h5", "other.h5", "--output", "both.h5").returncode == 0
    both, mean = fgsmpi.load("both.h5"), (first["travel"].value + fgsmpi.load("other.h5")["travel"].value) / 2
    assert (both.trajectories, bool(both.sums)) == (512, True)
    assert both["travel"].value == pytest.approx(mean)
    assert mean == pytest.approx(exact_distance(), rel=0.01)
