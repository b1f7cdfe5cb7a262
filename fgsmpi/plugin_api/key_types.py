"""Types for options. Wherever a number is expected, a constant formula such as "1/96" will do.

So will a number with a unit, such as "20 fs", in a job that has units.
"""

import math
import numbers
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, NamedTuple, TypeAlias, cast

import numpy as np
from pydantic import AfterValidator, BeforeValidator, PlainSerializer, ValidationInfo
from pydantic_core import core_schema

from fgsmpi.common import limits
from fgsmpi.errors import JobError
from fgsmpi.formula.binding import check_definitions, check_names, constant
from fgsmpi.units.quantities import DIMENSIONS, Dimension, read_quantity, read_unit

_NUMBER_TIMES_NAME = re.compile(r"[-+.\deE\s*/]*[*/]\s*(\w+)")
_UNIT_IN_FORMULA = re.compile(r"\d\s*\*?\s*(m?eV|[fp]s|Å|angstrom|bohr|hartree|amu|cm|kcal|kJ)\b")


def shown(value: Any) -> str:
    text = (
        "a table"
        if isinstance(value, Mapping)
        else str(value).lower()
        if isinstance(value, bool)
        else repr(value)
    )
    return text if len(text) <= 60 else f"{text[:57]}..."


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


class TypedQuantity(NamedTuple):
    """A number that was typed with a unit. It is judged once the job's unit system is known."""

    key: str
    text: str
    dimension: Dimension | None
    expected: str | None


def without_units(value: Any, unit: str | None, info: ValidationInfo, depth: int = 0) -> Any:
    """Each number with a unit, in lists and tables too, as a plain one: in `unit`, else in atomic units."""
    if isinstance(value, list | tuple) and depth < 10:
        return [without_units(entry, unit, info, depth + 1) for entry in value]
    if isinstance(value, Mapping) and depth < 10:
        return {name: without_units(entry, unit, info, depth + 1) for name, entry in value.items()}
    if not isinstance(value, str) or (quantity := read_quantity(value)) is None:
        return value
    own = read_unit(unit or "1", DIMENSIONS)
    if (typed := (info.context or {}).get("quantities")) is not None:
        typed.append(TypedQuantity(info.field_name or "", value[:60], quantity.dimension, unit))
    elif unit and quantity.dimension not in (None, own.dimension):
        raise ValueError(f"{shown(value)} has the wrong dimension. Expected {unit}.")
    return quantity.value / own.value


@dataclass(frozen=True)
class Unit:
    """Marks the unit of a key's plain numbers: `Annotated[Positive, Unit("eV / angstrom")]`.

    The words length, time, energy, mass and momentum stand for the job's own units, and "1" for none.
    A number that is typed with another unit is converted, or refused if its dimension differs.
    """

    unit: str

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        return core_schema.with_info_before_validator_function(
            lambda value, info: without_units(value, self.unit, info), handler(source)
        )


def _taking_units(check: Callable[[Any], Any], unit: str | None = None) -> BeforeValidator:
    return BeforeValidator(lambda value, info: check(without_units(value, unit, info)))


def _spectral_energy(value: Any, info: ValidationInfo) -> float | str:
    """The potential's energy unit is not known before it is built, so a typed unit stays, as hartrees."""
    plain = without_units(value, "energy", info)
    return f"{plain!r} hartree" if isinstance(value, str) and isinstance(plain, float) else _number(plain)


def _parameters(table: Any) -> Any:
    """In a table with a parameter me, "2*me" must not pass for two electron masses."""
    for name, value in table.items() if isinstance(table, Mapping) else ():
        factor = _NUMBER_TIMES_NAME.match(value) if isinstance(value, str) else None
        if factor and factor[1] in table and read_quantity(value):
            raise ValueError(
                f"{name} uses {factor[1]}, but a parameter cannot name another. Use the formula."
            )
    return table


def _number(value: Any) -> float:
    if isinstance(value, str):
        return constant(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"expected a number, not {shown(value)}.")
    if not abs(cast(float, value)) < 1e308:
        raise ValueError("expected a finite number.")
    return float(value)


def _positive(value: Any) -> Any:
    if np.min(value) <= 0:
        raise ValueError(f"must be positive, not {shown(value)}.")
    return value


def _count(value: Any) -> int:
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return int(value)
    number = _number(value)
    if not number.is_integer():
        raise ValueError(f"expected a whole number, not {shown(value)}.")
    return int(number)


def _per_axis(value: Any) -> float | list[float]:
    if not _is_list(value):
        return _number(value)
    if not len(value):
        raise ValueError("the list is empty. Give one number, or one for each axis.")
    return [_number(entry) for entry in value]


def _nested(value: Any, depth: int = 0) -> Any:
    return [_nested(entry, depth + 1) for entry in value] if _is_list(value) and depth < 8 else _number(value)


def _complex(value: Any) -> complex:
    if isinstance(value, complex):
        value = [value.real, value.imag]
    if _is_list(value) and len(value) != 2:
        raise ValueError(f"expected a number or [re, im], not {shown(value)}.")
    return complex(*map(_number, value)) if _is_list(value) else complex(_number(value))


