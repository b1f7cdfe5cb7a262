"""The processor that kernels are compiled for, and buffers aligned to its vectors."""

import math
import os

import llvmlite.binding as llvm
import numpy as np
from numpy.typing import NDArray


def _host_features() -> str:
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM cannot tell on every system.
        return ""


def setting(name: str, default: str = "") -> str:
    """FGSMPI_<name> from the environment, or else its older name."""
    return os.environ.get(f"FGSMPI_{name}", os.environ.get(f"NUMBA_{name}", default))


TRIPLE: str = llvm.get_process_triple()
CPU_NAME: str = setting("CPU_NAME") or llvm.get_host_cpu_name()
CPU_FEATURES = setting("CPU_FEATURES", "" if CPU_NAME == "generic" else _host_features())

WIDTH = 8 if "+avx512f" in CPU_FEATURES else 4
"""Doubles in a vector. Each lane holds one trajectory, one column of a tile or one grid point."""
PAIR = 2 * WIDTH
"""A long chain of dependent operations leaves the processor waiting, so two vectors go side by side."""
QUICK_FMA = CPU_NAME not in ("haswell", "broadwell", "znver1", "znver2")
"""Whether eight sums keep the multipliers busy. These take five cycles for one, not four, and need ten."""


def round_up(count: int, multiple: int = WIDTH) -> int:
    return -(-count // multiple) * multiple


def _aligned(raw: NDArray[np.float64], shape: tuple[int, ...]) -> NDArray[np.float64]:
    start = (-raw.ctypes.data % 64) // 8
    return raw[start : start + math.prod(shape)].reshape(shape)


def aligned_zeros(*shape: int) -> NDArray[np.float64]:
    """Zeros that start on a cache line, so that no vector straddles two."""
    return _aligned(np.zeros(math.prod(shape) + 8), shape)


def aligned_empty(*shape: int) -> NDArray[np.float64]:
    return _aligned(np.empty(math.prod(shape) + 8), shape)
