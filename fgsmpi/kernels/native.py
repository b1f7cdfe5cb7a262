"""Compile a formula's straight-line program to vector machine code.

No source text is ever made from a user's formula.
"""

import ctypes
import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

from . import elementary
from .machine import INT, MachineCode, loop
from .simd import FORCE_TYPE
from .target import WIDTH
from .vectors import DOUBLE, Real

FORCE_CALLBACK = ctypes.CFUNCTYPE(
    ctypes.c_int64, ctypes.c_double, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64
)
Instruction = tuple[Any, ...]
"""("constant", value), ("variable", row), ("time",), or an operation and the indices of its operands."""

# LLVM's time grows faster than a function's length, so long programs go in pieces.
_PIECE_COST = 400
# A short program is one chain of dependent operations, so two vectors go through it side by side.
_SHORT_COST = 120
_CHEAP: dict[str, Callable[..., Real]] = {
    "add": operator.add,
    "mul": operator.mul,
    "div": operator.truediv,
    "abs": abs,
    "sqrt": Real.sqrt,
    "max": lambda a, b: a.if_above(b, a, b),
    "step": lambda x: x.if_above(0.0, 1.0, 0.0),
}
_SERIES: dict[str, Callable[[Real], Real]] = {
    "exp": elementary.exp,
    "sin": lambda x: elementary.cis(x).imag,
    "cos": lambda x: elementary.cis(x).real,
    "sinh": elementary.sinh,
    "cosh": elementary.cosh,
    "tanh": elementary.tanh,
}
_LEAVES = ("constant", "variable", "time")
_PIECE_TYPE = ir.FunctionType(ir.VoidType(), [DOUBLE, *[DOUBLE.as_pointer()] * 3, INT])


class NativeForce(MachineCode):
    """Machine code of type FORCE_TYPE that writes `outputs[k]` of `program` to row k.

    It rounds its count up to a multiple of `width`, for which the rows must have room.
    """

    def __init__(self, program: Sequence[Instruction], outputs: Sequence[int]) -> None:
        emitter = _Emitter(program, outputs)
        super().__init__(emitter.module, "force", optimisation=1)
        self.width = emitter.width


class _Emitter:
    def __init__(self, program: Sequence[Instruction], outputs: Sequence[int]) -> None:
        self.program = program
        self.module = ir.Module("formula")
        self.rows: dict[int, list[int]] = {}
        for row, index in enumerate(outputs):
            self.rows.setdefault(index, []).append(row)
        self.width = WIDTH * (2 if sum(map(self._cost, range(len(program)))) <= _SHORT_COST else 1)
        pieces = self._split()
        self.slots = self._shared_values(pieces)
        self._emit_loop(pieces)

    def _operands(self, index: int) -> Sequence[int]:
        return () if self.program[index][0] in _LEAVES else self.program[index][1:]

    def _cost(self, index: int) -> int:
        operation = self.program[index][0]
        arithmetic = 0 if operation in _LEAVES else 1 if operation in _CHEAP else 20
        return arithmetic + len(self.rows.get(index, ()))

    def _split(self) -> list[range]:
        starts, cost = [0], 0
        for index in range(len(self.program)):
            if cost >= _PIECE_COST:
                starts.append(index)
                cost = 0
            cost += self._cost(index)
        return [range(*ends) for ends in zip(starts, [*starts[1:], len(self.program)], strict=True)]

    def _shared_values(self, pieces: list[range]) -> dict[int, int]:
        """A scratch slot for each computed value that a later piece reads."""
        slots: dict[int, int] = {}
        for piece in pieces:
            for index in piece:
                for operand in self._operands(index):
                    if operand < piece.start and self._operands(operand):
                        slots.setdefault(operand, len(slots))
        return slots

    def _emit_function(self, piece: range) -> Any:
        function = ir.Function(self.module, _PIECE_TYPE, f"piece{piece.start}")
        builder = ir.IRBuilder(function.append_basic_block())
        self._emit_piece(piece, builder, function.args)
        builder.ret_void()
        return function

    def _emit_piece(self, piece: range, builder: Any, arguments: Sequence[Any]) -> None:
        time, positions, out, scratch, stride = arguments
        known: dict[int, Real] = {}

        def compute(index: int) -> Real:
            operation, *rest = self.program[index]
            if operation == "variable":
                return Real.load(builder, positions, builder.mul(stride, INT(rest[0])), self.width)
            if operation in _LEAVES:
                return Real.broadcast(builder, rest[0] if rest else time, self.width)
            if index < piece.start:
                return Real.load(builder, scratch, INT(self.slots[index] * self.width), self.width)
            operands = [value(operand) for operand in rest]
            emit = _CHEAP.get(operation) or _SERIES.get(operation)
            return emit(*operands) if emit else elementary.libm(operation, *operands)

        def value(index: int) -> Real:
            if index not in known:
                known[index] = compute(index)
            return known[index]

        for index in piece:
            if self._operands(index):
                value(index)
            if index in self.slots:
                value(index).store(scratch, INT(self.slots[index] * self.width))
            for row in self.rows.get(index, ()):
                value(index).store(out, builder.mul(stride, INT(row)))

    def _emit_loop(self, pieces: list[range]) -> None:
        function = ir.Function(self.module, FORCE_TYPE, "force")
        time, positions, out, count, stride = function.args
        storage = ir.ArrayType(DOUBLE, self.width * (len(self.slots) + 1))
        scratch = ir.GlobalVariable(self.module, storage, "scratch")
        scratch.initializer, scratch.align = ir.Constant(storage, None), 64
        builder = ir.IRBuilder(function.append_basic_block())
        with loop(builder, count, self.width) as (lane, _):
            pointers = [builder.gep(positions, [lane]), builder.gep(out, [lane])]
            arguments = [time, *pointers, builder.bitcast(scratch, DOUBLE.as_pointer()), stride]
            for piece in pieces[:-1]:
                builder.call(self._emit_function(piece), arguments)
            # A short formula is all in its last piece, whose constants can then stay in registers.
            self._emit_piece(pieces[-1], builder, arguments)
        builder.ret(INT(0))
