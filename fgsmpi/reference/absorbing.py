"""Split-step for an autocorrelation that is damped, as a band's is. The grid holds only what comes back.

The ends of the box absorb, in position and in momentum. So the surface may dissociate, or have holes.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fgsmpi.model.model import Model

from .box import Box, leapfrog
from .split_step import SplitStep

_LAYER = 1 / 8
"""The share of an axis, at each end, that absorbs."""
_OPACITY = 6
"""The fastest wave that the grid holds loses e to this power, in amplitude, in a pair of layers."""
_FAINTEST_RETURN = 0.01


class AbsorbingSplitStep(SplitStep):
    edge = _LAYER

    def __init__(self, model: Model, box: Box, tolerance: float, wavefunction: Any) -> None:
        super().__init__(model, box, tolerance, wavefunction)
        speeds = np.abs(box.momenta).max(axis=1) / model.setup.mass
        self._strengths = 1.5 * _OPACITY * box.epsilon * speeds / (_LAYER * box.lengths)
        self._kinetic = self._kinetic - 1j * self._layers(self.p)

    def _layers(self, axes: Any) -> Any:
        outward = (np.abs((z - z.min()) / np.ptp(z) - 0.5) for z in axes)
        depths = (np.maximum((place - 0.5) / _LAYER + 1, 0) for place in outward)
        return sum(strength * depth**2 for strength, depth in zip(self._strengths, depths, strict=True))

    def _potential(self, time: float) -> Any:
        return super()._potential(time) - 1j * self._layers(self.x)


def box_of_returns(model: Model, damping: Callable[[Any], Any]) -> tuple[Box, float]:
    """The box that holds classical trajectories until their last return to ψ₀; and the fastest frequency."""
    setup = model.setup
    q, p, _, _ = setup.initial.draw(setup.uniforms(256, setup.initial.uniforms))
    squares = np.abs(setup.potential.evaluate(q[:16])[2] / setup.mass).sum(axis=-1).max(axis=-1)
    frequency, overlap = math.sqrt(np.median(squares)), setup.initial.source.log_overlap
    steps = min(200 + math.ceil(setup.stop * max(8 * frequency, 1 / model.resolving_step)), 20_000)
    step, faintest = setup.stop / steps, overlap(q, p).real.max() + math.log(_FAINTEST_RETURN)
    visited = np.hstack([-q, -p, q, p])
    needed = visited.max(axis=0)
    with np.errstate(all="ignore"):
        for time in (np.arange(steps) + 0.5) * step:
            q, p = leapfrog(setup, q, p, time, step)
            visited = np.maximum(visited, np.hstack([-q, -p, q, p]))
            back = overlap(q, p).real + np.log(damping(time)) > faintest
            needed = np.vstack([needed, visited[back]]).max(axis=0)
            near = np.abs(q).max(axis=1) < 1e3 * needed.max()
            q, p, visited = q[near], p[near], visited[near]
            if not len(q):
                break
    ends = needed.reshape(2, -1).T + np.concatenate([setup.width, setup.epsilon / setup.width])[:, None]
    ends = (ends + ends.sum(axis=1, keepdims=True) * _LAYER / (1 - 2 * _LAYER)) * [-1, 1]
    return Box(ends[: setup.dimension], ends[setup.dimension :], setup.epsilon), frequency
