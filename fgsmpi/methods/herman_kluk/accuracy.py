"""How many probes a run can afford for the method's error, and what it says of a large one."""

import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from fgsmpi.common.arrays import Floats
from fgsmpi.diagnostics.noise import first_time
from fgsmpi.engine import Ensemble, Findings, Schedule
from fgsmpi.engine.plan import ROUND_BYTES
from fgsmpi.formula.higher import operations
from fgsmpi.model.checked_observable import CheckedObservable
from fgsmpi.plugin_api import observables as forms
from fgsmpi.propagation.correction import products_a_drift

from .second_order import LARGEST_BLOCK

LIMIT = 0.2
_LIMIT_AMONG_CLASSICAL_AXES = 0.3
"""Those damp the interference, which is what goes wrong first."""
_PROBES = (512, 256, 128, 64, 32, 16, 8)
_POOR_EXPONENT, _WORTH_ADVICE = 3, 0.01
_LEAD = "the method's own error"
_REMEDY = (
    "The series in ε fails near a barrier's top, on structure finer than a packet, and after many periods. "
    "Try {} or another sampling.frozen_exponent, and check against fgs-mpi reference."
)
# Seconds on a typical core: of a run's start; of an instruction of a formula in a stage;
# of a product for the tangent and for the second order; of a pair; and of a packet on a grid.
_START, _INSTRUCTION = 0.5, 2e-10
_TANGENT, _PRODUCT, _PAIR, _PACKET = 1e-10, 4e-10, 1.5e-9, 3e-7
_PYTHON_NUMBER = 1e-8


def affordable_probes(
    own: Ensemble, schedule: Schedule, observables: Sequence[CheckedObservable], count: int
) -> int | str:
    """As many as add about a tenth to a run of `count` trajectories, or else why there can be none.

    No clock is read, so a job decides the same on any machine and any number of ranks.
    """
    stepper, setup = cast(Any, own.stepper), own.setup
    sizes = [len(block) for block in stepper.layout.groups]
    if (largest := max(sizes)) > LARGEST_BLOCK:
        return f"V couples {largest} axes, and the estimate takes up to {LARGEST_BLOCK}"
    stages, hessians = schedule.steps * len(stepper.integrator.drifts), 1 + largest * (largest + 1)
    first, second = _TANGENT * (stepper.work + 9 * len(sizes)), _PRODUCT * sum(map(products_a_drift, sizes))
    most = max(count / 8, 32)
    if own.compiled:
        hessian, higher, _ = operations(setup.potential.source)
        first, second = first + _INSTRUCTION * hessian, second + _INSTRUCTION * higher
    else:
        point = _PYTHON_NUMBER * stepper.layout.force_rows
        first, second = first + point, second + point * hessians
        most = (
            count / 6 / (1 + hessians)
        )  # A plugin may be slow beyond all this, and then only its calls count.
    run = _START + count * (stages * first + _observing(own, schedule, observables, count))
    each = stages * (first + second) or 1e-9
    fitting = [n for n in _PROBES if n <= most and n * each <= max(run, 1) / 8]
    if not fitting and _PROBES[-1] <= most and _PROBES[-1] * each <= run / 4:
        return _PROBES[-1]
    return (
        fitting[0] if fitting else "its estimate would add over a quarter to the run. Run more trajectories"
    )


def ket_count(ensemble: Ensemble, first_round: int) -> int:
    """For the ψ that the probes are paired with. They are in the first round on any number of ranks."""
    m = ensemble.setup.dimension
    fitting = min(2**18 // (m + 1), ROUND_BYTES // 4 // (8 * ensemble.stepper.columns.width))
    return int(min(512 * 2**m, fitting, first_round, ensemble.batch or first_round))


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


def warn_of_size(
    findings: Findings,
    observables: Sequence[CheckedObservable],
    by_order: Floats,
    order: int,
    is_whole_psi: bool = True,
) -> str:
    """Warn of a large error of ψ. `by_order` has both orders' estimates. Returns what would lower it."""
    times, errors = findings.diagnostics["time"], findings.diagnostics["method_error"]
    if "kink" in findings.warnings:
        errors[:] = np.nan  # The series knows only the smooth pieces of V.
    if np.isnan(errors).all():
        return ""
    counts = np.max([_weights(observable, times) for observable in observables], axis=0)
    errors, first, second = counts * np.nan_to_num([errors, *by_order])
    limit = LIMIT if is_whole_psi else _LIMIT_AMONG_CLASSICAL_AXES
    stalled = (second > 0.8 * first) & (second > 0.01)
    remedies = ["sampling.order = 2"] * (
        order == 1 and is_whole_psi and not (stalled | (second > LIMIT)).any()
    )
    remedies += _better_exponent(observables[0]) if is_whole_psi and errors.max() > _WORTH_ADVICE else []
    if (time := first_time(times, (errors > limit) | (stalled & (order == 2)))) is not None:
        findings.warn(
            "method",
            "{what} by t = {time:.4g time}: ψ is off by about {worst:.2g} of itself, which more trajectories "
            "do not lower. The errors beside the numbers may be too small from there on. {advice}",
            what="the second order has stopped helping"
            if order == 2 and stalled.any()
            else f"{_LEAD} passes {limit}",
            time=time,
            worst=errors.max(),
            advice=f"Set {' or '.join(remedies)}." if remedies else _REMEDY.format(findings.shorter_run),
        )
    return " or ".join(remedies)


def _better_exponent(observable: CheckedObservable) -> list[str]:
    """A packet that has the width of the well's own ground state keeps its shape, and its error is least."""
    setup = observable.setup
    hessian = setup.potential.derivatives(observable.probe.position, 0.0, allow_nan=True)[2]
    bends = np.median(hessian if hessian.ndim == 2 else np.einsum("nii->ni", hessian), axis=0)
    # That holds only where the run is long enough for the well to squeeze a packet.
    in_well = bends * setup.stop**2 > setup.mass
    best = np.where(in_well, np.sqrt(np.abs(bends) * setup.mass), setup.frozen_exponent)
    if not np.abs(np.log(best / setup.frozen_exponent)).max() > math.log(_POOR_EXPONENT):
        return []
    values = [f"{value:.2g}" for value in best]
    return [
        "sampling.frozen_exponent = " + (values[0] if len(set(values)) == 1 else f"[{', '.join(values)}]")
    ]


def _weights(observable: CheckedObservable, times: Floats) -> Floats:
    """How much each time counts for an observable. A spectrum's window leaves little of the second half."""
    if isinstance(observable.source, forms.SeriesObservable) and observable.source.fading:
        return observable.source.fading(times)
    last = observable.setup.stop if observable.times is None else observable.times.max()
    return 1.0 * (
        times <= (last / 2 if isinstance(observable.source, forms.SeriesObservable) else last) * (1 + 1e-9)
    )
