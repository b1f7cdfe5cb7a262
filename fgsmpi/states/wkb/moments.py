"""How widely WKB data spreads in momentum and in position."""

import math
from typing import Any

import numpy as np

from fgsmpi import Formula, Setup

from ..exponents import spread
from .factors import split
from .positions import position_density
from .support import survey, zero_unless_finite


def own_exponent(amplitude: str, phase: str, parameters: Any, support: Any, setup: Setup) -> Any:
    """σ_p/σ_x on each axis, where σ_p² = ε² ⟨(∇a/a)²⟩ + var ∇S. For a Gaussian, that is its exponent."""
    a, s = (Formula(text, setup.dimension, setup.epsilon, parameters, ("x",)) for text in (amplitude, phase))
    exponent = np.empty(setup.dimension)
    for factor in split(a, s, *survey(a, support, setup), setup):
        positions = position_density(factor, 0 * factor.width, setup)
        x = positions.points(setup.uniforms(2**12 if len(factor.axes) <= 8 else 2**10, len(factor.axes)))
        x = factor.nearest_inside(x)
        log_density = positions.log_density(x)
        value, slope, _ = map(zero_unless_finite, factor.amplitude.evaluate(x))
        volume, peak = np.exp(log_density.max() - log_density), np.abs(value).max()
        weights = volume * (value / peak) ** 2
        steepness = volume @ (slope / peak) ** 2 / weights.sum()
        momenta = factor.momentum(x)
        for k, axis in enumerate(factor.axes):
            sigma_p = math.hypot(setup.epsilon * math.sqrt(steepness[k]), spread(momenta[:, k], weights))
            exponent[axis] = sigma_p / spread(x[:, k], weights)
    return exponent
