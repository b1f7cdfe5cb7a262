"""How V depends on time. Halving a step cannot find a pulse that both steps jump over, so V is scanned."""

import math

import numpy as np

from fgsmpi.common.arrays import Floats
from fgsmpi.formula.function import Formula, uses_time

from .checked_matrix import CheckedMatrix
from .protocols import defines
from .setup import Setup

_FORMULA_INTERVALS, _PLUGIN_INTERVALS = 2**16, 2**10
_NEGLIGIBLE_PHASE = 1e-4


def scan(setup: Setup, x: Floats) -> Floats | None:
    """V at the points `x` over the run, (time, …); None if it does not depend on time."""
    potential, source = setup.potential, setup.potential.source
    times = np.linspace(0, setup.stop, _FORMULA_INTERVALS + 1)
    if isinstance(potential, CheckedMatrix) and not potential.is_plugin:
        if (terms := potential.matrix.driven_terms()) is None:
            return None
        points = potential.coordinates(x)
        return np.hstack([terms(np.broadcast_to(y, (len(times), len(y))), times) for y in points])
    if isinstance(source, Formula):
        if not uses_time(source):
            return None
        return np.column_stack([source.value(np.broadcast_to(y, (len(times), len(y))), times) for y in x])
    declared = getattr(source, "depends_on_time", None)
    if declared is not None and not declared:
        return None
    has_value = defines(source, "value") or defines(source, "evaluate")

    def at(time: float) -> Floats:
        if isinstance(potential, CheckedMatrix):
            return potential.element_values(x[:, : potential.own_axes], time).ravel()
        return potential.value(x, time) if has_value else potential.gradient(x, time) @ setup.width

    values = np.array([at(time) for time in np.linspace(0, setup.stop, _PLUGIN_INTERVALS + 1)])
    return values if declared or not np.allclose(values, values[0], rtol=1e-9, atol=0) else None


def resolving_step(values: Floats, setup: Setup) -> float:
    """The longest step that sees every feature of a scan.

    Once a feature is seen, halving the step cuts the error of linear interpolation to a quarter.
    """
    indices, values = np.arange(len(values)), np.nan_to_num(values, posinf=0, neginf=0)
    strides = 2 ** np.arange(1, int(math.log2(len(values) - 1)) + 1)
    errors = [
        max(
            np.abs(np.interp(indices, indices[::stride], series[::stride]) - series).max()
            for series in values.T
        )
        for stride in strides
    ]
    for finer, coarser, step in zip(errors, errors[1:], strides * setup.stop / indices[-1], strict=False):
        if finer > 0.6 * coarser and finer * step > _NEGLIGIBLE_PHASE * setup.epsilon:
            return float(step / 2)
    return math.inf
