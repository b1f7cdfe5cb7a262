"""The keys of the initial state `vibration`."""

import numpy as np
from pydantic import Field

from fgsmpi import Options, PerAxis, Sampler, Setup


class VibrationOptions(Options):
    """A molecule's harmonic ground state, displaced if you like."""

    displacement: PerAxis = Field(
        0.0, description="by mode, in units of sqrt(ħ/ω); √2 adds one quantum on average"
    )
    momentum: PerAxis = Field(0.0, description="by mode, in units of sqrt(ħω)")

    def build(self, setup: Setup) -> Sampler:
        frequencies = getattr(setup.potential.source, "frequencies", None)
        if frequencies is None:
            raise ValueError('vibration needs potential.kind = "molecule".')
        gaussian = {
            "kind": "gaussian",
            "position": setup.per_axis(self.displacement) / np.sqrt(frequencies),
            "momentum": setup.per_axis(self.momentum) * np.sqrt(frequencies),
            "exponent": frequencies,
        }
        return setup.build_initial(gaussian).source
