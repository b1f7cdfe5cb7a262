"""Sum the pair observables over a block of bras and a block of kets.

A packet travels as one row of complex numbers: α (m), c, its single terms, and its ket factors.
Output 0 is always the norm.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from fgsmpi.common.arrays import Complexes, Floats
from fgsmpi.extension.guards import call, finite, shaped
from fgsmpi.extension.observables import PairObservable, PolynomialObservable
from fgsmpi.extension.protocols import Packets
from fgsmpi.formula.polynomial import Polynomial
from fgsmpi.kernels import pairs
from fgsmpi.kernels.target import aligned_zeros

from .ordering import NormalOrder
from .tracks import Track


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
        self._mixed_output = factors.output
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
        """The real part of Σ_jk w̄_j w_k ⟨g_j|Ô|g_k⟩ for each output."""
        row_sums, column_sums, tile = self._overlaps(packed_bras, packed_kets, self._tile)
        from_bras = row_sums[:, : len(bras)] @ bras[:, self._singles].view(float)
        from_kets = column_sums[:, : len(kets)] @ kets[:, self._singles].view(float)
        sums = np.zeros(self.output_count)
        sums[: from_bras.shape[1] // 2] = (
            from_bras[0, ::2] + from_bras[1, 1::2] + from_kets[0, ::2] - from_kets[1, 1::2]
        )
        tile = tile[:, : len(bras), : len(kets)]
        if self.mixed_count:
            real, imag = (tile @ kets[:, self._singles.stop :].view(float)).view(complex)
            columns = np.einsum("jc,jc->c", bra_factors.conj(), real + 1j * imag).real
            sums += np.bincount(self._mixed_output, columns, self.output_count)
        for track in self._general:
            bra, ket = (
                Packets(*self._order.centres(side[:, : self._dimension]), self._time) for side in (bras, kets)
            )
            ratios = shaped(
                track.label,
                call(track.label, track.observable.ratios, bra, ket),
                (len(bra), len(ket), *track.shape),
            )
            overlaps = (tile[0] + 1j * tile[1]).ravel()
            # Between distant packets a ratio may overflow where the overlap has long vanished.
            near = np.flatnonzero(overlaps)
            ratios = ratios.reshape(len(overlaps), -1)
            if len(near) < len(overlaps):
                overlaps, ratios = overlaps[near], ratios[near]
            sums[self.outputs[track.name]] = (overlaps @ finite(track.label, ratios, time=self._time)).real
        return sums
