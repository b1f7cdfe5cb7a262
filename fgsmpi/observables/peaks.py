"""Find the levels in a spectrum, with error bars, from the history that it was made of.

A level of weight c at E₀ is c exp(−iE₀t/ε) in the history. In the spectrum it is a line, whose shape is
the transform of the window. A peak is where the slope is zero, so its error is the slope's over the bend.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

_POINTS_PER_RESOLUTION = 4
_SIGNIFICANCE = 5
_CHANCE_OF_NOISE = 8e-5
"""That noise passes five error bars at one energy, with 16 replicas."""
_POOLED_RESOLUTIONS = 16
# Within this many resolutions of a peak, the method's own error makes ripples of up to this relative height.
_SHOULDER_WIDTH, _SHOULDER_HEIGHT = 6, 0.03
_METHOD_BROADENING = 0.05
"""The method's own error can flatten a single line by this much."""


@dataclass(frozen=True)
class WindowedTransform:
    """I(E) = Re Σ weights · C(t) · exp(iE · delays)."""

    delays: Any
    """t/ε, evenly spaced from 0."""
    weights: Any

    @classmethod
    def trapezoidal(cls, times: Any, window: Any, epsilon: float) -> Self:
        """(1/πε) Re ∫ window(t) C(t) exp(iEt/ε) dt, from the window's values at evenly spaced times."""
        weights = window * times[-1] / (len(times) - 1) / (math.pi * epsilon)
        weights[[0, -1]] /= 2
        return cls(times / epsilon, weights)

    @property
    def resolution(self) -> float:
        return float(math.pi / self.delays[-1])

    def on_grid(self, series: Any, energy: Any) -> Any:
        """(…, time) to (…, energy), at evenly spaced energies.

        By Bluestein's jk = (j² + k² − (k − j)²)/2, the sum over the times j is a convolution.
        """
        times, points = len(self.delays), len(energy)
        turn = (energy[-1] - energy[0]) / max(points - 1, 1) * self.delays[-1] / (times - 1)
        chirp = np.exp(0.5j * turn * np.arange(1.0 - times, points) ** 2)
        terms = series * (self.weights * np.exp(1j * energy[0] * self.delays) * chirp[times - 1 :: -1])
        size = 1 << (len(chirp) - 1).bit_length()
        sums = np.fft.ifft(np.fft.fft(terms, size) * np.fft.fft(chirp.conj(), size))
        return (sums[..., times - 1 : len(chirp)] * chirp[times - 1 :]).real

    def standard_error(self, series: Any, energy: Any) -> Any:
        """Of the mean over (replica, time), at evenly spaced energies."""
        squares = sum(self.on_grid(row, energy) ** 2 for row in series - series.mean(axis=0))
        return np.sqrt(squares / (len(series) * (len(series) - 1)))

    def derivatives(self, series: Any, energy: float) -> Any:
        """The height, slope and bend at one energy: (…, time) to (3, …)."""
        factors = np.vander(1j * self.delays, 3, increasing=True).T
        return (factors * (self.weights * np.exp(1j * energy * self.delays)) @ series.T).real

    def level(self, energy: float, height: float) -> Any:
        """The history of a single line."""
        return height / self.weights.sum() * np.exp(-1j * energy * self.delays)

    def moment(self, order: int) -> float:
        return float(np.average(self.delays**order, weights=self.weights))


def local_maxima(curve: Any) -> Any:
    return 1 + np.flatnonzero((curve[1:-1] > curve[:-2]) & (curve[1:-1] >= curve[2:]))


