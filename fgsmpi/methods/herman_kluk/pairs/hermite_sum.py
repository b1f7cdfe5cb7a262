"""The pair sums of a batch in few dimensions, at a cost that is linear in its size.

Each replica's packets are added up in a Hermite basis, and the operators are applied there. A batch is
summed whole or not at all, and the ring sums what is left pending.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from fgsmpi import Packets
from fgsmpi.common.arrays import Complexes, Floats
from fgsmpi.engine.measurement import Task
from fgsmpi.engine.rounds import Round
from fgsmpi.engine.shard import Shard, pieces
from fgsmpi.jit import round_up
from fgsmpi.parallel.team import Team

from . import truncation
from .hermite_basis import HermiteBasis, Operator
from .hermite_kernel import AXES, LANES, POINTS
from .tiles import PairTiles

_PACKETS_AT_ONCE = 2**17
_LEAST_QUANTA = 30
"""No ensemble needs fewer."""
# Costs, in pairs of a `relative_cost` of 1. For a packet: its survey, an entry of its tables, and a function.
# For a coefficient: a term of an operator, a product with another replica's, and a hop round the ring.
_SURVEY_COST, _TABLE_COST, _FUNCTION_COST = 50, 0.7, 0.18
_TERM_COST, _PRODUCT_COST, _HOP_COST = 0.9, 0.2, 16
_BATCH_COST, _MESSAGE_COST = 1.5e6, 2e4
_MARGIN = 1.5
"""The ring skips distant pairs, and can be resumed anywhere."""

Add = Callable[[int, Floats], None]
"""Takes a batch's number in the round, and its sums: (cross or own, replica, output)."""


class Choice(NamedTuple):
    basis: HermiteBasis
    cost: float
    """Of a batch, for the first of the ranks that share it, without the messages."""
    sum_bytes: int


def _most_coefficients(batch: int) -> int:
    """The limit on the coefficients of all replicas, so that the memory stays in proportion to the job."""
    return min(128 * batch, 2**23)


