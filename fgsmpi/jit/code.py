"""Write a kernel as Python that emits it: integers, memory, variables, loops and calls.

The Python runs once, while compiling. So its own `for` and `if` shape the code, and `code.range` and
`code.when` are the loops and branches in it. Floating-point numbers are the vectors of `vectors.py`;
a scalar is a vector whose lanes are equal.
"""

from __future__ import annotations

import ctypes
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from llvmlite import ir

from .machine import INT, MachineCode
from .target import WIDTH
from .vectors import DOUBLE, INDEX, Complex, Real, declare

POINTER = DOUBLE.as_pointer()


class Int:
    """A 64-bit integer. Comparisons give conditions for `code.when`."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def _apply(self, instruction: str, other: Int | int) -> Int:
        return Int(self.builder, getattr(self.builder, instruction)(self.value, raw(other)))

    def __add__(self, other: Int | int) -> Int:
        return self if other == 0 else self._apply("add", other)

    def __sub__(self, other: Int | int) -> Int:
        return self._apply("sub", other)

    def __mul__(self, other: Int | int) -> Int:
        return self if other == 1 else self._apply("mul", other)

    def __floordiv__(self, other: int) -> Int:
        """Of a number that is not negative, as is the remainder."""
        return self._apply("udiv", other)

    def __mod__(self, other: int) -> Int:
        return self._apply("urem", other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __rsub__(self, other: int) -> Int:
        return Int(self.builder, INT(other)) - self

    def __lt__(self, other: Int | int) -> Any:
        return self.builder.icmp_signed("<", self.value, raw(other))

    def __gt__(self, other: Int | int) -> Any:
        return self.builder.icmp_signed(">", self.value, raw(other))

    def equals(self, other: Int | int) -> Any:
        return self.builder.icmp_signed("==", self.value, raw(other))

    def minimum(self, other: Int | int) -> Int:
        return Int(self.builder, self.builder.select(self < other, self.value, raw(other)))

    def real(self) -> Real:
        return Real.broadcast(self.builder, self.builder.sitofp(self.value, DOUBLE))


def raw(value: Any) -> Any:
    """The LLVM value."""
    return INT(value) if isinstance(value, int) else value.value


@dataclass
class Memory:
    """Doubles or 64-bit integers. An index has an entry for each dimension, or is one flat offset.

    `memory[index]` is the vector that starts there.
    """

    _code: Code
    _address: Callable[[], Any]
    shape: tuple[int, ...] = ()
    _whole: bool = False
    """Whether the address is known from the start of every function."""
    _width: int = WIDTH

    @property
    def value(self) -> Any:
        return self._address()

    def _element(self, index: Any) -> Any:
        if isinstance(index, tuple):
            index = sum(entry * math.prod(self.shape[place + 1 :]) for place, entry in enumerate(index))
        return self._code.builder.gep(self.value, [raw(index)])

    def _from(self, index: Any, shape: tuple[int, ...]) -> Memory:
        element = self._element(index)
        return Memory(self._code, lambda: element, shape, _width=self._width)

    def part(self, *index: Int | int) -> Memory:
        """As NumPy's `array[index]`, for fewer indices than dimensions."""
        return self._from(index, self.shape[len(index) :])

    def __add__(self, offset: Int | int) -> Memory:
        return self._from(offset, self.shape)

    def wide(self, width: int) -> Memory:
        """The same memory, read in vectors of this width."""
        return replace(self, _width=width)

    def _typed(self, index: Any, kind: Any) -> Any:
        return self._code.builder.bitcast(self._element(index), kind.as_pointer())

    def __getitem__(self, index: Any) -> Real:
        return self.vector(index, self._width)

    def vector(self, index: Any, width: int) -> Real:
        builder = self._code.builder
        return Real(builder, builder.load(self._typed(index, ir.VectorType(DOUBLE, width)), align=8))

    def __setitem__(self, index: Any, value: Real | float) -> None:
        vector = self._code.real(value).value
        self._code.builder.store(vector, self._typed(index, vector.type), align=8)

    def complex(self, offset: Int | int, gap: int = WIDTH) -> Complex:
        """The imaginary parts lie `gap` after the real ones."""
        return Complex(self[offset], self[offset + gap])

    def put_complex(self, offset: Int | int, value: Complex, gap: int = WIDTH) -> None:
        self[offset], self[offset + gap] = value.real, value.imag

    def _unchanging(self, index: Any, kind: Any) -> Any:
        value = self._code.builder.load(self._typed(index, kind))
        value.set_metadata("invariant.load", self._code.module.add_metadata([]))
        return value

    def scalar(self, index: Any) -> Real:
        """One double, in every lane, from a table that the kernel does not change."""
        if self._whole and isinstance(index, int):  # Ahead of all loops.
            entry = self._code.entry
            value = Real.broadcast(entry, entry.load(entry.gep(self.value, [INT(index)]))).value
            return Real(self._code.builder, value)
        return Real.broadcast(self._code.builder, self._unchanging(index, DOUBLE))

    def integer(self, index: Any) -> Int:
        """From a table that the kernel does not change."""
        return Int(self._code.builder, self._unchanging(index, INT))

    def prefetch(self, index: Any) -> None:
        """Ask for a cache line that will be written. Its address need not be valid."""
        builder, address = self._code.builder, self._element(index)
        function = declare(builder, "llvm.prefetch.p0", ir.VoidType(), [POINTER, INDEX, INDEX, INDEX])
        builder.call(function, [address, INDEX(1), INDEX(2), INDEX(1)])

    def copy_double(self, index: Any, source: Memory, source_index: Any) -> None:
        builder = self._code.builder
        builder.store(builder.load(source._element(source_index)), self._element(index))


