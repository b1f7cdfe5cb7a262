"""The pair and grid kernels against plain NumPy."""

import sys
from unittest.mock import Mock

import numpy as np
import pytest

import fgsmpi
import twins
from driving import example5, final_packets, run
from fgsmpi.methods.herman_kluk.autocorrelation import GaussianAutocorrelation
from fgsmpi.methods.herman_kluk.grids import grid_sum
from fgsmpi.methods.herman_kluk.grids.grid_sum import GridSum
from fgsmpi.methods.herman_kluk.pairs import pair_kernel
from fgsmpi.methods.herman_kluk.pairs.hermite_basis import HermiteBasis
from fgsmpi.methods.herman_kluk.pairs.neighbours import NEGLIGIBLE, Neighbours
from fgsmpi.methods.herman_kluk.pairs.ordering import NormalOrder
from fgsmpi.methods.herman_kluk.pairs.tiles import PairTiles
from fgsmpi.model.checked_observable import CheckedObservable
from fgsmpi.observables.operators import Fixed
from fgsmpi.states.gaussian import Gaussian
from problems import spread_job
from support import assert_same, launch, write


@pytest.mark.parametrize(("dimension", "count"), [(1, 52), (6, 1204), (13, 300)])
def test_pair_sums(dimension, count):
    job = example5(dimension, count)
    job["sampling"] |= {"estimator": "plain", "frozen_exponent": 1, "replicas": 4}
    job["observe"].insert(0, {"kind": "norm"})
    _, final, weight = final_packets(job)
    packets, result = (final.position, final.momentum, weight / count), run(job)
    found = np.concatenate([result[name].value.ravel() for name in ("norm", "position", "momentum")])
    np.testing.assert_allclose(found, twins.pair_sums(packets, packets, 0.0256), rtol=1e-12)


def ensemble(dimension, spread, count, polynomials, seed=0):
    random = np.random.default_rng(seed)
    setup = fgsmpi.Setup(dimension, 0.3, frozen_exponent=np.linspace(1.7, 0.6, dimension))
    packets = fgsmpi.Packets(*random.normal(0.2, spread, (2, count, dimension)), 0.0)
    weight = random.normal(size=(count, 2)).view(complex)[:, 0]
    observable = Mock(CheckedObservable, label="o", source=Fixed(polynomials), shape=(len(polynomials),))
    observable.name, observable.polynomials = "o", observable.source.polynomials
    order = NormalOrder(setup, np.full(dimension, 0.1), np.full(dimension, -0.3))
    return PairTiles([observable], order, packets), packets, weight, setup


def exact_terms(packets, weight, setup):
    """(j, k, output) for the norm, x₁ and x₁², from the closed form of each axis."""
    q, p, gamma, epsilon = packets.position, packets.momentum, setup.frozen_exponent, setup.epsilon
    dq, dp = q[:, None] - q, p[:, None] - p
    exponent = -(gamma * dq**2 + dp**2 / gamma) / 4 + 0.5j * dq * (p[:, None] + p)
    overlap = weight.conj()[:, None] * weight * np.exp(exponent.sum(axis=2) / epsilon)
    x = ((q[:, None] + q) / 2 - 0.5j * dp / gamma)[..., 0]
    return (overlap[..., None] * np.stack([x**0, x, x**2 + epsilon / (2 * gamma[0])], axis=2)).real


@pytest.mark.parametrize("polynomials", [[{(0,): 1.0}], [{(0,): 1.0}, {(0, 0): 1.0}]])
@pytest.mark.parametrize(("dimension", "spread"), [(1, 0.5), (1, 12), (2, 4), (9, 0.2)])
def test_pair_sums_by_replica(dimension, spread, polynomials):
    tiles, packets, weight, setup = ensemble(dimension, spread, 401, polynomials)
    weight[[3, 300]], tiles.height, tiles.width = 0, 40 * pair_kernel.BAND, 200
    replica = np.repeat([0, 1, 3, 4, 5], [1, 130, 17, 2, 251])
    rows, factors = tiles.rows(packets, weight)
    bras = tiles.bras(rows, factors, replica)
    assert (bras.boxes is not None) == (spread > 1)
    terms = exact_terms(packets, weight, setup)[:, 90:, : 1 + len(polynomials)].sum(axis=1)
    expected = np.array([terms[replica == number].sum(axis=0) for number in range(6)])
    for count in (0, 2, 3, 6):
        found = tiles.sum_by_replica(bras, rows[90:], count)
        np.testing.assert_allclose(found, expected[:count], rtol=0, atol=1e-11 * np.abs(expected).max())
    assert not tiles.sum_by_replica(bras, rows[:0], 6).any()
    assert not tiles.sum_by_replica(tiles.bras(rows[:0], factors[:0], replica[:0]), rows, 6).any()


