"""Give the names in a syntax tree their meaning, and unroll its sums, into a graph."""

import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from fgsmpi.common import limits
from fgsmpi.errors import JobError, suggestion

from .graph import FUNCTIONS, Graph
from .parser import DECIMAL_COMMA, Tree, normalise, parse

Definitions = Mapping[str, str | Sequence[str]]
_ALIASES = {"ln": "log"} | {f"arc{name[1:]}": name for name in FUNCTIONS if name[0] == "a" and name != "abs"}
_RECIPROCALS = {"sech": "cosh", "csch": "sinh", "coth": "tanh", "sec": "cos", "csc": "sin", "cot": "tan"}
_ARITY = (
    dict.fromkeys([*FUNCTIONS, *_ALIASES, *_RECIPROCALS, "log2", "log10", "erfc", "heaviside"], 1)
    | dict.fromkeys(["min", "max", "atan2", "pow"], 2)
    | dict.fromkeys(["sum", "prod"], 4)
)
_USUAL_SLIPS = {
    "e": "For e^x write exp(x).",
    "p": "Only an expectation has momenta.",
    **dict.fromkeys(["mass", "mu"], "Give it in parameters. (m is the dimension.)"),
    **dict.fromkeys("iIj", "Formulas are real. An index needs a sum(term, i, first, last)."),
}
_NUMBERED = re.compile(r"([xp])([1-9][0-9]{0,8})")
_FIRST_AXES = {"x": ("x", 1), "y": ("x", 2), "z": ("x", 3), "p": ("p", 1)}


def _axis_variable(name: str, variables: Collection[str]) -> tuple[str, int] | None:
    match = _NUMBERED.fullmatch(name)
    found = (match[1], int(match[2])) if match else _FIRST_AXES.get(name)
    return found if found and found[0] in variables else None


def _is_reserved(name: str, variables: Collection[str]) -> bool:
    if name in ("m", "epsilon"):
        return bool(variables)
    return name == "pi" or name in variables or _axis_variable(name, variables) is not None


def _names(tree: Tree, bound: frozenset[str] = frozenset()) -> Iterator[tuple[str, str]]:
    """("call" or "name", name) for every function and free name."""
    children: list[Tree] = []
    match tree:
        case ("name", name) if name not in bound:
            yield "name", name
        case ("index", name, indices):
            yield "name", name
            children = indices
        case ("call", "sum" | "prod", [term, ("name", counter), *ends]):
            yield from _names(term, bound | {counter})
            children = ends
        case ("call", name, arguments):
            yield "call", name
            children = arguments
        case ("chain", first, rest):
            children = [first, *(operand for _, operand in rest)]
        case ("power" | "negate", *operands):
            children = operands
    for child in children:
        yield from _names(child, bound)


def _plain_names(parameters: Mapping[str, Any]) -> dict[str, Any]:
    return {normalise(name).strip(): value for name, value in parameters.items()}


def check_names(text: str, variables: Collection[str], parameters: Mapping[str, Any]) -> None:
    """Report every undefined name at once. `variables` holds some of "x", "p" and "t"."""
    parameters = _plain_names(parameters)
    problems = [
        f"the parameter {name} hides a built-in name. Rename it."
        for name in parameters
        if _is_reserved(name, variables)
    ]
    for role, name in dict.fromkeys(_names(parse(text))):
        defined = name in parameters or _is_reserved("epsilon" if name == "ε" else name, variables)
        if role == "call" and name not in _ARITY:
            advice = f"To multiply, write {name}*(…)." if defined else suggestion(name, _ARITY)
            problems.append(f"{name} is not a known function. {advice}")
        elif role == "name" and not defined:
            known = [*parameters, *variables, "pi", *(["m", "epsilon"] if variables else [])]
            advice = f"Write {name}(…)." if name in _ARITY else suggestion(name, known)
            problems.append(f"{name} is not defined. {_USUAL_SLIPS.get(name, advice)}")
    if problems:
        raise JobError(" ".join(problems[:10]))


def _texts(definition: str | Sequence[str]) -> Sequence[str]:
    return [definition] if isinstance(definition, str) else definition


def check_definitions(
    definitions: Definitions, variables: Collection[str], parameters: Mapping[str, Any]
) -> None:
    known = _plain_names(parameters)
    for name, definition in _plain_names(definitions).items():
        if not name.isidentifier() or name in known or _is_reserved(name, variables):
            raise JobError(f"{name!r} cannot name a definition: it is in use, or is no name. Rename it.")
        for text in _texts(definition):
            try:
                if early := sorted({used for _, used in _names(parse(text))} & {*definitions} - {*known}):
                    raise JobError(f"{early[0]} is not defined yet. A definition may use those before it.")
                check_names(text, variables, known)
            except JobError as error:
                raise JobError(f"in the definition of {name}, {error}") from None
        known[name] = definition


def least_dimension(
    text: Any, variables: Collection[str], parameters: Mapping[str, Any], definitions: Definitions
) -> tuple[int, int]:
    """The highest axis that a formula names; and, if it runs to `m`, the longest list that it indexes.

    `text` may also be lists of formulas and numbers.
    """
    own = set(_formulas_in(text))
    texts = [*own, *(each for definition in definitions.values() for each in _texts(definition))]
    names = {name for each in texts for role, name in _names(parse(each)) if role == "name"}
    if "m" in names:
        axes = [found[1] for name in names if (found := _axis_variable(name, variables))]
        lists = [
            len(value) for name, value in parameters.items() if name in names and isinstance(value, list)
        ]
        return max(axes, default=1), max(lists, default=1)
    binder = Binder(variables, parameters, limits.DIMENSION, 1 / math.e, definitions)
    for each in sorted(own):
        binder.bind(parse(each))
    return binder.highest_axis, 1


