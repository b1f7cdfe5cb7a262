"""Which packets of a spread ensemble are near enough to one another to count.

Two packets overlap by exp(−|α_j − α_k|²/2). A pair may be left out only if that, times each of its two
weights that exceeds 1, is below NEGLIGIBLE. Packets are sorted so that a few consecutive ones lie in a
small box, and the pair kernel compares the boxes.
"""

import functools
import math

import numpy as np

from fgsmpi.common.arrays import Complexes, Floats, Indices

from . import pair_kernel

NEGLIGIBLE = 1e-20
_WIDE = 3.0
"""The standard deviation from which a part of α helps to tell packets apart. At the start it is about 1."""
_MOST_PARTS, _CELL_BITS = 6, 10


@functools.cache
def _spaced_bits(gap: int) -> Indices:
    """Each cell's number, with its bit b moved to the place b · gap."""
    bits = np.arange(_CELL_BITS)
    return np.sum((np.arange(2**_CELL_BITS)[:, None] >> bits & 1) << bits * gap, axis=1)


class Neighbours:
    """For the ensemble of which these packets, as the pair kernel takes them, are a sample."""

    def __init__(self, packets: Complexes) -> None:
        sample = packets[:: len(packets) // 256 + 1, :-1].view(float)
        spread = sample.std(axis=0) if len(sample) else np.zeros(0)
        widest = np.argsort(-spread)[:_MOST_PARTS]
        # A distance over some of the real and imaginary parts can only be too short, which is safe.
        self._parts = widest[spread[widest] > _WIDE]
        self._cell = 8 * spread.max(initial=0) / 2**_CELL_BITS
        self.has_spread = bool(len(self._parts))

    def places(self, packets: Complexes) -> Indices:
        """Along a Z-order curve, which keeps most neighbours together."""
        cells = np.clip(
            packets.view(float).T[self._parts] / self._cell + 2 ** (_CELL_BITS - 1), 0, 2**_CELL_BITS - 1
        )
        spaced = _spaced_bits(len(cells)).take(np.nan_to_num(cells).astype(int))
        return np.sum(spaced << np.arange(len(cells))[:, None], axis=0)

    def boxes(self, packets: Complexes, size: int) -> Floats:
        """Of each `size` consecutive packets, as the kernel takes them."""
        starts, points = np.arange(0, len(packets), size), packets.view(float).T[self._parts]
        boxes = np.zeros((len(starts), 3, pair_kernel.BOX_SIDES))
        for side, extreme in enumerate([np.minimum, np.maximum]):
            boxes[:, side, : len(points)] = extreme.reduceat(points, starts, axis=1).T
        heaviest = np.maximum(np.maximum.reduceat(pair_kernel.log_weights(packets), starts), 0)
        boxes[:, 2] = 2 * heaviest[:, None] - math.log(NEGLIGIBLE)
        return boxes
