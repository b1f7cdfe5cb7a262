"""The harmonic oscillator H₀ that has a given Gaussian as its ground state, and its thermal state ρ.

H₀ is counted from its ground level. With λ = exp(−εω/kT) and the number n of each mode's quanta,

    ρ exp(iH₀t/ε) = Π (1 − λ) Λⁿ,    Λ = λ exp(iωt).

Any other Gaussian is a multiple of |Z, β⟩ = exp(a†ᵀZa†/2 + βᵀa†)|0⟩. With B = ΛZΛ and N = (1 − ZB)⁻¹,

    ⟨Z, ū| Λⁿ |Z, β⟩ = √det N exp(uᵀBNu/2 + uᵀNᵀΛβ + βᵀΛNZΛβ/2).
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from fgsmpi import Setup

from .hermite import log_hermite

_COLD = 1e-7
"""A mode whose λ is below this is in its ground state."""
_ENTRIES_AT_ONCE = 2**16


def exponent_of(well: Any, setup: Setup) -> Any:
    """The exponent matrix of the ground state of a `harmonic_well`."""
    frequencies, modes = well[2:4]
    weighted = np.sqrt(setup.mass)[:, None] * modes
    return weighted * frequencies @ weighted.T


class Oscillator:
    def __init__(
        self, gaussian: Any, temperature: Any, setup: Setup, least_energy: float = 0.0, well: Any = None
    ) -> None:
        """`temperature` is kT by mode. `least_energy` is the potential at the centre, on the scale of V.

        A `well` gives the modes their order and signs. An effective one has `fundamentals` too.
        """
        self.position, self.momentum, self.exponent = gaussian
        self.epsilon, self.temperature, roots = setup.epsilon, temperature, np.sqrt(setup.mass)
        self._gamma, self.well = setup.frozen_exponent, well
        self._shape, self.modes = well[2:4] if well else _modes(self.exponent / np.outer(roots, roots))
        self.frequencies = getattr(well, "fundamentals", self._shape)
        """Those that space its levels."""
        self.to_y = np.sqrt(self._shape / self.epsilon)[:, None] * self.modes.T * roots
        """From x to the dimensionless modes y."""
        self.from_y = np.linalg.inv(self.to_y)
        """Its columns are the modes, in units of their width."""
        self.least_energy, self.ground_level = least_energy, least_energy + self._zero_point(self._shape)
        with np.errstate(divide="ignore", over="ignore"):
            self.log_ratios = -self.epsilon * self.frequencies / temperature
        self.ratios = np.where(self.log_ratios > math.log(_COLD), np.exp(self.log_ratios), 0)
        """λ by mode."""
        self.mean_quanta, self._warm = self.ratios / (1 - self.ratios), np.flatnonzero(self.ratios)
        self.harmonic = self
        """The oscillator of its surface's harmonic well."""

    @classmethod
    def of_well(cls, well: Any, setup: Setup) -> "Oscillator":
        """At rest and cold."""
        gaussian = well.position, np.zeros(setup.dimension), exponent_of(well, setup)
        return cls(gaussian, 0.0, setup, well.energy, well)

    def _zero_point(self, frequencies: Any) -> float:
        return float(self.epsilon * frequencies.sum() / 2)

    def potential(self, x: Any) -> Any:
        y = (x - self.position) @ self.to_y.T
        return self.least_energy + y**2 @ (self.epsilon * self._shape / 2)

    def covariances(self) -> tuple[Any, Any]:
        """The covariances of q and of p in the Wigner function of ρ."""
        squares = self.mean_quanta + 0.5
        return self.from_y * squares @ self.from_y.T, self.epsilon**2 * self.to_y.T * squares @ self.to_y

    def reach(self) -> float:
        """A value that H₀ passes with a probability of less than about 10⁻⁴."""
        quanta, mean = self.epsilon * self.frequencies[self._warm], self.mean_quanta[self._warm]
        tail = np.max(quanta * np.floor(math.log(1e-4) / np.log(self.ratios[self._warm])), initial=0)
        return float(quanta @ mean + 3 * math.sqrt(quanta**2 @ (mean * (1 + mean))) + tail)

    def eigenstates(self, least: float) -> Iterator[tuple[float, float, Any]]:
        """The probability, H₀ and the wave function of each level that is likelier than `least`, or so."""
        most = np.ceil(math.log(least) / np.log(self.ratios + 1e-300)).astype(int)
        for quanta in itertools.product(*map(range, most)):
            share = np.prod((1 - self.ratios) * self.ratios**quanta)
            energy = self.epsilon * self.frequencies @ quanta
            yield share, energy, functools.partial(self._wavefunction, quanta)

    def _wavefunction(self, quanta: Any, x: Any) -> Any:
        y = (x - self.position) @ self.to_y.T
        logarithm = 1j * (x - self.position) @ self.momentum / self.epsilon - np.sum(y**2, axis=1) / 2
        with np.errstate(divide="ignore"):
            logarithm += sum(log_hermite(count, along) for count, along in zip(quanta, y.T, strict=True))
        return np.exp(logarithm + np.linalg.slogdet(self.to_y / math.sqrt(math.pi))[1] / 2)

    def _turns(self, times: Any) -> Any:
        """Λ of the warm modes, (time, mode)."""
        return self.ratios[self._warm] * np.exp(1j * np.outer(times, self.frequencies[self._warm]))

    def element_forms(self, times: Any) -> Iterator[Any]:
        """At each time, the upper triangular F with log ⟨g|ρ exp(iH₀t/ε)|g′⟩ = vᵀFv.

        The packets have the frozen exponent, and v = (1, q, p, q′, p′) counts from the state's centre.
        """
        m, to_y, to_k = len(self.position), self.to_y, self.from_y.T / self.epsilon
        shape = self.from_y.T * self._gamma @ self.from_y / self.epsilon
        inverse, (first, last) = np.linalg.inv(np.eye(m) + shape), np.split(np.arange(1, 4 * m + 1), 2)
        # Of log ⟨g|ψ₀⟩, and of the β with |g⟩ = ⟨ψ₀|g⟩ |Z, β⟩.
        qq, qp = -to_y.T @ shape @ inverse @ to_y / 2, 1j * to_y.T @ inverse @ to_k
        overlap = np.block([[qq, qp], [np.zeros((m, m)), -to_k.T @ inverse @ to_k / 2]])
        ket = math.sqrt(2) * inverse[self._warm] @ np.hstack([shape @ to_y, 1j * to_k])
        squeeze = (2 * inverse - np.eye(m))[np.ix_(self._warm, self._warm)]
        peak = np.linalg.slogdet(4 * inverse @ shape @ inverse)[1] / 2 + np.log1p(-self.ratios).sum()
        form, bra = np.zeros((4 * m + 1, 4 * m + 1), complex), ket.conj()
        form[0, first[:m]] = 1j * self.momentum / self.epsilon
        form[0, last[:m]] = -form[0, first[:m]]
        for constant, bras, cross, kets in _elements(squeeze, self._turns(times)):
            form[0, 0] = peak + constant
            form[np.ix_(first, first)] = _folded(overlap + bra.T @ bras @ bra)
            form[np.ix_(first, last)] = bra.T @ cross @ ket
            form[np.ix_(last, last)] = _folded(overlap.conj() + ket.T @ kets @ ket)
            yield form.copy()

    def in_modes_of(self, other: "Oscillator") -> tuple[Any, Any]:
        """The matrix and the shift that take these dimensionless modes to the other's."""
        return other.to_y @ self.from_y, other.to_y @ (self.position - other.position)


