"""Bands, against sums over states and closed forms."""

import functools

import numpy as np
import pytest
from scipy.special import airy, voigt_profile

import fgsmpi
from driving import exact, run
from fgsmpi.job.overrides import with_values
from fgsmpi.plotting.figure import draw
from fgsmpi.plotting.sources import over_wavelengths, read_sources
from support import PROGRAM, assert_same, launch, write
from vibronic import band_of_lines, distance, levels_on_grid

EPSILON, MASS, WARMTH, WIDTH = 0.05, np.array([1.7, 0.6]), 0.04, 0.02
DEPTH, STEEPNESS = np.array([1.1, 0.9]), np.array([0.8, 0.75])
FREQUENCY, CENTRE, ANGLE = np.array([1.0, 1.45]), np.array([-0.2, 0.22]), 0.4
TURN = np.array([[np.cos(ANGLE), np.sin(ANGLE)], [-np.sin(ANGLE), np.cos(ANGLE)]])
FINAL = {
    "morse": "sum(d[i] * (1 - exp(-a[i] * x[i]))^2, i, 1, 2)",
    "harmonic": "sum(d[i] * (a[i] * x[i])^2, i, 1, 2)",
}


def hot_band(final="morse", gap=2.0, **band):
    """From two harmonic modes, turned and displaced, to a surface that lies higher by `gap`."""
    modes = {"u": (FREQUENCY[:, None] * TURN * np.sqrt(MASS)).tolist(), "c": CENTRE.tolist()}
    first = "0.3 + sum(sum(u[k, i] * (x[i] - c[i]), i, 1, 2)^2 / 2, k, 1, 2)"
    return {
        "system": {"epsilon": EPSILON, "mass": MASS.tolist()},
        "potential": {
            "kind": "formula",
            "formula": f"{0.3 + gap} + {FINAL[final]}",
            "parameters": {"d": DEPTH.tolist(), "a": STEEPNESS.tolist()},
        },
        "initial": {
            "kind": "vibration",
            "potential": {"kind": "formula", "formula": first, "parameters": modes},
            "temperature": WARMTH,
        },
        "observe": [{"kind": "band", "width": WIDTH, **band}],
    }


@functools.cache
def lines(final):
    """Each line's energy, without the gap, and its strength."""
    x = np.linspace(-2.2, 3.2, 110)
    shape = (lambda s: 1 - np.exp(-s)) if final == "morse" else (lambda s: s)
    (e1, v1), (e2, v2) = (
        levels_on_grid(d * shape(a * x) ** 2, x, mass, EPSILON)
        for d, a, mass in zip(DEPTH, STEEPNESS, MASS, strict=True)
    )
    offsets = np.stack(np.meshgrid(x, x, indexing="ij"), axis=-1) - CENTRE
    y = (offsets * np.sqrt(MASS)) @ TURN.T * np.sqrt(FREQUENCY / EPSILON)
    energies, strengths = [], []
    for quanta in np.ndindex(9, 7):
        psi = np.exp(-np.sum(y**2, axis=-1) / 2)
        for axis, count in enumerate(quanta):
            psi = psi * np.polynomial.Hermite.basis(count)(y[..., axis])
        level = EPSILON * FREQUENCY @ np.add(quanta, 0.5)
        energies.append(np.add.outer(e1, e2) - level)
        strengths.append(np.exp(-level / WARMTH) * (v1.T @ psi @ v2) ** 2 / np.sum(psi**2))
    strengths = np.ravel(strengths) / np.sum(strengths)
    return np.ravel(energies)[strengths > 1e-8], strengths[strengths > 1e-8]


def summed(band, final="morse", gap=2.0):
    energies, strengths = lines(final)
    return band_of_lines(band.axes["energy"], np.sign(gap) * (gap + energies), strengths, WIDTH)


