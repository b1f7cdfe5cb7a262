"""Sum the pair observables over a block of bras and a block of kets.

A packet travels as one row of complex numbers: α (m), c, its single terms, and its ket factors.
Output 0 is always the norm.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fgsmpi.common.arrays import Complexes, Floats, Indices
from fgsmpi.extension.guards import call, finite, shaped
from fgsmpi.extension.observables import PairObservable, PolynomialObservable
from fgsmpi.extension.protocols import Packets
from fgsmpi.formula.polynomial import Polynomial
from fgsmpi.kernels import pairs
from fgsmpi.kernels.target import aligned_zeros

from .ordering import NormalOrder
from .tracks import Track


@dataclass(frozen=True)
class Bras:
    """Bras in order of replica. Rows of no weight fill each replica up to whole bands of the kernel."""

    rows: Complexes
    factors: Complexes
    replica: Indices
    packed: Floats


class PairTiles:
    def __init__(self, tracks: Sequence[Track], order: NormalOrder, probe: Packets) -> None:
        self._order, self._time, self._dimension = order, probe.time, probe.position.shape[1]
        self._polynomial = [track for track in tracks if isinstance(track.observable, PolynomialObservable)]
        self._general = [track for track in tracks if isinstance(track.observable, PairObservable)]
        self.outputs: dict[str, slice] = {}
        self.output_count = 1
        for track in self._polynomial + self._general:
            self.outputs[track.name] = slice(self.output_count, self.output_count + math.prod(track.shape))
            self.output_count += math.prod(track.shape)
        factors = order.factors(self._polynomials(probe), order.alpha(probe.position, probe.momentum))
        self._mixed_outputs = np.eye(self.output_count)[factors.output]
        self._singles = slice(self._dimension + 1, self._dimension + 1 + factors.single.shape[1])
        self.mixed_count = len(factors.output)
        self.row_length = self._singles.stop + self.mixed_count
        # A tile that has to be kept should stay in the cache.
        self._keeps_tile = bool(self.mixed_count or self._general)
        self.height, self.width = (128, 256) if self._keeps_tile else (2048, 2048)
        self.relative_cost = 1 + (self._dimension + self.mixed_count) / 12 + 20 * len(self._general)
        self._overlaps = pairs.overlaps(self._dimension, self._keeps_tile)
        self._tile = aligned_zeros(2 * self.height * self.width if self._keeps_tile else 0)

    def _polynomials(self, packets: Packets) -> list[Polynomial]:
        polynomials: list[Polynomial] = [{(): 1.0}]
        for track in self._polynomial:
            returned = call(track.label, track.observable.polynomials, packets)
            polynomials += [returned] if isinstance(returned, Mapping) else returned  # type: ignore[list-item]
        return polynomials

    def rows(self, packets: Packets, weight: Complexes) -> tuple[Complexes, Complexes]:
        """The rows that travel, and the bra factors, which stay."""
        alpha = self._order.alpha(packets.position, packets.momentum)
        factors = self._order.factors(self._polynomials(packets), alpha)
        for track in self._polynomial:
            finite(track.label, factors.single[:, self.outputs[track.name]], packets.position, self._time)
        with np.errstate(divide="ignore"):
            scale = self._order.log_scale(alpha) + np.log(weight)
        return np.column_stack([alpha, scale, factors.single, factors.ket]), factors.bra

    def bras(self, rows: Complexes, bra_factors: Complexes, replica: Indices) -> Bras:
        """Prepare what `rows` returned for `sum_by_replica`. `replica` numbers the rows, in order."""
        counts = np.bincount(replica)
        padded = -(-counts // pairs.BAND) * pairs.BAND
        owner = np.repeat(np.arange(len(counts)), padded)
        place = np.arange(len(owner)) - (np.cumsum(padded) - padded)[owner]
        source = (np.cumsum(counts) - counts)[owner] + np.minimum(place, counts[owner] - 1)
        rows = rows[source]
        rows[place >= counts[owner], self._dimension] = -math.inf
        return Bras(rows, bra_factors[source], owner, self.pack_bras(rows))

    def sum_by_replica(self, bras: Bras, kets: Complexes, count: int) -> Floats:
        """(count, outputs): the real part of Σ_jk w̄_j w_k ⟨g_j|Ô|g_k⟩, over the bras j of each of the
        first `count` replicas and all the rows `kets`."""
        sums, end = np.zeros((count, self.output_count)), np.searchsorted(bras.replica, count)
        for left in range(0, len(kets) if end else 0, self.width):
            columns = kets[left : left + self.width]
            packed = self.pack_kets(columns)
            for top in range(0, end, self.height):
                self._add_tile(bras, slice(top, min(top + self.height, end)), columns, packed, sums)
        return sums

    def _add_tile(self, bras: Bras, rows: slice, kets: Complexes, packed_kets: Floats, sums: Floats) -> None:
        replica = bras.replica[rows]
        groups = replica - replica[0]
        row_sums, column_sums, tile = self._overlaps(bras.packed[rows], groups, packed_kets, self._tile)
        sums = sums[replica[0] : replica[-1] + 1]
        single = bras.rows[rows, self._singles]
        by_row = np.zeros((len(replica), self.output_count))
        by_row[:, : single.shape[1]] = row_sums[0, :, None] * single.real + row_sums[1, :, None] * single.imag
        products = column_sums.reshape(2 * len(sums), -1)[:, : len(kets)] @ kets[:, self._singles].view(float)
        sums[:, : single.shape[1]] += products[::2, ::2] - products[1::2, 1::2]
        tile = tile[:, :, : len(kets)]
        if self.mixed_count:
            real, imag = (tile @ kets[:, self._singles.stop :].view(float)).view(complex)
            by_row += (bras.factors[rows].conj() * (real + 1j * imag)).real @ self._mixed_outputs
        for track in self._general:
            by_row[:, self.outputs[track.name]] = self._general_sums(track, bras.rows[rows], kets, tile)
        sums += (groups == np.arange(len(sums))[:, None]) @ by_row

    def _general_sums(self, track: Track, bras: Complexes, kets: Complexes, tile: Floats) -> Floats:
        """(bra, output), for an observable that gives its own ratios ⟨g_j|Ô|g_k⟩/⟨g_j|g_k⟩."""
        bra, ket = (
            Packets(*self._order.centres(side[:, : self._dimension]), self._time) for side in (bras, kets)
        )
        returned = call(track.label, track.observable.ratios, bra, ket)
        ratios = shaped(track.label, returned, (len(bra), len(ket), *track.shape))
        ratios, overlaps = ratios.reshape(len(bra), len(ket), -1), tile[0] + 1j * tile[1]
        if not overlaps.all():
            # Between distant packets a ratio may overflow where the overlap has long vanished.
            ratios = np.where(overlaps[:, :, None] == 0, 0, ratios)
        return (overlaps[:, None] @ finite(track.label, ratios, time=self._time))[:, 0].real

    def pack_bras(self, rows: Complexes) -> Floats:
        return pairs.pack_bras(rows[:, : self._dimension + 1])

    def pack_kets(self, rows: Complexes) -> Floats:
        return pairs.pack_kets(rows[:, : self._dimension + 1])

    def sum(
        self,
        bras: Complexes,
        bra_factors: Complexes,
        packed_bras: Floats,
        kets: Complexes,
        packed_kets: Floats,
    ) -> Floats:
        return self.sum_by_replica(self.bras(bras, bra_factors, np.zeros(len(bras), dtype=int)), kets, 1)[0]
