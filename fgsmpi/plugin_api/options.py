"""The base of every kind: a pydantic model of its keys, which builds the object that does the work."""

import inspect
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal, Self, get_args, get_origin

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)
from pydantic.fields import FieldInfo
from pydantic_core import core_schema

from fgsmpi.common import limits
from fgsmpi.errors import JobError
from fgsmpi.formula.binding import least_dimension

from .encodings import without_invisibles
from .key_types import Number, OnePerAxis, Positive, Unit, Variables, shown, without_units


@dataclass(frozen=True)
class SystemDefaults:
    """What a potential or an initial state says about the rest of the job."""

    dimension: int | None = None
    epsilon: float | None = None
    mass: float | list[float] | None = None
    frozen_exponent: float | list[float] | None = None
    units: Literal["atomic"] | None = None
    """For a potential: the job then needs no `system.units`."""
    mass_weighted: bool = False
    """For a potential: whether each coordinate is a length times the root of a mass."""

    def __post_init__(self) -> None:
        for name in ("mass", "frozen_exponent"):
            if isinstance(value := getattr(self, name), tuple | np.ndarray):
                object.__setattr__(self, name, np.asarray(value).tolist())


class Table(BaseModel):
    """A table of a job."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @field_validator("*", mode="before")
    @classmethod
    def _choices_in_any_case(cls, value: Any, info: ValidationInfo) -> Any:
        if info.field_name is None:
            return value
        annotation = cls.model_fields[info.field_name].annotation
        for arm in (annotation, *get_args(annotation)) if isinstance(value, str) else ():
            if get_origin(arm) is Literal:
                return next((name for name in get_args(arm) if same_name(str(name), value)), value)
        return value

    @field_validator("*", mode="before")
    @classmethod
    def _units_on_plain_floats(cls, value: Any, info: ValidationInfo) -> Any:
        if info.field_name is None:  # as for a default that pydantic 2.12 validates
            return value
        field = cls.model_fields[info.field_name]
        converts_itself = any(isinstance(marker, Unit | BeforeValidator) for marker in field.metadata)
        if field.annotation in (float, float | None, list[float], list[float] | None) and not converts_itself:
            return without_units(value, None, info)
        return value


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", without_invisibles(name)).strip().lower().replace("_", "-")


def same_name(first: str, second: str) -> bool:
    return _folded(first) == _folded(second)


class Options(Table):
    """Subclass this for each kind. The docstring's first line and the fields appear in `fgs-mpi plugins`."""

    def build(self, setup: Any) -> Any:
        """The Potential, Sampler or observable, given a Setup. A ValueError here refuses the job."""
        raise ValueError(f"{type(self).__name__} must define build(self, setup).")

    def prepare(self) -> Self:
        """For a potential: work that must be done once, such as relaxing a geometry.

        It runs on one rank. Return a copy with the findings in its fields; every rank gets that copy,
        and the result stores it. It is called on such a copy too, which it should return as it is.
        It may take one argument, a SharedWork.
        """
        return self

    def system_defaults(self) -> SystemDefaults:
        return SystemDefaults()

    def suggest_frozen_exponent(self, setup: Any) -> float | list[float] | None:
        """For an initial state whose width depends on ε or the dimension: γ, if nothing else sets it.

        `setup` has the system alone. Round the answer, so that every machine gets the same.
        """
        return None


