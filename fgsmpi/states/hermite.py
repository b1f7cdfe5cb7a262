"""Hermite polynomials of any degree, without overflow."""

import math
from typing import Any

import numpy as np


def log_hermite(quanta: int, xi: Any, c: float = 1.0) -> Any:
    """log hₙ. With c = 1, hₙ is Hₙ(ξ)/√(2ⁿ n!)."""
    before, now, log_scale = np.zeros_like(xi, complex), np.ones_like(xi, complex), 0.0
    for n in range(quanta):
        before, now = now, (math.sqrt(2) * xi * now - c * math.sqrt(n) * before) / math.sqrt(n + 1)
        scale = np.maximum(np.abs(now), 1.0)
        before, now, log_scale = before / scale, now / scale, log_scale + np.log(scale)
    return np.log(now) + log_scale
