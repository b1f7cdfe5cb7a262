"""A wave function on a uniform grid."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fgsmpi.common.grid_files import require_even

from ..exponents import spread

_FEWEST_POINTS = 8


@dataclass(frozen=True, eq=False)
class SavedState:
    source: str
    """What messages call it."""
    psi: Any
    axes: Sequence[Any]
    job: Mapping[str, Any] = field(default_factory=dict)
    """If it comes from a result, that result's job, and then the error of this ψ."""
    relative_error: float = 0.0
    warnings: Sequence[str] = ()
    length_unit: str = ""
    """What a heading names for the coordinates, unless that is an atomic unit."""

    def __post_init__(self) -> None:
        if not np.isfinite(self.psi).all() or not np.any(self.psi):
            raise ValueError(f"ψ in {self.source} must be finite, and not zero everywhere.")
        for number, x in enumerate(self.axes, 1):
            if len(x) < _FEWEST_POINTS:
                raise ValueError(
                    f"the grid of {self.source} is too coarse: x{number} has {len(x)} point(s). Use more."
                )
            remedy = "Interpolate ψ onto evenly spaced points, or save the coordinates with more digits."
            require_even(self.source, number, x, remedy)

    @property
    def low(self) -> Any:
        return np.array([x[0] for x in self.axes])

    @property
    def spacing(self) -> Any:
        return np.array([(x[-1] - x[0]) / (len(x) - 1) for x in self.axes])

    @property
    def norm(self) -> float:
        """⟨ψ|ψ⟩."""
        return float(np.sum(np.abs(self.psi) ** 2) * self.spacing.prod())

    @cached_property
    def wavenumber_shares(self) -> list[tuple[Any, Any]]:
        """For each axis, the wavenumbers p/ε in order, and each one's share of the norm."""
        return [
            (2 * math.pi * np.fft.fftshift(np.fft.fftfreq(len(shares), spacing)), np.fft.fftshift(shares))
            for shares, spacing in zip(_marginals(np.fft.fftn(self.psi)), self.spacing, strict=True)
        ]

    def own_exponent(self, epsilon: float) -> Any:
        """σ_p/σ_x on each axis."""
        in_momentum = [epsilon * spread(*shares) for shares in self.wavenumber_shares]
        in_position = [spread(*shares) for shares in zip(self.axes, _marginals(self.psi), strict=True)]
        return np.maximum(in_momentum, 1e-150) / np.maximum(in_position, self.spacing)


def _marginals(psi: Any) -> list[Any]:
    shares = np.abs(psi / np.abs(psi).max()) ** 2
    shares /= shares.sum()
    return [np.moveaxis(shares, axis, 0).reshape(size, -1).sum(axis=1) for axis, size in enumerate(psi.shape)]
