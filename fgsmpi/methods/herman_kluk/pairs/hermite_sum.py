"""The pair sums of a batch in few dimensions, at a cost that is linear in its size.

Each replica's packets are added up in a Hermite basis, and the operators are applied there. A batch is
summed whole or not at all, and the ring sums what is left pending.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fgsmpi.common.arrays import Complexes, Floats
from fgsmpi.engine.measurement import Task
from fgsmpi.engine.rounds import Round
from fgsmpi.engine.shard import Shard, pieces
from fgsmpi.extension.protocols import Packets
from fgsmpi.parallel.team import Team

from .hermite_basis import MOST_AXES, HermiteBasis, quanta_needed
from .ordering import Powers
from .tiles import PairTiles

MOST_COEFFICIENTS = 2**21
"""Of all the replicas of a batch."""
_SURVEYED_AT_ONCE = 2**18
_LEAST_QUANTA = 30
"""What an ensemble needs before it has spread."""
# Costs, in pairs of a `relative_cost` of 1. For a packet: its survey, an entry of its tables, and a
# multiplication. For a coefficient: a term of an operator, and a hop round the ring. Then a call from
# Python, and a message.
_SURVEY_COST, _TABLE_COST, _PRODUCT_COST, _TERM_COST, _HOP_COST = 100, 0.7, 0.14, 3, 16
_CALL_COST, _MESSAGE_COST = 2e4, 2e4
_MARGIN = 1.5
"""The ring skips distant pairs, and can be resumed anywhere."""

Add = Callable[[int, Floats], None]
"""Takes a batch's number in the round, and its sums: (cross or own, replica, output)."""


class HermiteWay:
    """The operators of one time, and what it costs to sum them in a basis.

    An output is a sum of terms ⟨aᵇψ|φ⟩, made symmetric. With fixed coefficients φ is a sum of aᵏψ. With
    coefficients that vary by packet it is a sum of packets of its own, with other weights.
    """

    def __init__(self, tiles: PairTiles, replicas: int, plain: bool) -> None:
        self.tiles, self.replicas, self.plain = tiles, replicas, plain
        self.dimension = tiles.probe.position.shape[1]
        self.fixed: list[tuple[int, Powers, dict[Powers, complex]]] = []
        self.varying: list[tuple[int, Powers]] = []
        self.degree = 0
        self._applies = self.dimension <= MOST_AXES and tiles.has_only_polynomials
        for output, polynomial in enumerate(tiles.polynomials(tiles.probe) if self._applies else ()):
            self.degree = max([self.degree, *map(len, polynomial)])
            fixed, varying = tiles.order.grouped(polynomial)
            self.varying += [(output, bra) for bra in varying]
            for bra, terms in fixed.items():
                # A term stands for its adjoint too.
                later = [ket for ket in terms if (len(ket), ket) >= (len(bra), bra)]
                if kets := {ket: terms[ket] * (1 + (ket != bra)) for ket in later}:
                    self.fixed.append((output, bra, kets))
        # The ring names the observable that is not finite.
        self._applies &= all(np.isfinite(list(kets.values())).all() for *_, kets in self.fixed)

    def weights(self, packets: Packets, weight: Complexes, alpha: Complexes) -> list[Complexes]:
        """Those of ψ, and of each φ that has its own. `alpha` is (axis, packet)."""
        return [weight] + [
            weight * sum(value * math.prod(alpha[axis] for axis in ket) for ket, value in terms.items())
            for polynomial in (self.tiles.polynomials(packets) if self.varying else ())
            for terms in self.tiles.order.grouped(polynomial)[1].values()
        ]

    def coefficients(self, basis: HermiteBasis) -> int:
        return (1 + len(self.varying)) * self.replicas * basis.size

    def cost(self, basis: HermiteBasis, batch: int, group: int) -> float:
        """For each of the `group` ranks that share a batch, without the messages."""
        sums, terms = 1 + len(self.varying), len(self.varying) + sum(1 + len(kets) for *_, kets in self.fixed)
        packet = sums * (_SURVEY_COST + _TABLE_COST * basis.table_length + _PRODUCT_COST * basis.products)
        term = self.replicas * basis.size * (_TERM_COST + _PRODUCT_COST * self.replicas)
        calls = 20 + terms + self.replicas * (self.dimension + len(basis.layers))
        return batch / group * packet + terms * term + calls * _CALL_COST

    def cheaper_basis(self, limits: Floats, batch: int, group: int) -> HermiteBasis | None:
        """The basis with these limits, if that is a cheaper way than the ring."""
        if not (self._applies and np.isfinite(limits).all()):
            return None
        basis = HermiteBasis(limits.astype(int).tolist())
        hops = (group - 1) * (_HOP_COST * self.coefficients(basis) + _MESSAGE_COST)
        pairs = batch**2 / 2 / group
        is_cheaper = _MARGIN * (self.cost(basis, batch, group) + hops) < pairs * self.tiles.relative_cost
        return basis if is_cheaper and self.coefficients(basis) <= MOST_COEFFICIENTS else None

    def may_pay(self, round_: Round) -> bool:
        """The same on all ranks, whatever the packets."""
        limits, batch = np.full(self.dimension + 1, _LEAST_QUANTA), min(round_.batch or 0, len(round_.numbers))
        return self.cheaper_basis(limits, batch, round_.smallest_group) is not None

    def tasks(self, shard: Shard, time: float, team: Team, add: Add) -> Iterator[Task]:
        """Sum the batches for which this way is the cheaper one, and clear their marks."""
        round_, everything = shard.round, slice(0, len(shard.numbers))
        if not self.may_pay(round_):
            return
        if round_.batches < round_.ranks:
            yield from _Batch(self, shard, everything, team).tasks(time, add)
        else:
            # No batch leaves its rank, so none need wait for another.
            batches = (_Batch(self, shard, rows, Team()) for rows in pieces(everything, round_.batch or 1))
            yield itertools.chain.from_iterable(task for each in batches for task in each.tasks(time, add))


