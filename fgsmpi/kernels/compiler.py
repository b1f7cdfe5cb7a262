"""Numba decorators, and a compile cache that is safe to share and safe to do without."""

import functools
import hashlib
import inspect
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.extending import overload

from .target import CPU_FEATURES, CPU_NAME

# Kernels allocate nothing, so reference counting (_nrt) would only slow their calls.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True, "nogil": True}


def subroutine(function: Callable[..., Any], inline: bool = False) -> Any:
    """Compile a function that only kernels call, once for each set of types and not for each constant."""

    def implementation(*arguments: Any) -> Callable[..., Any]:
        return function

    implementation.__signature__ = inspect.signature(function)  # type: ignore[attr-defined]
    overload(function, jit_options=_OPTIONS | {"forceinline": inline}, strict=False)(implementation)
    return function


def inlined(function: Callable[..., Any]) -> Any:
    """A subroutine too short to pay for its call, which copies every tuple of arrays. Slower to compile."""
    return subroutine(function, inline=True)


class Compilations:
    """For those who time or report a run."""

    seconds = 0.0
    """Spent on loading and compiling kernels so far."""
    announce: Callable[[], None] | None = None
    """Called when a kernel is not in the cache."""


class _QuickCache(FunctionCache):
    """Loads without first importing all of Numba's library, a third of a small job's time.

    Kernels use none of it, having no reference counts.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            loaded = self._load_overload(signature, context)
        except Exception:
            self.flush()  # A damaged entry is compiled and saved anew.
            loaded = None
        if loaded is None and Compilations.announce:
            Compilations.announce()
        return loaded


class Kernel:
    """A function that Python calls, compiled on first use. Always pass it the same types.

    Numba's cache index can pair a signature with the wrong code when processes race to add
    different ones. One signature per kernel and one directory per target leave nothing to mix up.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._compiled: Any = None

    def __call__(self, *arguments: Any) -> Any:
        if self._compiled is None:
            start = time.perf_counter()
            self._compiled = self._compile(tuple(numba.typeof(argument) for argument in arguments))
            Compilations.seconds += time.perf_counter() - start
        return self._compiled(*arguments)

    def _compile(self, signature: tuple[Any, ...]) -> Any:
        callers_directory = numba.config.CACHE_DIR
        try:
            numba.config.CACHE_DIR = str(_cache_directory())
            compiled = numba.njit(**_OPTIONS)(self.function)
            compiled._cache = _QuickCache(self.function)
            compiled.compile(signature)
            compiled.disable_compile()
            return compiled
        except Exception:
            # A missing, full or damaged cache costs time only. A real compile error comes again.
            return numba.njit(signature, **_OPTIONS)(self.function)
        finally:
            numba.config.CACHE_DIR = callers_directory

    def assembly(self) -> str:
        """The machine code of a kernel that has been called. Cached code has none, so compile anew."""
        signature = self._compiled.signatures[0]
        return str(numba.njit(signature, **_OPTIONS)(self.function).inspect_asm(signature))


@functools.cache
def _cache_directory() -> Path:
    # Numba watches a kernel's own file only, but kernels inline code from their neighbours.
    digest = hashlib.sha256(f"{CPU_NAME} {CPU_FEATURES} {numba.__version__} {sys.version}".encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    root = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    directory = Path(root, "fgs-mpi", digest.hexdigest()[:16])
    directory.mkdir(parents=True, exist_ok=True)
    if not os.access(directory, os.W_OK):
        raise PermissionError(directory)
    return directory
