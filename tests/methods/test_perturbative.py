"""Perturbative levels and intensities, against closed forms and exact solutions."""

import numpy as np
import pytest
from scipy import constants

import fgsmpi
from driving import exact, run
from fgsmpi.methods import view_of
from fgsmpi.states.vpt2 import taylor

QUARTIC = (
    "0.9*x^2 + 1.7*y^2 + 0.6*z^2 + 0.3*x*y + 0.5*x*y^2 - 0.6*x^3 + 0.7*x*y*z + 0.4*z^2*y"
    " + 0.4*x^4 + 0.5*y^4 + 0.3*z^4 + 0.3*x^2*y*z"
)
DIPOLE = ["0.3*x - 0.2*y + 0.5*x*z + 0.4*x^2*y", "0.1*z + 0.25*y + 0.6*y^2 - 0.7*x*y - 0.5*z^3"]


def job(formula, epsilon, mass, **levels):
    potential = {"kind": "formula", "formula": formula}
    return {"system": {"epsilon": epsilon, "mass": mass}, "potential": potential, "levels": levels}


def both(document):
    return exact(document, "perturbative")["levels"], exact(document, tolerance=1e-9)["levels"]


def test_morse_levels_are_exact():
    document = job("2.5 * (1 - exp(-0.8 * (x - 0.3)))^2", 0.07, 1.7, states=[[1], [2], [5]])
    levels, quantum = exact(document, "perturbative")["levels"], 0.07 * 0.8 * np.sqrt(5 / 1.7)
    harmonic = quantum * (np.array([0, 1, 2, 5]) + 0.5)
    expected = harmonic - harmonic**2 / 10
    np.testing.assert_allclose([levels.zero_point, *levels.value], expected - [0, *[expected[0]] * 3], 1e-9)
    assert np.array_equal(levels.perturbative, levels.value)


@pytest.mark.parametrize("most_modes", [50, 0], ids=["from Hessians", "from gradients"])
def test_what_second_order_leaves_is_of_the_third(monkeypatch, most_modes):
    monkeypatch.setattr(taylor, "_MOST_MODES_FOR_ALL_TERMS", most_modes)
    misses = []
    for epsilon in (0.002, 0.001):
        second, true = both(job(QUARTIC, epsilon, [1.7, 0.6, 3.1], states="overtones", dipole=DIPOLE))
        levels = np.append(second.value - true.value, second.zero_point - true.zero_point)
        ratios = second.intensity / true.intensity - 1
        misses.append([np.abs(part).max() for part in (levels, ratios[:3], ratios[3:])])
    np.testing.assert_allclose(np.log2(np.divide(*misses)), [3, 2, 1], atol=0.25)
    assert misses[1][2] < 0.02


def test_a_harmonic_intensity_in_si_units():
    charge, mass = 0.4, 1800.0
    document = job("0.2*x^2", 1, mass, dipole=f"{charge}*x") | {"system": {"units": "atomic", "mass": mass}}
    scale = (
        constants.N_A * constants.e**2 / (12 * constants.epsilon_0 * constants.c**2 * constants.m_e) / 1000
    )
    for levels in both(document):
        assert levels.intensity == pytest.approx([scale * charge**2 / mass], rel=1e-6)
        assert levels.units["intensity"] == "km/mol"


def test_degenerate_bends_in_fermi_resonance_with_a_stretch():
    """As in carbon dioxide. Their overtones split by angular momentum, and only l = 0 resonates."""
    formula = "0.7*(x^2 + y^2) + 2.85*z^2 + 0.9*z*(x^2 + y^2) + 0.3*(x^2 + y^2)^2 - 0.8*z^3 + z^4"
    second, true = both(job(formula, 0.004, 1.7, states="overtones", dipole=["0.2*x", "0.2*y", "0.3*z"]))
    assert second.mixed[2] and second.value[0] == pytest.approx(second.value[1], rel=1e-9)
    shifts = np.abs(true.value - true.harmonic).max()
    for states in ([0, 1], [2, 3, 4, 6], [5, 7]):
        np.testing.assert_allclose(
            np.sort(second.value[states]), np.sort(true.value[states]), atol=0.04 * shifts
        )
        np.testing.assert_allclose(*(np.sort(side.intensity[states]) for side in (second, true)), 0.03, 1)


def test_two_like_bonds_are_in_darling_dennison_resonance():
    bonds = "sum(x[i]^2 - 0.5*x[i]^3 + 0.146*x[i]^4, i, 1, m)"
    second, true = both(job(f"{bonds} + 0.001*x*y", 0.01, 1.7, states=[[2, 0], [1, 1], [0, 2]]))
    assert second.mixed[0] and second.mixed[2]
    shifts = np.abs(true.value - true.harmonic).max()
    np.testing.assert_allclose(np.sort(second.value), np.sort(true.value), atol=0.02 * shifts, rtol=0)


def test_a_resonance_lends_intensity_to_a_state_that_is_not_listed():
    document = job("0.7*x^2 + 2.8*y^2 + 0.9*y*x^2", 0.004, 1.7, states=[[0, 1]], dipole="0.3*y")
    shared = exact(document, "perturbative")["levels"]
    alone = exact(document | {"potential": {"kind": "formula", "formula": "0.7*x^2 + 2.8*y^2"}})["levels"]
    assert shared.partner_intensity == pytest.approx(shared.intensity, rel=0.15)
    assert shared.intensity + shared.partner_intensity == pytest.approx(alone.intensity, rel=2e-3)


def test_a_run_has_both_columns_and_says_where_they_disagree():
    result = run(job("x^2/2 + 1.5*x^4 + 2*y^2", 0.04, 1.7, dipole="x + y"))
    levels = result["levels"]
    quantum = 0.04 / np.sqrt(1.7)
    assert levels.perturbative[0] == pytest.approx(quantum + 4.5 * quantum**2, rel=1e-8)
    rows = view_of(levels).table().splitlines()
    assert "km/mol" in rows[0] and ["the two disagree" in row for row in rows[2:]] == [True, False]


def test_a_level_past_the_top_of_its_series_is_none():
    result = exact(job("2.5 * (1 - exp(-0.8 * x))^2", 0.7, 1.7, states=[[1], [12]]), "perturbative")
    assert any("gives no level for 12ν1" in text for text in result.warnings)
    table = view_of(result["levels"]).table()
    assert table.split()[-1] == "none" and "±" not in table


@pytest.mark.parametrize(
    ("dipole", "message"),
    [
        (["x"] * 4, "one to three formulas"),
        ("q * x", "levels.dipole: q is not defined"),
        ("x5", "does not exist"),
    ],
)
def test_a_wrong_dipole_is_refused(dipole, message):
    with pytest.raises(fgsmpi.JobError, match=message):
        run(job("x^2", 0.04, 1.7, dipole=dipole))
