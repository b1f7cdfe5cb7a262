"""Baths from a spectral density, against closed forms and oscillators that are typed out."""

from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm
from surface_models import spin_boson

import fgsmpi
from driving import exact, plan, run
from fgsmpi.job.defaults import complete
from fgsmpi.job.overrides import with_values
from fgsmpi.job.reader import read_job
from support import assert_same, small_job

BATH = {"spectral_density": "ohmic", "reorganisation": 0.3, "cutoff": 0.02, "modes": 6, "couples": "0.7*x"}


def job_in(bath, **settings):
    return small_job(
        {"method": "classical", "bath": [bath], "observe": [{"kind": "position", "every": 0.5}], **settings}
    )


def oscillators(bath):
    job = with_values(
        spin_boson(), {"system.epsilon": 0.4, "bath": [bath | {"couples": [1, 0], "modes": 900}]}
    )

    return complete(read_job(job, Path.cwd())).setup().potential.baths[0]


@pytest.mark.parametrize(
    ("keys", "density", "top"),
    [
        (
            {"spectral_density": "drude", "reorganisation": 0.3, "cutoff": 1.7},
            lambda w: 1.02 * w / (w**2 + 2.89),
            17,
        ),
        (
            {"spectral_density": "ohmic", "reorganisation": 0.3, "cutoff": 1.7},
            lambda w: 0.3 * np.pi / 1.7 * w * np.exp(-w / 1.7),
            99,
        ),
        ({"spectral_density": "J.csv", "highest": 3}, lambda w: np.interp(w, [0, 1, 4], [0, 0.6, 0.1]), 3),
    ],
)
def test_the_oscillators_have_the_spectral_density(keys, density, top):
    Path("J.csv").write_text("omega, J\n0, 0\n4, 0.1\n1, 0.6\n", encoding="utf-8")
    bath = oscillators(keys)
    for time in (0, 0.7, 2):
        expected = quad(lambda w, t=time: density(w) / w * np.cos(w * t / 0.4) / np.pi, 0, top, limit=500)[0]
        found = np.sum((bath.couplings / bath.frequencies) ** 2 / 2 * np.cos(bath.frequencies * time))
        assert found == pytest.approx(expected, abs=5e-4)
    if keys["spectral_density"] == "drude":
        assert bath.cut == pytest.approx(quad(lambda w: density(w) / w / np.pi, top, np.inf)[0])


@pytest.mark.parametrize("method", ["classical", "nonadiabatic"])
def test_a_damped_oscillator_has_the_moments_of_linear_motion(method):
    observe = [
        {"kind": "position"},
        {"kind": "expectation", "formula": "x^2"},
        {"kind": "expectation", "formula": "x3^2", "name": "own"},
    ]
    job = job_in(
        BATH | {"temperature": 0.015}, method=method, observe=observe, time={"stop": 3, "step": 0.01}
    )
    job |= {"electronic": {"start": 1}} if method == "nonadiabatic" else {}
    result = run(job, {"potential.formula": "0.6*x^2", "sampling.trajectories": 8192})
    w = -np.log(1 - (np.arange(6) + 0.5) / 6)
    stretch = np.column_stack([-0.7 * np.sqrt(0.1) * np.ones(6), np.diag(w)])
    hessian = stretch.T @ stretch + np.diag([1.2, *[0] * 6])
    flow = expm(3 * np.block([[0 * hessian, np.diag([1 / 1.7, *[1] * 6])], [-hessian, 0 * hessian]]))
    warm = 0.01 * w / np.tanh(0.01 * w / 0.015)
    mean = flow @ [0.6, *[0] * 6, -0.3, *[0] * 6]
    squares = mean**2 + flow**2 @ [0.01 / 1.4, *warm / w**2, 0.014, *warm]
    assert result["position"].value[-1] == pytest.approx(mean[:7], abs=1e-3)
    assert [result["expectation"].value[-1], result["own"].value[-1]] == pytest.approx(
        squares[[0, 2]], rel=5e-3
    )


