"""The autocorrelation of a Gaussian initial state, summed by replica straight from a record of steps.

With δq = q − q₀, δp = p − p₀, the state's exponent matrix a, Γ = diag γ and W = (a + Γ)⁻¹,

    log ⟨g|ψ₀⟩ = log peak − (δqᵀ ΓWa δq + δpᵀ W δp)/2ε + i (δqᵀ aW δp + δq·p₀)/ε.

A full matrix a is first made diagonal by a change of coordinates.
"""

import ctypes
import functools
import math
from typing import Any

import numpy as np
from llvmlite import ir
from numpy.typing import NDArray

from .elementary import cis, exp
from .machine import INT, MachineCode, loop
from .target import WIDTH, aligned_zeros, round_up
from .vectors import DOUBLE, Complex, Real

Array = NDArray[Any]


def _emit() -> Any:
    """add(record, its two strides, coefficients, m, weights, n, sums, period, records).

    `weights` is (real or imaginary, n), and trajectory j goes to `sums[record, part, j % period]`.
    """
    module, pointer = ir.Module("autocorrelation"), DOUBLE.as_pointer()
    arguments = [pointer, INT, INT, pointer, INT, pointer, INT, pointer, INT, INT]
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), arguments), "add")
    history, record_stride, stride, coefficients, m, weights, count, all_sums, period, records = function.args
    builder = ir.IRBuilder(function.append_basic_block())
    with loop(builder, records) as (number, _):
        record = builder.gep(history, [builder.mul(number, record_stride)])
        sums = builder.gep(all_sums, [builder.mul(number, builder.add(period, period))])
        with loop(builder, count, WIDTH) as (lane, _):

            def row(index: Any) -> Real:
                return Real.load(builder, record, builder.add(builder.mul(index, stride), lane))

            with loop(builder, m, carried=[Real.broadcast(builder, 0.0)] * 2) as (axis, exponent):
                own = builder.gep(coefficients, [builder.mul(axis, INT(6))])
                q0, p0, qq, pp, qp, carrier = (
                    Real.broadcast(builder, builder.load(builder.gep(own, [INT(k)]))) for k in range(6)
                )
                dq, dp = row(axis) - q0, row(builder.add(m, axis)) - p0
                exponent[0] = exponent[0] + (qq * dq * dq + pp * dp * dp)
                exponent[1] = exponent[1] + dq * (qp * dp + carrier)
            first = builder.add(m, m)
            factor = Complex(row(first), row(builder.add(first, INT(1))))
            weight = Complex(*(Real.load(builder, weights, at) for at in (lane, builder.add(lane, count))))
            term = weight * factor * (cis(exponent[1]) * exp(exponent[0]))
            alive = (abs(term.real) + abs(term.imag)).above(0.0)
            slot = builder.urem(lane, period)
            for part, at in ((term.real, slot), (term.imag, builder.add(slot, period))):
                (Real.load(builder, sums, at) + part.choose(alive, part, 0.0)).store(sums, at)
    builder.ret_void()
    return module


@functools.cache
def _kernel() -> tuple[MachineCode, Any]:
    code, address, integer = MachineCode(_emit(), "add", optimisation=2), ctypes.c_void_p, ctypes.c_int64
    arguments = [address, integer, integer, address, integer, address, integer, address, integer, integer]
    return code, ctypes.CFUNCTYPE(None, *arguments)(code.address)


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
        self._coefficients = np.column_stack(
            [q0, p0, -a * gamma * share / 2, -share / 2, -a * share, -p0 / epsilon]
        )
        self._peak = math.exp(np.sum(np.log(2 * np.sqrt(a * gamma) / (a + gamma))) / 2)

    def sums(self, record: Array, weight: Array, first: int, replicas: int) -> Array:
        """(record, replica): Σ weight · factor · conj ⟨g|ψ₀⟩. A lost trajectory counts zero.

        `record` is (record, row, trajectory), with the rows Q, P, Re factor and Im factor. Its
        trajectories have the numbers from `first` on, and a number modulo `replicas` is the replica.
        """
        m, count, period = len(self._coefficients), round_up(len(weight)), math.lcm(replicas, WIDTH)
        if record.shape[1:] != (2 * m + 2, len(weight)):
            raise ValueError(f"a record of the shape {record.shape} does not fit {len(weight)} weights.")
        if not record.size:
            return np.zeros((len(record), replicas), dtype=complex)
        record = self._padded(record, count)
        weights, sums = aligned_zeros(2, count), aligned_zeros(len(record), 2, period)
        weights[:, : len(weight)] = weight.real, weight.imag
        _kernel()[1](
            record.ctypes.data,
            record.strides[0] // 8,
            record.strides[1] // 8,
            self._coefficients.ctypes.data,
            m,
            weights.ctypes.data,
            count,
            sums.ctypes.data,
            period,
            len(record),
        )
        real, imag = sums.reshape(len(record), 2, -1, replicas).sum(axis=2).swapaxes(0, 1)
        return np.roll(self._peak * (real + 1j * imag), first % replicas, axis=1)

    def _padded(self, record: Array, count: int) -> Array:
        """The record in the kernel's coordinates, with rows that can be read in whole vectors."""
        if self._rotations is None and record.strides[2] == 8 and record.strides[1] >= 8 * count:
            return record
        m, padded = len(self._coefficients), aligned_zeros(*record.shape[:2], count)
        used = padded[:, :, : record.shape[2]]
        used[:] = record
        with np.errstate(all="ignore"):
            for start, rotation in zip((0, m), self._rotations or (), strict=False):
                used[:, start : start + m] = rotation @ record[:, start : start + m]
        return padded
