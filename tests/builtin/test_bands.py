"""Bands and thermal states, against sums over states."""

import functools

import numpy as np
import pytest
from vibronic import band_of_lines, distance, levels_on_grid

from driving import run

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
    print(
        distance(band.value, summed(band, gap=gap)),
        np.linalg.norm(band.stderr) / np.linalg.norm(band.value),
        result.notes,
        result.warnings,
        band.axes["energy"][[0, -1]],
        len(band.time),
        result.timings,
        distance(band.harmonic, band.value),
    )
    assert distance(band.value, summed(band, gap=gap)) < bound
    assert distance(band.harmonic, summed(band, "harmonic", gap)) < 2e-3
    assert distance(band.harmonic, band.value) > 0.1
    assert np.trapezoid(band.value, band.axes["energy"]) == pytest.approx(1, abs=0.005)
    assert result.warnings == ()
