"""A packet in momentum space, where ψ(p) = ∫ ψ(x) exp(−ipx/ε) dx/√(2πε) along each axis.

There, the packet at (Q, P) with the exponent γ is exp(−iPQ/ε) times the packet at (P, −Q) with 1/γ.
"""

import numpy as np

from fgsmpi import Packets
from fgsmpi.common.arrays import Complexes


def in_momentum(
    packets: Packets, weight: Complexes, epsilon: float, axes: np.ndarray | bool = True
) -> tuple[Packets, Complexes]:
    """Transformed along the axes that are marked, (m), or along all."""
    q, p = packets.position, packets.momentum
    turned = Packets(np.where(axes, p, q), np.where(axes, -q, p), packets.time)
    return turned, weight * np.exp(-1j * np.sum(p * q * axes, axis=1) / epsilon)
