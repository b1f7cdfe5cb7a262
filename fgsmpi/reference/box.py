"""A periodic grid that holds the state, in position and in momentum, for the whole run."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.fft import next_fast_len

from fgsmpi import Setup
from fgsmpi.common.arrays import Floats
from fgsmpi.model.model import Model

_FAINTEST = 1e-9
"""Of a classical point's probability, relative to the largest."""


@dataclass(frozen=True)
class Box:
    """A grid's extent in phase space. The positions and the momenta are each (m, 2): low and high."""

    positions: Floats
    momenta: Floats
    epsilon: float

    @property
    def lengths(self) -> Floats:
        return np.ptp(self.positions, axis=1)

    @property
    def least_points(self) -> Floats:
        return np.maximum(self.lengths * np.ptp(self.momenta, axis=1) / (2 * math.pi * self.epsilon), 32)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(next_fast_len(math.ceil(points)) for points in self.least_points)

    @property
    def spacing(self) -> Floats:
        return self.lengths / self.shape

    @property
    def carrier(self) -> Floats:
        """The grid holds ψ exp(−i carrier·x/ε), so a steady momentum costs no points."""
        return self.momenta.mean(axis=1)

    def x(self) -> list[Floats]:
        return [
            np.linspace(low, high, points, endpoint=False)
            for (low, high), points in zip(self.positions, self.shape, strict=True)
        ]

    def p(self) -> list[Floats]:
        """In the order of an FFT."""
        return [
            carrier + 2 * math.pi * self.epsilon * np.fft.fftfreq(points, length / points)
            for carrier, length, points in zip(self.carrier, self.lengths, self.shape, strict=True)
        ]

    def widened(self, positions: Floats, momenta: Floats) -> "Box":
        """The box, extended by a quarter at the ends that are marked true."""

        def widen(ends: Floats, marked: Floats) -> Floats:
            return ends + marked * [-0.25, 0.25] * np.ptp(ends, axis=1, keepdims=True)

        return Box(widen(self.positions, positions), widen(self.momenta, momenta), self.epsilon)


def leapfrog(setup: Setup, q: Floats, p: Floats, middle: float, step: float) -> tuple[Floats, Floats]:
    """One classical step, whose midpoint is at the time `middle`."""
    q = q + step / 2 * p / setup.mass
    p = p - step * setup.potential.gradient(q, middle)
    return q + step / 2 * p / setup.mass, p


def first_guess(model: Model) -> Box:
    """The range of a cloud of classical trajectories, with a margin. The solver checks it as it goes."""
    setup = model.setup
    q, p, _, probability = setup.initial.draw(setup.uniforms(512, setup.initial.uniforms))
    q, p = (z[probability > _FAINTEST * probability.max()] for z in (q, p))
    # Only the outermost matter, and the potential may be expensive.
    marks = np.column_stack([q, p, p**2 @ (0.5 / setup.mass) + setup.potential.value(q)])
    outermost = np.unique(np.argsort(marks, axis=0)[[0, 1, 2, -3, -2, -1]])
    q, p = q[outermost], p[outermost]
    hessian = setup.potential.evaluate(q)[2]
    frequency = math.sqrt(np.abs(hessian / setup.mass).sum(axis=-1).max())
    steps = min(200 + math.ceil(setup.stop * max(5 * frequency, 1 / model.resolving_step)), 20_000)
    step, low, high = setup.stop / steps, np.hstack([q, p]).min(axis=0), np.hstack([q, p]).max(axis=0)
    with np.errstate(all="ignore"):
        for index in range(steps):
            q, p = leapfrog(setup, q, p, (index + 0.5) * step, step)
            low = np.minimum(low, np.hstack([q, p]).min(axis=0))
            high = np.maximum(high, np.hstack([q, p]).max(axis=0))
            if not np.isfinite(high - low).all():
                break
    margin = 3 * np.concatenate([setup.width, setup.epsilon / setup.width])
    ends = np.column_stack([low - margin, high + margin])
    ends[np.isnan(ends)] = np.inf
    return Box(ends[: setup.dimension], ends[setup.dimension :], setup.epsilon)
