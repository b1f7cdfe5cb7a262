"""The not-a-knot quintic spline through a table. Its fourth derivatives are continuous.

SciPy's tensor splines search for each point's interval, and do so again for each derivative. So the spline is
rewritten in the B-splines of a uniform grid, which are all shifts of one.
"""

import math
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline

from fgsmpi import Potential

from .table_files import Table

_PIECES = (
    np.array(
        [
            [1, 26, 66, 26, 1, 0],
            [-5, -50, 0, 50, 5, 0],
            [10, 20, -60, 20, 10, 0],
            [-10, 20, 0, -20, 10, 0],
            [5, -20, 30, -20, 5, 0],
            [-1, 5, -10, 10, -5, 1],
        ]
    )
    / 120
)
"""(power, B-spline): the six that are not zero in an interval, as polynomials of the place within it."""


def _coefficients(values: Any) -> Any:
    """B-spline coefficients, two beyond each end. At a knot, c = s − s″/4 + s⁗/30 (de Boor and Fix)."""
    for axis, count in enumerate(values.shape):
        spline = make_interp_spline(np.arange(count), values, k=5, axis=axis)
        knots = np.arange(-2, count + 2)
        values = spline(knots) - spline(knots, 2) / 4 + spline(knots, 4) / 30
    return values


class Spline(Potential):
    """NaN outside the table, so that a trial step that is too long may overshoot it."""

    depends_on_time = False

    def __init__(self, table: Table) -> None:
        self._table, self._last = table, np.array(table.values.shape) - 1
        self._spacing, m = (table.high - table.low) / self._last, len(self._last)
        self._windows = np.lib.stride_tricks.sliding_window_view(_coefficients(table.values), (6,) * m)
        slopes = [np.polynomial.polynomial.polyder(_PIECES, order) for order in range(3)]
        self._pieces = np.hstack([np.pad(each, [(0, 6 - len(each)), (0, 0)]) for each in slopes])
        self._first = 3 ** np.arange(m)[::-1]
        """Where each axis's first derivative is, among all the mixed ones up to the second on each axis."""
        spans = enumerate(zip(table.low, table.high, strict=True), 1)
        self.why_not_finite = (
            f"A trajectory has left the table {table.name}, which spans "
            f"{', '.join(f'x{axis} from {low:.6g} to {high:.6g}' for axis, (low, high) in spans)}. "
            "Extend the table: trajectories start up to about six widths from the state's centre."
        )

    def evaluate(self, x: Any, t: float) -> tuple[Any, Any, Any]:
        place, count = (x - self._table.low) / self._spacing, len(x)
        place[(place < -1e-9) | (place > self._last + 1e-9)] = np.nan
        interval = np.nan_to_num(place).astype(int).clip(0, self._last - 1)
        sums = self._windows[tuple(interval.T)]
        for within in (place - interval).T:
            weights = (np.vander(within, 6, increasing=True) @ self._pieces).reshape(count, 3, 6)
            sums = (weights @ sums.reshape(count, 6, -1)).swapaxes(1, 2)
        sums, first = sums.reshape(count, -1), self._first
        hessian = sums[:, first[:, None] + first] / np.outer(self._spacing, self._spacing)
        return sums[:, 0], sums[:, first] / self._spacing, hessian

    def value(self, x: Any, t: float) -> Any:
        return self.evaluate(x.reshape(math.prod(x.shape[:-1]), -1), t)[0].reshape(x.shape[:-1])
