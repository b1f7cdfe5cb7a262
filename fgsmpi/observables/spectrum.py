"""The autocorrelation C(t) = ⟨ψ₀|ψ(t)⟩, and its spectrum

I(E) = (1/πε) Re ∫₀ᵀ w(t/T) C(t) exp(iEt/ε) dt,    so that ∫ I dE = ⟨ψ₀|ψ₀⟩.
"""

import math
from collections.abc import Callable, Sequence
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from fgsmpi import Count, Message, ObservableOptions, SeriesObservable, Setup, SpectralEnergy

from .overlap import Projection
from .peaks import WindowedTransform, find_peaks

# Each window, and a height, relative to the tallest peak, that its side lobes stay below.
WINDOWS: dict[str, tuple[Callable[[Any], Any], float]] = {
    "blackman": (lambda s: 0.42 + 0.5 * np.cos(np.pi * s) + 0.08 * np.cos(2 * np.pi * s), 0.003),
    "hann": (lambda s: np.cos(np.pi * s / 2) ** 2, 0.02),
    "gaussian": (lambda s: np.exp(-8 * s**2), 0.001),
    "none": (np.ones_like, 0.25),
}
MOST_POINTS = 10**6
_OVERSAMPLING = 1.25
_SAMPLE_SIZE = 512
_MOST_NOISE = 0.4
"""The error of C(t), averaged under the window, over |C(0)|. Past this, a few trajectories make the peaks."""


EnergyRange = Annotated[list[SpectralEnergy], Field(min_length=2, max_length=2)]
Points = Annotated[Count, Field(ge=3)]


def energy_unit(setup: Setup) -> tuple[str, float]:
    """The unit of a spectrum's energies, and how many of it make one unit of V."""
    return setup.potential.energy_unit or ("", 1.0)


class Autocorrelation(Projection):
    every: float | None = 0.0
    is_autocorrelation = True


class Spectrum(Autocorrelation, SeriesObservable):
    def __init__(self, options: "SpectrumOptions", setup: Setup) -> None:
        super().__init__(setup.initial)
        unit, self._per_unit = energy_unit(setup)
        self.units = dict.fromkeys(["energy", "peak_energy", "peak_energy_stderr"], unit) if unit else {}
        self._epsilon = setup.epsilon * self._per_unit
        self._name, self._setup = options.name or "spectrum", setup
        self._window, self._side_lobes = WINDOWS[options.window]
        resolution = math.pi * self._epsilon / setup.stop
        gap = setup.energy_text(3 * resolution / self._per_unit)
        setup.notes.append(
            Message("resolution", "in a spectrum this long, levels closer than about {gap} merge", gap=gap)
        )
        occupied = _OccupiedEnergies(setup, self._per_unit, 4 * resolution)
        given = [setup.in_energy_unit(end) for end in options.energy_range or ()]
        low, high = given or occupied.range
        if low >= high:
            raise ValueError("energy_range must be [low, high].")
        points = options.points or math.ceil(8 * (high - low) / resolution) + 3
        self._occupied, self._searched = occupied, _union(occupied.range, [low, high])
        # Sampling folds the spectrum with the period 2πε/every, which must keep its copies apart.
        longest = 2 * math.pi * self._epsilon / np.ptp(self._searched)
        classical = _union(occupied.classical_range, given or occupied.classical_range)
        times = _OVERSAMPLING * setup.stop / min(longest, 2 * math.pi * self._epsilon / np.ptp(classical))
        if max(points, times) > MOST_POINTS:
            raise ValueError(
                f"past the limit of {MOST_POINTS:.0e} energies or times. "
                "Narrow energy_range or shorten time.stop."
            )
        if options.every and options.every > longest:
            raise ValueError(
                f"every = {options.every:g} would fold peaks onto wrong energies. Leave it out, "
                f"or keep it below {longest:.3g}."
            )
        self.every = setup.stop / math.ceil(times)
        self.axes = {"energy": np.linspace(low, high, points)}
        self.defaults = {"energy_range": [low, high], "points": points}

    def transform(self, times: Any, series: Any) -> Any:
        self._transform = WindowedTransform.trapezoidal(times, self._window(times / times[-1]), self._epsilon)
        self._series = series
        return self._transform.on_grid(series, self.axes["energy"])

    def peaks(self, replicas: Any) -> dict[str, Any]:
        """The peaks of the history, at all energies. The drawn range only chooses which are listed."""
        found = find_peaks(self._transform, self._series, *self._searched, self._side_lobes)
        share = found["height"] / self._transform.weights.sum() / abs(self._series[:, 0].mean())
        unfolded = ~self._occupied.may_be_folded(found["energy"], share)
        found = {name: column[unfolded] for name, column in found.items()}
        energy, (low, high) = found["energy"], self.axes["energy"][[0, -1]]
        listed = (low <= energy) & (energy <= high)
        if (since := self._lost_since()) is not None:
            listed[:] = False
            self._warn_of_no_peak(
                "noise",
                "the autocorrelation is lost in noise from t = {time:.4g time}. Shorten time.stop to about "
                "that, or add trajectories. For the vibrational levels of many modes, use [levels]",
                time=since,
            )
        elif not len(energy):
            self._warn_of_no_peak(
                "peaks", "none stands clear of the noise. Add trajectories, or change time.stop"
            )
        elif not listed.any():
            nearest = energy[np.argmin(np.abs(energy - (low + high) / 2))]
            self._warn_of_no_peak(
                "peaks",
                "there is none in its energy_range, and the nearest is at {nearest}. Widen energy_range, or "
                "leave it out",
                nearest=self._setup.energy_text(nearest / self._per_unit, 6),
            )
        return {name: column[listed] for name, column in found.items()}

    def _lost_since(self) -> float | None:
        """When the noise grew too large, if that spoils the whole spectrum."""
        variance = self._series.var(axis=0, ddof=1) / len(self._series)
        most = (_MOST_NOISE * abs(self._series[:, 0].mean())) ** 2
        if np.average(variance, weights=self._transform.weights**2) <= most:
            return None
        return float(self._transform.delays[np.argmax(variance > most)] * self._epsilon)

    def _warn_of_no_peak(self, topic: str, reason: str, **values: Any) -> None:
        template = f"the observable '{{name}}' lists no peak: {reason}."
        self._setup.warnings.append(Message(topic, template, name=self._name, **values))


