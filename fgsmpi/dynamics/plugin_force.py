"""A plugin's potential, as a force function that the stepping kernel can call."""

import ctypes
import math
from collections.abc import Mapping, Sequence

import numpy as np

from fgsmpi.common.arrays import Floats
from fgsmpi.extension.checked import CheckedPotential
from fgsmpi.kernels.native import FORCE_CALLBACK


def _surely_finite(rows: Floats) -> bool:
    """By BLAS, several times quicker than `isfinite`. An overflow only costs a closer look."""
    return math.isfinite(np.vecdot(rows, rows).sum())


class PluginForce:
    """Reads `positions`, (m, lane), and fills one of `buffers` with V, ∇V and the Hessian's `entries`.

    If there are `steps`, only the buffers with those numbers get a Hessian, by one-sided differences.
    """

    def __init__(
        self,
        potential: CheckedPotential,
        entries: Sequence[tuple[int, int]] | None,
        positions: Floats,
        buffers: Floats,
        steps: Mapping[int, Floats],
    ) -> None:
        self.allow_nan = False
        self.failure: BaseException | None = None
        """What the last call that failed had raised."""
        self._potential, self._positions, self._buffers, self._steps = potential, positions, buffers, steps
        self._flat_entries = [i * len(positions) + j for i, j in entries or ()]
        self._numbers = {buffer.ctypes.data: number for number, buffer in enumerate(buffers)}
        self._callback = FORCE_CALLBACK(self._call)
        self.address = ctypes.cast(self._callback, ctypes.c_void_p).value or 0

    def _call(self, time: float, positions: int, out: int, count: int) -> int:
        try:
            with np.errstate(all="ignore"):
                self._fill(self._numbers[out], time, count)
        except BaseException as error:  # It cannot pass through the kernel.
            self.failure = error
            return 1
        return 0

    def _fill(self, number: int, time: float, count: int) -> None:
        forces, x, m = self._buffers[number], self._positions[:, :count].T, len(self._positions)
        live: slice | Floats = slice(count)
        if not _surely_finite(x.T):
            live = np.flatnonzero(np.isfinite(x).all(axis=1))
            forces[:-1], x = np.nan, x[live]
        if not x.size:
            return
        parts = value, gradient, *hessians = self._derivatives(number, x, time)
        forces[0, live], forces[1 : 1 + m, live] = value, gradient.T
        if not hessians:
            forces[1 + m :] = 0
        elif (hessian := hessians[0]).ndim == 3:
            forces[1 + m : -1, live] = hessian.reshape(-1, m * m).T[self._flat_entries]
        else:
            forces[1 + m : -1, live] = hessian.T
        if not self.allow_nan and not _surely_finite(forces[:, :count]):
            self._potential.require_finite(parts, x, time)

    def _derivatives(self, number: int, x: Floats, time: float) -> tuple[Floats, ...]:
        potential = self._potential
        if self._flat_entries and not self._steps:
            return potential.derivatives(x, time, allow_nan=True)
        value, gradient = potential.value_and_gradient(x, time)
        if (steps := self._steps.get(number)) is None:
            return value, gradient
        changes = [potential.gradient(x + shift, time) - gradient for shift in np.diag(steps)]
        jacobian = np.stack(changes, axis=-1) / steps
        return value, gradient, (jacobian + jacobian.transpose(0, 2, 1)) / 2
