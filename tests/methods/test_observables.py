"""Pair sums, grids and their error bars."""

import re
import tomllib

import numpy as np
import pytest

import fgsmpi
import twins
from driving import exact, final_packets, run
from fgsmpi.parallel.team import Team
from support import assert_same, every_observable, small_job


@pytest.mark.parametrize("estimator", ["plain", "unbiased"])
def test_pair_sums_match_quadrature_of_the_same_packets(estimator):
    epsilon, mass, gamma, count = 0.03, np.array([1.7, 0.8]), np.array([1.2, 0.7]), 64
    formulas = {"xx": "x^2", "xy": "x*y", "pp": "p2^2", "xp": "x*p1", "yp": "y*p1", "high": "x^2*p1^2"}
    grid = [[-3, 3, 256], [-3.5, 3.5, 256]]
    observe = [{"kind": kind} for kind in ("norm", "position", "momentum", "energy")]
    observe += [{"kind": "expectation", "name": name, "formula": text} for name, text in formulas.items()]
    observe += [{"kind": kind, "grid": grid} for kind in ("density", "current")]
    sampling = {"trajectories": count, "replicas": 4, "estimator": estimator, "frozen_exponent": gamma}
    potential = "0.6*x^2 + 0.5*y^2 + 0.2*x*y^2 + 0.1*x^4 + 0.1*x*t"
    job = every_observable({"observe": observe, "sampling": sampling, "potential.formula": potential})
    result, (_, packets, weight) = run(job), final_packets(job)

    axes, (q, p) = [np.linspace(*axis) for axis in grid], (packets.position, packets.momentum)
    weights = [weight * (np.arange(count) % 4 == replica) / 16 for replica in range(4)]
    psi = np.array([twins.grid_sum(q, p, weight, axes, gamma, epsilon) for weight in weights])
    (x, y), spacing = np.ix_(*axes), [axis[1] - axis[0] for axis in axes]
    wave = np.ix_(*(2 * np.pi * epsilon * np.fft.fftfreq(256, step) for step in spacing))
    pairs = np.ones((4, 4)) if estimator == "plain" else 1 - np.eye(4)

    def momentum(axis, state):
        return np.fft.ifft2(wave[axis] * np.fft.fft2(state))

    def field(state):
        return np.einsum("rs,rij,sij->ij", pairs / pairs.sum(), psi.conj(), state).real

    norm = field(psi).sum() * np.prod(spacing)
    p1, p2 = momentum(0, psi), momentum(1, psi)
    v = 0.6 * x**2 + 0.5 * y**2 + 0.2 * x * y**2 + 0.1 * x**4 + 0.1 * x
    applied = {
        "position": [x * psi, y * psi],
        "momentum": [p1, p2],
        "energy": [momentum(0, p1) / (2 * mass[0]) + momentum(1, p2) / (2 * mass[1]) + v * psi],
        "xx": [x**2 * psi],
        "xy": [x * y * psi],
        "pp": [momentum(1, p2)],
        "xp": [(x * p1 + momentum(0, x * psi)) / 2],
        "yp": [y * p1],
        "high": [x * momentum(0, momentum(0, x * psi)) - epsilon**2 / 2 * psi],
    }
    assert result["norm"].value[0] == pytest.approx(norm, abs=1e-10)
    for name, states in applied.items():
        expected = [
            field(state).sum() * np.prod(spacing) / (1 if estimator == "plain" else norm) for state in states
        ]
        np.testing.assert_allclose(result[name].value.ravel(), expected, rtol=0, atol=1e-10, err_msg=name)
    np.testing.assert_allclose(result["density"].value[0], field(psi), atol=1e-10)
    np.testing.assert_allclose(
        result["current"].value[0], np.dstack([field(p1), field(p2)]) / mass, atol=1e-10
    )


def test_every_observable_matches_split_step():
    job = every_observable({"sampling.trajectories": 8192, "system.epsilon": 0.02, "time.step": 0.1})
    result, reference = run(job), exact(job)
    for name, observation in result.items():
        error = np.linalg.norm(observation.value - reference[name].value)
        assert error < 3 * np.linalg.norm(observation.stderr) + 2e-3 * np.linalg.norm(observation.value), name
        assert error < 0.05 * np.linalg.norm(observation.value), name


@pytest.mark.trial
@pytest.mark.parametrize("sequence", ["sobol", "random"])
def test_error_bars_cover_and_are_not_inflated(sequence):
    observe = [{"kind": "autocorrelation", "times": [1]}, {"kind": "position"}]
    job = small_job({"observe": observe, "sampling.trajectories": 512, "initial.position": 0.3})
    truth = run(job, {"sampling.trajectories": 2**14, "sampling.seed": 1000})
    results = [run(job, {"sampling.seed": seed, "sampling.sequence": sequence}) for seed in range(200)]
    for name in truth:
        misses = np.array([np.abs(result[name].value - truth[name].value).item() for result in results])
        bars = np.array([result[name].stderr.item() for result in results])
        assert np.mean(misses <= 2 * bars) >= 0.88, name
        assert bars.mean() <= 1.6 * np.sqrt(np.mean(misses**2)), name