@pytest.mark.parametrize(("direction", "gap"), [("absorption", 2.0), ("emission", -2.0)])
@pytest.mark.parametrize(("order", "bound"), [(1, 0.04), (2, 0.01)])
def test_a_hot_band_of_two_turned_morse_modes(direction, gap, order, bound):
    result = run(hot_band(gap=gap, direction=direction), {"sampling.order": order})
    band = result["band"]
    assert distance(band.value, summed(band, gap=gap)) < bound
    assert distance(band.harmonic, summed(band, "harmonic", gap)) < 2e-3
    assert distance(band.harmonic, summed(band, gap=gap)) > 0.09
    assert np.trapezoid(band.value, band.axes["energy"]) == pytest.approx(1, abs=0.005)
    assert result.warnings == ()


@pytest.mark.trial
def test_the_reference_of_a_hot_band():
    band = exact(hot_band(gap=-2.0, direction="emission"))["band"]
    assert distance(band.value, summed(band, gap=-2.0)) < 3e-3


@pytest.mark.parametrize(("direction", "sign"), [("absorption", 1), ("emission", -1)])
def test_two_harmonic_surfaces_need_no_trajectories(direction, sign):
    """With an origin, which stands for the 0–0 line, and a lifetime."""
    result = run(hot_band("harmonic", direction=direction, origin=3.1, lifetime=9.0))
    band, (energies, strengths) = result["band"], lines("harmonic")
    zero_zero = EPSILON * np.sum(STEEPNESS * np.sqrt(2 * DEPTH / MASS) - FREQUENCY) / 2
    apart = band.axes["energy"][:, None] - 3.1 - sign * (energies - zero_zero)[strengths > 1e-6]
    shapes = voigt_profile(apart, WIDTH / np.sqrt(8 * np.log(2)), EPSILON / 9.0 / 2)
    assert distance(band.value, shapes @ strengths[strengths > 1e-6]) < 2e-3
    assert (result.trajectories, result.warnings) == (0, ())
    np.testing.assert_allclose(band.value, band.harmonic)


def one_mode(final="2 + 0.9 * (1 - exp(-0.7 * x))^2", **band):
    """From an oscillator of the frequency 1.3, at x = 0.3."""
    first = {"kind": "harmonic", "frequency": 1.3, "center": 0.3}
    return {
        "system": {"epsilon": EPSILON, "mass": 1.7},
        "potential": {"kind": "formula", "formula": final},
        "initial": {"kind": "vibration", "potential": first, "temperature": WARMTH},
        "sampling": {"trajectories": 2048},
        "observe": [{"kind": "band", "width": WIDTH, **band}],
    }


def test_the_log_and_the_peaks_of_a_displaced_oscillator():
    """The factor is μωd²/2ε = 1.989, and its lines are Poisson's."""
    result = run(one_mode("2 + 1.7 * 1.3^2 * x^2 / 2"), {"initial.temperature": 0})
    assert "vertical energy 2.12928; harmonic 0–0 energy 2\n" in (log := "\n".join(result.notes))
    assert "Huang–Rhys factors 1.99 at 0.065;" in log
    peaks, quanta = result["band"].peaks, np.arange(6)
    np.testing.assert_allclose(peaks["energy"], 2 + 0.065 * quanta, atol=3e-5)
    poisson = np.cumprod([1, *(1.989 / quanta[1:])])
    np.testing.assert_allclose(peaks["height"] / peaks["height"][0], poisson, rtol=3e-3)


@pytest.mark.parametrize(("temperature", "bound"), [(0, 1e-9), (0.005, 1e-4)])
def test_a_cold_band_is_the_spectrum(temperature, bound):
    stop, zero_point = 20.0, EPSILON * 1.3 / 2
    cold = with_values(one_mode(), {"time": {"stop": stop, "step": 0.1}, "initial.temperature": 0})
    width = EPSILON * np.sqrt(128 * np.log(2)) / stop
    band = {"kind": "band", "width": width, "energy_range": [1.9, 2.6], "points": 99}
    found = run(cold, {"observe": [band], "initial.temperature": temperature})["band"]
    spectrum = {"kind": "spectrum", "window": "gaussian", "points": 99, "every": found.time[1]}
    spectrum["energy_range"] = [1.9 + zero_point, 2.6 + zero_point]
    assert distance(found.value, run(cold, {"observe": [spectrum]})["spectrum"].value) < bound