class Variable:
    """An Int, Real or Complex that a loop or a branch changes."""

    def __init__(self, code: Code, initial: Any) -> None:
        self._code = code
        self._slots = [code.entry.alloca(part.type) for part in self._parts(initial)]
        self.value = initial

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, Complex):
            return [value.real.value, value.imag.value]
        return [raw(self._code.real(value) if isinstance(value, float) else value)]

    @property
    def value(self) -> Any:
        parts = [self._code.wrap(self._code.builder.load(slot)) for slot in self._slots]
        return Complex(*parts) if len(parts) == 2 else parts[0]

    @value.setter
    def value(self, value: Any) -> None:
        for part, slot in zip(self._parts(value), self._slots, strict=True):
            self._code.builder.store(part, slot)


class Code:
    """A module under construction. Each function's first argument is the table of its arrays' addresses."""

    builder: Any
    entry: Any
    """A builder at the start of the present function."""

    def __init__(self) -> None:
        self.module = ir.Module("kernel")
        self.builder = self.entry = self._table = None
        self._addresses: dict[int, Any] = {}
        self._functions: dict[Any, Any] = {}

    def wrap(self, value: Any, shape: Sequence[int] = ()) -> Any:
        if value.type == POINTER:
            return Memory(self, lambda: value, tuple(shape))
        return (Int if value.type == INT else Real)(self.builder, value)

    def real(self, value: Real | float) -> Real:
        return value if isinstance(value, Real) else Real.broadcast(self.builder, value)

    def complex(self, value: complex) -> Complex:
        return Complex(self.real(value.real), self.real(value.imag))

    def count(self, condition: Any) -> Int:
        """1 or 0."""
        return Int(self.builder, self.builder.zext(condition, INT))

    def whole_part(self, value: Real) -> Int:
        return Int(self.builder, self.builder.fptosi(self.first_lane(value), INT))

    def first_lane(self, value: Real) -> Any:
        return self.builder.extract_element(value.value, INDEX(0))

    def variable(self, initial: Any) -> Variable:
        return Variable(self, initial)

    def array(self, number: int, shape: Sequence[int]) -> Memory:
        def address() -> Any:
            if number not in self._addresses:
                self._addresses[number] = self.entry.load(self.entry.gep(self._table, [INT(number)]))
            return self._addresses[number]

        return Memory(self, address, tuple(shape), _whole=True)

    def range(self, start: Any, end: Any = None, step: int = 1, unroll: int = 1) -> Iterator[Any]:
        """A loop. One with fixed ends and at most `unroll` turns is written out."""
        start, end = (0, start) if end is None else (start, end)
        if isinstance(start, int) and isinstance(end, int) and len(range(start, end, step)) <= unroll:
            yield from range(start, end, step)
            return
        builder = self.builder
        before, body, after = builder.block, builder.append_basic_block(), builder.append_basic_block()
        builder.cbranch(builder.icmp_signed("<", raw(start), raw(end)), body, after)
        builder.position_at_end(body)
        counter = builder.phi(INT)
        yield Int(builder, counter)
        following = builder.add(counter, INT(step), flags=["nsw"])
        counter.add_incoming(raw(start), before)
        counter.add_incoming(following, builder.block)
        builder.cbranch(builder.icmp_signed("<", following, raw(end)), body, after)
        builder.position_at_end(after)

    def when(self, condition: Any, likely: bool | None = None) -> Any:
        """A branch, as a `with` block."""
        return self.builder.if_then(condition, likely)

    def leave(self, status: int) -> None:
        self.builder.ret(INT(status))

    def define(self, name: str, body: Callable[..., None], kinds: Sequence[Any], shapes: Any = None) -> Any:
        """A function that returns 0, unless it leaves with another status."""
        function = ir.Function(self.module, ir.FunctionType(INT, [POINTER.as_pointer(), *kinds]), name)
        outer = self.builder, self.entry, self._table, self._addresses
        self.entry, self.builder = (ir.IRBuilder(function.append_basic_block()) for _ in range(2))
        self._table, self._addresses, first = function.args[0], {}, self.builder.block
        body(*map(self.wrap, function.args[1:], shapes or [()] * len(kinds)))
        self.leave(0)
        self.entry.branch(first)
        self.builder, self.entry, self._table, self._addresses = outer
        return function

    def call(self, body: Callable[..., None], *arguments: Any) -> None:
        """Call `body`, which is emitted just once, with Ints, Reals and Memory."""
        values = [raw(argument) for argument in arguments]
        if body not in self._functions:
            shapes = [getattr(argument, "shape", ()) for argument in arguments]
            name = self.module.get_unique_name(body.__name__)
            self._functions[body] = self.define(name, body, [value.type for value in values], shapes)
            self._functions[body].linkage = "internal"
        self.builder.call(self._functions[body], [self._table, *values])

    def call_address(self, address: Int, *arguments: Any) -> Int:
        """Call a C function that returns an integer. A Real is passed as one double."""
        values = [self.first_lane(each) if isinstance(each, Real) else raw(each) for each in arguments]
        kind = ir.FunctionType(INT, [value.type for value in values])
        function = self.builder.inttoptr(address.value, kind.as_pointer())
        return Int(self.builder, self.builder.call(function, values))