def _union(first: Sequence[float], second: Sequence[float]) -> tuple[float, float]:
    return min(first[0], second[0]), max(first[1], second[1])


class _OccupiedEnergies:
    """The energies that hold all but a thousandth of the probability, from a sample of trajectories."""

    def __init__(self, setup: Setup, per_unit: float, margin: float) -> None:
        q, p, _, probability = setup.initial.draw(setup.uniforms(_SAMPLE_SIZE, setup.initial.uniforms))
        energy = (p**2 @ (0.5 / setup.mass) + setup.potential.value(q)) * per_unit
        low, high = np.quantile(energy, [5e-4, 1 - 5e-4], weights=probability, method="inverted_cdf")
        if setup.initial.is_mixed and (oscillator := getattr(setup.initial.source, "oscillator", None)):
            # Each line lies lower by the level of H₀ that it starts from.
            low -= oscillator.reach() * per_unit
        margin += (high - low) / 10
        digits = 1 - math.floor(math.log10(margin))
        self.classical_range = [round(float(low - margin), digits), round(float(high + margin), digits)]
        # In many dimensions the excess outgrows the spread, and would carry the range past the levels.
        excess = _excess_energy(setup, q[np.argsort(-probability, kind="stable")[:16]]) * per_unit
        shift = round(excess, digits) if excess**2 > np.cov(energy, aweights=probability, ddof=0) else 0.0
        self.range = [round(end - shift, digits) for end in self.classical_range]
        self._sampled = low - shift, high - shift

    def may_be_folded(self, energy: Any, share: Any) -> Any:
        """Whether a peak with this share of the norm could be the copy of a level that the sample missed."""
        return ((energy < self._sampled[0]) | (energy > self._sampled[1])) & (share < 1 / _SAMPLE_SIZE)


def _excess_energy(setup: Setup, q: Any) -> float:
    """How far the trajectories' mean energy lies above the state's: by the zero-point energy of a packet."""
    offset = np.sign(setup.uniforms(*q.shape) - 0.5) * setup.width / math.sqrt(2)
    below, centre, above = (setup.potential.value(q + side * offset) for side in (-1, 0, 1))
    kinetic = setup.epsilon / 4 * np.sum(setup.frozen_exponent / setup.mass)
    return float(np.nan_to_num(kinetic + np.mean((below + above) / 2 - centre), posinf=0))


class AutocorrelationOptions(ObservableOptions):
    """⟨ψ₀|ψ(t)⟩, at every step by default."""

    def dataset_units(self, dimension: int) -> dict[str, str]:
        return {"value": "1"}

    def build(self, setup: Setup) -> Autocorrelation:
        return Autocorrelation(setup.initial)


class SpectrumOptions(ObservableOptions):
    """The windowed Fourier transform of the autocorrelation, and its peaks."""

    best_power: ClassVar[float] = 2.0

    window: Literal["blackman", "hann", "gaussian", "none"] = Field("blackman", description="tapers C(t)")
    energy_range: EnergyRange | None = Field(
        None, description="[low, high]; by default, the energies that the state occupies"
    )
    points: Points | None = Field(None, description="energies; by default, 8 to each πε/stop")

    def dataset_units(self, dimension: int) -> dict[str, str]:
        densities = dict.fromkeys(["value", "peak_height"], "energy_unit^-1")
        return dict.fromkeys(["energy", "peak_energy", "peak_energy_shift"], "energy_unit") | densities

    def build(self, setup: Setup) -> Spectrum:
        if self.times is not None:
            raise ValueError(
                "a spectrum needs evenly spaced times. Give every, or nothing, in place of times."
            )
        if setup.stop == 0 or (self.every or 0) > setup.stop:
            raise ValueError("a spectrum needs a time.stop above 0, and above every.")
        return Spectrum(self, setup)
