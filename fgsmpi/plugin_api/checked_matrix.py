"""A potential of several electronic states, built in or a plugin's, in the form that a Setup holds."""

import itertools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from fgsmpi.common.arrays import Floats
from fgsmpi.errors import JobError
from fgsmpi.formula.function import Formula
from fgsmpi.formula.matrix import Matrix, as_matrix
from fgsmpi.formula.oscillators import Oscillators

from . import differences
from .guards import as_array, point_text, shaped
from .interruption import InterruptiblePotential

_ASYMMETRY = 1e-8


class CheckedMatrix(InterruptiblePotential):
    """The variables of `matrix` are the job's own axes, each bath's collective coordinate, and then the
    `elements` of a plugin's matrix. One surface counts as a matrix of one state."""

    takes_matrices = True

    def __init__(self, kind: str, source: Any, widths: Floats, baths: Sequence[Oscillators] = ()) -> None:
        """`widths` are those of the job's own axes."""
        super().__init__(kind, source, widths)
        self.baths, self.own_axes = baths, len(widths)
        self.coordinate_count = self.own_axes + len(baths)
        self.is_plugin = not isinstance(source, Matrix | Formula)
        self.elements = np.zeros((0, 3), np.int64)
        self.is_surface = isinstance(source, Formula)
        if self.is_plugin:
            source = self._plugins_matrix()
        self.matrix = (as_matrix(source, len(widths)) if isinstance(source, Formula) else source).with_baths(
            baths
        )

    def with_baths(self, baths: Sequence[Oscillators], widths: Floats) -> Self:
        return type(self)(self.kind, self.source, self._widths, baths)

    def _plugins_matrix(self) -> Matrix:
        """Its value at the origin, which need not be finite, shows its size and whether it is complex."""
        x = np.zeros((1, self.own_axes))
        first = as_array(self.label, self._value(x, 0.0)) if self._has & {"value", "evaluate"} else x[:, 0]
        self.is_surface, self._is_real = first.ndim < 2, first.dtype.kind != "c"
        matrix = Matrix(1 if self.is_surface else first.shape[-1], self.own_axes)
        pairs = itertools.combinations_with_replacement(range(matrix.size), 2)
        elements = [(a, b, part) for a, b in pairs for part in range(1 if self._is_real or a == b else 2)]
        for variable, (a, b, part) in enumerate(elements, self.coordinate_count):
            matrix.add(a, b, matrix.graph.node("variable", variable), 1j**part)
        self.elements = np.array(elements)
        return matrix

    def value(self, x: Floats, t: float = 0.0) -> Floats:
        """Where one surface is asked for: the mean of the states."""
        if self.is_surface and x.shape[1] == self.own_axes:
            return super().value(x, t)
        return np.einsum("nii->n", self.matrices(x, t)).real / self.matrix.size

    def _listed(self, part: str, returned: Any, x: Floats, *shape: int) -> Floats:
        """The `elements` of Hermitian matrices, along the last dimension."""
        size = self.matrix.size
        found = shaped(f"{self.label}, for its {part},", returned, (*shape, size, size), self._is_real)
        excess = np.abs(found - found.swapaxes(-1, -2).conj())
        if (wrong := excess > _ASYMMETRY * np.abs(found).max((-1, -2), keepdims=True)).any():
            point, *_, a, b = np.argwhere(wrong)[0]
            raise JobError(
                f"the {part} of {self.label} is not Hermitian at x = {point_text(x[point])}: the elements "
                f"({a + 1}, {b + 1}) and ({b + 1}, {a + 1}) are not each other's conjugates."
            )
        rows, columns, imaginary = self.elements.T
        return np.where(imaginary, found[..., rows, columns].imag, found[..., rows, columns].real)

    def element_values(self, x: Floats, t: float) -> Floats:
        """Of a plugin: (n, element), from the job's own axes."""
        return (
            self.value(x, t)[:, None]
            if self.is_surface
            else self._listed("value", self._value(x, t), x, len(x))
        )

    def element_gradients(self, x: Floats, t: float) -> Floats:
        """Of a plugin: (n, axis, element)."""
        if self.is_surface:
            return self.gradient(x, t)[..., None]
        if not self._has & {"gradient", "evaluate"}:
            return differences.gradient(lambda y: self.element_values(y, t), x, self._steps).swapaxes(1, 2)
        returned = self._ask("gradient", x, t) if "gradient" in self._has else self._together(x, t)[1]
        return self._listed("gradient", returned, x, *x.shape)

    def coordinates(self, x: Floats) -> Floats:
        """From all axes, (n, m), to the job's own and each bath's collective coordinate."""
        edges = np.cumsum([self.own_axes, *(len(bath.couplings) for bath in self.baths)])
        own, *parts, _ = np.split(np.ascontiguousarray(x), edges, axis=1)
        sums = (np.sum(part * bath.couplings, axis=1) for part, bath in zip(parts, self.baths, strict=True))
        return np.column_stack([own, *sums])

    def matrices(self, x: Floats, t: float) -> Any:
        """V, (n, N, N), without the baths' own potential energy."""
        variables = self.coordinates(x)
        if self.is_plugin:
            variables = np.hstack([variables, self.element_values(x[:, : self.own_axes], t)])
        return self.matrix.value(variables, t)
