"""The autocorrelation of a Gaussian initial state, summed by replica straight from a record of steps.

With δq = q − q₀, δp = p − p₀, the state's exponent matrix a, Γ = diag γ and W = (a + Γ)⁻¹,

    log ⟨g|ψ₀⟩ = log peak − (δqᵀ ΓWa δq + δpᵀ W δp)/2ε + i (δqᵀ aW δp + δq·p₀)/ε.

A full matrix a is first made diagonal by a change of coordinates.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fgsmpi.jit import exponential
from fgsmpi.jit.code import Code, Memory
from fgsmpi.jit.routine import FLOATS, ArrayOf, Routine
from fgsmpi.jit.target import WIDTH, aligned_empty, aligned_zeros, round_up
from fgsmpi.jit.vectors import Complex, Int

Array = NDArray[Any]
_BLOCK = 520
"""Trajectories whose exponents stay in the first-level cache."""


class _Tables(NamedTuple):
    axes: Any
    """(axis, number): q₀, p₀; the doublings for δq² and for δp²; the half turns for δq δp and for δq."""
    peak: Any
    """In doublings."""
    constants: exponential.Constants


def _exponents(code: Code, tables: _Tables, rows: Memory, stride: Int, count: Int, out: Memory) -> None:
    """Axis by axis, so that the record is read in the order in which it lies."""
    m = tables.axes.shape[0]

    def add_axis(axis: Int | int, start: Callable[[Int], Complex]) -> None:
        q0, p0, qq, pp, qp, carrier = (tables.axes.scalar((axis, k)) for k in range(6))
        for lane in code.range(0, count, WIDTH):
            dq, dp, sums = rows[stride * axis + lane] - q0, rows[stride * (m + axis) + lane] - p0, start(lane)
            doublings = dq.fused(qq * dq, dp.fused(pp * dp, sums.real))
            out.put_complex(lane, Complex(doublings, dq.fused(qp.fused(dp, carrier), sums.imag)), _BLOCK)

    add_axis(0, lambda _: Complex(tables.peak.scalar(0), code.real(0.0)))
    for axis in code.range(1, m):
        add_axis(axis, lambda lane: out.complex(lane, _BLOCK))


def _emit(code: Code, tables: _Tables, *arguments: Any) -> None:
    """`weights` is (part, trajectory), and trajectory j goes to `sums[record, part, j % period]`."""
    history, weights, sums, exponents, records, record_stride, stride, count, period = arguments
    for number in code.range(records):
        totals, slot = sums + 2 * number * period, code.variable(0)
        for first in code.range(0, count, _BLOCK):
            rows, length = history + (number * record_stride + first), (count - first).minimum(_BLOCK)
            _exponents(code, tables, rows, stride, length, exponents)
            factors = rows + stride * (2 * tables.axes.shape[0])
            for lane in code.range(0, length, WIDTH):
                parts = exponential.split(tables.constants, exponents[lane], exponents[lane + _BLOCK])
                size, real, imag = exponential.divide(*exponential.approximate(tables.constants, *parts))
                weight = weights.complex(first + lane, count) * factors.complex(lane, stride)
                term = weight * Complex(real, imag + imag) * size
                alive = term.real.neither_is_nan(term.imag)
                for part, place in ((term.real, slot.value), (term.imag, slot.value + period)):
                    totals[place] += alive.choose(part, 0.0)
                slot.value = (slot.value + WIDTH) * (slot.value + WIDTH < period).count()


class GaussianAutocorrelation:
    """For ψ₀ given as (position, momentum, exponent matrix), and packets of the frozen exponent γ."""

    def __init__(self, gaussian: tuple[Array, Array, Array], frozen_exponent: Array, epsilon: float) -> None:
        q0, p0, matrix = (np.asarray(part, dtype=float) for part in gaussian)
        a, gamma, self._rotations = np.diag(matrix), frozen_exponent, None
        if np.count_nonzero(matrix) > len(a):
            root = np.sqrt(gamma)
            a, rotation = np.linalg.eigh(matrix / np.outer(root, root))
            self._rotations = rotation.T * root, rotation.T / root
            gamma, q0, p0 = np.ones(len(a)), self._rotations[0] @ q0, self._rotations[1] @ p0
        share = 1 / (epsilon * (a + gamma))
        decay, log_peak = -share / math.log(4), np.sum(np.log2(2 * np.sqrt(a * gamma) / (a + gamma))) / 2
        axes = np.column_stack(
            [q0, p0, a * gamma * decay, decay, -a * share / math.pi, -p0 / epsilon / math.pi]
        )
        tables, self._dimension = _Tables(axes, np.array([log_peak]), exponential.constant_tables()), len(a)
        self.routine = Routine(_emit, tables, [ArrayOf(float, strided=True), *[FLOATS] * 3, *[int] * 5])

    def sums(self, record: Array, weight: Array, first: int, replicas: int) -> Array:
        """(record, replica): Σ weight · factor · conj ⟨g|ψ₀⟩. A lost trajectory counts zero.

        `record` is (record, row, trajectory), with the rows Q, P, Re factor and Im factor. Its
        trajectories have the numbers from `first` on, and a number modulo `replicas` is the replica.
        """
        m, count, period = self._dimension, round_up(len(weight)), math.lcm(replicas, WIDTH)
        if record.shape[1:] != (2 * m + 2, len(weight)):
            raise ValueError(f"a record of the shape {record.shape} does not fit {len(weight)} weights.")
        if not record.size:
            return np.zeros((len(record), replicas), dtype=complex)
        record = self._padded(record, count)
        weights, sums = aligned_zeros(2, count), aligned_zeros(len(record), 2, period)
        weights[:, : len(weight)] = weight.real, weight.imag
        strides = record.strides[0] // 8, record.strides[1] // 8
        self.routine(record, weights, sums, aligned_empty(2, _BLOCK), len(record), *strides, count, period)
        sums = sums if period == replicas else sums.reshape(len(record), 2, -1, replicas).sum(axis=2)
        result, shift = np.empty((len(record), replicas), dtype=complex), -first % replicas
        result.real, result.imag = sums[:, 0], sums[:, 1]
        return np.roll(result, -shift, axis=1) if shift else result

    def _padded(self, record: Array, count: int) -> Array:
        """The record in the kernel's coordinates, with rows that can be read in whole vectors."""
        if self._rotations is None and record.strides[2] == 8 and record.strides[1] >= 8 * count:
            return record
        m, padded = self._dimension, aligned_zeros(*record.shape[:2], count)
        used = padded[:, :, : record.shape[2]]
        used[:] = record
        with np.errstate(all="ignore"):
            for start, rotation in zip((0, m), self._rotations or (), strict=False):
                used[:, start : start + m] = rotation @ record[:, start : start + m]
        return padded
