"""The dipole as a cubic series in dimensionless q, in atomic units, from the points of `quartic.stencil`."""

import itertools

import numpy as np

from .quartic import STEP

Derivatives = dict[tuple[int, ...], np.ndarray]
"""The three components of each, by its modes."""

_NEGLIGIBLE = 1e-7


def derivatives(dipoles: np.ndarray, lengths: np.ndarray) -> Derivatives:
    """The new q are the stencil's over `lengths`. Points on the axes alone give the first derivatives."""
    m, h = len(lengths), STEP
    origin, lines = dipoles[0], dipoles[1 : 1 + 4 * m].reshape(m, 4, 3)
    planes = dipoles[1 + 4 * m :][: 2 * m * (m - 1)].reshape(-1, 2, 2, 3)
    found: Derivatives = {}
    for i, (up, down, far_up, far_down) in enumerate(lines):
        found[(i,)] = (8 * (up - down) - (far_up - far_down)) / (12 * h)
        found[i, i] = (16 * (up + down) - (far_up + far_down) - 30 * origin) / (12 * h**2)
        found[i, i, i] = (far_up - far_down - 2 * (up - down)) / (2 * h**3)
    for (i, j), corners in zip(itertools.combinations(range(m), 2), planes, strict=False):
        found[i, j] = (corners[0, 0] - corners[0, 1] - corners[1, 0] + corners[1, 1]) / (4 * h**2)
        for twice, once, square in ((i, j, corners), (j, i, corners.swapaxes(0, 1))):
            bend_up, bend_down = square.sum(axis=0) - 2 * lines[once, :2]
            found[tuple(sorted((twice, twice, once)))] = (bend_up - bend_down) / (2 * h**3)
    return {modes: value * lengths[list(modes)].prod() for modes, value in found.items()}


def to_lines(found: Derivatives) -> str:
    """A line `i j … x y z` for each derivative."""
    return "".join(
        f"{' '.join(map(str, modes))} {' '.join(f'{part:z.8f}' for part in value)}\n"
        for modes, value in found.items()
        if len(modes) == 1 or np.abs(value).max() > _NEGLIGIBLE
    )


def from_lines(text: str) -> Derivatives:
    rows = [line.split() for line in text.splitlines() if line.strip()]
    return {tuple(map(int, row[:-3])): np.array(row[-3:], dtype=float) for row in rows}
