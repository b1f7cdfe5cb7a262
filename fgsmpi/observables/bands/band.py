"""An absorption, emission or photoelectron band, with its absolute intensity if it has a dipole."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import AfterValidator, Field, TypeAdapter, ValidationInfo

import fgsmpi
from fgsmpi import Message, Observation

from ..peaks import local_maxima
from . import transition_operators
from .line_shape import LineShape
from .sticks import strongest_lines
from .transition import FINE_STRUCTURE, SECONDS, Transition, TransitionOptions

_LISTED = 0.1
"""The height of the lowest peak that is listed, beside the tallest."""
_MOST_LISTED = 12
_NOISY = 0.15
"""The relative error bar from which the effective band may be the better one."""
_ABSORPTIVITY = 4 * math.pi**2 * FINE_STRUCTURE / 3 * 5.29177210544e-9**2 * 6.02214076e20 / math.log(10)
"""In L/(mol cm), over E |μ|² I(E) in atomic units."""


class Band(Transition):
    def __init__(self, options: "BandOptions", setup: fgsmpi.Setup) -> None:
        super().__init__(options, setup, "band")
        self._sign, surfaces = 1 if options.direction == "absorption" else -1, self._surfaces
        self._is_absolute = self._use_dipole(options.dipole)
        # Without a false displacement, the first order's error would be the largest by far.
        self.takes_correction = surfaces.start is not surfaces.first
        self._zero = surfaces.start.ground_level
        if options.origin is not None and self._harmonic:
            self._zero = (
                self._harmonic[1] - self._sign * setup.in_energy_unit(options.origin) / self._per_unit
            )
        shown, self._held = self._ranges()
        self.axes = {"energy": self._settle_axis(shown, self._held)}
        ends = np.sort(self._levels(self.axes["energy"][[0, -1]]))
        self._shows_all = np.all((ends - shown) * [1, -1] < np.ptp(shown) / 10)
        self._describe()

    def _use_dipole(self, dipole: Any) -> bool:
        """Returns whether the band has absolute intensities."""
        setup = self._setup
        if dipole is None:
            return False
        if dipole == "file":
            operators = transition_operators.dipole_from_file(self._surfaces, setup)
        else:
            operators = transition_operators.from_formulas(
                "dipole", dipole, setup, self._surfaces.start.position
            )
        self._use_operators("dipole", operators)
        if setup.is_atomic:
            return True
        may_be_atomic = setup.epsilon == 1 and not setup.potential.energy_unit
        setup.notes.append(
            f"{self._name}: its intensities take V to be in hartree, since the job names no units"
            if may_be_atomic
            else f'{self._name}: it has no absolute intensities, which need system.units = "atomic"'
        )
        return may_be_atomic

    @functools.cached_property
    def _curves(self) -> dict[str, Any]:
        """The harmonic and the effective band, where there are such."""
        levels = self._levels(self.axes["energy"])

        @functools.cache
        def curve(lines: Any, zero_zero: float) -> Any:
            return lines.spectrum(levels - zero_zero, self._shape) / lines.strength / self._per_unit

        models = {"harmonic": self._harmonic, "effective": self._effective}
        return {name: curve(*model) for name, model in models.items() if model}

    @functools.cached_property
    def _details(self) -> dict[str, Any]:
        """The datasets that no trajectory changes."""
        details = {name: (("energy",), curve) for name, curve in self._curves.items()}
        if self._harmonic is None or (final := self._surfaces.final) is None:
            return details
        surfaces, unit = self._surfaces, self._setup.epsilon * self._per_unit
        numbers, (energies, factors, labels) = (
            np.arange(1, len(final.modes) + 1),
            strongest_lines(self._harmonic[0]),
        )
        return details | {
            "mode": (("mode",), numbers),
            "initial_mode": (("initial_mode",), numbers),
            "frequency": (("mode",), unit * final.frequencies),
            "initial_frequency": (("initial_mode",), unit * surfaces.first.frequencies),
            "huang_rhys": (("mode",), surfaces.huang_rhys()),
            "duschinsky": (("mode", "initial_mode"), surfaces.duschinsky()),
            "stick": (("stick",), np.arange(1, len(labels) + 1)),
            "stick_energy": (("stick",), self._on_axis(energies + self._harmonic[1])),
            "stick_factor": (("stick",), factors),
            "stick_label": (("stick",), labels),
        }

    def closed_form(self) -> Observation | None:
        if not self._is_closed or self._effective is None:
            return None
        value, (lines, zero_zero) = self._curves["effective"], self._effective
        error, peaks = np.abs(value - self._curves["harmonic"]) / 2, self.peaks(np.array([value, value]))
        if not self._surfaces.is_harmonic:
            self._describe_effective_error(float(np.linalg.norm(error) / (np.linalg.norm(value) or 1)))
        found = Observation("", "", value, 0 * value, self.axes, self._times, peaks, details=self._details)

        def spectrum(levels: Any, shape: LineShape) -> Any:
            return lines.spectrum(levels - zero_zero, shape, slack=np.inf)[None]

        ends = np.add(lines.extent(self._broad), zero_zero)
        return self._with_intensities(replace(found, method_error=error), lines.strength, spectrum, ends)

    def transform(self, times: Any, series: Any) -> Any:
        energy = self.axes["energy"]
        bands = self._transform(times, series, self._levels(energy), self._shape) / self._per_unit
        areas = np.trapezoid(bands, energy) / series[:, 0].real.mean()
        if self._shows_all and areas.mean() + 3 * areas.std() / math.sqrt(len(areas)) < 0.95:
            self._setup.warnings.append(
                f"only {areas.mean():.0%} of '{self._name}' lies on its axis. Give a wider energy_range."
            )
        return bands

    def with_details(self, found: Observation, series: Any) -> Observation:
        # The operators are scaled for the Gaussian, and a reference solver starts from another state.
        area = 1.0 if self.transition_operators is None else series[:, 0].real.mean()
        peaks = {name: column / area ** name.startswith("height") for name, column in found.peaks.items()}
        found = replace(found, value=found.value / area, stderr=found.stderr / area, peaks=peaks)
        size = np.linalg.norm(self._curves.get("effective", 0))
        if size and (noise := np.linalg.norm(found.stderr) / size) > _NOISY:
            self._setup.warnings.append(
                f"the error bar of '{self._name}' is {noise:.0%} of it. Its dataset effective has no "
                'noise, and is likely to be the better band. model = "effective" gives that alone.'
            )

        def spectrum(levels: Any, shape: LineShape) -> Any:
            return self._strength * self._transform(found.time, series, levels, shape)

        found = replace(found, details=self._details)
        return self._with_intensities(found, self._strength * area, spectrum, self._held)

    @property
    def _broad(self) -> LineShape:
        """A Gaussian line that needs only early times, for the band's moments."""
        epsilon = self._setup.epsilon
        return LineShape(max(self._quantum / 3, 15 * epsilon / self._setup.stop), 0.0, epsilon)

    def _with_intensities(
        self, found: Observation, strength: float, spectrum: Callable[[Any, LineShape], Any], ends: Any
    ) -> Observation:
        """`spectrum` gives each replica's |μ|² I at some levels. All of it lies between the `ends`."""
        if not self._is_absolute:
            return found
        broad = self._broad
        levels = np.linspace(ends[0], ends[1], math.ceil(4 * np.ptp(ends) / broad.width) + 2)
        photon = np.maximum(self._on_axis(levels) / self._per_unit, 0)
        if self._sign > 0:
            name, unit, weights = "oscillator_strength", "1", 2 / 3 * photon
            energy = np.maximum(self.axes["energy"], 0)
            more: dict[str, Any] = {
                "absorptivity": (("energy",), _ABSORPTIVITY * strength * energy * found.value)
            }
        else:
            # The second term takes out what the line's own width adds to the mean of E³.
            weights = 4 / 3 * FINE_STRUCTURE**3 / SECONDS * photon * (photon**2 - 3 * broad.variance)
            name, unit, more = "radiative_rate", "1/s", {}
        totals = np.trapezoid(spectrum(levels, broad) * weights, levels)
        total, error = max(totals.mean(), 0.0), totals.std() / math.sqrt(max(len(totals) - 1, 1))
        text = (
            f"{name.replace('_', ' ')} {total:.4g}" + f" ± {error:.1g}" * bool(error) + " 1/s" * (unit != "1")
        )
        self._setup.notes.append(Message("intensity", "{name}: {text}", name=self._name, text=text))
        more |= {name: ((), np.float64(total)), f"{name}_stderr": ((), np.float64(error))}
        units = dict.fromkeys(more, unit) | ({"absorptivity": "L/(mol cm)"} if self._sign > 0 else {})
        return replace(found, details={**found.details, **more}, units={**found.units, **units})

    def peaks(self, replicas: Any) -> dict[str, Any]:
        """The tall maxima that noise cannot have made, from a parabola through three points."""
        energy, mean, root = self.axes["energy"], replicas.mean(axis=0), math.sqrt(len(replicas) - 1)
        at = local_maxima(mean)
        spacing, at = energy[1] - energy[0], at[mean[at] > _LISTED * mean.max()]
        half_width = math.ceil(self._shape.width * self._per_unit / spacing / 2)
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
        setup, first, name = self._setup, self._surfaces.first, self._name

        def photon(level: float) -> str:
            return setup.energy_text(self._on_axis(level) / self._per_unit, 6)

        vertical = setup.potential.value(first.position[None])[0] - first.least_energy
        if self.axes["energy"][-1] < 0:
            setup.warnings.append(
                f"all of '{name}' lies at negative energies. Check its direction, or give its origin."
            )
        named = {"name": name, "vertical": photon(self._surfaces.start.ground_level + vertical)}
        rest = ". The final surface has no minimum nearby, so there is no 0–0 energy and no harmonic band"
        if self._harmonic:
            rest, named["origin"] = "; harmonic 0–0 energy {origin}", photon(self._harmonic[1])
        setup.notes.append(Message("band", "{name}: vertical energy {vertical}" + rest, **named))
        self._describe_surfaces(least_origin=0.005)


