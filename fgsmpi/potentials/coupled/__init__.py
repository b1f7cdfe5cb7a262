"""The potentials `coupled` and `vibronic`: matrices over diabatic electronic states."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field, TypeAdapter, ValidationInfo, field_validator

from fgsmpi import FilePath, Number, Options, Parameters, Setup, SystemDefaults, Unit, Variables
from fgsmpi.formula.binding import Binder
from fgsmpi.formula.matrix import Matrix
from fgsmpi.formula.parser import parse

from ..formulas import warn_of_m_as_mass
from .vibronic_files import modes_file, read_model

_TRIAL_POINTS = 256


class _Elements(Variables):
    """Marks a square matrix of formulas and numbers."""

    def _check(self, value: Any, info: ValidationInfo) -> Any:
        rows = value.tolist() if isinstance(value, np.ndarray) else value
        if not (isinstance(rows, list | tuple) and rows) or not all(
            isinstance(row, list | tuple) and len(row) == len(rows) for row in rows
        ):
            raise ValueError('expected a square list of rows, as in [["x", 0.1], [0.1, "-x"]].')
        number = TypeAdapter(Annotated[Number, Unit("energy")])
        check_formula = super()._check

        def element(entry: Any, a: int, b: int) -> Any:
            try:
                text = check_formula(entry, info)
                return text if isinstance(entry, str) else float(entry)
            except ValueError as error:
                try:
                    return number.validate_python(entry, context=info.context)
                except ValueError:
                    raise ValueError(f"in row {a}, column {b}, {error}") from None

        return [[element(entry, a, b) for b, entry in enumerate(row, 1)] for a, row in enumerate(rows, 1)]


class CoupledOptions(Options):
    """A Hermitian matrix of formulas of x and t, over diabatic electronic states."""

    parameters: Parameters = Field({}, description="numbers and lists that the formulas may name")
    definitions: Annotated[dict[str, str | list[str]] | None, Variables("x t")] = Field(
        None, description="named formulas, or lists of them; each may use those before it"
    )
    matrix: Annotated[Any, _Elements("x t")] = Field(description="the real part of V, which is symmetric")
    imaginary: Annotated[Any, _Elements("x t")] = Field(
        None, description="its imaginary part, which is antisymmetric"
    )

    def build(self, setup: Setup) -> Matrix:
        binder = Binder(("x", "t"), self.parameters, setup.dimension, setup.epsilon, self.definitions)
        matrix, graph = Matrix(len(self.matrix), setup.dimension, binder.graph), binder.graph
        if self.imaginary and len(self.imaginary) != matrix.size:
            raise ValueError(f"imaginary has {len(self.imaginary)} rows, but matrix has {matrix.size}.")
        for key, unit, sign in (("matrix", 1, 1), ("imaginary", 1j, -1))[: 1 + bool(self.imaginary)]:
            rows = getattr(self, key)
            texts = dict.fromkeys(entry for row in rows for entry in row if isinstance(entry, str))
            nodes: dict[Any, int] = {text: binder.bind(parse(text)) for text in texts}
            for text in texts:
                warn_of_m_as_mass(text, setup)
            for a, b in zip(*map(np.ndarray.tolist, np.triu_indices(matrix.size)), strict=True):
                upper, lower = (
                    nodes[e] if e in nodes else graph.constant(e) for e in (rows[a][b], rows[b][a])
                )
                if not _same(matrix, upper, graph.scale(sign, lower), setup):
                    raise ValueError(
                        f"V is not Hermitian: {key} must be {'anti' * (sign < 0)}symmetric, but has "
                        f"{rows[a][b]} in row {a + 1}, column {b + 1}"
                        + f", and {rows[b][a]} in row {b + 1}, column {a + 1}" * (a != b)
                        + "."
                    )
                matrix.add(a, b, upper, unit)
        return matrix


def _same(matrix: Matrix, first: int, second: int, setup: Setup) -> bool:
    """Whether two nodes agree at points of many sizes, and times through the run."""
    if first == second:
        return True
    random = np.random.default_rng(0)
    x = random.normal(size=(_TRIAL_POINTS, setup.dimension)) * np.geomspace(1e-2, 1e2, _TRIAL_POINTS)[:, None]
    values = matrix.graph.program([first, second])(x, setup.stop * random.random(_TRIAL_POINTS))
    floor = 1e-12 * np.median(np.nan_to_num(abs(values)))
    return np.allclose(values[:, 0], values[:, 1], 1e-7, floor, equal_nan=True)


class VibronicOptions(Options):
    """A vibronic coupling model, in mass-weighted normal modes and atomic units."""

    file: FilePath = Field(description="SHARC's LVC.template, or an MCTDH operator with electronic states")
    normal_modes: FilePath | None = Field(
        None, validate_default=True, description="for SHARC: its V0.txt; by default the file that it names"
    )

    @field_validator("file")
    @classmethod
    def _known_format(cls, file: Path) -> Path:
        if modes_file(file) is None:
            read_model(file, None)
        return file

    @field_validator("normal_modes")
    @classmethod
    def _named_by_the_template(cls, given: Path | None, info: ValidationInfo) -> Path | None:
        """As a key, that file's contents count as part of the job."""
        if (file := info.data.get("file")) is None or (named := modes_file(file)) is None:
            if given and file:
                raise ValueError("only a template of SHARC has such a file. Leave this key out.")
            return None
        if not (path := given or named).is_file():
            raise ValueError(f"{file.name} names {named.name}, which is not beside it. Give its path here.")
        return path.resolve()

    def system_defaults(self) -> SystemDefaults:
        omega = read_model(self.file, self.normal_modes).frequencies
        return SystemDefaults(len(omega), 1.0, 1.0, omega, units="atomic", mass_weighted=True)

    def build(self, setup: Setup) -> Matrix:
        model = read_model(self.file, self.normal_modes)
        matrix, (low, high) = model.matrix(), map(setup.frequency_text, np.sort(model.frequencies)[[0, -1]])
        setup.notes.append(
            f"{self.file.name}: {matrix.size} states, and {setup.dimension} modes from {low} to {high}"
        )
        setup.notes += [f"{self.file.name}: {note}" for note in model.notes]
        return matrix
