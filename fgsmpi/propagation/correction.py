"""The second order's part of a step, which needs V's derivatives up to the fourth. `jets.py` has the algebra.

Each block of n coupled axes, or one uncoupled axis, multiplies the weight by (1 + εb/n)ⁿ.
"""

import functools
import itertools
import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fgsmpi.common.arrays import Indices
from fgsmpi.jit import WIDTH, Code, Complex, Int, Memory, Real, aligned_zeros

from . import jets

LARGEST = 8.0
"""Near a separatrix εb is huge and means nothing, so its size is capped."""
_SLOT = 2 * WIDTH
_WRITTEN_OUT = 2
"""Larger blocks read their arithmetic from a table."""


def columns(sizes: Sequence[int]) -> dict[str, Any]:
    """Each block's jet, and its εb."""
    return {"jets": np.concatenate([jets.initial_jet(n) for n in sizes]), "corrections": [0j] * len(sizes)}


class Blocks(NamedTuple):
    """All blocks of one size."""

    mobility: Any
    """(block, axis): γ/μ."""
    targets: Any
    """The places in a jet of the derivatives that some block has."""
    sources: Any
    """(block, derivative): where it is in a buffer of forces."""
    scales: Any
    """(block, derivative): what makes it a coefficient, where γ = 1."""
    fields: Any
    """(block, 2): where its jet and its εb are in a state."""
    jets: Any
    """(vector of trajectories, block, slot, lane). The last slot holds εb."""
    groups: tuple[Any, ...]
    results: Any
    work: Any


