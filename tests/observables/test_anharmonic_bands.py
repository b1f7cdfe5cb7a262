"""Bands between two anharmonic surfaces, against sums over the states of grids."""

import dataclasses
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

import fgsmpi
from driving import exact, run
from fgsmpi.job.overrides import with_values
from fgsmpi.plotting.figure import draw
from fgsmpi.plotting.measured import read_measured
from fgsmpi.plotting.sources import read_sources
from support import ROOT, assert_same, write
from tests.morse_bands import WAVENUMBER, diatomic, exact_spectrum, many_modes, rotated
from vibronic import band_of_lines, distance


def truth(job, band, *grid):
    return exact_spectrum(job, band.axes["energy"] - 0.1, *grid)


@pytest.mark.parametrize(("name", "bound"), [("OH A", 0.03), ("CN B, 3000 K", 0.05), ("CO⁺ A", 0.04)])
def test_a_diatomic_beats_its_harmonic_band(name, bound):
    result = run(job := diatomic(name))
    band, expected = result["band"], truth(job, result["band"])
    assert distance(band.value, expected) < bound < distance(band.harmonic, expected)
    assert tomllib.loads(result.job)["initial"]["anharmonic"] is True
    assert any("leaves out the true state's skew" in note for note in result.notes)


def test_the_reference_starts_from_true_eigenstates():
    band = exact(job := diatomic("OH A, 3000 K", 900))["band"]
    assert distance(band.value, truth(job, band)) < 3e-3


@pytest.mark.trial
def test_the_reference_of_two_turned_modes():
    job = with_values(many_modes(2, 0.015, 0.6, 700), {"initial.temperature": 0})
    result = exact(rotated(job, 2))
    assert distance(result["band"].value, truth(job, result["band"])) < 3e-3
    assert any("Huang–Rhys" in note for note in result.notes)


def test_a_harmonic_start_is_warned_of_with_its_size():
    """A Morse ground state lies 3√(xₑ/8) widths beyond the minimum, which is a factor of 9xₑ/16."""
    (warning,) = run(diatomic("N₂⁺"), {"initial.anharmonic": False, "sampling.trajectories": 512}).warnings
    assert float(warning.split("add up to ")[1].split()[0]) == pytest.approx(9 / 16 * 16.1 / 2207, rel=0.05)


def test_the_effective_band_of_turned_modes():
    job = with_values(many_modes(8, 0.01, 0.2, 300), {"observe.band.model": "effective"})
    result = run(rotated(job, 2, 4))
    band, expected = result["band"], truth(job, result["band"], 80, (-7, 12))
    error = np.linalg.norm(band.value - expected)
    assert result.trajectories == 0
    assert error < 0.6 * np.linalg.norm(band.harmonic - expected)
    assert error / 3 < np.linalg.norm(band.method_error) < 3 * error
    with pytest.raises(fgsmpi.JobError, match="no exact solver"):
        exact(job)
    with pytest.raises(fgsmpi.JobError, match="a job of its own"):
        run(job | {"observe": [*job["observe"], {"kind": "autocorrelation"}]})


def test_a_noisy_band_points_to_the_effective_one():
    result = run(many_modes(8, 0.02, 3.0, 300), {"sampling.trajectories": 64})
    assert any('model = "effective"' in warning for warning in result.warnings)


def test_a_band_built_from_its_own_defaults_has_the_same_axes():
    first = run(diatomic("N₂⁺"), {"sampling.trajectories": 64})
    stored = tomllib.loads(first.job)
    assert_same(run(stored), first, 1e-12)
    other = run(stored, {"observe.band.every": 1.1 * stored["observe"][0]["every"]})["band"]
    np.testing.assert_array_equal(other.axes["energy"], first["band"].axes["energy"])


