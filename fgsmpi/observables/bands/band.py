"""An absorption, emission or photoelectron band: the spectrum of a state that has changed its surface.

With the ground level E₀ of the state's own oscillator, and the damping function f,

    I(E) = (1/πε) Re ∫₀ᵀ f(t) C(t) exp(i(E₀ ± E)t/ε) dt,    for a photon that is absorbed (+) or emitted (−).
"""

import functools
import math
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

import fgsmpi
from fgsmpi.states.normal import normal_quantiles
from fgsmpi.states.oscillator import Oscillator, exponent_of

from ..peaks import WindowedTransform, local_maxima
from ..spectrum import MOST_POINTS, Autocorrelation, EnergyRange, Points, energy_unit

_RESIDUE = 1e-3
"""The damping function's value at time.stop."""
_TAIL = 5e-4
"""The share of the band that may lie beyond each end of its axis."""
_POINTS_A_WIDTH = 8
_SAMPLE_SIZE = 4096
_LISTED = 0.1
"""The height of the lowest peak that is listed, beside the tallest."""
_MOST_LISTED = 12


class _Damping:
    """f(t) for a Gaussian line, convolved with the Lorentzian of a lifetime. Energies are in units of V."""

    def __init__(self, options: "BandOptions", setup: fgsmpi.Setup) -> None:
        gaussian = setup.in_energy_unit(options.width) / energy_unit(setup)[1]
        if gaussian <= 0:
            raise ValueError("width must be positive.")
        lorentzian = setup.epsilon / (options.lifetime or math.inf)
        self.width, self.reach = gaussian + lorentzian, 2 * gaussian + 16 * lorentzian
        self._square = (gaussian / setup.epsilon) ** 2 / (16 * math.log(2))
        self._linear = lorentzian / setup.epsilon / 2
        depth = -math.log(_RESIDUE)
        self.duration = 2 * depth / (self._linear + math.sqrt(self._linear**2 + 4 * self._square * depth))

    def __call__(self, times: Any) -> Any:
        return np.exp(-times * (self._square * times + self._linear))


