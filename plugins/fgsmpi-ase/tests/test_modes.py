"""Coriolis shifts, symmetry labels, and the fields of nearly linear chains."""

from collections import Counter
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms, build
from fgsmpi_ase import MoleculeOptions
from scipy.spatial.transform import Rotation

import fgsmpi


def built(atoms, **keys):
    atoms = build.molecule(atoms) if isinstance(atoms, str) else atoms
    atoms.positions = Rotation.from_rotvec([0.4, -1.2, 0.7]).apply(atoms.positions) + 1
    atoms.write(Path("a.xyz"))
    options = MoleculeOptions(geometry="a.xyz", arguments={"accuracy": 0.01}, **keys).prepare()
    setup = fgsmpi.Setup(len(options.wavenumbers), 1.0)
    return options, options.build(setup), setup


@pytest.mark.parametrize(
    ("name", "keys"), [("H2O", {"masses": [16, 1, 2], "surface": "harmonic"}), ("HCN", {})]
)
def test_coriolis_shifts_are_the_means_of_watsons_operator(name, keys):
    """Here the vibrational angular momentum is Σ d × p over the atoms, as matrices in a harmonic basis."""
    options, potential, _ = built(name, **keys)
    minimum, size = options.minimum(), 4
    m, lower = len(minimum.frequencies), np.diag(np.sqrt(np.arange(1, size)), 1)
    down = np.array(
        [reduce(np.kron, [lower if k == j else np.eye(size) for k in range(m)]) for j in range(m)]
    )
    up, roots = down.swapaxes(1, 2), np.sqrt(minimum.frequencies)[:, None, None]
    moments, axes = Atoms(positions=minimum.positions, masses=minimum.masses).get_moments_of_inertia(True)
    modes = minimum.vectors.reshape(m, -1, 3) @ axes.T
    d, p = (
        np.einsum("mak,mij->kaij", modes, x / np.sqrt(2)) for x in ((up + down) / roots, (up - down) * roots)
    )
    means = np.zeros(size**m)
    for axis in np.flatnonzero(moments > 1):
        momentum = np.sum(d[axis - 2] @ p[axis - 1] - d[axis - 1] @ p[axis - 2], axis=0)
        means += np.sum(momentum**2, axis=0) / (2 * moments[axis])
    quanta = np.array([*np.eye(m), 2 * np.eye(m)[0], np.ones(m), np.zeros(m)], dtype=int)
    expected = means[np.ravel_multi_index(quanta.T, [size] * m)] - means[0]
    assert expected.max() > 5 / 219474.63
    np.testing.assert_allclose(potential.coriolis_shifts(quanta), expected, atol=1e-10)


@pytest.mark.parametrize(
    ("name", "keys", "expected"),
    [
        ("H2O", {"surface": "harmonic"}, "a1 a1 b2"),
        ("H2O", {"masses": [16, 1, 2]}, "a' a' a'"),
        ("H2CO", {"modes": [2, 1, 4]}, "b2 b1 a1"),
        ("NH3", {}, "a1 e e a1 e e"),
        ("CH4", {}, "t2 t2 t2 e e a1 t2 t2 t2"),
        ("C2H2", {}, "πg πg πu πu σg+ σu+ σg+"),
        ("HCN", {}, "π π σ+ σ+"),
    ],
)
def test_symmetry_labels(name, keys, expected):
    assert built(name, **keys)[1].symmetry_labels() == expected.split()


def test_ethylene_has_mullikens_axes():
    expected = {"ag": 3, "au": 1, "b1u": 2, "b2g": 1, "b2u": 2, "b3g": 2, "b3u": 1}
    assert Counter(built("C2H4")[1].symmetry_labels()) == expected


def test_the_field_of_a_nearly_linear_chain():
    """Its N=N=N has 169°. The built potential is compared with the calculator in the ground state."""
    azide = Atoms("N3H", [[0, 0, 0], [1.24, 0, 0], [2.37, 0.15, 0], [-0.35, 0.95, 0]])
    options, field, setup = built(azide, surface="curvilinear")
    x = np.random.default_rng(1).normal(size=(16, 6)) / np.sqrt(2 * field.frequencies)
    true = options.model_copy(update={"surface": "direct"}).build(fgsmpi.Setup(6, 1.0))
    assert np.std(field.evaluate(x, 0)[0] - true.evaluate(x, 0)[0]) * 219474.63 < 15
    assert not setup.warnings


def test_a_field_that_fits_badly_is_a_warning():
    acid = Atoms("NCOH", [[0, 0, 0], [1.214, 0, 0], [2.37, 0.15, 0], [-0.56, 0.82, 0]])
    assert "force field fits this molecule badly" in built(acid, surface="curvilinear")[2].warnings[0]
