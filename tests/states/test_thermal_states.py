"""States with a temperature, against sums over states."""

import numpy as np
import pytest

import fgsmpi
from driving import exact, run
from vibronic import distance, levels_on_grid, thermal_autocorrelation

EPSILON, MASS, EXPONENT = 0.05, np.array([1.7, 0.6]), np.array([1.9, 0.8])
POSITION, MOMENTUM, WARMTH = np.array([0.2, -0.15]), np.array([-0.2, 0.1]), np.array([0.06, 0.03])
DEPTH, STEEPNESS = np.array([1.6, 1.2]), np.array([0.8, 0.5])


def moving_gaussian(*observe):
    """Its packets have a shape of their own."""
    state = {"position": POSITION, "momentum": MOMENTUM, "exponent": EXPONENT, "temperature": WARMTH}
    return {
        "system": {"epsilon": EPSILON, "mass": MASS.tolist()},
        "potential": {"kind": "morse", "depth": DEPTH.tolist(), "steepness": STEEPNESS.tolist()},
        "initial": {"kind": "gaussian"} | {key: value.tolist() for key, value in state.items()},
        "sampling": {"frozen_exponent": [1.6, 1.0]},
        "time": {"stop": 8.0},
        "observe": list(observe),
    }


def summed(times):
    x, product = np.linspace(-2, 4, 160), 1
    for k, mass in enumerate(MASS):
        well = (EXPONENT[k] * (x - POSITION[k])) ** 2 / (2 * mass)
        levels, states = levels_on_grid(well, x, mass, EPSILON)
        first = levels, states * np.exp(1j * MOMENTUM[k] * x / EPSILON)[:, None]
        final = levels_on_grid(DEPTH[k] * (1 - np.exp(-STEEPNESS[k] * x)) ** 2, x, mass, EPSILON)
        product = product * thermal_autocorrelation(first, final, WARMTH[k], times, EPSILON)
    return product


@pytest.mark.parametrize(("order", "bound"), [(1, 0.03), (2, 0.006)])
def test_the_autocorrelation_and_its_spectrum(order, bound):
    job = moving_gaussian({"kind": "autocorrelation", "every": 0.25}, {"kind": "spectrum", "window": "hann"})
    result = run(job, {"sampling.order": order, "sampling.trajectories": 32768})
    found, spectrum = result["autocorrelation"], result["spectrum"]
    assert np.abs(found.value - summed(found.time)).max() < bound
    times, energy = np.linspace(0, 8, 800), spectrum.axes["energy"]
    terms = np.exp(1j / EPSILON * np.outer(energy, times)) * summed(times) * np.cos(np.pi * times / 16) ** 2
    expected = np.trapezoid(terms, times).real / (np.pi * EPSILON)
    assert distance(spectrum.value, expected) < 2 * bound
    assert np.trapezoid(expected, energy) > 0.998


def test_the_reference_of_the_autocorrelation():
    job = moving_gaussian({"kind": "autocorrelation", "every": 0.25}) | {"time": {"stop": 1.0}}
    found = exact(job, tolerance=0.01)["autocorrelation"]
    assert np.abs(found.value - summed(found.time)).max() < 0.01


def test_the_thermal_square_in_classical_transport():
    """A turned well keeps ⟨xxᵀ⟩ = Σ vvᵀ (ε/2ω) coth(εω/2kT), for its modes v."""
    squares, vectors = np.linalg.eigh(np.array([[2.2, 0.7], [0.7, 1.1]]) / np.sqrt(np.outer(MASS, MASS)))
    omega, modes = np.sqrt(squares), vectors / np.sqrt(MASS)[:, None]
    spread = modes * EPSILON / (2 * omega * np.tanh(EPSILON * omega / (2 * 0.07))) @ modes.T
    formulas = {"xx": "(x - 0.4)^2", "xy": "(x - 0.4) * y"}
    job = moving_gaussian(
        *(
            {"kind": "expectation", "name": name, "formula": text, "every": 2}
            for name, text in formulas.items()
        )
    )
    well = {"kind": "formula", "formula": "1.1 * (x - 0.4)^2 + 0.7 * (x - 0.4) * y + 0.55 * y^2"}
    state = {"kind": "vibration", "temperature": 0.07}
    result = run(job | {"potential": well, "initial": state, "sampling": {"estimator": "classical"}})
    np.testing.assert_allclose(result["xx"].value, spread[0, 0], rtol=5e-3)
    np.testing.assert_allclose(result["xy"].value, spread[0, 1], rtol=5e-3)


@pytest.mark.parametrize(
    "solve", [run, lambda job: exact(job, tolerance=3e-3)], ids=["classical", "reference"]
)
def test_quanta_on_one_axis_and_a_temperature_on_the_other(solve):
    job = moving_gaussian({"kind": "expectation", "formula": "(x - 0.2)^2 * (y + 0.15)^2"})
    job["initial"] |= {"quanta": [2, 0], "temperature": [0, 0.03]}
    found = solve(job | {"time": {"stop": 0}, "sampling": {"estimator": "classical"}})["expectation"]
    warm = 0.5 / np.tanh(EPSILON * EXPONENT[1] / MASS[1] / (2 * 0.03))
    assert found.value[0] == pytest.approx(2.5 * warm * np.prod(EPSILON / EXPONENT), rel=0.02)


GRID, COLD = [[-1, 1, 5]] * 2, {"kind": "gaussian", "position": 0.1}
WARM = COLD | {"temperature": 0.1}


@pytest.mark.parametrize(
    "settings",
    [
        *({"observe": [{"kind": kind}]} for kind in ("position", "energy", "packets")),
        {"observe": [{"kind": "wavefunction", "grid": GRID, "space": "momentum"}]},
        {"observe": [{"kind": "density", "grid": GRID}], "sampling.estimator": "plain"},
        {"observe": [{"kind": "marginal", "axes": [1], "grid": GRID[:1]}]},
        {"observe": [{"kind": "overlap", "state": COLD}]},
        {"observe": [{"kind": "overlap", "state": WARM}], "initial": COLD},
        {"initial": {"kind": "mixture", "components": [COLD, WARM]}},
        {"initial.quanta": [1, 0]},
        {"initial.quanta": [1, 0], "initial.temperature": [0, 0.1]},
    ],
    ids=str,
)
def test_what_a_mixed_state_does_not_have_is_refused(settings):
    with pytest.raises(fgsmpi.JobError, match="a temperature"):
        run(moving_gaussian({"kind": "autocorrelation"}), settings)
