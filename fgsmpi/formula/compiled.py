"""Compile a formula's straight-line program to vector machine code.

The program runs in *passes* over the lanes. Arithmetic is written out, a piece to a pass. Elementary
functions wait until all of one kind and depth have their arguments, and then share one loop. That keeps
the code short, and the processor busy with many at once. The code holds nothing of a user's text.
"""

import ctypes
import functools
import operator
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from fgsmpi.jit import (
    FLOATS,
    PAIR,
    WIDTH,
    Code,
    Int,
    MachineCode,
    Memory,
    Real,
    Routine,
    aligned_zeros,
    elementary,
    round_up,
)
from fgsmpi.jit.vectors import Value

from .graph import LEAVES, Instruction

FORCE_CALLBACK = ctypes.CFUNCTYPE(
    ctypes.c_int64, ctypes.c_double, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64
)
"""status = force(time, positions, out, count). Status 0 is success."""

# LLVM's time grows faster than a function's length.
_PIECE_LENGTH = 150
# A piece this short leaves registers for a pair of vectors.
_SHORT_PIECE = 24
# A series is one chain of dependent operations, so several vectors go through it side by side.
_SERIES_WIDTH = 4 * WIDTH
_ARITHMETIC: dict[str, Callable[..., Real]] = {
    "add": operator.add,
    "mul": operator.mul,
    "fma": Real.fused,
    "div": operator.truediv,
    "abs": abs,
    "sqrt": Real.sqrt,
    "max": Real.maximum,
    "step": lambda x: (x > 0.0).choose(1.0, 0.0),
}
_SERIES: dict[str, Callable[..., Sequence[Real]]] = {
    "exp": lambda x: [elementary.exp(x)],
    "cis": lambda x: [(z := elementary.cis(x)).real, z.imag],
    "sinh": lambda x: [elementary.sinh(x)],
    "cosh": lambda x: [elementary.cosh(x)],
    "tanh": lambda x: [elementary.tanh(x)],
}


def force_arguments(code: Code) -> list[Value]:
    """The arguments of FORCE_CALLBACK."""
    forms = (Value, "double", 0), (Memory, "double"), (Memory, "double"), (Int, "i64", 0)
    return [code.argument(*form) for form in forms]


@functools.cache
def _function_routine(name: str) -> Routine:
    return Routine(_emit_function, name, [FLOATS, FLOATS, int])


def _emit_function(code: Code, name: str, first: Memory, second: Memory, length: Int) -> None:
    """Replace arguments by values. `second` holds second arguments, or takes the sines."""
    width = _SERIES_WIDTH if name in _SERIES else WIDTH
    for offset in code.range(0, length, width):
        x, *others = (rows.wide(width)[offset] for rows in (first, second)[: 1 + (name in ("pow", "atan2"))])
        values = _SERIES[name](x) if name in _SERIES else [x.libm(name, *others)]
        for rows, value in zip((first, second), values, strict=False):
            rows[offset] = value


def _fused(program: Sequence[Instruction], outputs: Sequence[int]) -> list[Instruction]:
    """Move products into the sums that use them. One that is then left unused becomes a constant."""
    uses = Counter([*outputs, *(k for operation, *rest in program if operation not in LEAVES for k in rest)])
    fused, left = list(program), uses.copy()
    for index, (operation, *rest) in enumerate(program):
        for product, addend in (rest[::-1], rest) if operation == "add" else ():
            kind, *factors = program[product]
            # Multiplying by a constant again is as quick as loading the product.
            if kind == "mul" and (uses[product] == 1 or program[factors[0]][0] == "constant"):
                fused[index] = ("fma", *factors, addend)
                left[product] -= 1
                if not left[product]:
                    fused[product] = ("constant", 0.0)
                break
    return fused


@dataclass
class _Pass:
    """A piece of arithmetic; or one function, of each of some lists of operands."""

    instructions: list[int] = field(default_factory=list)
    function: str | None = None
    arguments: dict[tuple[int, ...], int] = field(default_factory=dict)
    first_slot: int = 0
    room: int = 0
    """Slots for the first arguments. As many follow for the second ones."""


