"""Which block of its Sobol sequence a replica gives to each batch.

A sequence's blocks differ by a digital shift, which is the same in every replica. If batch b paired block b
of all replicas, the products of their errors would repeat in every batch, and never average out. So each
replica takes its blocks in an order of its own. The first 2^k blocks stay the same set, and as even.
"""

import numpy as np

from fgsmpi.common.arrays import Indices

_MULTIPLIERS = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], dtype=np.uint64)


def shuffled_blocks(blocks: Indices, replicas: Indices) -> Indices:
    """A permutation, for each replica, of the numbers from 2^k to 2^(k+1) − 1, for each k."""
    bits = np.maximum(np.frexp(blocks)[1] - 1, 0).astype(np.uint64)
    mask, key = (1 << bits) - 1, (replicas.astype(np.uint64) << 6) + bits + 1
    low = blocks.astype(np.uint64) & mask
    for multiplier in _MULTIPLIERS:
        key = (key ^ key >> 29) * multiplier
        # Each of these two lines can be undone, modulo 2^k.
        low = (low * (key >> 20 | 1) + (key >> 27)) & mask
        low ^= low >> (bits // 2 + 1)
    return (blocks.astype(np.uint64) & ~mask | low).astype(np.int64)