def slope(x):
    return 2 - 0.5 * x[:, 0]


@pytest.mark.parametrize(
    "final", [{"kind": "formula", "formula": "2 - 0.5 * x"}, slope], ids=["formula", "plugin"]
)
def test_a_surface_with_no_minimum(final):
    """Its states are Airy's functions."""
    result = run(one_mode() | {"potential": final}, {"initial.temperature": 0})
    band, x = result["band"], np.linspace(-0.8, 1.4, 800)
    scale, levels = (2 * 1.7 * 0.5 / EPSILON**2) ** (1 / 3), np.linspace(1.4, 2.4, 500)
    psi = np.exp(-1.7 * 1.3 * (x - 0.3) ** 2 / (2 * EPSILON))
    strengths = (airy(-scale * (x + (levels[:, None] - 2) / 0.5))[0] @ psi) ** 2
    summed = band_of_lines(
        band.axes["energy"], levels - EPSILON * 1.3 / 2, strengths / strengths.sum(), WIDTH
    )
    assert distance(band.value, summed) < 0.03
    assert np.trapezoid(summed, band.axes["energy"]) > 0.998
    assert "harmonic" not in band.details
    assert any("no minimum" in note for note in result.notes)


def test_the_reference_of_a_surface_that_dissociates():
    """The sum is over the states of a box so long that nothing comes back."""
    job, x = one_mode("2 + 0.2 * exp(-2 * x)"), np.linspace(-1, 14, 450)
    (before, starts), (after, ends) = (
        levels_on_grid(potential, x, 1.7, EPSILON)
        for potential in (1.7 * 1.3**2 * (x - 0.3) ** 2 / 2, 2 + 0.2 * np.exp(-2 * x))
    )
    strengths = np.exp(-before[:8, None] / WARMTH) * (starts[:, :8].T @ ends) ** 2
    lines = np.ravel(after - before[:8, None]), np.ravel(strengths) / strengths.sum()
    band = exact(job)["band"]
    assert distance(band.value, band_of_lines(band.axes["energy"], *lines, WIDTH)) < 3e-3