def _formulas_in(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    for entry in value if isinstance(value, list) else ():
        yield from _formulas_in(entry)


def constant(text: str) -> float:
    check_names(text, (), {})
    binder = Binder((), {}, 0, 0.0)
    return float(binder.graph.nodes[binder.bind(parse(text))][1])


class _Defined(NamedTuple):
    node: int


class Binder:
    """Variables 0 … m−1 of the graph are positions, and m … 2m−1 momenta."""

    def __init__(
        self,
        variables: Collection[str],
        parameters: Mapping[str, Any],
        dimension: int,
        epsilon: float,
        definitions: Definitions | None = None,
    ):
        self.graph = Graph()
        self.highest_axis = 1
        self._variables = variables
        self._dimension = dimension
        built_in = {"pi": math.pi, "m": dimension, "epsilon": epsilon, "ε": epsilon}
        self._values = built_in | _plain_names(parameters)
        for name, definition in _plain_names(definitions or {}).items():
            nodes = [_Defined(self.bind(parse(text))) for text in _texts(definition)]
            self._values[name] = nodes[0] if isinstance(definition, str) else nodes

    def bind(self, tree: Tree) -> int:
        graph = self.graph
        graph.charge()
        match tree:
            case ("number", value):
                return graph.constant(value)
            case ("name", name):
                return self._lookup(name, [])
            case ("index", name, indices):
                return self._lookup(name, [self._integer(index, f"an index of {name}") for index in indices])
            case ("negate", operand):
                return graph.scale(-1, self.bind(operand))
            case ("power", base, exponent):
                return graph.power(self.bind(base), self.bind(exponent))
            case ("chain", first, rest):
                combine = {"+": graph.add, "-": graph.subtract, "*": graph.multiply, "/": graph.divide}
                node = self.bind(first)
                for symbol, operand in rest:
                    node = combine[symbol](node, self.bind(operand))
                return node
        return self._call(tree[1], tree[2])

    def _integer(self, tree: Tree, role: str) -> int:
        value = self.graph.value_of(self.bind(tree))
        if value is None or not value.is_integer():
            raise JobError(f"{role} must be a constant whole number.")
        return int(value)

    def _lookup(self, name: str, indices: list[int]) -> int:
        if name in self._values:
            value: Any = self._values[name]
            for index in indices:
                if not isinstance(value, list):
                    raise JobError(f"{name} has too many indices: it is not a list there.")
                if not 1 <= index <= len(value):
                    raise JobError(f"{name}[{index}] does not exist: its indices run from 1 to {len(value)}.")
                value = value[index - 1]
            if isinstance(value, list):
                raise JobError(f"{name} is a list. Pick an entry, as in {name}[1].")
            return value.node if isinstance(value, _Defined) else self.graph.constant(value)
        if indices and (name not in ("x", "p") or len(indices) > 1):
            raise JobError(f"{name} cannot be indexed like that.")
        found = (name, indices[0]) if indices else _axis_variable(name, self._variables)
        if found is None:
            return self.graph.node("time")
        kind, axis = found
        if not self._dimension:
            raise JobError(f"{kind}[{axis}] does not exist: without [initial], a job has no axis of its own.")
        if not 1 <= axis <= self._dimension:
            raise JobError(f"{kind}[{axis}] does not exist: axes run from 1 to {self._dimension}.")
        self.highest_axis = max(self.highest_axis, axis)
        return self.graph.node("variable", axis - 1 + (self._dimension if kind == "p" else 0))

    def _call(self, name: str, arguments: list[Tree]) -> int:
        graph = self.graph
        if len(arguments) != _ARITY[name]:
            advice = f" {DECIMAL_COMMA}" if len(arguments) > _ARITY[name] else ""
            raise JobError(f"{name} takes {_ARITY[name]} argument(s), not {len(arguments)}.{advice}")
        if name in ("sum", "prod"):
            return self._series(name, *arguments)
        nodes = [self.bind(argument) for argument in arguments]
        if name in _RECIPROCALS:
            return graph.divide(graph.constant(1), graph.apply(_RECIPROCALS[name], *nodes))
        if name in ("log2", "log10"):
            return graph.scale(1 / math.log(int(name[3:])), graph.apply("log", *nodes))
        if name == "erfc":
            return graph.subtract(graph.constant(1), graph.apply("erf", *nodes))
        if name == "heaviside":
            above, below = (graph.apply("step", graph.scale(sign, *nodes)) for sign in (1, -1))
            return graph.scale(0.5, graph.add(graph.constant(1), graph.subtract(above, below)))
        if name == "min":
            return graph.scale(-1, graph.apply("max", *(graph.scale(-1, node) for node in nodes)))
        return graph.power(*nodes) if name == "pow" else graph.apply(_ALIASES.get(name, name), *nodes)

    def _series(self, name: str, term: Tree, counter: Tree, first: Tree, last: Tree) -> int:
        if counter[0] != "name" or counter[1] in self._values or _is_reserved(counter[1], self._variables):
            raise JobError(f"write {name}(term, i, first, last), with a name for i that is not yet in use.")
        low, high = (self._integer(end, f"each end of a {name}") for end in (first, last))
        if high - low > limits.FORMULA_OPERATIONS:
            raise JobError(f"a {name} is past the limit of {limits.FORMULA_OPERATIONS} operations.")
        combine = self.graph.add if name == "sum" else self.graph.multiply
        node = self.graph.constant(0 if name == "sum" else 1)
        for value in range(low, high + 1):
            self._values[counter[1]] = value
            node = combine(node, self.bind(term))
        self._values.pop(counter[1], None)
        return node
