"""Whether a run can afford to estimate the method's own error, and what it then says of it."""

import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from fgsmpi.common.arrays import Floats
from fgsmpi.diagnostics.method_error import NAME
from fgsmpi.diagnostics.noise import first_time
from fgsmpi.engine import Ensemble, Findings, Schedule
from fgsmpi.formula.higher import operations
from fgsmpi.model.checked_observable import CheckedObservable
from fgsmpi.plugin_api import observables as forms
from fgsmpi.propagation.correction import products_a_drift

from .second_order import LARGEST_BLOCK

LIMIT = 0.2
_PROBES = (32, 16, 8)
_LEAD = "the method's own error"
_REMEDY = (
    "The series in ε fails near a barrier's top, on structure finer than a packet, and after many periods. "
    "Try {} or another sampling.frozen_exponent, and check against fgs-mpi reference."
)
# Seconds on a typical core: of a run's start; of an instruction of a formula, in a stage and in compiling it;
# of a product for the tangent and for the second order; of a pair; and of a packet on a grid.
_START, _INSTRUCTION, _COMPILING = 0.5, 2e-10, 1e-4
_TANGENT, _PRODUCT, _PAIR, _PACKET = 1e-10, 4e-10, 1.5e-9, 3e-7
_PYTHON_CALL, _PYTHON_NUMBER = 1e-4, 1e-8


def affordable_probes(
    ensemble: Ensemble, schedule: Schedule, observables: Sequence[CheckedObservable], count: int
) -> int:
    """As many as add at most a tenth to a run of `count` trajectories, or half a second to one that takes
    under a second. No clock is read, so a job decides the same on any machine and any number of ranks."""
    stepper, setup = cast(Any, ensemble.stepper), ensemble.setup
    sizes = [len(block) for block in stepper.layout.groups]
    if (largest := max(sizes)) > LARGEST_BLOCK:
        return 0
    stages, hessians = schedule.steps * len(stepper.integrator.drifts), 1 + largest * (largest + 1)
    first, second = _TANGENT * (stepper.work + 9 * len(sizes)), _PRODUCT * sum(map(products_a_drift, sizes))
    if ensemble.compiled:
        own, higher, compiled = operations(setup.potential.source)
        first, second = first + _INSTRUCTION * own, second + _INSTRUCTION * higher
        fixed = _COMPILING * compiled
    else:
        point = _PYTHON_NUMBER * stepper.layout.force_rows
        first, second, fixed = first + point, second + point * hessians, _PYTHON_CALL * stages
    run = _START + count * (stages * first + _observing(ensemble, schedule, observables, count))
    allowed = run / 10 if run > 1 else _START
    # A plugin may be slow beyond all this, and then only its calls count.
    most = math.inf if ensemble.compiled else count / 10 / hessians
    return next((n for n in _PROBES if n <= most and fixed + n * stages * second <= allowed), 0)


def _observing(
    ensemble: Ensemble, schedule: Schedule, observables: Sequence[CheckedObservable], count: int
) -> float:
    """Seconds for each trajectory."""

    def times(form: Any) -> int:
        return max(
            (len(schedule.steps_at(t.times)) for t in observables if isinstance(t.source, form)), default=0
        )

    # In up to three dimensions, pairs may be summed in a cheaper way.
    partners = min(ensemble.batch or count, count, math.inf if ensemble.setup.dimension > 3 else 512) / 2
    return _PAIR * partners * (
        times(forms.PairObservable | forms.PolynomialObservable) + 4 * times(forms.MarginalObservable)
    ) + _PACKET * times(forms.GridObservable)


def report(
    findings: Findings,
    observables: Sequence[CheckedObservable],
    by_order: Floats | None,
    order: int,
    skipped: bool,
) -> None:
    """Warn of a large error, and set it beside the error bars. `by_order` has both orders' estimates."""
    times = findings.diagnostics["time"]
    errors = findings.diagnostics.setdefault(NAME, np.full(len(times), np.nan))
    if "kink" in findings.warnings:
        errors[:] = np.nan  # The series knows only the smooth pieces of V.
    elif np.isnan(errors).all():
        why = "that would add over a tenth to the run" if skipped else "no trajectory for that has got so far"
        findings.note("method", f"{_LEAD} is not estimated: {why}. A short run with order = 2 would show it")
    if np.isnan(errors).all() or by_order is None:
        return
    counts = np.max([_weights(observable, times) for observable in observables], axis=0)
    errors, first, second = counts * np.nan_to_num([errors, *by_order])
    stalled, worst = (second > LIMIT) | ((second > 0.8 * first) & (second > 0.01)), float(errors.max())
    helps = order == 1 and not stalled.any()
    if (time := first_time(times, errors > LIMIT if order == 1 else stalled)) is not None:
        what = f"{_LEAD} passes {LIMIT}" if order == 1 else "the second order has stopped helping"
        advice = "Set sampling.order = 2." if helps else _REMEDY.format(findings.shorter_run)
        findings.warn(
            "method",
            "{what} by t = {time:.4g time}: ψ is off by about {worst:.2g} of itself, which no error bar "
            "includes and more trajectories do not lower. {advice}",
            what=what,
            time=time,
            worst=worst,
            advice=advice,
        )
    findings.note("method", _verdict(worst, _sampling_error(findings, observables), helps))


def _weights(observable: CheckedObservable, times: Floats) -> Floats:
    """How much each time counts for an observable. A spectrum's window leaves little of the second half."""
    if isinstance(observable.source, forms.SeriesObservable) and observable.source.fading:
        return observable.source.fading(times)
    last = observable.setup.stop if observable.times is None else observable.times.max()
    return 1.0 * (
        times <= (last / 2 if isinstance(observable.source, forms.SeriesObservable) else last) * (1 + 1e-9)
    )


def _sampling_error(findings: Findings, observables: Sequence[CheckedObservable]) -> float:
    """The largest relative error bar. An expectation value may be zero, so the norm's stands for it."""
    found = [
        findings.observations[observable.name]
        for observable in observables
        if not isinstance(observable.source, forms.PairObservable | forms.PolynomialObservable)
    ]
    ratios = [float(np.linalg.norm(each.stderr) / (np.linalg.norm(each.value) or 1)) for each in found]
    ratios += [
        findings.weight_noise
        for observable in observables
        if isinstance(observable.source, forms.PacketsObservable)
    ]
    return max(findings.norm_noise, float(np.max(ratios, initial=0)))


def _verdict(error: float, sampling: float, second_order_helps: bool) -> str:
    if error == 0:
        return f"{_LEAD} is zero here"
    text = f"{_LEAD} is about {error:.2g} of ψ, beside relative error bars of {sampling:.2g}"
    if error < sampling:
        return f"{text}: more trajectories would still help"
    return (
        f"{text}: more trajectories would be wasted"
        + ", and sampling.order = 2 would help" * second_order_helps
    )
