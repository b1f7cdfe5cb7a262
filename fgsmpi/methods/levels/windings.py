"""The phase of f(t) with ½ Σ arg αₖ in place of arg R, for trajectories that stay close to their torus.

In the long run the two turn at one rate. But as neighbouring tori shear apart, arg R makes an extra eighth of
a turn for each mode. In a nearly harmonic well that takes longer than the run, and would pass for half of
a mode's own anharmonic shift. The angles have no such start-up. They fail where some αₖ comes near zero.
"""

import numpy as np

from fgsmpi.common.arrays import Floats, Indices
from fgsmpi.propagation.named_columns import Record

from .tori import Tori

_CLOSE = 0.25
"""The least share of its starting action that each mode must keep."""


class Windings:
    """From leg to leg, a trajectory carries ∫ p·dq, whether it has strayed, and its angles: zero at first."""

    def __init__(self, tori: Tori, interval: float) -> None:
        self._tori, self._interval, self.columns = tori, interval, len(tori.frequencies) + 2

    @staticmethod
    def strayed(carried: Floats) -> np.ndarray:
        return carried[:, 1] > 0

    def phase(
        self, states: Indices, energy: Floats, times: Floats, record: Record, carried: Floats
    ) -> tuple[Floats, Floats]:
        """The phase (trajectory, time), less its harmonic part and a constant; and what to carry on."""
        tori, omega = self._tori, self._tori.frequencies
        (q, p), actions = tori.dimensionless(record), tori.quanta[states, None] + 0.5
        strayed = ~np.all(q * q + p * p > 2 * _CLOSE * actions, axis=(1, 2))
        slow = np.arctan2(p, q) + np.outer(times, omega)
        angles = np.unwrap(np.concatenate([carried[:, None, 2:], slow], axis=1), axis=1)[:, 1:]
        # S = ∫ p·dq − Et, by the trapezoidal rule. That is exact for the mean of a periodic integrand, and
        # leaves a known share of the harmonic oscillation q·p/2.
        pieces = self._interval * (p * p) @ omega
        integral = carried[:, :1] + np.cumsum(pieces, axis=1)
        oscillation = (q * p) @ (omega * self._interval / np.tan(omega * self._interval)) / 2
        action = integral - pieces / 2 - np.outer(energy - tori.floor, times) / tori.epsilon
        phase = action - oscillation + np.sum(actions * angles, axis=-1)
        return phase, np.column_stack([integral[:, -1], carried[:, 1] + strayed, angles[:, -1]])
