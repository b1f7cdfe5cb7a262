"""The self-consistent Gaussian of an anharmonic well, with the well's true energies.

Over the thermal Gaussian itself, ⟨∇V⟩ = 0 fixes its centre, and ⟨∇²V⟩ is its Hessian. Both means are those
of the quartic series about the minimum. VPT2 gives the zero point and the fundamentals.
"""

from typing import Any, NamedTuple

import numpy as np

from fgsmpi import Setup

from .vpt2 import taylor
from .vpt2.effective import Effective

_MOST_MODES = 150
_MOST_ITERATIONS = 400
_SETTLED = 1e-11
_UNCOUPLED = 1e-6
"""A mixed derivative below this share of its two modes' own is the noise of differences."""
_TRUSTED = 0.3
"""The largest relative shift of a fundamental that perturbation theory is believed."""


class EffectiveWell(NamedTuple):
    """The harmonic well that stands for an anharmonic one. It starts as a `harmonic_well` does."""

    position: Any
    energy: float
    """Of its bottom, which lies so that its ground level is the true one."""
    frequencies: Any
    """Those that give the Gaussian its shape."""
    modes: Any
    fundamentals: Any
    """The frequencies that space its levels."""
    shift: Any
    """From the minimum, along each harmonic mode, in widths of the ground state."""
    skew: float
    """The relative size of the true ground state's cubic part, which no Gaussian has."""
    doubtful: Any
    """The modes, from 0, that are too anharmonic for VPT2, and keep their self-consistent frequency."""


def effective_well(well: Any, temperature: float, setup: Setup) -> EffectiveWell | str:
    """Of a `harmonic_well`, at kT; or else why there is none."""
    if setup.dimension > _MOST_MODES:
        return f"it has more than {_MOST_MODES} modes"
    omega, roots = setup.epsilon * well.frequencies, np.sqrt(setup.mass)
    widths = np.sqrt(setup.epsilon / well.frequencies)
    moves = (well.own_modes * widths).T / roots
    series = taylor.expand(well.surface, None, well.own_position, moves, omega, all_terms=False)
    if not (np.isfinite(series.cubic).all() and np.isfinite(series.paired).all()):
        return "it is not finite near its minimum"
    levels = Effective(series)
    with np.errstate(all="ignore"):
        found = _iterated(series, levels.one_quantum, temperature)
    if found is None:
        return "it is too anharmonic for a self-consistent Gaussian"
    shift, shape, turn, fundamentals, doubtful = found
    sums = np.add.outer(omega, np.add.outer(omega, omega))
    return EffectiveWell(
        well.position + well.modes @ (shift * widths) / roots,
        well.energy + levels.zero_point - shape.sum() / 2,
        shape / setup.epsilon,
        well.modes @ turn,
        fundamentals / setup.epsilon,
        shift,
        float(np.sqrt(np.sum((series.cubic / sums) ** 2) / 48)),
        np.unique(np.abs(turn[:, doubtful]).argmax(axis=0)),
    )


def _iterated(series: taylor.Series, one_quantum: Any, temperature: float) -> tuple[Any, ...] | None:
    """In the dimensionless harmonic modes, with frequencies as energies."""
    omega, cubic, paired = series.quanta, series.cubic, series.paired
    roots, shift, hessian = np.sqrt(omega), np.zeros(len(omega)), np.diag(omega)
    for _ in range(_MOST_ITERATIONS):
        if not np.isfinite(hessian).all():
            return None
        squares, turn = _eigenvectors(hessian * np.outer(roots, roots))
        if squares.min() <= 0:
            return None
        shape, fundamentals = np.sqrt(squares), np.sum(turn * (one_quantum @ turn), axis=0)
        doubtful = np.abs(fundamentals / (omega @ turn**2) - 1) > _TRUSTED
        fundamentals = np.where(doubtful, shape, fundamentals)
        vectors = roots[:, None] * turn
        spread = vectors / (2 * shape * np.tanh(fundamentals / np.float64(2 * temperature))) @ vectors.T
        smoothed, moved = (np.tensordot(each, paired, 1) / 2 for each in (np.diag(spread), shift**2))
        mean_hessian = np.diag(omega) + cubic @ shift + smoothed + moved
        slope = omega * shift + np.tensordot(cubic, spread + np.outer(shift, shift)) / 2
        step = np.linalg.solve(hessian, slope + (smoothed + moved / 3) @ shift)
        change = mean_hessian - hessian
        if max(np.abs(step).max(), np.abs(change / np.outer(roots, roots)).max()) < _SETTLED:
            return shift, shape, turn, fundamentals, doubtful
        shift, hessian = shift - 0.4 * step, hessian + 0.4 * change
    return None


def _eigenvectors(matrix: Any) -> tuple[Any, Any]:
    """Modes that V does not couple stay exactly apart, which keeps the trajectories' sums sparse."""
    own = np.diag(matrix)
    coupled = np.abs(matrix) > _UNCOUPLED * np.sqrt(np.abs(np.outer(own, own)))
    return np.linalg.eigh(matrix) if coupled.sum() > len(own) else (own, np.eye(len(own)))
