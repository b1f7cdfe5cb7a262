"""The pairs between the two halves of one group, by matrix products."""

import functools
import math
from typing import Any

import numpy as np

from fgsmpi import Packets
from fgsmpi.common.arrays import Complexes, Floats, Indices
from fgsmpi.jit import elementary
from fgsmpi.jit.code import Code, Memory
from fgsmpi.jit.routine import COMPLEXES, FLOATS, Routine
from fgsmpi.jit.target import PAIR
from fgsmpi.jit.vectors import Int
from fgsmpi.methods.herman_kluk.momentum_space import in_momentum
from fgsmpi.methods.herman_kluk.pairs.ordering import NormalOrder
from fgsmpi.model.checked_observable import CheckedObservable

from .groups import Groups


def _emit_exponential(code: Code, _: None, sizes: Memory, phases: Memory, out: Memory, count: Int) -> None:
    order = [lane + part for lane in range(PAIR) for part in (0, PAIR)]
    for k in code.range(0, count, PAIR):
        value = elementary.cis(phases.wide(PAIR)[k]) * elementary.exp(sizes.wide(PAIR)[k])
        out[2 * k] = value.real.shuffled(order, value.imag)


@functools.cache
def _exponential() -> Routine:
    return Routine(_emit_exponential, None, [FLOATS, FLOATS, COMPLEXES, int])


def half_overlaps(
    q: Floats, p: Floats, weight: Complexes, exponent: Floats, epsilon: float, quantum: Indices
) -> Any:
    """w̄ⱼ wₖ ⟨gⱼ|gₖ⟩ between the halves, where only the `quantum` axes of these have a modulus."""
    # From the heaviest packet, or else a small ε would cancel the digits away.
    half, heaviest, root = len(q) // 2, np.abs(weight).argmax(), np.sqrt(exponent[quantum])
    centre, q, p = p[heaviest], q - q[heaviest], p - p[heaviest]
    z = np.hstack([q[:, quantum] * root, p[:, quantum] / root]) / math.sqrt(2 * epsilon)
    with np.errstate(divide="ignore"):
        size = np.maximum(np.log(np.abs(weight)), -2000) - np.sum(z * z, axis=1) / 2
    angle = np.angle(weight) - (np.vecdot(p, q) / 2 + q @ centre) / epsilon
    bras, kets, out = slice(half), slice(half, None), np.empty((half, half), complex)
    sizes = z[bras] @ z[kets].T + size[bras, None] + size[kets]
    phases = (q[bras] @ p[kets].T - p[bras] @ q[kets].T) / (2 * epsilon) - angle[bras, None] + angle[kets]
    _exponential()(sizes, phases, out, out.size)
    return out


class Polynomials:
    """An observable at one time: a matrix for its affine terms, and its others in the quantum axes."""

    def __init__(self, observable: CheckedObservable, groups: Groups, time: float) -> None:
        m, self._groups = groups.setup.dimension, groups
        polynomials = observable.polynomials(Packets(groups.probe.position, groups.probe.momentum, time))
        own = {variable: k for k, variable in enumerate([*groups.quantum, *(m + groups.quantum)])}
        self._affine = np.zeros((len(polynomials), 2 * m + 1))
        self._higher: dict[int, Any] = {}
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


def marginal(observable: CheckedObservable, groups: Groups, packets: Packets, weight: Complexes) -> Floats:
    """Σ ḡⱼ(x) Eⱼₖ gₖ(x), where E has the other axes' overlaps, averaged over each cell by Gauss's rule."""
    setup, half, tables, rules = groups.setup, len(weight) // 2, [], []
    along, m = np.array(observable.source.along), setup.dimension
    turned = np.isin(np.arange(m), along - m)
    packets, weight = in_momentum(packets, weight, setup.epsilon, turned)
    exponents = np.where(turned, 1 / setup.frozen_exponent, setup.frozen_exponent)
    for axis, (low, high, points) in zip(along % m, observable.source.grid.spans, strict=True):
        q, p, exponent = packets.position[:, axis], packets.momentum[:, axis], exponents[axis]
        width, spacing = math.sqrt(setup.epsilon / exponent), (high - low) / (points - 1)
        radians = spacing * (np.ptp(p[weight != 0]) / setup.epsilon + 4 / width) if weight.any() else 0
        nodes, rule = np.polynomial.legendre.leggauss(min(int(radians / 3) + 2, 32))
        offset = np.add.outer(np.linspace(low, high, points), nodes * spacing / 2).ravel() - q[:, None]
        phase = p[:, None] / setup.epsilon * offset
        tables.append(np.exp(1j * phase - (offset / width) ** 2 / 2) / (math.pi * width**2) ** 0.25)
        rules.append(rule / 2)
    others = np.setdiff1d(range(m), along % m)
    q, p, quantum = packets.position[:, others], packets.momentum[:, others], np.isin(others, groups.quantum)
    overlaps = half_overlaps(q, p, weight, setup.frozen_exponent[others], setup.epsilon, quantum)
    *leading, last = tables
    lines = (last * column[:, None] for column in leading[0].T) if leading else [last]
    density = np.array([np.einsum("jx,jx->x", g[:half].conj(), overlaps @ g[half:]).real for g in lines])
    cells = density.reshape(
        [size for pair in zip(observable.shape, map(len, rules), strict=True) for size in pair]
    )
    for place, rule in enumerate(rules, 1):
        cells = np.tensordot(cells, rule, (place, 0))
    return cells
