"""Check the attributes and methods of what a plugin builds, before any of them is used."""

import inspect
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fgsmpi.errors import JobError
from fgsmpi.formula.function import Formula

from . import observables as forms
from .key_types import shown
from .protocols import defines

_POTENTIAL_METHODS = dict.fromkeys(["value", "gradient", "hessian", "evaluate"], "x, t")
_SAMPLER_METHODS = {
    "points": "u",
    "weighted_points": "u",
    "wigner_points": "u",
    "log_density": "q, p",
    "log_overlap": "q, p",
    "wavefunction": "x",
}
_OBSERVABLE_METHODS: dict[type, dict[str, str]] = {
    forms.LinearObservable: {"values": "packets"},
    forms.SeriesObservable: {"transform": "times, series"},
    forms.PairObservable: {"ratios": "bra, ket"},
    forms.PolynomialObservable: {"polynomials": "packets"},
    forms.GridObservable: {},
    forms.FormulaObservable: {},
    forms.MarginalObservable: {},
    forms.PacketsObservable: {},
}
PUBLIC_FORMS = tuple(_OBSERVABLE_METHODS)


def check_potential_attributes(label: str, potential: Any, dimension: int) -> None:
    if not any(defines(potential, name) for name in ("value", "gradient", "evaluate")):
        raise JobError(f"{label} defines none of value, gradient and evaluate.{_build_advice(potential)}")
    _check_own_methods(label, potential, _POTENTIAL_METHODS)
    expect = _Expectations(label, potential)
    expect(
        "difference_step",
        "a positive number, or one for each axis",
        lambda step: step is None or np.all(np.broadcast_to(step, dimension).astype(float) > 0),
    )
    expect(
        "energy_unit",
        'a name and a number, as in ("eV", 27.2114)',
        lambda unit: not unit or (len(unit) == 2 and isinstance(unit[0], str) and _is_positive(unit[1])),
    )
    expect("depends_on_time", "True, False or None", lambda flag: flag is None or _is_flag(flag))


def check_sampler_attributes(label: str, sampler: Any, dimension: int) -> None:
    drawing = ["weighted_points"] if defines(sampler, "weighted_points") else ["points", "log_density"]
    if missing := [name for name in (*drawing, "log_overlap") if not defines(sampler, name)]:
        raise JobError(f"{label} does not define {' or '.join(missing)}.{_build_advice(sampler)}")
    _check_own_methods(label, sampler, _SAMPLER_METHODS)
    expect = _Expectations(label, sampler)
    expect(
        "uniforms",
        "a whole number above 0",
        lambda count: count is None or (isinstance(count, numbers.Integral) and int(count) >= 0),
    )
    shapes = [(dimension,), (dimension,), (dimension, dimension)]
    expect(
        "exact_gaussian",
        "a position (m), a momentum (m) and an exponent matrix (m, m)",
        lambda parts: parts is None or [np.shape(part) for part in parts] == shapes,
    )


