"""A kernel's numbers, which write LLVM instructions when Python computes with them."""

from __future__ import annotations

import operator
import struct
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Self

from .target import WIDTH

if TYPE_CHECKING:
    from .code import Code


class Unknown:
    """Something whose value exists only when the kernel runs, so Python may not branch on it."""

    def _refuse(self, *_: object) -> Any:
        raise TypeError(f"Python cannot test a kernel's {type(self).__name__}. Use code.when or Mask.choose.")

    __bool__ = _refuse
    __eq__: Any = _refuse
    __ne__: Any = _refuse


class Value(Unknown):
    """A vector of `width` elements, or a single element if that is 0."""

    def __init__(self, code: Code, element: str, width: int, name: str) -> None:
        self.code, self.element, self.width, self.name = code, element, width, name
        self.type = f"<{width} x {element}>" if width else element
        self.text = f"{self.type} {name}"

    def result(self, instruction: str) -> Self:
        """What an instruction gives, if that is of this type."""
        return type(self)(self.code, self.element, self.width, self.code.emit(instruction))

    def converted(self, instruction: str, kind: type[Value], element: str, width: int) -> Any:
        model = kind(self.code, element, width, "")
        return model.result(f"{instruction} {self.text} to {model.type}")

    def like(self, other: Any) -> Self:
        """`other` with these elements, and at least as wide. A number or a narrower vector is repeated."""
        if not isinstance(other, Value):
            name = literal(other) if self.element == "double" else str(operator.index(other))
            name = f"splat ({self.element} {name})" if self.width else name
            return type(self)(self.code, self.element, self.width, name)
        if other.element != self.element:
            raise TypeError(f"a kernel cannot combine {self.type} with {other.type}. Convert one of them.")
        if other.width >= self.width:
            return other  # type: ignore[return-value]
        if other.width:
            return other.shuffled(lane % other.width for lane in range(self.width))  # type: ignore[return-value]
        first = self.result(f"insertelement {self.type} undef, {other.text}, i32 0").text
        return self.result(f"shufflevector {first}, {first}, <{self.width} x i32> zeroinitializer")

    def lane(self, number: int) -> Value:
        return Value(self.code, self.element, 0, self.code.emit(f"extractelement {self.text}, i32 {number}"))

    def shuffled(self, lanes: Iterable[int], other: Value | None = None) -> Self:
        """These lanes. Those of `other` are numbered after this vector's."""
        order, second = [f"i32 {lane}" for lane in lanes], self if other is None else other
        text = f"shufflevector {self.text}, {second.text}, <{len(order)} x i32> <{', '.join(order)}>"
        return type(self)(self.code, self.element, len(order), self.code.emit(text))


def literal(number: float) -> str:
    return "0x" + struct.pack(">d", number).hex()


def _operator(instruction: str, neutral: int | None = None, fuses: bool = False) -> Callable[[Any, Any], Any]:
    def apply(self: Value, other: Any) -> Any:
        if isinstance(other, Complex):
            return NotImplemented
        if type(other) is int and other == neutral:
            return self
        right = self.like(other)
        left = self if self.width == right.width else right.like(self)
        name = self.code.emit(f"{instruction}{self.code.flags * fuses} {left.text}, {right.name}")
        kind, element = (Mask, "i1") if "cmp" in instruction else (type(left), left.element)
        return kind(self.code, element, left.width, name)

    return apply


class Mask(Value):
    """The outcome of a comparison: one for Ints, and one in each lane for vectors."""

    __and__, __or__, __xor__ = _operator("and"), _operator("or"), _operator("xor")

    def __invert__(self) -> Mask:
        return self ^ 1

    def any(self) -> Mask:
        """Whether it holds in some lane."""
        return self.converted("bitcast", Int, f"i{self.width}", 0) != 0

    def count(self) -> Int:
        """1 or 0."""
        return self.converted("zext", Int, "i64", 0)

    def choose(self, then: Any, otherwise: Any) -> Any:
        model = then if isinstance(then, Int | Words) else self.code.real(0.0, self.width or WIDTH)
        then, otherwise = model.like(then), model.like(otherwise)
        return then.result(f"select {self.text}, {then.text}, {otherwise.text}")


