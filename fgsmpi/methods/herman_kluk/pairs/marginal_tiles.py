"""A marginal between a block of bras and a block of kets, by matrix products.

    ρ(x) = Σ_jk ḡ_j(x) E_jk g_k(x),    where E holds the weights, and the overlaps on all the other axes.

Kets that are near each other need only a few Hermite functions about their middle, so a pair costs that many
products, whatever the grid. ρ is formed at evenly spaced nodes that hold and resolve it, and its Fourier
series then gives the integral over each cell. Along the marginal's axes, a packet is a *place* u + ik: its
centre in widths, and its wavenumber in inverse widths.
"""

import math
from typing import NamedTuple

import numpy as np

from fgsmpi import Packets
from fgsmpi.common.arrays import Complexes, Floats, Indices
from fgsmpi.engine.shard import pieces
from fgsmpi.jit.target import WIDTH
from fgsmpi.model.checked_observable import CheckedObservable

from ..grids.grid_kernel import add_factors
from ..momentum_space import in_momentum
from . import pair_kernel
from .ordering import NormalOrder

_REACH, _BAND = 6.0, 8.0
"""A packet has fallen to 10⁻⁷ this far from its centre, and so has the spectrum of a product of two."""
_TILE = 2**16
_MOST_TERMS, _STAIR = 200, 12
_BRA_COST = 6000
"""Of a bra in each group of kets, in complex products."""


class Bras(NamedTuple):
    packed: Floats
    places: Complexes
    replica: Indices


def _middle(places: Complexes) -> Complexes:
    parts = places.view(float)
    return ((parts.min(axis=0) + parts.max(axis=0)) / 2).view(complex)


def _terms(places: Complexes) -> Indices:
    """(packet, axis): how many Hermite functions about the middle leave out less than 10⁻⁷ of it."""
    radius = np.abs(places - _middle(places)) / math.sqrt(2)
    return (radius * (radius + 7.6) + 8).astype(int)


def _groups(places: Complexes, members: Indices) -> tuple[float, list[Indices]]:
    """The cheapest way to halve these kets again and again, and its cost for each bra."""
    own = places[members]
    each = _terms(own).astype(float)
    terms = each.max(axis=0)
    nodes = 3 * terms + 30
    overhead = _BRA_COST + terms[-1] * nodes.prod() + terms.prod() * nodes[:-1].sum()
    products = (each[:, 0] + _STAIR / 2).sum() * terms[1:].prod()
    whole = products + overhead if terms.max() <= _MOST_TERMS else math.inf, [members]
    if whole[0] < 1.2 * overhead or not np.ptp(own.view(float), axis=0).max() > 1:
        return whole
    offsets = (own - _middle(own)).view(float)
    low = offsets[:, offsets.max(axis=0).argmax()] < 0
    first, second = _groups(places, members[low]), _groups(places, members[~low])
    return min(whole, (first[0] + second[0], first[1] + second[1]), key=lambda way: way[0])


class _Axis:
    """One axis of a group of kets, from their middle."""

    def __init__(self, kets: Complexes, bras: Complexes, middle: complex, terms: int) -> None:
        self._middle, kets = middle, kets - middle
        self._half = np.abs(kets.real).max() + _REACH
        band = np.abs(kets.imag).max() + np.abs(bras.imag - middle.imag).max() + _BAND
        count = 2 * math.ceil(self._half * band / math.pi) + 1
        self._nodes, self._spacing = np.linspace(-self._half, self._half, count, False, retstep=True)
        factors = kets[:, None] / np.sqrt(2 * np.arange(terms).clip(1))
        factors[:, 0] = np.exp(-(np.abs(kets) ** 2) / 4 - 1j * kets.real * (middle.imag + kets.imag / 2))
        self.coefficients = factors.cumprod(axis=1)
        """(ket, term)"""
        self.functions = np.zeros((terms, count))
        """(term, node)"""
        self.functions[0] = np.exp(-(self._nodes**2) / 2) / math.pi**0.25
        for n in range(1, terms):
            raised = math.sqrt(2) * self._nodes * self.functions[n - 1]
            self.functions[n] = (raised - math.sqrt(n - 1) * self.functions[n - 2]) / math.sqrt(n)

    def bras(self, places: Complexes) -> Complexes:
        """ḡ, (bra, node)."""
        places, count, spacing = places - self._middle, len(self._nodes), float(self._spacing)
        first, end = (
            np.ceil((places.real + self._half + reach) / spacing).clip(0, count).astype(np.int64)
            for reach in (-_REACH, _REACH)
        )
        table, offset = np.zeros(len(places) * count + WIDTH, complex), first * spacing - self._half
        height = np.exp(1j * self._middle.imag * places.real) / math.pi**0.25
        start = first + count * np.arange(len(places))
        add_factors(table, start, end - first, offset - places.real, -places.imag, height, spacing, 1, False)
        return table[:-WIDTH].reshape(-1, count)

    def integrals(self, density: Floats, edges: Floats) -> Floats:
        """Between these edges, along the last dimension."""
        modes, length = np.fft.rfft(density, norm="forward"), 2 * self._half
        edges = np.clip(edges - self._middle.real + self._half, 0, length)
        wavenumbers = 2j * math.pi / length * np.arange(1, modes.shape[-1])
        waves = np.tile(np.exp(wavenumbers[0] * edges), (len(wavenumbers), 1)).cumprod(axis=0)
        return np.diff(modes[..., :1].real * edges + 2 * (modes[..., 1:] / wavenumbers @ waves).real)


