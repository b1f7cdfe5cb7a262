"""Cubic and quartic force constants from differences of the gradient.

With dimensionless normal coordinates q, V = Σ ω q²/2 + Σ φ Π qⁿ/n!, where each set of modes is listed once.
All energies are in cm⁻¹. The terms of up to three different modes take 2m² + 2m + 1 gradients. Those of four
take some m³/7 more and number m⁴/24, so a large molecule goes without them, as in Gaussian's fields.
"""

import itertools
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

Constants = dict[tuple[int, ...], float]
"""φ by its modes, from 0, in rising order and with repeats."""

# At a quarter of the ground state's width, the sixth derivative and an SCF's noise each change the quartic
# constant of an O–H stretch by about 0.3 %.
STEP = 0.25
_NEGLIGIBLE = 0.05
MOST_MODES_FOR_ALL_TERMS = 18


def _triples(m: int) -> list[tuple[int, ...]]:
    """Sets of three modes, of which any four modes contain one. This choice is Turán's, with 4/9 of all."""
    triples = itertools.combinations(range(m if 4 <= m <= MOST_MODES_FOR_ALL_TERMS else 0), 3)
    classes = ([0, 0, 0], [1, 1, 1], [2, 2, 2], [0, 0, 1], [1, 1, 2], [0, 2, 2])
    return [modes for modes in triples if sorted(mode % 3 for mode in modes) in classes]


def stencil(m: int, anharmonic: bool = True) -> np.ndarray:
    """The points q whose gradients are needed: the origin, 4 on an axis, 4 in a plane, 2 for a triple."""
    axes = STEP * np.eye(m)
    lines = [k * axis for axis in axes for k in (1, -1, 2, -2)]
    if not anharmonic:
        return np.array([np.zeros(m), *lines])
    planes = [
        a * one + b * other
        for one, other in itertools.combinations(axes, 2)
        for a in (1, -1)
        for b in (1, -1)
    ]
    diagonals = [k * axes[list(modes)].sum(axis=0) for modes in _triples(m) for k in (1, -1)]
    return np.array([np.zeros(m), *lines, *planes, *diagonals])


def better_wavenumbers(rough: list[float], gradients: np.ndarray) -> list[float]:
    """From ∂V/∂q on the `stencil`, in the q of the rough ones.

    Those came from much shorter steps, in which an SCF's noise can move a soft mode by several cm⁻¹.
    """
    m = len(rough)
    up, down, far_up, far_down = gradients[1 : 1 + 4 * m].reshape(m, 4, m).diagonal(axis1=0, axis2=2)
    curvatures = (8 * (up - down) - (far_up - far_down)) / (12 * STEP)
    if curvatures.min() <= 0:
        raise ValueError(
            f"mode {curvatures.argmin() + 1} is too soft for a force field. Leave it out of potential.modes."
        )
    return np.sqrt(curvatures * rough).round(4).tolist()


def force_field(rough: list[float], gradients: np.ndarray) -> tuple[list[float], Constants]:
    """The better wavenumbers, and the constants in their q."""
    wavenumbers = better_wavenumbers(rough, gradients)
    return wavenumbers, rounded(derivatives(gradients, np.sqrt(np.divide(rough, wavenumbers))))


def rounded(constants: Mapping[tuple[int, ...], float]) -> Constants:
    kept = [modes for modes in sorted(sorted(constants), key=len) if abs(constants[modes]) > _NEGLIGIBLE]
    return {modes: round(float(constants[modes]), 4) for modes in kept}


def derivatives(gradients: np.ndarray, lengths: np.ndarray) -> Constants:
    """The third and fourth, by the stencil's q over `lengths`. Several estimates of one are averaged."""
    m, h = gradients.shape[1], STEP
    origin, lines = gradients[0], gradients[1 : 1 + 4 * m].reshape(m, 4, m)
    rest = np.split(gradients[1 + 4 * m :], [2 * m * (m - 1)])
    planes = dict(zip(itertools.combinations(range(m), 2), rest[0].reshape(-1, 2, 2, m), strict=True))
    estimates = defaultdict(list)

    def add(along: tuple[int, ...], derivative: np.ndarray, but: tuple[int, ...] = ()) -> None:
        for k in range(m):
            if k not in but:
                estimates[tuple(sorted((*along, k)))].append(derivative[k])

    for i, (up, down, far_up, far_down) in enumerate(lines):
        add((i, i), (16 * (up + down) - (far_up + far_down) - 30 * origin) / (12 * h**2))
        add((i, i, i), (far_up - far_down - 2 * (up - down)) / (2 * h**3))
    for (i, j), corners in planes.items():
        add((i, j), (corners[0, 0] - corners[0, 1] - corners[1, 0] + corners[1, 1]) / (4 * h**2), but=(i, j))
        for twice, once, square in ((i, j, corners), (j, i, corners.swapaxes(0, 1))):
            bend_up, bend_down = square.sum(axis=0) - 2 * lines[once, :2]
            add((twice, twice, once), (bend_up - bend_down) / (2 * h**3), but=(twice,))
    for modes, (up, down) in zip(_triples(m), rest[1].reshape(-1, 2, m), strict=True):
        in_planes = sum(planes[pair][0, 0] - planes[pair][1, 1] for pair in itertools.combinations(modes, 2))
        on_axes = sum(lines[mode, 0] - lines[mode, 1] for mode in modes)
        add(modes, (up - down - in_planes + on_axes) / (2 * h**3), but=modes)
    return {
        modes: sum(values) / len(values) * lengths[list(modes)].prod() for modes, values in estimates.items()
    }


def to_lines(field: Constants) -> str:
    """A line `order i j k … φ` for each constant, as VHCI has them."""
    return "".join(
        f" {len(modes)} {' '.join(map(str, modes))} {value:.4f}\n" for modes, value in field.items()
    )


def from_lines(text: str) -> Constants:
    rows = [line.split() for line in text.splitlines() if line.strip()]
    return {tuple(map(int, row[1:-1])): float(row[-1]) for row in rows}


def vhci_input(comment: str, wavenumbers: list[float], lines: str) -> str:
    """A whole input of VHCI. Its settings are for that program's own solver, and only a starting point."""
    settings = "HCI_Eps: 1.0\nNstate: 20\nPT2: 0\nPT2_Eps: 0.1\nMax_quanta: 4"
    modes = "".join(f" {index} {value!r} 10\n" for index, value in enumerate(wavenumbers))
    count = len(from_lines(lines))
    return (
        f"Comment: {comment}\n{settings}\nModes: {len(wavenumbers)}\n{modes}Force_constants: {count}\n{lines}"
    )
