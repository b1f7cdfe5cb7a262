"""A potential: plain NumPy on a batch of positions, (n, m)."""

from typing import Annotated

import numpy as np
from pydantic import Field

from fgsmpi import Options, PerAxis, PositivePerAxis, Potential, Setup, Unit


class Eckart(Potential):
    def __init__(self, height: np.ndarray, width: np.ndarray) -> None:
        self.height, self.width = height, width

    def evaluate(self, x: np.ndarray, t: float) -> tuple[np.ndarray, ...]:
        tanh = np.tanh(x / self.width)
        barrier = self.height * (1 - tanh**2)
        gradient = -2 * tanh * barrier / self.width
        # The axes do not interact, so the Hessian's diagonal is enough.
        diagonal = (6 * tanh**2 - 2) * barrier / self.width**2
        return barrier.sum(axis=1), gradient, diagonal


class EckartOptions(Options):
    """V = Σ h sech²(x/w)."""

    height: Annotated[PerAxis, Unit("energy")] = Field(1.0, description="h")
    width: Annotated[PositivePerAxis, Unit("length")] = Field(1.0, description="w")

    def build(self, setup: Setup) -> Eckart:
        return Eckart(setup.per_axis(self.height), setup.per_axis(self.width))
