"""The command, in rounds of one batch for each rank, with the fault that FAULT describes.

FAULT is JSON: a `kind`, the `rank` that suffers it, and when: the `chance` to stop that has to pass, and
a `delay` after it. A read error starts at one of the first files instead. Errors come `times` times.
"""

import errno
import itertools
import json
import os
import resource
import signal
import sys
import threading
from pathlib import Path

from fgsmpi.cli import main
from fgsmpi.parallel import threads
from fgsmpi.parallel.launch import launched

threads.default_to_one()

from fgsmpi.engine import (  # noqa: E402
    loop,
    plan,
)

plan.ROUND_BYTES = 40_000
FAULT = json.loads(os.environ.get("FAULT", "{}"))


def note():
    Path("struck").touch()


def failing(function, number, first=0, applies=lambda *arguments: True):
    calls = itertools.count()

    def call(*arguments, **options):
        if applies(*arguments) and first <= next(calls) < first + FAULT["times"]:
            note()
            raise OSError(number, os.strerror(number))
        return function(*arguments, **options)

    return call


def strike():
    if FAULT["kind"] == "write":
        name = ["fsync", "rename", "replace", "mkdir"][FAULT["chance"] % 4]
        setattr(os, name, failing(getattr(os, name), errno.EIO))
        return
    note()
    if FAULT["kind"] == "full disk":
        resource.setrlimit(resource.RLIMIT_FSIZE, (3000 * FAULT["chance"], resource.RLIM_INFINITY))
    else:
        os.kill(os.getpid(), signal.Signals[FAULT["kind"]])


def run_into_the_fault(simulation, run=loop.Simulation.run):
    for chance, requests in enumerate(run(simulation)):
        if chance == FAULT["chance"]:
            timer = threading.Timer(FAULT["delay"], strike)
            timer.daemon = True
            timer.start()
        yield requests


if FAULT and launched()[1] == FAULT["rank"]:
    if FAULT["kind"] == "read":
        number = [errno.ESTALE, errno.EIO][FAULT["chance"] % 2]
        Path.open = failing(
            Path.open,
            number,
            FAULT["chance"] % 4 * (not FAULT["rank"]),
            lambda path, *_: "job.h5" in str(path),
        )
    else:
        loop.Simulation.run = run_into_the_fault
sys.exit(main())
