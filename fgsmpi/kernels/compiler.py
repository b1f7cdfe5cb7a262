"""What compiling has cost."""

from collections.abc import Callable


class Compilations:
    """For those who time or report a run."""

    seconds = 0.0
    """Spent on loading and compiling kernels so far."""
    announce: Callable[[], None] | None = None
