"""Sums over the pairs between the two halves of each group, by matrix products."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fgsmpi.checks import noise
from fgsmpi.common.arrays import Complexes, Floats, Indices
from fgsmpi.common.statistics import jackknife_error, mean_and_error
from fgsmpi.common.timing import best_seconds
from fgsmpi.engine.measurement import Cost, Exchanging, Findings, Sums, Task, count_through, position_in
from fgsmpi.engine.rounds import Round
from fgsmpi.engine.shard import Shard, pieces
from fgsmpi.extension.protocols import Packets
from fgsmpi.jit import elementary
from fgsmpi.jit.code import Code, Memory
from fgsmpi.jit.routine import COMPLEXES, FLOATS, Routine
from fgsmpi.jit.target import PAIR
from fgsmpi.jit.vectors import Int
from fgsmpi.methods.herman_kluk.pairs.ordering import NormalOrder
from fgsmpi.motion.schedule import Schedule
from fgsmpi.parallel.team import Team
from fgsmpi.problem.tracks import MarginalTrack, PolynomialTrack, Track

from .area import CLASSICAL_ADVICE
from .groups import Groups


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


def _emit_exponential(code: Code, _: None, sizes: Memory, phases: Memory, out: Memory, count: Int) -> None:
    order = [lane + part for lane in range(PAIR) for part in (0, PAIR)]
    for k in code.range(0, count, PAIR):
        value = elementary.cis(phases.wide(PAIR)[k]) * elementary.exp(sizes.wide(PAIR)[k])
        out[2 * k] = value.real.shuffled(order, value.imag)


@functools.cache
def _exponential() -> Routine:
    return Routine(_emit_exponential, None, [FLOATS, FLOATS, COMPLEXES, int])


def _overlaps(
    q: Floats, p: Floats, weight: Complexes, exponent: Floats, epsilon: float, quantum: Indices
) -> Any:
    """w̄ⱼ wₖ ⟨gⱼ|gₖ⟩ between the halves, where only the `quantum` axes of these have a modulus."""
    half, centre = len(q) // 2, (p * (weight != 0)[:, None]).sum(axis=0) / (np.count_nonzero(weight) or 1)
    q, p, root = q - q[np.abs(weight).argmax()], p - centre, np.sqrt(exponent[quantum])
    z = np.hstack([q[:, quantum] * root, p[:, quantum] / root]) / math.sqrt(2 * epsilon)
    with np.errstate(divide="ignore"):
        size = np.maximum(np.log(np.abs(weight)), -2000) - np.sum(z * z, axis=1) / 2
    angle, ones = np.angle(weight) - np.einsum("ji,ji->j", p / 2 + centre, q) / epsilon, np.ones(half)
    bras, kets = slice(half), slice(half, None)
    sizes = np.column_stack([z[bras], size[bras], ones]) @ np.column_stack([z[kets], ones, size[kets]]).T
    left = np.column_stack([q[bras] / (2 * epsilon), p[bras] / (-2 * epsilon), -angle[bras], ones])
    phases, out = (
        left @ np.column_stack([p[kets], q[kets], ones, angle[kets]]).T,
        np.empty(sizes.shape, complex),
    )
    _exponential()(sizes, phases, out, out.size)
    return out


class _Polynomials:
    """A track's at one time: a matrix for the affine terms, and the others in the quantum axes' variables."""

    def __init__(self, track: PolynomialTrack, groups: Groups, time: float) -> None:
        m, self._groups = groups.setup.dimension, groups
        polynomials = track.polynomials(Packets(groups.probe.position, groups.probe.momentum, time))
        own = {variable: k for k, variable in enumerate([*groups.quantum, *(m + groups.quantum)])}
        self._affine, self._higher = np.zeros((len(polynomials), 2 * m + 1)), {}
        for output, polynomial in enumerate(polynomials):
            for term, value in polynomial.items():
                if len(term) > 1:
                    self._higher.setdefault(output, {})[tuple(map(own.__getitem__, term))] = value
                else:
                    self._affine[output, term[0] if term else -1] += value

    def sums(self, packets: Packets, overlaps: Complexes, shares: Complexes) -> Floats:
        """`shares` is each packet's sum of its overlaps, as a ket."""
        setup, axes, half = self._groups.quantum_setup, self._groups.quantum, len(overlaps)
        q, p = packets.position[:, axes], packets.momentum[:, axes]
        means = np.array([shares.real @ packets.position, shares.real @ packets.momentum]) / 2
        means[:, axes] += (
            np.array([-shares.imag @ p / setup.frozen_exponent, shares.imag @ q * setup.frozen_exponent]) / 2
        )
        values = self._affine @ np.append(means, shares.real.sum() / 2)
        if self._higher:
            order = NormalOrder(setup, q[np.abs(shares).argmax()], p[np.abs(shares).argmax()])
            factors = order.factors(list(self._higher.values()), order.alpha(q, p))
            crossed = np.sum(factors.bra[:half].conj() * (overlaps @ factors.ket[half:]), axis=0).real
            higher = (shares @ factors.single).real + np.bincount(factors.output, crossed, len(self._higher))
            values[list(self._higher)] += higher
        return values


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
        forms = {t: _Polynomials(t, groups, time) for t in due if isinstance(t, PolynomialTrack)}
        for rows in pieces(slice(0, len(shard.numbers)), groups.batch):
            if not shard.pending[rows.start]:
                continue
            (packets, weight), replica = shard.packets(rows, time), shard.numbers[rows.start] // groups.batch
            replica, weight = replica % groups.replicas, weight / (groups.batch / 2)
            q, p = packets.position, packets.momentum
            overlaps = _overlaps(q, p, weight, setup.frozen_exponent, setup.epsilon, groups.quantum)
            shares = np.concatenate([overlaps.sum(axis=1).conj(), overlaps.sum(axis=0)])
            self.sums["norm"][position_in(self.pauses, step), replica] += shares.real.sum() / 2
            for track, index in due.items():
                found = (
                    forms[track].sums(packets, overlaps, shares)
                    if track in forms
                    else self._marginal(track, packets, weight)
                )
                self.sums[f"of {track.name}"][index, replica] += found.reshape(track.shape)
            shard.pending[rows] = False
            yield

    def _marginal(self, track: Track, packets: Packets, weight: Complexes) -> Floats:
        raise NotImplementedError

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
