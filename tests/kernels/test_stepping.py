"""The stepping kernel against its plain NumPy twin."""

import numpy as np
import pytest

import fgsmpi
from benchmarks import baselines
from benchmarks.driving import plan
from fgsmpi.dynamics.integrators import INTEGRATORS
from fgsmpi.dynamics.stepper import Stepper
from fgsmpi.extension.checked import CheckedPotential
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


class Counted:
    """A formula as a plugin with V and ∇V alone, which counts its force calls."""

    def __init__(self, formula):
        self.formula, self.calls = formula, 0

    def evaluate(self, x, t):
        self.calls += 1
        return self.formula.evaluate(x, t)[:2]


def stepper_for(source, dimension, integrator="symplectic4", max_prefactor=None, **options):
    setup = fgsmpi.Setup(dimension, 0.3, np.linspace(0.7, 1.9, dimension), np.linspace(1.6, 0.8, dimension))
    setup.potential = CheckedPotential("test", source, setup.width)
    return Stepper(setup, INTEGRATORS[integrator], max_prefactor, np.zeros((2, dimension)), **options)


def formula_of(name):
    return fgsmpi.Formula(POTENTIALS[name][1], POTENTIALS[name][0], 0.3)


def phase_points(count, dimension):
    return np.random.default_rng(1).normal(0.2, 0.4, (2, count, dimension))


@pytest.mark.parametrize("integrator", INTEGRATORS)
@pytest.mark.parametrize("as_plugin", [False, True])
def test_classical_trajectories_are_the_centres_of_the_packets(integrator, as_plugin):
    formula, times = formula_of("two axes, driven"), np.linspace(0, 1, 11)
    plugin, (q, p) = Counted(formula), phase_points(9, 2)
    q[4, 1] = np.nan
    classical = stepper_for(plugin if as_plugin else formula, 2, integrator, tangent=False)
    full = stepper_for(formula_of("two axes, driven"), 2, integrator)
    state, expected = classical.start(q, p), full.start(q, p)
    record = classical.advance(state, times, np.arange(10) % 2 == 1)
    full.advance(expected, times)

    live = np.arange(9) != 4
    np.testing.assert_allclose(state[live, :4], expected[live, :4], atol=1e-14)
    np.testing.assert_allclose(classical.energy(state), full.energy(expected), atol=1e-14)
    np.testing.assert_array_equal(classical.factor(state).real, np.where(live, 1, np.nan))
    np.testing.assert_array_equal(record[-1].T, state[:, :6])
    if as_plugin:
        assert plugin.calls == 2 + 10 * {"symplectic4": 6, "verlet": 1, "rk4": 4}[integrator]
    else:
        assert "_derivatives" not in vars(formula)


def test_the_fastest_frequency_needs_no_hessian():
    formula, x = formula_of("stiff"), phase_points(4, 3)[0]
    stepper = stepper_for(Counted(formula), 3, tangent=False)
    weighted = formula.evaluate(x)[2] / np.sqrt(np.outer(stepper.setup.mass, stepper.setup.mass))
    exact = np.sqrt(np.linalg.eigvalsh(weighted).max())
    assert stepper.fastest_frequency(x) == pytest.approx(exact, rel=0.1)
    assert exact <= stepper_for(formula, 3).fastest_frequency(x) < 1.2 * exact


def test_any_exception_of_a_plugin_comes_out_unchanged():
    class Stops(Counted):
        def evaluate(self, x, t):
            if t > 0.05:
                raise stop
            return super().evaluate(x, t)

    stop, stepper = KeyboardInterrupt(), stepper_for(Stops(formula_of("stiff")), 3)
    with pytest.raises(KeyboardInterrupt) as raised:
        stepper.advance(stepper.start(*phase_points(3, 3)), np.array([0, 0.1]))
    assert raised.value is stop
