"""The autocorrelation C(t) = ⟨ψ₀|ψ(t)⟩, and its spectrum

I(E) = (1/πε) Re ∫₀ᵀ w(t/T) C(t) exp(iEt/ε) dt,    so that ∫ I dE = ⟨ψ₀|ψ₀⟩.
"""

import math
from collections.abc import Callable
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from fgsmpi import Count, LinearObservable, Number, ObservableOptions, Packets, SeriesObservable, Setup

# Each window, and a height, relative to the tallest peak, that its side lobes stay below.
WINDOWS: dict[str, tuple[Callable[[Any], Any], float]] = {
    "blackman": (lambda s: 0.42 + 0.5 * np.cos(np.pi * s) + 0.08 * np.cos(2 * np.pi * s), 0.003),
    "hann": (lambda s: np.cos(np.pi * s / 2) ** 2, 0.02),
    "gaussian": (lambda s: np.exp(-8 * s**2), 0.001),
    "none": (np.ones_like, 0.25),
}
_MOST_POINTS = 10**6
_OVERSAMPLING = 1.25
# Within this many πε/T of a peak, the method's own error makes ripples of up to this relative height.
_SHOULDER_WIDTH, _SHOULDER_HEIGHT = 6, 0.03


class Autocorrelation(LinearObservable):
    every: float | None = 0.0
    is_autocorrelation = True

    def __init__(self, setup: Setup) -> None:
        self._initial = setup.initial

    def values(self, packets: Packets) -> Any:
        return np.exp(self._initial.log_overlap(packets.position, packets.momentum)).conj()


class Spectrum(Autocorrelation, SeriesObservable):
    def __init__(self, options: "SpectrumOptions", setup: Setup) -> None:
        super().__init__(setup)
        unit, self._per_unit = setup.potential.energy_unit or ("", 1.0)
        self.units = dict.fromkeys(["energy", "peak_energy", "peak_energy_stderr"], unit) if unit else {}
        self._epsilon = setup.epsilon * self._per_unit
        self._window, self._side_lobes = WINDOWS[options.window]
        resolution = self._resolution = math.pi * self._epsilon / setup.stop
        setup.notes.append(
            f"in a spectrum this long, levels closer than about {3 * resolution:.4g} {unit}".strip()
            + " merge"
        )
        occupied = _occupied_energies(setup, self._per_unit, 4 * resolution)
        low, high = options.energy_range or occupied
        points = options.points or math.ceil(8 * (high - low) / resolution) + 3
        # Sampling folds the spectrum with the period 2πε/every, which must keep its copies apart.
        longest = 2 * math.pi * self._epsilon / (max(high, occupied[1]) - min(low, occupied[0]))
        if max(points, _OVERSAMPLING * setup.stop / longest) > _MOST_POINTS:
            raise ValueError(
                f"past the limit of {_MOST_POINTS:.0e} energies or times. "
                "Narrow energy_range or shorten time.stop."
            )
        if options.every and options.every > longest:
            raise ValueError(
                f"every = {options.every:g} would fold peaks onto wrong energies. Leave it out, "
                f"or keep it below {longest:.3g}."
            )
        self.every = setup.stop / math.ceil(_OVERSAMPLING * setup.stop / longest)
        self.axes = {"energy": np.linspace(low, high, points)}
        self.defaults = {"energy_range": [low, high], "points": points}

    def transform(self, times: Any, series: Any) -> Any:
        from scipy.signal import zoom_fft

        step, energy = times[-1] / (len(times) - 1), self.axes["energy"]
        weights = self._window(times / times[-1]) * step / (math.pi * self._epsilon)
        weights[[0, -1]] /= 2
        rate = 2 * math.pi * self._epsilon / step
        return zoom_fft(series.conj() * weights, energy[[0, -1]], len(energy), fs=rate, endpoint=True).real

    def peaks(self, replicas: Any) -> dict[str, Any]:
        """Maxima that stand clear of the noise and of the window's side lobes, refined by a parabola."""
        energy, count, mean = self.axes["energy"], len(replicas), replicas.mean(axis=0)
        stderr = replicas.std(axis=0, ddof=1) / math.sqrt(count)
        clear = mean > np.maximum(5 * stderr, self._side_lobes * mean.max())
        at = 1 + np.flatnonzero(clear[1:-1] & (mean[1:-1] > mean[:-2]) & (mean[1:-1] >= mean[2:]))
        near = np.abs(energy[at, None] - energy[at]) < _SHOULDER_WIDTH * self._resolution
        at = at[mean[at] > _SHOULDER_HEIGHT * np.max(near * mean[at], axis=1, initial=0)]
        # The first row is the mean; the others leave one replica out, for a jackknife.
        curves = np.vstack([mean, (count * mean - replicas) / (count - 1)])
        left, top, right = curves[:, at - 1], curves[:, at], curves[:, at + 1]
        shift = (left - right) / (2 * (left - 2 * top + right))
        place = energy[at] + shift * (energy[1] - energy[0])
        return {
            "energy": place[0],
            "energy_stderr": np.sqrt((count - 1) * place[1:].var(axis=0)),
            "height": (top - (left - right) * shift / 4)[0],
            "height_stderr": stderr[at],
        }


def _occupied_energies(setup: Setup, per_unit: float, margin: float) -> list[float]:
    """The classical energies that hold all but a thousandth of the probability, and a little more."""
    q, p, _, probability = setup.initial.draw(setup.uniforms(512, setup.initial.uniforms))
    energy = (p**2 @ (0.5 / setup.mass) + setup.potential.value(q)) * per_unit
    low, high = np.quantile(energy, [5e-4, 1 - 5e-4], weights=probability, method="inverted_cdf")
    margin += (high - low) / 10
    digits = 1 - math.floor(math.log10(margin))
    return [round(float(low - margin), digits), round(float(high + margin), digits)]


class AutocorrelationOptions(ObservableOptions):
    """⟨ψ₀|ψ(t)⟩, at every step by default."""

    def build(self, setup: Setup) -> Autocorrelation:
        return Autocorrelation(setup)


class SpectrumOptions(ObservableOptions):
    """The windowed Fourier transform of the autocorrelation, and its peaks."""

    window: Literal["blackman", "hann", "gaussian", "none"] = Field("blackman", description="tapers C(t)")
    energy_range: Annotated[list[Number], Field(min_length=2, max_length=2)] | None = Field(
        None, description="[low, high]; by default, the energies that the state occupies"
    )
    points: Annotated[Count, Field(ge=3)] | None = Field(
        None, description="energies; by default, 8 to each πε/stop"
    )

    def build(self, setup: Setup) -> Spectrum:
        if self.times is not None:
            raise ValueError(
                "a spectrum needs evenly spaced times. Give every, or nothing, in place of times."
            )
        if setup.stop == 0 or (self.every or 0) > setup.stop:
            raise ValueError("a spectrum needs a time.stop above 0, and above every.")
        if self.energy_range and self.energy_range[0] >= self.energy_range[1]:
            raise ValueError("energy_range must be [low, high].")
        return Spectrum(self, setup)
