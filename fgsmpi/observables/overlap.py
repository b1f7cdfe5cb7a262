"""The overlap ⟨φ|ψ(t)⟩ with any state."""

from typing import Any

import numpy as np
from pydantic import Field

from fgsmpi import Component, LinearObservable, ObservableOptions, Packets, Setup


class Projection(LinearObservable):
    """⟨φ|ψ(t)⟩, for the sampler of φ."""

    def __init__(self, state: Any) -> None:
        self._state = state

    def values(self, packets: Packets) -> Any:
        return np.exp(self._state.log_overlap(packets.position, packets.momentum)).conj()


class OverlapOptions(ObservableOptions):
    """⟨φ|ψ(t)⟩, for any state φ."""

    state: Component = Field(description="φ, as a table of an initial state")

    def dataset_units(self, dimension: int) -> dict[str, str]:
        return {"value": "1"}

    def build(self, setup: Setup) -> Projection:
        state = setup.build_initial(self.state)
        if state.is_mixed:
            raise ValueError("a state with a temperature has no φ to overlap with. Leave temperature out.")
        overlap = Projection(state)
        overlap.overlap_state = state
        return overlap
