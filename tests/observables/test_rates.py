"""Transition operators and rates, against sums over states."""

import dataclasses
import functools

import numpy as np
import pytest
from scipy import constants
from scipy.special import voigt_profile

import fgsmpi
from driving import exact, run
from fgsmpi.job.overrides import with_values
from support import small_job, write
from tests.morse_bands import WAVENUMBER, diatomic, exact_spectrum, five_modes
from vibronic import distance

MASS, WARMTH, WIDTH, GAP = np.array([1700.0, 9000.0]), 0.0016, 0.002, 0.12
OMEGAS = np.array([0.0062, 0.0041]), np.array([0.0055, 0.0046])
CENTRE, ANGLE = np.array([0.27, -0.16]), 0.35
TURN = np.array([[np.cos(ANGLE), np.sin(ANGLE)], [-np.sin(ANGLE), np.cos(ANGLE)]])
SIGMA = WIDTH / np.sqrt(8 * np.log(2))
DIPOLE, VECTOR = ["0.2 + 0.9*x - 0.5*y", "0.7*y"], np.array([0.3, -1.1])


def between(observed, gap=GAP, reverse=False):
    """From two turned and displaced modes, to a surface that lies higher by `gap`; or back."""
    modes = {"u": (OMEGAS[0][:, None] * TURN * np.sqrt(MASS)).tolist(), "c": CENTRE.tolist()}
    text = "sum(sum(u[k, i] * (x[i] - c[i]), i, 1, 2)^2 / 2, k, 1, 2)"
    first = {"kind": "formula", "formula": text, "parameters": modes}
    springs = {"k": (MASS * OMEGAS[1] ** 2).tolist()}
    final = {"kind": "formula", "formula": f"{gap} + (k[1] * x^2 + k[2] * y^2) / 2", "parameters": springs}
    first, final = (final, first) if reverse else (first, final)
    return {
        "system": {"units": "atomic", "mass": MASS.tolist()},
        "potential": final,
        "initial": {"kind": "vibration", "potential": first, "temperature": WARMTH},
        "observe": [{"width": WIDTH, **observed}],
    }


def hermite_functions(count, y):
    functions = [0 * y, np.exp(-(y**2) / 2) / np.pi**0.25]
    for n in range(count - 1):
        functions.append(np.sqrt(2 / (n + 1)) * y * functions[-1] - np.sqrt(n / (n + 1)) * functions[-2])
    return np.array(functions[1:])


@functools.cache
def lines(operator):
    """The energy that each takes up, and its strength, from overlaps on a grid."""
    y, scales = np.linspace(-13, 13, 128), np.sqrt(MASS * OMEGAS[1])
    x, step = np.stack(np.meshgrid(y, y, indexing="ij"), axis=-1) / scales, y[1] - y[0]
    own = (x - CENTRE) * np.sqrt(MASS) @ TURN.T * np.sqrt(OMEGAS[0])
    psi = hermite_functions(14, own[..., 0])[:, None] * hermite_functions(20, own[..., 1])
    psi /= np.linalg.norm(psi[0, 0])
    if operator == "derivative":
        k = 2j * np.pi * np.fft.fftfreq(len(y), step)
        along = np.add.outer(*np.outer(VECTOR / MASS * scales, k))
        starts = [np.fft.ifft2(along * np.fft.fft2(psi)).real]
    elif operator == "coupling":
        starts = [(1e-4 + 3e-4 * x[..., 0]) * psi]
    else:
        starts = [(0.2 + x @ [0.9, -0.5]) * psi, 0.7 * x[..., 1] * psi]
    ends = hermite_functions(48, y) * np.sqrt(step)
    before = np.add.outer(OMEGAS[0][0] * np.arange(14), OMEGAS[0][1] * np.arange(20))[..., None, None]
    shares = np.exp(-before / WARMTH) / np.exp(-before / WARMTH).sum()
    strengths = np.ravel(sum((ends @ start @ ends.T) ** 2 for start in starts) * shares)
    energies = np.ravel(np.add.outer(*np.outer(OMEGAS[1], np.arange(48))) - before)
    return energies[strengths > 1e-19 * strengths.max()], strengths[strengths > 1e-19 * strengths.max()]


def summed(operator, energies, half_width=0.0):
    places, strengths = lines(operator)
    return np.array([voigt_profile(energy - places, SIGMA, half_width) @ strengths for energy in energies])


ZERO_POINTS = (OMEGAS[1].sum() - OMEGAS[0].sum()) / 2
RATES = {"coupling": {"coupling": "1e-4 + 3e-4*x"}, "derivative": {"derivative_coupling": VECTOR.tolist()}}


