"""Join the ranks that a launcher has started, or run alone."""

import os
from collections.abc import Callable
from typing import Any

from fgsmpi.errors import JobError

from .team import Team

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


def join(last_words: Callable[[BaseException], int]) -> Team:
    if _is_serial():
        return Team()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        library = "no MPI library was found"
    else:
        if MPI.COMM_WORLD.size > 1:
            from .mpi import MpiTeam

            return MpiTeam(MPI.COMM_WORLD, last_words)
        library = f"the MPI library ({MPI.get_vendor()[0]}) sees only one"
    if launched()[0] > 1:
        raise JobError(
            f"the launcher started {launched()[0]} processes, but {library}: each would run the whole job. "
            "Use the mpirun of the MPI that mpi4py loads, or srun with a matching --mpi option. "
            f"For separate serial runs on purpose, set {SERIAL}=1."
        )
    return Team()