@pytest.mark.parametrize("heaviest", [1, 1e30])
def test_only_negligible_pairs_are_left_out_and_most_of_those_are(heaviest):
    tiles, packets, weight, _ = ensemble(1, 20, 960, [{(0,): 1.0}])
    weight[::97] *= heaviest
    rows, factors = tiles.rows(packets, weight)
    bras, kets = (tiles.bras(rows, factors, np.zeros(960, int)) for _ in range(2))
    sides = bras.packed, bras.replica, pair_kernel.pack_kets(kets.rows[:, :2])
    boxes = bras.boxes, bras.neighbours.boxes(kets.rows[:, :2], pair_kernel.SPAN)
    whole, near = (np.hypot(*pair_kernel.overlaps(*sides, True, given)[2]) for given in (None, boxes))
    np.testing.assert_array_equal(near[near > 0], whole[near > 0])
    assert whole[near == 0].max() < NEGLIGIBLE
    assert np.mean(near == 0) > 0.5


@pytest.mark.mpi
def test_a_spread_ensemble_gives_the_sum_of_all_pairs_on_any_ranks(monkeypatch):
    job = spread_job(1) | {"sampling": {"trajectories": 2048}}
    job["observe"] += [{"kind": "norm"}, {"kind": "energy"}]
    done = launch(3, sys.executable, "-m", "fgsmpi", write(job))
    assert done.returncode == 0, done.stderr
    skipping = run(job)
    monkeypatch.setattr(Neighbours, "boxes", lambda *_: None)
    for result in (skipping, fgsmpi.load("job.h5")):
        assert_same(result, run(job), 1e-10)


@pytest.mark.parametrize("spread", [0.5, 30])
def test_a_weight_that_overflows_is_not_lost_silently(spread):
    tiles, packets, weight, _ = ensemble(1, spread, 100, [{(0,): 1.0}])
    weight[40] = 1e200
    rows, factors = tiles.rows(packets, weight)
    assert np.isnan(tiles.sum_by_replica(tiles.bras(rows, factors, np.zeros(100, int)), rows[50:], 1)).all()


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
        return twins.grid_sum(q[near], p[near], weight[near], moved, setup.frozen_exponent, 0.01)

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
    random, count, first = np.random.default_rng(2), 1203, 7
    setup = fgsmpi.Setup(dimension, 0.3, frozen_exponent=np.linspace(1.7, 0.6, dimension), power=2)
    mixing = random.normal(size=(dimension, dimension))
    matrix = np.diag(random.uniform(0.5, 2, dimension)) + full * mixing @ mixing.T
    state = Gaussian(*random.normal(0, 0.3, (2, dimension)), matrix, setup)
    record = random.normal(0, 0.7, (3, 2 * dimension + 2, 1208))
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


@pytest.mark.parametrize(("dimension", "replicas", "first"), [(1, 3, 2), (2, 9, 0), (3, 4, 1)])
def test_sums_in_a_hermite_basis(dimension, replicas, first):
    tiles, packets, weight, setup = ensemble(dimension, 0.5, 301, [{(0,): 1.0}, {(0, 0): 1.0}])
    alpha, basis = (
        tiles.order.alpha(packets.position, packets.momentum).T,
        HermiteBasis([56] * (dimension + 1)),
    )
    sums, found = basis.zeros(1, replicas), np.zeros((3, replicas, replicas))
    list(
        basis.add(
            sums, first, replicas, np.vstack([alpha, weight]), np.full(301, 56), tiles.order.phase_slope
        )
    )
    by_bra = [tiles.order.grouped(polynomial)[0] for polynomial in tiles.polynomials(packets)]
    operators = [{(bra, ket): each[bra][ket] for bra in each for ket in each[bra]} for each in by_bra]
    list(basis.multiply(sums[0], [(sums[0], *term) for term in zip(operators, found, strict=True)]))
    member = (first + np.arange(301)) % replicas == np.arange(replicas)[:, None]
    expected = member @ np.moveaxis(exact_terms(packets, weight, setup), 2, 0) @ member.T
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12 * np.abs(expected).max())
