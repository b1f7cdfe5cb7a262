"""The true vibrational states of an initial surface, in the basis of its self-consistent oscillator."""

import functools
import itertools
import math
from typing import Any

import numpy as np

from fgsmpi import Setup
from fgsmpi.common.arrays import Floats, Indices

_SIZES = {1: (40, 80, 160, 320), 2: (150, 400, 1000, 2000), 3: (300, 700, 1500, 3000)}
_OUTER = 0.3
"""The share of the basis, at its top, in which a converged state has next to no weight."""
_POINTS_AT_ONCE = 2**12


def true_states(
    oscillator: Any, setup: Setup, left_out: float
) -> tuple[list[tuple[float, float, Any]], float]:
    """(probability, level, ψ) for the likeliest; and how much of their amplitude the basis may miss."""
    for size in _SIZES[setup.dimension]:
        quanta = _basis(oscillator.frequencies, size)
        energies, vectors = np.linalg.eigh(_hamiltonian(oscillator, quanta, setup))
        outer = np.sum(vectors[-round(_OUTER * len(quanta)) :] ** 2, axis=0)
        # What lies mostly out there is in a hole of the surface, or in its continuum.
        energies, vectors, outer = energies[outer < 0.3], vectors[:, outer < 0.3], outer[outer < 0.3]
        shares = np.exp((energies[0] - energies) / (oscillator.temperature or 1e-300))
        count = np.searchsorted(np.cumsum(shares), (1 - left_out) * shares.sum()) + 1
        shares = shares[:count] / shares[:count].sum()
        if (missed := float(shares @ np.sqrt(outer[:count]))) < 4 * left_out and count < len(energies):
            break
    states = (functools.partial(_wavefunction, oscillator, quanta, vector) for vector in vectors.T)
    return list(zip(shares, energies, states, strict=False)), missed


def _basis(frequencies: Floats, size: int) -> Indices:
    """The lowest states, (state, mode). A stiff mode is the more anharmonic, so its quanta count for less."""
    costs = np.sqrt(frequencies / frequencies.max())
    top = (math.factorial(len(costs)) * size * costs.prod()) ** (1 / len(costs))
    quanta = np.array(list(itertools.product(*(range(int(top / cost) + 1) for cost in costs))))
    return quanta[np.argsort(quanta @ costs, kind="stable")[:size]]


def _hamiltonian(oscillator: Any, quanta: Indices, setup: Setup) -> Floats:
    """The oscillator's own, and the rest of V by Gauss–Hermite quadrature."""
    well, roots = oscillator.harmonic.well, np.sqrt(setup.mass)
    shape, counts = setup.epsilon * oscillator.well.frequencies, quanta.max(axis=0) + 4
    rules = [np.linalg.eigh(np.diag(np.sqrt(np.arange(1, count) / 2), -1)) for count in counts]
    y = np.stack(np.meshgrid(*(nodes for nodes, _ in rules), indexing="ij"), axis=-1).reshape(-1, len(counts))
    along_modes = (oscillator.well.position + y @ oscillator.from_y.T - well.position) * roots @ well.modes
    x = well.own_position + along_modes @ well.own_modes.T / roots
    with np.errstate(all="ignore"):
        rise = well.surface.value(x) - well.surface.value(well.own_position[None])
    # Below the minimum is a hole, or another well. A steep wall would only cost digits.
    wall = 4 * shape @ counts
    rest = (np.where(rise > -1e-3 * shape.min(), np.minimum(rise, wall), wall) - y**2 @ shape / 2).reshape(
        counts
    )
    for _, vectors in rules:
        rest = np.tensordot(rest, vectors[:-3, None] * vectors[:-3], (0, 2))
    places = [place for column in quanta.T for place in (column[:, None], column)]
    return rest[*places] + np.diag(well.energy + (quanta + 0.5) @ shape)


def _wavefunction(oscillator: Any, quanta: Indices, vector: Floats, x: Floats) -> Any:
    """Moved and boosted as the job's state is."""
    coefficients, values = np.zeros(quanta.max(axis=0) + 1), []
    coefficients[*quanta.T] = vector
    for y in np.array_split((x - oscillator.position) @ oscillator.to_y.T, len(x) // _POINTS_AT_ONCE + 1):
        functions = [
            _hermite_functions(count, along) for count, along in zip(coefficients.shape, y.T, strict=True)
        ]
        total = np.tensordot(coefficients, functions[0], (0, 0))
        for each in functions[1:]:
            total = np.einsum("k...n,kn->...n", total, each)
        values.append(total)
    boost = np.exp(1j * (x - oscillator.position) @ oscillator.momentum / oscillator.epsilon)
    return np.concatenate(values) * boost * math.sqrt(abs(np.linalg.det(oscillator.to_y)))


def _hermite_functions(count: int, y: Floats) -> Floats:
    functions = np.zeros((count, len(y)))
    functions[0] = np.exp(-(y**2) / 2) / math.pi**0.25
    for n in range(1, count):
        functions[n] = math.sqrt(2 / n) * y * functions[n - 1] - math.sqrt(1 - 1 / n) * functions[n - 2]
    return functions


def acted_on(wavefunction: Any, operator: Any, setup: Setup, x: Floats) -> Any:
    """Ôψ, for the coefficients of Ô in 1, x and p."""
    of_x, of_p = np.split(operator[1:], 2)
    result = (operator[0] + x @ of_x) * wavefunction(x)
    for phase, direction in ((1, of_p.real), (1j, of_p.imag)):
        if direction.any():
            step = 1e-4 / np.linalg.norm(direction / setup.width)
            slope = (wavefunction(x + step * direction) - wavefunction(x - step * direction)) / (2 * step)
            result = result - 1j * phase * setup.epsilon * slope
    return result
