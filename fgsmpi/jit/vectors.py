"""Real and complex SIMD values that emit LLVM instructions when Python computes with them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir

from .target import WIDTH

DOUBLE = ir.DoubleType()
VECTOR = ir.VectorType(DOUBLE, WIDTH)
INDEX = ir.IntType(32)
# Fused multiply-adds only. Full fast-math would reorder range reductions and assume away NaN.
_FLAGS = ("contract",)


def declare(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    module = builder.module
    return module.globals.get(name) or ir.Function(module, ir.FunctionType(result, arguments), name)


class Real:
    """WIDTH doubles, or a multiple, which LLVM spreads over registers that it works on in step."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder = builder
        self.value = value
        self.width: int = value.type.count

    @classmethod
    def broadcast(cls, builder: Any, scalar: Any, width: int = WIDTH) -> Real:
        vector = ir.VectorType(DOUBLE, width)
        if isinstance(scalar, int | float):
            return cls(builder, ir.Constant(vector, [float(scalar)] * width))
        first = builder.insert_element(ir.Constant(vector, ir.Undefined), scalar, INDEX(0))
        every_lane = ir.Constant(ir.VectorType(INDEX, width), None)
        return cls(builder, builder.shuffle_vector(first, first, every_lane))

    @classmethod
    def load(cls, builder: Any, pointer: Any, offset: Any, width: int = WIDTH) -> Real:
        address = builder.bitcast(builder.gep(pointer, [offset]), ir.VectorType(DOUBLE, width).as_pointer())
        return cls(builder, builder.load(address, align=8))

    def store(self, pointer: Any, offset: Any) -> None:
        address = self.builder.bitcast(self.builder.gep(pointer, [offset]), self.value.type.as_pointer())
        self.builder.store(self.value, address, align=8)

    def like(self, other: Real | float) -> Real:
        """`other`, at least as wide as this. A narrower vector is repeated."""
        if not isinstance(other, Real):
            return Real.broadcast(self.builder, other, self.width)
        if other.width >= self.width:
            return other
        lanes = ir.Constant(ir.VectorType(INDEX, self.width), [k % other.width for k in range(self.width)])
        return Real(self.builder, self.builder.shuffle_vector(other.value, other.value, lanes))

    def _arithmetic(self, instruction: str, other: Any) -> Any:
        if isinstance(other, Complex):
            return NotImplemented
        emit, other = getattr(self.builder, instruction), self.like(other)
        return Real(self.builder, emit(other.like(self).value, other.value, flags=_FLAGS))

    def __add__(self, other: Any) -> Any:
        return self._arithmetic("fadd", other)

    def __sub__(self, other: Any) -> Any:
        return self._arithmetic("fsub", other)

    def __mul__(self, other: Any) -> Any:
        return self._arithmetic("fmul", other)

    def __truediv__(self, other: Any) -> Any:
        return self._arithmetic("fdiv", other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __rsub__(self, other: float) -> Any:
        return self.like(other) - self

    def __rtruediv__(self, other: float) -> Any:
        return self.like(other) / self

    def __neg__(self) -> Real:
        return Real(self.builder, self.builder.fneg(self.value))

    def intrinsic(self, name: str, *others: Real | float) -> Real:
        values = [self.value, *(self.like(other).value for other in others)]
        vector = self.value.type
        function = declare(self.builder, f"llvm.{name}.v{self.width}f64", vector, [vector] * len(values))
        return Real(self.builder, self.builder.call(function, values))

    def fused(self, factor: Real | float, addend: Real | float) -> Real:
        """self × factor + addend, in one operation wherever the processor has it."""
        return self.intrinsic("fmuladd", factor, addend)

    def __abs__(self) -> Real:
        return self.intrinsic("fabs")

    def sqrt(self) -> Real:
        return self.intrinsic("sqrt")

    def rounded(self) -> Real:
        """To the nearest integer."""
        return self.intrinsic("rint")

    def above(self, bound: Real | float) -> Any:
        """A mask. NaN is above nothing."""
        return self.builder.fcmp_ordered(">", self.value, self.like(bound).value)

    def if_above(self, bound: Real | float, then: Real | float, otherwise: Real | float) -> Real:
        return self.choose(self.above(bound), then, otherwise)

    def choose(self, mask: Any, then: Real | float, otherwise: Real | float) -> Real:
        chosen = self.builder.select(mask, self.like(then).value, self.like(otherwise).value)
        return Real(self.builder, chosen)

    def any_above(self, bound: Real | float) -> Any:
        """A condition: whether some lane is above the bound."""
        mask = ir.IntType(self.width)
        return self.builder.icmp_unsigned("!=", self.builder.bitcast(self.above(bound), mask), mask(0))

    def maximum(self, other: Real | float) -> Real:
        """`other` where either is NaN."""
        return self.if_above(other, self, other)

    def bits(self) -> Any:
        return self.builder.bitcast(self.value, ir.VectorType(ir.IntType(64), self.width))

    def integers(self, value: int) -> Any:
        """A constant to combine with `bits`."""
        return ir.Constant(ir.VectorType(ir.IntType(64), self.width), [value] * self.width)

    def with_bits(self, bits: Any) -> Real:
        return Real(self.builder, self.builder.bitcast(bits, self.value.type))

    def lanes(self) -> list[Any]:
        return [self.builder.extract_element(self.value, INDEX(lane)) for lane in range(self.width)]

    def spread(self, combine: Callable[[Real, Real], Real]) -> Real:
        """All lanes, combined, in every lane."""
        x = self
        for level in range(self.width.bit_length() - 1):
            x = combine(x, x._rotated(1 << level))
        return x

    def _rotated(self, shift: int) -> Real:
        lanes = [(lane + shift) % self.width for lane in range(self.width)]
        order = ir.Constant(ir.VectorType(INDEX, self.width), lanes)
        return Real(self.builder, self.builder.shuffle_vector(self.value, self.value, order))


class Complex:
    """WIDTH complex numbers, as a vector of real parts and a vector of imaginary parts."""

    def __init__(self, real: Real, imag: Real) -> None:
        self.real = real
        self.imag = imag

    def __add__(self, other: Complex) -> Complex:
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Complex) -> Complex:
        return Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: Complex | Real | float) -> Complex:
        if not isinstance(other, Complex):
            return Complex(self.real * other, self.imag * other)
        return Complex(
            self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real
        )

    __rmul__ = __mul__

    def __neg__(self) -> Complex:
        return Complex(-self.real, -self.imag)

    def times_i(self) -> Complex:
        return Complex(-self.imag, self.real)

    def plus_product(self, a: Complex, b: Complex) -> Complex:
        """self + a b, in four fused operations."""
        return Complex(
            self.real + a.real * b.real - a.imag * b.imag, self.imag + a.real * b.imag + a.imag * b.real
        )

    def reciprocal(self) -> Complex:
        return Complex(self.real, -self.imag) * (1.0 / self.squared_modulus())

    def squared_modulus(self) -> Real:
        return self.real * self.real + self.imag * self.imag
