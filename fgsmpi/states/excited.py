"""An eigenstate of the oscillator whose ground state is a Gaussian: ψₙ = Hₙ(y√a) ψ₀/√(2ⁿ n!) on each axis.

Here γ = 1, and y = x − q₀, δq and δp are in units of √ε. The overlap is the Gaussian's times hₙ, with

    h₀ = 1,    √(n + 1) hₙ₊₁ = √2 ξ hₙ − c √n hₙ₋₁,    ξ = √a (δq − i δp)/(1 + a),    c = (1 − a)/(1 + a).
"""

import functools
import math
from typing import Any

import numpy as np
from scipy.special import eval_laguerre, ndtri

from fgsmpi import Sampler, Setup

from .hermite import log_hermite

_RINGS, _ANGLES = 2048, 32


class Rings:
    """A density in the plane that is constant on each of many rings of equal width."""

    def __init__(self, radius: float, log_profile: Any) -> None:
        """`log_profile` maps radii to the logarithm of the density, up to a constant."""
        self._edges = np.linspace(0, radius, _RINGS + 1)
        profile, area = log_profile(self._edges[1:] - radius / _RINGS / 2), math.pi * np.diff(self._edges**2)
        density = np.exp(profile - profile.max()) + 1e-12
        self._cumulative = np.concatenate([[0], np.cumsum(density * area)]) / (density @ area)
        self._log_density = np.append(np.log(density / (density @ area)), -np.inf)

    def points(self, u: Any, v: Any) -> Any:
        """Points of the plane, as complex numbers, from two uniform numbers each."""
        return np.sqrt(np.interp(u, self._cumulative, self._edges**2)) * np.exp(2j * math.pi * v)

    def log_density(self, z: Any) -> Any:
        return self._log_density[np.minimum(np.abs(z) / self._edges[1], _RINGS).astype(int)]


class ExcitedAxis:
    """Its points are z = (δq √a + i δp)/√(1 + a), so that the Gaussian's overlap falls as exp(−|z|²/2)."""

    def __init__(self, quanta: int, a: float, power: float) -> None:
        self.quanta, self._a = quanta, a
        turns = np.exp(0.5j * math.pi * (np.arange(_ANGLES) + 0.5) / _ANGLES)

        def log_profile(radii: Any) -> Any:
            # Among round densities, the root mean square over the angle gives the most even weights.
            squares = 2 * power * self.log_factor(np.outer(radii, turns)).real
            return (np.logaddexp.reduce(squares, axis=1) - power * radii**2) / 2

        self.density = Rings(math.sqrt(2 * quanta + 1) + 8, log_profile)

    def log_factor(self, z: Any) -> Any:
        xi = (z.real - 1j * math.sqrt(self._a) * z.imag) / math.sqrt(1 + self._a)
        return log_hermite(self.quanta, xi, (1 - self._a) / (1 + self._a))

    def wigner(self, radii: Any) -> Any:
        """The Wigner function in the coordinates (δq √a, δp/√a), where it is round."""
        return (-1) ** self.quanta / math.pi * np.exp(-(radii**2)) * eval_laguerre(self.quanta, 2 * radii**2)

    @functools.cached_property
    def wigner_density(self) -> Rings:
        # Widened a little, which keeps the weights bounded where a ring holds a node.
        return Rings(
            math.sqrt(2 * self.quanta + 1) + 5,
            lambda radii: np.log(np.convolve(np.abs(self.wigner(radii)), np.ones(5), "same") + 1e-300),
        )


class ExcitedGaussian(Sampler):
    """`ground` is the Gaussian, whose exponent is a diagonal matrix."""

    def __init__(self, ground: Any, quanta: Any, setup: Setup) -> None:
        self._ground, self._epsilon, self._power = ground, setup.epsilon, setup.power
        self._position, self._momentum, matrix = ground.exact_gaussian
        exponent, gamma = np.diag(matrix), setup.frozen_exponent
        self._width = np.sqrt(setup.epsilon / exponent)
        self._p_unit = np.sqrt(setup.epsilon * (exponent + gamma))
        self._q_unit = self._p_unit / np.sqrt(exponent * gamma)
        self._unexcited = quanta == 0
        make = functools.cache(ExcitedAxis)
        self._axes = {
            axis: make(int(quanta[axis]), float(exponent[axis] / gamma[axis]), setup.power)
            for axis in np.flatnonzero(quanta)
        }

    def _scaled(self, q: Any, p: Any) -> Any:
        return (q - self._position) / self._q_unit + 1j * (p - self._momentum) / self._p_unit

    def points(self, u: Any) -> tuple[Any, Any]:
        z = (ndtri(u[:, ::2]) + 1j * ndtri(u[:, 1::2])) / math.sqrt(self._power)
        for axis, excited in self._axes.items():
            z[:, axis] = excited.density.points(u[:, 2 * axis], u[:, 2 * axis + 1])
        return self._position + z.real * self._q_unit, self._momentum + z.imag * self._p_unit

    def log_density(self, q: Any, p: Any) -> Any:
        z = self._scaled(q, p)
        normal = math.log(self._power / (2 * math.pi)) - self._power * np.abs(z[:, self._unexcited]) ** 2 / 2
        rings = sum(excited.density.log_density(z[:, axis]) for axis, excited in self._axes.items())
        return normal.sum(axis=1) + rings - np.log(self._q_unit * self._p_unit).sum()

    def log_overlap(self, q: Any, p: Any) -> Any:
        z = self._scaled(q, p)
        factors = sum(excited.log_factor(z[:, axis]) for axis, excited in self._axes.items())
        return self._ground.log_overlap(q, p) + factors

    def wavefunction(self, x: Any) -> Any:
        y = (x - self._position) / self._width
        factors = sum(log_hermite(excited.quanta, y[:, axis]) for axis, excited in self._axes.items())
        return np.exp(np.log(self._ground.wavefunction(x)) + factors)

    def wigner_points(self, u: Any) -> tuple[Any, Any, Any]:
        z, weight = (ndtri(u[:, ::2]) + 1j * ndtri(u[:, 1::2])) / math.sqrt(2), np.ones(len(u))
        for axis, excited in self._axes.items():
            z[:, axis] = excited.wigner_density.points(u[:, 2 * axis], u[:, 2 * axis + 1])
            density = np.exp(excited.wigner_density.log_density(z[:, axis]))
            weight *= excited.wigner(np.abs(z[:, axis])) / density
        q, p = z.real * self._width, z.imag * self._epsilon / self._width
        return self._position + q, self._momentum + p, weight
