"""The tables of a job that no plugin defines. None stands for a default that depends on the rest."""

import contextlib
import datetime
import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter

from fgsmpi.common import limits
from fgsmpi.errors import suggestion
from fgsmpi.plugin_api.key_types import Count, Number, Positive, PositivePerAxis, Unit, shown
from fgsmpi.plugin_api.options import Table, same_name
from fgsmpi.units.quantities import DIMENSIONS, read_unit

_UNITS = {"s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_AMOUNT = r"(\d+\.?\d*)\s*(sec|min|[smhd])\s*"


def seconds(duration: Any) -> float:
    """A wall time: "30s", "1h30m", "01:30:00", Slurm's "2-12:00:00", or a number of seconds."""
    text = str(duration).strip().lower()[:100]
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", text):
        return sum(
            float(part or 0) * unit for part, unit in zip(clock.groups(), (86400, 3600, 60, 1), strict=True)
        )
    if re.fullmatch(r"\d+\.?\d*", text):
        return float(text)
    if text and not re.sub(_AMOUNT, "", text):
        return sum(float(amount) * _UNITS[unit] for amount, unit in re.findall(_AMOUNT, text))
    raise ValueError(f'expected a time such as "30s", "15m", "2h" or "01:30:00", not {shown(duration)}.')


def _duration(value: Any) -> str:
    seconds(value)
    return str(value) if isinstance(value, str | datetime.time) else f"{value}s"


def _batch(value: Any) -> int | str:
    if isinstance(value, str) and same_name(value, "all"):
        return "all"
    with contextlib.suppress(ValueError):
        if (count := TypeAdapter(Count).validate_python(value)) > 0:
            return int(count)
    raise ValueError(f'expected a number of trajectories, or "all", not {shown(value)}.')


def checked_output_units(units: dict[str, str]) -> dict[str, str]:
    quantities = ("time", "energy", "length", "mass")
    for quantity, unit in units.items():
        if quantity not in quantities:
            raise ValueError(f"{quantity[:60]} is not a known key. {suggestion(quantity, quantities)}")
        if read_unit(unit).dimension not in (None, DIMENSIONS[quantity]):
            raise ValueError(f"{shown(unit)} is not a unit of {quantity}.")
    return {quantity: unit.strip() for quantity, unit in units.items()}


def _first_order(order: int) -> int:
    if order != 1:
        raise ValueError('this method has no second order; only "herman-kluk" has. Leave this key out.')
    return order


class System(Table):
    units: Literal["atomic"] | None = None
    epsilon: Annotated[Positive | None, Unit("1")] = None
    mass: Annotated[PositivePerAxis | None, Unit("mass")] = None
    dimension: Annotated[Count, Field(ge=1, le=limits.DIMENSION)] | None = None


class Sampling(Table):
    trajectories: Count = Field(16384, ge=1)
    seed: Count = Field(0, ge=0, lt=2**63)
    sequence: Literal["sobol", "random"] = "sobol"
    replicas: Count = Field(16, ge=4, le=limits.REPLICAS)
    estimator: str = "unbiased"
    """The paper's is "plain". It is also the older way to name a method."""
    order: Annotated[Count, AfterValidator(_first_order)] = 1
    batch: Annotated[int | Literal["all"] | None, BeforeValidator(_batch)] = None
    frozen_exponent: Annotated[PositivePerAxis | None, Unit("1 / length^2")] = None
    power: Annotated[Positive, Field(le=2), Unit("1")] | None = None
    max_prefactor: Annotated[Number, Field(gt=1), Unit("1")] | None = None


class Time(Table):
    stop: Annotated[Number, Field(ge=0), Unit("time")]
    step: Annotated[Positive | None, Unit("time")] = None
    integrator: Literal["symplectic4", "verlet", "rk4"] = "symplectic4"


class OpenTime(Time):
    """As it is read. An observable may yet say when to stop."""

    stop: Annotated[Annotated[Number, Field(ge=0)] | None, Unit("time")] = None  # type: ignore[assignment]


class MethodTable(Table):
    """A table that one method alone has. Its `tolerance` bounds the observation of the table's name."""

    tolerance: Any = None

    def dimension_clues(self) -> list[tuple[str, str, int]]:
        """As `options.dimension_clues` gives them, for what no per-axis key shows."""
        return []


class Output(Table):
    file: str | None = None
    checkpoint_every: Annotated[str, BeforeValidator(_duration)] = "15m"
    units: Annotated[dict[str, str], AfterValidator(checked_output_units)] | None = None


COMMON_TABLES: dict[str, type[Table]] = {
    "system": System,
    "sampling": Sampling,
    "time": OpenTime,
    "output": Output,
}
