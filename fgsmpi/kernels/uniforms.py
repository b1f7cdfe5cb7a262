"""Uniform numbers by index, so that no point depends on which process asks for it."""

import numpy as np

from .compiler import Kernel, subroutine
from .simd import Array

DIGITS = 36
"""Binary digits of a Sobol coordinate; the digits below them are random."""
_ONE = np.uint64(1)
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@subroutine
def _hash(key: np.uint64, counter: np.uint64) -> np.uint64:
    """SplitMix64's finaliser (Steele, Lea and Flood, 2014), twice: no two keys give shifted streams."""
    value = counter * _GOLDEN
    for _ in range(2):
        value ^= key
        value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        value ^= value >> np.uint64(31)
    return value


@subroutine
def _scramble(key: np.uint64, digits: np.uint64) -> np.uint64:
    """Owen's nested scrambling: each digit flips by a coin that depends on the digits above it.

    One hash supplies the 63 coins of six levels of that tree. Returns 52 bits.
    """
    marked, flips = digits | (_ONE << np.uint64(DIGITS)), np.uint64(0)
    for top in range(DIGITS, 0, -6):
        coins, node = _hash(key, marked >> np.uint64(top)), _ONE
        for level in range(1, 7):
            flips = (flips << _ONE) | ((coins >> node) & _ONE)
            node = (node << _ONE) | ((digits >> np.uint64(top - level)) & _ONE)
    return ((digits ^ flips) << np.uint64(52 - DIGITS)) | (_hash(key, marked) >> np.uint64(12 + DIGITS))


@Kernel
def fill_uniforms(replicas: Array, indices: Array, keys: Array, directions: Array, out: Array) -> None:
    """Sobol points from `directions` (coordinate, bit), or random ones if it is empty. Never 0 or 1."""
    for point in range(len(out)):
        for coordinate in range(out.shape[1]):
            key, index = keys[replicas[point], coordinate], indices[point]
            if len(directions):
                digits, bit = np.uint64(0), 0
                while index >> bit:
                    digits ^= directions[coordinate, bit] * np.uint64((index >> bit) & 1)
                    bit += 1
                bits = _scramble(key, digits)
            else:
                bits = _hash(key, np.uint64(index)) >> np.uint64(12)
            out[point, coordinate] = (bits + 0.5) * 2.0**-52
