"""The strongest lines between two harmonic surfaces, with their assignments.

The search goes from strong lines to their neighbours. The amplitudes are those of `franck_condon.py`:

    √(nₖ + 1) A(n + eₖ) = βₖ A(n) + Σ Zₖⱼ √nⱼ A(n − eⱼ).
"""

import functools
import heapq
import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from .franck_condon import FranckCondon

Quanta = tuple[int, ...]
"""By their modes, rising and with repeats. The final surface's modes follow the initial one's."""

_MOST_LISTED, _FAINTEST = 100, 1e-4
_MOST_TRIED, _MOST_AMPLITUDES, _MOST_QUANTA = 600, 30_000, 200
_NEIGHBOURS, _PAIRS = 16, 24
_RAISED, _LOWERED = (str.maketrans("0123456789", digits) for digits in ("⁰¹²³⁴⁵⁶⁷⁸⁹", "₀₁₂₃₄₅₆₇₈₉"))


def _lowered(quanta: Quanta) -> Iterator[tuple[int, float, Quanta]]:
    """Each mode that has quanta, the root of their number, and the state with one fewer."""
    for mode, count in Counter(quanta).items():
        at = quanta.index(mode)
        yield mode, math.sqrt(count), quanta[:at] + quanta[at + 1 :]


def _shares(lines: FranckCondon) -> dict[Quanta, float]:
    """Of the band's area, for the lines that the search comes to."""
    squeeze, beta, raising, ratios = lines.squeeze, lines.beta, lines.raising, np.exp(lines.log_ratios)
    rows, own = squeeze.tolist(), beta.tolist()

    @functools.cache
    def amplitude(quanta: Quanta) -> complex:
        if not quanta:
            return math.exp(-min(lines.log_norm / 2, 600))
        mode, rest = quanta[-1], quanta[:-1]
        lower = sum(rows[mode][other] * root * amplitude(fewer) for other, root, fewer in _lowered(rest))
        return (own[mode] * amplitude(rest) + lower) / math.sqrt(quanta.count(mode))

    # Symmetry may forbid each of two quanta, and allow both.
    pair_weights = np.triu(squeeze**2 * np.outer(ratios, ratios))
    strongest = np.argsort(-pair_weights, axis=None)[:_PAIRS]
    pairs = [(divmod(int(at), len(beta)), pair_weights.flat[at]) for at in strongest]
    promoting = np.sum(np.abs(raising) ** 2, axis=0) / lines.strength
    shares: dict[Quanta, float] = {}
    queue: list[tuple[float, Quanta]] = [(-1.0, ())]
    while queue and len(shares) < _MOST_TRIED and amplitude.cache_info().currsize < _MOST_AMPLITUDES:
        if (quanta := heapq.heappop(queue)[1]) in shares or len(quanta) > _MOST_QUANTA:
            continue
        here, population = amplitude(quanta), ratios[list(quanta)].prod()
        above, moments, counts = beta * here, lines.constants * here, np.ones(len(beta))
        for mode, root, fewer in _lowered(quanta):
            above, counts[mode] = above + squeeze[mode] * root * amplitude(fewer), 1 + root**2
            moments = moments + raising[:, mode] * root * amplitude(fewer)
        shares[quanta] = population * np.sum(np.abs(moments) ** 2) / lines.strength
        weights = population * ratios * (np.abs(above) ** 2 / counts + promoting * counts * abs(here) ** 2)
        steps: list[Any] = [((int(mode),), weights[mode]) for mode in np.argsort(-weights)[:_NEIGHBOURS]]
        steps += [(pair, weight * population * abs(here) ** 2) for pair, weight in pairs]
        for modes, weight in steps:
            if weight > 1e-8 * population * abs(here) ** 2:
                heapq.heappush(queue, (-weight, tuple(sorted(quanta + modes))))
    return shares


def _label(quanta: Quanta, m: int) -> str:
    """Each mode from 1, with its final quanta above and its initial ones below."""
    parts = [
        f"{k + 1}{str(quanta.count(m + k)).translate(_RAISED)}{str(quanta.count(k)).translate(_LOWERED)}"
        for k in sorted({mode % m for mode in quanta})
    ]
    return " ".join(parts) or "0⁰₀"


def strongest_lines(lines: FranckCondon) -> tuple[Any, Any, Any]:
    """The energy that each takes up, its share of the area, and its label; the strongest first."""
    shares = _shares(lines)
    listed = sorted(shares, key=lambda quanta: (-float(f"{shares[quanta]:.6g}"), quanta))[:_MOST_LISTED]
    listed = [quanta for quanta in listed if shares[quanta] >= _FAINTEST * shares[listed[0]]]
    return (
        np.array([lines.quanta[list(quanta)].sum() for quanta in listed]),
        np.array([shares[quanta] for quanta in listed]),
        np.array([_label(quanta, len(lines.beta) // 2) for quanta in listed]),
    )
