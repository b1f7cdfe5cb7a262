"""The default frozen exponent of a state that is no Gaussian: its own, where that is far from 1."""

import math
from typing import Any

import numpy as np

_FAR = 8
_QUANTILES = (np.arange(64) + 0.5) / 64


def spread(values: Any, weights: Any) -> float:
    """The standard deviation within each of a distribution's lobes, if they lie far apart."""
    marks = np.quantile(values, _QUANTILES, weights=weights, method="inverted_cdf")
    gaps = np.flatnonzero(np.diff(marks) > np.ptp(marks) / 4)
    lobe = np.searchsorted((marks[gaps] + marks[gaps + 1]) / 2, values)
    centres = np.bincount(lobe, weights * values) / np.maximum(np.bincount(lobe, weights), 1e-300)
    return math.sqrt(np.average((values - centres[lobe]) ** 2, weights=weights))


def suited_exponent(own: Any, epsilon: float) -> Any:
    """The frozen exponent for a state whose spread in momentum over its spread in position is `own`.

    At a small ε a smooth amplitude has a small exponent, yet the method is accurate only with packets
    that are narrow on the potential's scale. So they stay √ε times as wide as such a state.
    """
    return np.where(own < 1, np.minimum(own / min(epsilon, 1), 1), own)


def if_far_from_one(exponent: Any) -> list[float] | None:
    return None if np.all(np.abs(np.log(exponent)) < math.log(_FAR)) else list(map(float, exponent))


def rounded(exponent: Any, digits: int = 2) -> list[float]:
    """The nudge keeps a round number such as 12.5 from falling either way by machine."""
    return [float(f"{value * 1.00003:.{digits}g}") for value in exponent]