def test_a_herzberg_teller_band_and_its_intensities():
    """The last two are the textbook's relations, in SI units."""
    band = run(between({"kind": "band", "dipole": DIPOLE}))["band"]
    (places, strengths), energy = lines("dipole"), band.axes["energy"]
    assert (
        distance(band.value[::5], summed("dipole", energy[::5] - GAP - ZERO_POINTS) / strengths.sum()) < 1e-8
    )
    assert band.oscillator_strength == pytest.approx(
        2 / 3 * (places + GAP + ZERO_POINTS) @ strengths, rel=1e-7
    )
    area = np.trapezoid(band.absorptivity, energy / WAVENUMBER)
    assert 4.319e-9 * area == pytest.approx(band.oscillator_strength, rel=2e-3)
    assert band.stick_factor[0] == pytest.approx(strengths.max() / strengths.sum())

    emission = run(between({"kind": "band", "dipole": DIPOLE, "direction": "emission"}, -0.2))["band"]
    omega = (0.2 - ZERO_POINTS - places) * constants.value("Hartree energy") / constants.hbar
    squares = strengths * (constants.e * constants.value("Bohr radius")) ** 2
    rate = omega**3 @ squares / (3 * np.pi * constants.epsilon_0 * constants.hbar * constants.c**3)
    assert emission.radiative_rate == pytest.approx(rate, rel=1e-7)


def test_absorption_and_emission_obey_detailed_balance():
    keys = {"kind": "band", "dipole": DIPOLE, "points": 60}
    shift, ends = SIGMA**2 / WARMTH, np.array([GAP - 0.03, GAP + 0.03])
    up = run(between(keys | {"energy_range": (ends - shift).tolist()}))["band"]
    down = run(between(keys | {"energy_range": ends.tolist(), "direction": "emission"}, reverse=True))["band"]
    assert np.ptp(np.log(up.value / down.value) - down.axes["energy"] / WARMTH) < 1e-5


@pytest.mark.parametrize("operator", RATES)
def test_a_rate_holds_far_down_both_tails(operator):
    keys = {"kind": "rate", "energy_range": [-0.045, 0.115], "points": 81, **RATES[operator]}
    rate = run(between(keys, -0.05))["rate"]
    expected = 2 * np.pi * summed(operator, rate.gap)
    assert max(expected[[0, -1]]) < 1e-12 * expected.max()
    deep = expected > 1e-13 * expected.max()
    np.testing.assert_allclose(rate.by_gap[deep], expected[deep], rtol=1e-3)
    assert rate.value == pytest.approx(2 * np.pi * summed(operator, [0.05 - ZERO_POINTS])[0], rel=1e-7, abs=0)


def test_a_rate_that_a_lorentzians_tail_makes_is_right_and_warned_of():
    result = run(between({"kind": "rate", "origin": 0.09, "lifetime": 3e4, **RATES["coupling"]}))
    expected = 2 * np.pi * summed("coupling", [0.09], 1 / 6e4)[0]
    assert result["rate"].value == pytest.approx(expected, rel=1e-3, abs=0)
    assert "hangs on the line shape" in result.warnings[0]


def test_a_forbidden_band_has_a_false_origin():
    mass, omega, slope = 3100.0, 0.005, 0.4
    job = {
        "system": {"units": "atomic", "mass": [9000, mass]},
        "potential": {"kind": "harmonic", "frequency": [0.007, omega]},
        "initial": {"kind": "vibration", "displacement": [0.9, 0]},
        "observe": [{"kind": "band", "width": 0.0007, "origin": 0.15, "dipole": [0, f"{slope} * y"]}],
    }
    band = run(job)["band"]
    assert (band.stick_label[0], band.peaks["energy"][0]) == ("2¹₀", pytest.approx(0.15 + omega, abs=1e-5))
    mean = 0.15 + omega + 0.007 * 0.9**2 / 2
    assert band.oscillator_strength == pytest.approx(2 / 3 * mean * slope**2 / (2 * mass * omega))


@pytest.mark.parametrize("temperature", [0, pytest.param(WARMTH, marks=pytest.mark.trial)])
def test_trajectories_carry_each_operator(temperature):
    """The method is exact here, and the packets are not the initial surface's coherent states."""
    job = between({"kind": "band", "dipole": DIPOLE}, 0.1)
    job["observe"] += [{"kind": "rate", "width": WIDTH, "origin": 0.008, **RATES["derivative"]}]
    job["initial"]["temperature"] = temperature
    closed = run(job)
    job["observe"] += [{"kind": "autocorrelation"}]
    found = run(job, {"sampling.frozen_exponent": [14, 30], "sampling.trajectories": 8192})
    assert distance(found["band"].value, closed["band"].value) < 0.02
    assert found["band"].oscillator_strength == pytest.approx(closed["band"].oscillator_strength, rel=0.01)
    assert distance(found["rate"].by_gap, closed["rate"].by_gap) < 0.02
    assert abs(found["rate"].value - closed["rate"].value) < 4 * found["rate"].stderr


