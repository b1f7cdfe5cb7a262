"""The variational solver, against a grid and against closed forms."""

import numpy as np
import pytest

import fgsmpi
from driving import exact


def job(formula, epsilon=0.05, mass=1.0, **levels):
    return {
        "system": {"epsilon": epsilon, "mass": mass},
        "potential": {"kind": "formula", "formula": formula},
        "levels": levels,
    }


def kinetic(x, epsilon, mass):
    """In the sinc basis on an even grid."""
    apart = np.subtract.outer(range(len(x)), range(len(x)))
    second = np.where(apart, 2 * (-1.0) ** apart / np.maximum(apart**2, 1), np.pi**2 / 3)
    return epsilon**2 / (2 * mass) * second / (x[1] - x[0]) ** 2


def test_a_coupled_well_away_from_the_origin_has_the_levels_of_a_grid():
    formula = "0.3*x + x^2 + 1.5*y^2 + 0.6*x*y + 0.5*x*y^2 - 0.3*x^3 + 0.4*x^4 + 0.5*y^4 + 0.1*y^6"
    levels = exact(job(formula, mass=[1.7, 0.6], states="overtones"))["levels"]
    x, y = np.linspace(-1.2, 0.9, 28), np.linspace(-1.2, 1.2, 28)
    potential = fgsmpi.Formula(formula, 2, 0.05).value(np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1))
    hamiltonian = np.kron(kinetic(x, 0.05, 1.7), np.eye(28)) + np.kron(np.eye(28), kinetic(y, 0.05, 0.6))
    energies = np.linalg.eigvalsh(hamiltonian + np.diag(potential.ravel()))
    assert levels.potential_minimum + levels.zero_point == pytest.approx(energies[0], abs=1e-6)
    assert np.abs(np.subtract.outer(levels.value, energies - energies[0])).min(axis=1).max() < 1e-6
    np.testing.assert_allclose(levels.value, levels.harmonic, rtol=0.06)
    assert levels.stderr.max() < 1e-6


def test_four_separate_modes_add_up_in_a_basis_too_large_to_diagonalise():
    terms = [f"{0.4 + 0.37 * k} * x{k}^2 + 0.3 * x{k}^3 + 0.5 * x{k}^4" for k in range(1, 5)]
    result = exact(job(" + ".join(terms), states=[[1, 0, 0, 0], [0, 1, 0, 1], [0, 0, 2, 0]]))
    x = np.linspace(-1.6, 1.6, 60)
    own = [
        np.linalg.eigvalsh(kinetic(x, 0.05, 1) + np.diag((0.4 + 0.37 * k) * x**2 + 0.3 * x**3 + 0.5 * x**4))
        for k in range(1, 5)
    ]
    expected = [
        sum(own[k][n] - own[k][0] for k, n in enumerate(quanta)) for quanta in result["levels"].quanta
    ]
    np.testing.assert_allclose(result["levels"].value, expected, atol=5e-7)
    assert int(result.notes[0].split()[1]) > 1000


def test_a_well_beside_a_hole_has_the_levels_of_its_perturbation_series():
    """For x²/2 + λx³, E = n + ½ − λ² (30n² + 30n + 11)/8 − 15λ⁴ (94n³ + 141n² + 109n + 31)/32 + O(λ⁶)."""
    result = exact(job("x^2/2 + 0.03*x^3", epsilon=1), tolerance=1e-10)
    n = np.array([0, 1])
    series = n + 0.5 - 0.03**2 * (30 * n**2 + 30 * n + 11) / 8
    series -= 15 * 0.03**4 * (94 * n**3 + 141 * n**2 + 109 * n + 31) / 32
    levels = result["levels"]
    np.testing.assert_allclose([levels.zero_point, levels.zero_point + levels.value[0]], series, atol=1e-5)
    assert not result.warnings


def test_a_level_above_the_barrier_is_said_not_to_converge():
    result = exact(job("x^2/2 + 0.1*x^3", epsilon=1, states=[[3]]))
    assert "3ν1: not converged" in result.warnings[0]


def test_a_morse_oscillator_has_its_levels_and_its_overtone_intensity():
    document = job("2.5 * (1 - exp(-0.8 * (x - 0.3)))^2", 0.07, 1.7, states=[[1], [2]], dipole="x")
    levels, quantum = exact(document)["levels"], 0.07 * 0.8 * np.sqrt(5 / 1.7)
    x, n = quantum / 10, np.array([1, 2])
    np.testing.assert_allclose(levels.value, quantum * n * (1 - x * (n + 1)), rtol=1e-6)
    ratio = x * (1 - 5 * x) / (1 - 3 * x) ** 2
    assert levels.intensity[1] / levels.intensity[0] == pytest.approx(ratio, rel=1e-4)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("sum(1 - cos(x[i]), i, 1, 7)", "four unless"),
        ("x1^4 + x40^4 + sum(x[i]^2, i, 1, 40)", "about six modes"),
    ],
)
def test_what_it_cannot_solve_is_refused(formula, message):
    with pytest.raises(fgsmpi.JobError, match=message):
        exact(job(formula))
