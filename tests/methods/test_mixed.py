"""Interference in a few axes among classical ones."""

import baths
import numpy as np
import pytest
from scipy.linalg import expm

import fgsmpi
from driving import exact, run
from support import PROGRAM, assert_same, launch, small_job, write

GRID = [[-1.6, 1.6, 24], [-1.5, 1.5, 20]]


def mixed_job(formula, settings=None):
    job = {
        "system": {"epsilon": 0.05, "mass": [1.7, 1.2, 0.8]},
        "potential": {"kind": "formula", "formula": formula},
        "initial": {"kind": "gaussian", "position": [0.6, 0.3, -0.4], "exponent": [1.4, 1.1, 0.9]},
        "sampling": {"estimator": "mixed", "quantum_axes": [1], "trajectories": 4096},
        "time": {"stop": 4, "step": 0.125},
        "observe": [{"kind": kind, "every": 2} for kind in ("position", "momentum")],
    }
    return small_job(job | (settings or {}))


def assert_within_bars(found, expected, bars=4):
    assert np.all(np.abs(found.value - expected) <= bars * found.stderr + 1e-4)


def test_with_no_coupling_it_is_the_pair_sums_of_the_quantum_axes():
    def observe(second):
        polynomial = {"kind": "expectation", "formula": f"x1*p{second}^2 + x{second}^3 + p1*x1 + x1 + 2"}
        return [polynomial, {"kind": "norm"}, {"kind": "marginal", "axes": [second, 1], "grid": GRID}]

    settings = {"sampling.quantum_axes": [3, 1], "initial.quanta": [1, 0, 0], "sampling.trajectories": 2**14}
    job = mixed_job("0.6*x^2 + 0.1*x^4 + 1 - cos(z) + 0.1*x*z^2 + y^4", settings | {"observe": observe(3)})
    alone = {
        "system.mass": [1.7, 0.8],
        "potential.formula": "0.6*x^2 + 0.1*x^4 + 1 - cos(y) + 0.1*x*y^2",
        "initial": {"kind": "gaussian", "position": [0.6, -0.4], "exponent": [1.4, 0.9], "quanta": [1, 0]},
        "sampling": {"trajectories": 2**14},
        "observe": observe(2),
    }
    result = run(job)
    pairs = run(job, alone | {"observe": observe(2)[:2]})
    for name in pairs:
        assert abs(result[name].value - pairs[name].value) < 4 * np.hypot(
            result[name].stderr, pairs[name].stderr
        )
        assert result[name].stderr < 0.05 * abs(result[name].value)
    expected = exact(small_job(job | alone), tolerance=1e-2)["marginal"].value
    assert np.linalg.norm(result["marginal"].value - expected) < 0.1 * np.linalg.norm(expected)
    np.testing.assert_allclose(result.diagnostics["area_kept"], 1)


def harmonic(seed=0, **settings):
    stiffness, mass = np.array([[1.3, 0.2, -0.1], [0.2, 0.9, 0.15], [-0.1, 0.15, 1.6]]), [1.7, 1.2, 0.8]
    job = mixed_job("sum(sum(k[i][j]*x[i]*x[j]/2, j, 1, 3), i, 1, 3)", {"initial.temperature": [0, 0.1, 0.2]})
    result = run(job, {"potential.parameters": {"k": stiffness.tolist()}, "sampling.seed": seed, **settings})
    flow = np.block([[np.zeros((3, 3)), np.diag(1 / np.array(mass))], [-stiffness, np.zeros((3, 3))]])
    return result, np.array([expm(flow * time) for time in (0, 2, 4)])


def test_coupled_harmonic_motion_is_exact_within_its_error_bars():
    result, monodromy = harmonic()
    means = monodromy @ [0.6, 0.3, -0.4, 0, 0, 0]
    assert_within_bars(result["position"], means[:, :3])
    assert_within_bars(result["momentum"], means[:, 3:])
    assert result["position"].stderr[:, 0].max() < 0.02
    np.testing.assert_allclose(result.diagnostics["area_kept"], np.linalg.det(monodromy[:, ::3, ::3]), 1e-5)


@pytest.mark.trial
def test_error_bars_cover_at_their_stated_rate():
    scores = []
    for seed in range(120):
        result, monodromy = harmonic(seed, **{"sampling.batch": 64, "sampling.trajectories": 2048})
        found = result["position"]
        scores.append((found.value - (monodromy @ [0.6, 0.3, -0.4, 0, 0, 0])[:, :3])[1:] / found.stderr[1:])
    assert 0.89 < np.mean(np.abs(scores) < 2) < 0.97


def root_mean_square(result, expected):
    return np.sqrt(np.mean((result["position"].value[:, 0] - expected) ** 2))


@pytest.mark.trial
@pytest.mark.parametrize("rest", ["ohmic", "quartic"])
def test_it_follows_a_revival_that_classical_transport_misses(rest):
    modes = baths.ohmic_modes(20, 0.002)
    job = baths.ohmic_job(*modes) if rest == "ohmic" else baths.quartic_job(0.01)
    expected = (baths.ohmic_moments(*modes, quanta=3) if rest == "ohmic" else baths.quartic_moments(0.01))[0]
    result = run(job)
    assert root_mean_square(result, expected) < root_mean_square(run(baths.classical(job)), expected) / 4
    assert result.warnings == ()


