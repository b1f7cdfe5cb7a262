"""A molecule at its minimum, and what its normal modes alone say of its levels."""

from typing import Any, NamedTuple

import numpy as np


class Minimum(NamedTuple):
    """What a prepared molecule knows of its minimum, in atomic units."""

    symbols: list[str]
    masses: np.ndarray
    positions: np.ndarray
    """(atom, 3)"""
    vectors: np.ndarray
    """(mode, 3 × atom), mass-weighted and of unit length. The job's axes lie along them."""
    frequencies: np.ndarray
    energy: float
    theory: Any
    """Equal for two molecules whose energies surely have one zero."""
    has_energy: bool = True
    """False for a file that states none. `energy` is then 0."""
    is_vertical: bool = False
    """Whether it is extrapolated from another surface's minimum, in that one's frame."""
    vertical_energy: float | None = None
    """The calculator's own energy at the initial minimum of a band."""
    transition_dipole: np.ndarray | None = None
    """With the ground state, (1 + mode, 3): at the minimum, and then its derivatives."""
    derivative_coupling: np.ndarray | None = None
    """With the ground state, along each mode."""

    def with_transitions(self, own: Any) -> "Minimum":
        """With those of a `Calculation` in the same frame, along the modes."""
        from ase import units

        moves, dipole = self.vectors / np.sqrt(np.repeat(self.masses, 3)), own.transition_dipole
        if dipole is not None:
            shift = (self.positions - own.atoms.positions / units.Bohr).ravel()
            dipole = np.vstack([dipole[0] + shift @ dipole[1:], moves @ dipole[1:]])
        coupling = None if own.derivative_coupling is None else moves @ own.derivative_coupling
        return self._replace(transition_dipole=dipole, derivative_coupling=coupling)

    def twist_from(self, final: "Minimum") -> float:
        from .internal_coordinates import twist

        return twist(self, final)

    def in_internal_coordinates(self, final: "Minimum", position: Any, turn: Any) -> tuple[Any, Any]:
        from .internal_coordinates import in_final_modes

        return in_final_modes(self, final, position, turn)


class Vibrations:
    """The methods that each built surface of a molecule has."""

    at_minimum: Minimum

    def coriolis_shifts(self, quanta: np.ndarray) -> np.ndarray:
        """For each row of quanta, its shift in hartree less the ground state's, at J = 0.

        This is the harmonic mean of Watson's term π·μπ/2, as in VPT2. With principal axes α, it is
        Σ_α B_α Σ_{i<j} (ζ_ij^α)² (ω_i/ω_j + ω_j/ω_i) (n_i + ½)(n_j + ½).
        """
        _, masses, positions, vectors, omega, *_ = self.at_minimum
        arms = positions - np.average(positions, axis=0, weights=masses)
        second_moments = arms.T * masses @ arms
        # A linear molecule has no term about its own axis.
        inverse = np.linalg.pinv(np.trace(second_moments) * np.eye(3) - second_moments, 1e-6)
        modes = vectors.reshape(len(omega), -1, 3)
        zeta = np.array([np.cross(mode, modes).sum(axis=1) for mode in modes])
        ratios = np.divide.outer(omega, omega)
        x = np.einsum("ija,ab,ijb->ij", zeta, inverse / 2, zeta) * (ratios + ratios.T)
        n = np.asarray(quanta)
        return np.sum((n + 1) @ x * n, axis=-1) / 2

    def symmetry_labels(self) -> list[str]:
        """Each axis's irreducible representation, such as a1; or "?" for a mode that has no single one."""
        from .symmetry import labels

        return labels(self.at_minimum)
