"""log ⟨g|ψ₀⟩ for one factor: by quadrature, or from a local expansion."""

import math
from typing import Any

import numpy as np

from .factors import Factor
from .momenta import Momenta
from .support import zero_unless_finite

_WINDOW = 7.0
"""Half of it, in widths."""
_NODES_AT_ONCE = 2**18
_LARGEST_TABLE = 2**22


def log_packet_norm(factor: Factor) -> float:
    return float(np.sum(np.log(factor.exponent / (math.pi * factor.epsilon))) / 4)


class Quadrature:
    """The trapezoidal rule on one lattice for all points, so that ψ₀ is tabulated once.

    A spacing h makes the sum periodic in p. It is the overlap within πε/h of ∇S(q), and h is
    refined until the overlap at the ends of that band is negligible. Beyond them it counts as zero.
    """

    def __init__(self, factor: Factor, momenta: Momenta, q: Any, most_nodes: int) -> None:
        """`q` is a sample of positions. Check `affordable` before use."""
        self._factor, self._table = factor, None
        centre, covariance = momenta.shape(q)
        deviations = np.sqrt(np.einsum("nii->ni", covariance))
        band = np.max(np.abs(centre - factor.momentum(q)) + 6 * deviations, axis=0)
        self._set_band(band)
        self.affordable = self._nodes <= most_nodes
        self.error = math.inf
        if not self.affordable:
            return
        q = q[:64]
        peak = np.abs(self._sum(q, centre[:64])).mean()
        for _ in range(6):
            edges = (factor.momentum(q) + shift for shift in np.diag(self._band))
            ends = [np.abs(self._sum(q, p)).mean() / peak for p in edges]
            self.error = max(ends)
            if self.error < 1e-7 or self._nodes * 1.5 ** len(band) > most_nodes:
                break
            self._set_band(self._band * np.where(np.array(ends) < 1e-7, 1, 1.5))
        shape = np.ceil(np.ptp(factor.box, axis=1) / self._spacing).astype(int) + 4 * self._half + 3
        if math.prod(shape.tolist()) <= _LARGEST_TABLE:
            table = np.empty(shape, dtype=complex)
            for rows in np.array_split(np.arange(shape[0]), table.size // _NODES_AT_ONCE + 1):
                first = np.array([rows[0], *[0] * (len(shape) - 1)]) - 2 * self._half - 1
                table[rows] = self._values(first[None], (len(rows), *shape[1:]))[0]
            self._table = np.lib.stride_tricks.sliding_window_view(table, 2 * self._half + 1)

    def _set_band(self, band: Any) -> None:
        self._band, self._spacing = band, math.pi * self._factor.epsilon / band
        self._half = np.ceil(np.minimum(_WINDOW * self._factor.width / self._spacing, 1e9)).astype(int)
        self._nodes = math.prod((2 * self._half + 1).tolist())

    def _values(self, first: Any, shape: Any) -> Any:
        """ψ₀ on blocks of nodes of this shape, from each of the nodes `first`."""
        nodes = first.reshape(len(first), *[1] * len(shape), -1) + np.moveaxis(np.indices(shape), 0, -1)
        return self._factor.wavefunction(self._factor.box[:, 0] + nodes * self._spacing)

    def _sum(self, q: Any, p: Any) -> Any:
        factor, result = self._factor, np.empty(len(q), dtype=complex)
        count = max(_NODES_AT_ONCE // self._nodes, 1)
        for start in range(0, len(q), count):
            rows = slice(start, start + count)
            node = np.rint((q[rows] - factor.box[:, 0]) / self._spacing).astype(int)
            offset = factor.box[:, 0] + node * self._spacing - q[rows]
            if self._table is None:
                total = self._values(node - self._half, 2 * self._half + 1)
            else:
                total = self._table[tuple((node + self._half + 1).T)]
            for axis in reversed(range(q.shape[1])):
                total = np.einsum("n...k,nk->n...", total, self._window(axis, offset[:, axis], p[rows, axis]))
            result[rows] = total
        return result

    def _window(self, axis: int, offset: Any, p: Any) -> Any:
        """The conjugate packet at the nodes, (n, nodes): a fixed Gaussian times a geometric sequence."""
        epsilon, gamma, spacing = self._factor.epsilon, self._factor.exponent[axis], self._spacing[axis]
        distances = np.arange(-self._half[axis], self._half[axis] + 1) * spacing
        rate = -(gamma * offset + 1j * p) / epsilon
        sequence = np.repeat(np.exp(rate * spacing)[:, None], len(distances), axis=1)
        sequence[:, 0] = np.exp(rate * distances[0] - offset * (gamma * offset / 2 + 1j * p) / epsilon)
        return np.cumprod(sequence, axis=1) * (spacing * np.exp(-gamma * distances**2 / (2 * epsilon)))

    def __call__(self, q: Any, p: Any) -> Any:
        factor = self._factor
        near = np.all(np.abs(q - factor.nearest_inside(q)) < (self._half - 1) * self._spacing, axis=1)
        near &= np.all(np.abs(p - factor.momentum(q)) <= self._band, axis=1)
        result = np.full(len(q), -np.inf, dtype=complex)
        result[near] = np.log(self._sum(q[near], p[near])) + log_packet_norm(factor)
        return result


class Local:
    """Expand S to second order about q, which leaves a Gaussian integral.

    A Gaussian amplitude joins the exponent exactly. Any other stays out of it, expanded to second
    order too, because its logarithm is singular at its zeros.
    """

    def __init__(self, factor: Factor) -> None:
        self._factor, curvature = factor, factor.gaussian_curvature
        real_part = np.diag(factor.exponent) + (0 if curvature is None else factor.epsilon * curvature)
        self._whiten = np.linalg.inv(np.linalg.cholesky(real_part))
        volume = len(factor.axes) / 2 * math.log(2 * math.pi * factor.epsilon)
        volume += np.log(np.diag(self._whiten)).sum()
        self.is_exact = curvature is not None and factor.has_quadratic_phase
        self._log_constant = log_packet_norm(factor) + volume

    def __call__(self, q: Any, p: Any) -> Any:
        factor, epsilon, curvature = self._factor, self._factor.epsilon, self._factor.gaussian_curvature
        phase, slope, bend = factor.phase.evaluate(q)
        rates, directions = np.linalg.eigh(self._whiten @ zero_unless_finite(bend) @ self._whiten.T)
        basis, pivots, linear = self._whiten.T @ directions, 1 - 1j * rates, 1j * (slope - p)
        if curvature is not None:
            offset = q - factor.peaks[0]
            log_peak = np.log(factor.amplitude.value(factor.peaks[0]) + 0j)
            log_amplitude = log_peak - np.sum(offset @ curvature * offset, axis=1) / 2
            linear -= epsilon * offset @ curvature
        mean = np.einsum("nij,nj->ni", basis, np.einsum("nij,ni->nj", basis, linear) / pivots)
        if curvature is None:
            value, gradient, hessian = factor.amplitude.evaluate(q)
            covariance = epsilon * (basis / pivots[:, None, :]) @ basis.mT
            second_order = np.sum(hessian * (covariance + mean[:, :, None] * mean[:, None, :]), axis=(1, 2))
            log_amplitude = np.log(value + np.sum(gradient * mean, axis=1) + second_order / 2)
        exponent = (1j * phase + np.sum(linear * mean, axis=1) / 2) / epsilon - np.log(pivots).sum(axis=1) / 2
        # An exact overlap holds wherever the window reaches; an expansion only where the data is.
        holds = self.is_exact or factor.inside(q)
        return np.where(holds, self._log_constant + log_amplitude + exponent, -np.inf)
