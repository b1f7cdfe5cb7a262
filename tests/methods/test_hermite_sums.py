"""Pair sums in a Hermite basis, against the ring's sum of every pair."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest

import fgsmpi
from driving import plan, run
from fgsmpi.engine.cost import seconds_by_phase
from fgsmpi.engine.ensemble import Ensemble
from fgsmpi.methods.herman_kluk.pairs import hermite_sum, pair_sums, ring, truncation
from fgsmpi.methods.herman_kluk.pairs.hermite_basis import HermiteBasis
from support import assert_same, launch, write

ALWAYS = """
import sys
from fgsmpi.cli import main
from fgsmpi.methods.herman_kluk.pairs import hermite_sum
hermite_sum._MARGIN = hermite_sum._BATCH_COST = 0
hermite_sum._most_coefficients = lambda batch: 2**23
sys.exit(main())
"""


def job_in(dimension, settings=None):
    """No mass or exponent is 1, and V is no polynomial."""
    axes = np.arange(dimension)
    return {
        "system": {"epsilon": 0.03, "mass": (1.7 - 0.45 * axes).tolist()},
        "potential": {"kind": "formula", "formula": "sum(1 - cos(x[i]), i, 1, m) + 0.2*x[1]*x[m]^2"},
        "initial": {
            "kind": "gaussian",
            "position": 0.6,
            "momentum": -0.3,
            "exponent": (1.4 - 0.3 * axes).tolist(),
        },
        "sampling": {"trajectories": 600, "replicas": 5, "seed": 3} | (settings or {}),
        "time": {"stop": 1.0, "step": 0.25},
        "observe": [
            *({"kind": kind, "every": 1.0} for kind in ("norm", "position", "momentum")),
            {"kind": "expectation", "formula": "x[1]*p[m] + x[m]^2*p[1]^2 - p[m]^3"},
            *[{"kind": "energy"}] * (dimension < 3),
        ],
    }


@pytest.fixture
def way(monkeypatch):
    """Sets the way, whatever it costs. `bases` counts the sums that were taken in a basis."""
    multiply = HermiteBasis.multiply

    def take(name):
        monkeypatch.setattr(hermite_sum, "_MARGIN", {"basis": 0, "ring": np.inf}[name])
        monkeypatch.setattr(hermite_sum, "_BATCH_COST", 1)
        monkeypatch.setattr(hermite_sum, "_most_coefficients", lambda _: 2**23)

    def counted(*arguments):
        chosen.bases += 1
        return multiply(*arguments)

    chosen = SimpleNamespace(take=take, bases=0)
    monkeypatch.setattr(HermiteBasis, "multiply", counted)
    return chosen


def compare(way, job, tolerance=1e-12):
    way.take("ring")
    expected = run(job)
    assert not way.bases
    way.take("basis")
    found = run(job)
    assert_same(found, expected, tolerance)
    return found


@pytest.mark.parametrize(
    ("dimension", "settings", "sums"),
    [
        (1, {"estimator": "plain", "frozen_exponent": 0.4}, 2),
        (1, {"replicas": 20, "batch": 160}, 8),
        (2, {"replicas": 4, "batch": 256, "frozen_exponent": [0.7, 2]}, 6),
        (3, {"trajectories": 200}, 2),
    ],
)
def test_values_and_errors_are_those_of_the_ring(way, monkeypatch, dimension, settings, sums):
    monkeypatch.setattr(hermite_sum, "_PACKETS_AT_ONCE", 333)
    compare(way, job_in(dimension, settings))
    assert way.bases == sums


def test_lost_trajectories_count_for_nothing(way):
    job = job_in(1, {"max_prefactor": 1.02}) | {"time": {"stop": 2.0, "step": 0.25}}
    assert 0 < compare(way, job).diagnostics["discarded"][-1] < 600
    assert way.bases == 3


@pytest.mark.parametrize(
    ("distance", "weight", "sums"), [(3, 1, 2), (3, 1e-9, 2), (3, 30, 2), (0, 1e9, 0), (40, 1, 0)]
)
def test_a_few_outliers_still_meet_one_another(way, monkeypatch, distance, weight, sums):
    """Beyond a basis's reach, or so heavy that rounding would show, they leave the batch to the ring."""
    packets = Ensemble.packets

    def with_outliers(self, state, origin, time):
        found, weights = packets(self, state, origin, time)
        chosen = np.angle(origin["weight"]) * 1e3 % 1 < 0.01
        found.position[chosen] += distance
        return found, np.where(chosen, weight * weights, weights)

    monkeypatch.setattr(Ensemble, "packets", with_outliers)
    job = job_in(1)
    compare(way, job | {"observe": job["observe"][:3]}, 1e-11)
    assert way.bases == sums


