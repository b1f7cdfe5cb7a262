"""Levels and intensities by VPT2, with the resonances diagonalised (GVPT2).

The matrix of `effective.py` is formed between the wanted states and those that resonances lead to.
"""

import heapq
import itertools
import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from fgsmpi.common.arrays import Floats, Indices
from fgsmpi.states.vpt2.effective import Effective, Modes
from fgsmpi.states.vpt2.taylor import Series

from .level_list import MIXING, Estimate, Level, intensities

_LEAST_AMPLITUDE = 0.02
_MOST_PARTNERS = 1500
"""The states that join the wanted ones and their Fermi partners, strongest first."""
_BRIGHT = 0.01
"""Of the strongest intensity. A weaker line that no wanted state is assigned to is not listed."""


def _couplings(effective: Effective, state: Modes) -> Iterator[tuple[Modes, float, float]]:
    """Each state that a term leads to, the matrix element, and the amplitude that the term mixes in."""
    counts = Counter(state)
    for size in (1, 2):
        for gone in itertools.combinations_with_replacement(counts, size):
            rest, ways = list(state), 1
            for mode in gone:
                ways *= rest.count(mode)
                if ways:
                    rest.remove(mode)
            for made, coefficient, amplitude in effective.terms(gone) if ways else ():
                other, more = rest.copy(), ways
                for mode in made:
                    other.append(mode)
                    more *= other.count(mode)
                yield tuple(sorted(other)), coefficient * math.sqrt(more), amplitude


def _matrix(effective: Effective, wanted: list[Modes]) -> tuple[list[Modes], Any]:
    """The basis, which starts with the wanted states; and the rows, columns and values of H − E₀."""
    rows = {state: list(_couplings(effective, state)) for state in wanted}
    queue = [
        # The partners of a Fermi term come first, since it stands in no denominator.
        (-2.0 if abs(len(other) - len(state)) == 1 else -amplitude, other, amplitude)
        for state in wanted
        for other, _, amplitude in rows[state]
    ]
    heapq.heapify(queue)
    room = _MOST_PARTNERS
    while queue and room and -queue[0][0] > _LEAST_AMPLITUDE:
        rank, state, amplitude = heapq.heappop(queue)
        if state not in rows:
            rows[state], room = list(_couplings(effective, state)), room - (rank >= -1)
            for other, _, share in rows[state]:
                if other not in rows and amplitude * share > _LEAST_AMPLITUDE:
                    heapq.heappush(queue, (-amplitude * share, other, amplitude * share))
    place = {state: index for index, state in enumerate(rows)}
    entries = [(place[a], place[b], value) for a, row in rows.items() for b, value, _ in row if b in place]
    return list(rows), map(np.array, zip(*entries, strict=True))


def _blocks(size: int, rows: Indices, columns: Indices) -> Indices:
    """For each state, the first that a chain of entries joins it to. SciPy would outlast a small job."""
    labels = np.arange(size)
    while (labels[rows] != labels[columns]).any():
        np.minimum.at(labels, np.append(rows, columns), labels[np.append(columns, rows)])
    return labels


def assigned_columns(weights: Floats) -> Indices:
    """A different column for each row, so that they have the most weight together."""
    if len(set(best := weights.argmax(axis=1))) < len(best):
        from scipy.optimize import linear_sum_assignment

        best = linear_sum_assignment(weights, maximize=True)[1]
    return best


def solve(series: Series, quanta: Indices) -> Estimate:
    """`quanta` is (state, mode), and starts with the ground state."""
    effective = Effective(series)
    states = [tuple(np.repeat(range(len(counts)), counts).tolist()) for counts in quanta]
    wanted = [state for state in states if state]
    basis, (rows, columns, values) = _matrix(effective, wanted)
    moments = np.full((len(basis), 3), 0.0 if series.dipole else np.nan)
    if series.dipole:
        by_quanta = effective.moments()
        for index, state in enumerate(basis):
            moments[index] = by_quanta[len(state) - 1][state] if len(state) < 3 else 0
    found: dict[Modes, Level] = {(): Level(0.0, 0.0)}
    partners = []
    blocks = _blocks(len(basis), rows, columns)
    for block in np.unique(blocks[: len(wanted)]):
        members = np.flatnonzero(blocks == block)
        inside, matrix = blocks[rows] == block, np.zeros((len(members),) * 2)
        np.add.at(matrix, tuple(members.searchsorted([rows[inside], columns[inside]])), values[inside])
        energies, vectors = np.linalg.eigh(matrix)
        brightness = intensities(energies, vectors.T @ moments[members])
        weights = vectors[members < len(wanted)] ** 2
        assigned = assigned_columns(weights)
        for member, row, own in zip(members, weights, assigned, strict=False):
            apart = np.abs(energies - energies[own]) > effective.blur
            strong = np.flatnonzero(apart & (row >= MIXING * row[own]))
            others = [(energies[k], row[k] / row[own]) for k in strong]
            found[basis[member]] = Level(
                energies[own], 0.0, bool(others), other_peaks=others, intensity=brightness[own]
            )
        partners.append(np.delete(np.column_stack([energies, brightness]), assigned, axis=0))
    # Past the top of a series, a level would lie below the ground level.
    levels = [found[state] if found[state].energy >= 0 else Level() for state in states[1:]]
    levels, lines = [Level(effective.zero_point, 0.0), *levels], np.vstack(partners)
    lines = lines[lines[:, 0] > 0]
    return Estimate(levels, lines[lines[:, 1] > _BRIGHT * max(found[state].intensity for state in wanted)])
