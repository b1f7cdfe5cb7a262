"""A plugin for jobs under a launcher. It can be slow, and can fail on one rank in a chosen phase."""

import os
import time
from pathlib import Path

import numpy as np
from mpi4py import MPI

import fgsmpi
from fgsmpi.store import trajectories

PHASE = os.environ.get("FAIL_IN") if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1 else None
SETUP_BATCH = 32


def reach(phase, size=SETUP_BATCH + 1):
    if size > SETUP_BATCH:
        Path(f"reached-{phase}").touch()
        if phase == PHASE:
            raise ArithmeticError(f"planned failure in {phase}")
        if PHASE is None and phase == os.environ.get("SLEEP_IN"):
            time.sleep(1000)


if PHASE == "writing":
    trajectories.write_rows = lambda *arguments: reach("writing")


class Well(fgsmpi.Options):
    pause: float = 0.0
    set_up: float = 0.0

    def build(self, setup):
        reach("set-up")
        time.sleep(self.set_up)
        return self

    def evaluate(self, x, t):
        reach("stepping" if t else "sampling", len(x))
        time.sleep(self.pause * (len(x) > SETUP_BATCH))
        return np.sum(1 - np.cos(x), axis=1), np.sin(x), np.cos(x)


class One(fgsmpi.PairObservable):
    def ratios(self, bra, ket):
        reach("ring", len(bra) * len(ket) // 2)
        return np.ones((len(bra), len(ket)))


class OneOptions(fgsmpi.ObservableOptions):
    def build(self, setup):
        return One()


@fgsmpi.hookimpl
def fgsmpi_potentials():
    return {"well": Well}


@fgsmpi.hookimpl
def fgsmpi_observables():
    return {"one": OneOptions}
