"""The observables, as sums over the groups."""

import functools
from collections.abc import Sequence

import numpy as np

from fgsmpi import MarginalObservable, PolynomialObservable
from fgsmpi.common.statistics import jackknife_error, mean_and_error
from fgsmpi.common.timing import best_seconds
from fgsmpi.diagnostics import noise
from fgsmpi.engine import Findings, Round, Schedule, Shard, Sums
from fgsmpi.engine.measurement import Cost, count_through, position_in
from fgsmpi.model.checked_observable import CheckedObservable
from fgsmpi.result import cell

from .coupling import COUPLING_ADVICE
from .group_pairs import Polynomials, half_overlaps, marginal
from .groups import ByGroup, Group, Groups

_MISSED_LIMIT = 0.03


def why_not_served(observable: CheckedObservable, groups: Groups) -> str | None:
    m, quantum = groups.setup.dimension, set(groups.quantum.tolist())
    if isinstance(observable.source, MarginalObservable):
        terms = [(variable, variable) for variable in observable.source.along]
    elif (
        isinstance(observable.source, PolynomialObservable)
        and not observable.source.is_energy
        and observable.is_fixed_polynomial
    ):
        terms = [term for polynomial in observable.polynomials(groups.probe) for term in polynomial]
    else:
        return "which needs all axes to be quantum"
    strays = {variable % m for term in terms if len(term) > 1 for variable in term} - quantum
    return f"since x{min(strays) + 1} is a classical axis" if strays else None


class GroupSums(ByGroup):
    """For each observable, (time, replica, value); and the norm, (pause, replica)."""

    def __init__(
        self, observables: Sequence[CheckedObservable], ensemble: Groups, schedule: Schedule
    ) -> None:
        super().__init__("groups", ensemble, schedule)
        self._steps = {observable: schedule.steps_at(observable.times) for observable in observables}
        self.pauses = np.unique(np.concatenate(list(self._steps.values())))
        self._forms = functools.lru_cache(len(observables))(
            lambda observable, time: Polynomials(observable, ensemble, time)
        )

    def zeros(self) -> Sums:
        replicas = self.ensemble.replicas
        sums = {
            f"of {t.name}": np.zeros((len(steps), replicas, *t.shape)) for t, steps in self._steps.items()
        }
        return sums | {"norm": np.zeros((len(self.pauses), replicas))}

    def add_group(self, group: Group, step: int) -> None:
        groups, setup, replica = self.ensemble, self.ensemble.setup, group.number % self.ensemble.replicas
        packets, weight, q, p = group.packets, group.weight, group.packets.position, group.packets.momentum
        overlaps = half_overlaps(q, p, weight, setup.frozen_exponent, setup.epsilon, groups.quantum)
        shares = np.concatenate([overlaps.sum(axis=1).conj(), overlaps.sum(axis=0)])
        self.sums["norm"][position_in(self.pauses, step), replica] += shares.real.sum() / 2
        for observable, steps in self._steps.items():
            if (index := position_in(steps, step)) is None:
                continue
            if isinstance(observable.source, MarginalObservable):
                found = marginal(observable, groups, packets, weight)
            else:
                found = self._forms(observable, packets.time).sums(packets, overlaps, shares)
            self.sums[f"of {observable.name}"][index, replica] += found.reshape(observable.shape)

    def finish(self, sums: Sums, findings: Findings) -> None:
        each = findings.count / self.ensemble.batch / self.ensemble.replicas
        for observable, steps in self._steps.items():
            done = steps[: count_through(steps, findings.step)]
            values = np.moveaxis(sums[f"of {observable.name}"][: len(done)], 1, 0)
            norms = sums["norm"][self.pauses.searchsorted(done)].T
            norms = (norms if observable.normalised else np.full(norms.shape, each)).reshape(
                *norms.shape, *[1] * len(observable.shape)
            )
            with np.errstate(all="ignore"):
                value = values.sum(axis=0) / norms.sum(axis=0)
                error = jackknife_error((values.sum(axis=0) - values) / (norms.sum(axis=0) - norms))
            findings.observations[observable.name] = observable.observation(
                self.schedule.times(done), value, error
            )
        for found in (
            findings.observations[t.name] for t in self._steps if isinstance(t.source, MarginalObservable)
        ):
            missed = 1 - found.value.sum(tuple(range(1, found.value.ndim))) * cell(found)
            noise.check_missed(found, missed, _MISSED_LIMIT, findings)
        norm, error = mean_and_error(sums["norm"][: count_through(self.pauses, findings.step)].T / each)
        if (
            time := noise.first_time(self.schedule.times(self.pauses), ~(error < noise.NOISE_LIMIT * norm))
        ) is not None:
            findings.warn(
                "norm",
                f"the norm is lost in noise from t = {time:.4g}, and the observables with it. Use more "
                "trajectories, or sampling.max_prefactor. If that does not help, the coupling is too strong. "
                + COUPLING_ADVICE,
            )

    def memory(self, held: int, keeps_sums: bool) -> tuple[float, float]:
        batch = self.ensemble.batch
        return 8 * batch * (batch + 10 * self.ensemble.setup.dimension), 0.0

    def cost(self, sample: Shard, round_: Round) -> Cost:
        size, step = self.ensemble.batch, int(self.pauses[-1])
        group = self.group(sample, np.arange(size) % len(sample.numbers), 0, 0)
        seconds = best_seconds(lambda: self.add_group(group, step))
        return Cost(seconds * len(self.pauses) * round_.most_held / size, collectives=len(self.pauses))