def blocks(axes: Indices, fields: Indices, rows: Mapping[Any, int], setup: Any, lanes: int) -> Blocks:
    """For those whose axes are the rows of `axes`. `rows` finds a derivative, and for None a row of zeros."""
    count, size = axes.shape
    terms = list(itertools.chain(*jets.monomials(size)[:3]))
    found = np.array([[rows.get(tuple(own[k] for k in term), 0) for term in terms] for own in axes.tolist()])
    present = np.flatnonzero(found.any(axis=0))
    powers = np.array([np.bincount(terms[k], minlength=size) for k in present], dtype=int).reshape(-1, size)
    factorials = np.array([1, 1, 2, 6, 24])[powers].prod(axis=1)
    table, length = jets.tabulated(size), len(jets.initial_jet(size))
    work = aligned_zeros(len(table.slots), _SLOT)
    work[:, :WIDTH] = table.slots[:, None]
    return Blocks(
        mobility=(setup.frozen_exponent / setup.mass)[axes],
        targets=present * _SLOT + WIDTH,
        sources=np.ascontiguousarray(np.where(found, found, rows[None])[:, present] * lanes),
        scales=np.exp(np.log(setup.frozen_exponent[axes]) @ powers.T / -2) / factorials,
        fields=np.ascontiguousarray(fields),
        jets=aligned_zeros(lanes // WIDTH, count, length + 1, _SLOT),
        groups=tuple(group * _SLOT for group in table.groups),
        results=table.results * _SLOT,
        work=work,
    )


class Tables(NamedTuple):
    blocks: tuple[Blocks, ...]
    numbers: Any
    """ε, and by how much the correction is magnified."""
    product: Any
    """(real or imaginary, lane)"""


def _emitted_total(base: Complex | None, pairs: Sequence[tuple[Any, Complex]]) -> Complex:
    for a, b in pairs:
        if base is None or isinstance(a, float):
            base = b * a if base is None else base + b * a
        else:
            base = base.plus_product(a, b)
    assert base is not None
    return base


class _Jets:
    """Emits the work on the blocks of one size. A jet is copied to the first slots of `work` for that."""

    def __init__(self, code: Code, tables: Blocks) -> None:
        self.code, self.tables, self.size = code, tables, tables.mobility.shape[1]
        self.end = tables.results.shape[0] * _SLOT

    def each(self, lane: Int) -> Iterator[tuple[Int, Memory]]:
        for block in self.code.range(self.tables.fields.shape[0]):
            yield block, self.tables.jets.part(lane // WIDTH, block)

    def copy(self, source: Memory, target: Memory) -> None:
        for offset in self.code.range(0, self.end, WIDTH, unroll=12):
            target[offset] = source[offset]

    def kick(self, block: Int, forces: Memory, kick: Real) -> None:
        tables = self.tables
        for k in self.code.range(tables.targets.shape[0], unroll=3):
            change = forces[tables.sources.integer((block, k))] * (tables.scales.scalar((block, k)) * kick)
            tables.work[tables.targets.integer(k)] -= change

    def drift(self, block: Int, drift: Real) -> None:
        for axis in self.code.range(self.size):
            rate = drift * self.tables.mobility.scalar((block, axis))
            self.code.call(self.convolve, self.code.real(0.0), rate)

    def convolve(self, *parts: Real) -> None:
        code, work, c = self.code, self.tables.work, Complex(*parts)
        shrink = (code.complex(1) - c * work.complex(0) * 2.0).reciprocal()
        if self.size <= _WRITTEN_OUT:
            jet = [work.complex(offset) for offset in range(0, self.end, _SLOT)]
            for slot, value in enumerate(jets.convolved(self.size, jet, shrink, c * shrink, _emitted_total)):
                work.put_complex(slot * _SLOT, value)
            return
        work.put_complex(self.end, shrink)
        work.put_complex(self.end + _SLOT, c * shrink)
        for group in self.tables.groups:
            for row in code.range(group.shape[0]):
                target, *slots = (group.integer((row, k)) for k in range(group.shape[1]))
                base, *factors = map(work.complex, slots)
                work.put_complex(target, _emitted_total(base, list(zip(*[iter(factors)] * 2, strict=True))))
        for slot in code.range(self.tables.results.shape[0]):
            work.put_complex(slot * _SLOT, work.complex(self.tables.results.integer(slot)))


class Correction:
    """Emits the work on all blocks. Its methods are called as those of `Monodromy` are."""

    def __init__(self, code: Code, tables: Tables) -> None:
        self.code, self._tables = code, tables
        self._sizes = [_Jets(code, each) for each in tables.blocks]

    def _each_jet(self, lane: Int) -> Iterator[tuple[_Jets, Int, Memory]]:
        for own in self._sizes:
            for block, jet in own.each(lane):
                yield own, block, jet

    def copy_states(self, states: Memory, count: Int, saving: bool) -> None:
        """The last state also fills the rest of its vector."""
        for lane in self.code.range(count if saving else (count + (WIDTH - 1)) // WIDTH * WIDTH):
            for own, block, jets_of_vector in self._each_jet(lane):
                jet, state = jets_of_vector + lane % WIDTH, states.part(lane.minimum(count - 1))
                for field, (start, length) in enumerate([(0, own.end // WIDTH), (own.end, 2)]):
                    columns = state + own.tables.fields.integer((block, field))
                    for part in self.code.range(length):
                        if saving:
                            columns[part] = jet.double(start + part * WIDTH)
                        else:
                            jet[start + part * WIDTH] = columns.double(part)

    def shear(self, count: Int, buffers: Memory, kicks: list[Real], drifts: list[Real]) -> None:
        for lane in self.code.range(0, count, WIDTH):
            for own, block, jet in self._each_jet(lane):
                own.copy(jet, own.tables.work)
                for stage, (kick, drift) in enumerate(zip(kicks, drifts, strict=True)):
                    own.kick(block, buffers.part(stage) + lane, kick)
                    own.drift(block, drift)
                own.copy(own.tables.work, jet)

    def update_product(self, count: Int, forces: Memory, deferred: Real) -> None:
        """Make the deferred kick, and set each block's εb and the weight's whole factor."""
        code, one = self.code, self.code.complex(1)
        epsilon, gain = (self._tables.numbers.scalar(k) for k in range(2))
        for lane in code.range(0, count, WIDTH):
            product = code.variable(one)
            for own, block, jet in self._each_jet(lane):
                own.copy(jet, own.tables.work)
                own.kick(block, forces + lane, deferred)
                own.copy(own.tables.work, jet)
                for _ in code.range(own.size):
                    code.call(own.convolve, code.real(-1.0), code.real(0.0))
                term = own.tables.work.complex(own.end - _SLOT) * epsilon
                term *= LARGEST / term.squared_modulus().maximum(LARGEST**2).sqrt()
                jet.put_complex(own.end, term)
                factors = [one + term * (1 / own.size)] * own.size
                product.value = functools.reduce(operator.mul, factors, product.value)
            self._tables.product.put_complex(lane, one + (product.value - one) * gain, self._lanes)

    @property
    def _lanes(self) -> int:
        return self._tables.product.shape[1]

    def product(self, lane: Int, width: int) -> Complex:
        return self._tables.product.wide(width).complex(lane, self._lanes)


def products_a_drift(size: int) -> int:
    """About how many complex products a block takes."""
    return size * (size * math.comb(size + 3, 3) + math.comb(size + 1, 2) ** 2 // 2 + size**3 // 2 + 25)
