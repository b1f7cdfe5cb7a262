"""A pairwise observable: say what it is between two frozen Gaussians, relative to their overlap."""

from typing import Annotated

import numpy as np
from pydantic import Field

from fgsmpi import Count, Number, ObservableOptions, Packets, PairObservable, Setup, Unit


class Transmission(PairObservable):
    def __init__(self, axis: int, edge: float, setup: Setup) -> None:
        self.axis, self.edge = axis, edge
        self.exponent, self.width = setup.frozen_exponent[axis], setup.width[axis]

    def ratios(self, bra: Packets, ket: Packets) -> np.ndarray:
        from scipy.special import erfc  # here, since every job imports every plugin

        # The product of two packets is a Gaussian about a complex centre.
        left, right = (
            side.position[:, self.axis] + 1j * side.momentum[:, self.axis] / self.exponent
            for side in (bra, ket)
        )
        centre = (left.conj()[:, None] + right[None, :]) / 2
        return erfc((self.edge - centre) / self.width) / 2


class TransmissionOptions(ObservableOptions):
    """The probability of lying beyond an edge."""

    edge: Annotated[Number, Unit("length")] = Field(0.0, description="where the far side begins")
    axis: Count = Field(1, ge=1, description="the axis across it, from 1")

    def dataset_units(self, dimension: int) -> dict[str, str]:
        return {"value": "1"}

    def build(self, setup: Setup) -> Transmission:
        if self.axis > setup.dimension:
            raise ValueError(f"axis = {self.axis}, but the dimension is {setup.dimension}.")
        return Transmission(self.axis - 1, self.edge, setup)
