"""The processor that kernels are compiled for, and buffers aligned to its vectors."""

import math

import llvmlite.binding as llvm
import numpy as np
from numba import config
from numba.core.codegen import get_host_cpu_features
from numpy.typing import NDArray

# NUMBA_CPU_NAME and NUMBA_CPU_FEATURES choose another target, for Numba and for formulas alike.
CPU_NAME: str = config.CPU_NAME or llvm.get_host_cpu_name()
CPU_FEATURES: str = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES

WIDTH = 8 if "+avx512f" in CPU_FEATURES else 4
"""Doubles in a vector. Each lane holds one trajectory, one column of a tile or one grid point."""


def round_up(count: int, multiple: int = WIDTH) -> int:
    return -(-count // multiple) * multiple


def aligned_zeros(*shape: int) -> NDArray[np.float64]:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    raw = np.zeros(size + 8)
    start = (-raw.ctypes.data % 64) // 8
    return raw[start : start + size].reshape(shape)
