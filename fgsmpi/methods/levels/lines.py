"""Power spectra of time signals under a Hann window, and the lines in them.

A spectrum of a window of L samples is held at 2L frequencies, from which any other follows exactly.
Frequencies are in turns per sample, in the order of an FFT.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fgsmpi.common.arrays import Complexes, Floats, Indices

FINE = 8
"""Points for each 1/L, where peaks are looked for."""
_HANN_WIDTH = 1.5
"""A pure line's area over its height, in units of 1/L."""
_NEARBY = 4
_FAINT = 0.002
"""Of the highest peak. The window's own side lobes are below it."""


def power(signals: Complexes) -> Floats:
    """|∫ window(t) f(t) exp(iEt) dt|², along the last dimension. It is 1 at a pure line of amplitude 1."""
    length = signals.shape[-1]
    window = np.sin(np.pi * np.arange(length) / length) ** 2
    return np.abs(np.fft.ifft(signals * window, 2 * length) * (2 * length / window.sum())) ** 2


def power_of_segments(signals: Complexes, length: int) -> Floats:
    """Welch's mean over overlapping segments, for signals (n, time) whose frequency wanders.

    The wandering starts from the right value, so early segments count more. Each has unit power.
    """
    total, count = np.zeros((len(signals), 2 * length)), signals.shape[1]
    for start in range(0, count - length + 1, length // 2):
        part = power(signals[:, start : start + length])
        total += np.nan_to_num(part / part.sum(axis=1, keepdims=True)) * (1 - start / count) ** 2
    return total


def wrapped(frequencies: Any) -> Any:
    return (frequencies + 0.5) % 1 - 0.5


def _tops(spectra: Floats, indices: Indices) -> Floats:
    """The frequencies of the maxima at these points, from a Gaussian through each and its neighbours."""
    count = spectra.shape[-1]
    around = (np.take_along_axis(spectra, (indices + k) % count, axis=-1) for k in (-1, 0, 1))
    left, middle, right = (np.log(np.maximum(values, 1e-300)) for values in around)
    return wrapped((indices + (left - right) / np.minimum(left - 2 * middle + right, -1e-300) / 2) / count)


def _maxima(spectrum: Floats) -> np.ndarray:
    return (spectrum > np.roll(spectrum, 1)) & (spectrum >= np.roll(spectrum, -1))


def _within(count: int, centre: float, reach: float) -> np.ndarray:
    return np.abs(wrapped(np.arange(count) / count - centre)) <= reach


@dataclass(frozen=True)
class Line:
    """A spectrum, and the peak in it that is taken for the level."""

    spectrum: Floats
    """At FINE points for each 1/L, and scaled so that a pure line of its power would have the height 1."""
    index: int
    top: float
    tops_without: Floats
    """With each replica left out in turn."""

    @classmethod
    def of(cls, replicas: Floats, expected: float = 0.0, reach: float = np.inf) -> "Line":
        """From the power of each replica. The peak is the highest within `reach` of the `expected`
        frequency; or the highest of all, if there is none but faint ones."""
        parts = np.fft.irfft(np.fft.rfft(replicas), replicas.shape[1] // 2 * FINE)
        total = parts.sum(axis=0)
        near = _within(len(total), expected, reach)
        peaks = near & _maxima(total) & (total > _FAINT * total.max())
        index = int(np.argmax(total * peaks if peaks.any() else total))
        others = np.subtract(total, parts, out=parts)
        allowed = _within(len(total), index / len(total), reach)
        indices = np.argmax(others * allowed, axis=-1, keepdims=True)
        scaled = np.maximum(total, 0) * (_HANN_WIDTH * FINE / total.sum())
        return cls(scaled, index, float(_tops(total, np.array([index]))[0]), _tops(others, indices)[:, 0])

    @property
    def is_highest(self) -> bool:
        return bool(self.spectrum[self.index] == self.spectrum.max())

    def purity(self, reach: float) -> float:
        """The peak's height, over that of a pure line with all the power that lies within `reach` of it."""
        near = _within(len(self.spectrum), self.top, reach)
        return float(self.spectrum[self.index] * _HANN_WIDTH * FINE / self.spectrum[near].sum())

    @property
    def sharpness(self) -> float:
        """About the window's width over the line's."""
        return self.purity(_NEARBY * FINE / len(self.spectrum))

    def other_peaks(self, least: float) -> tuple[Floats, Floats]:
        """The other maxima that reach `least` of the highest: frequencies, and heights beside this peak."""
        heights = self.spectrum / self.spectrum[self.index]
        tops = _maxima(heights) & (heights >= least * heights.max())
        tops[self.index] = False
        return _tops(heights, np.flatnonzero(tops)), heights[tops]

    def at(self, frequencies: Floats) -> Floats:
        closed = np.append(self.spectrum, self.spectrum[0])
        return np.interp(frequencies % 1, np.linspace(0, 1, len(closed)), closed)