class Int(Value):
    """A 64-bit integer. `//` and `%` are for numbers that are not negative."""

    __add__ = __radd__ = _operator("add", neutral=0)
    __mul__ = __rmul__ = _operator("mul", neutral=1)
    __sub__, __floordiv__, __mod__ = _operator("sub"), _operator("udiv"), _operator("urem")
    __lt__, __le__, __eq__ = _operator("icmp slt"), _operator("icmp sle"), _operator("icmp eq")
    __gt__, __ge__, __ne__ = _operator("icmp sgt"), _operator("icmp sge"), _operator("icmp ne")

    def __rsub__(self, other: int) -> Int:
        return self.like(other) - self

    def minimum(self, other: Int | int) -> Int:
        return (self < other).choose(self, other)

    def real(self) -> Real:
        return self.code.real(self.converted("sitofp", Value, "double", 0))


class Words(Value):
    """A vector of unsigned integers, which wrap round."""

    __add__, __mul__, __eq__, __ne__ = map(_operator, ("add", "mul", "icmp eq", "icmp ne"))
    __and__, __or__, __xor__, __lshift__, __rshift__ = map(_operator, ("and", "or", "xor", "shl", "lshr"))

    def resized(self, bits: int) -> Words:
        """From 64 bits to the low 32, or back."""
        return self.converted("zext" if bits == 64 else "trunc", Words, f"i{bits}", self.width)

    def as_real(self) -> Real:
        """The doubles that have these bits."""
        return self.converted("bitcast", Real, "double", self.width)


class Real(Value):
    """WIDTH doubles, or a multiple, which LLVM spreads over registers. As in Python, only != holds of NaN."""

    __add__ = __radd__ = _operator("fadd", fuses=True)
    __mul__ = __rmul__ = _operator("fmul", fuses=True)
    __sub__, __truediv__ = _operator("fsub", fuses=True), _operator("fdiv", fuses=True)
    neither_is_nan = _operator("fcmp ord")
    __lt__, __le__, __eq__ = _operator("fcmp olt"), _operator("fcmp ole"), _operator("fcmp oeq")
    __gt__, __ge__, __ne__ = _operator("fcmp ogt"), _operator("fcmp oge"), _operator("fcmp une")

    def __rsub__(self, other: float) -> Real:
        return self.like(other) - self

    def __rtruediv__(self, other: float) -> Real:
        return self.like(other) / self

    def __neg__(self) -> Real:
        return self.result(f"fneg {self.text}")

    def intrinsic(self, name: str, *others: Real | float) -> Real:
        """One of LLVM's functions, such as copysign."""
        values = [self, *map(self.like, others)]
        return self.result(self.code.external(f"llvm.{name}.v{self.width}f64", self.type, values))

    def libm(self, name: str, *others: Real) -> Real:
        """A function of the C library, lane by lane."""
        result = self.like(0.0)
        for lane in range(self.width):
            scalars = [each.lane(lane) for each in (self, *others)]
            value = self.code.emit(self.code.external(name, "double", scalars))
            result = self.result(f"insertelement {result.text}, double {value}, i32 {lane}")
        return result

    def fused(self, factor: Real | float, addend: Real | float) -> Real:
        """self × factor + addend, in one operation wherever the processor has it."""
        return self.intrinsic("fmuladd", factor, addend)

    def __abs__(self) -> Real:
        return self.intrinsic("fabs")

    def sqrt(self) -> Real:
        return self.intrinsic("sqrt")

    def maximum(self, other: Real | float) -> Real:
        """`other` where either is NaN."""
        return (self > other).choose(self, other)

    def bits(self) -> Words:
        return self.converted("bitcast", Words, "i64", self.width)

    def whole_part(self) -> Int:
        """Of the first lane."""
        return self.lane(0).converted("fptosi", Int, "i64", 0)

    def spread(self, combine: Callable[[Real, Real], Real]) -> Real:
        """All lanes, combined, in every lane."""
        x = self
        for level in range(self.width.bit_length() - 1):
            x = combine(x, x.shuffled((lane + 2**level) % self.width for lane in range(self.width)))
        return x


class Complex(Unknown):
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
