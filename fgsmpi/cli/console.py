"""Notes, warnings and progress, on standard error."""

import contextlib
import os
import shutil
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fgsmpi.campaign.progress import Reporter
from fgsmpi.engine.forecast import seconds_left
from fgsmpi.engine.loop import Simulation
from fgsmpi.parallel.launch import write_line
from fgsmpi.units.messages import in_units

from .text import duration_text


def _on_a_terminal() -> bool:
    """Under mpirun our own stream is a pipe, and what counts is where the launcher's goes."""
    with contextlib.suppress(OSError, ValueError):
        process = Path("/proc", str(os.getppid()))
        for _ in range(3):
            if (process / "comm").read_text().startswith(("mpirun", "mpiexec", "prterun", "orterun")):
                return os.readlink(process / "fd/2").startswith(("/dev/pts", "/dev/tty"))
            process = Path("/proc", (process / "stat").read_text().rpartition(")")[2].split()[1])
    return sys.stderr.isatty()


def _status(simulation: Simulation) -> str:
    plan = simulation.plan
    if not plan.method.tolerances:
        return simulation.position()
    errors = (
        f"{name} ± {error:.1e} (tolerance {plan.method.tolerances[name]:.1e})"
        for name, error in simulation.unmet.items()
    )
    return ", ".join([f"{simulation.count // plan.ensemble.states} trajectories", *errors])


class Console(Reporter):
    def __init__(self, quiet: bool, units: Mapping[str, str] | None = None) -> None:
        """`units` are the job's `output.units`."""
        super().__init__()
        self._units = units
        self._quiet, self._terminal = quiet, _on_a_terminal()
        self._bar: Any = None
        self._start = self._last_shown = time.monotonic()

    def _say(self, text: str) -> None:
        self.end_progress()
        # A log that nobody reads any more, or that has filled its disk, must not end the run.
        with contextlib.suppress(OSError):
            write_line(in_units(text, self._units), sys.stderr)

    def note(self, text: str) -> None:
        if not self._quiet:
            self._say(text)

    def warn(self, text: str) -> None:
        if (text := in_units(text, self._units)) not in self.warnings:
            super().warn(text)
            self._say(f"warning: {text}")

    def end_progress(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def progress(self, simulation: Simulation) -> None:
        now = time.monotonic()
        pause = 0.2 if self._terminal else min(max((now - self._start) / 5, 5), 300)
        if self._quiet or now - self._last_shown < pause:
            return
        self._last_shown, left, spent = now, seconds_left(simulation), sum(simulation.pacer.timings.values())
        fraction = spent / (spent + left)
        status = f"{in_units(_status(simulation), self._units)}, {duration_text(left)} left"
        if not self._terminal:
            self._say(f"{fraction:4.0%}  {status}")
            return
        if self._bar is None:
            from tqdm import tqdm

            # Left to measure a terminal that reports no size, tqdm would draw nothing.
            columns, rows = shutil.get_terminal_size()
            layout = "{percentage:3.0f}% |{bar:30}| {desc}"
            self._bar = tqdm(total=1, bar_format=layout, leave=False, ncols=columns - 1, nrows=rows)
        self._bar.n = fraction
        self._bar.set_description_str(status)