class MarginalTiles:
    """In place of `PairTiles`. A row is α, zero on the marginal's axes, then c, then the places."""

    has_only_polynomials = False
    mixed_count = 0

    def __init__(self, observable: CheckedObservable, order: NormalOrder, probe: Packets) -> None:
        self.order, self.probe, setup = order, probe, observable.setup
        self._epsilon, m, along = setup.epsilon, setup.dimension, np.array(observable.source.along)
        self._axes, self._turned = along % m, np.isin(np.arange(m), along - m)
        self._width = np.where(self._turned, setup.epsilon / setup.width, setup.width)[self._axes]
        low, high, points = np.transpose(observable.source.grid.spans)
        self._cell = np.prod(spacing := (high - low) / (points - 1))
        self._edges = [
            (first + step * (np.arange(count + 1) - 0.5)) / width
            for first, step, count, width in zip(low, spacing, points, self._width, strict=True)
        ]
        self.output_count = 1 + math.prod(observable.shape)
        self.outputs = {observable.name: slice(1, self.output_count)}
        self._packet, self.row_length = slice(m + 1), m + 1 + len(along)
        self.relative_cost = 3.0 ** len(along)

    def rows(self, packets: Packets, weight: Complexes) -> tuple[Complexes, Complexes]:
        alpha = self.order.alpha(packets.position, packets.momentum)
        alpha[:, self._axes] = 0
        packets, weight = in_momentum(packets, weight, self._epsilon, self._turned)
        position, wavenumber = (
            packets.position[:, self._axes],
            packets.momentum[:, self._axes] / self._epsilon,
        )
        places = position / self._width + 1j * wavenumber * self._width
        rows = np.ascontiguousarray(np.column_stack([alpha, self.order.log_scale(alpha, weight), places]))
        pair_kernel.bound_weights(rows[:, self._packet])
        return rows, rows[:, :0]

    def bras(self, rows: Complexes, bra_factors: Complexes, replica: Indices) -> Bras:
        return Bras(pair_kernel.pack_bras(rows[:, self._packet]), rows[:, self._packet.stop :], replica)

    def sum_by_replica(self, bras: Bras, kets: Complexes, count: int) -> Floats:
        """(count, outputs): the norm, and the mean of ρ over each cell."""
        sums, places = np.zeros((count, self.output_count)), kets[:, self._packet.stop :].copy()
        centres = bras.places.real[: np.searchsorted(bras.replica, count)]
        for group in _groups(places, np.arange(len(kets)))[1]:
            own = places[group]
            low, high = own.real.min(axis=0) - 1.5 * _REACH, own.real.max(axis=0) + 1.5 * _REACH
            if len(near := np.flatnonzero(((centres > low) & (centres < high)).all(axis=1))):
                self._add(Bras(*(part[near] for part in bras)), kets[group, self._packet], own, sums)
        return sums

    def _add(self, bras: Bras, kets: Complexes, places: Complexes, sums: Floats) -> None:
        order = np.argsort(-_terms(places)[:, 0])
        kets, places = kets[order], places[order]
        needed = _terms(places)
        axes = list(map(_Axis, places.T, bras.places.T, _middle(places), needed.max(axis=0)))
        *leading, last = axes
        coefficients = last.coefficients
        for axis in leading:
            coefficients = (axis.coefficients[:, :, None] * coefficients[:, None]).reshape(len(kets), -1)
        packed, shape = pair_kernel.pack_kets(kets), [len(axis.functions) for axis in axes]
        # Only the first kets, which are the outermost, need the high terms.
        starts, inner = [0, *range(2 * _STAIR, shape[0], _STAIR)], math.prod(shape[1:])
        stairs = [
            coefficients[: np.count_nonzero(needed[:, 0] > first), first * inner : end * inner].copy()
            for first, end in zip(starts, [*starts[1:], shape[0]], strict=True)
        ]
        density = np.zeros((len(sums), *(axis.functions.shape[1] for axis in axes)))
        height = min(max(_TILE // len(kets), 96), 256)
        ends = np.searchsorted(bras.replica, np.arange(len(sums) + 1))
        for replica in np.flatnonzero(np.diff(ends)):
            total = np.zeros((density[0].size // density.shape[-1] * shape[-1], density.shape[-1]), complex)
            for rows in pieces(slice(ends[replica], ends[replica + 1]), height):
                some = bras.packed[rows]
                tile = pair_kernel.overlaps(some, np.zeros(len(some), np.int64), packed, True)[2]
                tile = tile.reshape(2 * len(some), -1)
                parts = np.hstack([tile[:, : len(stair)] @ stair.view(float) for stair in stairs])
                real, imag = parts.view(complex).reshape(2, -1, *shape)
                terms = real + 1j * imag
                for axis in leading:
                    terms = (axis.functions.T @ terms.view(float)).view(complex)
                    terms *= axis.bras(bras.places[rows, 0])[:, :, None]
                total += terms.reshape(len(some), -1).T @ last.bras(bras.places[rows, -1])
            at_nodes = total.real.reshape(-1, *last.functions.shape) * last.functions
            density[replica] = at_nodes.sum(axis=1).reshape(density.shape[1:])
        whole = density
        for axis, edges in zip(axes[::-1], self._edges[::-1], strict=True):
            density = np.moveaxis(axis.integrals(density, edges), -1, 1)
            whole = axis.integrals(whole, np.array([-np.inf, np.inf]))[..., 0]
        sums[:, 0] += whole
        sums[:, 1:] += density.reshape(len(sums), -1) / self._cell
