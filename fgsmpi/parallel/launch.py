"""Join the ranks that a launcher has started, or run alone."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Any, TextIO

from fgsmpi.errors import JobError

from .team import AbortStatus, Team

# (size, rank), innermost launcher first. Slurm sets its pair in a job step only, not in a batch script.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
SERIAL = "FGSMPI_SERIAL"


def _is_serial() -> bool:
    return os.environ.get(SERIAL, "0") not in ("", "0")


def launched() -> tuple[int, int]:
    """How many processes the launcher says it started, and which of them this is."""
    for size, rank in () if _is_serial() else _LAUNCHERS:
        if os.environ.get(size, "").isdecimal() and os.environ.get(rank, "").isdecimal():
            return int(os.environ[size]), int(os.environ[rank])
    return 1, 0


def write_line(text: str, stream: TextIO) -> None:
    """In one piece. `print` may send the line's end apart, and a launcher then splices in other output."""
    # Progress and errors must show at once, even where a caller has put a buffered stream in stderr's place.
    print(f"{text}\n", end="", file=stream, flush=stream is sys.stderr)


def team_on(communicator: Any) -> Team:
    """A caller's communicator, which is never aborted; or None for this process alone."""
    if communicator is None:
        return Team()
    from mpi4py import MPI

    from .mpi import MpiTeam

    if not isinstance(communicator, MPI.Intracomm) or communicator == MPI.COMM_NULL:
        raise TypeError(
            f"comm must be an mpi4py intracommunicator that this rank is in, not {communicator!r}"
        )
    return MpiTeam(communicator)


def _mismatch(library: str) -> JobError:
    return JobError(
        f"the launcher started {launched()[0]} process(es), but {library}: each would run the whole job. "
        "Use the mpirun of the MPI that mpi4py loads, or srun with a matching --mpi option. "
        f"For separate serial runs on purpose, set {SERIAL}=1."
    )


@contextlib.contextmanager
def _without_launcher_warning() -> Iterator[None]:
    """mpi4py would warn on every rank. A launcher that really does not match is refused here, once."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "suspicious MPI execution environment")
        yield


def _load_mpi() -> Any:
    """mpi4py's MPI, not yet initialised; None without a library."""
    try:
        import mpi4py

        mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
        with _without_launcher_warning():
            from mpi4py import MPI
    except (ImportError, RuntimeError):
        return None
    return MPI


def join(abort_status: AbortStatus) -> Team:
    if _is_serial():
        return Team()
    if (mpi := _load_mpi()) is None:
        if launched()[0] > 1:
            raise _mismatch("no MPI library was found")
        return Team()
    vendor = mpi.get_vendor()[0]
    # Open MPI's launcher speaks PMIx, on which an MPICH that was built without it aborts.
    if "OMPI_COMM_WORLD_SIZE" in os.environ and vendor == "MPICH" and "pmix" not in mpi.Get_library_version():
        raise _mismatch("it is Open MPI's, which the MPI library (MPICH) cannot join")
    if not mpi.Is_initialized():
        with _without_launcher_warning():
            mpi.Init_thread(mpi.THREAD_FUNNELED)
    if mpi.COMM_WORLD.size > 1:
        from .mpi import MpiTeam

        return MpiTeam(mpi.COMM_WORLD, abort_status)
    if launched()[0] > 1:
        raise _mismatch(f"the MPI library ({vendor}) sees only one")
    return Team()