def hydroxyl(gap):
    rate = {"kind": "rate", "width": 0.006, "origin": gap, "derivative_coupling": [0.2]}
    return diatomic("OH A") | {"observe": [rate]}


@pytest.mark.trial
def test_an_anharmonic_rate_by_trajectories_and_by_the_reference():
    job = hydroxyl(0.027)
    expected, rate = 2 * np.pi * exact_spectrum(job, np.array([0.027]))[0], run(job)["rate"]
    assert exact(job)["rate"].value == pytest.approx(expected, rel=2e-3, abs=0)
    assert abs(rate.value - expected) < 0.3 * abs(rate.harmonic - expected)
    assert rate.method_error > 0


def test_a_rate_in_noise_is_not_negative():
    for seed in range(2):
        result = run(hydroxyl(0.14), {"sampling.trajectories": 64, "sampling.seed": seed})
        assert min(result["rate"].value, result["rate"].by_gap.min()) >= 0
        assert any("swamped by noise" in warning for warning in result.warnings)


@pytest.mark.trial
def test_internal_conversion_into_five_morse_modes():
    rate = run(job := five_modes(6000), {"sampling.trajectories": 2**17})["rate"]
    expected = 2 * np.pi * exact_spectrum(job, rate.gap)
    shown = (expected > 3e-3 * expected.max()) & (rate.gap >= rate.gap[expected.argmax()])
    np.testing.assert_allclose(rate.by_gap[shown], expected[shown], rtol=0.15)


def test_a_rate_by_the_commands(cli):
    job = write(with_values(hydroxyl(0.027), {"sampling.trajectories": 256, "output.units": {"time": "ps"}}))
    assert "ps^-1" in cli(job).stdout
    commands = [
        [job, "--set", "sampling.seed=1", "--output", "other.h5"],
        ["merge", "job.h5", "other.h5", "--output", "both.h5"],
        ["compare", "job.h5", "both.h5"],
        ["show", "both.h5"],
        ["show", "both.h5", "--csv", "rate"],
        ["plot", "job.h5", "both.h5"],
    ]
    for command in commands:
        assert (done := cli(*command)).returncode == 0, done.stderr
    assert fgsmpi.load("both.h5").sums


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"kind": "rate"}, "either coupling or"),
        ({"kind": "rate", "coupling": 1e-4, "derivative_coupling": 1}, "either coupling or"),
        ({"kind": "rate", "coupling": 0}, "are zero"),
        ({"kind": "rate", "coupling": "3 fs"}, "wrong dimension"),
        ({"kind": "rate", "coupling": "a * x"}, "coupling: "),
        ({"kind": "rate", "derivative_coupling": [1, 2, 3]}, "3 entries"),
        ({"kind": "rate", "derivative_coupling": "file"}, "Nonadiabatic coupling"),
        ({"kind": "band", "dipole": "file"}, "ETran state values"),
        ({"kind": "band", "dipole": [1, 2, 3, 4]}, "up to three"),
        ({"kind": "band", "dipole": "log(-1 - x^2)"}, "not finite"),
        ({"kind": "band", "origin": "-3 nm"}, "must be positive"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(fgsmpi.JobError, match=message):
        run(between(keys))


def test_a_merge_by_values_pools_a_rate_at_every_gap():
    first = {"kind": "harmonic", "frequency": 1.3, "center": -0.2}
    job = small_job({"potential": {"kind": "morse"}, "initial": {"kind": "vibration", "potential": first}})
    job |= {"time": {}, "observe": [{"kind": "rate", "width": 0.04, "origin": 0.05, "coupling": 0.01}]}
    parts = [dataclasses.replace(run(job, {"sampling.seed": seed}), sums={}) for seed in (1, 2)]
    one, other, pooled = (result["rate"] for result in (*parts, fgsmpi.merge(parts)))
    np.testing.assert_allclose(pooled.by_gap, (one.by_gap + other.by_gap) / 2)
    np.testing.assert_allclose(pooled.by_gap_stderr, np.hypot(one.by_gap_stderr, other.by_gap_stderr) / 2)