class Band(Autocorrelation, fgsmpi.SeriesObservable):
    shorter_run, needs_static_potential = "a larger width", True

    def __init__(self, options: "BandOptions", setup: fgsmpi.Setup) -> None:
        super().__init__(setup.initial)
        self._setup, self._name = setup, options.name or "band"
        self._damping = self.fading = _Damping(options, setup)
        if self._damping(setup.stop) > 10 * _RESIDUE:
            raise ValueError(
                f"lines this narrow need a time.stop of {self._damping.duration:.4g}. "
                "Leave time.stop out, or raise width."
            )
        self._first: Any = getattr(setup.initial.source, "oscillator", None)
        if not isinstance(self._first, Oscillator):
            raise ValueError('a band starts from kind = "vibration", or from a "gaussian" without quanta.')
        self._final = _harmonic_surface(setup, self._first)
        self._per_unit = energy_unit(setup)[1]
        self._sign = 1 if options.direction == "absorption" else -1
        self._zero = self._level_of_no_photon(options.origin)

        held, shown = self._ranges(self._gaps())
        given = [setup.in_energy_unit(end) for end in options.energy_range or ()]
        low, high = given or sorted(self._photon(shown).tolist())
        if low >= high:
            raise ValueError("energy_range must be [low, high].")
        spacing = self._damping.width * self._per_unit / _POINTS_A_WIDTH
        spacing = float(f"{spacing:.2g}") / 2 ** max(math.ceil(math.log2(200 * spacing / (high - low))), 0)
        if not given:
            # On multiples of the spacing, so that surfaces which differ by a calculator's noise share points.
            low, high = (float(f"{round(end / spacing) * spacing:.14g}") for end in (low, high))
        points = options.points or round((high - low) / spacing) + 1
        # Sampling folds the band with the period 2πε/every, which must keep its copies off the axis.
        span = np.ptp([*held, *self._levels(np.array([low, high]))])
        self.every = setup.stop / self._intervals(span, points)
        self.axes, self._shows_all = {"energy": np.linspace(low, high, points)}, not given
        self.defaults = {"energy_range": [low, high], "points": points}
        self._describe()

    def _level_of_no_photon(self, origin: float | str | None) -> float:
        if origin is None:
            if not self._first.same_zero:
                self._setup.warnings.append(
                    "the two surfaces differ in their calculator or its arguments, so their energies may not "
                    f"share a zero, and '{self._name}' may lie anywhere. Give its origin."
                )
            return float(self._first.ground_level)
        if self._final is None:
            raise ValueError("the final surface has no minimum, and so no 0–0 energy. Leave origin out.")
        return self._final.ground_level - self._sign * self._setup.in_energy_unit(origin) / self._per_unit

    def _photon(self, level: Any) -> Any:
        """A level of H, in units of V, to a photon's energy as the result has it."""
        return self._sign * (level - self._zero) * self._per_unit

    def _levels(self, photon: Any) -> Any:
        return self._zero + self._sign * photon / self._per_unit

    def _intervals(self, span: float, points: int = 0) -> int:
        count = max(math.ceil(span * self._setup.stop / (2 * math.pi * self._setup.epsilon)), 8)
        if max(count, points) > MOST_POINTS:
            raise ValueError(
                f"past the limit of {MOST_POINTS:.0e} energies or times. Raise width, or look for a missing "
                'unit: a plain temperature is kT in the units of V, unlike "300 K".'
            )
        return count

    def _gaps(self) -> Any:
        """(surface, end): how low and high E₀ + V − V₀ goes in the state. The harmonic V is last."""
        setup, first = self._setup, self._first
        count = _SAMPLE_SIZE if isinstance(setup.potential.source, fgsmpi.Formula) else _SAMPLE_SIZE // 8
        normal = normal_quantiles(setup.uniforms(count, setup.dimension))
        x = first.position + normal * np.sqrt(first.mean_quanta + 0.5) @ first.from_y.T
        surfaces = [setup.potential.value, *([self._final.potential] if self._final else [])]
        gaps = [first.ground_level + surface(x) - first.potential(x) for surface in surfaces]
        return np.nanquantile(gaps, [2 * _TAIL, 1 - 2 * _TAIL], axis=1).T

    def _ranges(self, gaps: Any) -> tuple[Any, Any]:
        """The levels that surely hold the band, and those that show it.

        A mode that is barely displaced has weak lines some quanta beyond the gaps.
        """
        first, final, outward = self._first, self._final, np.array([-1, 1])
        quantum = first.epsilon * max(first.frequencies.max(), final.frequencies.max() if final else 0)
        kinetic = first.momentum**2 @ (0.5 / self._setup.mass)
        boost = kinetic + 5 * math.sqrt(kinetic * quantum * (1 + 2 * first.mean_quanta.max()))
        ends, spread = np.array([gaps.min(), gaps.max()]), np.ptp(gaps)
        held = ends + outward * (spread / 4 + self._damping.reach + boost) + np.array([-2, 4]) * quantum
        if final is None:
            # A slope skews the band upwards, as a displaced mode does.
            skew = np.array([0, 2 * quantum])
            return held, ends + outward * (spread / 20 + self._damping.reach + boost) + skew
        times = np.linspace(0, self._setup.stop, self._intervals(np.ptp(held)) + 1)
        self._harmonic = times, first.autocorrelation(final, times)
        levels = np.linspace(held[0], held[1], 4 * len(times))
        # Without the Lorentzian, whose tails have no end.
        gaussian = np.exp(np.log(_RESIDUE / 10) * (times / times[-1]) ** 2)
        shares = np.cumsum(self._transform(*self._harmonic, levels, gaussian))
        shown = levels[[np.argmax(shares > share * shares[-1]) for share in (_TAIL, 1 - _TAIL)]]
        beyond = np.maximum(outward * (gaps[0] - gaps[1]), 0)
        return held, shown + outward * (beyond + self._damping.reach - self._damping.width)

    def _transform(self, times: Any, series: Any, levels: Any, damping: Any) -> Any:
        return WindowedTransform.trapezoidal(times, damping, self._setup.epsilon).on_grid(series, levels)

    def _band(self, times: Any, series: Any) -> Any:
        levels = self._levels(self.axes["energy"])
        return self._transform(times, series, levels, self._damping(times)) / self._per_unit

    @functools.cached_property
    def _harmonic_history(self) -> tuple[Any, Any]:
        times = np.linspace(0, self._setup.stop, round(self._setup.stop / (self.every or 1)) + 1)
        known = len(times) <= len(self._harmonic[0])
        return self._harmonic if known else (times, self._first.autocorrelation(self._final, times))

    @property
    def extra_datasets(self) -> dict[str, Any]:  # type: ignore[override]
        return {"harmonic": self._band(*self._harmonic_history)} if self._final else {}

    def closed_form(self) -> tuple[Any, Any] | None:
        return self._harmonic_history if self._final and self._setup.potential.is_quadratic else None

    def transform(self, times: Any, series: Any) -> Any:
        bands, energy = self._band(times, series), self.axes["energy"]
        areas = np.trapezoid(bands, energy) / series[:, 0].real.mean()
        if self._shows_all and areas.mean() + 3 * areas.std() / math.sqrt(len(areas)) < 0.95:
            self._setup.warnings.append(
                f"only {areas.mean():.0%} of '{self._name}' lies on its axis. Give a wider energy_range."
            )
        return bands

    def peaks(self, replicas: Any) -> dict[str, Any]:
        """The tall maxima that noise cannot have made, from a parabola through three points."""
        energy, mean, root = self.axes["energy"], replicas.mean(axis=0), math.sqrt(len(replicas) - 1)
        at = local_maxima(mean)
        spacing, at = energy[1] - energy[0], at[mean[at] > _LISTED * mean.max()]
        half_width = math.ceil(self._damping.width * self._per_unit / spacing / 2)
        for side in (-half_width, half_width):
            drops = replicas[:, at] - replicas.take(at + side, axis=1, mode="clip")
            at = at[drops.mean(axis=0) > 3 * drops.std(axis=0) / root]
        at = np.sort(at[np.argsort(-mean[at])[:_MOST_LISTED]])
        shifts = (replicas[:, at - 1] - replicas[:, at + 1]) / 2 / np.diff(mean, 2)[at - 1]
        heights = replicas[:, at] - shifts.mean(axis=0) ** 2 * np.diff(mean, 2)[at - 1] / 2
        return {
            "energy": energy[at] + spacing * shifts.mean(axis=0),
            # The parabola itself is good to a hundredth of the spacing.
            "energy_stderr": spacing * np.hypot(shifts.std(axis=0) / root, 0.01),
            "height": heights.mean(axis=0),
            "height_stderr": heights.std(axis=0) / root,
        }

    def _describe(self) -> None:
        setup, first, final, name = self._setup, self._first, self._final, self._name

        def photon(level: float) -> str:
            return setup.energy_text(self._photon(level) / self._per_unit, 6)

        vertical = first.ground_level + setup.potential.value(first.position[None])[0] - first.least_energy
        if self.axes["energy"][-1] < 0:
            setup.warnings.append(
                f"all of '{name}' lies at negative energies. Check its direction, or give its origin."
            )
        if self._damping.width > 100 * setup.epsilon * first.frequencies.max():
            setup.warnings.append(
                f"the lines of '{name}' are {setup.energy_text(self._damping.width)} wide, which is over a "
                'hundred quanta and hides all else. Is a unit missing, as in "200 cm^-1"?'
            )
        lead, named = "{name}: vertical energy {vertical}", {"name": name, "vertical": photon(vertical)}
        if final is None:
            rest = ". The final surface has no minimum nearby, so there is no 0–0 energy and no harmonic band"
            setup.notes.append(fgsmpi.Message("band", lead + rest, **named))
            return
        mixing, shift = first.in_modes_of(final)
        factors, turn = shift**2 / 2, mixing * np.sqrt(first.frequencies / final.frequencies[:, None])
        largest = ", ".join(
            f"{factors[mode]:.3g} at {setup.frequency_text(final.frequencies[mode])}"
            for mode in np.argsort(-factors, kind="stable")[:4]
            if factors[mode] > 1e-4
        )
        purity = np.max(turn**2, axis=1)
        origin = photon(final.ground_level)
        setup.notes += [
            fgsmpi.Message("band", lead + "; harmonic 0–0 energy {origin}", origin=origin, **named),
            f"{name}: largest Huang–Rhys factors {largest or 'all zero'}; their sum is {factors.sum():.3g}",
            f"{name}: the modes mix (Duschinsky) by {1 - purity.mean():.0%} on average, and by at most "
            f"{1 - purity.min():.0%}",
        ]