def find_peaks(
    transform: WindowedTransform, series: Any, low: float, high: float, side_lobes: float
) -> dict[str, Any]:
    """The levels in the replicas' `series`. A line's side lobes are below `side_lobes` times its height."""
    spacing = transform.resolution / _POINTS_PER_RESOLUTION
    grid = spacing * np.arange(math.floor(low / spacing) - 1, math.ceil(high / spacing) + 2)
    mean = series.mean(axis=0)
    curve = transform.on_grid(mean, grid)
    noise = _noise_floor(transform.standard_error(series, grid), len(series))
    floor = np.maximum(noise, side_lobes * curve.max())
    maxima = local_maxima(curve)
    maxima = maxima[(curve > floor)[maxima]]

    # Tallest first: a peak must stand clear of the lines that are already known.
    energies, lines = {}, np.zeros(len(mean), complex)
    reach = _SHOULDER_WIDTH * _POINTS_PER_RESOLUTION
    for at in maxima[np.argsort(-curve[maxima])]:
        energy = _summit(transform, mean, grid[at], spacing)
        height = transform.derivatives(mean - lines, energy)[0]
        if height > max(floor[at], _SHOULDER_HEIGHT * curve[max(at - reach, 0) : at + reach].max()):
            energies[at] = energy
            lines += transform.level(energy, height)

    pooled = _pooled(transform.standard_error(1j * transform.delays * series, grid))
    rows = [_describe(transform, series, lines, energies[at], pooled[at]) for at in sorted(energies)]
    names = ("energy", "energy_stderr", "height", "height_stderr")
    return dict(zip(names, np.reshape(rows, (-1, len(names))).T, strict=True))


def _pooled(noise: Any) -> Any:
    """The noise's root mean square over the neighbouring energies, which a few replicas tell far better."""
    reach = _POOLED_RESOLUTIONS * _POINTS_PER_RESOLUTION // 2
    squares = np.pad(noise**2, reach, "symmetric")
    return np.sqrt(np.convolve(squares, np.ones(2 * reach + 1), "valid") / (2 * reach + 1))


def _noise_floor(noise: Any, replicas: int) -> Any:
    """Five error bars; more, where so few replicas may have made the error bar too small."""
    from scipy.special import stdtrit

    student = -stdtrit(replicas - 1, _CHANCE_OF_NOISE)
    return np.maximum(_SIGNIFICANCE * noise, np.minimum(student * noise, _SIGNIFICANCE * _pooled(noise)))


def _summit(transform: WindowedTransform, series: Any, energy: float, spacing: float) -> float:
    """Newton's method, from the highest point of a grid."""
    low, high = energy - spacing, energy + spacing
    for _ in range(4):
        _, slope, bend = transform.derivatives(series, energy)
        energy = float(np.clip(energy + slope / max(abs(bend), 1e-300), low, high))
    return energy


def _describe(
    transform: WindowedTransform, series: Any, lines: Any, energy: float, pooled_slope_error: float
) -> tuple[float, float, float, float]:
    """A peak's energy and height, each followed by its error. `lines` is the history of all the peaks."""
    from scipy.special import chdtri

    count, second, fourth = len(series), transform.moment(2), transform.moment(4)
    heights, slopes, bends = transform.derivatives(series, energy)
    height, bend = heights.mean(), bends.mean()

    def error(values: Any) -> float:
        return float(values.std(ddof=1) / math.sqrt(count))

    # A peak is likelier to be listed where noise has sharpened it, or where its error bar came out small.
    # So it counts as no sharper than a line, and the pooled error holds as far as its own scatter allows.
    sharpness = min(abs(bend), second * height)
    widest = error(slopes) * math.sqrt((count - 1) / chdtri(count - 1, 0.999))
    slope_error = np.clip(pooled_slope_error, error(slopes), widest)
    line_height, pull, line_bend = transform.derivatives(lines, energy)

    # A peak that is flatter than a line is a blend of levels, and the flattening tells their spread.
    flattening = bend - line_bend + second * (height - line_height)
    is_blend = flattening > _METHOD_BROADENING * second * height + 3 * error(bends + second * heights)
    spread = math.sqrt(2 * flattening / height / (fourth - second**2)) if is_blend else 0.0
    return energy, math.hypot(slope_error / sharpness, pull / sharpness, spread), height, error(heights)
