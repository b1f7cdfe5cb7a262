"""When to stop early. This imports nothing heavy, so that signals are caught from the first moment."""

import contextlib
import math
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

from fgsmpi.parallel.launch import launched, write_line

SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
STOPPED = 75
"""The exit status: EX_TEMPFAIL."""
_GRACE_AFTER_SIGNAL, _GRACE_AFTER_WALL_TIME = 3.0, 0.4
"""Seconds that a run still has to reach its first chance to stop."""
_PATIENCE = 10.0
"""Seconds that ranks may be late, beyond all that their work explains."""


class StopRequest:
    """A wall time of 0 means to stop at the first chance, however long it takes to get there."""

    def __init__(self) -> None:
        self._start = time.monotonic()
        self.walltime: float | None = None
        self.reserve = 0.0
        """Seconds of it that the caller needs once the run has stopped."""
        self.signal = 0
        self._ranks, self._rank = launched()  # Now, since `without_launcher` may hide them later.
        self._signal_time = 0.0
        self._lost_after: float | None = None
        """When the other ranks count as lost, if they have not been met again. None during the set-up."""

    def catch_signals(self) -> None:
        for number in SIGNALS:
            signal.signal(number, self._note)
        self._catches_signals = True

    _catches_signals = False

    def _note(self, number: int, frame: Any) -> None:
        self._signal_time = self._signal_time or time.monotonic()
        self.signal = number

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """A thread ends the process if it cannot stop by itself: during the set-up, which has nothing to save
        and asks nobody whether to stop, and while it waits for ranks that are lost."""
        ended, self._lost_after = threading.Event(), None
        if self._catches_signals:
            threading.Thread(target=self._watch, args=(ended,), daemon=True).start()
        try:
            yield
        finally:
            ended.set()

    def expect_next_within(self, seconds: float, ranks: int) -> None:
        """The set-up is over, the ranks have just met, and they should do so again within this time."""
        self._lost_after = time.monotonic() + 2 * seconds + _PATIENCE if ranks > 1 else math.inf

    def _watch(self, ended: threading.Event) -> None:
        while not ended.wait(0.1):
            now = time.monotonic()
            signalled = self.signal and now > self._signal_time + _GRACE_AFTER_SIGNAL
            late = self.walltime and now > self._start + self.walltime + _GRACE_AFTER_WALL_TIME
            if self._lost_after is None and (signalled or late):
                advice = " Allow more --walltime, or give a time.step to spare its search." * (not signalled)
                self._exit(
                    f"stopped while setting up. The same command starts again.{advice}", self._rank == 0
                )
            if late and now > (self._lost_after or math.inf):
                self._exit(
                    f"stopped past the wall time on {socket.gethostname()}, since the ranks no longer meet. "
                    "Is a node lost? The same command goes on from the last checkpoint.",
                    self._rank in (0, self._ranks - 1),  # Rank 0 may be the one that is lost.
                )

    def _exit(self, message: str, speaks: bool) -> None:
        if speaks:
            write_line(message, sys.stderr)
        # A rank that exits first can make the launcher kill the one with the message.
        time.sleep(0 if speaks else 0.3)
        os._exit(STOPPED)

    def is_pressed(self) -> bool:
        """Whether to leave out work that can wait: after a signal, or a tenth of the wall time."""
        return bool(self.signal or (self.walltime and self._seconds_left() < 0.9 * self.walltime))

    def out_of_time(self, needed: float) -> bool:
        """Whether `needed` more seconds, and a margin, would pass the wall time."""
        return self.walltime is not None and self._seconds_left() <= needed + min(0.1 * self.walltime, 30)

    def is_urgent(self, needed: float) -> bool:
        """Whether to drop even the step in hand, to have `needed` seconds left."""
        return bool(
            self.signal or (self.walltime and self._seconds_left() <= needed + min(0.05 * self.walltime, 15))
        )

    def _seconds_left(self) -> float:
        return (self.walltime or 0) - self.reserve - (time.monotonic() - self._start)