def _harmonic_surface(setup: fgsmpi.Setup, first: Oscillator) -> Oscillator | None:
    well = fgsmpi.harmonic_well(setup, start=first.position)
    if well is None:
        return None
    gaussian = well.position, np.zeros(setup.dimension), exponent_of(well, setup)
    return Oscillator(gaussian, 0.0, setup, well.energy)


class BandOptions(fgsmpi.ObservableOptions):
    """An absorption, emission or photoelectron band of unit area, beside that of the harmonic surface."""

    best_power: ClassVar[float] = 2.0
    default_max_prefactor: ClassVar[float] = 1000.0

    width: fgsmpi.SpectralEnergy = Field(description="the full width at half height of a Gaussian line")
    lifetime: Annotated[fgsmpi.Positive | None, fgsmpi.Unit("time")] = Field(
        None, description="of the population, for a Lorentzian part"
    )
    direction: Literal["absorption", "emission"] = Field("absorption", description="of the photon")
    origin: fgsmpi.SpectralEnergy | None = Field(
        None, description="the harmonic 0–0 energy; by default, from the surfaces' own energies"
    )
    energy_range: EnergyRange | None = Field(None, description="[low, high]; by default, the band itself")
    points: Points | None = Field(None, description="energies; by default, 8 to a width")

    def dataset_units(self, dimension: int) -> dict[str, str]:
        densities = dict.fromkeys(["value", "harmonic", "peak_height"], "energy_unit^-1")
        return dict.fromkeys(["energy", "peak_energy"], "energy_unit") | densities

    def suggest_stop(self, setup: fgsmpi.Setup) -> float:
        return float(f"{_Damping(self, setup).duration:.3g}")

    def build(self, setup: fgsmpi.Setup) -> Band:
        if self.times is not None:
            raise ValueError("a band chooses its own times. Leave times out.")
        band = Band(self, setup)
        if self.every and self.every > (band.every or 0) * 1.01:
            raise ValueError(f"every = {self.every:g} would fold the band. Leave it out.")
        return band
