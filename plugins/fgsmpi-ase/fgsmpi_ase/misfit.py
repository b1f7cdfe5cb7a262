"""How far a force field is from the true surface, where trajectories go. Energies are in cm⁻¹."""

import math
from collections import Counter

import numpy as np
from scipy import sparse

from .quartic import Constants

_TRAJECTORIES = 32
_STEPS = 200
_WORST_FIT = 0.05
"""The rms distance over the mean potential energy."""


class Series:
    """A force field in dimensionless q, as a quadratic form of the products of two of (q, 1)."""

    def __init__(self, wavenumbers: list[float], constants: Constants) -> None:
        self.wavenumbers, m = np.array(wavenumbers), len(wavenumbers)
        terms = constants | {(mode, mode): value for mode, value in enumerate(wavenumbers)}
        values = [
            value / math.prod(map(math.factorial, Counter(modes).values())) for modes, value in terms.items()
        ]
        a, b, c, d = np.transpose([(*modes, m, m)[:4] for modes in terms])
        form = sparse.csr_array((values, (a * (m + 1) + b, c * (m + 1) + d)), shape=((m + 1) ** 2,) * 2)
        self._form = form + form.T

    def evaluate(self, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """V and ∂V/∂q."""
        factors = np.column_stack([q, np.ones(len(q))])
        products = factors[:, :, None] * factors[:, None]
        slopes = (products.reshape(len(q), -1) @ self._form).reshape(products.shape)
        gradients = np.einsum("nab,nb->na", slopes + slopes.swapaxes(1, 2), factors)
        return np.sum(slopes * products, axis=(1, 2)) / 2, gradients[:, :-1]


def visited_points(series: Series, quanta: int) -> np.ndarray:
    """The ends of trajectories of states with so many quanta in one mode; NaN for those that escape.

    Each starts on the state's harmonic torus, as those of [levels] do, and runs for eight fast periods.
    """
    omega, random = series.wavenumbers, np.random.default_rng(quanta)
    excited = np.eye(len(omega))[np.linspace(0, len(omega), _TRAJECTORIES, endpoint=False).astype(int)]
    start = np.sqrt(2 * quanta * excited + 1) * np.exp(2j * np.pi * random.random(excited.shape))
    q, p, step = start.real.copy(), start.imag.copy(), 0.25 / omega.max()
    for _ in range(_STEPS):
        q += step / 2 * omega * p
        with np.errstate(all="ignore"):
            values, gradients = series.evaluate(q)
        p -= step * gradients
        q += step / 2 * omega * p
        q[values < 0] = np.nan  # Below the minimum, it has fallen into a hole of the field.
    return q


def describe(series: Series, q: np.ndarray, true: np.ndarray) -> tuple[str, bool]:
    """The misfit in words, and whether it is too large. `true` holds the calculator's energies at q."""
    valid = np.isfinite(true)
    if not valid.any():
        return "unknown, since all trajectories escape or fail", True
    errors = series.evaluate(q[valid])[0] - true[valid]
    rms, mean = np.sqrt(np.mean(errors**2)), true[valid].mean()
    lost = "" if valid.all() else f"; {np.sum(~valid)} of {len(q)} trajectories escape or fail"
    details = f"at most {np.abs(errors).max():.0f} cm⁻¹, where V is {mean:.0f} cm⁻¹ on average{lost}"
    return f"{rms:.0f} cm⁻¹ rms ({details})", bool(rms > _WORST_FIT * mean or valid.mean() < 0.75)
