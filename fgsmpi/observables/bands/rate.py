"""The golden-rule rate from the initial surface to the job's: 2π/ε times their band, with no photon."""

import functools
import math
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, TypeAdapter, ValidationInfo, field_validator, model_validator

import fgsmpi
from fgsmpi import Message, Observation
from fgsmpi.common.statistics import mean_and_error

from . import transition_operators
from .line_shape import LineShape
from .transition import SECONDS, Transition, TransitionOptions

_SENSITIVE = 1.9
"""A change with twice the width. A rate that one line or a Lorentzian's tail makes changes by just 2."""
_CLEAR = 3
"""Error bars, by which a rate must lie above zero."""


class Rate(Transition):
    def __init__(self, options: "RateOptions", setup: fgsmpi.Setup) -> None:
        super().__init__(options, setup, "rate")
        self._use_coupling(options)
        self._zero = self._harmonic[1] if self._harmonic else 0.0
        self._gap = self._on_axis(self._surfaces.start.ground_level)
        if options.origin is not None:
            self._gap = setup.in_energy_unit(options.origin)
        self._level = self._levels(np.array([self._gap]))
        shown, held = self._ranges()
        beyond = 2 * self._quantum + self._shape.reach
        ends = np.array([min(shown[0], self._level[0] - beyond), max(shown[1], self._level[0]) + beyond])
        # A copy of the band's edge would outweigh its far tail, and a Lorentzian's copies reach further yet.
        margin = 2.5 if self._shape.lorentzian else 1.5
        self._gaps_shown = self._settle_axis(ends, [*held, *self._level], margin)
        self._middle = self._zero + self._harmonic[0].moments[0] if self._harmonic else shown.mean()
        template = "{name}: the harmonic 0–0 gap is {gap}"
        if not self._harmonic:
            template = "{name}: the final surface has no minimum nearby, so the gap, {gap}, counts from V = 0"
        gap = setup.energy_text(self._gap / self._per_unit, 6)
        setup.notes.append(Message("band", template, name=self._name, gap=gap))
        self._describe_surfaces(least_origin=1e-4)

    def _use_coupling(self, options: "RateOptions") -> None:
        setup, vector = self._setup, options.derivative_coupling
        if vector == "file":
            own, well = transition_operators.from_file(
                "derivative_coupling", "derivative_coupling", self._surfaces
            )
            vector = well.modes @ own
        if vector is not None:
            if np.ndim(vector) and len(vector) != setup.dimension:
                raise ValueError(
                    f"derivative_coupling has {len(vector)} entries, for {setup.dimension} axes."
                )
            self._use_operators(
                "derivative_coupling", transition_operators.of_momentum(setup.per_axis(vector), setup)
            )
            return
        text = options.coupling
        if isinstance(text, float) or text.endswith(" hartree"):
            self._doubt_plain("coupling", text, 0, 0.05, "20 cm^-1")
            text = repr(float(setup.in_energy_unit(text)))
        operators = transition_operators.from_formulas(
            "coupling", [text], setup, self._surfaces.start.position
        )
        self._use_operators("coupling", operators / self._per_unit)
        size = setup.energy_text(math.sqrt(self._strength), 3)
        template = "{name}: the coupling's root mean square is {size}"
        setup.notes.append(Message("band", template, name=self._name, size=size))

    @property
    def _broader(self) -> LineShape:
        return LineShape(2 * self._shape.gaussian, 2 * self._shape.lorentzian, self._shape.epsilon)

    def _closed(self, model: Any, levels: Any, shape: LineShape) -> Any:
        lines, zero_zero = model
        slack = 1e3 if len(levels) == 1 else 1e7
        return 2 * math.pi / shape.epsilon * lines.spectrum(levels - zero_zero, shape, slack)

    def _sampled(self, times: Any, series: Any, levels: Any, shape: LineShape) -> Any:
        """(replica, level)"""
        folded = shape.folded(levels - self._middle, 2 * math.pi * shape.epsilon / times[1])
        band = self._transform(times, series, levels, shape) - series[:, :1].real * folded
        return 2 * math.pi / shape.epsilon * self._strength * band

    @functools.cached_property
    def _details(self) -> dict[str, Any]:
        """The datasets that no trajectory changes."""
        details: dict[str, Any] = {"gap": (("gap",), self._gaps_shown), "origin": ((), np.float64(self._gap))}
        rate = functools.cache(lambda model: self._closed(model, self._level, self._shape)[0])
        models = {"harmonic": self._harmonic, "effective": self._effective}
        details |= {name: ((), rate(model)) for name, model in models.items() if model}
        if self._harmonic:
            curve = self._closed(self._harmonic, self._levels(self._gaps_shown), self._shape)
            details["harmonic_by_gap"] = ("gap",), curve
        return details

    def closed_form(self) -> Observation | None:
        if not self._is_closed:
            return None
        value, harmonic, curve = (
            self._details[name][1] for name in ("effective", "harmonic", "harmonic_by_gap")
        )
        error = abs(value - harmonic) / 2
        if not self._surfaces.is_harmonic:
            curve = self._closed(self._effective, self._levels(self._gaps_shown), self._shape)
            self._describe_effective_error(error / (value or 1))
        self._judge(value, 0.0, self._closed(self._effective, self._level, self._broader)[0], curve)
        details = self._details | {"by_gap": (("gap",), curve), "by_gap_stderr": (("gap",), 0 * curve)}
        return Observation("", "", value, 0 * value, {}, self._times, details=details, method_error=error)

    def transform(self, times: Any, series: Any) -> Any:
        return self._sampled(times, series, self._level, self._shape)[:, 0]

    def with_details(self, found: Observation, series: Any) -> Observation:
        curve, errors = mean_and_error(
            self._sampled(found.time, series, self._levels(self._gaps_shown), self._shape)
        )
        curve, value = np.maximum(curve, 0), np.maximum(found.value, 0)
        if value > _CLEAR * found.stderr:
            broader = self._sampled(found.time, series, self._level, self._broader).mean()
            self._judge(value, found.stderr, broader, curve)
        else:
            clear = curve[curve > _CLEAR * errors]
            template = (
                "'{name}' is swamped by noise, and is only known to be below about {bound}. The sums reach "
                'down to {depth:.0e} of the peak of by_gap. Use more trajectories, or model = "effective".'
            )
            bound, depth = (
                self._text(value + _CLEAR * found.stderr),
                clear.min(initial=curve.max()) / curve.max(),
            )
            self._setup.warnings.append(
                Message("swamped", template, name=self._name, bound=bound, depth=depth)
            )
        details = self._details | {"by_gap": (("gap",), curve), "by_gap_stderr": (("gap",), errors)}
        return replace(found, value=value, details=details)

    def _text(self, rate: float) -> str:
        return f"{rate / SECONDS:.3g} 1/s" if self._setup.is_atomic else f"{rate:.3g}"

    def _judge(self, value: float, error: Any, broader: float, curve: Any) -> None:
        """`broader` is the rate with lines that are twice as wide."""
        setup, name = self._setup, self._name
        if not value:
            setup.warnings.append(
                f"'{name}' is too small to tell from rounding: no line lies near this gap. Check origin, and "
                "whether the lines are truly this narrow."
            )
            return
        template = "{name}: {rate}, which is {depth:.1e} of the peak of by_gap"
        depth = value / max(curve.max(), value)
        setup.notes.append(Message("intensity", template, name=name, rate=self._text(value), depth=depth))
        if broader > _SENSITIVE * (value + error) or value - error > _SENSITIVE * broader:
            setup.warnings.append(
                f"'{name}' hangs on the line shape: with lines twice as wide it is {broader / value:.2g} "
                "times as large. Trust it only as far as you know the width and the shape of the lines."
            )


