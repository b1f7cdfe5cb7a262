"""When to stop early. This imports nothing heavy, so that signals are caught from the first moment."""

import signal
import time
from typing import Any

SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)


class StopRequest:
    def __init__(self) -> None:
        self._start = time.monotonic()
        self.walltime: float | None = None
        self.signal = 0

    def catch_signals(self) -> None:
        for number in SIGNALS:
            signal.signal(number, self._note)

    def _note(self, number: int, frame: Any) -> None:
        self.signal = number

    def out_of_time(self, needed: float) -> bool:
        """Whether `needed` more seconds, and a margin, would pass the wall time."""
        if self.walltime is None:
            return False
        return time.monotonic() - self._start + needed + min(0.1 * self.walltime, 30) >= self.walltime
