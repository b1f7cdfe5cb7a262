"""Write a kernel as Python that emits its LLVM text: memory, variables, loops and calls.

The Python runs once, while compiling. So its own `for` and `if` shape the code, and `code.range` and
`code.when` are the loops and branches in it. docs/kernels.md has an example.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from .target import WIDTH
from .vectors import Complex, Int, Mask, Real, Unknown, Value, Words, literal

_WEIGHTS = {True: "i32 99, i32 1", False: "i32 1, i32 99"}


class Memory(Value):
    """An array that `holds` "double" or "i64". An index has an entry for each dimension, or is one flat
    offset. `memory[index]` is the vector of `lanes` numbers that starts there. No bound is checked."""

    def __init__(self, code: Code, name: str, holds: str, shape: tuple[int, ...] = (), lanes: int = WIDTH):
        super().__init__(code, "ptr", 0, name)
        self.holds, self.shape, self.lanes = holds, shape, lanes

    def _address(self, index: Any, element: str) -> str:
        if element != self.holds:
            raise TypeError(f"a kernel uses an array of {self.holds} as one of {element}.")
        if isinstance(index, tuple):
            index = sum(entry * math.prod(self.shape[place + 1 :]) for place, entry in enumerate(index))
        offset = index if type(index) is int else self.code.integer(index).name
        return self.code.emit(f"getelementptr {element}, {self.text}, i64 {offset}")

    def part(self, *index: Int | int) -> Memory:
        """As NumPy's `array[index]`, for fewer indices than dimensions."""
        return (self + index).shaped(*self.shape[len(index) :])

    def __add__(self, index: Any) -> Memory:
        return Memory(self.code, self._address(index, self.holds), self.holds, self.shape, self.lanes)

    def shaped(self, *shape: int) -> Memory:
        return Memory(self.code, self.name, self.holds, shape, self.lanes)

    def wide(self, lanes: int) -> Memory:
        """The same memory, read in vectors of this width."""
        return Memory(self.code, self.name, self.holds, self.shape, lanes)

    def _load(self, index: Any, kind: type[Value], element: str, width: int = 0, note: str = "") -> Any:
        value = kind(self.code, element, width, self.code.new_name())
        address = self._address(index, element)
        self.code.lines.append(f"{value.name} = load {value.type}, ptr {address}, align 8{note}")
        return value

    def __getitem__(self, index: Any) -> Any:
        return self._load(index, Real if self.holds == "double" else Words, self.holds, self.lanes)

    def __setitem__(self, index: Any, value: Value | float, volatile: bool = False) -> None:
        value = value if isinstance(value, Value) else self.code.real(value, self.lanes)
        address = self._address(index, value.element)
        self.code.lines.append(f"store {'volatile ' * volatile}{value.text}, ptr {address}, align 8")

    store = __setitem__

    def complex(self, offset: Int | int, gap: Int | int = WIDTH) -> Complex:
        """The imaginary parts lie `gap` after the real ones."""
        return Complex(self[offset], self[offset + gap])

    def put_complex(self, offset: Int | int, value: Complex, gap: Int | int = WIDTH) -> None:
        self[offset], self[offset + gap] = value.real, value.imag

    def double(self, index: Any) -> Value:
        """One double, to store elsewhere or to give to `code.real`."""
        return self._load(index, Value, "double")

    def scalar(self, index: Any) -> Real:
        """One double, in every lane, from a table that the kernel does not change."""
        code = self.code
        if not (self.name.startswith("%array") and isinstance(index, int)):
            return code.real(self._load(index, Value, "double", note=", !invariant.load !{}"))
        lines, code.lines = code.lines, code.entry  # Ahead of all loops.
        value, code.lines = code.real(self.double(index)), lines
        return value

    def integer(self, index: Any) -> Int:
        """From a table that the kernel does not change."""
        return self._load(index, Int, "i64", note=", !invariant.load !{}")

    def prefetch(self, index: Any) -> None:
        """Ask for a cache line that will be written. Its address need not be valid."""
        hints = [Value(self.code, "i32", 0, hint) for hint in "121"]
        self.code.lines.append(self.code.external("llvm.prefetch.p0", "void", [self + index, *hints]))


