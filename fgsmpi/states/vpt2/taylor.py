"""The Taylor series of V and of the dipole about a minimum, in dimensionless normal coordinates q."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fgsmpi.common.arrays import Floats, Indices

Dipole = Callable[[Floats], Floats | None]
"""Points x (n, m) to three components (n, 3), or to None if it is not known."""

# In widths of the ground state. The long step stays clear of an SCF's noise.
_SHORT_STEP, _LONG_STEP = 0.02, 0.25
_TABLE_STEP = 0.7
"""A spline's high derivatives show the rounding of its points, so they are averaged over the ground state."""
_MOST_MODES_FOR_ALL_TERMS = 50
DEGENERATE = 1e-4
"""Of the highest frequency. A calculator's noise splits a degenerate pair by less."""


class Derivatives(NamedTuple):
    """The derivatives of a function with several components, which are the last dimension."""

    first: Floats
    second: Floats
    third: Floats
    """[i, j] is ∂ᵢ∂ᵢ∂ⱼ."""

    @property
    def all_third(self) -> Floats:
        """[i, j, k], with zeros where all three differ."""
        own, whole = np.arange(len(self.first)), np.zeros((len(self.first), *self.third.shape))
        whole[own, own] = whole[own, :, own] = self.third
        whole[:, own, own] = self.third.swapaxes(0, 1)
        return whole


def _differences(function: Callable[[Floats], Floats], steps: Floats) -> Derivatives:
    """Central differences from 2m² + 2m + 1 points: the origin, four on each axis, and four in each plane."""
    m, axes, h = len(steps), np.diag(steps), steps[:, None]
    values = function(np.vstack([np.zeros(m), axes, -axes, 2 * axes, -2 * axes]))
    origin, (up, down, far_up, far_down) = values[0], values[1:].reshape(4, m, -1)
    second, third = np.zeros((2, m, m, len(origin)))
    second[range(m), range(m)] = (16 * (up + down) - (far_up + far_down) - 30 * origin) / (12 * h**2)
    third[range(m), range(m)] = (far_up - far_down - 2 * (up - down)) / (2 * h**3)
    for i in range(m - 1):
        j = slice(i + 1, m)
        corners = np.vstack([a * axes[i] + b * axes[j] for a in (1, -1) for b in (1, -1)])
        both_up, i_up, j_up, both_down = function(corners).reshape(4, m - 1 - i, -1)
        second[i, j] = second[j, i] = (both_up - i_up - j_up + both_down) / (4 * h[i] * h[j])
        third[i, j] = (both_up - i_up + j_up - both_down - 2 * (up[j] - down[j])) / (2 * h[i] ** 2 * h[j])
        third[j, i] = (both_up + i_up - j_up - both_down - 2 * (up[i] - down[i])) / (2 * h[i] * h[j] ** 2)
    return Derivatives((8 * (up - down) - (far_up - far_down)) / (12 * h), second, third)


@dataclass(frozen=True)
class Series:
    """H = Σ ω (p² + q²)/2 + Σ φᵢⱼₖ qᵢqⱼqₖ/6 + Σ φᵢⱼₖₗ qᵢqⱼqₖqₗ/24, summed over all indices."""

    quanta: Floats
    """ω, as energies."""
    cubic: Floats
    paired: Floats
    """[i, j, k] is φᵢᵢⱼₖ."""
    whole: Floats | None
    """φᵢⱼₖₗ, if the terms of four different modes are known."""
    dipole: Derivatives | None

    def quartic(self, modes: Indices) -> Floats:
        """For rows of four modes. NaN where it is not known."""
        if self.whole is not None:
            return self.whole[*modes.T]
        a, b, c, d = np.sort(modes).T
        paired = [self.paired[a, c, d], self.paired[b, a, d], self.paired[c, a, b]]
        return np.select([a == b, b == c, c == d], paired, np.nan)

    @property
    def degenerate(self) -> np.ndarray:
        """[i, j]: whether two modes have one frequency."""
        return np.abs(np.subtract.outer(self.quanta, self.quanta)) < DEGENERATE * self.quanta.max()

    def barriers(self) -> Floats:
        """The height of the nearest maximum along each mode, as the much faster ones relax; or infinity."""
        omega, own = self.quanta, np.arange(len(self.quanta))
        pulls, cubic = self.cubic[own, own] * (omega > 2 * omega[:, None]), self.cubic[own, own, own]
        quartic = self.paired[own, own, own] - 3 * pulls**2 @ (1 / omega)
        with np.errstate(all="ignore"):
            q = -2 * omega / (cubic / 2 + np.copysign(np.sqrt(cubic**2 / 4 - 2 * omega * quartic / 3), cubic))
            heights = omega * q**2 / 2 + cubic * q**3 / 6 + quartic * q**4 / 24
        return np.where(heights > 0, heights, np.inf)


def expand(
    potential: Any,
    dipole: Dipole | None,
    minimum: Floats,
    moves: Floats,
    quanta: Floats,
    all_terms: bool = True,
) -> Series:
    """x = minimum + q @ moves. The dipole is asked for at the very points at which a calculator has been.

    `potential` is as a Setup holds it. Without `all_terms`, those of four different modes are left out.
    """
    m, has_hessian = len(quanta), potential.hessian_steps(minimum[None]) is None
    # A soft mode is wide, and a straight step along it soon stretches the stiff bonds.
    steps = np.full(m, _SHORT_STEP) if has_hessian else _LONG_STEP * (quanta / quanta.max()) ** 0.25
    if getattr(potential.source, "is_interpolated", False):
        steps = np.full(m, _TABLE_STEP)

    def gradients(q: Floats) -> Floats:
        return potential.value_and_gradient(minimum + q @ moves)[1] @ moves.T

    def hessians(q: Floats) -> Floats:
        hessian = potential.evaluate(minimum + q @ moves, allow_nan=True)[2]
        return (moves @ hessian @ moves.T).reshape(len(q), -1)

    if all_terms and has_hessian and m <= _MOST_MODES_FOR_ALL_TERMS:
        first, second, _ = _differences(hessians, steps)
        cubic, whole = first.reshape(m, m, m), second.reshape(m, m, m, m)
        paired = whole[range(m), range(m)]
    else:
        (_, second, third), whole = _differences(gradients, steps), None
        cubic = (second + second.transpose(1, 2, 0) + second.transpose(2, 0, 1)) / 3
        paired = (third + third.swapaxes(1, 2)) / 2
    moments = None
    if dipole and dipole(minimum[None]) is not None:
        moments = _differences(lambda q: np.asarray(dipole(minimum + q @ moves)), steps)
    return Series(quanta, cubic, paired, whole, moments)
