"""The pair and grid kernels against plain NumPy."""

import numpy as np
import pytest

import fgsmpi
from benchmarks import baselines
from benchmarks.driving import example5, simulate
from fgsmpi.builtin.samplers.gaussian import Gaussian
from fgsmpi.kernels.autocorrelation import GaussianAutocorrelation
from fgsmpi.measure import grid_sum
from fgsmpi.measure.grid_sum import GridSum


@pytest.mark.parametrize(("dimension", "count"), [(1, 52), (6, 1204), (13, 300)])
def test_pair_sums(dimension, count):
    job = example5(dimension, count)
    job["sampling"] |= {"estimator": "plain", "frozen_exponent": 1, "replicas": 4}
    job["observe"].insert(0, {"kind": "norm"})
    simulation = simulate(job)
    batch = simulation.shard.batch(slice(0, count), 0.5)
    packets = batch.packets.position, batch.packets.momentum, batch.weight / count
    found = np.concatenate([track.measured()[0].ravel() for track in simulation.plan.tracks])
    np.testing.assert_allclose(found, baselines.pair_sums(packets, packets, 0.0256), rtol=1e-12)


@pytest.mark.parametrize(
    "axes",
    [
        [[-3, 3, 4099]],
        [[0.1, 0.2, 3]],
        [[-1, 1.2, 131], [-0.3, 2, 77]],
        [[-1, 1, 21], [-1, 1, 18], [-0.5, 0.5, 35]],
        [[-1, 1, 50], 0.05, [-1, 1, 43]],
        [[-1, 1, 50], -0.1],
        [[-40, 40, 31], [-0.5, 0.5, 2]],
        [[-1, 1, 7], [-1, 1, 9], [0, 1, 5], [-2, 1, 11]],
    ],
)
@pytest.mark.parametrize(("window_cost", "starting_cost"), [(0, 1), (1e9, 1e12), (1e9, 1e3)])
def test_grid_sums(axes, window_cost, starting_cost, monkeypatch):
    """Packet by packet, by products over all packets, and by products over groups of neighbours."""
    monkeypatch.setattr(grid_sum, "_WINDOW_COST", window_cost * starting_cost)
    monkeypatch.setattr(grid_sum, "_STARTING_COST", starting_cost)
    random, dimension, grid = np.random.default_rng(1), len(axes), fgsmpi.Grid(axes)
    setup = fgsmpi.Setup(dimension, 0.01, frozen_exponent=np.linspace(1.7, 0.6, dimension))
    q, p = random.normal(0, 0.6, (2, 301, dimension))
    q[7], weight = 1e200, random.normal(size=(301, 2)).view(complex)[:, 0]
    summed, coordinates = GridSum(grid, setup), [np.linspace(*span) for span in grid.spans]
    near = np.arange(301) != 7

    def exact(shift):
        moved = [x + step for x, step in zip(coordinates, shift, strict=True)]
        return baselines.grid_sum(q[near], p[near], weight[near], moved, setup.frozen_exponent, 0.01)

    for rows in (slice(0, 290), slice(290, 301), slice(7, 8)):
        summed.add(fgsmpi.Packets(q[rows], p[rows]), weight[rows])
    expected = exact(np.zeros(dimension)).reshape(grid.shape)
    np.testing.assert_allclose(summed.take(), expected, rtol=0, atol=1e-12 * np.abs(expected).max())
    for axis, step in enumerate(1e-7 * np.eye(dimension)):
        summed.add(fgsmpi.Packets(q, p), weight, derivative=axis)
        slope, total = (exact(step) - exact(-step)).reshape(grid.shape) / 2e-7, np.ones(grid.shape, complex)
        summed.move_to(total)
        np.testing.assert_allclose(total - 1, slope, rtol=0, atol=1e-7 * np.abs(slope).max())
    assert not summed.take().any()


@pytest.mark.parametrize(("dimension", "full", "replicas"), [(1, False, 16), (5, False, 6), (3, True, 5)])
def test_autocorrelation_sums(dimension, full, replicas):
    random, count, first = np.random.default_rng(2), 203, 7
    setup = fgsmpi.Setup(dimension, 0.3, frozen_exponent=np.linspace(1.7, 0.6, dimension), power=2)
    mixing = random.normal(size=(dimension, dimension))
    matrix = np.diag(random.uniform(0.5, 2, dimension)) + full * mixing @ mixing.T
    state = Gaussian(*random.normal(0, 0.3, (2, dimension)), matrix, setup)
    record = random.normal(0, 0.7, (3, 2 * dimension + 2, 208))
    record[1, :, 5] = record[2, -2, 9] = record[:, :, count:] = np.nan
    record, weight = record[:, :, :count], random.normal(size=(count, 2)).view(complex)[:, 0]
    expected = np.zeros((3, replicas), dtype=complex)
    for sums, rows in zip(expected, record, strict=True):
        overlap = np.exp(state.log_overlap(rows[:dimension].T, rows[dimension:-2].T))
        terms = np.nan_to_num(weight * (rows[-2] + 1j * rows[-1]) * overlap.conj())
        np.add.at(sums, (first + np.arange(count)) % replicas, terms)
    kernel = GaussianAutocorrelation(state.exact_gaussian, setup.frozen_exponent, 0.3)
    for layout in (record, record.copy(), np.asfortranarray(record)):
        np.testing.assert_allclose(kernel.sums(layout, weight, first, replicas), expected, rtol=1e-12)
