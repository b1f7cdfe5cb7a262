"""A Python function or a Potential, given in place of a job's `potential` table."""

import inspect
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from fgsmpi.common.arrays import Floats
from fgsmpi.errors import JobError

from .hooks import hookimpl
from .options import Options
from .protocols import Potential, defines

KIND = "python-object"


def _takes_time(function: Callable[..., Any]) -> bool:
    """A second argument that has a default is a parameter of V, unless it is called t or time."""
    try:
        _, second, *_ = inspect.signature(function).parameters.values()
    except ValueError:  # It has one argument, or is compiled and has no signature.
        return False
    is_required = second.default is second.empty
    is_positional = second.kind in (second.POSITIONAL_ONLY, second.POSITIONAL_OR_KEYWORD)
    return is_positional and (is_required or second.name in ("t", "time"))


class _Function(Potential):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self.depends_on_time = function, None if _takes_time(function) else False

    def value(self, x: Floats, t: float) -> Floats:
        value = self._function(x) if self.depends_on_time is False else self._function(x, t)
        if np.shape(value) == x.shape == (len(x), 1):  # In one dimension, x**2 keeps the axis of x.
            return np.asarray(value)[:, 0]
        if value is not None and np.shape(value) != (len(x),):
            raise JobError(
                f"potential: the function returned the shape {np.shape(value)} for x of the shape {x.shape}. "
                "It must give a value for each row of x, whose coordinates are x[:, 0], x[:, 1], …."
            )
        return value


def as_plugin(potential: Any) -> Any:
    """A plugin whose kind KIND builds this potential; None if it is neither a function nor a Potential."""
    is_object = isinstance(potential, Potential) or any(
        defines(potential, name) for name in ("value", "gradient", "evaluate")
    )
    if not is_object and not callable(potential):
        return None
    if isinstance(potential, type):
        raise JobError(f"potential: {potential.__name__} is a class. Give an instance of it.")

    class PythonPotential(Options):
        def build(self, setup: Any) -> Any:
            return potential if is_object else _Function(potential)

    return SimpleNamespace(__name__=KIND, fgsmpi_potentials=hookimpl(lambda: {KIND: PythonPotential}))
