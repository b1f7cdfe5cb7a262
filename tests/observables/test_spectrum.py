"""A spectrum's peaks, against exact levels."""

import itertools
import tomllib

import numpy as np
import pytest

from driving import exact, run
from fgsmpi.job.overrides import with_values
from fgsmpi.observables.peaks import WindowedTransform, find_peaks
from fgsmpi.observables.spectrum import WINDOWS
from problems import MANY_MORSE_MODES

HARMONIC = {
    "system": {"epsilon": 0.1, "mass": 1.6},
    "potential": {"kind": "harmonic", "frequency": 1.3},
    "initial": {"kind": "gaussian", "position": 0.3, "exponent": 1.7},
    "sampling": {"trajectories": 2048},
    "time": {"stop": 80},
    "observe": [{"kind": "spectrum"}],
}
HYDROXYL = {
    "system": {"epsilon": 1, "mass": 1728.539},
    "potential": {"kind": "morse", "depth": 0.1994, "steepness": 1.189, "center": 1.821},
    "initial": {"kind": "gaussian", "position": 1.44, "exponent": 50},
    "sampling": {"trajectories": 1024},
    "time": {"stop": 6000, "step": 10},
    "observe": [{"kind": "spectrum"}],
}


def morse_levels(frequency, depth, most_quanta):
    quanta = [
        n for n in itertools.product(range(most_quanta + 1), repeat=len(depth)) if sum(n) <= most_quanta
    ]
    harmonic = (np.array(quanta) + 0.5) * frequency
    return np.sort(np.sum(harmonic - harmonic**2 / (4 * np.array(depth)), axis=1))


def misses(peaks, levels):
    """In error bars, from the nearest level."""
    return np.abs(peaks["energy"][:, None] - levels).min(axis=1) / peaks["energy_stderr"]


def spectra(**tables):
    return {"observe": [{"kind": "spectrum", "name": name, **keys} for name, keys in tables.items()]}


def test_peaks_do_not_depend_on_what_is_drawn():
    drawn = spectra(
        fine={"every": 8},
        coarse={"every": 8, "energy_range": [0, 0.2], "points": 11},
        narrow={"every": 8, "energy_range": [0.04, 0.075], "points": 3},
    )
    result = run(HYDROXYL, drawn)
    fine = result["fine"].peaks
    levels = morse_levels(1.189 * np.sqrt(2 * 0.1994 / 1728.539), [0.1994], 20)
    np.testing.assert_allclose(fine["energy"][:7], levels[:7], atol=2e-4)
    assert misses(fine, levels).max() < 3
    for column, values in fine.items():
        np.testing.assert_allclose(result["coarse"].peaks[column], values, rtol=1e-6)
        np.testing.assert_allclose(result["narrow"].peaks[column], values[2:5], rtol=1e-6)


@pytest.mark.parametrize("window", WINDOWS)
def test_side_lobes_are_no_levels_and_an_empty_list_says_why(window):
    drawn = spectra(all={"window": window}, between={"window": window, "energy_range": [0.072, 0.188]})
    sampled = run(HARMONIC, drawn)
    for result in [sampled, exact(HARMONIC | drawn)] if window == "hann" else [sampled]:
        assert len(result["all"].peaks["energy"]) >= 2
        assert misses(result["all"].peaks, 0.13 * (np.arange(12) + 0.5)).max() < 3
        assert len(result["between"].peaks["energy"]) == 0
    (warning,) = sampled.warnings
    assert "'between' lists no peak: there is none in its energy_range" in warning


def test_the_ground_level_of_a_hundred_modes_is_not_folded():
    frequency = np.linspace(0.8, 1.4, 100)
    settings = {"potential.frequency": frequency, "initial.position": 0, "initial.exponent": 1.6 * frequency}
    job = with_values(HARMONIC, settings | {"sampling.trajectories": 64, "time": {"stop": 10, "step": 0.1}})
    result = run(job)
    assert result["spectrum"].peaks["energy"] == pytest.approx([0.05 * frequency.sum()], abs=1e-4)
    again = run(tomllib.loads(result.job))
    assert again["spectrum"].peaks["energy"] == pytest.approx(result["spectrum"].peaks["energy"])


def test_the_error_bar_of_merged_levels_reaches_them():
    times = np.linspace(0, 100, 801)
    transform = WindowedTransform(times, WINDOWS["blackman"][0](times / 100) * np.r_[0.5, np.ones(800)])
    levels = np.array([1.0, 1.04, 2.0])
    series = np.tile([0.4, 0.3, 0.3] @ np.exp(-1j * np.outer(levels, times)), (2, 1))
    peaks = find_peaks(transform, series, 0, 3, 0.003)
    assert len(peaks["energy"]) == 2
    assert misses(peaks, levels).max() < 1.5
    assert peaks["energy_stderr"][0] < 0.03
    assert peaks["energy_stderr"][1] < 1e-5


@pytest.mark.parametrize("replicas", [4, 16])
def test_noise_alone_has_no_peaks(replicas):
    times, random = np.linspace(0, 100, 201), np.random.default_rng(1)
    transform = WindowedTransform(times, WINDOWS["hann"][0](times / 100))
    noises = random.normal(size=(20, replicas, len(times), 2)).view(complex)[..., 0]
    assert sum(len(find_peaks(transform, noise, 0, 10, 0.02)["energy"]) for noise in noises) <= 1


def test_a_history_that_is_lost_in_noise_lists_no_peak():
    result = run(MANY_MORSE_MODES | {"sampling": {"trajectories": 512}, "observe": [{"kind": "spectrum"}]})
    assert len(result["spectrum"].peaks["energy"]) == 0
    assert any(
        "lists no peak: the autocorrelation is lost in noise from t" in text for text in result.warnings
    )


@pytest.mark.trial
def test_error_bars_of_noisy_peaks_are_honest():
    frequency, depth = np.linspace(0.7, 1.3, 6), np.linspace(17.5, 32.5, 6)
    job = {
        "system": {"epsilon": 1},
        "potential": {"kind": "morse", "depth": depth, "steepness": frequency / np.sqrt(2 * depth)},
        "initial": {"kind": "gaussian", "position": frequency**-0.5, "exponent": frequency},
        "sampling": {"trajectories": 4096},
        "time": {"stop": "60*pi", "step": 0.3},
        "observe": [{"kind": "spectrum"}],
    }
    levels = morse_levels(frequency, depth, 6)
    lists = [run(job, {"sampling.seed": seed})["spectrum"].peaks for seed in range(20)]
    found = np.concatenate([misses(peaks, levels) for peaks in lists])
    assert all(abs(peaks["energy"][0] - levels[0]) < 0.01 for peaks in lists)
    assert len(found) > 150
    assert np.mean(found > 3) <= 0.02
    assert np.sqrt(np.mean(found**2)) > 0.7


def test_an_energy_range_may_have_units():
    drawn = spectra(spectrum={"energy_range": ["0.5 eV", "12000 cm^-1"]})
    spectrum = run(HYDROXYL, drawn | {"system.units": "atomic", "sampling.trajectories": 512})["spectrum"]
    assert spectrum.axes["energy"][[0, -1]] == pytest.approx([0.5 / 27.211386, 12000 / 219474.63])
    assert spectrum.peaks["energy"] == pytest.approx([0.02617, 0.04259], abs=2e-4)


def test_a_driven_system_has_no_levels():
    driven = {"potential": {"kind": "formula", "formula": "1.3*x^2 + 0.02*x*sin(0.7*t)"}, "time.stop": 20}
    (warning,) = run(HARMONIC, driven).warnings
    assert "V depends on time, so there are no energy levels" in warning
