"""An expression graph in which equal subexpressions are one node, and constants fold.

Nodes are indices, and operands come before their users, so no pass needs recursion.
"""

import math
import operator
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from fgsmpi.common import limits
from fgsmpi.common.arrays import Floats
from fgsmpi.errors import JobError

Instruction = tuple[Any, ...]
"""("constant", value), ("variable", row), ("time",), or an operation and the indices of its operands."""
LEAVES = ("constant", "variable", "time")


def _erf(x: Any) -> Any:
    from scipy.special import erf

    return erf(x)


_CIRCULAR = ("sin", "cos", "tan", "asin", "acos", "atan")
FUNCTIONS = ("exp", "log", "sqrt", "abs", "erf", *_CIRCULAR, *(f"{name}h" for name in _CIRCULAR))
_NUMPY: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in (*FUNCTIONS, "atan2", "pow") if name != "erf"},
    "erf": _erf,
    "add": operator.add,
    "mul": operator.mul,
    "div": np.divide,
    "max": np.maximum,
    "step": lambda x: np.greater(x, 0) * 1.0,
}


class Graph:
    def __init__(self) -> None:
        self.nodes: list[Instruction] = []
        self.varies: list[bool] = []
        """Whether each node depends on a variable; time is none."""
        self._index: dict[Instruction, int] = {}
        self._work = 0

    def charge(self) -> None:
        self._work += 1
        if len(self.nodes) > limits.FORMULA_OPERATIONS or self._work > 5 * limits.FORMULA_OPERATIONS:
            raise JobError(
                "the formula, with its derivatives, "
                f"is past the limit of {limits.FORMULA_OPERATIONS} operations."
            )

    def node(self, *instruction: Any) -> int:
        self.charge()
        if instruction not in self._index:
            self._index[instruction] = len(self.nodes)
            self.nodes.append(instruction)
            operands = self.operands(len(self.nodes) - 1)
            self.varies.append(instruction[0] == "variable" or any(self.varies[node] for node in operands))
        return self._index[instruction]

    def operands(self, node: int) -> tuple[int, ...]:
        return () if self.nodes[node][0] in LEAVES else self.nodes[node][1:]

    def constant(self, value: float) -> int:
        if not math.isfinite(value):
            raise JobError(
                "a constant part of the formula is not a finite real number: "
                "it passes the limit of 1e308, divides by zero, or is a root or logarithm of a negative."
            )
        return self.node("constant", float(value) + 0.0)

    def value_of(self, node: int) -> float | None:
        return self.nodes[node][1] if self.nodes[node][0] == "constant" else None

    def apply(self, operation: str, *operands: int) -> int:
        values = [self.value_of(operand) for operand in operands]
        if None in values:
            return self.node(operation, *operands)
        with np.errstate(all="ignore"):
            return self.constant(_NUMPY[operation](*values))

    def split(self, node: int) -> tuple[float, int | None]:
        """A node as a constant times the rest."""
        operation, *operands = self.nodes[node]
        if operation == "constant":
            return operands[0], None
        if operation == "mul" and (factor := self.value_of(operands[0])) is not None:
            return factor, operands[1]
        return 1.0, node

    def scale(self, factor: float, node: int | None) -> int:
        own, rest = (1.0, None) if node is None else self.split(node)
        factor *= own
        if rest is None or factor == 0:
            return self.constant(factor)
        return rest if factor == 1 else self.node("mul", self.constant(factor), rest)

    def add(self, a: int, b: int) -> int:
        (left, a_rest), (right, b_rest) = self.split(a), self.split(b)
        if a_rest == b_rest:
            return self.scale(left + right, a_rest)
        return b if left == 0 else a if right == 0 else self.node("add", min(a, b), max(a, b))

    def subtract(self, a: int, b: int) -> int:
        return self.add(a, self.scale(-1, b))

    def multiply(self, a: int, b: int) -> int:
        (left, a_rest), (right, b_rest) = self.split(a), self.split(b)
        if a_rest is None or b_rest is None:
            return self.scale(left * right, b_rest if a_rest is None else a_rest)
        return self.scale(left * right, self.node("mul", min(a_rest, b_rest), max(a_rest, b_rest)))

    def divide(self, a: int, b: int) -> int:
        if self.value_of(a) is not None and self.value_of(b) is not None:
            return self.apply("div", a, b)
        return self.multiply(a, self.apply("div", self.constant(1), b))

    def power(self, base: int, exponent: int) -> int:
        value = self.value_of(exponent)
        if value is None or self.value_of(base) is not None:
            return self.apply("pow", base, exponent)
        if abs(value) > limits.EXPONENT:
            raise JobError(f"the exponent {value:g} is past the limit of {limits.EXPONENT}.")
        if value < 0:
            return self.power(self.divide(self.constant(1), base), self.constant(-value))
        if value == 0.5:
            return self.apply("sqrt", base)
        if not value.is_integer():
            return self.apply("pow", base, exponent)
        result = self.constant(1)
        for bit in f"{int(value):b}":
            result = self.multiply(result, result)
            if bit == "1":
                result = self.multiply(result, base)
        return result

    def sum(self, terms: Iterable[tuple[float, int]]) -> int:
        """Of nodes, each after its weight."""
        return reduce(self.add, (self.scale(weight, node) for weight, node in terms), self.constant(0))

    def needed(self, outputs: Iterable[int], given: Container[int] = ()) -> list[int]:
        """The nodes that `outputs` depend on, operands first. The search ends at those that are `given`."""
        found, stack = set(), list(outputs)
        while stack:
            node = stack.pop()
            if node not in found:
                found.add(node)
                stack += () if node in given else self.operands(node)
        return sorted(found)

    def copy_in(self, source: "Graph", roots: Sequence[int], given: Mapping[int, int]) -> list[int]:
        """Expressions of another graph. `given` maps some of its nodes to those that take their place."""
        nodes = dict(given)
        combine = {"add": self.add, "mul": self.multiply}
        for node in source.needed(roots, given):
            operation, *rest = source.nodes[node]
            if node in given:
                continue
            if operation in LEAVES:
                nodes[node] = self.node(operation, *rest)
            else:
                operands = (nodes[operand] for operand in rest)
                nodes[node] = combine.get(operation, partial(self.apply, operation))(*operands)
        return [nodes[root] for root in roots]

    def program(self, outputs: Sequence[int]) -> "Program":
        """Nodes are ordered by their last variable, so that a term is near its derivatives."""
        last: dict[int, int] = {}
        for node in self.needed(outputs):
            own = self.nodes[node][1] if self.nodes[node][0] == "variable" else -1
            last[node] = max((last[operand] for operand in self.operands(node)), default=own)
        order = sorted(last, key=last.__getitem__)
        place = {node: index for index, node in enumerate(order)}
        instructions = [
            (self.nodes[node][0], *(place[operand] for operand in self.operands(node)))
            if self.operands(node)
            else self.nodes[node]
            for node in place
        ]
        return Program(instructions, [place[node] for node in outputs])


class Program:
    """Straight-line instructions for some outputs of a graph."""

    def __init__(self, instructions: list[Instruction], outputs: list[int]) -> None:
        self.instructions = instructions
        self.outputs = outputs
        self._last_use = {
            operand: index
            for index, (operation, *operands) in enumerate(instructions)
            if operation not in LEAVES
            for operand in operands
        } | dict.fromkeys(outputs, len(instructions))

    def __call__(self, variables: Floats, time: Any = 0.0) -> Floats:
        """Evaluate with NumPy: (…, variable) to (…, output)."""
        values: dict[int, Any] = {}
        with np.errstate(all="ignore"):
            for index, (operation, *rest) in enumerate(self.instructions):
                if operation == "variable":
                    values[index] = variables[..., rest[0]]
                elif operation in LEAVES:
                    values[index] = rest[0] if rest else time
                else:
                    values[index] = _NUMPY[operation](*(values[operand] for operand in rest))
                    for operand in rest:
                        if self._last_use[operand] == index:
                            values.pop(operand, None)
        result = np.empty((len(self.outputs), *variables.shape[:-1]))
        for row, output in enumerate(self.outputs):
            result[row] = values[output]
        return np.moveaxis(result, 0, -1)
