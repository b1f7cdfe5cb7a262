"""A plugin's potential, as a force function that the stepping kernel can call."""

import contextlib
import ctypes
import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fgsmpi.common.arrays import Floats
from fgsmpi.formula.compiled import FORCE_CALLBACK
from fgsmpi.plugin_api.checked import CheckedPotential
from fgsmpi.plugin_api.protocols import defines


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
        entries: Sequence[tuple[int, ...]] | None,
        positions: Floats,
        buffers: Floats,
        steps: Mapping[int, Floats],
    ) -> None:
        self._end, self._allow_nan = 0.0, False
        self._has_value = defines(potential.source, "value") or defines(potential.source, "evaluate")
        self._failure: BaseException | None = None
        self._potential, self._positions, self._buffers, self._steps = potential, positions, buffers, steps
        self._flat_entries = [entry[0] * len(positions) + entry[1] for entry in entries or ()]
        self._entries = entries or ()
        self._numbers = {buffer.ctypes.data: number for number, buffer in enumerate(buffers)}
        self._callback = FORCE_CALLBACK(self._call)
        self.address = ctypes.cast(self._callback, ctypes.c_void_p).value or 0

    @contextlib.contextmanager
    def serving(self, end: float, allow_nan: bool) -> Iterator[None]:
        """Around a call of the kernel, up to the time `end`. No exception can pass through the kernel, so
        it is raised here."""
        others = sys.unraisablehook

        def catch(ignored: Any) -> None:
            # A signal that came during the kernel, such as Ctrl-C, strikes before the callback's `try`.
            if ignored.exc_traceback and ignored.exc_traceback.tb_frame.f_code is PluginForce._call.__code__:
                self._failure = ignored.exc_value
            else:
                others(ignored)

        self._end, self._allow_nan, self._failure, sys.unraisablehook = end, allow_nan, None, catch
        try:
            yield
        finally:
            sys.unraisablehook = others
        if self._failure is not None:
            raise self._failure

    def _call(self, time: float, positions: int, out: int, count: int) -> int:
        try:
            if self._failure is None:
                with np.errstate(all="ignore"):
                    self._fill(self._numbers[out], time, count)
        except BaseException as error:
            self._failure = error
        return self._failure is not None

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
        if not self._allow_nan and not _surely_finite(forces[:, :count]):
            self._potential.require_finite(parts, x, time)

    def _derivatives(self, number: int, x: Floats, time: float) -> tuple[Floats, ...]:
        potential = self._potential
        if self._flat_entries and not self._steps:
            return potential.derivatives(x, time, allow_nan=True)
        if not (self._flat_entries or self._has_value or time == self._end):
            # V would be an integral of the gradient, and a classical trajectory needs it only at the end.
            return np.zeros(len(x)), potential.gradient(x, time)
        value, gradient = potential.value_and_gradient(x, time)
        if (steps := self._steps.get(number)) is None:
            return value, gradient
        changes = [potential.gradient(x + shift, time) - gradient for shift in np.diag(steps)]
        jacobian = np.stack(changes, axis=-1) / steps
        return value, gradient, (jacobian + jacobian.transpose(0, 2, 1)) / 2
