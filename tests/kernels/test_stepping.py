"""The stepping kernel against its plain NumPy twin."""

import numpy as np
import pytest

import fgsmpi
from benchmarks import baselines
from benchmarks.driving import plan
from fgsmpi.dynamics.integrators import INTEGRATORS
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
