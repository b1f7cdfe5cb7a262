"""The harmonic ground state of a potential that knows its normal modes."""

from typing import Annotated

import numpy as np
from pydantic import Field

from fgsmpi import Options, PerAxis, Sampler, Setup, Unit


class VibrationOptions(Options):
    """The harmonic ground state of a force field or a molecule, displaced if you like."""

    displacement: Annotated[PerAxis, Unit("1")] = Field(
        0.0, description="by mode, in units of sqrt(ħ/μω); √2 adds one quantum on average"
    )
    momentum: Annotated[PerAxis, Unit("1")] = Field(0.0, description="by mode, in units of sqrt(ħμω)")

    def build(self, setup: Setup) -> Sampler:
        frequencies = getattr(setup.potential.source, "frequencies", None)
        if frequencies is None:
            raise ValueError(
                'vibration needs a potential with frequencies, such as kind = "force-field" or "molecule". '
                'For any other, use kind = "gaussian".'
            )
        exponent, root = setup.mass * setup.per_axis(frequencies), np.sqrt(setup.epsilon)
        gaussian = {
            "kind": "gaussian",
            "position": setup.per_axis(self.displacement) * root / np.sqrt(exponent),
            "momentum": setup.per_axis(self.momentum) * root * np.sqrt(exponent),
            "exponent": exponent,
        }
        return setup.build_initial(gaussian).source
