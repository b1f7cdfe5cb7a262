"""Check what a plugin returns where it enters, and say which plugin is to blame."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fgsmpi.common.arrays import Floats
from fgsmpi.errors import FgsError, RunError

from .observables import Field
from .protocols import Packets


def _own_copy(argument: Any) -> Any:
    if isinstance(argument, Packets):
        return Packets(_own_copy(argument.position), _own_copy(argument.momentum), argument.time)
    if isinstance(argument, Field):
        return Field(_own_copy(argument.value), _own_copy(argument.gradient))
    if type(argument) in (list, tuple):
        return type(argument)(map(_own_copy, argument))
    if type(argument) is dict:
        return {key: _own_copy(value) for key, value in argument.items()}
    return argument.copy(order="K") if isinstance(argument, np.ndarray) else argument


def call(label: str, method: Callable[..., Any], *arguments: Any) -> Any:
    """The plugin gets copies, so that `x -= centre` in it moves no trajectory."""
    try:
        with np.errstate(all="ignore"):
            return method(*map(_own_copy, arguments))
    except FgsError:
        raise
    except Exception as error:
        error.add_note(f"This was raised in {label}.")
        raise


def as_array(label: str, returned: Any) -> Any:
    if returned is None:
        raise RunError(f"{label} returned None. Is a return missing?")
    try:
        return np.asarray(returned)
    except ValueError:
        raise RunError(f"{label} returned parts of different shapes; expected one array.") from None


def shaped(label: str, returned: Any, shape: tuple[int, ...], real: bool = False) -> Any:
    """`returned` as an array of exactly this shape."""
    array = as_array(label, returned)
    if array.dtype.kind not in ("biuf" if real else "biufc"):
        advice = " If the imaginary part is zero or not wanted, take .real." * (array.dtype.kind == "c")
        raise RunError(
            f"{label} returned {array.dtype} values; expected {'real ' if real else ''}numbers.{advice}"
        )
    if array.shape != shape:
        raise RunError(f"{label} returned the shape {array.shape}; expected {shape}.")
    return array if array.dtype.kind in "fc" else array.astype(float)


def unpacked(label: str, returned: Any, names: str, count: int) -> list[Any]:
    """The arrays of a method that returns several, each with `count` rows."""
    expected = names.count(",") + 1
    stacked = isinstance(returned, np.ndarray) and returned.ndim == 3 and returned.shape[1] == count
    if not (stacked or isinstance(returned, tuple | list)) or len(returned) != expected:
        found = "one array" if isinstance(returned, np.ndarray) else type(returned).__name__
        raise RunError(f"{label} must return {expected} arrays ({names}), not {found}.")
    return list(returned)


def columns(label: str, returned: Any) -> dict[str, Any]:
    """`returned` as named arrays of one length."""
    if not isinstance(returned, Mapping):
        raise RunError(f"{label} returned {type(returned).__name__}; expected a dict of columns.")
    arrays = {name: as_array(label, column) for name, column in returned.items()}
    if len(shapes := {array.shape for array in arrays.values()}) > 1 or any(len(s) != 1 for s in shapes):
        raise RunError(f"{label} returned the shapes {sorted(shapes)}; expected columns of one length.")
    return arrays


def finite(
    label: str, array: Any, position: Floats | None = None, time: float | None = None, advice: str = ""
) -> Any:
    with np.errstate(all="ignore"):
        if np.isfinite(array.sum()) or np.isfinite(array).all():
            return array
    where = "" if time is None else f" at t = {time:.6g}"
    if position is not None:
        where += f" for x = {point_text(position[np.argwhere(~np.isfinite(array))[0][0]])}"
    raise RunError(f"{label} returned NaN or infinity{where}.{advice}")


def point_text(point: Floats) -> str:
    return "[" + ", ".join(f"{value:.6g}" for value in point[:12]) + (", …]" if len(point) > 12 else "]")
