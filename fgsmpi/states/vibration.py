"""The ground state or thermal state of a surface: the job's own, or another."""

from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator, StrictBool

from fgsmpi import Component, Number, Options, PerAxis, Sampler, Setup, Unit, harmonic_well

from .exponents import rounded
from .gaussian import Gaussian
from .oscillator import Oscillator, exponent_of
from .self_consistent import effective_well

_PotentialTable = Annotated[
    Any,
    PlainValidator(lambda table, info: info.context["read_potential"](table)),
    PlainSerializer(Component.table),
]


class _DeclaredWell(NamedTuple):
    """Of a potential whose axes are its modes."""

    position: Any
    energy: float
    frequencies: Any
    modes: Any


class VibrationOptions(Options):
    """The ground state or thermal state of this surface or another, displaced if you like."""

    displacement: Annotated[PerAxis, Unit("1")] = Field(
        0.0, description="by mode, in units of sqrt(ħ/μω); √2 adds one quantum on average"
    )
    momentum: Annotated[PerAxis, Unit("1")] = Field(0.0, description="by mode, in units of sqrt(ħμω)")
    potential: _PotentialTable | None = Field(
        None, description="the table of the surface that it starts on; by default the job's own"
    )
    position: Annotated[PerAxis, Unit("length")] | None = Field(
        None, description="where the search for a formula's minimum starts; 0 by default"
    )
    temperature: Annotated[Number, Field(ge=0), Unit("energy")] | None = Field(
        None, description="kT; 0 by default"
    )
    anharmonic: StrictBool | None = Field(
        None, description="the self-consistent Gaussian; by default, for a band on an anharmonic surface"
    )
    alignment: Literal["rigid", "matched", "internal"] | None = Field(
        None, description="of two molecules: as listed, with like atoms matched, or in internal coordinates"
    )
    _remarks: tuple[str, ...] = ()

    def with_warning(self, text: str) -> "VibrationOptions":
        copy = self.model_copy()
        copy._remarks = (*self._remarks, text)
        return copy

    def _well(self, setup: Setup, potential: Component | None) -> Any:
        well = harmonic_well(setup, potential, self.position or 0.0, self.alignment or "rigid")
        if well is None:
            raise ValueError(
                f"the search from x = {self.position or 0} finds no minimum of "
                f"{'its' if self.potential else 'the'} potential: a frequency is imaginary or zero there, so "
                'it has no vibrational state. Set position near a minimum, or use kind = "gaussian".'
            )
        return well

    def suggest_frozen_exponent(self, setup: Setup) -> list[float] | None:
        table = self.potential or setup.potential_table
        if table is None or (not self.potential and hasattr(table.options.build(setup), "frequencies")):
            return None  # A potential that knows its modes suggests its own exponent.
        return rounded(np.diag(exponent_of(self._well(setup, table), setup)), digits=3)

    def build(self, setup: Setup) -> Sampler:
        setup.warnings += self._remarks
        temperature, m = self.temperature or 0.0, setup.dimension
        declared = getattr(setup.potential.source, "frequencies", None)
        if declared is None or self.potential or self.anharmonic:
            well = self._well(setup, self.potential)
        else:
            well = _DeclaredWell(np.zeros(m), 0.0, setup.per_axis(declared), np.eye(m))
        root, stiffness, masses = np.sqrt(setup.epsilon), np.sqrt(well.frequencies), np.sqrt(setup.mass)
        offset = well.modes @ (setup.per_axis(self.displacement) * root / stiffness) / masses
        momentum = well.modes @ (setup.per_axis(self.momentum) * root * stiffness) * masses

        def gaussian(of: Any) -> tuple[Any, Any, Any]:
            return of.position + offset, momentum, exponent_of(of, setup)

        own = self._effective(well, setup) if self.anharmonic and not well.surface.is_quadratic else well
        state: Any = Gaussian(*gaussian(own), setup, own).at_temperature(temperature)
        if own is not well:
            state.oscillator.harmonic = Oscillator(gaussian(well), temperature, setup, well.energy, well)
        return state

    def _effective(self, well: Any, setup: Setup) -> Any:
        found = effective_well(well, self.temperature or 0.0, setup)
        if isinstance(found, str):
            setup.warnings.append(f"the initial surface is taken as harmonic, since {found}.")
            return well
        if len(found.doubtful):
            setup.warnings.append(
                f"the initial surface is too anharmonic for VPT2 along mode(s) "
                f"{', '.join(map(str, found.doubtful + 1))}, so its hot lines and zero point are doubtful."
            )
        return found