def _grid(value: Any) -> list[Any]:
    if not _is_list(value) or not any(map(_is_list, value)):
        raise ValueError("expected a list with [low, high, points] for each axis, as in [[-1, 1, 256]].")
    axes: list[Any] = []
    for axis in value:
        if _is_list(axis) and len(axis) != 3:
            raise ValueError(
                f"an axis is [low, high, points], or one number to slice there, not {shown(axis)}."
            )
        axes.append(
            [_number(axis[0]), _number(axis[1]), _count(axis[2])] if _is_list(axis) else _number(axis)
        )
        if _is_list(axis) and not (axes[-1][0] < axes[-1][1] and axes[-1][2] >= 2):
            raise ValueError(f"{shown(axis)} needs low < high and at least 2 points.")
    if math.prod(axis[2] for axis in axes if _is_list(axis)) > limits.GRID_POINTS:
        raise ValueError(
            f"past the limit of {limits.GRID_POINTS:.0e} grid points. Slice some axes, or use fewer."
        )
    return axes


def path_in_job(value: Any, directory: Path) -> Path:
    if not isinstance(value, str | Path) or not str(value).strip():
        raise ValueError(f"expected a path, not {shown(value)}.")
    if any(character == "\\" or character < " " for character in str(value)):
        raise ValueError(
            f"{str(value)!r} has backslashes, or what TOML made of them. Separate folders with /."
        )
    try:
        return directory / Path(value).expanduser()
    except RuntimeError:
        raise ValueError(f"{value} names a home directory that is not known.") from None


def _existing_file(value: Any, info: ValidationInfo) -> Path:
    path = path_in_job(value, (info.context or {}).get("directory", Path.cwd()))
    try:
        if path.is_file():
            return path.resolve()
    except OSError as error:
        raise ValueError(f"cannot read {shown(value)}: {error.strerror}.") from None
    raise ValueError(f"there is no file {path}. Paths are relative to the job file.")


class OnePerAxis:
    """Marks a field whose length, when it is a list, is the dimension."""


def formula_text(value: Any) -> str:
    if callable(value):
        raise ValueError("a formula is text. For a Python function, write a plugin.")
    return value if isinstance(value, str) else repr(_number(value))


def _definitions(table: Any) -> dict[str, str | list[str]]:
    if not isinstance(table, Mapping):
        raise ValueError(f'expected a table, as in {{ r = "sqrt(x^2 + y^2)" }}, not {shown(table)}.')
    return {
        str(name): list(map(formula_text, value)) if _is_list(value) else formula_text(value)
        for name, value in table.items()
    }


@dataclass(frozen=True)
class Variables:
    """Marks a formula: `Annotated[str, Variables("x t")]`. Declare `parameters` before such a field.

    On a field named `definitions`, it marks a table of formulas, which the fields after it may use.
    """

    names: str

    def _check(self, value: Any, info: ValidationInfo) -> Any:
        parameters, definitions = info.data.get("parameters"), info.data.get("definitions")
        # Names cannot be judged if the parameters are wrong themselves.
        is_blind = parameters is None and (info.context or {}).get("gave_parameters")
        if info.field_name == "definitions":
            table = None if value is None else _definitions(value)
            if table and not is_blind:
                check_definitions(table, self.names.split(), parameters or {})
            return table
        text = formula_text(value)
        if is_blind:
            return text
        try:
            defined = dict(definitions) if isinstance(definitions, Mapping) else {}
            check_names(text, self.names.split(), defined | (parameters or {}))
        except JobError:
            if (unit := _UNIT_IN_FORMULA.search(text)) and unit[1] not in (parameters or {}):
                raise ValueError(
                    f"a formula cannot hold the unit {unit[1]}. "
                    f'Give that number a name, as in parameters = {{ a = "2 {unit[1]}" }}.'
                ) from None
            raise
        return text

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        return core_schema.with_info_before_validator_function(self._check, handler(source))


Number: TypeAlias = Annotated[float, _taking_units(_number)]
Positive: TypeAlias = Annotated[Number, AfterValidator(_positive)]
Count: TypeAlias = Annotated[int, _taking_units(_count, "1")]
ComplexNumber: TypeAlias = Annotated[
    complex, _taking_units(_complex), PlainSerializer(lambda value: [value.real, value.imag])
]
PerAxis: TypeAlias = Annotated[float | list[float], _taking_units(_per_axis), OnePerAxis]
PositivePerAxis: TypeAlias = Annotated[PerAxis, AfterValidator(_positive)]
Numbers: TypeAlias = Annotated[Any, _taking_units(_nested)]
"""A number, or lists of them to any depth."""
Parameters: TypeAlias = Annotated[dict[str, Numbers], BeforeValidator(_parameters)]
SpectralEnergy: TypeAlias = Annotated[float | str, BeforeValidator(_spectral_energy)]
"""An energy whose plain numbers are in the potential's `energy_unit`. See `Setup.in_energy_unit`."""
GridAxes: TypeAlias = Annotated[list[Any], _taking_units(_grid, "length"), OnePerAxis]
FilePath: TypeAlias = Annotated[Path, BeforeValidator(_existing_file)]
"""A file that the job reads. Its contents count as part of the job."""
