"""A Gaussian, ψ₀ ∝ exp(−(x − q₀)ᵀ a (x − q₀)/2ε + i p₀·(x − q₀)/ε), of unit norm.

In coordinates where γ = 1 and a is diagonal, with δq = q − q₀ and δp = p − p₀, each axis gives

    ⟨g|ψ₀⟩ = sqrt(2√a/(a + 1)) exp(−(a δq² + δp²)/(2ε(a + 1)) + i δq (a p + p₀)/(ε(a + 1))).
"""

import functools
import math
from typing import Annotated, Any

import numpy as np
from pydantic import Field, field_validator

from fgsmpi import Numbers, Options, PerAxis, Sampler, Setup, SystemDefaults, Unit

from .normal import normal_quantiles
from .oscillator import Oscillator
from .thermal import Product, Thermal

_MOST_QUANTA = 200


class Gaussian(Sampler):
    """Draws from |⟨g|ψ₀⟩| to the job's power, a normal distribution."""

    def __init__(self, position: Any, momentum: Any, exponent: Any, setup: Setup, well: Any = None) -> None:
        """A band counts from the bottom of the `well` whose ground state this is; without one, from 0."""
        self._position, self._momentum, self._exponent = position, momentum, exponent
        self._setup, self._well = setup, (well.energy, well) if well else ()
        self.exact_gaussian = position, momentum, exponent
        self._epsilon = setup.epsilon
        root = np.sqrt(setup.frozen_exponent)
        scaled = exponent / np.outer(root, root)
        diagonal = np.count_nonzero(scaled) == setup.dimension
        a, rotation = (np.diag(scaled), np.eye(setup.dimension)) if diagonal else np.linalg.eigh(scaled)
        # Each is the other's inverse transpose. Diagonal ones are kept as vectors.
        self._to_q, self._to_p = root[:, None] * rotation, rotation / root[:, None]
        self._carrier = momentum @ self._to_p / setup.epsilon
        if diagonal:
            self._to_q, self._to_p = root, 1 / root
        self._a, self._log_peak = a, np.sum(np.log(2 * np.sqrt(a) / (a + 1))) / 2
        self._p_spread = np.sqrt(setup.epsilon * (a + 1) / setup.power)
        self._q_spread = self._p_spread / np.sqrt(a)

    @functools.cached_property
    def oscillator(self) -> Oscillator:
        return Oscillator(self.exact_gaussian, 0.0, self._setup, *self._well)

    def at_temperature(self, temperature: Any) -> Sampler:
        """The thermal state of its oscillator."""
        if not np.any(temperature):
            return self
        oscillator = Oscillator(self.exact_gaussian, temperature, self._setup, *self._well)
        if np.max(temperature) >= 4 and oscillator.mean_quanta.max() > 200:
            self._setup.warnings.append(
                f"the temperature is kT = {np.max(temperature):.4g} in the units of V, which is "
                f'{oscillator.mean_quanta.max():.0f} quanta. Kelvins need their unit, as in "300 K".'
            )
        return Thermal(oscillator, self._setup)

    def _offsets(self, q: Any, p: Any) -> tuple[Any, Any]:
        product = np.multiply if self._to_q.ndim == 1 else np.dot
        return product(q - self._position, self._to_q), product(p - self._momentum, self._to_p)

    def points(self, u: Any) -> tuple[Any, Any]:
        normal = normal_quantiles(u)
        dq, dp = normal[:, ::2] * self._q_spread, normal[:, 1::2] * self._p_spread
        if self._to_q.ndim == 1:
            return self._position + dq * self._to_p, self._momentum + dp * self._to_q
        # Not a BLAS product, whose last bits would depend on the chunk and so on the number of ranks.
        dq, dp = np.einsum("nj,ij->ni", dq, self._to_p), np.einsum("nj,ij->ni", dp, self._to_q)
        return self._position + dq, self._momentum + dp

    def log_density(self, q: Any, p: Any) -> Any:
        dq, dp = self._offsets(q, p)
        squares = np.dot(dq**2, self._q_spread**-2) + np.dot(dp**2, self._p_spread**-2)
        return -squares / 2 - np.sum(np.log(2 * math.pi * self._q_spread * self._p_spread))

    def log_overlap(self, q: Any, p: Any) -> Any:
        dq, dp = self._offsets(q, p)
        share = self._a / (self._a + 1) / self._epsilon
        result = np.empty(len(q), dtype=complex)
        result.real = self._log_peak - np.dot(dq**2, share / 2) - np.dot(dp**2, share / self._a / 2)
        result.imag = np.dot(dq * dp, share) + np.dot(dq, self._carrier)
        return result

    def wavefunction(self, x: Any) -> Any:
        offset = x - self._position
        log_norm = np.linalg.slogdet(self._exponent / (math.pi * self._epsilon))[1] / 4
        form = np.sum(offset @ self._exponent * offset, axis=1)
        return np.exp(log_norm + (1j * (offset @ self._momentum) - form / 2) / self._epsilon)