def test_tiny_epsilon_far_from_the_origin_loses_no_digits():
    settings = {
        "system.epsilon": 1e-8,
        "potential.formula": "0",
        "time.stop": 0,
        "observe": [{"kind": "norm"}],
    }
    near = run(small_job(settings | {"initial.position": 0, "initial.momentum": 0}))
    far = run(small_job(settings | {"initial.position": 30, "initial.momentum": 2}))
    assert far["norm"].value == pytest.approx(near["norm"].value, abs=1e-7)


def test_steps_land_on_the_observed_times():
    observe = [{"kind": "position", "times": [0.37, 0.011, 0.9]}, {"kind": "momentum", "every": 0.3}]
    job = small_job({"observe": observe, "time": {"stop": 0.9, "step": 0.25}, "potential.formula": "0"})
    result = run(job, {"sampling.trajectories": 4096})
    assert result["position"].time.tolist() == [0.011, 0.37, 0.9]
    assert result["momentum"].time.tolist() == [0, 0.3, 0.6, 0.9]
    np.testing.assert_allclose(
        result["position"].value[:, 0], 0.6 - 0.3 / 1.7 * result["position"].time, atol=2e-4
    )


def test_a_slice_is_a_row_of_the_whole_grid():
    grids = {"whole": [[-1, 1, 5], [-1, 1, 41]], "row": [0.5, [-1, 1, 41]], "column": [[-1, 1, 5], -0.25]}
    observe = [{"kind": "current", "name": name, "grid": grid} for name, grid in grids.items()]
    result = run(every_observable({"observe": observe}))
    np.testing.assert_allclose(result["row"].value, result["whole"].value[:, 3], atol=1e-12)
    np.testing.assert_allclose(result["column"].value, result["whole"].value[:, :, 15], atol=1e-12)
    assert list(result["row"].axes) == ["time", "x2", "axis"]


def test_the_stored_job_repeats_the_result():
    first = run(every_observable())
    assert_same(run(tomllib.loads(first.job)), first, 1e-14)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"time": {"stop": 4, "step": 0.5, "integrator": "verlet"}}, "too long.*Try time.step"),
        (
            {"system.dimension": 14, "potential": {"kind": "harmonic"}},
            "norm is lost in noise.*more trajectories",
        ),
        (
            {"potential.formula": "-3*cos(3*x) + x*sin(3*t)", "time": {"stop": 60, "step": 0.05}},
            "a few weights dominate",
        ),
        ({"observe": [{"kind": "expectation", "formula": "p^2/(2*m)"}]}, "m is the dimension"),
        ({"observe": [{"kind": "norm", "every": 3}]}, "only t = 0"),
        ({"observe": [{"kind": "density", "grid": [[0.4, 2, 200]]}]}, "misses about.*Widen"),
        ({"observe": [{"kind": "wavefunction", "grid": [[-2, 2, 25]]}]}, "too coarse.*more points"),
    ],
)
def test_trouble_gets_a_warning_with_a_remedy(settings, message):
    with pytest.warns(UserWarning) as caught:
        result = fgsmpi.run(small_job(settings))
    assert [str(warning.message) for warning in caught] == list(result.warnings)
    assert any(re.search(message, text) for text in result.warnings), result.warnings


def test_a_sound_job_has_no_warning_and_small_diagnostics():
    result = run(small_job())
    assert result.warnings == ()
    assert 0 < result.diagnostics["energy_drift"][-1] < 1e-7
    assert result.diagnostics["largest_share"][-1] < 0.02


def test_an_escape_fails_the_run_unless_the_job_discards_it():
    job = small_job({"potential.formula": "0.6*x^2 - 0.5*x^4", "time.stop": 8, "initial.momentum": 0})
    with pytest.raises(
        fgsmpi.RunError, match=r"non-finite after t = [\d.]+, at the position x = \[.*max_prefactor"
    ):
        run(job)
    result = run(job, {"sampling.max_prefactor": 50})
    assert 0 < result.diagnostics["discarded"][-1] < 256
    assert np.isfinite(result["position"].value).all()
    assert any("were discarded" in text for text in result.warnings)


def test_a_long_autocorrelation_does_not_pay_a_collective_a_step(monkeypatch):
    calls = []
    for name in ("sum", "max", "collect", "vote"):
        monkeypatch.setattr(Team, name, lambda self, array: calls.append(array) or array)
    result = run(small_job({"time.step": 2e-4, "observe": [{"kind": "autocorrelation"}]}))
    assert len(result["autocorrelation"].time) == 5001
    assert len(calls) < 250
