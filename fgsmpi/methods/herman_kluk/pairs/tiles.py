"""Sum the pair observables over a block of bras and a block of kets.

A packet travels as one row of complex numbers: α (m), c, its single terms, and its ket factors.
Output 0 is always the norm. It needs no terms of its own, nor does any other that is affine in x and p.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fgsmpi import Packets, PairObservable, PolynomialObservable
from fgsmpi.common.arrays import Complexes, Floats, Indices
from fgsmpi.formula.polynomial import Polynomial
from fgsmpi.model.checked_observable import CheckedObservable
from fgsmpi.plugin_api.guards import call, finite, shaped

from . import pair_kernel
from .mixed_kernel import NO_MIXED, Packed, mixed_terms, pack_bra_factors, pack_ket_factors
from .neighbours import Neighbours
from .ordering import Factors, NormalOrder

_WIDEST = 2048


@dataclass(frozen=True)
class Side:
    """The bras or the kets of a sum, as rows and in the kernel's forms."""

    rows: Complexes
    packed: Floats
    factors: Packed
    boxes: Floats | None
    """None if no pair is to be left out."""


@dataclass(frozen=True)
class Bras(Side):
    """In order of replica."""

    replica: Indices
    neighbours: Neighbours


def _is_affine(polynomial: Polynomial) -> bool:
    return all(len(monomial) <= 1 and not np.ndim(value) for monomial, value in polynomial.items())


