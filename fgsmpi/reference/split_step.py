"""Strang splitting on a Fourier grid: half a kick, a drift in momentum space, half a kick."""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import fft

from fgsmpi import Field, Grid, JobError
from fgsmpi.common.arrays import Complexes, Floats, Indices
from fgsmpi.common.quadrature import Span
from fgsmpi.model.model import Model
from fgsmpi.plugin_api.guards import finite

from .box import Box

_CHECKS = 200
_POINTS_AT_ONCE = 2**18
_MOST_WIGNER_POINTS = 2048


class SplitStep:
    edge = 1 / 24
    """The share of an axis, at each end, that must stay empty."""

    def __init__(self, model: Model, box: Box, tolerance: float, wavefunction: Any) -> None:
        self.box, self._setup, self._tolerance = box, model.setup, tolerance
        self.x, self.p = np.ix_(*box.x()), np.ix_(*box.p())
        self.cell = float(np.prod(box.spacing))
        self.initial = self._without_carrier(wavefunction, self.x)
        self._kinetic = sum(p**2 / (2 * mass) for p, mass in zip(self.p, model.setup.mass, strict=True))
        self.reached = np.zeros((2, len(self.x), 2), dtype=bool)
        """The ends of the box that the last run came near: (position or momentum, axis, low or high)."""
        self.projected = functools.cache(self._projected)
        self._varies = model.depends_on_time
        self._potential_at = functools.lru_cache(maxsize=1)(self._potential)
        self._kick = functools.lru_cache(maxsize=2)(
            lambda time, step: np.exp(-1j * step / box.epsilon * self.potential(time))
        )
        self._drift = functools.lru_cache(maxsize=1)(
            lambda step: np.exp(-1j * step / box.epsilon * self._kinetic)
        )

    def _on_grid(self, function: Any, x: Any) -> Any:
        mesh = np.stack(np.broadcast_arrays(*x), axis=-1)
        parts = np.array_split(mesh.reshape(-1, len(x)), mesh[..., 0].size // _POINTS_AT_ONCE + 1)
        return np.concatenate([function(part) for part in parts]).reshape(mesh.shape[:-1])

    def _without_carrier(self, wavefunction: Any, x: Any) -> Complexes:
        carrier = sum(along * momentum for along, momentum in zip(x, self.box.carrier, strict=True))
        return self._on_grid(wavefunction, x) * np.exp(-1j * carrier / self.box.epsilon)

    def _projected(self, state: Any) -> Complexes:
        """A state on the grid, from points so close that none of its momenta folds into the box."""
        box, momenta = self.box, state.draw(self._setup.uniforms(1024, state.uniforms))[1]
        fastest = np.abs(momenta - box.carrier).max(axis=0)
        finer = np.ceil(fastest * box.spacing / (math.pi * box.epsilon)).astype(int)
        shifts = itertools.product(*(np.arange(n) / n * h for n, h in zip(finer, box.spacing, strict=True)))
        modes: Any = 0
        for shift in shifts:
            x = [x + step for x, step in zip(self.x, shift, strict=True)]
            delay = sum((p - p0) * step for p, p0, step in zip(self.p, box.carrier, shift, strict=True))
            values = self._without_carrier(state.wavefunction, x)
            modes = modes + fft.fftn(values) * np.exp(-1j * delay / box.epsilon)
        return fft.ifftn(modes) / finer.prod()

    def _potential(self, time: float) -> Floats:
        label, value = self._setup.potential.label, self._setup.potential.value
        advice = " The reference solver needs V on its whole grid."
        return self._on_grid(lambda x: finite(label, value(x, time), x, time, advice), self.x)

    def potential(self, time: float) -> Floats:
        return self._potential_at(time * self._varies)

    def evolve(self, times: Floats, counts: Indices) -> Iterator["GridState"]:
        """The state at each of `times`, which start at 0, with `counts` steps between them."""
        psi, taken, check_every = self.initial.copy(), 0, max(counts.sum() // _CHECKS, 4)
        self.reached[:] = False
        self._check(psi)
        yield GridState(self, 0.0, psi.copy())
        for start, end, count in zip(times, times[1:], counts, strict=False):
            step = float(f"{(end - start) / count:.13g}")  # Equal intervals then share their factors.
            psi *= self._kick(start * self._varies, step / 2)
            for index in range(1, count + 1):
                psi = fft.fftn(psi, overwrite_x=True)
                psi *= self._drift(step)
                psi = fft.ifftn(psi, overwrite_x=True)
                psi *= self._kick((start + index * step) * self._varies, step / 2 if index == count else step)
                taken += 1
                if taken % check_every == 0 or taken == counts.sum():
                    self._check(psi)
            yield GridState(self, end, psi.copy())

    def _check(self, psi: Complexes) -> None:
        reached = [
            edge_shares(np.abs(side) ** 2, self.edge) > (self._tolerance / 3) ** 2
            for side in (psi, fft.fftshift(fft.fftn(psi)))
        ]
        self.reached |= reached


def edge_shares(density: Floats, share: float) -> Floats:
    shares = np.empty((density.ndim, 2))
    for axis in range(density.ndim):
        marginal = density.sum(axis=tuple(other for other in range(density.ndim) if other != axis))
        edge = math.ceil(len(marginal) * share)
        shares[axis] = marginal[:edge].sum() / marginal.sum(), marginal[-edge:].sum() / marginal.sum()
    return shares


class GridState:
    def __init__(self, solver: SplitStep, time: float, psi: Complexes) -> None:
        self._solver, self.time, self.psi = solver, time, psi

    def field(self, grid: Grid, with_gradient: bool) -> Field:
        if grid.in_momentum:
            return Field(self._in_momentum(grid), None)
        solver, modes = self._solver, fft.fftn(self.psi, norm="forward")
        slopes = [
            self._interpolate(modes * (1j * p / solver.box.epsilon), grid) for p in solver.p if with_gradient
        ]
        return Field(self._interpolate(modes, grid), np.stack(slopes, axis=-1) if slopes else None)

    def _in_momentum(self, grid: Grid) -> Complexes:
        """ψ(p) on `grid`; zero beyond the box's momenta."""
        box, values = self._solver.box, self.psi
        for x, span, carrier in zip(box.x(), grid.spans, box.carrier, strict=True):
            wavenumber, spacing = (np.linspace(*span) - carrier) / box.epsilon, x[1] - x[0]
            waves = np.exp(-1j * np.outer(x, wavenumber)) * (np.abs(wavenumber) * spacing < math.pi)
            values = np.tensordot(values, waves, (0, 0)) * spacing / math.sqrt(2 * math.pi * box.epsilon)
        return values.reshape(grid.shape)

    def _interpolate(self, modes: Complexes, grid: Grid) -> Complexes:
        """Sum the Fourier series at the points of `grid`; zero outside the box."""
        from scipy.signal import zoom_fft

        box, values = self._solver.box, fft.fftshift(modes)
        for axis, (low, high, points) in enumerate(grid.spans):
            x = np.linspace(low, high, points) if points > 1 else np.array([low, low + box.lengths[axis]])
            turns = (x - box.positions[axis, 0]) / box.lengths[axis]
            values = zoom_fft(values, -turns[[0, -1]], len(x), fs=1, endpoint=True, axis=0)
            phase = box.carrier[axis] * x / box.epsilon - 2 * math.pi * (box.shape[axis] // 2) * turns
            factor = np.exp(1j * phase)
            values = (np.moveaxis(values, 0, -1) * factor * ((turns >= 0) & (turns <= 1)))[..., :points]
        return values.reshape(grid.shape)

    def moment(self, monomial: tuple[int, ...]) -> float:
        """Axis by axis, McCoy's form of the Weyl order: x^a p^b = 2^−a Σ C(a, k) x^k p^b x^(a−k)."""
        solver, powers, result = self._solver, Counter(monomial), self.psi
        for axis, (x, p) in enumerate(zip(solver.x, solver.p, strict=True)):
            a, b = powers[axis], powers[len(solver.x) + axis]
            if b:
                terms = [
                    x**k * fft.ifft(p**b * fft.fft(x ** (a - k) * result, axis=axis), axis=axis)
                    for k in range(a + 1)
                ]
                result = sum(math.comb(a, k) / 2**a * term for k, term in enumerate(terms))  # type: ignore[assignment]
            elif a:
                result = x**a * result
        return float(np.vdot(self.psi, result).real * solver.cell)

    def density(self, variables: Sequence[int]) -> tuple[tuple[Span, ...], Floats]:
        """A marginal of the Wigner function. It takes both x and p of one axis only if m = 1."""
        from scipy.signal import resample

        box, psi, m = self._solver.box, self.psi, self.psi.ndim
        axes, finer = [variable % m for variable in variables], 2 if len(variables) > 1 else 4
        spans = tuple(self._span(variable, finer) for variable in variables)
        if len(set(axes)) < len(axes):
            return spans, self._wigner(resample(psi, 2 * len(psi)))
        for variable, axis, (_, _, points) in zip(variables, axes, spans, strict=True):
            if variable < m:
                psi = resample(psi, points, axis=axis)
            else:
                psi = fft.fftshift(fft.fft(psi, points, axis), axis)
                psi *= box.spacing[axis] / math.sqrt(2 * math.pi * box.epsilon)
        others = [axis for axis in range(m) if axis not in axes]
        density = np.transpose(np.abs(psi) ** 2, others + axes).sum(axis=tuple(range(len(others))))
        return spans, density * box.spacing[others].prod()

    def _span(self, variable: int, finer: int) -> Span:
        box, (is_momentum, axis) = self._solver.box, divmod(variable, self.psi.ndim)
        points = finer * box.shape[axis]
        step = (2 * math.pi * box.epsilon / box.lengths if is_momentum else box.spacing)[axis] / finer
        low = box.carrier[axis] - step * (points // 2) if is_momentum else box.positions[axis, 0]
        return low, low + step * (points - 1), points

    def _wigner(self, psi: Complexes) -> Floats:
        """W(x, p) = ∫ ψ̄(x − y) ψ(x + y) exp(−2ipy/ε) dy/πε, from ψ at half the grid's spacing."""
        box, count = self._solver.box, len(psi)
        if count > 2 * _MOST_WIGNER_POINTS:
            raise JobError(
                f"a formula of both x and p needs the Wigner function on {count} × {count} points, which is "
                "too many. Leave that observable out, or try a larger system.epsilon."
            )
        about = np.lib.stride_tricks.sliding_window_view(np.pad(psi, count // 2), count + 1)
        products = fft.ifftshift((about * about[:, ::-1].conj())[:, :-1], axes=1)
        return fft.fftshift(fft.fft(products).real, axes=1) * box.lengths[0] / count / (math.pi * box.epsilon)

    def potential_energy(self) -> float:
        return float(np.vdot(self.psi, self._solver.potential(self.time) * self.psi).real * self._solver.cell)

    def overlap(self, state: Any) -> complex:
        return complex(np.vdot(self._solver.projected(state), self.psi) * self._solver.cell)

    def autocorrelation(self) -> complex:
        return complex(np.vdot(self._solver.initial, self.psi) * self._solver.cell)