class NativeForce(MachineCode):
    """A force function that writes `outputs[k]` of `program` to row k. Rows are `lanes` long, in whole
    pairs of vectors. It ends by calling addition(positions, out, count), if that is given."""

    def __init__(
        self, program: Sequence[Instruction], outputs: Sequence[int], lanes: int, addition: Routine | None
    ) -> None:
        self._program, self._lanes, self._addition = _fused(program, outputs), lanes, addition
        self._operands = [() if operation in LEAVES else tuple(rest) for operation, *rest in self._program]
        self._targets: dict[int, list[tuple[str, int]]] = {}
        """The rows to which each value is stored."""
        self._slots: dict[int, int] = {}
        """Where later passes find a value."""
        self._slot_count = 0
        self._computed: set[int] = set()
        for row, index in enumerate(outputs):
            self._targets.setdefault(index, []).append(("out", row))
        self._passes = list(self._schedule(outputs))
        self._share_between_passes()
        # The code holds the addresses of these arrays. It reads its constants in order, each once.
        self._workspace = aligned_zeros(self._slot_count + 1, lanes)
        self._constants, self._constant_count = np.empty(sum(map(len, self._operands)) + len(outputs)), 0
        code = Code(fuses=False, table=False)
        code.define("force", functools.partial(self._emit, code), force_arguments(code))
        super().__init__(code.text(), "force", transient=True)

    def _is_function(self, index: int) -> bool:
        return bool(self._operands[index]) and self._program[index][0] not in _ARITHMETIC

    def _schedule(self, outputs: Sequence[int]) -> Iterator[_Pass]:
        """Functions come as early as they can and arithmetic as late, so that little waits in slots."""
        depth = [0] * len(self._program)
        for index, operands in enumerate(self._operands):
            if operands:
                depth[index] = max(depth[operand] for operand in operands) + self._is_function(index)
        last = max(depth)
        phase = [last] * len(depth)
        for index in reversed(range(len(depth))):
            if self._is_function(index):
                phase[index] = depth[index] - 1
            for operand in self._operands[index]:
                phase[operand] = min(phase[operand], phase[index])
        phases: list[list[int]] = [[] for _ in range(last + 1)]
        for index, operands in enumerate(self._operands):
            if operands:
                phases[phase[index]].append(index)
        for number, members in enumerate(phases):
            functions = self._group([index for index in members if self._is_function(index)])
            arithmetic = [index for index in members if not self._is_function(index)]
            # Arithmetic is stored where it is computed. Any other argument or output must be copied.
            wanted = {operand for each in functions for key in each.arguments for operand in key}
            wanted.update(outputs if number == last else ())
            work = arithmetic + sorted(k for k in wanted if self._program[k][0] not in _ARITHMETIC)
            yield from (_Pass(work[k : k + _PIECE_LENGTH]) for k in range(0, len(work), _PIECE_LENGTH))
            yield from functions

    def _group(self, members: list[int]) -> list[_Pass]:
        """A pass for each function among these instructions, with slots for its arguments and values."""
        passes: dict[str, _Pass] = {}
        for index in members:
            name = "cis" if self._program[index][0] in ("sin", "cos") else self._program[index][0]
            each = passes.setdefault(name, _Pass(function=name))
            each.instructions.append(index)
            each.arguments.setdefault(self._operands[index], len(each.arguments))
        for each in passes.values():
            each.room = -(-round_up(len(each.arguments) * self._lanes, _SERIES_WIDTH) // self._lanes)
            each.first_slot = self._slot_count
            self._slot_count += 2 * each.room
            for operands, place in each.arguments.items():
                for side, operand in enumerate(operands):
                    slot = each.first_slot + side * each.room + place
                    self._targets.setdefault(operand, []).append(("slots", slot))
            for index in each.instructions:
                side = self._program[index][0] == "sin"
                place = each.arguments[self._operands[index]]
                self._slots[index] = each.first_slot + side * each.room + place
        return list(passes.values())

    def _share_between_passes(self) -> None:
        """Give a slot to each value of arithmetic that a later piece reads."""
        earlier: set[int] = set()
        for each in self._passes:
            arithmetic = [index for index in each.instructions if self._program[index][0] in _ARITHMETIC]
            for operand in (operand for index in arithmetic for operand in self._operands[index]):
                if operand in earlier and operand not in self._slots:
                    self._slots[operand] = self._slot_count
                    self._targets.setdefault(operand, []).append(("slots", self._slot_count))
                    self._slot_count += 1
            earlier.update(arithmetic)

    def _emit(self, code: Code, time: Value, x: Memory, out: Memory, count: Int) -> None:
        slots, constants = (code.memory_at(array.ctypes.data) for array in (self._workspace, self._constants))
        for each in self._passes:
            if each.function:
                first, second = (slots + (each.first_slot + k) * self._lanes for k in (0, each.room))
                length = count + (len(each.arguments) - 1) * self._lanes
                _function_routine(each.function).emit_call(code, first, second, length)
            else:
                piece = functools.partial(self._emit_piece, code, each.instructions)
                code.call(piece, time, constants, count, x, out, slots)
        if self._addition:
            self._addition.emit_call(code, x, out, count)

    def _emit_piece(
        self, code: Code, instructions: list[int], time: Value, constants: Memory, count: Int, *arrays: Memory
    ) -> None:
        width = PAIR if len(instructions) <= _SHORT_PIECE else WIDTH

        @functools.cache
        def value(index: int) -> Real:
            operation, *rest = self._program[index]
            if operation == "variable":
                return rows["x"][rest[0] * self._lanes]
            if operation == "constant":
                self._constants[self._constant_count] = rest[0]
                self._constant_count += 1
                return code.real(constants.double(self._constant_count - 1), width)
            if operation == "time":
                return code.real(time, width)
            if index in self._computed or operation not in _ARITHMETIC:
                return rows["slots"][self._slots[index] * self._lanes]
            self._computed.add(index)
            return _ARITHMETIC[operation](*map(value, rest))

        for lane in code.range(0, count, width):
            rows = dict(zip(("x", "out", "slots"), (each.wide(width) + lane for each in arrays), strict=True))
            for index, result in zip(instructions, map(value, instructions), strict=True):
                for name, row in self._targets.pop(index, ()):
                    # Volatile, or LLVM would spend most of its time trying to merge stores.
                    rows[name].store(row * self._lanes, result, volatile=True)
