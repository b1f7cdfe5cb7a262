"""When a rank that has failed stops waiting for the others, and ends them all."""

from collections.abc import Callable
from pathlib import Path

from .status import report_failure

PATIENCE = 4.0
"""Seconds."""


class AbortRule:
    """A single job has nothing left to do after a failure, so it waits briefly. A sweep sets its own."""

    def __init__(self, job: Path) -> None:
        self._job = job
        self.instead: Callable[[BaseException, float], int | None] | None = None

    def __call__(self, error: BaseException, waited: float) -> int | None:
        """The exit status to abort with, once the error is reported; or None to go on waiting."""
        if waited < PATIENCE:
            return None
        return self.instead(error, waited) if self.instead else report_failure(error, self._job)
