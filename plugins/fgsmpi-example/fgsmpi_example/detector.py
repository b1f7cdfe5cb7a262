"""A linear observable: say what it is for each frozen Gaussian."""

import numpy as np
from pydantic import Field

from fgsmpi import LinearObservable, ObservableOptions, Packets, PerAxis, Setup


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

    place: PerAxis = Field(description="the point")

    def build(self, setup: Setup) -> Detector:
        return Detector(setup.per_axis(self.place), setup)