class HermiteWay:
    """The operators of one time and round, and what it costs to sum them in a basis.

    An output is a sum of terms ⟨φ|Ô|ψ⟩, made symmetric. For its fixed coefficients, φ is ψ. Those that vary
    by packet go into the weights of further sums φ, one for each product of a's that acts on ψ.
    """

    def __init__(self, tiles: PairTiles, round_: Round, replicas: int, plain: bool) -> None:
        self.tiles, self.replicas, self.plain = tiles, replicas, plain
        self.batch, self.group = min(round_.batch or 0, len(round_.numbers)), round_.smallest_group
        self.dimension, self.degree, self.sum_count = tiles.probe.position.shape[1], 0, 1
        self.terms: list[tuple[int, int, Operator]] = []
        """Each one's output, the number of its φ, and its Ô."""
        self._applies = self.dimension <= AXES and tiles.has_only_polynomials
        self._applies &= self._ring_cost(self.batch, self.group) > _BATCH_COST
        for output, polynomial in enumerate(tiles.polynomials(tiles.probe) if self._applies else ()):
            self.degree = max([self.degree, *map(len, polynomial)])
            fixed, varying = tiles.order.grouped(polynomial)
            # A term stands for its adjoint too.
            operator = {
                (bra, ket): value * (1 + (bra != ket))
                for bra, kets in fixed.items()
                for ket, value in kets.items()
                if bra <= ket
            }
            self.terms += [(output, 0, operator)] if operator else []
            self.terms += [(output, sum_, {((), bra): 1}) for sum_, bra in enumerate(varying, self.sum_count)]
            self.sum_count += len(varying)
            # The ring names an observable that is not finite.
            self._applies &= bool(np.isfinite(sum(operator.values())))

    def weights(self, packets: Packets, weight: Complexes, alpha: Complexes) -> list[Complexes]:
        """The weights of ψ, and of each further φ. `alpha` is (axis, packet)."""
        return [weight] + [
            weight * sum(value * math.prod(alpha[axis] for axis in ket) for ket, value in kets.items())
            for polynomial in (self.tiles.polynomials(packets) if self.sum_count > 1 else ())
            for kets in self.tiles.order.grouped(polynomial)[1].values()
        ]

    def choose(self, limits: Floats, typical: float, batch: int, group: int) -> Choice | None:
        """The basis with these limits, if for a `group` of ranks that is a cheaper way than the ring.

        A packet counts up to the `typical` limit. Only arithmetic goes into this, so all ranks agree.
        """
        most, lanes = _most_coefficients(batch), round_up(self.replicas, LANES)
        if not (self._applies and np.prod(limits[:-1]) < most and limits[-1] < math.inf):
            return None
        *box, total = limits.astype(int).tolist()
        basis, reached = HermiteBasis([*box, total]), HermiteBasis([*box, int(min(typical, total))])
        packets = lanes * round_up(-(-batch // (group * self.replicas)), POINTS)
        adding = _TABLE_COST * reached.table_length + _FUNCTION_COST * self.sum_count * reached.size
        adding += _SURVEY_COST * (1 + self.sum_count)
        applying = sum(_TERM_COST * len(operator) + _PRODUCT_COST * lanes for *_, operator in self.terms)
        cost = packets * adding + lanes * basis.size * applying + _BATCH_COST
        coefficients = self.sum_count * lanes * basis.size
        hops = (group - 1) * (_HOP_COST * coefficients + 2 * _MESSAGE_COST)
        is_cheaper = _MARGIN * (cost + hops) < self._ring_cost(batch, group)
        return Choice(basis, cost, 16 * coefficients) if is_cheaper and coefficients <= most else None

    def _ring_cost(self, batch: int, group: int) -> float:
        return batch**2 / 2 / group * self.tiles.relative_cost

    @property
    def may_pay(self) -> bool:
        """Whether a basis could be cheaper than the ring for any packets. All ranks agree on it."""
        limits = np.full(self.dimension + 1, _LEAST_QUANTA)
        return self.choose(limits, _LEAST_QUANTA, self.batch, self.group) is not None

    def most_bytes(self) -> float:
        """The memory that a rank may need, however far the ensemble spreads."""
        if not self.may_pay:
            return 0.0
        coefficients = (
            self.sum_count * round_up(self.replicas, LANES) * truncation.MOST_QUANTA**self.dimension
        )
        coefficients = min(coefficients, _most_coefficients(self.batch))
        packets = self.batch / self.group * (self.dimension + self.sum_count + 1)
        return 16 * (coefficients * (1 if self.group == 1 else 3) + 3 * packets)

    def tasks(self, shard: Shard, time: float, team: Team, add: Add) -> Iterator[Task]:
        """Sum the batches for which this way is the cheaper one, and clear their marks."""
        round_, everything = shard.round, slice(0, len(shard.numbers))
        if round_.batches < round_.ranks:
            yield from _Batch(self, shard, everything, team).tasks(time, add)
        else:
            # No batch leaves its rank, so none need wait for another.
            batches = (_Batch(self, shard, rows, Team()) for rows in pieces(everything, round_.batch or 1))
            yield itertools.chain.from_iterable(task for each in batches for task in each.tasks(time, add))


class _Batch:
    """This rank's `rows` of one batch."""

    def __init__(self, way: HermiteWay, shard: Shard, rows: slice, team: Team) -> None:
        self._way, self._shard, self._rows, self._team = way, shard, rows, team
        self._numbers = shard.numbers[rows]
        self._parts = list(pieces(slice(0, len(self._numbers)), _PACKETS_AT_ONCE))
        self._packets = np.empty((way.dimension + way.sum_count, len(self._numbers)), dtype=complex)
        self._bins = np.empty(len(self._numbers), dtype=np.int64)
        self._tails, self._typical = truncation.unknown_tails(way.dimension), math.inf

    def tasks(self, time: float, add: Add) -> Iterator[Task]:
        """The batch's tasks: as many on every rank, whichever way its group goes."""
        way, shard, round_ = self._way, self._shard, self._shard.round
        assert round_.batch
        number, before = divmod(self._numbers.start - round_.numbers.start, round_.batch)
        size = min(round_.batch, len(round_.numbers) - number * round_.batch)
        yield self._survey(time)
        agreed = self._over_group(np.maximum, np.append(self._tails, self._typical))
        self._tails = agreed[:-1].reshape(self._tails.shape)
        limits = truncation.basis_limits(self._tails, way.degree)
        chosen = way.choose(limits, agreed[-1], size, len(shard.group))
        basis = chosen.basis if chosen else None
        sums = basis.zeros(way.sum_count, way.replicas) if basis else np.zeros(0)
        yield self._add_packets(basis, sums) if basis else ()
        sums = self._over_group(np.add, sums)
        products = np.zeros((way.tiles.output_count, way.replicas, way.replicas))
        if basis and not before:
            terms = [(sums[phi], operator, products[output]) for output, phi, operator in way.terms]
            yield basis.multiply(sums[0], terms)
        else:
            yield ()
        if basis:
            own = np.einsum("orr->ro", products) * way.plain
            np.einsum("orr->ro", products)[:] = 0
            add(number, np.array([(products.sum(axis=1) + products.sum(axis=2)).T, own]))
            shard.pending[self._rows] = False
        yield ()

    def _over_group(self, combine: np.ufunc, own: Floats) -> Floats:
        total, arrived = own.copy() if len(self._shard.group) > 1 else own, itertools.count()

        def visit(buffer: Floats, *_: Any) -> None:
            if next(arrived):  # The first is this rank's own.
                combine(total, buffer, out=total)

        self._team.ring(own, self._shard.group, visit)
        return total

    def _survey(self, time: float) -> Iterator[None]:
        """Leaves the tails unknown if the ring has begun on these rows, or if they are done."""
        way, shard, start = self._way, self._shard, self._rows.start
        if not (self._parts and shard.pending[self._rows].all()):
            return
        (alphas, weights), tails = np.split(self._packets, [way.dimension]), np.zeros_like(self._tails)
        for part in self._parts:
            for some in pieces(part, shard.ensemble.chunk_length):
                with shard.ensemble.stoppable():
                    packets, weight = shard.packets(slice(start + some.start, start + some.stop), time)
                    alpha = way.tiles.order.alpha(packets.position, packets.momentum).T
                    alpha[:, weight == 0] = 0
                    alphas[:, some], weights[:, some] = alpha, way.weights(packets, weight, alpha)
                yield
            norm = np.mean(shard.origin["probability"][self._rows][part] * (weights[0, part] != 0))
            own, self._bins[part] = truncation.tails_of_sum(
                alphas[:, part], weights[:, part], norm, way.degree
            )
            np.maximum(tails, own, out=tails)
        self._tails, self._typical = tails, truncation.typical_limit(tails, self._bins, way.degree)

    def _add_packets(self, basis: HermiteBasis, sums: Floats) -> Iterator[None]:
        way, slope = self._way, self._way.tiles.order.phase_slope
        limits = truncation.packet_limits(self._tails, self._bins, way.degree).astype(np.int64)
        for part in self._parts:
            first = self._numbers[part.start] % way.replicas
            yield from basis.add(
                sums, first, way.replicas, self._packets[:, part], limits[self._bins[part]], slope
            )
