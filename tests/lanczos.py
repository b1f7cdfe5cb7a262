"""A molecule's exact band at 0 K, with both surfaces anharmonic, by Lanczos's method in up to six modes."""

import tomllib
from typing import Any

import numpy as np
from ase import Atoms, data, units
from scipy.linalg import eigh_tridiagonal
from scipy.sparse.linalg import LinearOperator, eigsh
from scipy.spatial.transform import Rotation

import fgsmpi
from fgsmpi.units.quantities import read_unit
from tests.driving import plan
from tests.vibronic import band_of_lines

_WAVENUMBER = read_unit("cm^-1").value
_WALL = 1e5
"""In cm⁻¹. Far corners are out of the band's reach, and would only slow the iteration."""


def _setup(table: dict[str, Any]) -> fgsmpi.Setup:
    job = {"initial": {"kind": "vibration"}, "time": {"stop": 1, "step": 1}, "observe": [{"kind": "norm"}]}
    return plan(job | {"potential": table}).model.setup


def _to_initial_modes(first: dict[str, Any], final: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """The origin and the matrix of that map. The molecule must keep its symmetry, and so its frame."""
    import ase.io

    atoms: Any = ase.io.read(final["geometry"])
    masses = data.atomic_masses_common[Atoms(atoms).numbers] * units._amu / units._me
    here, there = (np.array(table["equilibrium"]) / units.Bohr for table in (first, final))
    here, there = (x - np.average(x, axis=0, weights=masses) for x in (here, there))
    turn = Rotation.align_vectors(there, here, masses)[0]
    vectors = turn.apply(np.reshape(first["vectors"], (-1, 3))).reshape(len(first["vectors"]), -1)
    shift = (there - turn.apply(here)) * np.sqrt(masses)[:, None]
    return vectors @ shift.ravel(), np.array(final["vectors"]) @ vectors.T


def lanczos_band(result: fgsmpi.Result, points: int = 10, steps: int = 300) -> np.ndarray:
    """On Gauss–Hermite points. Only the two force fields are those of fgs-mpi."""
    job = tomllib.loads(result.job)
    first, final, keys = job["initial"]["potential"], job["potential"], job["observe"][0]
    omega, lowering = np.array(final["wavenumbers"]), np.diag(np.sqrt(np.arange(1.0, points)), 1)
    nodes, basis = np.linalg.eigh((lowering + lowering.T) / np.sqrt(2))
    kinetic = basis.T @ np.diag(np.arange(points) + 0.5) @ basis - np.diag(nodes**2 / 2)
    m, (origin, matrix), setups = len(omega), _to_initial_modes(first, final), [_setup(first), _setup(final)]
    before, after = np.hstack(
        [
            (setups[0].potential.value(origin + x @ matrix), setups[1].potential.value(x))
            for some in np.array_split(np.arange(points**m), points**2)
            for x in [
                nodes[np.transpose(np.unravel_index(some, [points] * m))] / np.sqrt(omega * _WAVENUMBER)
            ]
        ]
    )
    before, after = (np.where(v < 0, _WALL, np.minimum(v / _WAVENUMBER, _WALL)) for v in (before, after))

    def applied(potential: np.ndarray, vector: np.ndarray) -> np.ndarray:
        image = potential * vector + (vector.reshape(-1, points) @ (omega[-1] * kinetic)).ravel()
        for k in range(m - 1):
            image += (omega[k] * kinetic @ vector.reshape(points**k, points, -1)).ravel()
        return image

    hamiltonian = LinearOperator((points**m,) * 2, lambda vector: applied(before, vector), dtype=float)
    (ground,), psi = eigsh(hamiltonian, 1, which="SA", v0=np.exp(-before / omega.mean()), tol=1e-5)
    vector, last, diagonal, beside = psi[:, 0], 0 * before, [], [0.0]
    for _ in range(steps):
        image = applied(after, vector) - beside[-1] * last
        diagonal.append(image @ vector)
        image -= diagonal[-1] * vector
        beside.append(float(np.linalg.norm(image)))
        vector, last = image / beside[-1], vector
    levels, states = eigh_tridiagonal(diagonal, beside[1:-1])
    gap = (final["energy"] - first["energy"]) / _WAVENUMBER
    if "origin" in keys:
        gap = setups[1].in_energy_unit(keys["origin"]) - (omega.sum() - sum(first["wavenumbers"])) / 2
    width = setups[1].in_energy_unit(keys["width"])
    return band_of_lines(result["band"].axes["energy"], gap + levels - ground, states[0] ** 2, width)
