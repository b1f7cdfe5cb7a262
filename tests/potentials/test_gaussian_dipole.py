"""The dipole that a Gaussian log's transition moments imply."""

from pathlib import Path

import numpy as np
import pytest

from fgsmpi.potentials.force_field import read_force_field

OMEGA, CUBIC = np.array([3100.0, 1300.0]), {(0, 0, 0): -90.0, (0, 1, 1): 30.0}
DIPOLE = {
    (0,): [0.03, 0, 0.04],
    (1,): [0, 0.07, 0],
    (0, 0): [2e-4, 0, -3e-4],
    (0, 1): [0, 5e-4, 0],
    (1, 1): [0, 0, 4e-4],
}


def exact_moments():
    """By state, in a basis of 8 × 8 harmonic states."""
    ladder = np.diag(np.sqrt(np.arange(1, 8) / 2), 1)
    a, b = np.kron(ladder + ladder.T, np.eye(8)), np.kron(np.eye(8), ladder + ladder.T)
    harmonic = np.diag(np.add.outer(OMEGA[0] * np.arange(8), OMEGA[1] * np.arange(8)).ravel())
    vectors = np.linalg.eigh(harmonic + CUBIC[0, 0, 0] * a @ a @ a / 6 + CUBIC[0, 1, 1] * a @ b @ b / 2)[1]
    states = {index: vectors[:, np.abs(vectors[index]).argmax()] for index in (0, 8, 1, 16, 9, 2)}
    ground, *excited = (vector * np.sign(vector[index]) for index, vector in states.items())
    operators = a, b, a @ a / 2, a @ b, b @ b / 2
    return np.array([[ground @ each @ state for each in operators] for state in excited]) @ list(
        DIPOLE.values()
    )


def log(moments, omega=OMEGA):
    one, two, first, both, second = (
        " ".join(f"{part:.6E}".replace("E", "D") for part in moment) for moment in moments
    )
    harmonic = 2.50664 * 2.541746**2 * omega * np.array([0.05, 0.07]) ** 2 / 2
    return f""" Entering Gaussian System
 : QUADRATIC FORCE CONSTANTS IN NORMAL MODES :
  1 1 {omega[0]}
  2 2 {omega[1]}
 Num. of 2nd derivatives larger than 0.1D-04: 2 over 3
 : CUBIC FORCE CONSTANTS IN NORMAL MODES :
  1 1 1 -90.0
  2 2 1 30.0
 Num. of 3rd derivatives larger than 0.1D-04: 2 over 4
 : QUARTIC FORCE CONSTANTS IN NORMAL MODES :
 Num. of 4th derivatives larger than 0.1D-04: 0 over 5
 Electric dipole : Fundamental Bands
  1(1) {one}
  2(1) {two}

 Electric dipole : Overtones
  1(2) {first}
  2(2) {second}

 Electric dipole : Combination Bands
  2(1) 1(1) {both}

 Mode(n) E(harm) E(anharm) I(harm) I(anharm)
  1(1) 3100.0 3099.0 {harmonic[0]:.6f} 1.0
  2(1) 1300.0 1299.0 {harmonic[1]:.6f} 1.0
"""


def test_the_moments_give_back_the_dipole():
    text = log(exact_moments())
    Path("whole.log").write_text(text)
    found = read_force_field(Path("whole.log")).dipole
    assert found.keys() == DIPOLE.keys()
    for modes, value in DIPOLE.items():
        assert found[modes] == pytest.approx(value, abs=0.01 * np.linalg.norm(value))
    Path("cut.log").write_text(text.partition(" Electric dipole : Combination")[0])
    assert not read_force_field(Path("cut.log")).dipole


@pytest.mark.parametrize("amplitude", [0.6, 2**0.5, -3, 6])
def test_a_resonance_that_is_not_listed_neither_reverses_nor_turns_the_dipole(amplitude):
    """The moments are those of perturbation theory in a resonance of ν1 and 2ν2, as Gaussian prints them."""
    omega = np.array([2600 + CUBIC[0, 1, 1] / 4 / amplitude, 1300])
    one, overtone = np.array(DIPOLE[0,]) / 2**0.5, np.array([2e-3, 0, -2e-3])
    moments = np.zeros((5, 3))
    moments[0], moments[1] = (
        (1 - amplitude**2 / 2) * one + amplitude * overtone,
        np.array(DIPOLE[1,]) / 2**0.5,
    )
    moments[4] = overtone - amplitude * one
    Path("near.log").write_text(log(moments, omega))
    found = read_force_field(Path("near.log")).dipole
    assert found[0,] == pytest.approx(DIPOLE[0,], abs=1e-5)
    assert found[1, 1] == pytest.approx(8**0.5 * overtone, abs=3e-4)