@pytest.mark.trial
@pytest.mark.parametrize(
    ("frequencies", "coupling", "temperature", "quanta"), [([0.9], 0.007, 3, 34), ([0.8, 0.9], 0.014, 1, 14)]
)
def test_a_warm_bath_damps_the_revival_as_an_exact_solution_says(frequencies, coupling, temperature, quanta):
    modes, revival = (np.array(frequencies), np.full(len(frequencies), coupling)), baths.TIMES > 130
    cold, warm = (baths.ohmic_moments(*modes, quanta, each)[0] for each in (0, temperature))
    result = run(baths.ohmic_job(*modes, 64), {"initial.temperature": [0] + [temperature] * len(frequencies)})
    assert warm[revival].std() < 0.7 * cold[revival].std()
    assert result["position"].value[revival, 0].std() == pytest.approx(warm[revival].std(), abs=0.06)
    assert root_mean_square(result, warm) < 0.06


def test_strong_coupling_is_warned_of():
    (warning,) = run(mixed_job("0.85*x^2 + 0.6*y^2 + z^2 + 0.7*x*y")).warnings
    assert "too strong" in warning
    assert 'method = "classical"' in warning


def test_a_coupling_that_shifts_a_frequency_is_warned_of_though_it_takes_no_area():
    """From t = 110, ⟨x⟩ is off by over five error bars."""
    job = baths.mixed_job("2*y^2 + 0.03*x^2*y^2", [2], groups=8)
    result = run(job, {"time.stop": 120, "time.step": 0.25})
    (warning,) = result.warnings
    assert "phase is off" in warning
    assert result.diagnostics["area_kept"].min() > 0.95


def test_a_plugin_gives_what_its_formula_does():
    text = "0.6*x^2 + 1 - cos(y) + z^2 + 0.1*x*y^2*sin(z + t)"
    formula = fgsmpi.Formula(text, 3, 0.05)

    class Smooth(fgsmpi.Options):
        def build(self, setup):
            return self

        def evaluate(self, x, t):
            return formula.evaluate(x, t)[:2]

    class Plugin:
        @fgsmpi.hookimpl
        def fgsmpi_potentials(self):
            return {"smooth": Smooth}

    job = mixed_job(
        text, {"sampling.batch": 16, "sampling.trajectories": 256, "sampling.quantum_axes": [1, 2]}
    )
    assert_same(run(job, {"potential": {"kind": "smooth"}}, [Plugin()]), run(job), 1e-5)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"sampling": {"estimator": "mixed"}}, "sampling.quantum_axes is required"),
        ({"sampling.estimator": "unbiased"}, "sampling.quantum_axes is not a known key"),
        ({"sampling.quantum_axes": [4]}, "the dimension is 3"),
        ({"sampling.quantum_axes": [1, 2, 3]}, "but not all"),
        ({"sampling.quantum_axes": [1, 1]}, "listed twice"),
        ({"sampling.batch": 100}, "a power of two"),
        ({"sampling.order": 2}, "no second order"),
        ({"time.integrator": "rk4"}, "time.integrator"),
        ({"initial.temperature": 0.1}, "a quantum axis must start pure"),
        ({"initial.quanta": [0, 1, 0]}, "only a quantum axis"),
        ({"initial.exponent": [[1, 0.1, 0], [0.1, 1, 0], [0, 0, 1]]}, "couples a quantum axis"),
        ({"observe": [{"kind": "expectation", "formula": "x*y"}]}, "x2 is a classical axis"),
        ({"observe": [{"kind": "marginal", "axes": 3, "grid": GRID[:1]}]}, "x3 is a classical axis"),
        ({"observe": [{"kind": "autocorrelation"}]}, "needs all axes to be quantum"),
    ],
)
def test_mistakes_are_named(settings, cause):
    with pytest.raises(fgsmpi.JobError, match=cause):
        run(mixed_job("x^2 + y^2 + z^2", settings))


@pytest.mark.mpi
def test_it_resumes_on_other_ranks_goes_on_to_a_tolerance_and_merges(cli, stop_after):
    settings = {"sampling.batch": 32, "sampling.replicas": 4, "sampling.trajectories": 100}
    job = mixed_job("0.6*x^2 + 1 - cos(y) + z^2 + 0.1*x*y^2", settings)
    stop_after(4)
    assert cli(write(job)).returncode == 75
    assert "resuming" in launch(3, PROGRAM, "job.toml").stderr
    assert_same(first := fgsmpi.load("job.h5"), run(job), 1e-11)
    assert cli("check", "job.toml", "--ranks", 8).returncode == 0

    more = "--set", "sampling.trajectories=1e6", "--set", "observe[1].tolerance=0.01"
    assert "going on from the 128" in cli("job.toml", *more).stderr
    further = fgsmpi.load("job.h5")
    assert further["position"].stderr.max() < 0.01
    assert_same(further, run(job, {"sampling.trajectories": further.trajectories}), 1e-11)
    assert fgsmpi.merge([first, run(job, {"sampling.seed": 1})]).sums
