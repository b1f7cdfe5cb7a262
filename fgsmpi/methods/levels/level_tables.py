"""The tables of a `[levels]` job."""

from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter

from fgsmpi import Count, PerAxis, Positive, SpectralEnergy, Unit
from fgsmpi.common import limits
from fgsmpi.job.tables import MethodTable, Sampling, Time
from fgsmpi.plugin_api.key_types import formula_text, shown
from fgsmpi.plugin_api.options import same_name


class LevelsSampling(Sampling):
    trajectories: Count = Field(32, ge=1)


class LevelsTime(Time):
    stop: Annotated[Positive | None, Unit("time")] = None  # type: ignore[assignment]
    """None until the normal modes are known."""


def _states(value: Any) -> str | list[list[int]]:
    for name in ("fundamentals", "overtones"):
        if isinstance(value, str) and same_name(value, name):
            return name
    try:
        states = TypeAdapter(list[list[Count]]).validate_python(value)
    except ValueError:
        raise ValueError(
            'expected "fundamentals", "overtones", or a list of quanta for each state, as in '
            f"[[1, 0], [0, 2]], not {shown(value)}."
        ) from None
    if not 0 < len(states) <= limits.LEVELS or len(set(map(len, states))) > 1 or not states[0]:
        raise ValueError(f"expected 1 to {limits.LEVELS} states, each with a number for every mode.")
    if not all(0 <= count <= limits.QUANTA for state in states for count in state):
        raise ValueError(f"quanta run from 0 to {limits.QUANTA}.")
    if len(set(map(tuple, states))) < len(states):
        raise ValueError("a state is listed twice.")
    if not any(map(any, states)):
        raise ValueError("the ground state is always computed, as the zero point. List an excited one.")
    return states


def _components(value: Any) -> list[str]:
    parts = value if isinstance(value, list | tuple) else [value]
    if not 1 <= len(parts) <= 3:
        raise ValueError(f"expected one to three formulas, one for each component, not {len(parts)}.")
    return list(map(formula_text, parts))


def _positive_energy(value: float | str) -> float | str:
    if float(str(value).split()[0]) <= 0:
        raise ValueError("must be positive.")
    return value


class Levels(MethodTable):
    states: Annotated[str | list[list[int]], BeforeValidator(_states)] = "fundamentals"
    position: Annotated[PerAxis, Unit("length")] = 0.0
    tolerance: Annotated[SpectralEnergy, AfterValidator(_positive_energy)] | None = None
    action_scale: Annotated[Positive, Field(le=1), Unit("1")] | None = None
    dipole: Annotated[list[str], BeforeValidator(_components)] | None = None

    def dimension_clues(self) -> list[tuple[str, str, int]]:
        return [] if isinstance(self.states, str) else [("levels.states[1]", "exactly", len(self.states[0]))]
