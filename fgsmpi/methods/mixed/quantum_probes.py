"""The Herman–Kluk propagator's error on the quantum axes, with the classical ones held where they start."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fgsmpi import Formula, MarginalObservable, Packets, PolynomialObservable, Potential
from fgsmpi.common.arrays import Floats, Indices
from fgsmpi.engine import Ensemble, Schedule
from fgsmpi.job.tables import Sampling
from fgsmpi.methods.herman_kluk import accuracy
from fgsmpi.methods.herman_kluk.pairs.marginal_sums import MarginalSums
from fgsmpi.methods.herman_kluk.pairs.pair_sums import PairSums
from fgsmpi.methods.herman_kluk.second_order_probes import SecondOrderProbes
from fgsmpi.model.checked_observable import CheckedObservable
from fgsmpi.plugin_api.checked import CheckedPotential
from fgsmpi.propagation.compiled_stepper import CompiledStepper

from .groups import Groups


class _Restricted(Potential):
    def __init__(self, groups: Groups) -> None:
        self._whole, self._centre, self._axes = groups.setup.potential, groups.centre, groups.quantum

    def evaluate(self, x: Floats, t: float) -> tuple[Floats, ...]:
        points = np.tile(self._centre, (len(x), 1))
        points[:, self._axes] = x
        value, gradient = self._whole.value_and_gradient(points, t)
        return value, gradient[:, self._axes]


class _QuantumTerms(PolynomialObservable):
    def __init__(self, whole: CheckedObservable, own: dict[int, int]) -> None:
        self._whole, self._own = whole, own

    def polynomials(self, packets: Packets) -> Any:
        whole = self._whole.polynomials(replace(self._whole.probe, time=packets.time))
        return [
            {(): 0.0}
            | {
                tuple(map(self._own.get, term)): c
                for term, c in each.items()
                if set(term) <= self._own.keys()
            }
            for each in whole
        ]


class _OwnMeans:
    """The quantum axes alone have other means than the run's, so a change is divided by their own norm."""

    def __init__(self, sums: PairSums) -> None:
        self._sums, self.observables = sums, sums.observables

    def divides_by_norm(self, observable: CheckedObservable) -> bool:
        return False

    def response(self, due: Sequence[Any], changes: Sequence[Any], psi: Any) -> dict[str, Floats]:
        found = self._sums.response(due, [*changes, psi], psi)
        for observable in (each for each in due if each.normalised):
            rows = found[observable.name]
            rows[:] = 2 * (rows - rows[:, :1] * rows[-1] / rows[-1, 0]) / rows[-1, 0]
        return {name: rows[:-1] for name, rows in found.items()}


def quantum_probes(
    observables: Sequence[CheckedObservable], pauses: Indices, groups: Groups, schedule: Schedule, count: int
) -> SecondOrderProbes:
    """For a run of `count` trajectories."""
    setup, axes, source = groups.quantum_setup, groups.quantum, groups.setup.potential.source
    restricted = (
        source.restrict(axes.tolist(), groups.centre) if isinstance(source, Formula) else _Restricted(groups)
    )
    setup.potential, setup.stop = CheckedPotential("quantum axes", restricted, setup.width), groups.setup.stop
    probe = Packets(groups.probe.position[:, axes], groups.probe.momentum[:, axes])
    stepper = CompiledStepper(setup, groups.classical_stepper.integrator, np.inf, probe.position)
    own = Ensemble(
        Sampling.model_construct(), stepper, probe, lambda u, _: setup.initial.draw(u), setup.initial.uniforms
    )

    variables = {variable: k for k, variable in enumerate([*axes, *(groups.setup.dimension + axes)])}
    polynomials, sums = [], list[PairSums]()
    for whole in observables:
        if isinstance(whole.source, MarginalObservable):
            marginal = MarginalObservable([variables[k] for k in whole.source.along], whole.source.grid)
            sums.append(
                MarginalSums(replace(whole, source=marginal, setup=setup, probe=probe), own, schedule, False)
            )
        else:
            terms = _QuantumTerms(whole, variables)
            terms.normalised = whole.normalised
            polynomials.append(replace(whole, source=terms, setup=setup, probe=probe))
    sums += [PairSums(polynomials, own, schedule, False)] if polynomials else []
    probes = accuracy.affordable_probes(own, schedule, observables, count)
    return SecondOrderProbes(pauses, groups, schedule, own, probes, 0, list(map(_OwnMeans, sums)))