@pytest.mark.parametrize("seed", range(3))
def test_the_bound_on_a_tail_holds_even_for_packets_in_phase(seed):
    from scipy.stats import poisson

    alpha = np.random.default_rng(seed).normal(0, 1 + 3 * seed, (2, 50, 2)).view(complex)[..., 0]
    tails, _ = truncation.tails_of_sum(alpha, np.ones((1, 50)), 1.0, 0)
    means = np.array([*abs(alpha) ** 2, np.sum(abs(alpha) ** 2, axis=0)])
    exact = np.sqrt(poisson.sf(np.arange(tails.shape[1]) - 1, means[..., None])).mean(axis=1)
    assert (exact <= tails * (1 + 1e-12)).all()
    assert (truncation.basis_limits(tails, 0) <= 1.1 * np.argmax(exact < 1e-6, axis=1)).all()


def test_a_run_may_change_its_way_at_every_stop(way, cli, stop_after, monkeypatch):
    """So a batch that the ring has begun is left to it, and one that is done is not summed again."""
    job = job_in(1, {"replicas": 4, "batch": 128, "trajectories": 320})
    job["observe"] = job["observe"][1::2]
    way.take("ring")
    unbroken = run(job)
    monkeypatch.setattr(ring, "_PAIRS_PER_TURN", 12000)
    for turn in range(100):
        way.take("basis" if turn % 3 == 2 else "ring")
        stop_after(0)
        if not cli(write(job)).returncode:
            break
    assert 0 < way.bases < 6
    assert_same(fgsmpi.load("job.h5"), unbroken, 1e-12)


@pytest.mark.mpi
@pytest.mark.parametrize("batch", [pytest.param("all", marks=pytest.mark.trial), 256])
def test_ranks_that_share_a_batch_give_the_same_numbers(way, batch):
    job = job_in(2, {"replicas": 4, "batch": batch, "trajectories": 512})
    done = launch(3, sys.executable, "-c", ALWAYS, write(job))
    assert done.returncode == 0, done.stderr
    way.take("ring")
    assert_same(fgsmpi.load("job.h5"), run(job), 1e-12)


@pytest.mark.mpi
@pytest.mark.trial
@pytest.mark.parametrize("batch", ["all", 512])
def test_a_run_that_stops_within_its_sums_resumes_on_any_ranks(way, batch):
    job = job_in(2, {"replicas": 4, "batch": batch, "trajectories": 1200})
    # Each launch takes some pieces of work more than the one before, and none is timed.
    stopping = """
import itertools, os, signal, sys
from fgsmpi.engine import pacing
work, count, last = pacing._work_a_while, itertools.count(), int(sys.argv.pop())
def work_until_stopped(pieces):
    if next(count) == last:
        os.kill(os.getpid(), signal.SIGTERM)
    return work(pieces)
pacing._SLICE_SECONDS, pacing._work_a_while = 0, work_until_stopped
"""
    for turn in range(40):
        done = launch([3, 1, 2][turn % 3], sys.executable, "-c", stopping + ALWAYS, write(job), 9 + 4 * turn)
        assert done.returncode in (0, 75), done.stderr
        if not done.returncode:
            break
    assert turn > 2
    way.take("ring")
    assert_same(fgsmpi.load("job.h5"), run(job), 1e-12)


def test_the_way_follows_the_cost_and_check_foresees_it(way, monkeypatch):
    foreseen, foresee = [], pair_sums.expected_choices
    monkeypatch.setattr(
        pair_sums, "expected_choices", lambda *given: foreseen.extend(foresee(*given)) or foreseen
    )
    job = job_in(1, {"trajectories": 4096, "replicas": 16})
    run(job, {"sampling.trajectories": 256})
    assert not way.bases
    # On top of a barrier, it has spread beyond any basis by the end.
    job |= {"system": {"epsilon": 1e-5}, "initial": {"kind": "gaussian", "position": 0.0}}
    job |= {"potential": {"kind": "formula", "formula": "cos(x)"}, "time": {"stop": 4, "step": 0.1}}
    job["observe"] = [{"kind": "position", "times": [0, 1, 4]}]
    run(job)
    seconds_by_phase(plan(job), 1, 4096)
    assert way.bases == 2
    assert [bool(choice) for choice in foreseen] == [True, True, False]