@dataclass(frozen=True)
class _Slot:
    """Stands for an array: its place in the table of addresses, and its shape."""

    number: int
    shape: tuple[int, ...]


def _replace(data: Any, kind: type, replacement: Callable[[Any], Any]) -> Any:
    """Replace each instance of `kind` within tuples and named tuples."""
    if isinstance(data, tuple):
        return getattr(type(data), "_make", tuple)(_replace(part, kind, replacement) for part in data)
    return replacement(data) if isinstance(data, kind) else data


class Routine:
    """The kernel that `emit(code, data, *arguments)` writes. It runs without the GIL.

    `data` holds constants and contiguous arrays, in tuples and named tuples. The code is compiled, and
    cached, for those constants and the arrays' shapes; `emit` sees each array as Memory. The arguments
    of a call are integers and arrays, of the `kinds` int and np.ndarray.
    """

    def __init__(self, emit: Callable[..., None], data: Any, kinds: Sequence[type]) -> None:
        self._arrays: list[Any] = []
        self.machine_code = _compile(emit, _replace(data, np.ndarray, self._keep), tuple(kinds))
        self._addresses = (ctypes.c_void_p * len(self._arrays))(*(a.ctypes.data for a in self._arrays))
        self.table = ctypes.addressof(self._addresses)
        """The first argument of the machine code."""
        signature = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, *[ctypes.c_int64] * len(kinds))
        self._function = signature(self.machine_code.address)

    def _keep(self, array: Any) -> _Slot:
        assert array.flags.c_contiguous and array.itemsize == 8
        self._arrays.append(array)
        return _Slot(len(self._arrays) - 1, array.shape)

    def __call__(self, *arguments: Any) -> int:
        values = [each.ctypes.data if isinstance(each, np.ndarray) else each for each in arguments]
        return int(self._function(self.table, *values))


@functools.lru_cache(maxsize=64)
def _compile(emit: Callable[..., None], outline: Any, kinds: tuple[type, ...]) -> MachineCode:
    def module() -> Any:
        code = Code()
        data = _replace(outline, _Slot, lambda slot: code.array(slot.number, slot.shape))
        arguments = [INT if kind is int else POINTER for kind in kinds]
        code.define("kernel", functools.partial(emit, code, data), arguments)
        return code.module

    return MachineCode(module, "kernel", 2, key=f"{emit.__module__} {emit.__qualname__} {outline}")
