"""Put the factors together, and choose each one's overlap."""

import math
from typing import Any

import numpy as np
from scipy.special import ndtri

from fgsmpi import Formula, Sampler, Setup

from .branches import describe_branches
from .factors import Factor, split
from .momenta import Momenta
from .overlaps import Local, Quadrature, log_packet_norm
from .positions import position_density
from .support import survey

# Nodes for one overlap: about a millisecond when the choice is ours, and far more when it is asked for.
_AFFORDABLE_NODES, _MOST_NODES = 2**18, 2**22


def _axes_text(factor: Factor) -> str:
    return ", ".join(f"x{axis + 1}" for axis in factor.axes)


class Part:
    """One factor's densities and overlap."""

    def __init__(self, factor: Factor, method: str, is_cut: bool, setup: Setup) -> None:
        self.factor, self.axes = factor, factor.axes
        self.positions = position_density(factor, factor.width, setup)
        self.momenta = Momenta(factor, self.positions, setup)
        m = len(self.axes)
        sample = self.positions.points(setup.uniforms(2**14 if m <= 8 else 2**10, m))
        setup.notes += describe_branches(factor, sample)
        local = Local(factor)
        self.overlap: Any = local
        exact = local.is_exact and not (is_cut and m <= 2)
        if method == "quadrature" or (method == "auto" and not exact and m <= 2):
            most_nodes = _AFFORDABLE_NODES if method == "auto" else _MOST_NODES
            quadrature = Quadrature(factor, self.momenta, sample[:512], most_nodes)
            if quadrature.affordable:
                self.overlap = quadrature
                if quadrature.error > 1e-3:
                    setup.warnings.append(
                        "the initial state is too rough for its quadrature, "
                        f"which is off by about {quadrature.error:.0e}. "
                        "Smooth its kinks and steps: (1 + tanh(x/w))/2 is heaviside(x) with a width w."
                    )
            elif method == "quadrature":
                raise ValueError(
                    f'overlap = "quadrature" needs too many nodes over {_axes_text(factor)}. Use "local".'
                )
        if self.overlap is local and not local.is_exact:
            excess = self._excess_norm(setup)
            size = f" Its overlaps put ⟨ψ₀|ψ₀⟩ off by about {100 * excess:+.0f} %." if excess else ""
            remedy = ' Or use overlap = "quadrature", which is exact.' if m <= 3 else ""
            setup.warnings.append(
                f"the overlap over {_axes_text(factor)} comes from a local expansion, so the start carries "
                f"an O(ε) error that no error bar includes.{size} Narrower packets reduce it: raise "
                f"sampling.frozen_exponent from {factor.exponent.min():.3g}, threefold at a time, "
                f"until the results stop changing.{remedy}"
            )

    def _excess_norm(self, setup: Setup) -> float:
        """∫ |⟨g|ψ₀⟩|² dq dp/(2πε)ᵐ over ∫ a² dx, less 1; or 0 if that is small, or lost in noise."""
        m = len(self.axes)
        u = setup.uniforms(2**13 if m <= 8 else 2**9, 2 * m)
        q = self.positions.points(u[:, :m])
        p, log_density = self.momenta.points(q, u[:, m:]), self.positions.log_density(q)
        with np.errstate(all="ignore"):
            true = self.factor.real_amplitude(q) ** 2 * np.exp(-log_density)
            log_density += self.momenta.log_density(q, p) + m * math.log(2 * math.pi * setup.epsilon)
            excess = (np.exp(2 * self.overlap(q, p).real - log_density) - true) / true.mean()
            return excess.mean() if abs(excess.mean()) > max(0.02, 4 * excess.std() / len(u) ** 0.5) else 0.0


