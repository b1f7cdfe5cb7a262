"""Clocks and tables."""

import os
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

import fgsmpi
from fgsmpi.job.definition import plain
from tests.driving import Document

ROOT = Path(__file__).parent.parent
BIN = Path(sys.executable).parent


def best_seconds(*actions: Callable[[], Any], rounds: int = 12) -> list[float]:
    """Each action's best time. They take turns, so that a machine whose speed drifts treats them alike.

    A turn is two runs, since the first finds the caches full of its rival's data.
    """
    best = [float("inf")] * len(actions)
    for _ in range(rounds):
        for index, action in enumerate(actions):
            best[index] = min(best[index], *timeit.repeat(action, repeat=2, number=1))
    return best


def print_table(title: str, head: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(head)} |\n|{'---|' * len(head)}", flush=True)
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)


@dataclass(frozen=True)
class Process:
    seconds: float
    peak_bytes: int
    """Of the largest rank."""
    output: str
    result: Any


def process(
    job: Document,
    ranks: int = 1,
    command: str = "run",
    cache: str | None = None,
    flags: Sequence[str] = (),
    status: int = 0,
) -> Process:
    """The whole command, as a user runs it. It must end with this `status`."""
    launcher = [str(BIN / "mpirun"), "-n", str(ranks)] if ranks > 1 else []
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("w+", encoding="utf-8") as log:
        Path(folder, "job.toml").write_text(tomli_w.dumps(plain(job)), encoding="utf-8")
        environment = os.environ | ({"FGSMPI_CACHE_DIR": cache} if cache else {})
        start = time.perf_counter()
        arguments = [*launcher, str(BIN / "fgs-mpi"), command, "job.toml", *flags]
        child = subprocess.Popen(arguments, cwd=folder, env=environment, stdout=log, stderr=log)
        _, ending, usage = os.wait4(child.pid, 0)
        seconds, child.returncode = time.perf_counter() - start, os.waitstatus_to_exitcode(ending)
        log.seek(0)
        if child.returncode != status:
            raise RuntimeError(log.read())
        written = [fgsmpi.load(path) for path in Path(folder).glob("*.h5")]
        return Process(seconds, usage.ru_maxrss * 1024, log.read(), written[0] if written else None)
