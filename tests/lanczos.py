"""A molecule's exact band in some six modes, by Lanczos's method."""

import functools
import tomllib

import numpy as np
from scipy.linalg import eigh_tridiagonal

import fgsmpi
from fgsmpi.job.overrides import with_values
from fgsmpi.units.quantities import read_unit
from tests.driving import plan
from tests.vibronic import band_of_lines

_WAVENUMBER = read_unit("cm^-1").value


def lanczos_band(result: fgsmpi.Result, points: int = 10, steps: int = 300) -> np.ndarray:
    """At 0 K, on Gauss–Hermite points. Only V and ψ₀ are those of fgs-mpi."""
    job = tomllib.loads(result.job)
    setup = plan(with_values(job, {"time.step": job["time"]["stop"]})).model.setup
    omega, lowering = np.array(job["potential"]["wavenumbers"]), np.diag(np.sqrt(np.arange(1.0, points)), 1)
    nodes, basis = np.linalg.eigh((lowering + lowering.T) / np.sqrt(2))
    kinetic = basis.T @ np.diag(np.arange(points) + 0.5) @ basis - np.diag(nodes**2 / 2)
    m, weights = len(omega), basis[0] * np.exp(nodes**2 / 2)
    places = np.array_split(np.arange(points**m), points**2)
    potential, psi = np.hstack(
        [
            (setup.potential.value(x) / _WAVENUMBER, setup.initial.wavefunction(x).real)
            for some in places
            for x in [
                nodes[np.transpose(np.unravel_index(some, [points] * m))] / np.sqrt(omega * _WAVENUMBER)
            ]
        ]
    )
    psi *= functools.reduce(np.kron, [weights] * m)
    # Far corners are out of the band's reach, and would only slow the iteration.
    potential = np.where(potential < 0, 1e5, np.minimum(potential, 1e5))
    vector, last, diagonal, beside = psi / np.linalg.norm(psi), 0 * psi, [], [0.0]
    for _ in range(steps):
        image = potential * vector - beside[-1] * last
        for k in range(m - 1):
            image += (omega[k] * kinetic @ vector.reshape(points**k, points, -1)).ravel()
        image += (vector.reshape(-1, points) @ (omega[-1] * kinetic)).ravel()
        diagonal.append(image @ vector)
        image -= diagonal[-1] * vector
        beside.append(float(np.linalg.norm(image)))
        vector, last = image / beside[-1], vector
    levels, states = eigh_tridiagonal(diagonal, beside[1:-1])
    origin, width = (setup.in_energy_unit(job["observe"][0][key]) for key in ("origin", "width"))
    lines = origin + levels - omega.sum() / 2
    return band_of_lines(result["band"].axes["energy"], lines, states[0] ** 2, width)
