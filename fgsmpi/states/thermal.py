"""Thermal states. They have no ψ₀, so √⟨g|ρ|g⟩ stands for the overlap, as it equals |⟨g|ψ₀⟩| when cold."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fgsmpi import Sampler, Setup

from .normal import normal_quantiles
from .oscillator import Oscillator


class _Normal:
    """A normal distribution of one of q and p."""

    def __init__(self, mean: Any, covariance: Any) -> None:
        self._mean, self._root = mean, np.linalg.cholesky(covariance)
        self._inverse = np.linalg.inv(self._root)
        self._is_diagonal = np.count_nonzero(covariance) == len(mean)

    def points(self, u: Any) -> Any:
        if self._is_diagonal:
            return self._mean + normal_quantiles(u) * np.diag(self._root)
        # Not a BLAS product, whose last bits would depend on the chunk and so on the number of ranks.
        return self._mean + np.einsum("nj,ij->ni", normal_quantiles(u), self._root)

    def log_density(self, z: Any) -> Any:
        squares = np.sum(((z - self._mean) @ self._inverse.T) ** 2, axis=1)
        return -squares / 2 - np.log(math.sqrt(2 * math.pi) * np.diag(self._root)).sum()


class Thermal(Sampler):
    """Its Wigner function is normal, and so is ⟨g|ρ|g⟩, which is that blurred by a packet."""

    is_mixed = True

    def __init__(self, oscillator: Oscillator, setup: Setup) -> None:
        self.oscillator, self.eigenstates = oscillator, oscillator.eigenstates
        self._log_cell = setup.dimension * math.log(2 * math.pi * setup.epsilon)
        means, own = (oscillator.position, oscillator.momentum), np.array(oscillator.covariances())
        blurred = own + np.array([np.diag(setup.width**2), np.diag((setup.epsilon / setup.width) ** 2)]) / 2
        self._wigner, self._husimi, self._drawn = (
            list(map(_Normal, means, covariances))
            for covariances in (own, blurred, blurred * 2 / setup.power)
        )

    def points(self, u: Any) -> tuple[Any, Any]:
        return self._drawn[0].points(u[:, ::2]), self._drawn[1].points(u[:, 1::2])

    def log_density(self, q: Any, p: Any) -> Any:
        return self._drawn[0].log_density(q) + self._drawn[1].log_density(p)

    def log_overlap(self, q: Any, p: Any) -> Any:
        return (self._husimi[0].log_density(q) + self._husimi[1].log_density(p) + self._log_cell) / 2 + 0j

    def wigner_points(self, u: Any) -> tuple[Any, Any, Any]:
        return self._wigner[0].points(u[:, ::2]), self._wigner[1].points(u[:, 1::2]), np.ones(len(u))


class Product(Sampler):
    """A pure state on some axes, and a thermal one on the others. Each takes two uniform numbers an axis."""

    is_mixed = True

    def __init__(self, parts: Sequence[tuple[Any, Any]]) -> None:
        """Each part is its axes and its sampler."""
        self._parts, self._order = parts, np.argsort(np.concatenate([axes for axes, _ in parts]))

    def _drawn(self, method: str, u: Any) -> tuple[Any, ...]:
        pairs = u.reshape(len(u), -1, 2)
        drawn = (getattr(part, method)(pairs[:, axes].reshape(len(u), -1)) for axes, part in self._parts)
        q, p, *weights = zip(*drawn, strict=True)
        return np.hstack(q)[:, self._order], np.hstack(p)[:, self._order], *map(math.prod, weights)

    def eigenstates(self, least: float) -> Iterator[tuple[float, float, Any]]:
        (cold, pure), (warm, thermal) = self._parts
        for share, energy, own in thermal.eigenstates(least):
            yield share, energy, lambda x, own=own: pure.wavefunction(x[:, cold]) * own(x[:, warm])

    def points(self, u: Any) -> Any:
        return self._drawn("points", u)

    def wigner_points(self, u: Any) -> Any:
        return self._drawn("wigner_points", u)

    def log_density(self, q: Any, p: Any) -> Any:
        return sum(part.log_density(q[:, axes], p[:, axes]) for axes, part in self._parts)

    def log_overlap(self, q: Any, p: Any) -> Any:
        return sum(part.log_overlap(q[:, axes], p[:, axes]) for axes, part in self._parts)
