"""Plain NumPy twins of the three kernels: what a careful user would write, and what the tests trust."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fgsmpi.common.arrays import Complexes, Floats
from fgsmpi.propagation.integrators import Integrator

Force = Callable[[Floats, float], tuple[Floats, Floats, Floats]]


@dataclass
class Trajectories:
    """A splitting scheme by batched `matmul` and `det`. The steps must be short enough to follow the root."""

    q: Floats
    p: Floats
    mass: Floats
    exponent: Floats

    def __post_init__(self) -> None:
        count, dimension = self.q.shape
        self.a = np.tile(np.eye(dimension, dtype=complex), (count, 1, 1))
        self.b = -1j * self.exponent[:, None] * self.a
        self.action, self.prefactor = np.zeros(count), np.ones(count, dtype=complex)

    def advance(self, force: Force, integrator: Integrator, times: Floats) -> None:
        time = times[0]
        value, gradient, hessian = force(self.q, time)
        for step in np.diff(times):
            for kick, drift in zip(integrator.kicks, (*integrator.drifts, 0), strict=True):
                self.p = self.p - kick * step * gradient
                self.action -= kick * step * value
                self.b -= kick * step * (hessian @ self.a.view(float)).view(complex)
                if drift:
                    self.q = self.q + drift * step * self.p / self.mass
                    self.action += drift * step * (self.p**2 @ (0.5 / self.mass))
                    self.a += (drift * step / self.mass)[:, None] * self.b
                    time += drift * step
                    value, gradient, hessian = force(self.q, time)
            determinant = np.linalg.det((self.a + 1j * self.b / self.exponent[:, None]) / 2)
            self.prefactor *= np.sqrt(determinant / self.prefactor**2)


def pair_sums(
    bras: tuple[Floats, Floats, Complexes], kets: tuple[Floats, Floats, Complexes], epsilon: float
) -> Floats:
    """Norm, position and momentum between two sets of (Q, P, w) with γ = 1: a blocked product, then `exp`."""

    def columns(q: Floats, p: Floats, weight: Complexes) -> tuple[Complexes, Complexes]:
        alpha = (q + 1j * p) / np.sqrt(2 * epsilon)
        return alpha, np.log(weight) - np.sum(np.abs(alpha) ** 2 / 2 + 0.5j * q * p / epsilon, axis=1)

    (bra, bra_scale), (ket, ket_scale), block = columns(*bras), columns(*kets), 128
    left = np.column_stack([bra, bra_scale, np.ones(len(bra))]).conj()
    right = np.column_stack([ket, np.ones(len(ket)), ket_scale])
    rows, sums = np.zeros(len(bra), dtype=complex), np.zeros(len(ket), dtype=complex)
    for j in range(0, len(bra), block):
        for k in range(0, len(ket), block):
            tile = left[j : j + block] @ right[k : k + block].T
            np.exp(tile, out=tile)
            rows[j : j + block] += tile.sum(axis=1)
            sums[k : k + block] += tile.sum(axis=0)
    lowering, raising = sums @ ket * np.sqrt(epsilon / 2), rows @ bra.conj() * np.sqrt(epsilon / 2)
    return np.concatenate([[rows.sum()], raising + lowering, 1j * (raising - lowering)]).real


def grid_sum(
    q: Floats, p: Floats, weight: Complexes, axes: list[Floats], exponent: Floats, epsilon: float
) -> Complexes:
    """Σ w g: each axis's factor by `exp`, in blocks of packets, and a matrix product over the packets."""
    field = np.zeros([len(x) for x in axes], dtype=complex)
    block = 16 if len(axes) == 1 else 256
    for rows in (slice(start, start + block) for start in range(0, len(q), block)):
        factors = []
        for axis, x in enumerate(axes):
            offset = x - q[rows, axis, None]
            factors.append(
                np.exp(offset * (1j * p[rows, axis, None] - exponent[axis] / 2 * offset) / epsilon)
            )
        leading = weight[rows, None]
        for factor in factors[:-1]:
            leading = (leading[:, :, None] * factor[:, None, :]).reshape(len(factor), -1)
        field += (leading.T @ factors[-1]).reshape(field.shape)
    return field * np.prod(exponent / (np.pi * epsilon)) ** 0.25