class Variable(Unknown):
    """A number or a vector that a loop or a branch changes. It keeps the type of its first value."""

    def __init__(self, code: Code, initial: Any) -> None:
        parts = [initial.real, initial.imag] if isinstance(initial, Complex) else [code.value(initial)]
        self._code, self._slots = code, {code.new_name(): part for part in parts}
        code.entry += [f"{slot} = alloca {part.type}" for slot, part in self._slots.items()]
        self.value = initial

    @property
    def value(self) -> Any:
        parts: Any = [part.result(f"load {part.type}, ptr {slot}") for slot, part in self._slots.items()]
        return Complex(*parts) if len(parts) == 2 else parts[0]

    @value.setter
    def value(self, value: Any) -> None:
        parts = [value.real, value.imag] if isinstance(value, Complex) else [value]
        for part, (slot, first) in zip(parts, self._slots.items(), strict=True):
            self._code.lines.append(f"store {first.type} {first.like(part).name}, ptr {slot}")


class Code:
    """A module under construction. With `fuses`, LLVM may join a product and a sum in one operation.
    With `table`, each function's first argument is the table of its arrays' addresses."""

    def __init__(self, fuses: bool = True, table: bool = True) -> None:
        # Full fast-math would reorder range reductions and assume away NaN.
        self.flags = " contract" if fuses else ""
        self.entry: list[str] = []
        """The instructions with which the present function starts. `lines` has the rest."""
        self.lines: list[str] = []
        self.new_name: Callable[[], str] = map("%v{}".format, itertools.count()).__next__
        self._block, self._table = "", ["ptr %table"] * table
        self._array_loads: list[str] = []
        self._functions: dict[str, str] = {}
        self._called: dict[Any, str] = {}

    def text(self) -> str:
        return "\n".join(self._functions.values())

    def emit(self, instruction: str) -> str:
        """Returns the name of its result."""
        self.lines.append(f"{(name := self.new_name())} = {instruction}")
        return name

    def external(self, name: str, result: str, values: Sequence[Value]) -> str:
        """Declare a function of LLVM or of the C library. Returns the instruction that calls it."""
        if name not in self._functions:
            self._functions[name] = f"declare {result} @{name}({', '.join(each.type for each in values)})"
        return f"call {result} @{name}({', '.join([each.text for each in values])})"

    def integer(self, value: Int | int) -> Int:
        return value if isinstance(value, Int) else Int(self, "i64", 0, "").like(value)

    def real(self, value: Value | float, width: int = WIDTH) -> Real:
        return Real(self, "double", width, "").like(value)

    def reals(self, lanes: Sequence[float]) -> Real:
        return Real(self, "double", len(lanes), f"<{', '.join(f'double {literal(x)}' for x in lanes)}>")

    def complex(self, value: complex) -> Complex:
        return Complex(self.real(value.real), self.real(value.imag))

    def value(self, value: Any) -> Value:
        convert: Any = self.integer if isinstance(value, int) else self.real
        return value if isinstance(value, Value) else convert(value)

    def variable(self, initial: Any) -> Variable:
        return Variable(self, initial)

    def memory_at(self, address: int) -> Memory:
        """Doubles at a fixed address, for code that is not cached."""
        return Memory(self, f"inttoptr (i64 {address} to ptr)", "double")

    def array(self, holds: str, shape: tuple[int, ...]) -> Memory:
        """The next one in the table of addresses."""
        k = len(self._array_loads)
        place = f"%place{k} = getelementptr ptr, ptr %table, i64 {k}"
        self._array_loads.append(f"{place}\n%array{k} = load ptr, ptr %place{k}")
        return Memory(self, f"%array{k}", holds, shape)

    def _start(self, block: str, after: str) -> None:
        """End the present block with the instruction `after`."""
        self.lines += [after, f"{block[1:]}:"]
        self._block = block

    def range(self, start: Any, end: Any = None, step: int = 1, unroll: int = 1) -> Iterator[Any]:
        """A loop upwards. One with fixed ends and at most `unroll` turns is written out."""
        start, end = (0, start) if end is None else (start, end)
        if step < 1:
            raise ValueError(f"a kernel's loop needs a positive step, not {step}.")
        if isinstance(start, int) and isinstance(end, int) and len(range(start, end, step)) <= unroll:
            yield from range(start, end, step)
            return
        start, before, body, after = self.integer(start), self._block, self.new_name(), self.new_name()
        self._start(body, f"br {(start < end).text}, label {body}, label {after}")
        place, counter = len(self.lines), start.result(f"phi i64 [{start.name}, {before}]")
        yield counter
        following = counter.result(f"add nsw {counter.text}, {step}")
        self.lines[place] += f", [{following.name}, {self._block}]"
        self._start(after, f"br {(following < end).text}, label {body}, label {after}")

    @contextlib.contextmanager
    def when(self, condition: Mask, likely: bool | None = None) -> Iterator[None]:
        """A branch, as a `with` block. It takes a comparison of Ints, or the `any()` of one of vectors."""
        body, after = self.new_name(), self.new_name()
        weights = "" if likely is None else f', !prof !{{!"branch_weights", {_WEIGHTS[likely]}}}'
        self._start(body, f"br {condition.text}, label {body}, label {after}{weights}")
        yield
        self._start(after, f"br label {after}")

    def leave(self, status: int) -> None:
        self._start(self.new_name(), f"ret i64 {status}")

    def define(
        self, name: str, body: Callable[..., None], arguments: Sequence[Value], link: str = ""
    ) -> None:
        """A function that returns 0, unless it leaves with another status."""
        outer = self.entry, self.lines, self._block
        self.entry, self.lines, self._block = self._array_loads.copy(), [], "%start"
        body(*arguments)
        head = f"define {link} i64 @{name}({', '.join(self._table + [each.text for each in arguments])}) {{"
        lines = [head, "entry:", *self.entry, "br label %start\nstart:", *self.lines, "ret i64 0\n}"]
        self._functions[name] = "\n".join(lines)
        self.entry, self.lines, self._block = outer

    def call(self, body: Callable[..., None], *arguments: Any) -> None:
        """Call `body`, which is emitted once for arguments of these types and shapes."""
        values = [self.value(each) for each in arguments]
        forms = tuple(
            (Memory, each.holds, each.shape, each.lanes) if isinstance(each, Memory) else
            (type(each), each.element, each.width) for each in values
        )  # fmt: skip
        if (body, forms) not in self._called:
            self._called[body, forms] = name = f"function{len(self._called)}"
            self.define(name, body, [self.argument(*form) for form in forms], "internal")
        texts = self._table + [each.text for each in values]
        self.emit(f"call i64 @{self._called[body, forms]}({', '.join(texts)})")

    def argument(self, kind: Any, *form: Any) -> Any:
        """A new one for `define`, such as (Int, "i64", 0) or (Memory, "double")."""
        return kind(self, self.new_name(), *form) if kind is Memory else kind(self, *form, self.new_name())

    def call_address(self, address: Int | int, *arguments: Any) -> Int:
        """Call a C function that returns an integer. A Real is passed as one double."""
        texts = [(each.lane(0) if isinstance(each, Real) else self.value(each)).text for each in arguments]
        function = self.integer(address).converted("inttoptr", Value, "ptr", 0)
        return self.integer(0).result(f"call i64 {function.name}({', '.join(texts)})")
