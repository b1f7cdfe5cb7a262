"""An ensemble at second order. In a large block, only a share carries the small but expensive correction."""

from typing import Any, cast

import numpy as np

from fgsmpi import JobError
from fgsmpi.common.arrays import Floats, Indices
from fgsmpi.engine import Ensemble
from fgsmpi.engine.ensemble import Draw
from fgsmpi.job.tables import Sampling
from fgsmpi.propagation.compiled_stepper import CompiledStepper
from fgsmpi.propagation.stepper import Stepper

LARGEST_BLOCK = 16
_SHARED_FROM = 3
"""Coupled axes."""
_ONE_IN = 4


class _SharingStepper(CompiledStepper):
    """A trajectory whose jets are zero goes at first order, on the first of its columns."""

    first_order: Stepper

    def advance(self, state: Floats, times: Floats, recorded: Any = None, *more: Any, **named: Any) -> Floats:
        corrected, records = self.column(state, "jets") != 0, 0 if recorded is None else np.sum(recorded)
        record = np.empty((records, self.columns.recorded, len(state)))
        for rows, advance in ((corrected, super().advance), (~corrected, self.first_order.advance)):
            columns = slice(None if rows is corrected else self.first_order.columns.width)
            own = np.ascontiguousarray(state[rows, columns])
            record[..., rows] = advance(own, times, recorded, *more, **named)
            state[rows, columns] = own
        return record


class _SharingEnsemble(Ensemble):
    """One more coordinate says whether a point is in the share, which is then as even as the whole."""

    def start(self, uniforms: Floats, replicas: Indices) -> tuple[Floats, Floats]:
        state, origin = super().start(uniforms[:, :-1], replicas)
        state[uniforms[:, -1] * _ONE_IN > 1, self.stepper.columns["jets"]] = 0
        return state, origin


def second_order_ensemble(first: Ensemble, sampling: Sampling, draw: Draw, sums_pairs: bool) -> Ensemble:
    """The same trajectories as those of `first`."""
    first_order = cast(CompiledStepper, first.stepper)
    largest = max(map(len, first_order.layout.groups))
    if largest > LARGEST_BLOCK:
        raise JobError(
            f"sampling.order: V couples {largest} axes, and the second order takes up to {LARGEST_BLOCK}, "
            "since its cost grows as their fifth power. Leave this key out, or couple fewer. A plugin whose "
            "axes are uncoupled says so by giving only the diagonal of its Hessian."
        )
    arguments = first.setup, first_order.integrator, sampling.max_prefactor, first.probe.position
    if largest < _SHARED_FROM:
        stepper = CompiledStepper(*arguments, gain=1)
        return Ensemble(sampling, stepper, first.probe, draw, first.uniforms, sums_pairs=sums_pairs)
    stepper = _SharingStepper(*arguments, gain=_ONE_IN)
    stepper.first_order = first_order
    return _SharingEnsemble(sampling, stepper, first.probe, draw, first.uniforms + 1, sums_pairs=sums_pairs)
