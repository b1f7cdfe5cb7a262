"""Find a minimum of a potential, and the normal modes there."""

from dataclasses import dataclass

import numpy as np

from fgsmpi.common.arrays import Floats
from fgsmpi.errors import JobError
from fgsmpi.formula.function import Formula
from fgsmpi.plugin_api.checked import CheckedPotential
from fgsmpi.plugin_api.guards import point_text

_MOST_ITERATIONS = 300
# Distances to the minimum, in widths of the ground state: the aim, and what a noisy potential must reach.
_SETTLED, _NEAR = 1e-8, 1e-2
_UNCOUPLED = 1e-4
"""A mixed derivative below this share of ωᵢωⱼ counts as none."""
_DECLARED = 1e-2
"""How closely the Hessian must bear out a potential's own `frequencies`."""
_FLAT = 1e-12
_ADVICE = "Set levels.position near a minimum."


@dataclass(frozen=True)
class NormalModes:
    minimum: Floats
    energy: float
    """V at the minimum."""
    frequencies: Floats
    vectors: Floats | None
    """(axis, mode), mass-weighted and orthonormal. None if the axes are the modes."""

    def displacements(self, mass: Floats, epsilon: float) -> Floats:
        """(mode, axis): how far x goes in a width of the ground state."""
        vectors = np.eye(len(mass)) if self.vectors is None else self.vectors
        return (vectors * np.sqrt(epsilon / self.frequencies)).T / np.sqrt(mass)


def find_minimum(potential: CheckedPotential, start: Floats, mass: Floats, epsilon: float) -> Floats:
    """Newton's method, made to go downhill. Its steps start short, so as to stay in the nearest well."""
    x, roots, reach = start, np.sqrt(mass), None
    for _ in range(_MOST_ITERATIONS):
        value, slope, hessian = _expansion(potential, x, roots)
        squares, vectors = np.linalg.eigh(hessian)
        curvatures = np.maximum(np.abs(squares), _FLAT * (np.abs(squares).max() or 1 / _FLAT))
        widths = np.sqrt(epsilon / np.sqrt(curvatures))
        step = -(slope @ vectors) / curvatures
        distance = np.linalg.norm(step / widths)
        if squares[0] <= -curvatures[0] and abs(step[0]) < _NEAR * widths[0]:
            # A ridge has next to no slope to follow.
            step[0] = widths[0] * np.sign(step[0] or vectors[np.argmax(np.abs(vectors[:, 0])), 0])
        elif distance < (_NEAR if x is start and _declared(potential, len(x)) is not None else _SETTLED):
            return x
        reach = reach or float(widths.min())
        step = vectors @ step * min(1, reach / np.linalg.norm(step))
        for _ in range(4 if distance < _NEAR and squares[0] > 0 else 60):
            if potential.value((x + step / roots)[None])[0] < value:
                break
            step /= 2
        else:
            if distance < _NEAR:
                return x
            break
        x, reach = x + step / roots, 2 * float(np.linalg.norm(step))
    raise JobError(
        f"levels: the search from x = {point_text(start)} finds no minimum of the potential, and ends at "
        f"x = {point_text(x)}. {_ADVICE}"
    )


def normal_modes(
    potential: CheckedPotential, minimum: Floats, mass: Floats, epsilon: float, exactly: bool = False
) -> NormalModes:
    """In the order of the axes if these are the modes, and otherwise from the softest.

    With `exactly`, a formula keeps even its weakest couplings, which a closed form would miss.
    """
    roots = np.sqrt(mass)
    energy, _, hessian = _expansion(potential, minimum, roots)
    scale = np.sqrt(np.abs(np.outer(np.diag(hessian), np.diag(hessian))))
    weakest = _FLAT if exactly and isinstance(potential.source, Formula) else _UNCOUPLED
    hessian = np.where(np.abs(hessian) > weakest * scale, hessian, 0)
    squares, vectors = np.diag(hessian), None
    declared = _declared(potential, len(mass))
    if declared is not None and np.all(np.abs(hessian - np.diag(declared**2)) < _DECLARED * scale):
        squares = declared**2  # They are the potential's own, and free of the noise of these differences.
    elif np.count_nonzero(hessian) > np.count_nonzero(squares):
        squares, vectors = _eigenvectors(hessian)
    if squares.min() > _FLAT * squares.max():
        modes = NormalModes(minimum, energy, np.sqrt(squares), vectors)
        if _is_parabolic(potential, modes, mass, epsilon):
            return modes
    raise JobError(
        f"levels: the potential is flat, or far from a parabola, along some direction at "
        f"x = {point_text(minimum)}, so it has no normal modes there. {_ADVICE}"
    )


def _declared(potential: CheckedPotential, dimension: int) -> Floats | None:
    """The `frequencies` of a plugin that has found its own minimum, such as a molecule."""
    frequencies = np.asarray(getattr(potential.source, "frequencies", ()))
    fits = frequencies.shape == (dimension,) and frequencies.dtype.kind == "f"
    return frequencies if fits and not isinstance(potential.source, Formula) else None


def _expansion(potential: CheckedPotential, x: Floats, roots: Floats) -> tuple[float, Floats, Floats]:
    """V, and its gradient and Hessian in mass-weighted coordinates."""
    value, gradient, hessian = (part[0] for part in potential.evaluate(x[None], allow_nan=True))
    if not (np.isfinite(hessian).all() and abs(value) + np.abs(gradient).max() < 1e150):
        raise JobError(
            f"levels: the search for a minimum comes to x = {point_text(x)}, where the potential or a "
            f"derivative is not finite. {_ADVICE}"
        )
    return float(value), gradient / roots, (hessian + hessian.T) / 2 / np.outer(roots, roots)


def _eigenvectors(hessian: Floats) -> tuple[Floats, Floats]:
    """The same on every machine: neither signs nor the vectors of equal eigenvalues are left to LAPACK."""
    squares, vectors = np.linalg.eigh(hessian)
    ramp = np.sqrt(np.arange(1, len(squares) + 1))
    gaps = np.flatnonzero(np.diff(squares) > 1e-7 * np.abs(squares[1:]))
    for equal in np.split(np.arange(len(squares)), gaps + 1):
        span = vectors[:, equal]
        vectors[:, equal] = span @ np.linalg.eigh(span.T * ramp @ span)[1]
    leading = np.argmax(np.abs(vectors) > 0.3 * np.abs(vectors).max(axis=0), axis=0)
    vectors *= np.sign(vectors[leading, np.arange(len(squares))])
    return squares, np.where(np.abs(vectors) > 1e-13, vectors, 0)


def _is_parabolic(potential: CheckedPotential, modes: NormalModes, mass: Floats, epsilon: float) -> bool:
    """Whether V is within a factor of ten of its parabola, on some side of each mode's ground state.

    A torsion in straight coordinates stretches bonds, and is a parabola only over a part of that width.
    """
    shifts, fits = modes.displacements(mass, epsilon), np.zeros(len(mass), dtype=bool)
    for share in (1, -1, 0.03, -0.03):
        rise = potential.value(modes.minimum + share * shifts) - modes.energy
        ratios = rise / (share**2 * epsilon * modes.frequencies / 2)
        if (fits := fits | (ratios > 0.1) & (ratios < 10)).all():
            return True
    return False
