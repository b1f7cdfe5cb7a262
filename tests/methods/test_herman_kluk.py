"""The method against exact solutions."""

import numpy as np
import pytest

import fgsmpi
from driving import distances, exact, example, example5, plan, run
from fgsmpi.plugin_api.registry import Registry
from fgsmpi.reference.comparison import differences
from support import every_observable, small_job


def test_the_first_job_matches_split_step_and_knows_its_error():
    job = example("quickstart")
    (row,) = differences(run(job)["wavefunction"], exact(job, "split-step")["wavefunction"])
    assert row.difference < 3e-3
    assert 1 / 1.6 < row.error / row.difference < 1.6


def position_error(job):
    return np.mean((run(job)["position"].value - (np.cos(0.5) - np.sin(0.5)) / np.sqrt(6)) ** 2)


def test_example_5_with_the_papers_settings_has_the_papers_error():
    job = example5(6, 12800)
    job["sampling"] |= {"estimator": "plain", "sequence": "random", "frozen_exponent": 1, "power": 1}
    errors = [position_error(job | {"sampling": job["sampling"] | {"seed": seed}}) for seed in range(4)]
    assert np.mean(errors) == pytest.approx(3.23e-3, rel=0.3)


def test_example_5_with_the_defaults():
    assert position_error(example("example5")) < 2e-6


@pytest.mark.parametrize("integrator", ["symplectic4", "rk4"])
def test_driven_coupled_oscillators_over_five_periods(integrator):
    job = {
        "system": {"epsilon": 0.05, "mass": [1.7, 0.6]},
        "potential": {"kind": "formula", "formula": "1.3*x^2 + 0.7*y^2 + 0.4*x*y - 0.3*x*sin(0.8*t)"},
        "initial": {
            "kind": "gaussian",
            "position": [0.5, -0.3],
            "momentum": [0.2, 0.4],
            "exponent": [[1.9, 0.4], [0.4, 1.1]],
        },
        "sampling": {"trajectories": 32768, "frozen_exponent": [1.4, 0.8]},
        "time": {"stop": 28, "step": 0.1, "integrator": integrator},
        "observe": [
            {"kind": "wavefunction", "grid": [[-2, 2, 64], [-2, 2, 60]], "every": 7},
            {"kind": "autocorrelation", "every": 0.5},
        ],
    }
    result, closed_form = run(job), exact(job, "hagedorn")
    assert max(distances(result, closed_form)) < 0.02
    assert max(distances(result, closed_form, "autocorrelation")) < 3e-3


def test_a_coherent_state_has_the_textbook_autocorrelation():
    mass, frequency, shift = 1.7, 1.3, 0.4
    settings = {
        "potential": {"kind": "harmonic", "frequency": frequency},
        "initial": {"kind": "gaussian", "position": shift, "exponent": mass * frequency},
        "sampling.trajectories": 16384,
        "time": {"stop": 25},
        "observe": [{"kind": "autocorrelation", "every": 0.1}],
    }
    job, angle = small_job(settings), frequency * np.linspace(0, 25, 251)
    expected = np.exp(mass * frequency * shift**2 / (2 * 0.02) * (np.exp(-1j * angle) - 1) - 0.5j * angle)
    np.testing.assert_allclose(run(job)["autocorrelation"].value, expected, atol=2 / 128)
    np.testing.assert_allclose(exact(job, "hagedorn")["autocorrelation"].value, expected, atol=1e-8)


@pytest.mark.parametrize("coupling", [0, 0.05])
def test_the_branch_in_32_dimensions_with_long_steps(coupling):
    mass, frequency = np.linspace(0.8, 1.5, 32), np.linspace(0.9, 1.6, 32)
    formula = "sum(k[i]*x[i]^2/2, i, 1, m) + sum(c*x[i]*x[i+1], i, 1, m - 1)"
    job = {
        "system": {"epsilon": 0.5, "mass": mass},
        "potential": {
            "kind": "formula",
            "formula": formula,
            "parameters": {"k": mass * frequency**2, "c": coupling},
        },
        "initial": {"kind": "gaussian", "position": 0.05, "exponent": 1.05 * mass * frequency},
        "sampling": {"trajectories": 512},
        "time": {"stop": 9, "step": 0.25},
        "observe": [{"kind": "autocorrelation"}],
    }
    assert frequency.sum() * 0.25 > 3 * np.pi
    found, expected = run(job)["autocorrelation"].value, exact(job)["autocorrelation"].value
    assert np.abs(expected).min() > 0.7
    np.testing.assert_allclose(found, expected, atol=0.08)


@pytest.mark.parametrize(("integrator", "order"), [("symplectic4", 4), ("verlet", 2), ("rk4", 4)])
def test_each_integrator_has_its_order(integrator, order):
    ensemble = plan(every_observable({"time.integrator": integrator})).ensemble

    def factors(steps):
        state = ensemble.draw(np.arange(16))[0]
        ensemble.stepper.advance(state, np.linspace(0, 2, steps + 1))
        return ensemble.stepper.factor(state)

    counts = np.array([16, 32, 64, 128])
    errors = [np.linalg.norm(factors(count) - factors(4096)) for count in counts]
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(order, abs=0.15)


