"""Compile a formula's straight-line program to vector machine code.

The program runs in *passes* over the batch. Arithmetic is written out, a piece to a pass. Elementary
functions wait until all of one kind and depth have their arguments, and then share one loop. That keeps
the code short, and the processor busy with many at once. The code holds nothing of a user's text.
"""

import ctypes
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fgsmpi.jit import elementary
from fgsmpi.jit.code import Code, Int, Memory, Routine
from fgsmpi.jit.machine import MachineCode
from fgsmpi.jit.target import PAIR, WIDTH, aligned_zeros, round_up
from fgsmpi.jit.vectors import Real

FORCE_CALLBACK = ctypes.CFUNCTYPE(
    ctypes.c_int64, ctypes.c_double, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64
)
"""status = force(time, positions, out, count). Status 0 is success."""
Instruction = tuple[Any, ...]
"""("constant", value), ("variable", row), ("time",), or an operation and the indices of its operands."""

# LLVM's time grows faster than a function's length.
_PIECE_LENGTH = 150
# A piece this short leaves registers for a pair of vectors.
_SHORT_PIECE = 24
# A series is one chain of dependent operations, so several vectors go through it side by side.
_SERIES_WIDTH = 4 * WIDTH
_LEAVES = ("constant", "variable", "time")
# In LLVM's own language, since llvmlite's builder would take ten times as long as all the rest.
# V stands for the type of a vector, and W for its width.
_ARITHMETIC = {
    "add": "{0} = fadd V {1}, {2}",
    "mul": "{0} = fmul V {1}, {2}",
    "fma": "{0} = call V @llvm.fmuladd.vWf64(V {1}, V {2}, V {3})",
    "div": "{0} = fdiv V {1}, {2}",
    "abs": "{0} = call V @llvm.fabs.vWf64(V {1})",
    "sqrt": "{0} = call V @llvm.sqrt.vWf64(V {1})",
    "max": "{0}.m = fcmp ogt V {1}, {2}\n{0} = select <W x i1> {0}.m, V {1}, V {2}",
    "step": "{0}.m = fcmp ogt V {1}, zeroinitializer\n{0} = uitofp <W x i1> {0}.m to V",
}
_DECLARATIONS = """declare V @llvm.fabs.vWf64(V)
declare V @llvm.sqrt.vWf64(V)
declare V @llvm.fmuladd.vWf64(V, V, V)"""
_BROADCAST = (
    "{0}.f = insertelement V undef, double {1}, i32 0\n"
    "{0} = shufflevector V {0}.f, V undef, <W x i32> zeroinitializer"
)
_PIECE = """
define internal void @piece{0}(double %time, ptr %x, ptr %out, ptr %slots, ptr %constants, i64 %count) {{
start:
br label %body
body:
%lane = phi i64 [0, %start], [%next, %body]
%x.l = getelementptr double, ptr %x, i64 %lane
%out.l = getelementptr double, ptr %out, i64 %lane
%slots.l = getelementptr double, ptr %slots, i64 %lane
{1}
%next = add i64 %lane, W
%more = icmp slt i64 %next, %count
br i1 %more, label %body, label %end
end:
ret void
}}"""
_SERIES: dict[str, Callable[..., Sequence[Real]]] = {
    "exp": lambda x: [elementary.exp(x)],
    "cis": lambda x: [(z := elementary.cis(x)).real, z.imag],
    "sinh": lambda x: [elementary.sinh(x)],
    "cosh": lambda x: [elementary.cosh(x)],
    "tanh": lambda x: [elementary.tanh(x)],
}


def _emit_function(code: Code, name: str, first: Memory, second: Memory, length: Int) -> None:
    """Replace arguments by values. `second` holds second arguments, or takes the sines."""
    width = _SERIES_WIDTH if name in _SERIES else WIDTH
    for offset in code.range(0, length, width):
        arguments = [rows.vector(offset, width) for rows in (first, second)[: 1 + (name in ("pow", "atan2"))]]
        values = _SERIES[name](*arguments) if name in _SERIES else [elementary.libm(name, *arguments)]
        for rows, value in zip((first, second), values, strict=False):
            rows[offset] = value


def _fused(program: Sequence[Instruction], outputs: Sequence[int]) -> list[Instruction]:
    """Move products into the sums that use them. One that is then left unused becomes a constant."""
    uses = Counter([*outputs, *(k for operation, *rest in program if operation not in _LEAVES for k in rest)])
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
    """A force function that writes `outputs[k]` of `program` to row k. Rows are `lanes` long,
    in whole pairs of vectors.

    It ends by calling addition(positions, out, count), if that is given.
    """

    def __init__(
        self,
        program: Sequence[Instruction],
        outputs: Sequence[int],
        lanes: int,
        addition: Routine | None = None,
    ) -> None:
        # The code holds the addresses of the emitter's arrays and functions.
        self._emitter = _Emitter(_fused(program, outputs), outputs, lanes)
        super().__init__(self._emitter.text(addition), "force", optimisation=1)


