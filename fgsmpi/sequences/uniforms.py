"""Uniform numbers by hashing, so that no point depends on which process asks for it."""

import functools

from fgsmpi.jit import WIDTH, WORDS, Code, Int, Memory, Routine
from fgsmpi.jit.vectors import Words

DIGITS = 36
"""Binary digits of a Sobol coordinate; the digits below them are random."""
LANES = 4 * WIDTH
"""A hash is one long chain of operations, so several vectors go through it side by side."""
_GOLDEN = 0x9E3779B97F4A7C15
_LEVELS = 6


@functools.cache
def uniforms(scrambles: bool) -> Routine:
    """fill(keys, numbers, count) replaces Sobol digits by scrambled points, or counters by random ones.
    They are doubles, and never 0 or 1. `count` is a multiple of LANES."""
    return Routine(_emit, scrambles, [WORDS, WORDS, int])


def _emit(code: Code, scrambles: bool, keys: Memory, numbers: Memory, count: Int) -> None:
    for first in code.range(0, count, LANES):
        key, number = keys.wide(LANES)[first], numbers.wide(LANES)[first]
        bits = _scrambled(code, key, number) if scrambles else keyed_hash(key, number) >> 12
        # With the exponent of 1, the 52 bits are the double 1 + bits/2⁵². Half a step keeps it from 0.
        numbers[first] = ((bits | 1023 << 52).as_real() - (1 - 2.0**-53)).bits()


def keyed_hash(key: Words, counter: Words) -> Words:
    """SplitMix64's finaliser (Steele, Lea and Flood, 2014), twice: no two keys give shifted streams."""
    value = counter * _GOLDEN
    for _ in range(2):
        value ^= key
        for places, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            value = (value ^ value >> places) * factor
        value ^= value >> 31
    return value


def _scrambled(code: Code, key: Words, digits: Words) -> Words:
    """Owen's nested scrambling: each digit flips by a coin that depends on the digits above it.

    One hash supplies the 63 coins of six levels of that tree. Returns 52 bits.
    """
    marked, flips = digits | 1 << DIGITS, code.variable(digits.like(0))
    for done in code.range(0, DIGITS, _LEVELS):
        path = marked >> DIGITS - _LEVELS - done
        flips.value = _coins_along(path, keyed_hash(key, path >> _LEVELS)) | flips.value << _LEVELS
    return (digits ^ flips.value) << 52 - DIGITS | keyed_hash(key, marked) >> 12 + DIGITS


def _coins_along(path: Words, coins: Words) -> Words:
    """The six coins met on following the last six digits of `path`. The root's coin is bit 1, and the
    children of bit n are 2n and 2n + 1, so the last level has the upper half of the word to itself."""
    path, lower, upper = path.resized(32) & 63, coins.resized(32), (coins >> 32).resized(32)
    marked, flips = path | 64, path.like(0)
    for left in range(_LEVELS, 0, -1):
        half, node = (lower, marked >> left) if left > 1 else (upper, path >> 1)
        flips = flips + flips + (half >> node & 1)
    return flips.resized(64)
