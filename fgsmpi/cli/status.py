"""Exit statuses, and the message that goes with a failure."""

import contextlib
import errno
import sys
import time
from pathlib import Path

from fgsmpi import JobError
from fgsmpi.errors import report
from fgsmpi.parallel.launch import launched, write_line

DONE, FAILED, WRONG_JOB = 0, 1, 2


def status_of(error: BaseException) -> int:
    return WRONG_JOB if isinstance(error, JobError) else FAILED


def report_failure(error: BaseException, job: Path | str | None) -> int:
    lead = "" if isinstance(error, JobError) else "failed: "
    text = report(error)
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        text = f"cannot write {error.filename or 'the output'}: {error.strerror}. Make room for it."
    with contextlib.suppress(OSError):
        write_line(f"{job or 'fgs-mpi'}: {lead}{text}", sys.stderr)
    return status_of(error)


def let_rank_zero_speak() -> None:
    """Before MPI is up, a rank that exits first can make the launcher kill the one with the message."""
    if launched()[1]:
        time.sleep(1)