class _Emitter:
    def __init__(self, program: Sequence[Instruction], outputs: Sequence[int], lanes: int) -> None:
        self._program, self._lanes = program, lanes
        self._operands = [() if operation in _LEAVES else tuple(rest) for operation, *rest in program]
        self._targets: dict[int, list[tuple[str, int]]] = {}
        """The rows to which each value is stored."""
        self._slots: dict[int, int] = {}
        """Where later passes find a value."""
        self._slot_count = 0
        self._constants: list[float] = []
        self._keep_alive: list[Any] = []
        for row, index in enumerate(outputs):
            self._targets.setdefault(index, []).append(("out", row))
        self._passes = list(self._schedule(outputs))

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
                self._slots[index] = (
                    each.first_slot + side * each.room + each.arguments[self._operands[index]]
                )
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

    def _piece(self, instructions: list[int], computed: set[int]) -> str:
        lines: list[str] = []
        known: set[int] = set()

        def address(rows: str, offset: int) -> str:
            lines.append(f"%a{len(lines)} = getelementptr double, ptr %{rows}, i64 {offset}")
            return f"ptr %a{len(lines) - 1}, align 8"

        def value(index: int) -> str:
            name, (operation, *rest) = f"%v{index}", self._program[index]
            if index in known:
                return name
            known.add(index)
            if operation == "variable":
                lines.append(f"{name} = load V, {address('x.l', rest[0] * self._lanes)}")
            elif operation == "constant":
                lines.append(f"{name}.s = load double, {address('constants', len(self._constants))}")
                lines.append(_BROADCAST.format(name, f"{name}.s"))
                self._constants.append(rest[0])
            elif operation == "time":
                lines.append(_BROADCAST.format(name, "%time"))
            elif index in computed or operation not in _ARITHMETIC:
                lines.append(f"{name} = load V, {address('slots.l', self._slots[index] * self._lanes)}")
            else:
                lines.append(_ARITHMETIC[operation].format(name, *map(value, rest)))
                computed.add(index)
            return name

        for index in instructions:
            name = value(index)
            for rows, row in self._targets.pop(index, ()):
                # Volatile, or LLVM would spend most of its time trying to merge stores.
                lines.append(f"store volatile V {name}, {address(f'{rows}.l', row * self._lanes)}")
        return "\n".join(lines)

    def text(self, addition: Routine | None) -> str:
        self._share_between_passes()
        slots, computed = aligned_zeros(self._slot_count + 1, self._lanes), set[int]()
        pieces, calls = [], []

        def pointer(address: int) -> str:
            return f"inttoptr (i64 {address} to ptr)"

        def call(routine: Routine, arguments: str) -> str:
            self._keep_alive.append(routine)
            return (
                f"call i64 {pointer(routine.machine_code.address)}(ptr {pointer(routine.table)}, {arguments})"
            )

        for number, each in enumerate(self._passes):
            if each.function:
                routine = Routine(_emit_function, each.function, [np.ndarray, np.ndarray, int])
                first, second = (pointer(slots[each.first_slot + k].ctypes.data) for k in (0, each.room))
                calls.append(f"%length{number} = add i64 %count, {(len(each.arguments) - 1) * self._lanes}")
                calls.append(call(routine, f"ptr {first}, ptr {second}, i64 %length{number}"))
            else:
                width = PAIR if len(each.instructions) <= _SHORT_PIECE else WIDTH
                pieces.append(
                    _for_width(_PIECE.format(number, self._piece(each.instructions, computed)), width)
                )
                arguments = f"ptr %x, ptr %out, ptr {pointer(slots.ctypes.data)}, ptr %constants, i64 %count"
                calls.append(f"call void @piece{number}(double %time, {arguments})")
        if addition:
            calls.append(call(addition, "ptr %x, ptr %out, i64 %count"))
        constants = np.array(self._constants, dtype=float)
        self._keep_alive += [slots, constants]
        return "\n".join(
            [
                *(_for_width(_DECLARATIONS, width) for width in (WIDTH, PAIR)),
                *pieces,
                "define i64 @force(double %time, ptr %x, ptr %out, i64 %count) {",
                f"%constants = inttoptr i64 {constants.ctypes.data} to ptr",
                *calls,
                "ret i64 0\n}",
            ]
        )


def _for_width(text: str, width: int) -> str:
    return text.replace("V", "<W x double>").replace("W", str(width))
