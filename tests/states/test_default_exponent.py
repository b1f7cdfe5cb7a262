"""The frozen exponent that a state gets when the job gives none."""

from pathlib import Path

import numpy as np
import pytest

from driving import example, run
from fgsmpi.job.defaults import complete
from fgsmpi.job.reader import read_job
from support import small_job


def wkb(amplitude, phase="0"):
    return {"kind": "wkb", "amplitude": amplitude, "phase": phase}


def gaussians(*exponents):
    parts = [{"kind": "gaussian", "position": at, "exponent": a} for at, a in enumerate(exponents)]
    return {"kind": "mixture", "components": parts}


def exponent_of(job):
    return complete(read_job(job, Path())).sampling.frozen_exponent


@pytest.mark.parametrize(
    ("epsilon", "initial", "expected"),
    [
        (1, wkb("(x - 1.8)*exp(-31.2*(x - 1.8)^2/2)", "4*x"), [31]),
        (1, wkb("exp(-0.004*x^2/2)"), [0.004]),
        (0.5, wkb("exp(-40*x^2 - 3*y^2)"), [40, 3]),
        (1, wkb("exp(-20*(x - 2)^2) - exp(-20*(x + 2)^2)"), [40]),
        (1, gaussians(31.2176, 31.2176), [31.2176]),
        (1, gaussians(20, 80), [40]),
        (1, {"kind": "mixture", "components": [wkb("exp(-12*x^2)"), wkb("x*exp(-12*x^2)")]}, [24]),
        (1, wkb("exp(-2*x^2)"), 1),
        (1e-4, wkb("exp(-25*x^2)", "0.7*x"), 1),
    ],
)
def test_a_state_far_from_1_gets_its_own(epsilon, initial, expected):
    job = small_job({"system.epsilon": epsilon, "initial": initial})
    assert exponent_of(job) == expected
    assert exponent_of(job | {"sampling": {"frozen_exponent": 2.5}}) == 2.5


@pytest.mark.parametrize("epsilon", [0.0256, 0.0004])
@pytest.mark.parametrize("name", ["example3", "example4-free", "branches", "superposition"])
def test_the_examples_keep_1(name, epsilon):
    assert exponent_of(example(name, {"system.epsilon": epsilon})) == 1


def test_the_first_excited_level_of_hydroxyl():
    job = {
        "system": {"epsilon": 1, "mass": 1728.539},
        "potential": {"kind": "morse", "depth": 0.1994, "steepness": 1.189},
        "initial": wkb("x*exp(-31.2176*x^2/2)"),
        "sampling": {"trajectories": 1024},
        "time": {"stop": 3000},
        "observe": [{"kind": "spectrum"}],
    }
    peaks = run(job)["spectrum"].peaks
    assert peaks["energy"][np.argmax(peaks["height"])] == pytest.approx(0.02617, abs=5e-5)
