"""Seeded trials of faults at random moments, under a real launcher, on random numbers of ranks.

FGSMPI_TEST_FAULTS=300 and FGSMPI_TEST_KILLS=50 give the full trials.
"""

import collections
import json
import os
import random
import shutil
import sys
from pathlib import Path

import pytest

import fgsmpi
import support
from driving import run
from fgsmpi.store import checkpoints
from support import ROOT, assert_same, every_observable, launch, write

pytestmark = pytest.mark.mpi
OUTPUT, STRUCK = Path("job.h5"), Path("struck")
JOB = every_observable({"output.checkpoint_every": "0s", "sampling.batch": 160, "time.step": 0.25})
JOB["observe"] = [table for table in JOB["observe"] if table["kind"] in ("current", "energy", "spectrum")]
COUNTS = (400, 1040)
"""The second run goes on from the first, whose last batch is short."""
KINDS = ["SIGKILL", "SIGTERM", "SIGUSR1", "read", "write", "full disk"]


def newest_checkpoint(count):
    """Of this job. A write error that lasts can keep the finished one before it from clearing its own."""
    for generation in checkpoints.Checkpoints(OUTPUT).generations():
        if checkpoints.read_facts(generation)["fingerprint"]["sampling.trajectories"] == count:
            return generation
    return None


def attempt(ranks, count, fault):
    """Returns whether the job is finished."""
    newest, environment = newest_checkpoint(count), support.LIBRARY | {"FAULT": json.dumps(fault)}
    command = ROOT / "tests/campaign/with_faults.py", write(JOB), "--set", f"sampling.trajectories={count}"
    done = launch(ranks, sys.executable, *command, environment=environment)
    assert "damaged" not in done.stderr and "Traceback" not in done.stderr, (fault, done.stderr)
    assert done.returncode == 0 or STRUCK.exists(), (fault, done.stderr)
    if fault and fault["kind"] != "SIGKILL":
        assert done.returncode in ((0, 75) if fault["kind"].startswith("SIG") else (0, 1)), (
            fault,
            done.stderr,
        )
    # No more is redone than the work since the newest checkpoint, and that one stays until there is a newer.
    if newest and "trajectories in" in done.stderr and "cannot read" not in done.stderr:
        assert f"({newest})" in done.stderr, (fault, done.stderr)
    elif count > COUNTS[0] and done.returncode == 0 and "already done" not in done.stderr:
        assert "going on from" in done.stderr, (fault, done.stderr)
    finished = OUTPUT.exists() and (result := fgsmpi.load(OUTPUT)).complete and result.trajectories == count
    assert finished or not newest or newest_checkpoint(count).name >= newest.name, (fault, done.stderr)
    return finished and done.returncode == 0


def trial(faults, kinds, seed):
    """Returns how many faults left the run where: within a round or between two, and going on or not."""
    chance, places = random.Random(seed), collections.Counter()
    unbroken = {count: run(JOB, {"sampling.trajectories": count}) for count in COUNTS}
    while places.total() < faults:
        for count in COUNTS:
            finished = False
            while not finished:
                ranks, fault = chance.randint(1, 4), {}
                if places.total() < faults:
                    fault = {"kind": chance.choice(kinds), "rank": chance.randrange(ranks)}
                    fault |= {
                        "chance": chance.randrange(12),
                        "delay": chance.choice([0, 0.1]) * chance.random(),
                    }
                    fault |= {"times": chance.choice([1, 2, 1000])}
                finished = attempt(ranks, count, fault)
                if STRUCK.exists():
                    STRUCK.unlink()
                    facts = checkpoints.read_facts(newest) if (newest := newest_checkpoint(count)) else {}
                    place = (
                        "no checkpoint"
                        if not facts
                        else "within a round"
                        if facts["round"]
                        else "between rounds"
                    )
                    places[place, count > COUNTS[0]] += 1
            assert_same(fgsmpi.load(OUTPUT), unbroken[count], 1e-10)
        OUTPUT.unlink()
        shutil.rmtree(checkpoints.Checkpoints(OUTPUT).directory, ignore_errors=True)
        print(places.total(), "faults", flush=True)
    return places


@pytest.mark.trial
def test_a_few_faults_lose_nothing():
    assert trial(2, KINDS, seed=1).total() == 2


@pytest.mark.trial
def test_faults_at_random_moments_lose_nothing():
    print(trial(int(os.environ.get("FGSMPI_TEST_FAULTS", 40)), KINDS, seed=2))


@pytest.mark.trial
def test_kills_at_random_moments_lose_nothing():
    places = trial(int(os.environ.get("FGSMPI_TEST_KILLS", 12)), ["SIGKILL"], seed=3)
    print(places)
    assert places["within a round", True]
