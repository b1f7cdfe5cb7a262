"""When to stop early. This imports nothing heavy, so that signals are caught from the first moment."""

import os
import signal
import sys
import threading
import time
from typing import Any

from fgsmpi.parallel.launch import launched, write_line

SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
STOPPED = 75
"""The exit status: EX_TEMPFAIL."""
_GRACE_AFTER_SIGNAL, _GRACE_AFTER_WALL_TIME = 3.0, 0.4
"""Seconds that a run still has to reach its first chance to stop."""


class StopRequest:
    """A wall time of 0 means to stop at the first chance, however long it takes to get there."""

    def __init__(self) -> None:
        self._start = time.monotonic()
        self.walltime: float | None = None
        self.reserve = 0.0
        """Seconds of it that the caller needs once the run has stopped."""
        self.signal = 0
        self._is_rank_zero = not launched()[1]  # Now, since `without_launcher` may hide it later.
        self._signal_time = 0.0
        self._set_up: threading.Event | None = None

    def catch_signals(self) -> None:
        for number in SIGNALS:
            signal.signal(number, self._note)
        self._catches_signals = True

    _catches_signals = False

    def _note(self, number: int, frame: Any) -> None:
        self._signal_time = self._signal_time or time.monotonic()
        self.signal = number

    def begin_set_up(self) -> None:
        """Until `end_set_up`, the run has nothing to save and asks nobody whether to stop. So a thread
        ends the process if it has to."""
        if self._catches_signals:
            self._set_up = threading.Event()
            threading.Thread(target=self._watch, args=(self._set_up,), daemon=True).start()

    def end_set_up(self) -> None:
        if self._set_up:
            self._set_up.set()

    def _watch(self, set_up: threading.Event) -> None:
        while not set_up.wait(0.1):
            now = time.monotonic()
            signalled = self.signal and now > self._signal_time + _GRACE_AFTER_SIGNAL
            if signalled or (self.walltime and now > self._start + self.walltime + _GRACE_AFTER_WALL_TIME):
                advice = (
                    "" if signalled else " Allow more --walltime, or give a time.step to spare its search."
                )
                if self._is_rank_zero:
                    write_line(
                        f"stopped while setting up. The same command starts again.{advice}", sys.stderr
                    )
                else:
                    # A rank that exits first can make the launcher kill the one with the message.
                    time.sleep(0.3)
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