def _modes(matrix: Any) -> tuple[Any, Any]:
    is_diagonal = np.count_nonzero(matrix) == len(matrix)
    return (np.diag(matrix), np.eye(len(matrix))) if is_diagonal else np.linalg.eigh(matrix)


def _elements(squeeze: Any, turns: Any) -> Iterator[tuple[Any, ...]]:
    """For each row Λ of `turns`: log √det N, and the matrices between u and u, u and β, and β and β."""
    for some in np.array_split(turns, min(len(turns), len(turns) * squeeze.size // _ENTRIES_AT_ONCE + 1)):
        left, right = some[:, :, None], some[:, None, :]
        turned = left * squeeze * right
        matrix = np.eye(len(squeeze)) - squeeze @ turned
        inverse = np.linalg.inv(matrix)
        forms = turned @ inverse / 2, inverse.mT * right, left * (inverse @ squeeze) * right / 2
        yield from zip(-_log_determinant(matrix) / 2, *forms, strict=True)


def _folded(form: Any) -> Any:
    """The same quadratic form, as an upper triangle."""
    return np.triu(form) + np.tril(form, -1).T


def _log_determinant(matrices: Any) -> Any:
    """log det(1 − X) for ‖X‖ ≤ 1. All its pivots lie in the right half-plane, which settles the branch."""
    if (half := matrices.shape[1] // 2) == 0:
        return np.log(matrices).sum(axis=(1, 2))
    first, upper, lower = matrices[:, :half, :half], matrices[:, :half, half:], matrices[:, half:, :half]
    rest = matrices[:, half:, half:] - lower @ np.linalg.solve(first, upper)
    return _log_determinant(first) + _log_determinant(rest)
