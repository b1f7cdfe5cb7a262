"""The sampler of a ψ₀ that is known on a grid, and is the sum of that grid's plane waves between its points.

The overlap is a sum over the points under the packet. q is drawn from |ψ₀|, smoothed by the packet. One
Fourier transform of the points under the packet then gives |⟨g|ψ₀⟩| for every p, and p is drawn from that.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft, ndimage

from fgsmpi import Sampler, Setup

from .saved_state import SavedState

_REACH = 5.3
"""In widths, where a packet has fallen to 1e-6."""
_FAINTEST = 1e-5
_FLOOR = 1e-4
"""Of the mean: no cell of a density may be impossible."""
_VALUES_AT_ONCE = 2**17
_MOST_POINTS = 2**25


class GridState(Sampler):
    """It holds ψ₀ exp(−i carrier·(x − low)), on the coarsest grid that is fine enough for the overlaps."""

    def __init__(self, state: SavedState, setup: Setup) -> None:
        self._epsilon, self._width = setup.epsilon, setup.width
        # The margin holds every packet that overlaps ψ₀.
        margin = np.ceil(_REACH * self._width / state.spacing).astype(int)
        self._low = state.low - margin * state.spacing
        self._length = (state.psi.shape + 2 * margin) * state.spacing
        bands = [
            _band(*shares, width) * length / (2 * math.pi)
            for shares, width, length in zip(state.wavenumber_shares, self._width, self._length, strict=True)
        ]
        self._shape = np.array([fft.next_fast_len(math.ceil(high - low) + 2) for low, high in bands])
        if np.prod(np.maximum(self._shape, state.psi.shape + 2 * margin), dtype=float) > _MOST_POINTS:
            raise ValueError(
                f"the packets and {state.source} together need more than {_MOST_POINTS:.1e} grid points. "
                "Use a smaller grid, or a sampling.frozen_exponent that is nearer to the state's own."
            )
        centres = np.round(np.mean(bands, axis=1)).astype(int)
        self._carrier, self._spacing = 2 * math.pi * centres / self._length, self._length / self._shape
        self._psi = _resampled(np.pad(state.psi, margin[:, None] * [1, 1]), self._shape, centres)
        nodes = [fft.next_fast_len(math.ceil(size)) for size in 2 * _REACH * self._width / self._spacing]
        self._nodes = np.minimum(nodes, self._shape)
        self._windows = np.lib.stride_tricks.sliding_window_view(self._psi, self._nodes)
        self._wavenumber_step = 2 * math.pi / (self._nodes * self._spacing)
        smooth = ndimage.gaussian_filter(
            np.abs(self._psi), self._width / self._spacing, mode="constant", truncate=6
        )
        self._positions = _Cells(smooth[None])

    def _chunks(self, count: int) -> Iterator[slice]:
        length = max(_VALUES_AT_ONCE // int(self._nodes.prod()), 1)
        return (slice(start, start + length) for start in range(0, count, length))

    def _under_packets(self, q: Any) -> tuple[Any, list[Any]]:
        """The values about each q, (n, nodes…), and each axis's x − q, (n, nodes)."""
        first = np.round((q - self._low) / self._spacing - (self._nodes - 1) / 2)
        first = np.clip(first, 0, self._shape - self._nodes).astype(int)
        corner = self._low + first * self._spacing - q
        offsets = [
            corner[:, [axis]] + np.arange(size) * self._spacing[axis] for axis, size in enumerate(self._nodes)
        ]
        return self._windows[tuple(first.T)], offsets

    def _momenta(self, q: Any) -> "_Cells":
        """For each q, the density of p, over cells about the wavenumbers of a Fourier transform."""
        values, offsets = self._under_packets(q)
        axes = range(1, values.ndim)
        for axis, offset, width in zip(axes, offsets, self._width, strict=True):
            packet = np.exp(-((offset / width) ** 2) / 2)
            values *= np.expand_dims(packet, [other for other in axes if other != axis])
        return _Cells(fft.fftshift(np.abs(fft.fftn(values, axes=axes, overwrite_x=True)), axes))

    def points(self, u: Any) -> tuple[Any, Any]:
        q = self._low + (self._positions.points(u[:, ::2]) - 0.5) * self._spacing
        cells = np.empty(q.shape)
        for rows in self._chunks(len(q)):
            cells[rows] = self._momenta(q[rows]).points(u[rows, 1::2])
        return q, self._epsilon * (self._carrier + (cells - self._nodes // 2 - 0.5) * self._wavenumber_step)

    def log_density(self, q: Any, p: Any) -> Any:
        result = self._positions.log_density((q - self._low) / self._spacing + 0.5)
        cells = (p / self._epsilon - self._carrier) / self._wavenumber_step + self._nodes // 2 + 0.5
        for rows in self._chunks(len(q)):
            result[rows] += self._momenta(q[rows]).log_density(cells[rows])
        return result - np.log(self._spacing * self._wavenumber_step * self._epsilon).sum()

    def log_overlap(self, q: Any, p: Any) -> Any:
        wavenumber, sums = p / self._epsilon - self._carrier, np.empty(len(q), complex)
        for rows in self._chunks(len(q)):
            values, offsets = self._under_packets(q[rows])
            for axis, (offset, width) in enumerate(zip(offsets, self._width, strict=True)):
                packet = np.exp(-((offset / width) ** 2) / 2 - 1j * wavenumber[rows, [axis]] * offset)
                values = np.einsum("nk...,nk->n...", values, packet)
            sums[rows] = values
        # Past the grid's highest wavenumber, the sum would repeat itself.
        sums[np.any(np.abs(wavenumber) > math.pi / self._spacing, axis=1)] = 0
        log_scale = np.log(self._spacing / np.sqrt(math.sqrt(math.pi) * self._width)).sum()
        return np.log(sums) + log_scale + 1j * (q - self._low) @ self._carrier

    @cached_property
    def _spline(self) -> Any:
        finer = _resampled(self._psi, self._shape * (4 if len(self._shape) < 3 else 2), 0 * self._shape)
        return ndimage.spline_filter(finer, 5, complex, mode="grid-wrap")

    def wavefunction(self, x: Any) -> Any:
        place = (x - self._low) / self._length * self._spline.shape
        envelope = ndimage.map_coordinates(
            self._spline, place.T, order=5, mode="grid-constant", prefilter=False
        )
        return envelope * np.exp(1j * (x - self._low) @ self._carrier)


def _band(wavenumbers: Any, shares: Any, width: float) -> Any:
    """The least and the greatest p/ε of a packet that overlaps the state."""
    amplitude = np.sqrt(shares / shares.max())
    present = amplitude > _FAINTEST
    reach = np.sqrt(2 * np.log(amplitude[present] / _FAINTEST)) / width
    return np.array([np.min(wavenumbers[present] - reach), np.max(wavenumbers[present] + reach)])


def _resampled(psi: Any, shape: Any, centres: Any) -> Any:
    """The plane waves about the numbers `centres`, moved to the number 0, on a grid of `shape`."""
    for axis, (size, centre) in enumerate(zip(shape, centres, strict=True)):
        waves = np.moveaxis(fft.fft(psi, axis=axis, norm="forward"), axis, 0)
        numbers = centre + np.rint(fft.fftfreq(size) * size).astype(int)
        kept = waves[numbers % len(waves)]
        kept[2 * np.abs(numbers) >= len(waves)] = 0
        psi = np.moveaxis(fft.ifft(kept, axis=0, norm="forward"), 0, axis)
    return np.ascontiguousarray(psi)


class _Cells:
    """Densities that are constant on unit cells: `mass` is (1, …) for all points, or (n, …) for each."""

    def __init__(self, mass: Any) -> None:
        axes = tuple(range(1, mass.ndim))
        mass += _FLOOR * mass.mean(axes, keepdims=True) + 1e-300
        self._mass = mass / mass.sum(axes, keepdims=True)

    def points(self, u: Any) -> Any:
        """Each axis in turn, given the cells of those before it."""
        place, chosen = np.empty(u.shape), [np.arange(len(u)) % len(self._mass)]
        for axis in range(u.shape[1]):
            ends = np.cumsum(self._mass.sum(tuple(range(axis + 2, self._mass.ndim))), axis=-1)
            target = u[:, axis] * ends[(*chosen, -1)]
            # A bisection, since each point searches a row of its own.
            cell, last = np.zeros(len(u), int), np.full(len(u), ends.shape[-1] - 1)
            while np.any(cell < last):
                middle = (cell + last) // 2
                beyond = ends[(*chosen, middle)] < target
                cell, last = np.where(beyond, middle + 1, cell), np.where(beyond, last, middle)
            start = np.where(cell > 0, ends[(*chosen, cell - 1)], 0)
            within = (target - start) / (ends[(*chosen, cell)] - start)
            place[:, axis] = cell + np.clip(within, 1e-6, 1 - 1e-6)
            chosen.append(cell)
        return place

    def log_density(self, place: Any) -> Any:
        shape = np.array(self._mass.shape[1:])
        cell = np.clip(place, 0, shape - 1).astype(int)
        mass = self._mass[(np.arange(len(place)) % len(self._mass), *cell.T)]
        return np.where(np.all((place >= 0) & (place < shape), axis=1), np.log(mass), -np.inf)
