"""Batches, rounds and tolerances."""

import gc
import tomllib
import weakref

import numpy as np
import pytest

import fgsmpi
import twins
from driving import exact, final_packets, plan, run
from fgsmpi.engine import plan as planning
from fgsmpi.engine.cost import BANDWIDTH, seconds_by_phase
from fgsmpi.engine.loop import Simulation
from fgsmpi.parallel.team import Team
from fgsmpi.sequences.blocks import shuffled_blocks
from support import assert_same, every_observable, small_job, write


def test_pairs_are_summed_within_each_batch_and_between_different_replicas():
    sampling = {"trajectories": 88, "replicas": 4, "batch": 32}
    job = every_observable({"sampling": sampling, "observe": [{"kind": "norm"}, {"kind": "position"}]})
    result, (setup, packets, weight) = run(job), final_packets(job)
    root, numbers = np.sqrt(setup.frozen_exponent), np.arange(88)

    def part(batch, replica):
        mine = (numbers // 32 == batch) & (numbers % 4 == replica)
        return packets.position[mine] * root, packets.momentum[mine] / root, weight[mine]

    between = np.zeros((4, 4, 5))
    for batch, r, s in np.ndindex(3, 4, 4):
        between[r, s] += (r != s) * twins.pair_sums(part(batch, r), part(batch, s), setup.epsilon)
    total = between.sum(axis=(0, 1))
    left_out = total - between.sum(axis=0) - between.sum(axis=1)
    assert result["norm"].value[0] == pytest.approx(total[0] / (12 * (8**2 + 8**2 + 6**2)), rel=1e-11)
    np.testing.assert_allclose(result["position"].value[0], total[1:3] / total[0] / root, rtol=1e-11)
    jackknife = np.sqrt(3 * np.var(left_out[:, 1:3] / left_out[:, :1] / root, axis=0))
    np.testing.assert_allclose(result["position"].stderr[0], jackknife, rtol=1e-9)


@pytest.mark.parametrize("limit", [{"ROUND_BYTES": 1}, {"ROUND_BYTES": 50_000}, {"KEPT_BYTES": 0}], ids=str)
def test_rounds_and_sums_that_are_not_kept_change_no_number(monkeypatch, limit):
    job = every_observable({"sampling.batch": 80, "time.step": 0.25})
    usual = run(job)
    monkeypatch.setattr(planning, *limit.popitem())
    result = run(job)
    assert_same(result, usual, 1e-12)
    assert result.warnings == usual.warnings
    for name, values in usual.diagnostics.items():
        np.testing.assert_allclose(result.diagnostics[name], values, rtol=1e-6, atol=1e-12, err_msg=name)


def test_each_replica_takes_the_same_first_blocks_in_an_order_of_its_own():
    for count in (1, 2, 8, 1024):
        orders = [shuffled_blocks(np.arange(count), np.full(count, replica)) for replica in range(16)]
        assert all(sorted(order) == list(range(count)) for order in orders)
    assert np.mean(np.equal(orders[1:], orders[:-1])) < 0.03


def test_the_error_of_batched_pair_sums_keeps_falling():
    """With the same Sobol blocks paired in every batch, it would level off at a quarter."""
    job = small_job({"system.dimension": 4, "observe": [{"kind": "position"}], "sampling.batch": 256})
    few, many = (run(job, {"sampling.trajectories": count})["position"] for count in (1024, 65536))
    assert np.linalg.norm(many.stderr) < np.linalg.norm(few.stderr) / 6


def test_a_finished_round_is_freed_without_the_garbage_collector(monkeypatch):
    """That runs too seldom: large arrays do not count towards it."""
    monkeypatch.setattr(planning, "ROUND_BYTES", 1)
    planned = plan(every_observable({"sampling.batch": 32, "time.step": 0.5}))
    simulation, shards = Simulation(planned, Team()), weakref.WeakSet()
    gc.disable()
    try:
        for _ in simulation.run():
            shards.update([simulation.round_run.shard] if simulation.round_run else [])
            assert len(shards) <= 2
    finally:
        gc.enable()
    assert simulation.count > 4 * 32


def test_a_movie_that_outweighs_its_trajectories_takes_one_round_and_a_long_run_many():
    movie = {"observe": [{"kind": "wavefunction", "grid": [[-2, 2, 10**5]], "every": 0.01}]}
    for count, rounds in ((10**6, False), (10**9, True)):
        planned = plan(small_job(movie | {"sampling.trajectories": count}))
        first = planned.next_round(range(count), 1)
        assert (planned.choices.keeps_sums, len(first.numbers) < count) == (rounds, rounds)


def test_the_chosen_step_depends_on_neither_the_seed_nor_the_count():
    job = small_job({"time": {"stop": 7}, "system.epsilon": 0.1})
    settings = [{"seed": seed, "trajectories": count} for seed in range(4) for count in (16, 4096)]
    assert len({plan(job | {"sampling": sampling}).choices.step for sampling in settings}) == 1


def test_a_run_stops_at_the_first_check_that_meets_every_tolerance():
    observe = [
        {"kind": "position", "every": 0.5, "tolerance": 1e-4},
        {"kind": "wavefunction", "grid": [[-1, 1.5, 200]], "tolerance": 4e-3},
    ]
    result = run(small_job({"observe": observe, "sampling": {"batch": 2048}}))
    assert tomllib.loads(result.job)["sampling"]["trajectories"] == 2**30

    def errors(count):
        bare = [{key: value for key, value in table.items() if key != "tolerance"} for table in observe]
        found = run(small_job({"observe": bare, "sampling": {"batch": 2048, "trajectories": count}}))
        return found, [
            found["position"].stderr.max(),
            np.linalg.norm(found["wavefunction"].stderr) * (2.5 / 199) ** 0.5,
        ]

    (fixed, met), (_, missed) = errors(result.trajectories), errors(result.trajectories // 2)
    assert (np.less(met, [1e-4, 4e-3]).all(), np.less(missed, [1e-4, 4e-3]).all()) == (True, False)
    assert_same(result, fixed, 1e-12)
    assert result.warnings == ()


def test_a_tolerance_that_is_not_met_is_a_warning():
    result = run(small_job({"observe[2].tolerance": 1e-9, "sampling.trajectories": 3008}))
    assert result.trajectories == 3008
    assert "'autocorrelation' has an error of" in result.warnings[0]


def batched(job, seed):
    return run(job, {"sampling.seed": seed, "sampling.trajectories": 2048, "sampling.batch": 256})


def merged(job, seed):
    parts = [run(job, {"sampling.seed": 2 * seed + k, "sampling.trajectories": 256 << k}) for k in (0, 1)]
    return fgsmpi.merge(parts)


def stopped_by_tolerance(job, seed):
    settings = {"observe[1].tolerance": 3e-4, "observe[2].tolerance": 2e-3}
    return run(job | {"sampling": {"seed": seed, "batch": 512}}, settings)


@pytest.mark.parametrize("seeds", [20, pytest.param(300, marks=pytest.mark.trial)])
@pytest.mark.parametrize("way", [batched, merged, stopped_by_tolerance])
def test_error_bars_cover_the_exact_answer(way, seeds):
    """The method is exact for a quadratic V. With 16 replicas, 93.6 % of real values are within two bars."""
    observe = [{"kind": "position"}, {"kind": "autocorrelation", "times": [1]}]
    job = small_job({"observe": observe, "potential.formula": "0.6*x^2 + 0.2*x*t", "initial.position": 0.3})
    truth, results = exact(job), [way(job, seed) for seed in range(seeds)]
    for name in truth:
        misses = np.array([np.abs(result[name].value - truth[name].value).item() for result in results])
        bars = np.array([result[name].stderr.item() for result in results])
        assert np.mean(misses <= 2 * bars) >= 0.936 - 3 * np.sqrt(0.06 / seeds), name
        assert bars.mean() <= 1.6 * np.sqrt(np.mean(misses**2)), name


def test_check_counts_the_work_that_does_not_shrink_with_the_ranks():
    planned = plan(every_observable({"observe": [{"kind": "wavefunction", "grid": [[-9, 9, 256]] * 2}]}))
    seconds = seconds_by_phase(planned, 10_000, planned.ensemble.size)
    assert seconds["network"] > 8 * 16 * 256**2 / BANDWIDTH
    assert min(seconds["grids"], seconds["finish"]) > 0


@pytest.mark.parametrize(("dimension", "foreseen"), [(2, False), (16, True)])
def test_check_foresees_pair_sums_that_drown(cli, dimension, foreseen):
    job = small_job(
        {"system.dimension": dimension, "potential": {"kind": "harmonic"}, "sampling.trajectories": 1024}
    )
    assert ('method = "classical"' in cli("check", write(job)).stderr) == foreseen
    assert any('method = "classical"' in text for text in run(job).warnings) == foreseen
