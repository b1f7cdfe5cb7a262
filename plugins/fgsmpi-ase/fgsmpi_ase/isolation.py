"""Keep ranks out of each other's calculations: each has a molecule of its own, at other positions."""

import contextlib
import os
import re
import shutil
import sys
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ase import parallel
from ase.calculators.calculator import BaseCalculator

from fgsmpi import without_launcher

_NAMES_PATHS = re.compile(r"ASE_\w+|\w+_COMMAND|\w+_PP_PATH|PATH")
_OUTPUTS = (".out", ".log", ".nwo", ".pwo", ".castep", ".txt", "-calc.dat", "OUTCAR")
_LINES = 15


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """Once mpi4py is imported, ASE would otherwise wait for all ranks to join each read and each log."""
    world: Any = parallel.world
    # Older versions of ASE hold mpi4py's communicator directly.
    holds_mpi4py = type(world).__name__ == "MPI4PY"
    if not holds_mpi4py and not isinstance(world, parallel.MPI) and world.size > 1:
        raise ValueError("ASE must be serial on each rank. Unset ASE_PARALLEL_WORLD_HOOK.")
    serial = sys.modules["mpi4py.MPI"].COMM_SELF if holds_mpi4py else parallel.DummyMPI()
    callers, world.comm = getattr(world, "comm", None), serial
    try:
        yield
    finally:
        world.comm = callers


@contextlib.contextmanager
def _silenced(folder: Path) -> Iterator[None]:
    """Hold back what Python and its child processes print. Show its end if a failure leaves no output."""
    sys.stdout.flush()
    with tempfile.TemporaryFile("w+", errors="replace") as held:
        originals = {number: os.dup(number) for number in (1, 2)}
        try:
            for number in originals:
                os.dup2(held.fileno(), number)
            with contextlib.redirect_stdout(None):
                yield
        except Exception:
            if not last_output(folder):
                held.seek(0)
                os.write(originals[2], held.read()[-2000:].encode())
            raise
        finally:
            for number, original in originals.items():
                os.dup2(original, number)
                os.close(original)


def last_output(folder: Path) -> str:
    """The end of the newest files in which a program tells of its run. The folder will be deleted."""
    ends = []
    for suffixes in (_OUTPUTS, (".err",)):
        files = [path for path in folder.rglob("*") if path.name.endswith(suffixes) and path.stat().st_size]
        if files:
            path = max(files, key=lambda path: path.stat().st_mtime_ns)
            lines = [line.rstrip() for line in path.read_text(errors="replace").splitlines() if line.strip()]
            ends += [f"\nThe end of its {path.name}:", *(f"\n    {line[:200]}" for line in lines[-_LINES:])]
    return "".join(ends)


def _absolute(word: re.Match[str]) -> str:
    is_path = "/" in word[0] or word[0].endswith((".", ".py", ".sh"))
    return os.path.join(os.getcwd(), word[0]) if is_path and os.path.exists(word[0]) else word[0]


class Workplace:
    """A temporary folder for one calculator, and the environment in which it starts its programs."""

    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="fgsmpi-ase-")).absolute()
        weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)
        # A command such as ./program must still be found from the new folder.
        settings = {name: value for name, value in os.environ.items() if _NAMES_PATHS.fullmatch(name)}
        self._settings = {name: re.sub(r"[^\s:]+", _absolute, value) for name, value in settings.items()}
        self._originals = settings

    @contextlib.contextmanager
    def entered(self, move: bool = True, silence: bool = False) -> Iterator[None]:
        """Some calculators, such as turbomole, know no folder but the current one. So `move` goes there."""
        with alone(), without_launcher(), contextlib.chdir(self.folder) if move else contextlib.nullcontext():
            os.environ.update(self._settings)
            try:
                with _silenced(self.folder) if silence else contextlib.nullcontext():
                    yield
            finally:
                os.environ.update(self._originals)

    def house(self, calculator: Any) -> None:
        """Point a calculator, and each that it wraps, away from any folder that it has been given."""
        for index, member in enumerate(_calculators_in(calculator, depth=3)):
            folder = self.folder / str(index) if index else self.folder
            folder.mkdir(exist_ok=True)
            if any(base.__name__ == "Castep" for base in type(member).__mro__):
                # Castep takes any plain attribute for a keyword, and renames its folder before each run.
                member._directory = str(folder / "castep")
            elif hasattr(member, "directory"):
                with contextlib.suppress(AttributeError):
                    member.directory = folder


def _calculators_in(value: Any, depth: int) -> Iterator[Any]:
    """Wrappers hold others in an attribute (dftd3), or in a list in a mixer (SumCalculator)."""
    if isinstance(value, BaseCalculator):
        yield value
    if isinstance(value, list | tuple):
        parts = list(value)
    elif isinstance(value, BaseCalculator) or type(value).__module__ == "ase.calculators.mixing":
        parts = list(vars(value).values())
    else:
        return
    for part in parts if depth else ():
        yield from _calculators_in(part, depth - 1)
