"""Weighted points of the Wigner function W₀ of an initial state.

A Gaussian's W₀ is a normal distribution. A sampler may know its own. Any other follows from the overlap:
with the Husimi density H = |⟨g|ψ₀⟩|²/(2πε)^m and γ = 1,

    W₀ = H − (ε/4) ΔH + O(ε²),    with Δ over all 2m coordinates.
"""

import collections
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from fgsmpi import Setup
from fgsmpi.common.arrays import Floats
from fgsmpi.job.bath_setup import SetupWithBaths

_DIFFERENCE_STEP, _WIDE_STEP = 0.05, 0.3
"""In packet widths, for second and for fourth differences."""
_TRIAL_POINTS = 1024
_LEAST_EFFICIENCY = 0.01
_LOBE_POINTS = 64
_VALLEY = 0.2
"""H between two points, over the lower of its values at them."""


class WignerPoints(ABC):
    is_exact = True

    def __init__(self, setup: Setup) -> None:
        self._setup, self.uniforms = setup, setup.initial.uniforms

    @abstractmethod
    def draw(self, uniforms: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Positions, momenta, weights of either sign with the mean ⟨ψ₀|ψ₀⟩, and positive probabilities."""

    def efficiency(self) -> float:
        """The share of the points that equal weights would need for the same error."""
        weight = self.draw(self._setup.uniforms(_TRIAL_POINTS, self.uniforms))[2]
        return float(max(weight.mean(), 0) ** 2 / np.mean(weight**2))


class NormalPoints(WignerPoints):
    """For the exponent matrix a, q has the covariance εa⁻¹/2, and p has εa/2."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        assert setup.initial.exact_gaussian is not None
        self._position, self._momentum, exponent = map(np.array, setup.initial.exact_gaussian)
        self.uniforms, self._scale = 2 * setup.dimension, (setup.epsilon / 2) ** 0.5
        if np.count_nonzero(exponent) == setup.dimension:
            self._roots = np.diag(exponent) ** -0.5, np.diag(exponent) ** 0.5
        else:
            root = np.linalg.cholesky(exponent)
            self._roots = np.linalg.inv(root).T.copy(), root

    def draw(self, uniforms: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        from scipy.special import ndtri

        normals = (self._scale * ndtri(uniforms[:, first::2]) for first in (0, 1))
        # Not a BLAS product, whose last bits would depend on the chunk and so on the number of ranks.
        dq, dp = (
            normal * root if root.ndim == 1 else np.einsum("nj,ij->ni", normal, root)
            for normal, root in zip(normals, self._roots, strict=True)
        )
        return self._position + dq, self._momentum + dp, np.ones(len(dq)), np.ones(len(dq))


class SamplersOwnPoints(WignerPoints):
    def draw(self, uniforms: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        q, p, weight = self._setup.initial.wigner_points(uniforms)
        return q, p, weight, np.abs(weight)


class CorrectedHusimiPoints(WignerPoints):
    """The probabilities are the weights of H alone."""

    is_exact = False

    def _log_husimi(self, z: Floats) -> Floats:
        return 2 * self._setup.initial.log_overlap(*np.hsplit(z, 2)).real

    def draw(self, uniforms: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        setup = self._setup
        q, p, _, probability = setup.initial.draw(uniforms)
        z = np.hstack([q, p])
        centre, differences = self._log_husimi(z), np.zeros(len(z))
        steps = _DIFFERENCE_STEP * np.concatenate([setup.width, setup.epsilon / setup.width])
        with np.errstate(all="ignore"):
            for column, step in enumerate(steps):
                middle = z[:, column].copy()
                for side in (-step, step):
                    z[:, column] = middle + side
                    differences += np.expm1(self._log_husimi(z) - centre)
                z[:, column] = middle
            weight = probability * (1 - differences / (4 * _DIFFERENCE_STEP**2))
        return q, p, np.where(np.isfinite(weight), weight, 0), probability

    def twice_corrected(self, q: Floats, p: Floats) -> Floats:
        """W₀/H, by differences that leave the moments of W₀ exact up to the fifth.

        In packet widths, W₀ = exp(−Δ/4) H, which is taken to second order in Δ.
        """
        setup, z, h = self._setup, np.hstack([q, p]), _WIDE_STEP
        units = np.eye(z.shape[1], dtype=int)
        second = [
            (unit, side, weight / h**2) for unit in units for side, weight in ((-1, 1), (0, -2), (1, 1))
        ]
        stencil: dict[tuple[int, ...], float] = collections.defaultdict(float)
        for unit, side, weight in second:
            stencil[tuple(side * unit)] -= weight / 4
            for other, other_side, other_weight in second:
                # A second difference is ∂² + h²∂⁴/12, so the square on its own axis makes up for that.
                share = 1 / 32 + (unit @ other) * h**2 / 48
                stencil[tuple(side * unit + other_side * other)] += share * weight * other_weight
        steps, centre = h * np.concatenate([setup.width, setup.epsilon / setup.width]), self._log_husimi(z)
        with np.errstate(all="ignore"):
            ratio = 1 + sum(
                weight * np.exp(self._log_husimi(z + steps * shift) - centre)
                for shift, weight in stencil.items()
            )
        return np.where(np.isfinite(ratio), ratio, 0)

    def count_parts(self) -> int:
        """How many parts of the state lie apart in phase space, with valleys of H between them."""
        from scipy.sparse.csgraph import connected_components

        q, p, _, probability = self._setup.initial.draw(self._setup.uniforms(_TRIAL_POINTS, self.uniforms))
        z = np.random.default_rng(0).choice(
            np.hstack([q, p]), _LOBE_POINTS, p=probability / probability.sum()
        )
        (first, second), heights = np.triu_indices(len(z), 1), self._log_husimi(z)
        along = np.array([0.25, 0.5, 0.75])[:, None]
        between = z[first] + along[..., None] * (z[second] - z[first])
        depths = self._log_husimi(np.concatenate(between)).reshape(len(along), -1)
        joined = np.eye(len(z))
        joined[first, second] = joined[second, first] = np.all(
            depths > np.minimum(heights[first], heights[second]) + np.log(_VALLEY), axis=0
        )
        # A stray point in a tail is no part, and no bridge: neighbours must share most of their neighbours.
        shared, counts = joined @ joined, joined.sum(axis=1)
        labels = connected_components(2 * shared > counts + counts[:, None] - shared)[1]
        return int(np.sum(np.bincount(labels) > 4))


class PointsInBaths(WignerPoints):
    """Those of the job's own axes, if it has any, and then the baths'."""

    _setup: SetupWithBaths

    def __init__(self, setup: SetupWithBaths, own: Any) -> None:
        self._setup, self._own, self._split = setup, own, own.uniforms if own else 0
        self.uniforms = self._split + 2 * len(setup.frequencies)

    def draw(self, uniforms: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        own, ones = uniforms[:, : self._split], np.ones(len(uniforms))
        q, p, weight, probability = self._own.draw(own) if self._own else (own, own, ones, ones)
        return *self._setup.with_bath_points(q, p, uniforms), weight, probability


class HusimiPointsInBaths(PointsInBaths, CorrectedHusimiPoints):
    def twice_corrected(self, q: Floats, p: Floats) -> Floats:
        axes = self._setup.own.dimension
        return self._own.twice_corrected(q[:, :axes], p[:, :axes])

    def count_parts(self) -> int:
        return self._own.count_parts()


def wigner_points(setup: Setup) -> WignerPoints:
    if isinstance(setup, SetupWithBaths):
        system = wigner_points(setup.own) if setup.own.dimension else None
        return (HusimiPointsInBaths if system and not system.is_exact else PointsInBaths)(setup, system)
    if setup.initial.exact_gaussian is not None:
        return NormalPoints(setup)
    husimi = CorrectedHusimiPoints(setup)
    if not setup.initial.knows_wigner:
        return husimi
    # With many excited axes, an exact W₀ changes sign so often that its weights cancel.
    own = SamplersOwnPoints(setup)
    return own if (share := own.efficiency()) > _LEAST_EFFICIENCY or share > husimi.efficiency() else husimi
