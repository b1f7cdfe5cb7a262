"""Densities of position that follow |a|, smoothed by the packets' window."""

import math
from typing import Any, Protocol

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import logsumexp, ndtri

from fgsmpi import Setup

from .factors import Factor
from .support import log_derivatives, zero_unless_finite


class Positions(Protocol):
    def points(self, u: Any) -> Any: ...

    def log_density(self, q: Any) -> Any: ...


def position_density(factor: Factor, smoothing: Any, setup: Setup) -> Positions:
    """`smoothing` is the window's standard deviation on each axis."""
    if factor.gaussian_curvature is not None:
        covariance = np.linalg.inv(factor.gaussian_curvature) + np.diag(smoothing**2)
        return GaussianMixture(np.ones(1), factor.peaks[:1], covariance[None])
    return Table(factor, smoothing) if len(factor.axes) <= 2 else _fitted_mixture(factor, smoothing, setup)


def _pick(cumulative: Any, u: Any) -> tuple[Any, Any]:
    """The interval that each number falls in, and where in it."""
    index = np.clip(np.searchsorted(cumulative, u, side="right") - 1, 0, len(cumulative) - 2)
    within = (u - cumulative[index]) / (cumulative[index + 1] - cumulative[index])
    return index, np.clip(within, 1e-9, 1 - 1e-9)


class Table:
    """Constant on each cell of a grid, in one or two dimensions."""

    def __init__(self, factor: Factor, smoothing: Any) -> None:
        self._low, size = factor.box[:, 0] - 6 * smoothing, np.ptp(factor.box, axis=1) + 12 * smoothing
        fewest, most = (8192, 2**20) if len(size) == 1 else (384, 1024)
        self._cells = np.clip(np.ceil(4 * size / factor.width), fewest, most).astype(int)
        self._spacing = size / self._cells
        centres = np.moveaxis(np.indices(self._cells), 0, -1) * self._spacing + self._low + self._spacing / 2
        height = np.abs(factor.real_amplitude(centres))
        mass = gaussian_filter(height, smoothing / self._spacing, truncate=6, mode="constant")
        # No cell may be impossible: a feature can hide between two centres.
        mass += 1e-5 * mass.mean()
        self._mass = (mass / mass.sum()).reshape(len(mass), -1)
        self._rows = np.concatenate([[0], np.cumsum(self._mass.sum(axis=1))])
        # Row i's conditional distribution runs from i to i + 1, so one search serves all rows.
        self._columns = np.concatenate([[0], np.cumsum(self._mass / self._mass.sum(axis=1, keepdims=True))])

    def points(self, u: Any) -> Any:
        row, within = _pick(self._rows, u[:, 0])
        place = [row + within]
        if u.shape[1] == 2:
            cell, within = _pick(self._columns, row + np.clip(u[:, 1], 1e-9, 1 - 1e-9))
            place.append(cell % self._cells[1] + within)
        return self._low + np.column_stack(place) * self._spacing

    def log_density(self, q: Any) -> Any:
        cell = np.floor(np.clip((q - self._low) / self._spacing, -1, self._cells)).astype(int)
        mass = self._mass.ravel()[np.ravel_multi_index(tuple(cell.T), self._cells, mode="clip")]
        inside = np.all((cell >= 0) & (cell < self._cells), axis=1)
        return np.where(inside, np.log(mass / self._spacing.prod()), -np.inf)


class GaussianMixture:
    def __init__(self, shares: Any, means: Any, covariances: Any) -> None:
        self.shares, self.means, self.covariances = shares / shares.sum(), means, covariances
        self._roots = np.linalg.cholesky(covariances)
        self._inverse_roots = np.linalg.inv(self._roots)

    def points(self, u: Any) -> Any:
        chosen, within = _pick(np.concatenate([[0], np.cumsum(self.shares)]), u[:, 0])
        normal, q = ndtri(np.column_stack([within, u[:, 1:]])), np.empty(u.shape)
        for index, (mean, root) in enumerate(zip(self.means, self._roots, strict=True)):
            q[chosen == index] = mean + np.einsum("nj,ij->ni", normal[chosen == index], root)
        return q

    def log_terms(self, q: Any) -> Any:
        terms = []
        for share, mean, inverse in zip(self.shares, self.means, self._inverse_roots, strict=True):
            log_height = math.log(share) + np.log(np.diag(inverse) / math.sqrt(2 * math.pi)).sum()
            terms.append(log_height - np.sum(np.einsum("nj,ij->ni", q - mean, inverse) ** 2, axis=1) / 2)
        return np.array(terms)

    def log_density(self, q: Any) -> Any:
        return logsumexp(self.log_terms(q), axis=0)


def _fitted_mixture(factor: Factor, smoothing: Any, setup: Setup) -> GaussianMixture:
    """A Gaussian at each peak, refitted by importance sampling, under two broad ones for the tails."""
    peaks, extent = factor.peaks[:32], (factor.box[:, 1] - factor.box[:, 0]) / 12
    curvature = zero_unless_finite(log_derivatives(factor.amplitude, peaks)[1])
    rates, directions = np.linalg.eigh(curvature * np.outer(extent, extent))
    scaled = (directions / np.clip(rates, 1, 1e6)[:, None, :]) @ directions.transpose(0, 2, 1)
    fit = GaussianMixture(np.ones(len(peaks)), peaks, scaled * np.outer(extent, extent))
    uniforms = setup.uniforms(2**15, len(extent))
    for _ in range(5):
        proposal = _with_tails(fit, extent, 0 * smoothing)
        x = proposal.points(uniforms)
        terms = fit.log_terms(x)
        log_ratios = terms - logsumexp(terms, axis=0) - proposal.log_density(x)
        weights = np.abs(factor.real_amplitude(x)) * np.exp(log_ratios)
        weights = weights / weights.sum() + 1e-30
        means = weights @ x / weights.sum(axis=1, keepdims=True)
        covariances = np.array([np.cov(x.T, aweights=row, ddof=0) for row in weights])
        fit = GaussianMixture(weights.sum(axis=1) + 1e-4, means, 0.8 * covariances + 0.2 * fit.covariances)
    return _with_tails(fit, extent, smoothing)


def _with_tails(fit: GaussianMixture, extent: Any, smoothing: Any) -> GaussianMixture:
    mean = fit.shares @ fit.means
    offsets = fit.means - mean
    spread = np.einsum("k,kij->ij", fit.shares, fit.covariances) + offsets.T * fit.shares @ offsets
    covariances = np.array([*(1.15 * fit.covariances), 2.5 * spread, spread + np.diag(4 * extent**2)])
    shares = np.array([*(0.88 * fit.shares), 0.1, 0.02])
    return GaussianMixture(shares, np.array([*fit.means, mean, mean]), covariances + np.diag(smoothing**2))
