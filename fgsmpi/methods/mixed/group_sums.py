"""The observables, as sums over the groups."""

from collections.abc import Iterator, Sequence

import numpy as np

from fgsmpi.checks import noise
from fgsmpi.common.statistics import jackknife_error, mean_and_error
from fgsmpi.common.timing import best_seconds
from fgsmpi.engine.measurement import Cost, Exchanging, Findings, Sums, Task, count_through, position_in
from fgsmpi.engine.rounds import Round
from fgsmpi.engine.shard import Shard, pieces
from fgsmpi.motion.schedule import Schedule
from fgsmpi.parallel.team import Team
from fgsmpi.problem.tracks import MarginalTrack, PolynomialTrack, Track
from fgsmpi.result import cell

from .area import CLASSICAL_ADVICE
from .group_pairs import Polynomials, half_overlaps, marginal
from .groups import Groups

_MISSED_LIMIT = 0.03


def why_not_served(track: Track, groups: Groups) -> str | None:
    m, quantum = groups.setup.dimension, set(groups.quantum.tolist())
    if isinstance(track, MarginalTrack):
        terms = [(variable, variable) for variable in track.observable.along]
    elif isinstance(track, PolynomialTrack) and not track.observable.is_energy and track.has_exact_value:
        terms = [term for polynomial in track.polynomials(groups.probe) for term in polynomial]
    else:
        return "which needs all axes to be quantum"
    strays = {variable % m for term in terms if len(term) > 1 for variable in term} - quantum
    return f"since x{min(strays) + 1} is a classical axis" if strays else None


class GroupSums(Exchanging):
    """For each track, (time, replica, value); and the norm, (pause, replica)."""

    ensemble: Groups
    phase = "pairs"
    needs_whole_batches = True

    def __init__(self, tracks: Sequence[Track], ensemble: Groups, schedule: Schedule) -> None:
        super().__init__("groups", ensemble, schedule)
        self._steps = {track: schedule.steps_at(track.times) for track in tracks}
        self.pauses = np.unique(np.concatenate(list(self._steps.values())))

    def zeros(self) -> Sums:
        replicas = self.ensemble.replicas
        sums = {
            f"of {t.name}": np.zeros((len(steps), replicas, *t.shape)) for t, steps in self._steps.items()
        }
        return sums | {"norm": np.zeros((len(self.pauses), replicas))}

    def measure(self, shard: Shard, step: int, team: Team) -> Iterator[Task]:
        yield self._add_groups(shard, step)

    def _add_groups(self, shard: Shard, step: int) -> Iterator[None]:
        groups, setup, time = self.ensemble, self.ensemble.setup, self.schedule.time(step)
        due = {
            track: k for track, steps in self._steps.items() if (k := position_in(steps, step)) is not None
        }
        forms: dict[Track, Polynomials]
        forms = {t: Polynomials(t, groups, time) for t in due if isinstance(t, PolynomialTrack)}
        for rows in pieces(slice(0, len(shard.numbers)), groups.batch):
            if not shard.pending[rows.start]:
                continue
            (packets, weight), replica = shard.packets(rows, time), shard.numbers[rows.start] // groups.batch
            replica, weight = replica % groups.replicas, weight / (groups.batch / 2)
            q, p = packets.position, packets.momentum
            overlaps = half_overlaps(q, p, weight, setup.frozen_exponent, setup.epsilon, groups.quantum)
            shares = np.concatenate([overlaps.sum(axis=1).conj(), overlaps.sum(axis=0)])
            self.sums["norm"][position_in(self.pauses, step), replica] += shares.real.sum() / 2
            for track, index in due.items():
                if isinstance(track, MarginalTrack):
                    found = marginal(track, groups, packets, weight)
                else:
                    found = forms[track].sums(packets, overlaps, shares)
                self.sums[f"of {track.name}"][index, replica] += found.reshape(track.shape)
            shard.pending[rows] = False
            yield

    def finish(self, sums: Sums, findings: Findings) -> None:
        each = findings.count / self.ensemble.batch / self.ensemble.replicas
        for track, steps in self._steps.items():
            done = steps[: count_through(steps, findings.step)]
            values = np.moveaxis(sums[f"of {track.name}"][: len(done)], 1, 0)
            norms = sums["norm"][self.pauses.searchsorted(done)].T
            norms = (norms if getattr(track, "normalised", True) else np.full(norms.shape, each)).reshape(
                *norms.shape, *[1] * len(track.shape)
            )
            with np.errstate(all="ignore"):
                value = values.sum(axis=0) / norms.sum(axis=0)
                error = jackknife_error((values.sum(axis=0) - values) / (norms.sum(axis=0) - norms))
            findings.observations[track.name] = track.observation(self.schedule.times(done), value, error)
        for found in (findings.observations[t.name] for t in self._steps if isinstance(t, MarginalTrack)):
            missed = 1 - found.value.sum(tuple(range(1, found.value.ndim))) * cell(found)
            if (time := noise.first_time(found.time, missed > _MISSED_LIMIT)) is not None:
                text = f"the grid of '{found.name}' misses up to {missed.max():.0%} of the packet"
                findings.warn(f"missed {found.name}", f"{text}, from t = {time:.4g}. Widen or move it.")
        norm, error = mean_and_error(sums["norm"][: count_through(self.pauses, findings.step)].T / each)
        if (
            time := noise.first_time(self.schedule.times(self.pauses), ~(error < noise.NOISE_LIMIT * norm))
        ) is not None:
            findings.warn(
                "norm",
                f"the norm is lost in noise from t = {time:.4g}, and the observables with it. Use more "
                "trajectories, or sampling.max_prefactor. If that does not help, the coupling is too strong. "
                + CLASSICAL_ADVICE,
            )

    def memory(self, held: int, keeps_sums: bool) -> tuple[float, float]:
        batch = self.ensemble.batch
        return 8 * batch * (batch + 10 * self.ensemble.setup.dimension), 0.0

    def cost(self, sample: Shard, round_: Round) -> Cost:
        groups = self.ensemble
        one = Shard(groups, Round(range(groups.batch), 1), 0)
        one.state[:], one.origin[:] = (
            array[np.arange(groups.batch) % len(array)] for array in (sample.state, sample.origin)
        )

        def measure() -> None:
            one.pending[:] = True
            list(self._add_groups(one, int(self.pauses[-1])))

        return Cost(
            seconds=best_seconds(measure) * len(self.pauses) * round_.most_held / groups.batch,
            collectives=len(self.pauses),
        )
