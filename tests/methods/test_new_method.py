"""What a method gets from the engine with no code of its own."""

from pathlib import Path

import numpy as np
import pytest

import fgsmpi
from fgsmpi.propagation import centre
from fgsmpi.propagation.named_columns import Columns, Record
from fgsmpi.sequences.streams import Keys
from support import PROGRAM, assert_same, launch, write

EPSILON, MASS, FREQUENCY, EXPONENT, START, SLOPE, RATE = 0.1, 1.7, 1.3, 0.8, 0.5, 0.2, 0.3
JOB = {
    "plugins": [str(Path(__file__).with_name("toy_method.py"))],
    "system": {"epsilon": EPSILON, "mass": MASS},
    "potential": {"kind": "two-surfaces", "mean": f"{MASS * FREQUENCY**2 / 2}*x^2", "gap": f"{SLOPE}*x"},
    "initial": {"kind": "gaussian", "position": START, "exponent": EXPONENT},
    "sampling": {"trajectories": 4096},
    "time": {"stop": 2, "step": 0.01},
    "observe": [{"kind": "coherence", "every": 0.5}],
    "dephasing": {"rate": RATE},
}


def exact_coherence(t):
    """The phase is linear in the normally distributed start."""
    by_q, by_p = np.sin(FREQUENCY * t) / FREQUENCY, (1 - np.cos(FREQUENCY * t)) / MASS / FREQUENCY**2
    variance = (SLOPE / EPSILON) ** 2 * EPSILON / 2 * (by_q**2 / EXPONENT + by_p**2 * EXPONENT)
    return np.exp(-1j * SLOPE / EPSILON * START * by_q - variance / 2 - RATE * t)


@pytest.mark.mpi
def test_it_is_the_same_on_any_ranks_and_resumes_and_merges():
    job = write(JOB)
    assert launch(None, PROGRAM, job, "--output", "whole.h5").returncode == 0
    assert launch(2, PROGRAM, job, "--walltime", "0").returncode == 75
    assert launch(None, PROGRAM, job, "--walltime", "0").returncode == 75
    assert "resuming from t = 0.0" in launch(3, PROGRAM, job).stderr
    first = fgsmpi.load("job.h5")
    assert_same(first, fgsmpi.load("whole.h5"), 1e-12)

    assert launch(None, PROGRAM, job, "--output", "other.h5", "--set", "sampling.seed=1").returncode == 0
    assert launch(None, PROGRAM, "merge", "job.h5", "other.h5", "--output", "both.h5").returncode == 0
    both, other = fgsmpi.load("both.h5"), fgsmpi.load("other.h5")
    assert (both.trajectories, bool(both.sums)) == (8192, True)
    found = both["coherence"]
    assert found.value == pytest.approx((first["coherence"].value + other["coherence"].value) / 2)
    assert np.all(np.abs(found.value - exact_coherence(found.time)) <= 3 * found.stderr + 1e-12)
    assert found.stderr.max() < 0.015


def test_an_observable_that_a_method_does_not_serve_is_refused_before_the_run():
    for job, cause in (
        (JOB | {"observe": [{"kind": "position"}]}, "this method cannot give the observable 'position'"),
        (
            {key: table for key, table in JOB.items() if key != "dephasing"}
            | {"potential": {"kind": "free"}},
            "this method cannot give the observable 'coherence'",
        ),
    ):
        done = launch(None, PROGRAM, write(job))
        assert (done.returncode, cause in done.stderr) == (2, True)


def test_a_column_that_is_not_recorded_raises():
    columns = Columns(centre.columns(1) | {"own": [0j]})
    with pytest.raises(KeyError, match="own is not recorded"):
        Record(np.zeros(1), np.zeros((1, columns.recorded, 3)), columns)["own"]


def test_random_numbers_depend_on_seed_trajectory_and_step_alone():
    every = Keys(7, np.arange(1000), 4).uniforms(3, 2)
    assert np.array_equal(Keys(7, np.array([5, 900]), 7).uniforms(0, 2), every[[5, 900]])
    others = [Keys(8, np.arange(1000), 7), Keys(7, np.arange(1000), 8), Keys(7, np.arange(1000) + 1, 7)]
    columns = np.hstack([every, *(keys.uniforms(0) for keys in others)])
    assert np.abs(np.corrcoef(columns.T) - np.eye(5)).max() < 0.1