def test_a_released_run_goes_on_from_its_harmonic_start(cli):
    shutil.copytree(ROOT / "tests/fixtures/format-3-bands", ".", dirs_exist_ok=True)
    finished = fgsmpi.load("band-finished.h5")
    log = cli("band.toml", "--output", "band-finished.h5").stderr
    assert ("already done" in log, "harmonic initial state" in log) == (True, True)
    twin = dataclasses.replace(finished, fingerprint=finished.fingerprint | {"sampling.seed": 5})
    assert fgsmpi.merge([finished, twin]).sums, "it is built again with its harmonic start"
    log = cli("band.toml").stderr
    assert "resuming" in log
    assert "keeps the harmonic initial state" in log
    np.testing.assert_allclose(fgsmpi.load("band.h5")["band"].value, finished["band"].value, atol=1e-9)
    more = "--set", "sampling.trajectories=128"
    for output in ("band.h5", "band-finished.h5"):
        assert "going on from" in cli("band.toml", *more, "--output", output).stderr
    fresh = run(tomllib.loads(fgsmpi.load("band.h5").job) | {"output": {}})
    np.testing.assert_allclose(fgsmpi.load("band.h5")["band"].value, fresh["band"].value, atol=1e-9)
    assert cli("band.toml", "--set", "sampling.seed=1", "--output", "new.h5").returncode == 0
    assert "initial.anharmonic" in cli("merge", "band.h5", "new.h5", "--output", "both.h5").stderr


def two_modes(**band):
    """Displaced along the first mode alone, by a Huang–Rhys factor of 0.8. The second softens."""
    first, final = (np.array(pair) * WAVENUMBER for pair in ([1400, 600], [1400, 420]))
    centre = [np.sqrt(1.6 / (9000 * first[0])), 0]
    return {
        "system": {"units": "atomic", "mass": [9000, 2500]},
        "potential": {"kind": "harmonic", "frequency": final.tolist()},
        "initial": {
            "kind": "vibration",
            "potential": {"kind": "harmonic", "frequency": first.tolist(), "center": centre},
            "temperature": "400 K",
        },
        "observe": [{"kind": "band", "width": "150 cm^-1", "origin": "400 nm", **band}],
        "output": {"units": {"energy": "eV"}},
    }


def test_the_sticks_add_up_to_the_band(cli):
    assert cli(write(two_modes())).returncode == 0
    band = fgsmpi.load("job.h5")["band"]
    summed = band_of_lines(band.axes["energy"], band.stick_energy, band.stick_factor, 150 * WAVENUMBER)
    assert distance(summed, band.value) < 3e-4
    places = dict(zip(band.stick_label, band.stick_energy / WAVENUMBER - 25000, strict=True))
    for label, place in {"0⁰₀": 0, "1²₀": 2800, "1¹₀ 2¹₁": 1220, "2²₀": 840}.items():
        assert places[label] == pytest.approx(place, abs=1e-3)
    np.testing.assert_allclose(band.huang_rhys, [0.8, 0], atol=1e-9)
    np.testing.assert_allclose(band.initial_frequency / WAVENUMBER, [1400, 600])
    np.testing.assert_allclose(band.duschinsky, np.eye(2))


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("Wavelength (nm);Absorbance\n", lambda e, y: f"{1239.842 / e:.3f};{y}".replace(".", ",")),
        ("# intensity  wavenumber/cm-1\n", lambda e, y: f"{y} {8065.544 * e}"),
        ("", lambda e, y: f"{e},{y}"),
        ("", lambda e, y: f"{1239.842 / e}\t{y}"),
        ("", lambda e, y: f"{8065.544 * e} {y}"),
    ],
)
def test_a_measured_spectrum_lies_where_it_belongs(heading, row):
    rows = (row(e, round(float(np.exp(-(((e - 3.3) / 0.1) ** 2))), 6)) for e in np.linspace(3.0, 3.7, 71))
    (path := Path("measured.csv")).write_text(heading + "\n".join(rows), encoding="utf-8")
    sources = read_sources([path], [run(two_modes())], {"energy": "eV"})
    (axes,) = draw(sources, measured=read_measured(path)).axes
    x, y = axes.lines[-1].get_data()
    assert (x[y.argmax()], y.max()) == pytest.approx((3.3, axes.lines[0].get_ydata().max()), rel=1e-4)
    assert "1¹₀" in [text.get_text() for text in axes.texts]


@pytest.mark.parametrize(
    "settings",
    [
        {"observe.band.origin": 3.1},
        {"observe.band.width": 0.05},
        {"observe.band.lifetime": 10},
        {"initial.temperature": 0.025},
        {"system.mass": 1, "potential.frequency": [0.06, 0.07], "initial.potential.frequency": [0.06, 0.07]},
    ],
)
def test_a_plain_number_that_lacks_its_unit_is_warned_of(settings):
    assert any("Is a unit missing" in text for text in run(two_modes(width="900 cm^-1"), settings).warnings)