def _components(value: Any, info: ValidationInfo) -> str | list[str] | None:
    if value is None:
        return None
    if isinstance(value, str) and value.strip().lower() == "file":
        return "file"
    values = list(value) if isinstance(value, list | tuple | np.ndarray) else [value]
    if not 1 <= len(values) <= 3:
        raise ValueError('expected up to three numbers or formulas of x, or "file".')
    number: Any = Annotated[fgsmpi.Number, fgsmpi.Unit("elementary_charge * bohr")]
    for index, each in enumerate(values):
        if not isinstance(each, str) or transition_operators.has_unit(each):
            values[index] = repr(TypeAdapter(number).validate_python(each, context=info.context))
    return values


class BandOptions(TransitionOptions):
    """An absorption, emission or photoelectron band of unit area, beside that of the harmonic surfaces."""

    best_power: ClassVar[float] = 2.0
    residue: ClassVar[float] = 1e-3

    direction: Literal["absorption", "emission"] = Field("absorption", description="of the photon")
    dipole: Annotated[Any, AfterValidator(_components)] = Field(
        None, description='the transition dipole: up to three formulas of x, in atomic units, or "file"'
    )

    def dataset_units(self, dimension: int) -> dict[str, str]:
        energies = ["energy", "peak_energy", "frequency", "initial_frequency", "stick_energy"]
        numbers = ["mode", "initial_mode", "huang_rhys", "duschinsky", "stick", "stick_factor", "stick_label"]
        densities = dict.fromkeys(["value", "harmonic", "effective", "peak_height"], "energy_unit^-1")
        return dict.fromkeys(energies, "energy_unit") | dict.fromkeys(numbers, "1") | densities

    def build(self, setup: fgsmpi.Setup) -> Band:
        return Band(self, setup)
