"""What a band and a rate share: the spectrum of a state that has changed its surface.

With the initial surface's H₀, counted from its ground level E₀, and the damping function f,

    I(E) = (1/πε) Re ∫₀ᵀ f(t) C(t) exp(iEt/ε) dt,    C(t) = Σ Tr[ρ exp(iH₀t/ε) Ô† exp(−iHt/ε) Ô].

E is a level of H. A photon's energy, or a gap, is counted from the level `_zero`.
"""

import functools
import math
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field, field_validator

import fgsmpi
from fgsmpi.states.normal import normal_quantiles
from fgsmpi.units.quantities import DIMENSIONS, read_quantity

from ..peaks import WindowedTransform
from ..spectrum import MOST_POINTS, Autocorrelation, EnergyRange, Points, energy_unit
from . import transition_operators
from .franck_condon import FranckCondon
from .line_shape import LineShape
from .surface_pair import SurfacePair

FINE_STRUCTURE = 7.2973525643e-3
SECONDS = 2.4188843265864e-17
"""In an atomic unit of time."""
_TAIL = 5e-4
"""The share of the band that may lie beyond each end of its axis."""
_POINTS_A_WIDTH = 8
_SAMPLE_SIZE = 4096
_FEMTOSECOND = 1e-15 / SECONDS


def _from_wavelength(value: Any) -> Any:
    quantity = read_quantity(value) if isinstance(value, str) else None
    if quantity is None or quantity.dimension != DIMENSIONS["length"]:
        return value
    if quantity.value <= 0:
        raise ValueError("a wavelength must be positive.")
    return f"{2 * math.pi / FINE_STRUCTURE / quantity.value!r} hartree"


class TransitionOptions(fgsmpi.ObservableOptions):
    """The keys that a band and a rate share."""

    default_max_prefactor: ClassVar[float] = 1000.0
    residue: ClassVar[float]
    """The damping function's value at time.stop."""

    width: fgsmpi.SpectralEnergy = Field(description="the full width at half height of a Gaussian line")
    lifetime: Annotated[fgsmpi.Positive | None, fgsmpi.Unit("time")] = Field(
        None, description="of the population, for a Lorentzian part"
    )
    origin: fgsmpi.SpectralEnergy | None = Field(
        None, description="the harmonic 0–0 energy or wavelength; by default, from the surfaces' own energies"
    )
    energy_range: EnergyRange | None = Field(None, description="[low, high]; by default, the band itself")
    points: Points | None = Field(None, description="energies; by default, 8 to a width")
    model: Literal["trajectories", "effective"] | None = Field(
        None, description="trajectories, the default; or effective, which has a closed form"
    )

    @field_validator("origin", "energy_range", mode="before")
    @classmethod
    def _wavelengths_as_energies(cls, value: Any) -> Any:
        if not isinstance(value, list | tuple):
            return _from_wavelength(value)
        ends = list(map(_from_wavelength, value))
        are_wavelengths = all(end is not given for end, given in zip(ends, value, strict=True))
        return sorted(ends, key=lambda end: float(end.split()[0])) if are_wavelengths else ends

    @field_validator("model")
    @classmethod
    def _default_unstated(cls, model: str | None) -> str | None:
        """So both spellings of the default are one job to a checkpoint."""
        return None if model == "trajectories" else model

    def line_shape(self, setup: fgsmpi.Setup) -> LineShape:
        gaussian = setup.in_energy_unit(self.width) / energy_unit(setup)[1]
        if gaussian <= 0:
            raise ValueError("width must be positive.")
        return LineShape(gaussian, setup.epsilon / (self.lifetime or math.inf), setup.epsilon)

    def suggest_stop(self, setup: fgsmpi.Setup) -> float:
        return float(f"{self.line_shape(setup).duration(self.residue):.3g}")