class RateOptions(TransitionOptions):
    """The golden-rule rate of internal conversion or intersystem crossing, from the initial surface."""

    best_power: ClassVar[float] = 1.0
    residue: ClassVar[float] = 1e-6

    coupling: Any = Field(None, description="a spin–orbit or diabatic coupling: an energy, or a formula of x")
    derivative_coupling: Any = Field(None, description='⟨final|∇ initial⟩ along each axis, or "file"')

    @field_validator("coupling")
    @classmethod
    def _energy_or_formula(cls, value: Any, info: ValidationInfo) -> Any:
        if value is None:
            return None
        if isinstance(value, str) and not transition_operators.has_unit(value):
            return value
        return TypeAdapter(fgsmpi.SpectralEnergy).validate_python(value, context=info.context)

    @field_validator("derivative_coupling")
    @classmethod
    def _vector_or_file(cls, value: Any, info: ValidationInfo) -> Any:
        if value is None or (isinstance(value, str) and value.strip().lower() == "file"):
            return value and "file"
        vector: Any = Annotated[fgsmpi.PerAxis, fgsmpi.Unit("1 / length")]
        return TypeAdapter(vector).validate_python(value, context=info.context)

    @model_validator(mode="after")
    def _one_coupling(self) -> Self:
        if (self.coupling is None) == (self.derivative_coupling is None):
            raise ValueError("give either coupling or derivative_coupling. For both, observe two rates.")
        return self

    def dataset_units(self, dimension: int) -> dict[str, str]:
        rates = dict.fromkeys(["value", "harmonic", "effective", "by_gap", "harmonic_by_gap"], "time^-1")
        return rates | {"gap": "energy_unit", "origin": "energy_unit"}

    def build(self, setup: fgsmpi.Setup) -> Rate:
        return Rate(self, setup)
