"""Split WKB data into factors, each over a group of axes that interact."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from fgsmpi import Formula, Setup

from .support import log_derivatives, point_text, zero_unless_finite


@dataclass
class Factor:
    """a exp(iS/ε) along some axes, through the tallest peak."""

    axes: list[int]
    amplitude: Formula
    phase: Formula
    box: Any
    peaks: Any
    probes: Any
    """Points spread over where the amplitude matters."""
    epsilon: float
    exponent: Any

    @cached_property
    def width(self) -> Any:
        return np.sqrt(self.epsilon / self.exponent)

    def inside(self, x: Any) -> Any:
        return np.all((x >= self.box[:, 0]) & (x <= self.box[:, 1]), axis=-1)

    def nearest_inside(self, x: Any) -> Any:
        margin = 1e-9 * (self.box[:, 1] - self.box[:, 0])
        return np.clip(x, self.box[:, 0] + margin, self.box[:, 1] - margin)

    def real_amplitude(self, x: Any) -> Any:
        return _finite_values("amplitude", self.amplitude, self.nearest_inside(x)) * self.inside(x)

    def wavefunction(self, x: Any) -> Any:
        amplitude, phase = self.real_amplitude(x), _finite_values("phase", self.phase, self.nearest_inside(x))
        return amplitude * np.exp(1j / self.epsilon * phase)

    def momentum(self, x: Any) -> Any:
        """∇S, continued as a constant beyond the box."""
        return zero_unless_finite(self.phase.evaluate(self.nearest_inside(x))[1])

    @cached_property
    def gaussian_curvature(self) -> Any:
        """If the amplitude is a Gaussian, −∇² log|a|; else None."""
        curvature = log_derivatives(self.amplitude, self.peaks[:1])[1][0]
        offset = self.probes - self.peaks[0]
        form = np.sum(offset @ curvature * offset, axis=1)
        predicted = self.amplitude.value(self.peaks[0]) * np.exp(-form / 2)
        matches = np.allclose(predicted, self.amplitude.value(self.probes), rtol=1e-6, atol=0)
        return curvature if matches and np.linalg.eigvalsh(curvature)[0] > 0 else None

    @cached_property
    def has_quadratic_phase(self) -> bool:
        """The values count too, since a step shows in no derivative."""
        value, gradient, hessian = self.phase.evaluate(self.probes)
        offset = self.probes - self.probes[0]
        linear = gradient[0] + offset @ hessian[0]
        quadratic = value[0] + np.sum(offset * (gradient[0] + linear), axis=1) / 2
        same_slope = np.abs(gradient - linear).max() <= 1e-11 * np.abs(gradient).max()
        return bool(same_slope) and _same_phase(value, quadratic, self.epsilon)


def _same_phase(first: Any, second: Any, epsilon: float) -> bool:
    return bool(np.abs(first - second).max() <= 1e-6 * epsilon + 1e-10 * np.abs(first).max())


def _finite_values(name: str, formula: Formula, x: Any) -> Any:
    values = formula.value(x)
    if not np.isfinite(values).all():
        raise ValueError(
            f"the {name} is not finite at {point_text(x[~np.isfinite(values)][0])}, where ψ₀ is not "
            "negligible. Fix the formula, or leave that region out with support = [[low, high], …]."
        )
    return values


def _probes(amplitude: Formula, box: Any, peaks: Any, setup: Setup) -> Any:
    """Points on lines from the peaks to all parts of the box, down to a faint amplitude."""
    count = max(8192 // max(setup.dimension // 8, 1) ** 2, 256)
    unit = setup.uniforms(count, setup.dimension + 1)
    starts = peaks[np.arange(count) % len(peaks)]
    x = starts + unit[:, :1] ** 2 * (box[:, 0] + unit[:, 1:] * (box[:, 1] - box[:, 0]) - starts)
    values = _finite_values("amplitude", amplitude, x)
    return x[np.abs(values) > 1e-6 * np.abs(amplitude.value(peaks[0]))]


def split(amplitude: Formula, phase: Formula, box: Any, peaks: Any, setup: Setup) -> list[Factor]:
    """ψ₀ is the product of these n factors, over the power n − 1 of its value at the tallest peak."""
    probes = _probes(amplitude, box, peaks, setup)
    phases, phase_bend = _finite_values("phase", phase, probes), phase.evaluate(probes)[2]
    slope, curvature = log_derivatives(amplitude, probes)
    diagonal = np.abs(np.einsum("nii->ni", curvature)) + slope**2
    rounding = 1e-9 * np.sqrt(diagonal[:, :, None] * diagonal[:, None, :])
    coupled = np.any((np.abs(curvature) > rounding) | (np.abs(phase_bend) > 1e-13), axis=0)
    count, labels = connected_components(coupled, directed=False)

    def factor(axes: list[int]) -> Factor:
        a, s = amplitude.restrict(axes, peaks[0]), phase.restrict(axes, peaks[0])
        return Factor(
            axes, a, s, box[axes], peaks[:, axes], probes[:, axes], setup.epsilon, setup.frozen_exponent[axes]
        )

    factors = [factor(np.flatnonzero(labels == label).tolist()) for label in range(count)]
    # Peaks that lie far apart each look separable from close by, so test the product itself.
    peak, x = amplitude.value(peaks[0]), np.vstack([probes, _recombined(peaks, probes)])
    product = peak * np.prod([part.amplitude.value(x[:, part.axes]) / peak for part in factors], axis=0)
    separable = np.allclose(product, amplitude.value(x), rtol=0, atol=1e-9 * abs(peak))
    # A step across several axes couples them, and no Hessian shows that.
    total = sum(part.phase.value(part.probes) for part in factors) - (count - 1) * phase.value(peaks[0])
    separable &= not np.isfinite(total).all() or _same_phase(phases, total, setup.epsilon)
    return factors if separable else [factor(list(range(setup.dimension)))]


def _recombined(peaks: Any, probes: Any) -> Any:
    """Points that take each coordinate from another peak or probe."""
    return np.vstack([np.random.default_rng(0).permuted(points, axis=0) for points in (peaks, probes)])