class ObservableOptions(Options):
    """The keys that every observable has."""

    best_power: ClassVar[float | None] = None
    """The sampling power that suits it, if `build` calls methods of `setup.initial`; else 1 is assumed."""
    default_max_prefactor: ClassVar[float | None] = None
    """For `sampling.max_prefactor`, if escaping trajectories are to be discarded unless the job says."""

    name: str | None = Field(None, description="its group in the result; the kind by default")
    times: Annotated[list[Number] | None, Unit("time")] = Field(None, description="when to observe")
    every: Annotated[Positive | None, Unit("time")] = Field(
        None, description="observe at 0, every, 2 every, … up to time.stop"
    )
    tolerance: Positive | None = Field(None, description="add trajectories until the error bar is below this")

    def dataset_units(self, dimension: int) -> dict[str, str]:
        """By dataset, as in {"value": "length^-1 time^-1"}: factors with spaces between them, or "1".

        The words length, time, energy, mass and momentum stand for the job's own units, and energy_unit
        for the potential's.
        """
        return {}

    def suggest_stop(self, setup: Any) -> float | None:
        """`time.stop`, for a job that gives none. `setup` has the potential. Round the answer."""
        return None

    @field_validator("name")
    @classmethod
    def _fit_for_a_group(cls, name: str | None) -> str | None:
        if name is None:
            return None
        name = without_invisibles(name)
        if "\ufffd" in name:
            raise ValueError(f"{name!r} has a character that could not be decoded. Save the job as UTF-8.")
        letters = name.replace("\u200c", "").replace("\u200d", "")
        if unfit := [character for character in letters if character == "/" or not character.isprintable()]:
            raise ValueError(f"{name!r} cannot name a group, because it holds {unfit[0]!r}. Take that out.")
        if name.strip() in ("", ".", "..", "diagnostics"):
            raise ValueError(f"{name!r} cannot name a group: it is empty or reserved. Choose another name.")
        if len(name) > limits.NAME_CHARACTERS:
            raise ValueError(f"longer than the limit of {limits.NAME_CHARACTERS} characters.")
        return name

    @model_validator(mode="after")
    def _one_way_to_say_when(self) -> Self:
        if self.times is not None and self.every is not None:
            raise ValueError("give times or every, not both.")
        if self.times == []:
            raise ValueError("times is empty.")
        return self


def defaults_of(options: Options) -> SystemDefaults:
    defaults = options.system_defaults()
    if not isinstance(defaults, SystemDefaults):
        raise JobError(
            f"{type(options).__name__}.system_defaults must return an fgsmpi.SystemDefaults, "
            f"not {shown(defaults)}."
        )
    return defaults


def sets_stop(options: Options) -> bool:
    return getattr(type(options), "suggest_stop", None) is not ObservableOptions.suggest_stop


def tolerance_of(options: Options) -> float | None:
    """The error bar at which to stop. None also if the kind has a `tolerance` of its own meaning."""
    if not isinstance(options, ObservableOptions):
        return None
    redefined = any(
        "tolerance" in {*vars(base), *inspect.get_annotations(base)}
        for base in type(options).__mro__
        if base is not ObservableOptions
    )
    aliased = any(field.alias == "tolerance" for field in type(options).model_fields.values())
    return None if redefined or aliased else options.tolerance


@dataclass(frozen=True)
class Component:
    """A validated table with a `kind`. As the type of an option, it is an initial state of any kind."""

    kind: str
    options: Options

    def table(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            **self.options.model_dump(exclude_none=True, by_alias=True, warnings=False),
        }

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: Any) -> Any:
        return core_schema.with_info_plain_validator_function(
            lambda table, info: table if isinstance(table, cls) else info.context["read_initial"](table),
            serialization=core_schema.plain_serializer_function_ser_schema(cls.table),
        )


def _markers(field: FieldInfo) -> list[Any]:
    optional = [arm for arm in get_args(field.annotation) if get_origin(arm) is Annotated]
    in_list = get_origin(field.annotation) in (list, dict)
    return [*field.metadata, *(marker for arm in optional if not in_list for marker in arm.__metadata__)]


def dimension_clues(table: BaseModel, path: str) -> Iterator[tuple[str, str, int]]:
    """(key, "exactly" or "at least" or "perhaps", dimension) for each list and formula in a table."""
    definitions = {}
    for name, field in type(table).model_fields.items():
        value, key = getattr(table, name), f"{path}.{name}"
        for marker in _markers(field) if value is not None else ():
            if marker is OnePerAxis and isinstance(value, list):
                yield key, "exactly", len(value)
            elif isinstance(marker, Variables) and name == "definitions":
                definitions = value
            elif isinstance(marker, Variables):
                try:
                    least, likely = least_dimension(
                        value, marker.names.split(), getattr(table, "parameters", {}), definitions
                    )
                except JobError as error:
                    raise JobError(f"{key}: {error}") from None
                yield from ((key, "at least", least), (key, "perhaps", likely))
        for index, entry in enumerate(value if isinstance(value, list) else [value], 1):
            inner = entry.options if isinstance(entry, Component) else entry
            if isinstance(inner, BaseModel):
                yield from dimension_clues(inner, f"{key}[{index}]" if isinstance(value, list) else key)
    if isinstance(table, Options) and (dimension := defaults_of(table).dimension):
        yield path, "exactly", dimension