def test_escapes_are_discarded_counted_and_warned_of():
    result = run(job := one_mode("2 + 0.7 * x^2 - 0.62 * x^3"), {"initial.temperature": 0.03})
    count = result.diagnostics["discarded"][-1]
    assert count > 100
    assert any(f"{count:.0f} of 2048 trajectories" in warning for warning in result.warnings)
    reference = exact(with_values(job, {"initial.temperature": 0.03}))["band"]
    assert distance(result["band"].value, reference.value) < distance(reference.harmonic, reference.value) / 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"initial.potential": {"kind": "formula", "formula": "-x^2"}}, "imaginary"),
        ({"initial.potential": {"kind": "morse", "depht": 2}}, "initial.potential.depht"),
        ({"initial.temperature": -1}, "initial.temperature"),
        ({"initial": {"kind": "gaussian", "position": 0, "quanta": 1}}, "a band starts from"),
        ({"potential.formula": "exp(-x)", "observe.band.origin": 2}, "no 0–0 energy"),
        ({"potential.formula": "x^2 + x * sin(t)"}, "depends on time"),
        ({"time.stop": 5}, "Leave time.stop out"),
        ({"observe.band.every": 5}, "would fold"),
        ({"observe.band.times": [1, 2]}, "Leave times out"),
        ({"observe.band.width": 0}, "positive"),
        ({"observe.band.width": 1e-9}, "Raise width"),
        ({"observe.band.energy_range": [2, 1]}, r"\[low, high\]"),
        ({"sampling.estimator": "classical"}, "band"),
        ({"observe": [{"kind": "autocorrelation"}]}, "time.stop is required"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(fgsmpi.JobError, match=message):
        run(one_mode(), settings)


def test_a_band_in_the_wrong_direction_is_warned_of():
    assert "negative energies" in run(one_mode("2 + x^2", direction="emission")).warnings[0]


def test_a_forgotten_unit_is_warned_of():
    job = one_mode("3 + x^2", width=200)
    assert any("Is a unit missing" in text for text in run(job).warnings)
    hot = {"initial.temperature": 300, "sampling.estimator": "classical", "observe": [{"kind": "position"}]}
    assert any("Kelvins need" in text for text in run(job, hot | {"time.stop": 1}).warnings)


def test_the_log_follows_the_output_units(cli):
    settings = {"system": {"units": "atomic", "mass": 900}, "output.units": {"time": "fs", "energy": "eV"}}
    job = with_values(one_mode("0.1 + 0.03 * x^2 - 0.04 * x^3", width=0.002), settings)
    log = cli(
        write(with_values(job, {"initial.potential.frequency": 0.008, "initial.temperature": 0}))
    ).stderr
    assert "vertical energy 2.76522 eV" in log
    assert "discarded by t = 105.9 fs" in log
    assert "a larger width" in log


def test_a_closed_form_by_the_commands(cli):
    job = write(one_mode("2 + x^2"))
    assert "no trajectories" in cli("check", job).stdout
    assert [cli(*command).returncode for command in ([job], ["reference", job], ["show", "job.h5"])] == [
        0
    ] * 3
    assert "already" in cli(job).stderr
    size, difference = cli("compare", "job.h5", "job-reference.h5").stdout.splitlines()[1].split()[1:3]
    assert float(difference) < 3e-3 * float(size)
    assert "harmonic" in cli("show", "job.h5", "--csv", "band").stdout.splitlines()[0]


@pytest.mark.mpi
def test_a_hot_band_stops_goes_on_and_merges_on_any_ranks(cli, stop_after):
    job = write(with_values(hot_band(), {"sampling.trajectories": 512, "time.step": 0.2}))
    stop_after(3)
    assert cli(job).returncode == 75
    assert launch(2, PROGRAM, job, "--set", "sampling.trajectories=1024").returncode == 0
    whole, other = (run(job, {"sampling.trajectories": 1024, "sampling.seed": seed}) for seed in (0, 1))
    assert_same(fgsmpi.load("job.h5"), whole, 1e-9)
    merged = fgsmpi.merge(["job.h5", other])["band"]
    np.testing.assert_allclose(merged.value, (whole["band"].value + other["band"].value) / 2, atol=1e-9)
    np.testing.assert_allclose(merged.harmonic, whole["band"].harmonic)


@pytest.mark.parametrize(
    ("unit", "labels", "place"),
    [
        ("cm^-1", ("energy (cm⁻¹)", "I(E) (per cm⁻¹)"), 32262.2),
        ("eV", ("energy (eV)", "I(E) (eV⁻¹)"), 4),
        ("nm", ("wavelength (nm)", "I(E) (eV⁻¹)"), 309.96),
    ],
)
def test_a_plot_has_both_curves_where_they_have_weight(tmp_path, unit, labels, place):
    wide = {"width": "200 cm^-1", "origin": "4 eV", "energy_range": ["1 eV", "9 eV"]}
    job = {
        "system": {"units": "atomic", "mass": 9000},
        "potential": {"kind": "harmonic", "frequency": "900 cm^-1"},
        "initial": {"kind": "vibration", "displacement": 1},
        "observe": [{"kind": "band", **wide}],
        "output": {"units": {"energy": "eV"}},
    }
    result = run(job)
    assert "harmonic 0–0 energy 4 eV" in result.notes[0]
    (source,) = read_sources([tmp_path], [result], {"energy": unit.replace("nm", "eV")})
    (axes,) = draw([over_wavelengths(source) if unit == "nm" else source]).axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == labels
    assert [line.get_label() for line in axes.lines] == ["band", "harmonic"]
    x, y = axes.lines[0].get_data()
    assert x[y.argmax()] == pytest.approx(place, rel=1e-3)
    assert np.ptp(axes.get_xlim()) < 0.2 * place
