"""Keep the launcher's variables from the programs that a rank starts.

A program that links MPI would take them for its own, try to join this run as that rank, and fail.
"""

import contextlib
import ctypes
import itertools
import os
import re
from collections.abc import Iterator

# What launchers set. A user's own settings, such as OMPI_MCA_btl or I_MPI_FABRICS, are not among them.
_SET_BY_LAUNCHERS = re.compile(
    rb"""PMI_ | PMIX_ | PRTE_LAUNCHED | PALS_ | ALPS_APP_ | FLUX_(PMI_|TASK_|JOB_ID)
    | HYDI_ | MPI_LOCAL | MPISPAWN_ | MPIRUN_ | MV2_COMM_WORLD_ | I_MPI_(INFO_|HYDRA_UUID|PMI_VALUE)
    | OMPI_(?!MCA_|ALLOW_RUN_AS_ROOT|CC=|CXX=|FC=)
    | OMPI_MCA_(ess|orte_|pmix|initial_wdir|num_procs|shmem_RUNTIME|mpi_oversubscribe)
    | SLURM_(STEP|SRUN_COMM_|PMI|MPI_TYPE|PROCID|LOCALID|GTIDS|TASK_PID)""",
    re.VERBOSE,
)


def _entries() -> list[bytes]:
    """The environment that a child inherits. MPI_Init adds to it, which os.environ does not see."""
    try:
        table = ctypes.POINTER(ctypes.c_char_p).in_dll(ctypes.CDLL(None), "environ")
    except (OSError, ValueError):
        return [name + b"=" + value for name, value in os.environb.items()]
    return list(itertools.takewhile(bool, (table[index] for index in itertools.count())))


@contextlib.contextmanager
def without_launcher() -> Iterator[None]:
    """A program that is started in this block runs as if from the shell, and may use MPI by itself."""
    pairs = (entry.partition(b"=") for entry in _entries() if _SET_BY_LAUNCHERS.match(entry))
    hidden = [(name, value, name in os.environb) for name, _, value in pairs]
    for name, _, _ in hidden:
        os.environb.pop(name, None)
        os.unsetenv(name)
    try:
        yield
    finally:
        for name, value, known_to_python in hidden:
            if known_to_python:
                os.environb[name] = value
            else:
                os.putenv(name, value)
