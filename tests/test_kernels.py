"""Each tuned kernel against its plain NumPy twin."""

import numpy as np
import pytest
from scipy.stats import qmc

import fgsmpi
from benchmarks import baselines
from benchmarks.driving import example5, plan, simulate
from fgsmpi.ensemble.integrators import INTEGRATORS
from fgsmpi.ensemble.shard import Batch
from fgsmpi.kernels.streams import Streams, sobol_directions
from fgsmpi.kernels.uniforms import DIGITS
from fgsmpi.measure.fields import GridSum
from support import small_job

MORSE = "sum((1 - exp(-0.4*x[i]))^2 * (1 + i/m), i, 1, m)"
POTENTIALS = {
    "uncoupled": (5, MORSE),
    "two axes, driven": (2, f"{MORSE} + 0.3*x*y*cos(t)"),
    "chain": (11, f"{MORSE} + sum(0.2*x[i]^2*x[i+1], i, 1, m - 1)"),
    "dense": (7, f"{MORSE} + 2*exp(-sum(x[i]^2, i, 1, m)/3)"),
    "blocks and lone axes": (8, f"{MORSE} + 0.3*sin(x1*x4) + 0.2*x2*x5*x8"),
    "stiff": (3, "40*x^2 + 55*y^2 + 9*z^2 + 11*x*y + 4*y*z + x^4"),
}


@pytest.mark.parametrize("integrator", ["symplectic4", "verlet"])
@pytest.mark.parametrize("name", POTENTIALS)
def test_stepping(name, integrator):
    dimension, formula = POTENTIALS[name]
    mass, exponent = np.linspace(0.7, 1.9, dimension), np.linspace(1.6, 0.8, dimension)
    settings = {"system.mass": mass, "initial.exponent": exponent, "potential.formula": formula}
    ensemble = plan(small_job(settings | {"time.integrator": integrator, "system.epsilon": 0.3})).ensemble
    stepper, state, times = ensemble.stepper, ensemble.draw(np.arange(37))[0], np.linspace(0, 1.8, 121)
    twin = baselines.Trajectories(
        stepper.position(state).copy(), stepper.momentum(state).copy(), mass, exponent
    )

    twin.advance(stepper.setup.potential.evaluate, INTEGRATORS[integrator], times)
    stepper.advance(state, times[:21])
    stepper.advance(state, times[20:], recorded=np.arange(100) % 7 == 0)

    np.testing.assert_allclose(stepper.position(state), twin.q, atol=1e-12, rtol=0)
    np.testing.assert_allclose(stepper.momentum(state), twin.p, atol=1e-12, rtol=0)
    np.testing.assert_allclose(
        stepper.factor(state), twin.prefactor * np.exp(1j * twin.action / 0.3), rtol=1e-12
    )


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("part", range(3), ids=["value", "gradient", "hessian"])
@pytest.mark.parametrize("integrator", ["symplectic4", "verlet"])
def test_a_last_force_that_is_not_finite_loses_the_trajectory(integrator, part, bad):
    class FailsAtTheEnd(fgsmpi.Options):
        def build(self, setup):
            return self

        def evaluate(self, x, t):
            parts = [np.sum(x**2, axis=1), 2 * x, np.full_like(x, 2)]
            if t == 0.123:
                parts[part][0] = bad
            return tuple(parts)

    class Plugin:
        @fgsmpi.hookimpl
        def fgsmpi_potentials(self):
            return {"fails": FailsAtTheEnd}

    job = small_job({"time.integrator": integrator}) | {"potential": {"kind": "fails"}}
    ensemble = plan(job, [Plugin]).ensemble
    state = ensemble.draw(np.arange(5))[0]
    ensemble.stepper.advance(state, np.array([0, 0.123]), allow_nan=True)
    assert np.isnan(ensemble.stepper.factor(state)).tolist() == [True, False, False, False, False]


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
    ],
)
def test_grid_sums(axes):
    random, dimension, grid = np.random.default_rng(1), len(axes), fgsmpi.Grid(axes)
    setup = fgsmpi.Setup(dimension, 0.01, frozen_exponent=np.linspace(1.7, 0.6, dimension))
    q, p = random.normal(0, 0.6, (2, 301, dimension))
    weight = random.normal(size=(301, 2)).view(complex)[:, 0]
    summed = GridSum(grid, setup)
    summed.add(Batch(fgsmpi.Packets(q, p), weight, np.zeros(301, int)))
    coordinates = [np.linspace(*span) for span in grid.spans]
    expected = baselines.grid_sum(q, p, weight, coordinates, setup.frozen_exponent, 0.01).reshape(grid.shape)
    np.testing.assert_allclose(summed.take(), expected, rtol=0, atol=1e-12 * np.abs(expected).max())


def test_sobol_directions_give_the_points_of_scipy():
    directions, indices = sobol_directions(40), np.arange(1024)
    gray = indices ^ (indices >> 1)
    used = (gray[:, None] >> np.arange(DIGITS) & 1).astype(np.uint64)
    points = np.bitwise_xor.reduce(used[:, None, :] * directions, axis=2) / 2.0**DIGITS
    np.testing.assert_array_equal(points, qmc.Sobol(40, scramble=False).random(1024))


def test_scrambled_points_stay_a_net():
    points = Streams(5, 4, 12).points(np.full(256, 2), np.arange(256))
    np.testing.assert_array_equal(np.sort(np.floor(points * 256), axis=0).T, [np.arange(256)] * 12)
    assert len(np.unique(np.floor(points[:, :2] * 16), axis=0)) == 256


@pytest.mark.parametrize("sobol", [True, False])
def test_seeds_and_replicas_share_nothing(sobol):
    replicas, indices = np.divmod(np.arange(4 * 512), 512)
    points = np.array([Streams(seed, 4, 3, sobol).points(replicas, indices) for seed in (1, 2)])
    assert len(np.unique(points)) == points.size
    assert abs(points.mean() - 0.5) < 0.01
    np.testing.assert_array_equal(
        Streams(1, 9, 3, sobol).points(replicas[5::7], indices[5::7]), points[0, 5::7]
    )
