"""A Gaussian in a quadratic potential stays one (Hagedorn, Commun. Math. Phys. 71 (1980) 77):

    ψ = (πε)^(−m/4) det Q^(−½) exp(i (yᵀ P Q⁻¹ y/2 + p·y + S)/ε),   y = x − q,

with q, p and S classical, Q' = P/μ, P' = −∇²V Q, Q(0) = a^(−½) and P(0) = i a^½.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy.integrate import DOP853

from fgsmpi import Field, Grid, RunError
from fgsmpi.common.arrays import Complexes, Floats
from fgsmpi.common.quadrature import Span
from fgsmpi.model.model import Model


def applies(model: Model) -> bool:
    polynomial = model.setup.potential.polynomial()
    quadratic = polynomial is not None and max(map(len, polynomial)) <= 2
    states = [model.setup.initial, *(getattr(t.source, "overlap_state", None) for t in model.observables)]
    return quadratic and all(state is None or state.exact_gaussian is not None for state in states)


class WavePacket:
    def __init__(
        self, model: Model, time: float, packed: Complexes, packet_of: Callable[[Any], "WavePacket"]
    ) -> None:
        """`packet_of` gives a Gaussian state as a packet."""
        self.time, self._packet_of, self._setup = time, packet_of, model.setup
        self.q, self.p, self.Q, self.P, action, log_determinant = _unpack(packed, model.setup.dimension)
        epsilon = model.setup.epsilon
        self._log_height = (
            1j * action / epsilon - log_determinant / 2 - len(self.q) / 4 * math.log(math.pi * epsilon)
        )
        self._exponent = -1j * self.P @ np.linalg.inv(self.Q)
        self._mean, self._stacked = np.concatenate([self.q, self.p]), np.vstack([self.Q, self.P])
        self.moment = functools.cache(self._moment)

    def field(self, grid: Grid, with_gradient: bool) -> Field:
        at = _mesh(grid.spans).reshape(*grid.shape, -1)
        if grid.in_momentum:
            y, volume = at - self.p, -np.log(np.linalg.eigvals(self._exponent)).sum() / 2
            exponent = np.sum(y @ np.linalg.inv(self._exponent) * y, axis=-1) / 2 + 1j * at @ self.q
            return Field(np.exp(self._log_height + volume - exponent / self._setup.epsilon), None)
        y = at - self.q
        pull = y @ self._exponent
        value = np.exp(self._log_height + np.sum((1j * self.p - pull / 2) * y, axis=-1) / self._setup.epsilon)
        gradient = value[..., None] * (1j * self.p - pull) / self._setup.epsilon if with_gradient else None
        return Field(value, gradient)

    def _moment(self, monomial: tuple[int, ...]) -> float:
        """A moment of the Wigner function, a normal distribution, by Isserlis's recursion."""
        if not monomial:
            return 1.0
        first, rest = monomial[0], monomial[1:]
        covariances = self._setup.epsilon / 2 * (self._stacked[list(rest)] @ self._stacked[first].conj()).real
        paired = sum(value * self.moment(rest[:k] + rest[k + 1 :]) for k, value in enumerate(covariances))
        return float(self._mean[first] * self.moment(rest) + paired)

    def density(self, variables: Sequence[int]) -> tuple[tuple[Span, ...], Floats]:
        mean, rows = self._mean[list(variables)], self._stacked[list(variables)]
        covariance = self._setup.epsilon / 2 * (rows @ rows.conj().T).real
        reach, points = 7 * np.sqrt(np.diag(covariance)), 257 if len(mean) < 3 else 65
        spans = tuple((low, high, points) for low, high in zip(mean - reach, mean + reach, strict=True))
        y = _mesh(spans) - mean
        form = np.sum(y @ np.linalg.inv(covariance) * y, axis=-1)
        return spans, np.exp(-form / 2) / math.sqrt(np.linalg.det(2 * math.pi * covariance))

    def potential_energy(self) -> float:
        value, _, hessian = self._setup.potential.evaluate(self.q[None], self.time)
        return float(
            value[0] + self._setup.epsilon / 4 * np.sum(hessian[0] * (self.Q @ self.Q.conj().T).real)
        )

    def autocorrelation(self) -> complex:
        return self.overlap(self._setup.initial)

    def overlap(self, state: Any) -> complex:
        start, epsilon = self._packet_of(state), self._setup.epsilon
        shift, bra = self.q - start.q, start._exponent.conj()
        form, linear = bra + self._exponent, 1j * (self.p - start.p) - bra @ shift
        exponent = linear @ np.linalg.solve(form, linear) / 2 - shift @ bra @ shift / 2 - 1j * start.p @ shift
        # The eigenvalues lie in the right half-plane, so their principal roots give the branch.
        volume = -np.log(np.linalg.eigvals(form) / (2 * math.pi * epsilon)).sum() / 2
        return complex(np.exp(np.conj(start._log_height) + self._log_height + exponent / epsilon + volume))


def _mesh(spans: Sequence[Span]) -> Floats:
    return np.stack(np.meshgrid(*(np.linspace(*span) for span in spans), indexing="ij"), axis=-1)


def _unpack(packed: Complexes, m: int) -> tuple[Any, ...]:
    """q, p, Q, P, S and log det Q."""
    centre, matrices = packed[: 2 * m].real.reshape(2, m), packed[2 * m : -2].reshape(2, m, m)
    return *centre, *matrices, packed[-2].real, packed[-1]


def _packed(state: Any) -> Complexes:
    *centre, exponent = state.exact_gaussian
    rates, directions = np.linalg.eigh(exponent)
    matrices = [(directions * rates**-0.5) @ directions.T, 1j * (directions * rates**0.5) @ directions.T]
    return np.concatenate([*centre, np.ravel(matrices), [0, -np.log(rates).sum() / 2]])


def evolve(model: Model, times: Floats) -> Iterator[WavePacket]:
    setup, initial = model.setup, _packed(model.setup.initial)

    def slope(time: float, packed: Complexes) -> Complexes:
        q, p, Q, P, _, _ = _unpack(packed, setup.dimension)
        value, gradient, hessian = (part[0] for part in setup.potential.evaluate(q[None], time))
        velocity, spreading = p / setup.mass, P / setup.mass[:, None]
        scalars = [p @ velocity / 2 - value, np.trace(np.linalg.solve(Q, spreading))]
        return np.concatenate([velocity, -gradient, spreading.ravel(), (-hessian @ Q).ravel(), scalars])

    @functools.cache
    def packet_of(state: Any) -> WavePacket:
        return WavePacket(model, 0.0, _packed(state), packet_of)

    start = packet_of(setup.initial)
    # A step limit keeps a short pulse in a potential that is otherwise at rest from being stepped over.
    longest = min(times[-1] / 200 or np.inf, 4 * model.resolving_step)
    solver = DOP853(slope, 0.0, initial, times[-1], max_step=longest, rtol=1e-12, atol=1e-14)
    interpolant = None
    for time in times:
        while solver.t < time:
            if failure := solver.step():
                raise RunError(f"the wave packet's equations failed at t = {solver.t:.6g}: {failure}")
            interpolant = solver.dense_output() if solver.t >= time else None
        yield WavePacket(model, time, interpolant(time), packet_of) if interpolant else start
