"""A sampler: the oscillator state with n quanta on each axis, moved to (q₀, p₀).

With δq = q − q₀, δp = p − p₀ and α = (√γ δq + i δp/√γ)/√(2ε), each axis gives

    ⟨g|ψ₀⟩ = ᾱⁿ/√n! exp(−|α|²/2 + i δq (p + p₀)/2ε).

Points follow its modulus: α has a uniform angle, and |α|²/2 a gamma distribution of shape n/2 + 1.
"""

from typing import Annotated

import numpy as np
from pydantic import Field

from fgsmpi import Options, PerAxis, PositivePerAxis, Sampler, Setup, SystemDefaults, Unit


class NumberState(Sampler):
    def __init__(self, options: "NumberStateOptions", setup: Setup) -> None:
        self.quanta = setup.per_axis(options.quanta).astype(int)
        self.position, self.momentum = setup.per_axis(options.position), setup.per_axis(options.momentum)
        self.epsilon, self.width = setup.epsilon, setup.width
        self.shape = self.quanta / 2 + 1

    def _alpha(self, q: np.ndarray, p: np.ndarray) -> np.ndarray:
        return (
            (q - self.position) / self.width + 1j * (p - self.momentum) * self.width / self.epsilon
        ) / 2**0.5

    def points(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from scipy.special import gammaincinv  # here, since every job imports every plugin

        scaled = 2 * np.sqrt(gammaincinv(self.shape, u[:, ::2])) * np.exp(2j * np.pi * u[:, 1::2])  # √2 α
        return (
            self.position + scaled.real * self.width,
            self.momentum + scaled.imag * self.epsilon / self.width,
        )

    def log_density(self, q: np.ndarray, p: np.ndarray) -> np.ndarray:
        from scipy.special import gammaln, xlogy

        half_square = np.abs(self._alpha(q, p)) ** 2 / 2
        log_gamma = xlogy(self.shape - 1, half_square) - half_square - gammaln(self.shape)
        return np.sum(log_gamma - np.log(4 * np.pi * self.epsilon), axis=1)

    def log_overlap(self, q: np.ndarray, p: np.ndarray) -> np.ndarray:
        from scipy.special import gammaln, xlogy

        alpha = self._alpha(q, p)
        modulus = xlogy(self.quanta, np.abs(alpha)) - (gammaln(self.quanta + 1) + np.abs(alpha) ** 2) / 2
        phase = (q - self.position) * (p + self.momentum) / (2 * self.epsilon) - self.quanta * np.angle(alpha)
        return np.sum(modulus + 1j * phase, axis=1)

    def wavefunction(self, x: np.ndarray) -> np.ndarray:
        """Optional. With it, `fgs-mpi reference` can solve the job too."""
        from scipy.special import eval_hermite, gammaln

        s = (x - self.position) / self.width
        log_norm = self.quanta * np.log(2) + gammaln(self.quanta + 1) + np.log(np.sqrt(np.pi) * self.width)
        exponent = 1j * self.momentum * (x - self.position) / self.epsilon - (s**2 + log_norm) / 2
        return np.prod(eval_hermite(self.quanta, s) * np.exp(exponent), axis=1)


class NumberStateOptions(Options):
    """An excited state of a harmonic oscillator, displaced in phase space."""

    quanta: Annotated[PerAxis, Unit("1")] = Field(1, description="n")
    position: Annotated[PerAxis, Unit("length")] = Field(0.0, description="q₀")
    momentum: Annotated[PerAxis, Unit("momentum")] = Field(0.0, description="p₀")
    exponent: Annotated[PositivePerAxis, Unit("1 / length^2")] = Field(
        1.0, description="μω, of the oscillator"
    )

    def system_defaults(self) -> SystemDefaults:
        return SystemDefaults(frozen_exponent=self.exponent)

    def build(self, setup: Setup) -> NumberState:
        if any(count < 0 or count % 1 for count in setup.per_axis(self.quanta)):
            raise ValueError("quanta must be whole numbers, from 0 up.")
        if not np.array_equal(setup.frozen_exponent, setup.per_axis(self.exponent)):
            raise ValueError("number-state needs a sampling.frozen_exponent equal to its exponent.")
        return NumberState(self, setup)