class PairTiles:
    """The pair observables of one time. `outputs` says where each one's values are in a sum."""

    def __init__(self, observables: Sequence[CheckedObservable], order: NormalOrder, probe: Packets) -> None:
        self.order, self.probe = order, probe
        self._time, self._dimension = probe.time, probe.position.shape[1]
        self._polynomial = [
            observable for observable in observables if isinstance(observable.source, PolynomialObservable)
        ]
        self._general = [
            observable for observable in observables if isinstance(observable.source, PairObservable)
        ]
        self.has_only_polynomials = not self._general
        self.outputs: dict[str, slice] = {}
        self.output_count = 1
        for observable in self._polynomial + self._general:
            self.outputs[observable.name] = slice(
                self.output_count, self.output_count + math.prod(observable.shape)
            )
            self.output_count += math.prod(observable.shape)
        polynomials = self.polynomials(probe)
        is_affine = np.array([_is_affine(polynomial) for polynomial in polynomials])
        self._affine_output, self._single_output = np.flatnonzero(is_affine), np.flatnonzero(~is_affine)
        self._affine = order.affine_terms([polynomials[output] for output in self._affine_output])
        factors = self._factors(probe, order.alpha(probe.position, probe.momentum))
        self._mixed_output, self._mixed_column = np.unique(
            self._single_output[factors.output], return_inverse=True
        )
        self._packet = slice(self._dimension + 1)
        self._singles = slice(self._dimension + 1, self._dimension + 1 + factors.single.shape[1])
        self.mixed_count = len(factors.output)
        self.row_length = self._singles.stop + self.mixed_count
        # A tile that has to be kept should stay in the cache.
        rows = 120 if self._general else 16384
        self.height = rows // pair_kernel.BAND * pair_kernel.BAND
        self.width = 256 if self._general or self.mixed_count > 256 else _WIDEST
        self.relative_cost = 1 + (self._dimension + self.mixed_count) / 12 + 20 * len(self._general)

    def polynomials(self, packets: Packets) -> list[Polynomial]:
        """Those of the first outputs."""
        return [
            {(): 1.0},
            *(each for observable in self._polynomial for each in observable.polynomials(packets)),
        ]

    def _factors(self, packets: Packets, alpha: Complexes) -> Factors:
        """Of the outputs that are not affine."""
        polynomials = self.polynomials(packets)
        return self.order.factors([polynomials[output] for output in self._single_output], alpha)

    def _require_finite(self, single: Complexes, position: Floats) -> None:
        if not np.isfinite(single.sum() + self._affine.sum()):
            terms = np.zeros((len(single), self.output_count), dtype=complex)
            terms[:, self._single_output], terms[:, self._affine_output] = single, self._affine.sum(axis=0)
            for observable in self._polynomial:
                finite(observable.label, terms[:, self.outputs[observable.name]], position, self._time)

    def rows(self, packets: Packets, weight: Complexes) -> tuple[Complexes, Complexes]:
        """The rows that travel, and the bra factors, which stay."""
        alpha = self.order.alpha(packets.position, packets.momentum)
        factors = self._factors(packets, alpha)
        self._require_finite(factors.single, packets.position)
        rows = np.empty((len(weight), self.row_length), dtype=complex)
        rows[:, : self._dimension], rows[:, self._dimension] = alpha, self.order.log_scale(alpha, weight)
        rows[:, self._singles], rows[:, self._singles.stop :] = factors.single, factors.ket
        pair_kernel.bound_weights(rows[:, self._packet])
        return rows, factors.bra

    def bras(self, rows: Complexes, bra_factors: Complexes, replica: Indices) -> Bras:
        """Prepare what `rows` returned for `sum_by_replica`. `replica` numbers the rows, in order."""
        neighbours, boxes = Neighbours(rows[:, self._packet]), None
        # An observable's own ratios may grow with distance as fast as the overlap falls.
        if neighbours.has_spread and not self._general:
            order = np.lexsort([neighbours.places(rows[:, self._packet]), replica])
            rows, bra_factors = rows[order], bra_factors[order]
            boxes = neighbours.boxes(rows[:, self._packet], pair_kernel.BAND)
        packed = pair_kernel.pack_bras(rows[:, self._packet]), pack_bra_factors(bra_factors)
        return Bras(rows, *packed, boxes, replica, neighbours)

    def sum_by_replica(self, bras: Bras, kets: Complexes, count: int) -> Floats:
        """(count, outputs): the real part of Σ_jk w̄_j w_k ⟨g_j|Ô|g_k⟩, over the bras j of each of the
        first `count` replicas and all the rows `kets`. Pairs too far apart to count may be left out."""
        sums, end = np.zeros((count, self.output_count)), int(np.searchsorted(bras.replica, count))
        if not end:
            return sums
        if bras.boxes is not None:
            kets = kets[np.argsort(bras.neighbours.places(kets[:, self._packet]))]
        width = (
            min(self.width * max(self.height // end, 1), _WIDEST) if self._general else self.width
        )  # A low tile can be wider.
        for left in range(0, len(kets), width):
            rows = kets[left : left + width]
            boxes = (
                None if bras.boxes is None else bras.neighbours.boxes(rows[:, self._packet], pair_kernel.SPAN)
            )
            factors = pack_ket_factors(rows[:, self._singles.stop :])
            columns = Side(rows, pair_kernel.pack_kets(rows[:, self._packet]), factors, boxes)
            for top in range(0, end, self.height):
                self._add_tile(bras, slice(top, min(top + self.height, end)), columns, sums)
        return sums

    def _weighted_terms(self, weights: Complexes, rows: Complexes) -> Complexes:
        """The weighted sums of α, of 1 and of the single terms."""
        terms = weights @ rows[:, : self._singles.stop]
        terms[..., self._dimension] = weights.sum(axis=-1)
        return terms

    def _add_tile(self, bras: Bras, rows: slice, columns: Side, sums: Floats) -> None:
        replica, kets = bras.replica[rows], columns.rows
        is_first = np.concatenate([[True], replica[1:] != replica[:-1]])
        starts, boxes = np.flatnonzero(is_first), None
        if bras.boxes is not None and columns.boxes is not None:
            boxes = bras.boxes[rows.start // pair_kernel.BAND :], columns.boxes
        mixed = (
            mixed_terms(self._mixed_column, bras.factors, rows.start, columns.factors)
            if self.mixed_count
            else NO_MIXED
        )
        row_sums, column_sums, tile, mixed_sums = pair_kernel.overlaps(
            bras.packed[rows], is_first.cumsum() - 1, columns.packed, bool(self._general), boxes, mixed
        )
        added, tile = np.zeros((len(starts), self.output_count)), tile[:, :, : len(kets)]

        terms = self._weighted_terms(
            column_sums[:, 0, : len(kets)] + 1j * column_sums[:, 1, : len(kets)], kets
        )
        for group, own in enumerate(map(slice, starts, [*starts[1:], None])):
            terms[group] += self._weighted_terms(row_sums[own].conj(), bras.rows[rows][own])
        added[:, self._affine_output] = (terms[:, self._packet] @ self._affine).real
        added[:, self._single_output] = terms[:, self._singles].real
        added[:, self._mixed_output] += mixed_sums
        for observable in self._general:
            by_row = self._general_sums(observable, bras.rows[rows], kets, tile)
            added[:, self.outputs[observable.name]] = np.add.reduceat(by_row, starts)
        sums[replica[starts]] += added

    def _general_sums(
        self, observable: CheckedObservable, bras: Complexes, kets: Complexes, tile: Floats
    ) -> Floats:
        """(bra, output), for an observable that gives its own ratios ⟨g_j|Ô|g_k⟩/⟨g_j|g_k⟩."""
        bra, ket = (
            Packets(*self.order.centres(side[:, : self._dimension]), self._time) for side in (bras, kets)
        )
        returned = call(observable.label, observable.source.ratios, bra, ket)
        ratios = shaped(observable.label, returned, (len(bra), len(ket), *observable.shape))
        ratios, overlaps = ratios.reshape(len(bra), len(ket), -1), tile[0] + 1j * tile[1]
        if not overlaps.all():
            # Between distant packets a ratio may overflow where the overlap has long vanished.
            ratios = np.where(overlaps[:, :, None] == 0, 0, ratios)
        return (overlaps[:, None] @ finite(observable.label, ratios, time=self._time))[:, 0].real