def limits_for(alpha: Complexes, weights: Complexes, probability: Floats, degree: int) -> Floats:
    """Of a basis for these packets. A packet counts by the largest of its weights, each over its mean."""
    with np.errstate(all="ignore"):
        sizes = np.abs(weights)
        means = sizes.mean(axis=1, keepdims=True)
        size = (sizes / np.where(means == 0, 1, means)).max(axis=0)
        norm = np.mean(probability * (sizes[0] != 0))
        return quanta_needed(alpha, size * (means[0] / np.sqrt(norm or 1)), degree)


class _Batch:
    """This rank's `rows` of one batch."""

    def __init__(self, way: HermiteWay, shard: Shard, rows: slice, team: Team) -> None:
        self._way, self._shard, self._rows, self._team = way, shard, rows, team
        self._alpha = np.empty((way.dimension, rows.stop - rows.start), dtype=complex)
        self._weights = np.empty((1 + len(way.varying), rows.stop - rows.start), dtype=complex)
        self._limits = np.full(way.dimension + 1, math.inf)

    def tasks(self, time: float, add: Add) -> Iterator[Task]:
        """As many on every rank, whichever way its group goes."""
        way, shard, round_ = self._way, self._shard, self._shard.round
        assert round_.batch
        number = (shard.numbers.start + self._rows.start - round_.numbers.start) // round_.batch
        size = min(round_.batch, len(round_.numbers) - number * round_.batch)
        yield self._survey(time)
        basis = way.cheaper_basis(self._over_group(np.maximum, self._limits), size, len(shard.group))
        coefficients = np.zeros((len(self._weights), way.replicas, basis.size if basis else 0), dtype=complex)
        yield self._expand(basis, coefficients) if basis else ()
        coefficients = self._over_group(np.add, coefficients)
        products = np.zeros((way.replicas, way.replicas, way.tiles.output_count))
        leads = shard.numbers.start + self._rows.start == round_.numbers.start + number * round_.batch
        yield self._multiply(basis, coefficients, products) if basis and leads else ()
        if basis:
            own = np.einsum("rro->ro", products).copy()
            np.einsum("rro->ro", products)[:] = 0
            add(number, np.array([products.sum(axis=0) + products.sum(axis=1), own * way.plain]))
            shard.pending[self._rows] = False
        yield ()

    def _over_group(self, combine: np.ufunc, own: Any) -> Any:
        total: list[Any] = []

        def visit(buffer: Any, *_: Any) -> None:
            total[:] = [combine(total[0], buffer, out=total[0]) if total else buffer.copy()]

        self._team.ring(own, self._shard.group, visit)
        return total[0]

    def _survey(self, time: float) -> Iterator[None]:
        """Leaves the limits infinite if the ring has begun on these rows, or if they are done."""
        way, shard, start = self._way, self._shard, self._rows.start
        if not (self._alpha.size and shard.pending[self._rows].all()):
            return
        limits = []
        for part in pieces(slice(0, self._alpha.shape[1]), _SURVEYED_AT_ONCE):
            for some in pieces(part, shard.ensemble.chunk_length):
                with shard.ensemble.stoppable():
                    packets, weight = shard.packets(slice(start + some.start, start + some.stop), time)
                    alpha = way.tiles.order.alpha(packets.position, packets.momentum).T
                    alpha[:, weight == 0] = 0
                    self._alpha[:, some], self._weights[:, some] = alpha, way.weights(packets, weight, alpha)
                yield
            probability = shard.origin["probability"][self._rows][part]
            limits.append(limits_for(self._alpha[:, part], self._weights[:, part], probability, way.degree))
        self._limits = np.max(limits, axis=0)

    def _expand(self, basis: HermiteBasis, coefficients: Complexes) -> Iterator[None]:
        replicas, shift = self._way.replicas, self._way.tiles.order.phase_slope
        for replica in range(replicas):
            own = slice((replica - self._shard.numbers.start - self._rows.start) % replicas, None, replicas)
            yield from basis.expand(self._alpha[:, own], shift, self._weights[:, own], coefficients[:, replica])

    def _multiply(self, basis: HermiteBasis, coefficients: Complexes, products: Floats) -> Iterator[None]:
        """Add the real parts of the terms to `products`, (the bra's replica, the ket's, output)."""
        kept = {(): coefficients[0]}

        def lowered(axes: Powers) -> Complexes:
            if axes in kept:
                return kept[axes]
            result = basis.lowered(lowered(axes[:-1]), axes[-1])
            if len(kept) * result.size < MOST_COEFFICIENTS:
                kept[axes] = result
            return result

        def add(output: int, bra: Powers, ket: Complexes) -> None:
            products[..., output] += lowered(bra).view(float) @ ket.view(float).T

        for (output, bra), ket in zip(self._way.varying, coefficients[1:], strict=True):
            add(output, bra, ket)
            yield
        for output, bra, kets in self._way.fixed:
            ket = np.zeros_like(coefficients[0])
            for axes, value in kets.items():
                ket += value * lowered(axes)
                yield
            add(output, bra, ket)
