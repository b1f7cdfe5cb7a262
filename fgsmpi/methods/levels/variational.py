"""Eigenvalues of H = Σ ω p²/2 + V(q) in a basis of harmonic states.

The basis holds all states up to a total of quanta, and grows until the levels stop moving. A Taylor
series has holes, where V falls without bound, and a large basis puts false states into them. So a level is
the eigenstate with the most weight on its harmonic state, not the one at some place in the order, and
its value is taken where it depends least on the size of the basis.
"""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from fgsmpi import JobError
from fgsmpi.common.arrays import Floats, Indices
from fgsmpi.formula.polynomial import Polynomial

from .level_list import MIXING

Operator = Polynomial | Callable[[Floats], Floats]
"""A function of the dimensionless coordinates. One that is no polynomial takes points (n, m)."""

_MOST_ENTRIES = 6e7
"""Basis states, times distinct changes of quanta or points of a quadrature."""
_SPARE_NODES = 4
_MOST_STATES = 200_000
_MOST_QUANTA = 200
_DENSE = 400
"""The basis states that are diagonalised outright."""
_MOST_ITERATIONS = 40


@dataclass(frozen=True)
class Eigenstate:
    energy: float
    weight: float
    """Of the harmonic state that it is assigned to."""
    others: list[tuple[float, float]]
    """The energy and weight of each other eigenstate with much of that harmonic state."""
    vector: Floats
    moment: Any = np.nan
    """The dipole's components between it and the ground state."""


@dataclass(frozen=True)
class Solution:
    states: list[Eigenstate]
    errors: Floats
    """How far each energy moved when the basis last grew."""
    quanta: int
    size: int
    """Of the largest basis."""


def solve(
    frequencies: Floats,
    potential: Operator,
    states: Indices,
    tolerance: float,
    dipole: Sequence[Operator] = (),
) -> Solution:
    """`potential` is V less the harmonic one, and `tolerance` is an energy. With the components of a
    `dipole`, the first state must be the ground state."""
    modes = len(frequencies)
    totals = list(_totals(int(states.sum(axis=1).max()), modes, [potential, *dipole]))
    if len(totals) < 3:
        raise JobError(
            f"no exact solver fits: a basis for these states of {modes} modes is too large. The variational "
            "solver takes about six modes, or four unless V and the dipole are polynomials. "
            "Try --solver perturbative."
        )
    best: list[Eigenstate] = []
    errors, worse = np.full(len(states), np.inf), np.zeros(len(states), dtype=int)
    for total in totals:
        basis = _basis(len(frequencies), total)
        targets = np.array([np.flatnonzero((basis == state).all(axis=1))[0] for state in states])
        hamiltonian = _matrix(potential, basis) + sparse.diags((basis + 0.5) @ frequencies)
        found = _eigenstates(hamiltonian.tocsr(), targets, tolerance)
        if dipole:
            images = np.array([_matrix(part, basis) @ found[0].vector for part in dipole])
            found = [replace(state, moment=images @ state.vector) for state in found]
        energies = np.array([state.energy for state in found])
        if not best:
            best, previous = found, energies
            continue
        moves, previous = np.abs(energies - previous), energies
        better = moves < errors
        best = [new if improves else old for new, old, improves in zip(found, best, better, strict=True)]
        errors, worse = np.minimum(errors, moves), np.where(better, 0, worse + 1)
        if np.all((errors < tolerance) | (worse >= 3)):
            break
    return Solution(best, errors, total, len(basis))


