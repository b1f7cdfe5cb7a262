"""Keep ranks out of each other's calculations: each has a molecule of its own, at other positions."""

import contextlib
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ase import parallel
from ase.calculators.calculator import FileIOCalculator
from ase.calculators.genericfileio import GenericFileIOCalculator


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """Once mpi4py is imported, ASE would otherwise wait for all ranks to join each read and each log."""
    world: Any = parallel.world
    if not isinstance(world, parallel.MPI) and world.size > 1:
        raise ValueError("ASE must be serial on each rank. Unset ASE_PARALLEL_WORLD_HOOK.")
    callers, world.comm = getattr(world, "comm", None), parallel.DummyMPI()
    try:
        yield
    finally:
        world.comm = callers


def with_own_folder(calculator: Any) -> Any:
    """Calculators that talk through files would otherwise read each other's forces."""
    if isinstance(calculator, FileIOCalculator | GenericFileIOCalculator):
        folder = tempfile.mkdtemp(prefix="fgsmpi-ase-")
        calculator.directory = Path(folder)
        weakref.finalize(calculator, shutil.rmtree, folder, ignore_errors=True)
    return calculator
