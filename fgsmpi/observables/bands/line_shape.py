"""The shape of one line: a Gaussian, convolved with the Lorentzian of a lifetime."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class LineShape:
    """Both widths are full ones at half height, in units of V."""

    gaussian: float
    lorentzian: float
    epsilon: float

    @property
    def width(self) -> float:
        return self.gaussian + self.lorentzian

    @property
    def reach(self) -> float:
        return 2 * self.gaussian + 16 * self.lorentzian

    @property
    def variance(self) -> float:
        """Of the Gaussian."""
        return self.gaussian**2 / (8 * math.log(2))

    def __call__(self, times: Any) -> Any:
        """The damping function."""
        delays = times / self.epsilon
        return np.exp(-delays * (self.variance * delays + self.lorentzian) / 2)

    def duration(self, residue: float) -> float:
        """The time at which the damping function has fallen to `residue`."""
        depth, half = -math.log(residue), self.lorentzian / 2
        return 2 * depth * self.epsilon / (half + math.sqrt(half**2 + 2 * self.variance * depth))

    def folded(self, offsets: Any, period: float) -> Any:
        """What the Lorentzian's copies add at these distances from the band, if sampling repeats it."""
        if not (half := self.lorentzian / 2):
            return np.zeros_like(offsets)
        angle = math.pi * half / period
        repeated = math.sinh(2 * angle) / (math.sinh(angle) ** 2 + np.sin(math.pi * offsets / period) ** 2)
        return repeated / (2 * period) - half / math.pi / (offsets**2 + half**2)