class Wkb(Sampler):
    """q follows |a|, and p lies about ∇S(q). Nothing inverts ∇S, so it may fold as often as it likes."""

    def __init__(self, parts: list[Part], log_scale: complex) -> None:
        self._parts, self._log_scale = parts, log_scale

    def points(self, u: Any) -> tuple[Any, Any]:
        q, p = np.empty((2, len(u), u.shape[1] // 2))
        for part in self._parts:
            q[:, part.axes] = part.positions.points(u[:, ::2][:, part.axes])
            p[:, part.axes] = part.momenta.points(q[:, part.axes], u[:, 1::2][:, part.axes])
        return q, p

    def log_density(self, q: Any, p: Any) -> Any:
        return sum(
            part.positions.log_density(q[:, part.axes])
            + part.momenta.log_density(q[:, part.axes], p[:, part.axes])
            for part in self._parts
        )

    def log_overlap(self, q: Any, p: Any) -> Any:
        return self._log_scale + sum(part.overlap(q[:, part.axes], p[:, part.axes]) for part in self._parts)

    def wavefunction(self, x: Any) -> Any:
        logarithms = (np.log(part.factor.wavefunction(x[:, part.axes])) for part in self._parts)
        return np.exp(self._log_scale + sum(logarithms))


class StationaryPhase(Wkb):
    """The paper's Algorithm 2: y ~ |a|, q ~ N(y, ε/γ), p = ∇S(y), and the overlap by stationary phase."""

    def __init__(self, parts: list[Part], log_scale: complex, setup: Setup) -> None:
        super().__init__(parts, log_scale)
        self._sources = [position_density(part.factor, 0 * part.factor.width, setup) for part in parts]
        for factor in (part.factor for part in parts):
            rates = np.linalg.eigvalsh(factor.phase.evaluate(factor.probes)[2])
            if np.median(np.abs(rates).min(axis=1)) < 1e-14:
                raise ValueError(
                    'stationary-phase divides by det ∇²S, which is zero for this phase. Use overlap = "auto".'
                )
        setup.warnings.append(
            'overlap = "stationary-phase" starts some 10 % from the true state, whatever M and ε, '
            'and no error bar shows it. It is for reproducing the paper; use "auto" for results.'
        )

    def weighted_points(self, u: Any) -> tuple[Any, Any, Any, Any]:
        q, p = np.empty((2, len(u), u.shape[1] // 2))
        log_overlap, log_density = np.full(len(u), self._log_scale, dtype=complex), np.zeros(len(u))
        for part, source in zip(self._parts, self._sources, strict=True):
            factor = part.factor
            y, normal = source.points(u[:, ::2][:, part.axes]), ndtri(u[:, 1::2][:, part.axes])
            _, slope, bend = factor.phase.evaluate(factor.nearest_inside(y))
            rates = np.linalg.eigvalsh(bend)
            log_determinant = np.log(np.maximum(np.abs(rates), 1e-300)).sum(axis=1)
            q[:, part.axes], p[:, part.axes] = y + factor.width * normal, slope
            log_window = -np.sum(normal**2, axis=1) / 2
            maslov = math.pi / 4 * np.sign(rates).sum(axis=1)
            turn = np.sum(slope * factor.width * normal, axis=1) / factor.epsilon + maslov
            log_overlap += np.log(factor.wavefunction(y)) + log_window + 1j * turn - log_determinant / 2
            log_volume = len(part.axes) / 2 * math.log(2 * math.pi * factor.epsilon)
            log_overlap += log_packet_norm(factor) + log_volume
            log_density += source.log_density(y) + log_window - log_determinant
            log_density -= np.log(math.sqrt(2 * math.pi) * factor.width).sum()
        return q, p, log_overlap, log_density


def build_sampler(
    amplitude: str, phase: str, parameters: Any, support: Any, method: str, setup: Setup
) -> Wkb:
    a, s = (Formula(text, setup.dimension, setup.epsilon, parameters, ("x",)) for text in (amplitude, phase))
    box, peaks = survey(a, support, setup)
    factors = split(a, s, box, peaks, setup)
    log_peak = np.log(a.value(peaks[0]) + 0j) + 1j * s.value(peaks[0]) / setup.epsilon
    log_scale = complex((1 - len(factors)) * log_peak)
    paper = method == "stationary-phase"
    parts = [Part(factor, "auto" if paper else method, support is not None, setup) for factor in factors]
    if not support:
        spans = ", ".join(f"[{low:.3g}, {high:.3g}]" for low, high in box[:12])
        setup.notes.append(f"the amplitude was found within [{spans}{', …' if len(box) > 12 else ''}]")
    return StationaryPhase(parts, log_scale, setup) if paper else Wkb(parts, log_scale)
