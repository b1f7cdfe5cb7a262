"""Uniform numbers by hashing, so that no point depends on which process asks for it."""

import ctypes
import functools
from typing import Any

import numpy as np
from llvmlite import ir
from numpy.typing import NDArray

from fgsmpi.jit.machine import INT, MachineCode, loop
from fgsmpi.jit.target import WIDTH

DIGITS = 36
"""Binary digits of a Sobol coordinate; the digits below them are random."""
LANES = 4 * WIDTH
"""A hash is one long chain of operations, so several vectors go through it side by side."""
_GOLDEN = 0x9E3779B97F4A7C15
_LEVELS = 6
_WORDS, _HALF_WORDS = (ir.VectorType(ir.IntType(bits), LANES) for bits in (64, 32))


def _like(vector: Any, value: int) -> Any:
    return ir.Constant(vector.type, [value] * LANES)


class _Emitter:
    """fill(keys, numbers, count) replaces each number by a double in (0, 1)."""

    def __init__(self, scrambles: bool) -> None:
        self.module = ir.Module("uniforms")
        signature = ir.FunctionType(ir.VoidType(), [INT.as_pointer(), INT.as_pointer(), INT])
        function = ir.Function(self.module, signature, "fill")
        builder = self._builder = ir.IRBuilder(function.append_basic_block())
        self._flips = builder.alloca(_WORDS)
        with loop(builder, function.args[2], LANES) as (first, _):
            places = [
                builder.bitcast(builder.gep(array, [first]), _WORDS.as_pointer())
                for array in function.args[:2]
            ]
            key, number = (builder.load(place, align=8) for place in places)
            bits = self._scrambled(key, number) if scrambles else self._down(self._hash(key, number), 12)
            # With the exponent of 1, the 52 bits are the double 1 + bits/2⁵². Half a step keeps it from 0.
            doubles = ir.VectorType(ir.DoubleType(), LANES)
            value = builder.bitcast(builder.or_(bits, _like(bits, 1023 << 52)), doubles)
            value = builder.fsub(value, ir.Constant(doubles, [1 - 2.0**-53] * LANES))
            builder.store(builder.bitcast(value, _WORDS), places[1], align=8)
        builder.ret_void()

    def _down(self, vector: Any, places: int) -> Any:
        return self._builder.lshr(vector, _like(vector, places))

    def _up(self, vector: Any, places: int) -> Any:
        return self._builder.shl(vector, _like(vector, places))

    def _hash(self, key: Any, counter: Any) -> Any:
        """SplitMix64's finaliser (Steele, Lea and Flood, 2014), twice: no two keys give shifted streams."""
        builder = self._builder
        value = builder.mul(counter, _like(key, _GOLDEN))
        for _ in range(2):
            value = builder.xor(value, key)
            for places, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
                value = builder.mul(builder.xor(value, self._down(value, places)), _like(key, factor))
            value = builder.xor(value, self._down(value, 31))
        return value

    def _scrambled(self, key: Any, digits: Any) -> Any:
        """Owen's nested scrambling: each digit flips by a coin that depends on the digits above it.

        One hash supplies the 63 coins of six levels of that tree. Returns 52 bits.
        """
        builder = self._builder
        marked = builder.or_(digits, _like(digits, 1 << DIGITS))
        builder.store(_like(digits, 0), self._flips)
        with loop(builder, INT(DIGITS), _LEVELS) as (done, _):
            below = builder.insert_element(_like(digits, 0), builder.sub(INT(DIGITS - _LEVELS), done), INT(0))
            path = builder.lshr(marked, builder.shuffle_vector(below, below, ir.Constant(_HALF_WORDS, None)))
            flips = self._coins_along(path, self._hash(key, self._down(path, _LEVELS)))
            builder.store(builder.or_(self._up(builder.load(self._flips), _LEVELS), flips), self._flips)
        leading = self._up(builder.xor(digits, builder.load(self._flips)), 52 - DIGITS)
        return builder.or_(leading, self._down(self._hash(key, marked), 12 + DIGITS))

    def _coins_along(self, path: Any, coins: Any) -> Any:
        """The six coins met on following the last six digits of `path`. The root's coin is bit 1, and the
        children of bit n are 2n and 2n + 1, so the last level has the upper half of the word to itself."""
        builder = self._builder
        path, lower, upper = (
            builder.trunc(word, _HALF_WORDS) for word in (path, coins, self._down(coins, 32))
        )
        path, flips = builder.and_(path, _like(path, 63)), _like(path, 0)
        marked = builder.or_(path, _like(path, 64))
        for left in range(_LEVELS, 0, -1):
            half, node = (lower, self._down(marked, left)) if left > 1 else (upper, self._down(path, 1))
            flips = builder.add(
                builder.add(flips, flips), builder.and_(builder.lshr(half, node), _like(path, 1))
            )
        return builder.zext(flips, _WORDS)


class Uniforms(MachineCode):
    """Turns Sobol digits into scrambled points, or counters into random ones. Never gives 0 or 1."""

    def __init__(self, scrambles: bool) -> None:
        super().__init__(lambda: _Emitter(scrambles).module, "fill", 1, key=f"uniforms {scrambles}")
        self._fill = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)(self.address)

    def __call__(self, keys: NDArray[np.uint64], numbers: NDArray[np.uint64]) -> NDArray[np.float64]:
        """Both are contiguous, with one size that is a multiple of LANES. The result overwrites `numbers`."""
        if numbers.size:
            self._fill(keys.ctypes.data, numbers.ctypes.data, numbers.size)
        return numbers.view(np.float64)


uniforms = functools.cache(Uniforms)
