"""When the next checkpoint is due, and how long it would take to stop."""

import contextlib
import time
from collections.abc import Iterator

from fgsmpi.engine import footprint
from fgsmpi.engine.loop import Simulation
from fgsmpi.job.tables import seconds

_SLOW_DISK_BYTES_A_SECOND = 1e8
"""For the time to allow for the first checkpoint."""


class CheckpointClock:
    def __init__(self, simulation: Simulation) -> None:
        self._interval = seconds(simulation.plan.model.job.output.checkpoint_every)
        self._last_chance = self._last_saved = time.monotonic()
        self._longest_wait = 0.0
        self.saving = (
            footprint.checkpoint_bytes(simulation.plan, simulation.team.size) / _SLOW_DISK_BYTES_A_SECOND
        )

    @property
    def needed(self) -> float:
        """Seconds, to reach the next chance to stop and to save there."""
        return 1.5 * (max(self._longest_wait, time.monotonic() - self._last_chance) + self.saving)

    @property
    def lateness(self) -> float:
        """The time since the last checkpoint, in intervals."""
        return (time.monotonic() - self._last_saved) / max(self._interval, 1e-12)

    @property
    def is_worth_saving(self) -> bool:
        """Not if that would take long, and far longer than doing the unsaved work again."""
        return self.saving < max(1, 4 * (time.monotonic() - self._last_saved))

    def note_chance(self) -> None:
        now = time.monotonic()
        self._longest_wait, self._last_chance = max(self._longest_wait, now - self._last_chance), now

    @contextlib.contextmanager
    def timing_a_save(self) -> Iterator[None]:
        self.note_chance()
        yield
        self._last_saved = time.monotonic()
        self.saving, self._last_chance = self._last_saved - self._last_chance, self._last_saved
