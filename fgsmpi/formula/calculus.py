"""Symbolic derivatives, by reverse accumulation: only entries that can be non-zero are ever formed."""

import heapq
import math

from .graph import Graph


def gradient(graph: Graph, root: int) -> dict[int, int]:
    """The node of ∂root/∂x for each variable on which it depends."""
    adjoint = {root: graph.constant(1)}
    pending = [-root] if graph.varies[root] else []
    result = {}
    while pending:
        node = -heapq.heappop(pending)
        if graph.nodes[node][0] == "variable" and graph.value_of(adjoint[node]) != 0:
            result[graph.nodes[node][1]] = adjoint[node]
        for place, operand in enumerate(graph.operands(node)):
            if not graph.varies[operand]:
                continue
            term = graph.multiply(adjoint[node], _partial(graph, node, place))
            if operand in adjoint:
                term = graph.add(adjoint[operand], term)
            else:
                heapq.heappush(pending, -operand)
            adjoint[operand] = term
    return dict(sorted(result.items()))


def hessian(graph: Graph, slopes: dict[int, int]) -> dict[tuple[int, int], int]:
    """The upper triangle's non-zero entries."""
    return {
        (i, j): node for i, slope in slopes.items() for j, node in gradient(graph, slope).items() if j >= i
    }


def _partial(graph: Graph, node: int, place: int) -> int:
    """The derivative of a node by one of its operands."""
    operation, *operands = graph.nodes[node]
    x, other, one = operands[place], operands[-1 - place], graph.constant(1)

    def square(value: int) -> int:
        return graph.multiply(value, value)

    def inverse_root(value: int) -> int:
        return graph.divide(one, graph.apply("sqrt", value))

    match operation:
        case "add":
            return one
        case "mul":
            return other
        case "div":  # always 1/x
            return graph.scale(-1, square(node))
        case "pow" if place == 0:
            return graph.multiply(other, graph.power(x, graph.subtract(other, one)))
        case "pow":
            return graph.multiply(node, graph.apply("log", other))
        case "max":
            first_wins = graph.apply("step", graph.subtract(*operands))
            return graph.subtract(one, first_wins) if place else first_wins
        case "step":
            return graph.constant(0)
        case "abs":
            return graph.subtract(graph.apply("step", x), graph.apply("step", graph.scale(-1, x)))
        case "atan2":
            return graph.divide(graph.scale(-1 if place else 1, other), graph.add(square(x), square(other)))
        case "exp":
            return node
        case "log":
            return graph.divide(one, x)
        case "sqrt":
            return graph.divide(graph.constant(0.5), node)
        case "erf":
            return graph.scale(2 / math.sqrt(math.pi), graph.apply("exp", graph.scale(-1, square(x))))
        case "sin" | "sinh" | "cosh":
            return graph.apply({"sin": "cos", "sinh": "cosh", "cosh": "sinh"}[operation], x)
        case "cos":
            return graph.scale(-1, graph.apply("sin", x))
        case "tan":
            return graph.add(one, square(node))
        case "tanh":
            return graph.subtract(one, square(node))
        case "asin" | "acos":
            return graph.scale(1 if operation == "asin" else -1, inverse_root(graph.subtract(one, square(x))))
        case "atan":
            return graph.divide(one, graph.add(one, square(x)))
        case "asinh":
            return inverse_root(graph.add(square(x), one))
        case "acosh":
            return inverse_root(graph.subtract(square(x), one))
        case "atanh":
            return graph.divide(one, graph.subtract(one, square(x)))
    raise NotImplementedError(operation)