def test_the_step_error_is_the_true_one_and_chooses_the_step():
    job = small_job(
        {"observe": [{"kind": "wavefunction", "grid": [[-1.5, 1.5, 400]]}], "time.integrator": "verlet"}
    )
    converged, coarse = run(job, {"time.step": 1e-4}), run(job)
    assert 1 < coarse.diagnostics["step_error"][-1] / distances(coarse, converged)[0] < 4
    del job["time"]["step"]
    assert 1e-6 < distances(run(job), converged)[0] < 1e-4


NAMED = {
    "formula": ({"formula": "x*y^2 + t"}, lambda x, y: x * y**2),
    "free": ({}, lambda x, y: 0),
    "harmonic": (
        {"frequency": [2, 3], "center": 0.1},
        lambda x, y: (1.7 * 4 * (x - 0.1) ** 2 + 0.6 * 9 * (y - 0.1) ** 2) / 2,
    ),
    "torsion": ({"strength": [2, 3]}, lambda x, y: 5 - 2 * np.cos(x) - 3 * np.cos(y)),
    "morse": (
        {"depth": [2, 3], "steepness": 0.7, "center": [0, 0.2]},
        lambda x, y: 2 * np.expm1(-0.7 * x) ** 2 + 3 * np.expm1(-0.7 * (y - 0.2)) ** 2,
    ),
    "henon-heiles": (
        {"frequency": 2, "coupling": 0.3},
        lambda x, y: 2 * (1.7 * x**2 + 0.6 * y**2) + 0.3 * (x**2 * y - y**3 / 3),
    ),
    "gaussian-barrier": (
        {"height": 2, "exponent": [5, 3], "stiffness": 0.4},
        lambda x, y: 2 * np.exp(-5 * x**2 - 3 * y**2) + 0.2 * (x**2 + y**2),
    ),
}


@pytest.mark.parametrize(
    "entry",
    [
        entry
        for entry in Registry().entries
        if entry.family == "potentials"
        and entry.source == "built-in"
        and not {"file", "matrix"} & entry.options.model_fields.keys()
    ],
    ids=lambda entry: entry.kind,
)
def test_every_potential_has_its_formula_and_its_derivatives(entry):
    keys, expected = NAMED[entry.kind]
    setup, x = fgsmpi.Setup(2, 0.05, mass=[1.7, 0.6]), np.array([[0.3, -0.4], [-0.2, 0.7]])
    potential = entry.options(**keys).build(setup)
    np.testing.assert_allclose(potential.value(x), expected(*x.T), rtol=1e-13)
    fgsmpi.check_potential(potential, setup, x, t=0.3)


def test_the_method_error_falls_in_proportion_to_epsilon():
    errors = []
    for epsilon in (epsilons := [0.16, 0.08, 0.04]):
        settings = {"system.epsilon": epsilon, "sampling.trajectories": 2**19, "sampling.replicas": 4}
        job = small_job(
            settings | {"time.stop": 2, "observe": [{"kind": "wavefunction", "grid": [[-3, 3, 256]]}]}
        )
        (row,) = differences(run(job)["wavefunction"], exact(job, tolerance=1e-5)["wavefunction"])
        assert row.error < row.difference / 4
        errors.append(row.difference)
    assert np.polyfit(np.log(epsilons), np.log(errors), 1)[0] == pytest.approx(1, abs=0.2)


def test_example_2_against_split_step():
    observe = [{"kind": "wavefunction", "grid": [[-1.5, 1.5, 160]] * 2}]
    job = example("example2-low", {"sampling.frozen_exponent": 1, "time.stop": 1, "observe": observe})
    assert distances(run(job), exact(job, tolerance=3e-3))[0] < 0.055


def test_morse_levels():
    job = example("morse-spectrum", {"sampling.trajectories": 4096})
    spectrum, half = run(job)["spectrum"], np.arange(4) + 0.5
    np.testing.assert_allclose(spectrum.peaks["energy"][:4], half - half**2 / 80, rtol=5e-3)
    assert np.trapezoid(spectrum.value, spectrum.axes["energy"]) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("centre", "width"), [(3.7, 0.005), (0.51, 0.01)])
def test_a_short_pulse_is_not_jumped_over(centre, width):
    formula = f"x^2/2 - {0.025 / width}*x*exp(-((t - {centre})/{width})^2)"
    settings = {
        "potential.formula": formula,
        "initial.position": 0,
        "initial.momentum": 0,
        "time": {"stop": 10},
    }
    job, frequency = (
        small_job(settings | {"observe": [{"kind": "position"}], "sampling.trajectories": 1024}),
        1.7**-0.5,
    )
    expected = 0.025 * np.sqrt(np.pi) / (1.7 * frequency) * np.sin(frequency * (10 - centre))
    for result in (run(job), exact(job, "split-step", 1e-2), exact(job, "hagedorn")):
        assert result["position"].value.item() == pytest.approx(expected, abs=1e-3)
    assert any("may jump over" in text for text in run(job, {"time.step": 0.25}).warnings)


def test_a_smooth_drive_gets_no_such_warning():
    assert run(small_job({"potential.formula": "x^2 + 0.1*x*sin(2*t)", "time.stop": 20})).warnings == ()