class Transition(Autocorrelation, fgsmpi.SeriesObservable):
    shorter_run, needs_static_potential = "a larger width", True
    _zero: float
    _sign = 1

    def __init__(self, options: TransitionOptions, setup: fgsmpi.Setup, name: str) -> None:
        super().__init__(setup.initial)
        if options.times is not None:
            raise ValueError(f"a {name} chooses its own times. Leave times out.")
        self._options, self._setup, self._name = options, setup, options.name or name
        self._shape = self.fading = options.line_shape(setup)
        if self._shape(setup.stop) > 10 * options.residue:
            raise ValueError(
                f"lines this narrow need a time.stop of {self._shape.duration(options.residue):.4g}. "
                "Leave time.stop out, or raise width."
            )
        self._surfaces = surfaces = SurfacePair(setup, self._name)
        self._per_unit = energy_unit(setup)[1]
        self._operators, self._strength = transition_operators.constant(setup), 1.0
        if options.origin is None:
            surfaces.require_a_common_zero()
        elif surfaces.final is None:
            raise ValueError("the final surface has no minimum, and so no 0–0 energy. Leave origin out.")
        if options.model == "effective" and isinstance(surfaces.effective, str):
            raise ValueError(
                f"the final surface has no effective model, since {surfaces.effective}. Leave model out."
            )
        self._quantum = setup.epsilon * max(
            each.frequencies.max() for each in (surfaces.first, surfaces.final) if each
        )

    def _use_operators(self, key: str, operators: Any) -> None:
        self._operators = operators[operators.any(axis=1)]
        if not len(self._operators):
            raise ValueError(f"{key} and its slope are zero at the centre of the initial state.")
        self._strength = transition_operators.strength(self._operators, self._surfaces.start)
        if self._operators[:, 1:].any():
            self.transition_operators = self._operators / math.sqrt(self._strength)

    def _on_axis(self, level: Any) -> Any:
        """A level of H, in units of V, to a photon's energy or a gap, as the result has it."""
        return self._sign * (level - self._zero) * self._per_unit

    def _levels(self, energy: Any) -> Any:
        return self._zero + self._sign * energy / self._per_unit

    def _settle_axis(self, shown: Any, held: Any, margin: float = 1.0) -> Any:
        """Set `every` and `defaults`. The levels `shown` are the default range, and `held` hold the band."""
        options, setup = self._options, self._setup
        given = [setup.in_energy_unit(end) for end in options.energy_range or ()]
        low, high = given or sorted(self._on_axis(shown).tolist())
        if low >= high:
            raise ValueError("energy_range must be [low, high].")
        spacing = self._shape.width * self._per_unit / _POINTS_A_WIDTH
        spacing = float(f"{spacing:.2g}") / 2 ** max(math.ceil(math.log2(200 * spacing / (high - low))), 0)
        if not given:
            # On multiples of the spacing, so that surfaces which differ by a calculator's noise share points.
            low, high = (float(f"{round(end / spacing) * spacing:.14g}") for end in (low, high))
        points = options.points or round((high - low) / spacing) + 1
        # Sampling folds the band with the period 2πε/every, which must keep its copies off the axis.
        ends = self._levels(np.array([low, high]))
        own = setup.stop / self._intervals(margin * np.ptp([*held, *ends]), points)
        folds = 2 * math.pi * setup.epsilon / np.ptp([*shown, *ends])
        # An earlier run's choice, from another sample of the state, is as good as this one.
        if options.every and options.every > max(1.01 * own, min(1.3 * own, folds)):
            raise ValueError(f"every = {options.every:g} would fold the band. Leave it out.")
        self.every, self.defaults = options.every or own, {"energy_range": [low, high], "points": points}
        return np.linspace(low, high, points)

    def _intervals(self, span: float, points: int = 0) -> int:
        count = max(math.ceil(span * self._setup.stop / (2 * math.pi * self._setup.epsilon)), 8)
        if max(count, points) > MOST_POINTS:
            raise ValueError(
                f"past the limit of {MOST_POINTS:.0e} energies or times. Raise width, or look for a missing "
                'unit: a plain temperature is kT in the units of V, unlike "300 K".'
            )
        return count

    def _gaps(self) -> Any:
        """(surface, end): how low and high E₀ + V − V₀ goes in the state. The harmonic pair is last."""
        setup, surfaces = self._setup, self._surfaces
        count = _SAMPLE_SIZE if isinstance(setup.potential.source, fgsmpi.Formula) else _SAMPLE_SIZE // 8
        normal, gaps = normal_quantiles(setup.uniforms(count, setup.dimension)), []
        pairs: list[Any] = [(surfaces.start, setup.potential.value)]
        pairs += [(surfaces.first, surfaces.final.potential)] if surfaces.final else []
        for first, surface in pairs:
            # Cholesky's root does not hang on the signs of modes, or on the choice among degenerate ones.
            x = first.position + normal @ np.linalg.cholesky(first.covariances()[0]).T
            gaps.append(surfaces.start.ground_level + surface(x) - first.potential(x))
        return np.nanquantile(gaps, [2 * _TAIL, 1 - 2 * _TAIL], axis=1)

    def _ranges(self) -> tuple[Any, Any]:
        """The levels that show the band, and those that surely hold it.

        A mode that is barely displaced has weak lines some quanta beyond the gaps.
        """
        surfaces, gaps, quantum, outward = self._surfaces, self._gaps().T, self._quantum, np.array([-1, 1])
        kinetic, shape = surfaces.first.momentum**2 @ (0.5 / self._setup.mass), self._shape
        boost = kinetic + 5 * math.sqrt(kinetic * quantum * (1 + 2 * surfaces.first.mean_quanta.max()))
        boost += 0 if self.transition_operators is None else quantum
        ends, spread = np.array([gaps.min(), gaps.max()]), np.ptp(gaps)
        held = ends + outward * (spread / 4 + shape.reach + boost) + np.array([-2, 4]) * quantum
        if self._harmonic is None:
            # A slope skews the band upwards, as a displaced mode does.
            return ends + outward * (spread / 20 + shape.reach + boost) + np.array([0, 2 * quantum]), held
        times = np.linspace(0, self._setup.stop, self._intervals(np.ptp(held)) + 1)
        levels = np.linspace(held[0], held[1], 4 * len(times))
        # Without the Lorentzian, whose tails have no end.
        gaussian = WindowedTransform.trapezoidal(times, 1e-4 ** ((times / times[-1]) ** 2), shape.epsilon)
        lines, zero_zero = self._harmonic
        shares = np.cumsum(gaussian.on_grid(lines.history(times), levels - zero_zero))
        shown = levels[[np.argmax(shares > share * shares[-1]) for share in (_TAIL, 1 - _TAIL)]]
        beyond = np.maximum(outward * (gaps[0] - gaps[1]), 0)
        return shown + outward * (beyond + shape.reach - shape.width), held

    @functools.cached_property
    def _harmonic(self) -> tuple[FranckCondon, float] | None:
        """The lines between the two harmonic wells, and the level that their 0–0 line stands at."""
        surfaces = self._surfaces
        if surfaces.final is None:
            return None
        lines = FranckCondon(surfaces.first, surfaces.final, self._operators, self._shape)
        return lines, surfaces.final.ground_level + surfaces.zero_point_shift

    @functools.cached_property
    def _effective(self) -> tuple[FranckCondon, float] | None:
        """The same between the two effective wells."""
        if self._surfaces.is_harmonic:
            return self._harmonic
        if isinstance(final := self._surfaces.effective, str):
            return None
        return FranckCondon(self._surfaces.start, final, self._operators, self._shape), final.ground_level

    @property
    def _is_closed(self) -> bool:
        return bool(self._harmonic) and (
            self._options.model == "effective" or self._setup.potential.is_quadratic
        )

    @property
    def _times(self) -> Any:
        return np.linspace(0, self._setup.stop, round(self._setup.stop / (self.every or 1)) + 1)

    def _transform(self, times: Any, series: Any, levels: Any, shape: LineShape) -> Any:
        return WindowedTransform.trapezoidal(times, shape(times), shape.epsilon).on_grid(series, levels)

    def _describe_surfaces(self, least_origin: float) -> None:
        """A plain origin below `least_origin`, in hartree, is likely to lack its unit."""
        surfaces, setup, options = self._surfaces, self._setup, self._options
        if self._harmonic:
            surfaces.describe_modes()
            surfaces.check_vertical_energy(math.hypot(self._harmonic[0].moments[1], self._shape.width))
        surfaces.describe_start()
        surfaces.check_scales()
        if self._shape.width > 100 * setup.epsilon * surfaces.first.frequencies.max():
            template = (
                "the lines of '{name}' are {width} wide, which is over a hundred quanta and hides all else. "
                'Is a unit missing, as in "200 cm^-1"?'
            )
            width = setup.energy_text(self._shape.width)
            setup.warnings.append(fgsmpi.Message("units", template, name=self._name, width=width))
        else:
            self._doubt_plain("width", options.width, 0, 0.02, "200 cm^-1")
        self._doubt_plain("origin", options.origin, least_origin, 1.0, "3.1 eV")
        if setup.is_atomic and (options.lifetime or math.inf) < _FEMTOSECOND / 2:
            setup.warnings.append(
                f"the lifetime of '{self._name}' is far shorter than any vibration. A plain number is in "
                'atomic units. Is a unit missing, as in "20 fs"?'
            )

    def _doubt_plain(self, key: str, value: Any, low: float, high: float, example: str) -> None:
        """Warn of a number without a unit that is not between `low` and `high` hartree."""
        is_plain = self._setup.is_atomic and isinstance(value, float) and value != 0
        if is_plain and not low < abs(value) / self._per_unit < high:
            self._setup.warnings.append(
                f"{key} = {value:g} of '{self._name}' is in {energy_unit(self._setup)[0] or 'hartree'}, "
                f'which is implausible. Is a unit missing, as in "{example}"?'
            )

    def _describe_effective_error(self, relative: float) -> None:
        self._setup.notes.append(
            f"{self._name}: the effective model is off by roughly {relative:.1%}. That is its method_error, "
            "half its distance from the harmonic model"
        )
        if len(doubtful := getattr(getattr(self._surfaces.effective, "well", None), "doubtful", ())):
            self._setup.warnings.append(
                "the final surface is too anharmonic for VPT2 along mode(s) "
                f"{', '.join(map(str, np.add(doubtful, 1)))}, so the effective model is doubtful."
            )
