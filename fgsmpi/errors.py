"""The errors that a caller may want to catch."""

import difflib
import traceback
from collections.abc import Iterable


class FgsError(Exception):
    """A failure whose message says all that a user needs."""


class JobError(FgsError, ValueError):
    """The job or the request is wrong. Nothing was written."""


class RunError(FgsError, RuntimeError):
    """The run failed after it had started."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that points from a wrong name to the right ones."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]}?"
    return f"Known: {', '.join(sorted(by_lower_case.values()))}." if by_lower_case else ""


def report(error: BaseException) -> str:
    """The message of a failure that has its own text; for any other, the end of the traceback too."""
    if isinstance(error, FgsError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory. Use more nodes, or fewer ranks on each; `fgs-mpi check` estimates the need."
    return "".join(traceback.format_exception(error, limit=-4)).rstrip()
