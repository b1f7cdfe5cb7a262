"""Power spectra of time signals under a Hann window, and the lines in them.

A spectrum of a window of L samples is held at 2L frequencies, from which any other follows exactly.
Frequencies are in turns per sample, in the order of an FFT.
"""

import numpy as np

from fgsmpi.common.arrays import Complexes, Floats, Indices

FINE = 8
"""Points of a refined spectrum for each 1/L."""
_HANN_WIDTH = 1.5
"""A pure line's area over its height, in units of 1/L."""
_NEARBY = 4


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


def refined(spectra: Floats) -> Floats:
    return np.fft.irfft(np.fft.rfft(spectra), spectra.shape[-1] // 2 * FINE) * (FINE / 2)


def top_near(spectrum: Floats, indices: Indices) -> Floats:
    """The frequencies of a refined spectrum's maxima, from a Gaussian through three points at each."""
    count = len(spectrum)
    left, middle, right = (np.log(np.maximum(spectrum[(indices + k) % count], 1e-300)) for k in (-1, 0, 1))
    return wrapped((indices + (left - right) / np.minimum(left - 2 * middle + right, -1e-300) / 2) / count)


def highest(spectrum: Floats) -> float:
    return float(top_near(spectrum, np.argmax(spectrum, keepdims=True))[0])


def other_peaks(spectrum: Floats, least: float) -> Indices:
    """The maxima, but for the highest, that reach this share of it."""
    tops = (spectrum > np.roll(spectrum, 1)) & (spectrum >= np.roll(spectrum, -1))
    tops[np.argmax(spectrum)] = False
    return np.flatnonzero(tops & (spectrum >= least * spectrum.max()))


def purity(spectrum: Floats) -> float:
    """The height of a refined spectrum, over that of a pure line with the same power."""
    return float(spectrum.max() / spectrum.sum() * _HANN_WIDTH * FINE)


def sharpness(spectrum: Floats) -> float:
    """The same for the highest line alone, which is the window's width over the line's."""
    around = np.argmax(spectrum) + np.arange(-_NEARBY * FINE, _NEARBY * FINE + 1)
    return purity(spectrum[around % len(spectrum)])


def wrapped(frequencies: Floats) -> Floats:
    return (frequencies + 0.5) % 1 - 0.5
