"""A linear observable: say what it is for each frozen Gaussian."""

from typing import Annotated

import numpy as np
from pydantic import Field

from fgsmpi import LinearObservable, ObservableOptions, Packets, PerAxis, Setup, Unit


class Detector(LinearObservable):
    every = 0.0  # At every step, unless the job says when.

    def __init__(self, place: np.ndarray, setup: Setup) -> None:
        self.place, self.width, self.epsilon = place, setup.width, setup.epsilon

    def values(self, packets: Packets) -> np.ndarray:
        offset = self.place - packets.position
        exponent = 1j * packets.momentum * offset / self.epsilon - (offset / self.width) ** 2 / 2
        return np.exp(exponent.sum(axis=1)) / np.prod(np.pi * self.width**2) ** 0.25


class DetectorOptions(ObservableOptions):
    """ψ at one point, over time."""

    place: Annotated[PerAxis, Unit("length")] = Field(description="the point")

    def dataset_units(self, dimension: int) -> dict[str, str]:
        return {"value": f"length^{-dimension / 2}"}

    def build(self, setup: Setup) -> Detector:
        return Detector(setup.per_axis(self.place), setup)
