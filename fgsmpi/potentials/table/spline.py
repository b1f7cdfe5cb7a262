"""The not-a-knot quintic spline through a table. Its fourth derivatives are continuous.

SciPy's tensor splines search for each point's interval, and do so again for each derivative. So the B-splines
are kept as polynomials in each interval, which give V and its derivatives together.
"""

import math
from typing import Any

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from fgsmpi import Potential

from .table_files import Table

_SLOPES = np.hstack([np.linalg.matrix_power(np.diag(np.arange(1.0, 6), 1), order) for order in range(3)])
"""Takes the powers 0 to 5 of a number to themselves, and their first and second derivatives."""


def _pieces(knots: Any) -> Any:
    """(interval, power, B-spline): the six that are not zero there, as polynomials of x less its left end."""
    left = knots[5:-6]
    # Every sixth B-spline may share a column, since no two of those overlap.
    combs = BSpline(knots, np.eye(6)[np.arange(len(knots) - 6) % 6], 5)
    taylor = np.stack([combs(left, power) / math.factorial(power) for power in range(6)], axis=1)
    return np.take_along_axis(taylor, (np.arange(len(left))[:, None, None] + np.arange(6)) % 6, axis=2)


class Spline(Potential):
    """NaN outside the table, so that a trial step that is too long may overshoot it."""

    depends_on_time = False
    is_interpolated = True

    def __init__(self, table: Table) -> None:
        coefficients, m = table.values, len(table.axes)
        self._axes = []
        for axis, x in enumerate(table.axes):
            spline = make_interp_spline(x, coefficients, k=5, axis=axis)
            coefficients = np.moveaxis(spline.c, 0, axis)
            self._axes.append((spline.t[5:-6], _pieces(spline.t)))
        self._windows = np.lib.stride_tricks.sliding_window_view(np.ascontiguousarray(coefficients), (6,) * m)
        low, high = np.transpose([x[[0, -1]] for x in table.axes])
        self._low, self._high = low - 1e-11 * (high - low), high + 1e-11 * (high - low)
        self._first = 3 ** np.arange(m)[::-1]
        """Where each axis's first derivative is, among all the mixed ones up to the second on each axis."""
        spans = ", ".join(f"x{k} from {x[0]:.6g} to {x[-1]:.6g}" for k, x in enumerate(table.axes, 1))
        self.why_not_finite = (
            f"A trajectory has left the table {table.name}, which spans {spans}. "
            "Extend the table: trajectories start up to about six widths from the state's centre."
        )

    def evaluate(self, x: Any, t: float) -> tuple[Any, Any, Any]:
        x, count = np.where((x < self._low) | (x > self._high), np.nan, x).T, len(x)
        intervals = [left[1:].searchsorted(at) for (left, _), at in zip(self._axes, x, strict=True)]
        sums = self._windows[tuple(intervals)]
        for (left, pieces), at, interval in zip(self._axes, x, intervals, strict=True):
            powers = (np.vander(at - left[interval], 6, increasing=True) @ _SLOPES).reshape(count, 3, 6)
            sums = (powers @ pieces[interval] @ sums.reshape(count, 6, -1)).swapaxes(1, 2)
        sums, first = sums.reshape(count, -1), self._first
        return sums[:, 0], sums[:, first], sums[:, first[:, None] + first]

    def value(self, x: Any, t: float) -> Any:
        return self.evaluate(x.reshape(math.prod(x.shape[:-1]), -1), t)[0].reshape(x.shape[:-1])
