"""The density of momentum at a given position.

For a quadratic phase, |⟨g|ψ₀⟩| is normal about ∇S with the covariance ε(Γ + ∇²S Γ⁻¹ ∇²S). Here the
change of ∇S across the window stands for ∇²S, and its bend adds to the spread. A cubic phase gives
the overlap an exponential tail, so the distribution is logistic, which keeps the weights bounded.
"""

from typing import Any

import numpy as np

from fgsmpi import Setup

from .factors import Factor
from .positions import Positions
from .support import zero_unless_finite

_RADII = (1.7, 3.0)
_LOGISTIC_SCALE = 0.62
"""In standard deviations: a little more than the best fit to a normal distribution."""


class Momenta:
    def __init__(self, factor: Factor, positions: Positions, setup: Setup) -> None:
        self._factor, self._positions = factor, positions
        # The amplitude's own momentum spread: 2ε² ⟨∇a ∇aᵀ⟩/⟨a²⟩.
        x = positions.points(setup.uniforms(2048, len(factor.axes)))
        x = x[factor.inside(x)]
        value, gradient, _ = map(zero_unless_finite, factor.amplitude.evaluate(x))
        log_density = positions.log_density(x)
        weights = np.exp(log_density.max() - log_density)
        slopes = (gradient.T * weights) @ gradient / (weights @ value**2)
        self._least_covariance = factor.epsilon * np.diag(factor.exponent) + 2 * factor.epsilon**2 * slopes

    def shape(self, q: Any) -> tuple[Any, Any]:
        """The centre, (n, b), and the covariance, (n, b, b)."""
        factor, log_density = self._factor, self._positions.log_density
        middle = factor.momentum(q)
        centre, covariance = middle.copy(), np.tile(self._least_covariance, (len(q), 1, 1))
        for shift in np.diag(factor.width):
            # Where the amplitude rises, the window's weight lies this many widths further on.
            rise = np.nan_to_num(log_density(q + shift) - log_density(q - shift))
            for radius in _RADII:
                up, down = (factor.momentum(q + side * radius * shift) - middle for side in (1, -1))
                slope, bend = (up - down) / (2 * radius), 3 * (up + down) / (2 * radius**2)
                centre += slope * np.clip(rise / 2, -4, 4)[:, None] / len(_RADII)
                covariance += sum(each[:, :, None] * each[:, None, :] for each in (slope, bend)) / len(_RADII)
        return centre, covariance

    def _centre_and_root(self, q: Any) -> tuple[Any, Any]:
        centre, covariance = self.shape(q)
        return centre, _LOGISTIC_SCALE * np.linalg.cholesky(covariance)

    def points(self, q: Any, u: Any) -> Any:
        centre, root = self._centre_and_root(q)
        return centre + np.einsum("nij,nj->ni", root, np.log(u / (1 - u)))

    def log_density(self, q: Any, p: Any) -> Any:
        centre, root = self._centre_and_root(q)
        z = np.abs(np.linalg.solve(root, (p - centre)[..., None])[..., 0])
        return -np.sum(z + 2 * np.log1p(np.exp(-z)) + np.log(np.einsum("nii->ni", root)), axis=1)