def _totals(highest: int, modes: int, operators: Sequence[Operator]) -> Iterator[int]:
    """The total quanta of each basis, in even steps, since a symmetric potential connects no others."""
    total, by_quadrature = highest + 2, any(map(callable, operators))
    shifts = 1 if callable(operators[0]) else len(_by_shift(operators[0], modes))
    while total <= _MOST_QUANTA + highest:
        size = math.comb(total + modes, modes)
        entries = size * max(shifts, by_quadrature * (total + _SPARE_NODES) ** modes)
        if size > _MOST_STATES or entries > _MOST_ENTRIES:
            return
        yield total
        total += 2 * (1 + total // 16)


def _basis(modes: int, total: int) -> Indices:
    """(state, mode), in lexical order."""
    basis = np.zeros((1, 0), dtype=np.int64)
    for _ in range(modes):
        room = total - basis.sum(axis=1) + 1
        last = np.arange(room.sum()) - np.repeat(np.cumsum(room) - room, room)
        basis = np.column_stack([np.repeat(basis, room, axis=0), last])
    return basis


Terms = list[tuple[float, Counter[int]]]


def _by_shift(terms: Polynomial, modes: int) -> dict[tuple[int, ...], Terms]:
    """For each change of quanta in the upper triangle, the terms that can make it, with their powers."""
    by_shift = defaultdict(list)
    for monomial, value in terms.items():
        powers = Counter(monomial)
        for shift in itertools.product(*(range(-powers[k], powers[k] + 1, 2) for k in range(modes))):
            if shift >= (0,) * modes:
                by_shift[shift].append((value, powers))
    return by_shift


def _by_quadrature(function: Callable[[Floats], Floats], basis: Indices) -> Any:
    """A function's matrix, on the Gauss–Hermite points of each mode, which are the eigenvalues of q."""
    ladder = np.diag(np.sqrt(np.arange(1, basis.max() + _SPARE_NODES) / 2), 1)
    nodes, values = np.linalg.eigh(ladder + ladder.T)
    places = np.indices([len(nodes)] * basis.shape[1]).reshape(basis.shape[1], -1)
    states = math.prod(values[np.ix_(quanta, own)] for quanta, own in zip(basis.T, places, strict=True))
    weights = function(nodes[places.T])
    if not np.isfinite(weights).all():
        raise JobError(
            "no exact solver fits: V or the dipole is not finite within reach of the variational basis. "
            "Try --solver perturbative, or a larger --tolerance."
        )
    return sparse.csr_array(states * weights @ np.transpose(states))


def _matrix(operator: Operator, basis: Indices) -> Any:
    if callable(operator):
        return _by_quadrature(operator, basis)
    by_shift = _by_shift({(): 0.0} | {key: value for key, value in operator.items() if value}, basis.shape[1])
    total, totals = int(basis.max()), basis.sum(axis=1)
    degree = max(max(powers.values(), default=0) for terms in by_shift.values() for _, powers in terms)
    # With room above the basis, the powers of this matrix are exact within it.
    ladder = np.diag(np.sqrt(np.arange(1, total + degree + 1) / 2), 1)
    powers_of_q = [np.linalg.matrix_power(ladder + ladder.T, power) for power in range(degree + 1)]

    def fitting(shift: Indices) -> np.ndarray:
        """Which states stay in the basis when their quanta change by this."""
        fits = totals + shift.sum() <= total
        for mode in np.flatnonzero(shift < 0):
            fits &= basis[:, mode] >= -shift[mode]
        return fits

    rows, columns, values = [], [], []
    for shift, terms in by_shift.items():
        fits = fitting(np.array(shift))
        start = basis[fits]
        entries = np.zeros(len(start))
        for value, powers in terms:
            factors = (powers_of_q[n][start[:, k], start[:, k] + shift[k]] for k, n in powers.items())
            entries += value * math.prod(factors)
        # Adding a shift keeps the lexical order, so the ends are the states that fit the opposite shift.
        ends = fitting(-np.array(shift))
        rows.append(np.flatnonzero(fits).astype(np.int32))
        columns.append(np.flatnonzero(ends).astype(np.int32))
        values.append(entries if any(shift) else entries / 2)
    places = np.concatenate(rows), np.concatenate(columns)
    half = sparse.csr_array((np.concatenate(values), places), shape=(len(basis),) * 2)
    return (half + half.T).tocsr()


def _eigenstates(hamiltonian: Any, targets: Indices, tolerance: float) -> list[Eigenstate]:
    """For each of the basis states `targets`. Symmetry splits the matrix into blocks, solved one by one."""
    from scipy.sparse.csgraph import connected_components

    blocks = connected_components(hamiltonian, directed=False)[1]
    found: dict[int, Eigenstate] = {}
    for block in np.unique(blocks[targets]):
        members, own = np.flatnonzero(blocks == block), targets[blocks[targets] == block]
        states = _davidson(hamiltonian[members][:, members], np.searchsorted(members, own), tolerance)
        for target, state in zip(own, states, strict=True):
            found[target] = replace(state, vector=np.bincount(members, state.vector, len(blocks)))
    return [found[target] for target in targets]


def _davidson(matrix: Any, targets: Indices, tolerance: float) -> list[Eigenstate]:
    """Davidson's method, following the eigenvectors that have weight on the targets.

    The subspace is the basis states of lowest energy, and corrections that lie outside them.
    """
    from scipy.optimize import linear_sum_assignment

    diagonal = matrix.diagonal()
    inner = np.union1d(np.argsort(np.abs(diagonal - diagonal[targets].min()))[:_DENSE], targets)
    inner_columns = matrix[inner].T.tocsr()
    inner_block = inner_columns[inner].toarray()
    corrections = images = np.zeros((len(diagonal), 0))
    for _ in range(_MOST_ITERATIONS):
        coupling = images[inner]
        projected = np.block([[inner_block, coupling], [coupling.T, corrections.T @ images]])
        energies, vectors = np.linalg.eigh(projected)
        weights = vectors[np.searchsorted(inner, targets)] ** 2
        assigned = linear_sum_assignment(weights, maximize=True)[1]
        strong = weights >= MIXING * weights[np.arange(len(targets)), assigned][:, None]
        followed = np.flatnonzero(strong.any(axis=0))
        inside, outside = np.split(vectors[:, followed], [len(inner)])
        residuals = inner_columns @ inside + images @ outside - corrections @ outside * energies[followed]
        residuals[inner] = 0
        gaps = energies[followed] - diagonal[:, None]
        steps = residuals / np.copysign(np.maximum(np.abs(gaps), tolerance), gaps)
        # Each of these sums bounds what second order would add to an energy.
        steps = steps[:, np.abs(residuals * steps).sum(axis=0) > tolerance / 100]
        if not steps.size:
            break
        steps /= np.linalg.norm(steps, axis=0)
        for _ in range(2):
            steps -= corrections @ (corrections.T @ steps)
        directions, sizes, _ = np.linalg.svd(steps, full_matrices=False)
        directions = directions[:, sizes > 1e-6]
        corrections, images = np.hstack([corrections, directions]), np.hstack([images, matrix @ directions])
    whole = corrections[:, : len(vectors) - len(inner)] @ vectors[len(inner) :, assigned]
    whole[inner] += vectors[: len(inner), assigned]
    return [
        Eigenstate(
            float(energies[own]),
            float(row[own]),
            [(float(energies[k]), float(row[k])) for k in np.flatnonzero(marks) if k != own],
            vector,
        )
        for own, row, marks, vector in zip(assigned, weights, strong, whole.T, strict=True)
    ]
