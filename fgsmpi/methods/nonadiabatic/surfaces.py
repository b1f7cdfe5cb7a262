"""The potential's matrix as the stepping kernel sees it: a sparse linear map of some features.

The features are the coordinates, which are the job's own axes and each bath's collective one; a plugin's
elements; and any other functions that the terms have. So a linear vibronic model needs only the map.
A buffer has a row for each feature's value, and then one for its weight in Σ D_ab V_ba.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fgsmpi.common.arrays import Floats
from fgsmpi.formula import calculus
from fgsmpi.formula.compiled import NativeForce
from fgsmpi.formula.graph import Graph, Program
from fgsmpi.formula.matrix import COMMON
from fgsmpi.jit import PAIR, WIDTH, aligned_zeros
from fgsmpi.plugin_api.checked_matrix import CheckedMatrix
from fgsmpi.propagation.plugin_force import PluginForce

_PYTHON_DOUBLES = 300_000
"""In all lanes. Calls into Python want long arrays."""


class Sparse(NamedTuple):
    """Row r has the terms from starts[r] to starts[r + 1]."""

    starts: Any
    offsets: Any
    coefficients: Any


def _sparse(rows: Any, columns: Any, values: Floats, count: int, stride: int) -> Sparse:
    order = np.argsort(rows, kind="stable")
    return Sparse(np.searchsorted(rows[order], np.arange(count + 1)), columns[order] * stride, values[order])


class Tables(NamedTuple):
    elements: Any
    """(element, row or column or part), of those that vary: real, then imaginary, then the common one."""
    real_count: int
    constants: Any
    forward: Sparse
    """From the features' values to the elements."""
    backward: Sparse
    """From the elements of D to the features' weights."""
    matrix: Any
    """(N, N, part, lane). The elements that do not vary are there from the start."""
    density: Any
    values: Any
    weights: Any
    earlier: Any
    """The values at the present place, but at the last step's time."""
    slopes: Any
    """∇ Σ D_ab V_ba, by coordinate."""
    coordinate_count: int
    has_functions: bool


class Surfaces:
    def __init__(self, potential: CheckedMatrix, row_doubles: int) -> None:
        """`row_doubles` is the size of a trajectory's state."""
        matrix, graph, coordinates = potential.matrix, potential.matrix.graph, potential.coordinate_count
        self.parts, variables = 1 + matrix.is_complex, coordinates + len(potential.elements)
        nodes = dict.fromkeys(node for _, node, _ in matrix.terms)
        functions = [node for node in nodes if graph.nodes[node][0] not in ("constant", "variable")]
        feature = {node: graph.nodes[node][1] for node in nodes if graph.nodes[node][0] == "variable"}
        feature |= {node: row for row, node in enumerate(functions, variables)}
        count, has_functions = variables + len(functions), bool(functions) or potential.is_plugin
        if potential.is_plugin:
            fitting = _PYTHON_DOUBLES // (row_doubles + count * (3 + potential.own_axes))
            self.lanes = PAIR * (min(fitting, 1024) // PAIR | 1)
        else:
            self.lanes = (3 * PAIR if row_doubles < 64 else PAIR) if functions else WIDTH

        varying = [term for term in matrix.terms if term[1] in feature]
        elements = [*sorted({term[0] for term in varying} - {COMMON}, key=lambda e: e[::-1]), COMMON]
        place = {element: index for index, element in enumerate(elements)}
        constants, fixed = np.zeros(len(elements)), aligned_zeros(matrix.size, matrix.size, self.parts, WIDTH)
        for (a, b, part), _, value in (term for term in matrix.terms if term[1] not in feature):
            if (a, b, part) in place:
                constants[place[a, b, part]] += value
            else:
                fixed[a, b, part] += value
                fixed[b, a, part] = fixed[a, b, part] * (1 - 2 * part)
        rows = np.array([place[term[0]] for term in varying], np.int64)
        columns = np.array([feature[term[1]] for term in varying], np.int64)
        coefficients, buffer = np.array([term[2] for term in varying]), aligned_zeros(2 * count, self.lanes)
        self.tables = Tables(
            elements=np.array(elements, np.int64),
            real_count=sum(not part for *_, part in elements[:-1]),
            constants=constants,
            forward=_sparse(rows, columns, coefficients, len(elements), self.lanes),
            backward=_sparse(columns, rows, coefficients, count, WIDTH),
            matrix=fixed,
            density=aligned_zeros(len(elements), WIDTH),
            values=buffer[:count],
            weights=buffer[count:],
            earlier=aligned_zeros(count, self.lanes),
            slopes=aligned_zeros(coordinates, self.lanes) if has_functions else buffer[count:],
            coordinate_count=coordinates,
            has_functions=has_functions,
        )
        self.plugin: _PluginFeatures | None = None
        self.addresses = 0, 0
        """Of the force functions that give the values beyond the coordinates, and the slopes."""
        if has_functions:
            programs = _programs(graph, functions, coordinates, count)
            if potential.is_plugin:
                self.plugin = _PluginFeatures(potential, self.tables, buffer, programs)
                self.addresses = self.plugin.address, self.plugin.address
            else:
                self._code = [NativeForce(p.instructions, p.outputs, self.lanes, None) for p in programs]
                self.addresses = self._code[0].address, self._code[1].address


def _programs(
    source: Graph, functions: Sequence[int], coordinates: int, count: int
) -> tuple[Program, Program]:
    """For the functions' values and for the slopes, from the rows of the buffer."""
    graph = Graph()
    nodes = graph.copy_in(source, functions, {})
    weights = [graph.node("variable", count + row) for row in range(count)]
    weighted = graph.sum(
        (1.0, graph.multiply(w, f)) for w, f in zip(weights[::-1], nodes[::-1], strict=False)
    )
    slopes = calculus.gradient(graph, weighted)
    totals = [graph.add(weights[k], slopes.get(k, graph.constant(0))) for k in range(coordinates)]
    return graph.program(nodes), graph.program(totals)


class _PluginFeatures(PluginForce):
    """Both force functions of a potential in Python, which the address of their output tells apart."""

    _potential: CheckedMatrix

    def __init__(self, potential: CheckedMatrix, tables: Tables, buffer: Floats, programs: Any) -> None:
        first = tables.coordinate_count
        outputs: Any = [tables.values[first:], tables.earlier[first:], tables.slopes]
        super().__init__(potential, None, buffer, outputs, {})
        self._weights, self._programs = tables.weights[first:][: len(potential.elements)], programs
        self._place: Any = None
        self._gradients = np.zeros(0)

    def _fill(self, number: int, time: float, count: int) -> None:
        potential, out, rows = self._potential, self._buffers[number], self._positions[:, :count].T
        live = np.flatnonzero(np.isfinite(rows[:, : potential.own_axes]).all(axis=1))
        x, out[:] = rows[live, : potential.own_axes], np.nan
        if not len(live):
            return
        result = self._programs[number == 2](rows[live], time)
        if number < 2:
            result = np.hstack([potential.element_values(x, time), result])
        else:
            if self._place != (place := (time, x.tobytes())):  # A hop asks twice more at the same place.
                self._gradients, self._place = (
                    np.ascontiguousarray(potential.element_gradients(x, time)),
                    place,
                )
            weights = np.ascontiguousarray(self._weights[:, live].T)
            result[:, : potential.own_axes] += np.sum(self._gradients * weights[:, None], axis=2)
        out[:, live] = result.T
