"""Towards Boltzmann's populations of the excitons, which MASH has in the limit of a weak, classical bath."""

import numpy as np
import pytest

import fgsmpi

MARKS = pytest.mark.trial


def check(job, cli):
    result = fgsmpi.run(job, overrides={"time.stop": "3 ps", "observe.population.tolerance": 0.02})
    matrix = np.diag([300, 380, 150, 0, 220, 400, 250]) - 80 * (np.eye(7, k=1) + np.eye(7, k=-1))
    energies, vectors = np.linalg.eigh(matrix)
    expected = vectors**2 @ np.exp(-energies / 208.5)
    assert result["population"].value[-50:].mean(axis=0) == pytest.approx(expected / expected.sum(), abs=0.05)
    assert result.warnings == ()