def test_mixed_dynamics_equals_typed_oscillators():
    w = -np.log(1 - (np.arange(6) + 0.5) / 6)
    job = job_in(
        BATH | {"temperature": 0.015},
        method="mixed",
        sampling={"quantum_axes": 1, "batch": 16, "trajectories": 256},
    )
    typed = {
        "bath": [],
        "system.mass": [1.7, *[1] * 6],
        "potential.formula": "0.6*x^2 + 0.2*x^4 + sum((w[i]*x[i+1] - 0.7*sqrt(0.1)*x)^2/2, i, 1, 6)",
        "potential.parameters": {"w": w.tolist()},
        "initial": {"kind": "gaussian", "position": [0.6, *[0] * 6], "momentum": [-0.3, *[0] * 6]},
        "initial.exponent": [1.4, *w],
        "initial.temperature": [0, *[0.015] * 6],
    }
    assert_same(run(job), run(job, typed), 1e-9)


def test_a_plugin_and_a_state_without_a_wigner_function_take_a_bath():
    class Quartic(fgsmpi.Potential):
        def value(self, x, t):
            return 0.6 * x[:, 0] ** 2 + 0.2 * x[:, 0] ** 4

    class Options(fgsmpi.Options):
        def build(self, setup):
            return Quartic()

    class Plugin:
        @fgsmpi.hookimpl
        def fgsmpi_potentials(self):
            return {"own": Options}

    job = job_in(BATH, initial={"kind": "wkb", "amplitude": "exp(-20*(x - 0.6)^2)", "phase": "-0.3*x"})
    found = run(job, {"potential": {"kind": "own"}}, [Plugin()])
    assert_same(found, run(job), 1e-6)
    assert found["position"].value[0, 0] == pytest.approx(0.6, abs=0.02)


def test_weak_coupling_to_a_hot_bath_relaxes_at_the_golden_rule_rate():
    """Both states have the same reorganisation energy, and Marcus's rate holds."""
    bath = {"spectral_density": "ohmic", "reorganisation": 0.5, "cutoff": 0.3, "temperature": 3, "modes": 60}
    settings = {
        "potential.matrix": [[0, 0.12], [0.12, 0]],
        "bath": [bath | {"couples": [1, -1]}],
        "system.epsilon": 0.7,
    }
    found = run(
        spin_boson(),
        settings | {"time": {"stop": 12}, "electronic.rule": "spin-mapping", "sampling.trajectories": 4096},
    )
    rate = 0.12**2 / 0.7 * np.sqrt(np.pi / (2 * 3)) * np.exp(-2 / (4 * 3))
    assert found["population"].value[-1, 0] == pytest.approx((1 + np.exp(-2 * rate * 12)) / 2, abs=0.025)


def test_the_modes_that_are_cut_off_lower_each_state():
    job = with_values(spin_boson(), {"bath[1].couples": [2, 0], "bath[1].highest": 1})
    matrix = plan(job).model.setup.potential.matrices(np.zeros((1, 100)), 0)[0]
    assert matrix == pytest.approx(np.array([[1 - 4 * 0.125 / 2, 1], [1, -1]]))


@pytest.mark.parametrize(
    ("job", "cause"),
    [
        (job_in(BATH, method="herman-kluk"), "needs method ="),
        (job_in(BATH | {"couples": [1]}), "a list needs"),
        (job_in(BATH | {"modes": 1000}), "past the limit"),
        (job_in(BATH | {"spectral_density": "debye"}), 'is not "drude" or "ohmic"'),
        (job_in({"spectral_density": "drude", "couples": "x"}), "needs reorganisation and cutoff"),
        (job_in({"spectral_density": [[0, 1], [1, 1]], "couples": "x"}), "must vanish"),
        (job_in({"spectral_density": "J.dat", "couples": "x"}), "Give the unit"),
        (with_values(spin_boson(), {"bath[1].couples": [1, 2, 3]}), "has 3 numbers"),
        (with_values(spin_boson(), {"potential.matrix": [["x", 1], [1, 0]]}), r"without \[initial\]"),
    ],
)
def test_refusals(job, cause):
    Path("J.dat").write_text("# w/cm-1 J/cm-1\n0 0\n100 20\n", encoding="utf-8")
    with pytest.raises(fgsmpi.JobError, match=cause):
        run(job)


def test_the_reference_solver_refuses_a_bath():
    for job in (spin_boson(2), job_in(BATH | {"modes": 1})):
        with pytest.raises(fgsmpi.JobError, match="bath"):
            exact(job)
