"""When to stop early. This imports nothing heavy, so that signals are caught from the first moment."""

import os
import signal
import sys
import time
from typing import Any

from fgsmpi.parallel.launch import launched

SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)


STOPPED = 75
"""The exit status: EX_TEMPFAIL."""
_GRACE = 3.0
"""Seconds that a run has, after a signal, to reach its first chance to stop."""


class StopRequest:
    def __init__(self) -> None:
        self._start = time.monotonic()
        self.walltime: float | None = None
        self.signal = 0
        self.setting_up = False
        """While a run has nothing to save, and asks nobody whether to stop."""

    def catch_signals(self) -> None:
        for number in SIGNALS:
            signal.signal(number, self._note)
        signal.signal(signal.SIGALRM, self._leave_set_up)

    def _note(self, number: int, frame: Any) -> None:
        if not self.signal:
            signal.setitimer(signal.ITIMER_REAL, _GRACE)
        self.signal = number

    def _leave_set_up(self, number: int, frame: Any) -> None:
        if self.setting_up:
            if not launched()[1]:
                print("stopped while setting up. The same command starts again.", file=sys.stderr, flush=True)
            os._exit(STOPPED)

    def out_of_time(self, needed: float) -> bool:
        """Whether `needed` more seconds, and a margin, would pass the wall time."""
        if self.walltime is None:
            return False
        return time.monotonic() - self._start + needed + min(0.1 * self.walltime, 30) >= self.walltime
