"""What a potential and a sampler offer. Arrays hold n points in m dimensions."""

from dataclasses import dataclass
from typing import Any

from fgsmpi.common.arrays import Complexes, Floats, Indices


@dataclass(frozen=True)
class Packets:
    """Frozen Gaussians g of unit norm, at one time. Their exponent γ and ε are in the Setup."""

    position: Floats
    """(n, m)"""
    momentum: Floats
    """(n, m)"""
    time: float = 0.0

    def __len__(self) -> int:
        return len(self.position)


class Potential:
    """Define `value`, and any of the rest. Finite differences supply the derivatives that are missing."""

    difference_step: Any = None
    """The step of finite differences, per axis. By default, a small fraction of a packet's width."""
    energy_unit: tuple[str, float] | None = None
    """A name for spectra to use, and how many of it make one unit of V."""
    depends_on_time: bool | None = None
    """By default this is found from a thousand calls, which numerical noise would mislead."""
    why_not_finite: str = ""
    """A sentence for the error that ends a run where V is NaN."""

    def value(self, x: Floats, t: float) -> Floats:
        """V, (n). Without it, the gradient is integrated along straight lines from V(0) = 0."""
        raise NotImplementedError

    def gradient(self, x: Floats, t: float) -> Floats:
        """∇V, (n, m)."""
        raise NotImplementedError

    def hessian(self, x: Floats, t: float) -> Floats:
        """∇²V, (n, m, m); or, far cheaper, just its diagonal (n, m) if the rest is always zero."""
        raise NotImplementedError

    def evaluate(self, x: Floats, t: float) -> tuple[Floats, ...]:
        """(V, ∇V) or (V, ∇V, ∇²V) in one call, in place of the three above, to share their work."""
        raise NotImplementedError

    def infrared_dipole(self, x: Floats) -> Floats | None:
        """Optional, for the intensities of levels: the dipole, (n, 3), in atomic units."""
        return None

    def coriolis_shifts(self, quanta: Indices) -> Floats | None:
        """Optional, if the axes are normal modes: for quanta (state, axis), each state's Coriolis shift less
        the ground state's, (state), in hartree."""
        return None

    def symmetry_labels(self) -> list[str] | None:
        """Optional, if the axes are normal modes: the irreducible representation of each."""
        return None


class Sampler:
    """An initial state ψ₀, and a density π of phase-space points that covers it."""

    uniforms: int | None = None
    """How many uniform numbers make one point; 2m by default."""
    exact_gaussian: tuple[Floats, Floats, Floats] | None = None
    """If ψ₀ is a Gaussian of unit norm: its position (m), momentum (m) and exponent matrix (m, m)."""

    def points(self, u: Floats) -> tuple[Floats, Floats]:
        """Numbers in (0, 1), (n, uniforms), to positions and momenta distributed as π."""
        raise NotImplementedError

    def log_density(self, q: Floats, p: Floats) -> Floats:
        """log π, (n), with π normalised."""
        raise NotImplementedError

    def log_overlap(self, q: Floats, p: Floats) -> Complexes:
        """log ⟨g|ψ₀⟩, (n), on any branch, and at any point. −inf means zero."""
        raise NotImplementedError

    def wavefunction(self, x: Floats) -> Complexes:
        """ψ₀, (n). Optional: the reference solver and `check_sampler` use it."""
        raise NotImplementedError

    def weighted_points(self, u: Floats) -> tuple[Floats, Floats, Complexes, Floats]:
        """Optional, for when π is known only along with each draw: q, p, log overlap and log π."""
        raise NotImplementedError

    def wigner_points(self, u: Floats) -> tuple[Floats, Floats, Floats]:
        """Optional, for classical transport: q, p, and the Wigner function over their density, (n)."""
        raise NotImplementedError


def defines(plugin: Any, method: str) -> bool:
    """Whether `plugin` has a method of its own, and not just the one it inherits from above."""
    function = getattr(getattr(plugin, method, None), "__func__", getattr(plugin, method, None))
    return function is not None and all(
        function is not getattr(base, method, None) for base in (Potential, Sampler)
    )
