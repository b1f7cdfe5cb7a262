"""A kernel that Python can call with NumPy's arrays."""

import ctypes
import functools
import operator
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .code import Code, Memory
from .machine import MachineCode
from .vectors import Int


class ArrayOf(NamedTuple):
    """A kind of array. If it is `strided`, only its last axis must be contiguous."""

    dtype: Any
    strided: bool = False

    def address(self, array: Any) -> int:
        if not isinstance(array, np.ndarray) or array.dtype != self.dtype:
            found = getattr(array, "dtype", type(array).__name__)
            raise TypeError(f"a kernel needs an array of {np.dtype(self.dtype)}, not {found}.")
        if not (array.flags.c_contiguous or (self.strided and array.strides[-1] == array.itemsize)):
            raise ValueError(f"a kernel needs a contiguous array, not one with the strides {array.strides}.")
        return int(array.ctypes.data)


FLOATS, COMPLEXES, INDICES, WORDS = (ArrayOf(np.dtype(name)) for name in ("f8", "c16", "i8", "u8"))
_HOLDS = {FLOATS.dtype: "double", COMPLEXES.dtype: "double", INDICES.dtype: "i64", WORDS.dtype: "i64"}
_load = functools.lru_cache(maxsize=64)(MachineCode)


class Routine:
    """The kernel that `emit(code, data, *arguments)` writes. It runs without the GIL.

    `data` holds constants, and contiguous arrays of float64 or int64, in tuples and named tuples. `emit`
    sees each array as Memory. Each of the arguments' `kinds` is `int` or an ArrayOf.
    """

    def __init__(self, emit: Callable[..., None], data: Any, kinds: Sequence[Any]) -> None:
        start, code = time.perf_counter(), Code()
        self._arrays: list[Any] = []
        body = functools.partial(emit, code, self._as_memory(code, data))
        forms = [(Int, "i64", 0) if kind is int else (Memory, _HOLDS[np.dtype(kind.dtype)]) for kind in kinds]
        code.define("kernel", body, [code.argument(*form) for form in forms])
        MachineCode.seconds += time.perf_counter() - start
        self.machine_code = _load(code.text(), "kernel")
        self._table = (ctypes.c_void_p * len(self._arrays))(*(each.ctypes.data for each in self._arrays))
        self._checks = [operator.index if kind is int else kind.address for kind in kinds]
        signature = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, *[ctypes.c_int64] * len(kinds))
        self._function = signature(self.machine_code.address)

    def _as_memory(self, code: Code, data: Any) -> Any:
        if isinstance(data, tuple):
            return getattr(type(data), "_make", tuple)(self._as_memory(code, part) for part in data)
        if not isinstance(data, np.ndarray):
            return data
        (INDICES if data.dtype.kind == "i" else FLOATS).address(data)  # Checks it.
        self._arrays.append(data)
        return code.array(_HOLDS[data.dtype], data.shape)

    def __call__(self, *arguments: Any) -> int:
        if len(arguments) != len(self._checks):
            raise TypeError(f"a kernel takes {len(self._checks)} arguments, not {len(arguments)}.")
        return int(self._function(self._table, *map(operator.call, self._checks, arguments)))

    def emit_call(self, code: Code, *arguments: Any) -> None:
        """Call it from code that is not cached, and that does not outlive this object."""
        code.call_address(self.machine_code.address, ctypes.addressof(self._table), *arguments)