def check_observable_attributes(label: str, observable: Any, dimension: int) -> None:
    bases = [base for base in _OBSERVABLE_METHODS if isinstance(observable, base)]
    # A subclass of the base alone is a form that some method has brought.
    if not isinstance(observable, forms.Observable):
        known = ", ".join(base.__name__ for base in _OBSERVABLE_METHODS)
        raise JobError(f"{label} is none of fgsmpi's {known}.{_build_advice(observable)}")
    for base in bases:
        for name, arguments in _OBSERVABLE_METHODS[base].items():
            method = getattr(observable, name)
            if getattr(method, "__func__", None) is getattr(base, name):
                raise JobError(f"{label} is a {base.__name__}, and must define {name}(self, {arguments}).")
            _check_method(label, name, method, arguments)
    expect = _Expectations(label, observable)
    expect("axes", 'a dict from names to coordinates, as in {"k": [1, 2, 3]}', _are_axes)
    expect("every", "None, 0 or an interval", lambda every: every in (None, 0) or _is_positive(every))
    expect("defaults", "a dict from keys to values", lambda defaults: isinstance(defaults, Mapping))
    expect(
        "units",
        'a dict from datasets to names, as in {"value": "eV"}',
        lambda units: all(isinstance(text, str) for pair in units.items() for text in pair),
        only_if=isinstance(observable, forms.SeriesObservable),
    )
    for flag in ("is_autocorrelation", "is_energy", "normalised", "uses_gradient"):
        expect(flag, "True or False", _is_flag, only_if=any(hasattr(base, flag) for base in bases))
    if isinstance(observable, forms.GridObservable):
        _check_grid(label, observable, dimension)
    if isinstance(observable, forms.FormulaObservable):
        expect("formula", "an fgsmpi.Formula", lambda formula: isinstance(formula, Formula))
        expect(
            "grid",
            "None, or an fgsmpi.Grid with a span for each axis",
            lambda grid: (
                grid is None or (len(grid.shape) == len(grid.spans) == dimension and not grid.in_momentum)
            ),
        )
    if isinstance(observable, forms.MarginalObservable):
        expect(
            "along",
            "variables of different axes, from 0",
            lambda along: 0 < len({k % dimension for k in along if k in range(2 * dimension)}) == len(along),
        )
        expect(
            "grid",
            "an fgsmpi.Grid with a span for each of those axes",
            lambda grid: len(grid.shape) == len(grid.spans) == len(observable.along),
        )


def _check_grid(label: str, observable: forms.GridObservable, dimension: int) -> None:
    grid = getattr(observable, "grid", None)
    if not isinstance(grid, forms.Grid):
        raise JobError(
            f"{label} needs the attribute grid = fgsmpi.Grid([[low, high, points], …]), not {shown(grid)}."
        )
    if len(grid.spans) != dimension:
        raise JobError(
            f"{label} has a grid of {len(grid.spans)} axes in {dimension} dimension(s). "
            "Give [low, high, points], or one number to slice there, for each axis."
        )
    if grid.in_momentum and observable.uses_gradient:
        raise JobError(f"{label} has a grid in momentum, where there is no gradient. Unset uses_gradient.")
    if forms.is_quadratic(observable):
        _check_method(label, "form", observable.form, "bra, ket")


class _Expectations:
    """Refuses an attribute that fails its test, or is so wrong that the test itself fails."""

    def __init__(self, label: str, built: Any) -> None:
        self._label, self._built = label, built

    def __call__(self, name: str, expected: str, test: Callable[[Any], Any], only_if: bool = True) -> None:
        value = getattr(self._built, name, None)
        try:
            if not only_if or test(value):
                return
        except (TypeError, ValueError, AttributeError):
            pass
        found = "a method" if inspect.ismethod(value) else shown(value)
        raise JobError(f"{self._label} has {name} = {found}; expected {expected}.")


def _is_flag(value: Any) -> bool:
    return value in (None, False, True)


def _is_positive(value: Any) -> bool:
    return bool(0 < value < math.inf)


def _are_axes(axes: Any) -> bool:
    return all(
        isinstance(name, str)
        and name
        and "/" not in name
        and np.ndim(values) == 1
        and np.asarray(values).dtype.kind in "biufcUS"
        for name, values in axes.items()
    )


def _build_advice(built: Any) -> str:
    if built is None:
        return " Its build returned None: is a return missing?"
    if isinstance(built, type):
        return f" Its build returned the class {built.__name__}: return {built.__name__}(…)."
    return f" Its build returned {shown(built)}." if type(built).__module__ in ("builtins", "numpy") else ""


def _check_own_methods(label: str, built: Any, methods: Mapping[str, str]) -> None:
    for name, arguments in methods.items():
        if defines(built, name):
            advice = _build_advice(built) if isinstance(built, type) else ""
            _check_method(label, name, getattr(built, name), arguments, advice)


def _check_method(label: str, name: str, method: Any, arguments: str, advice: str = "") -> None:
    try:
        inspect.signature(method, follow_wrapped=False).bind(*arguments.split(", "))
    except ValueError:
        pass  # A compiled function may have no signature to check.
    except TypeError:
        raise JobError(f"{label} must have {name} as a method {name}(self, {arguments}).{advice}") from None