class GaussianOptions(Options):
    """A Gaussian wave packet of unit norm, or an excited or thermal state of its oscillator."""

    position: Annotated[PerAxis, Unit("length")] = Field(description="its centre q₀")
    momentum: Annotated[PerAxis, Unit("momentum")] = Field(0.0, description="p₀")
    exponent: Annotated[Numbers, Unit("1 / length^2")] = Field(
        1.0, description="the a of exp(−a(x − q₀)²/2ε), per axis or a symmetric matrix"
    )
    quanta: Annotated[PerAxis, Unit("1")] | None = Field(
        None, description="n of the oscillator's eigenstate, per axis; 0 by default"
    )
    temperature: Annotated[PerAxis, Unit("energy")] | None = Field(
        None, description="kT of the oscillator, per axis; 0 by default"
    )

    @field_validator("temperature")
    @classmethod
    def _not_negative(cls, value: Any) -> Any:
        if value is not None and np.min(value) < 0:
            raise ValueError("must not be negative.")
        return value

    @field_validator("quanta")
    @classmethod
    def _whole_numbers(cls, value: Any) -> Any:
        if value is not None and not np.isin(value, range(_MOST_QUANTA + 1)).all():
            raise ValueError(f"expected whole numbers from 0 to {_MOST_QUANTA}.")
        return value

    @field_validator("exponent")
    @classmethod
    def _positive_definite(cls, value: Any) -> Any:
        rows = value if isinstance(value, list) else [value]
        if any(isinstance(row, list) for row in rows):
            if not all(
                isinstance(row, list) and len(row) == len(rows) and list not in map(type, row) for row in rows
            ):
                raise ValueError("a matrix must be square.")
            if not np.allclose(value, np.transpose(value), rtol=1e-12, atol=0):
                raise ValueError("the matrix must be symmetric.")
            rows = np.linalg.eigvalsh(value).tolist()
        if min(rows, default=0) <= 0:
            raise ValueError("must be positive; as a matrix, positive definite.")
        return value

    def system_defaults(self) -> SystemDefaults:
        own = np.diag(self.exponent).tolist() if np.ndim(self.exponent) == 2 else self.exponent
        return SystemDefaults(dimension=len(own) if isinstance(own, list) else None, frozen_exponent=own)

    def build(self, setup: Setup) -> Sampler:
        exponent = np.array(self.exponent)
        matrix = exponent if exponent.ndim == 2 else np.diag(setup.per_axis(exponent))
        position, momentum = setup.per_axis(self.position), setup.per_axis(self.momentum)
        quanta, temperature = setup.per_axis(self.quanta or 0), setup.per_axis(self.temperature or 0)
        if np.count_nonzero(matrix) > setup.dimension and (quanta.any() or np.ptp(temperature)):
            raise ValueError(
                f"{'quanta' if quanta.any() else 'these temperatures'} count along the axes, but this "
                "exponent couples them. Write the job in normal coordinates, where the exponent is a list."
            )
        if not quanta.any():
            return Gaussian(position, momentum, matrix, setup).at_temperature(temperature)
        if len(both := np.flatnonzero(quanta * temperature)):
            raise ValueError(f"axis {both[0] + 1} has both quanta and a temperature. Set one of them to 0.")
        from .excited import ExcitedGaussian

        def ground_state(axes: Any) -> tuple[Gaussian, Setup]:
            own = Setup(len(axes), setup.epsilon, setup.mass[axes], setup.frozen_exponent[axes], setup.power)
            return Gaussian(position[axes], momentum[axes], matrix[np.ix_(axes, axes)], own), own

        cold, warm = np.flatnonzero(temperature == 0), np.flatnonzero(temperature)
        ground, own = ground_state(cold)
        excited = ExcitedGaussian(ground, quanta[cold], own)
        if not len(warm):
            return excited
        return Product([(cold, excited), (warm, ground_state(warm)[0].at_temperature(temperature[warm]))])
