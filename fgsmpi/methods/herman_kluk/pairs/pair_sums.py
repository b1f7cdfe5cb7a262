"""Expectation values, from sums over the pairs of trajectories within each batch."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fgsmpi import Packets
from fgsmpi.common.arrays import Floats, Indices
from fgsmpi.common.statistics import jackknife_error, pair_means
from fgsmpi.common.timing import best_seconds
from fgsmpi.diagnostics import noise
from fgsmpi.engine import Ensemble, Exchanging, Findings, Round, Schedule, Shard, Sums, Team
from fgsmpi.engine.measurement import Cost, Task, count_through, position_in
from fgsmpi.engine.replica_sums import Estimate, finished_count, observation
from fgsmpi.model.checked_observable import CheckedObservable

from .hermite_forecast import expected_choices
from .hermite_sum import HermiteWay
from .ordering import NormalOrder
from .ring import NUMBERS_PER_TURN, SHORT, RingSum, kind_of, turn_sizes
from .tiles import PairTiles

CLASSICAL_ADVICE = (
    'For expectation values alone, method = "classical" has no such noise, and '
    'method = "mixed" keeps the interference in a few quantum axes among many.'
)


class PairSums(Exchanging):
    """`sums` is (whole batches or a short last one, time, cross or own, replica, output), as `pair_means`
    takes its last three dimensions. `pairs` counts the pairs of points between two replicas."""

    phase = "pairs"
    needs_whole_batches = True

    def __init__(
        self, observables: Sequence[CheckedObservable], ensemble: Ensemble, schedule: Schedule, plain: bool
    ) -> None:
        super().__init__("pairs", ensemble, schedule)
        self.observables = observables
        self._steps = {observable: schedule.steps_at(observable.times) for observable in observables}
        self.pauses, self._plain = np.unique(np.concatenate(list(self._steps.values()))), plain
        self._outputs, outputs = {}, 1  # The first is the norm.
        for observable in observables:
            self._outputs[observable] = slice(outputs, outputs := outputs + math.prod(observable.shape))
        self._shape = (2, len(self.pauses), 2, ensemble.replicas, outputs)

    def zeros(self) -> Sums:
        return {"sums": np.zeros(self._shape), "pairs": np.zeros(2)}

    def zeros_bytes(self) -> float:
        return 8.0 * math.prod(self._shape)

    def start(self, shard: Shard, team: Team, keeps_sums: bool) -> None:
        self._finished_values: Sums = {}
        if team.leads:
            size, replicas = len(shard.round.numbers), self.ensemble.replicas
            whole, rest = divmod(size, self.ensemble.batch) if self.ensemble.batch else (0, size)
            self.sums["pairs"][:] = (
                whole * ((self.ensemble.batch or 0) / replicas) ** 2,
                (rest / replicas) ** 2,
            )

    def save(self, team: Team) -> Sums:
        return self._finished_values

    def restore(self, saved: Sums, team: Team) -> None:
        self._finished_values = {key: array for key, array in saved.items() if key not in self.sums}

    def reopen(self, sums: Sums) -> None:
        sums["sums"][SHORT], sums["pairs"][SHORT] = 0, 0

    def _tiles_of(
        self, observables: Sequence[CheckedObservable], order: NormalOrder, probe: Packets
    ) -> PairTiles:
        return PairTiles(observables, order, probe)

    def _tiles(
        self, observables: Sequence[CheckedObservable], centre: Sequence[Floats], time: float
    ) -> PairTiles:
        probe = self.ensemble.probe
        order = NormalOrder(self.ensemble.setup, *centre)
        return self._tiles_of(observables, order, Packets(probe.position, probe.momentum, time))

    def _hermite_way(self, tiles: PairTiles, round_: Round) -> HermiteWay:
        return HermiteWay(tiles, round_, self.ensemble.replicas, self._plain)

    def _centre(self, shard: Shard, time: float, team: Team) -> list[Floats]:
        """Far from the origin, small ε would cancel the exponents' digits away."""
        some = slice(0, self.ensemble.chunk_length)
        packets, weight = shard.packets(some, time)
        probability = shard.origin["probability"][some] * (weight != 0)
        total = team.sum(
            probability @ np.column_stack([packets.position, packets.momentum, np.ones(len(weight))])
        )
        return np.split(total[:-1] / (total[-1] or 1), 2)

    def measure(self, shard: Shard, step: int, team: Team) -> Iterator[Task]:
        if (index := position_in(self.pauses, step)) is None:
            return
        time = self.schedule.time(step)
        due = [
            observable for observable, steps in self._steps.items() if position_in(steps, step) is not None
        ]
        tiles = self._tiles(due, self._centre(shard, time, team), time)
        columns = np.zeros(tiles.output_count, dtype=int)
        for observable in due:
            columns[tiles.outputs[observable.name]] = np.arange(self._shape[-1])[self._outputs[observable]]
        sums = self.sums["sums"][:, index]

        def add(batch: int, added: Floats) -> None:
            sums[kind_of(batch, shard)][..., columns] += added

        if (way := self._hermite_way(tiles, shard.round)).may_pay:
            yield from way.tasks(shard, time, team, add)
            if not team.vote([bool(shard.pending.any())])[0]:
                return
        summed = RingSum(shard, tiles, self._plain, sums, columns)
        yield summed.prepare(time)
        for _ in range(int(team.vote([summed.turns_left])[0])):
            summed.turn(team)
            yield ()

    def divides_by_norm(self, observable: CheckedObservable) -> bool:
        return observable.normalised and not self._plain

    def response(self, due: Sequence[Any], changes: Sequence[Any], psi: Any) -> dict[str, Floats]:
        """For the method's error: one short row of pairs, between each change of ψ and ψ itself."""
        packets, weight = psi
        heaviest = np.abs(weight).argmax()
        tiles = self._tiles(due, (packets.position[heaviest], packets.momentum[heaviest]), packets.time)
        rows, factors = map(np.concatenate, zip(*(tiles.rows(*change) for change in changes), strict=True))
        bras = tiles.bras(rows, factors, np.repeat(range(len(changes)), [len(each[1]) for each in changes]))
        sums = 2 * tiles.sum_by_replica(bras, tiles.rows(*psi)[0], len(changes))
        return {name: np.hstack([sums[:, :1], sums[:, outputs]]) for name, outputs in tiles.outputs.items()}

    def _estimate(self, sums: Sums, indices: Indices, outputs: slice, normalised: bool) -> Estimate:
        cross, own = np.moveaxis(sums["sums"][:, indices].sum(axis=0), 0, 2) / sums["pairs"].sum()
        mean, left_out = pair_means(cross, own if self._plain else None)
        value, values = mean[:, outputs], left_out[..., outputs]
        with np.errstate(all="ignore"):
            if normalised and not self._plain:
                value, values = value / mean[:, :1], values / left_out[..., :1]
            return value, jackknife_error(values)

    def finish(self, sums: Sums, findings: Findings) -> None:
        for observable, steps in self._steps.items():
            indices = np.searchsorted(
                self.pauses, steps[finished_count(observable, sums) : count_through(steps, findings.step)]
            )
            value, stderr = self._estimate(sums, indices, self._outputs[observable], observable.normalised)
            rest = value.reshape(-1, *observable.shape), stderr.reshape(-1, *observable.shape)
            findings.observations[observable.name] = observation(
                observable, self.schedule.times(steps), sums, rest
            )
        # A checkpoint may have the values of its first times in place of their sums.
        indices = np.arange(np.sum(sums.get("finished", 0)), count_through(self.pauses, findings.step))
        norms, errors = self._estimate(sums, indices, slice(0, 1), normalised=False)
        for time, (norm,), (error,) in zip(
            self.schedule.times(self.pauses[indices]), norms, errors, strict=True
        ):
            self._check_norm(time, norm, error, findings)

    def _check_norm(self, time: float, norm: float, error: float, findings: Findings) -> None:
        if error < noise.NOISE_LIMIT * norm:
            advice = 'That is the bias of estimator = "plain".' if self._plain else ""
            noise.check_unitarity(time, norm, error, findings, advice)
            return
        names = ", ".join(f"'{observable.name}'" for observable in self._steps)
        findings.warn(
            "norm",
            "the norm is lost in noise from t = {time:.4g time} ({norm:.3g} ± {error:.2g}), and {names} with "
            "it. Use more trajectories, a larger sampling.batch, or a sampling.frozen_exponent nearer to the "
            "state's own. {advice}",
            time=time,
            norm=norm,
            error=error,
            names=names,
            advice=CLASSICAL_ADVICE,
        )

    @functools.cached_property
    def _sample_tiles(self) -> PairTiles:
        probe = self.ensemble.probe
        return self._tiles(list(self._steps), (probe.position[0], probe.momentum[0]), 0.0)

    def memory(self, held: int, keeps_sums: bool) -> tuple[float, float]:
        row = 16 * (self._sample_tiles.row_length + self._sample_tiles.mixed_count)
        in_a_batch = min(held, self.ensemble.batch or held)
        turn = 48 * min(NUMBERS_PER_TURN, held * self._sample_tiles.row_length)
        factors = 24 * self._sample_tiles.mixed_count * in_a_batch
        batch = min(self.ensemble.batch or self.ensemble.size, self.ensemble.size)
        ranks = max(batch // max(held, 1), 1)
        basis = self._hermite_way(self._sample_tiles, Round(range(batch), ranks, batch, ranks)).most_bytes()
        # Rank 0 receives the sums, and forms each replica's estimate from copies of them.
        return max((row + 24) * held + 2 * row * in_a_batch + factors + turn, basis), 3 * self.zeros_bytes()

    def cost(self, sample: Shard, round_: Round) -> Cost:
        """Times the sum of one ket replica, with as many bras and kets as the real one has, up to a limit."""
        tiles, replicas, group = self._sample_tiles, self.ensemble.replicas, round_.smallest_group
        batch, packets = min(round_.batch or 0, len(round_.numbers)), sample.packets(slice(None), 0.0)
        rows, factors = tiles.rows(*packets)
        preparing = best_seconds(lambda: tiles.rows(*packets)) / len(rows) * round_.most_held
        each, each_timed = batch / replicas, min(batch // replicas, int(1024 / tiles.relative_cost**0.5))
        own_timed, others = max(min(round(each / group), each_timed), 1), replicas // 2
        chosen = np.arange(own_timed * replicas) % len(rows)
        arguments = rows[chosen], factors[chosen], np.arange(len(chosen)) // own_timed
        packing, bras = best_seconds(lambda: tiles.bras(*arguments)) / len(chosen), tiles.bras(*arguments)
        kets = rows[np.arange(each_timed) % len(rows)]
        a_pair = best_seconds(lambda: tiles.sum_by_replica(bras, kets, others)) / (
            own_timed * others * each_timed
        )
        pairs = round_.most_held * each * (replicas + (1 if self._plain else -1)) / 2
        turns, each_turn = turn_sizes(round_, tiles, replicas, self._plain)
        centre = packets[0].position[0], packets[0].momentum[0]
        setting_up = best_seconds(lambda: self._tiles(list(self._steps), centre, 0.0))
        hops, seconds = group - 1, preparing + packing * round_.most_held + pairs * a_pair
        by_ring = [
            seconds,
            4 + 2 * turns,
            turns * hops,
            hops * turns * each_turn * 16 * (tiles.row_length + 1),
        ]
        way = self._hermite_way(tiles, round_)
        unit = a_pair / tiles.relative_cost * round_.most_held * group / batch
        each_time = [
            [choice.cost * unit, 4, 0, hops * choice.sum_bytes] if choice else by_ring
            for choice in expected_choices(way, sample, self.schedule, self.pauses)
        ]
        choosing = [0, 7 if round_.batches < round_.ranks else 2, 2 * hops, 0] if way.may_pay else 0
        return Cost(*len(self.pauses) * (np.mean(each_time, axis=0) + choosing + [setting_up, 0, 0, 0]))


def noise_forecast(ensemble: Ensemble) -> list[str]:
    """A warning, if the pair sums would be lost in noise even at t = 0.

    The norm's variance is the mean of |w̄ⱼ wₖ ⟨gⱼ|gₖ⟩|² over the number of pairs. The few close pairs that
    make up that mean are missing from a sample, so it is taken from the sampler's density π: given j, the
    mean over k is the integral of |⟨gₖ|ψ₀⟩ ⟨gⱼ|gₖ⟩|²/π over phase space, sampled about j.
    """
    from scipy.special import ndtri

    setup, initial = ensemble.setup, ensemble.setup.initial
    if initial.draws_weighted:
        return []
    uniforms = setup.uniforms(512, initial.uniforms + 2 * setup.dimension)
    q, p, weight, probability = initial.draw(uniforms[:, : initial.uniforms])
    dq, dp = np.split(ndtri(uniforms[:, initial.uniforms :]), 2, axis=1)
    near = q + dq * setup.width, p + dp * setup.epsilon / setup.width
    with np.errstate(all="ignore"):
        log_inner = 2 * initial.log_overlap(*near).real - initial.log_density(*near)
        inner = np.exp(
            np.nan_to_num(log_inner, nan=-np.inf) - setup.dimension * math.log(2 * math.pi * setup.epsilon)
        )
        pairs = float(ensemble.size) * min(ensemble.batch or ensemble.size, ensemble.size)
        error = np.sqrt(np.mean(np.abs(weight) ** 2 * inner) / pairs) / probability.mean()
    if error < noise.NOISE_LIMIT:
        return []
    return [
        f"the pair sums are likely to be lost in noise: the norm's error would be about {error:.2g} of it. "
        f"Use more trajectories. {CLASSICAL_ADVICE}"
    ]
