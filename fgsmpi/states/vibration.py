"""The harmonic ground state or thermal state of a surface: the job's own, or another."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator

from fgsmpi import Component, Number, Options, PerAxis, Sampler, Setup, Unit, harmonic_well

from .exponents import rounded
from .gaussian import Gaussian
from .oscillator import exponent_of

_PotentialTable = Annotated[
    Any,
    PlainValidator(lambda table, info: info.context["read_potential"](table)),
    PlainSerializer(Component.table),
]


class VibrationOptions(Options):
    """The harmonic ground state or thermal state of this surface or another, displaced if you like."""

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

    def _well(self, setup: Setup, potential: Component | None) -> tuple[Any, ...]:
        well = harmonic_well(setup, potential, self.position or 0.0)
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
        declared = None if self.potential else getattr(setup.potential.source, "frequencies", None)
        if declared is None:
            well = self._well(setup, self.potential)
        else:
            well = np.zeros(setup.dimension), 0.0, setup.per_axis(declared), np.eye(setup.dimension), True
        minimum, energy, frequencies, modes, same_zero = well
        root, stiffness, masses = np.sqrt(setup.epsilon), np.sqrt(frequencies), np.sqrt(setup.mass)
        position = minimum + modes @ (setup.per_axis(self.displacement) * root / stiffness) / masses
        momentum = modes @ (setup.per_axis(self.momentum) * root * stiffness) * masses
        ground = Gaussian(position, momentum, exponent_of(well, setup), setup, floor=energy)
        state: Any = ground.at_temperature(self.temperature or 0.0)
        if not same_zero:
            state.oscillator.same_zero = False
        return state
