"""Whether a grid holds the whole of ψ, in position and in momentum."""

import math

import numpy as np

from fgsmpi import Setup

from .saved_state import SavedState

# Relative amplitudes at a grid's edge: to warn of, and to refuse.
_NOTICEABLE, _TOO_LARGE = 2e-3, 0.02
_OUTER_WAVENUMBERS = 0.85
_NOISY = 0.05


def check_grid(state: SavedState, setup: Setup) -> None:
    """Raises ValueError, or adds to the setup's warnings."""

    def judge(size: float, message: str) -> None:
        if size > _TOO_LARGE:
            raise ValueError(message)
        if size > _NOTICEABLE:
            setup.warnings.append(message)

    height = np.abs(state.psi) / np.abs(state.psi).max()
    for axis, x in enumerate(state.axes):
        edge, place = max((np.take(height, end, axis).max(), x[end]) for end in (0, -1))
        judge(
            edge,
            f"the grid of {state.source} cuts ψ off: at its edge, x{axis + 1} = {place:.6g}, "
            f"|ψ| is {edge:.2g} of its peak. Save ψ on a wider grid.",
        )
    for axis, (wavenumbers, shares) in enumerate(state.wavenumber_shares):
        part = math.sqrt(shares[np.abs(wavenumbers) >= _OUTER_WAVENUMBERS * wavenumbers[-1]].sum())
        judge(
            part,
            f"the grid of {state.source} is too coarse for ψ: along x{axis + 1}, a part of relative size "
            f"{part:.2g} has about two points to a wavelength. Save ψ on a finer grid, and free of noise.",
        )
    shape = " × ".join(map(str, state.psi.shape))
    setup.notes.append(f"ψ₀ is from {state.source}: {shape} points, ⟨ψ₀|ψ₀⟩ = {state.norm:.6g}")
    if state.job:
        _check_result(state, setup)
    setup.warnings += state.warnings


def _check_result(state: SavedState, setup: Setup) -> None:
    error = f"ψ₀ has a relative error of {state.relative_error:.2g}, which no error bar of this run includes"
    if state.relative_error > _NOISY:
        setup.warnings.append(f"{error}. Compute it with more trajectories.")
    else:
        setup.notes.append(error)
    if not math.isclose(epsilon := state.job["system"]["epsilon"], setup.epsilon, rel_tol=1e-6):
        setup.warnings.append(
            f"{state.source} was computed with ε = {epsilon:.6g}, so its momenta are others in this job. "
            "To continue from it, use the same system.epsilon."
        )
