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


def test_the_moments_give_back_the_dipole():
    one, two, first, both, second = (
        " ".join(f"{part:.6E}".replace("E", "D") for part in moment) for moment in exact_moments()
    )
    harmonic = 2.50664 * 2.541746**2 * OMEGA * np.array([0.05, 0.07]) ** 2 / 2
    text = f""" Entering Gaussian System
 : QUADRATIC FORCE CONSTANTS IN NORMAL MODES :
  1 1 3100.0
  2 2 1300.0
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
    Path("whole.log").write_text(text)
    found = read_force_field(Path("whole.log")).dipole
    assert found.keys() == DIPOLE.keys()
    for modes, value in DIPOLE.items():
        assert found[modes] == pytest.approx(value, abs=0.01 * np.linalg.norm(value))
    Path("cut.log").write_text(text.partition(" Electric dipole : Combination")[0])
    assert not read_force_field(Path("cut.log")).dipole
