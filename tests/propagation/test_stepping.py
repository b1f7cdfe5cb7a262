"""The stepping kernel against its plain NumPy twin."""

import signal

import numpy as np
import pytest

import fgsmpi
import twins
from driving import plan
from fgsmpi.plugin_api.checked import CheckedPotential
from fgsmpi.propagation.compiled_stepper import CompiledStepper
from fgsmpi.propagation.integrators import INTEGRATORS
from support import small_job

MORSE = "sum((1 - exp(-0.4*x[i]))^2 * (1 + i/m), i, 1, m)"
POTENTIALS = {
    "uncoupled": (5, MORSE),
    "two axes, driven": (2, f"{MORSE} + 0.3*x*y*cos(t)"),
    "chain": (11, f"{MORSE} + sum(0.2*x[i]^2*x[i+1], i, 1, m - 1)"),
    "dense": (7, f"{MORSE} + 2*exp(-sum(x[i]^2, i, 1, m)/3)"),
    "blocks and lone axes": (8, f"{MORSE} + 0.3*sin(x1*x4) + 0.2*x2*x5*x8"),
    "force field": (
        4,
        f"{MORSE} + sum(sum(sum(x[i]*x[j]*x[k]*x1/99 + x[i]*x[j]*x[k]/(90 + i), k, j, m), j, i, m), i, 1, m)",
    ),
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
    twin = twins.Trajectories(stepper.position(state).copy(), stepper.momentum(state).copy(), mass, exponent)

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
    return CompiledStepper(setup, INTEGRATORS[integrator], max_prefactor, np.zeros((2, dimension)), **options)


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


def test_spared_hessians_take_6_plus_2m_calls_and_converge():
    formula, start = fgsmpi.Formula(f"{MORSE} + 0.3*sin(x*y) + 0.1*x*z^2*cos(t)", 3, 0.3), phase_points(5, 3)
    plugin, errors = Counted(formula), []
    spare, full = stepper_for(plugin, 3, spare_hessians=True), stepper_for(formula, 3, spare_hessians=True)
    for steps in (5, 10):
        state, expected, plugin.calls = spare.start(*start), full.start(*start), 0
        spare.advance(state, np.linspace(0, 3, steps + 1))
        full.advance(expected, np.linspace(0, 3, steps + 1))
        assert plugin.calls == 1 + steps * (6 + 2 * 3)
        np.testing.assert_allclose(state[:, :6], expected[:, :6], atol=1e-13)
        errors.append(np.abs(spare.factor(state) / full.factor(expected) - 1).max())
    assert errors[1] < errors[0] / 3.5 < 2e-3


@pytest.mark.parametrize("name", ["uncoupled", "dense", "blocks and lone axes"])
def test_max_prefactor_discards_just_those_that_ever_pass_it(name):
    dimension, times = POTENTIALS[name][0], np.linspace(0, 6, 31)
    free, start = stepper_for(formula_of(name), dimension), phase_points(101, dimension)
    record = free.advance(free.start(*start), times, np.ones(30, bool))
    largest = np.hypot(record[:, -2], record[:, -1]).max(axis=0)
    for limit in np.quantile(largest, [0.305, 0.955]):
        strict = stepper_for(formula_of(name), dimension, max_prefactor=limit)
        strict.advance(state := strict.start(*start), times)
        assert np.isnan(strict.factor(state)).tolist() == (largest > limit).tolist()


@pytest.mark.parametrize("step", [0.1, 0.6, 1.5, 2.5])
def test_the_branch_is_kept_at_any_step(step):
    """Coupled axes against their normal modes, whose half turns are counted in another way."""
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(9, 9)))[0]
    k = [-0.01, 0.02, 0.3, 0.7, 1, 1, 1.1, 1.3, 1.5]
    texts = ["sum(r[j][i]*x[j], j, 1, m)", "x[i]"]
    points, factors = phase_points(5, 9), []
    for text, start in zip(texts, (points @ rotation.T, points), strict=True):
        formula = fgsmpi.Formula(
            f"sum(k[i]*({text})^2/2 + 0.02*cos({text}), i, 1, m)", 9, 1, {"k": k, "r": rotation}
        )
        setup = fgsmpi.Setup(9, 0.3, 1.2, 0.9)
        setup.potential = CheckedPotential("test", formula, setup.width)
        stepper = CompiledStepper(setup, INTEGRATORS["symplectic4"], None, start[0])
        record = stepper.advance(stepper.start(*start), step * np.arange(21), np.arange(20) % 3 != 1)
        factors.append(record[:, -2] + 1j * record[:, -1])
    np.testing.assert_allclose(*factors, rtol=1e-9)


def test_a_pause_changes_no_bit_of_a_centre():
    stepper, times = stepper_for(formula_of("blocks and lone axes"), 8), np.linspace(0, 1, 11)
    whole = stepper.start(*phase_points(6, 8))
    paused, record = whole.copy(), stepper.advance(whole, times, np.arange(10) == 3)
    stepper.advance(paused, times[:5])
    np.testing.assert_array_equal(paused[:, :16], record[0, :16].T)
    stepper.advance(paused, times[4:])
    np.testing.assert_array_equal(paused[:, :16], whole[:, :16])
    np.testing.assert_array_equal(stepper.column(paused, "action"), stepper.column(whole, "action"))


def test_an_interrupt_between_calls_of_a_plugin_comes_out_too():
    class Quadratic:
        def evaluate(self, x, t):
            return np.sum(x**2, axis=1), 2 * x, np.broadcast_to(2 * np.eye(12), (len(x), 12, 12))

    stepper, previous = (
        stepper_for(Quadratic(), 12),
        signal.signal(signal.SIGVTALRM, signal.default_int_handler),
    )
    state = stepper.start(*phase_points(128, 12))
    try:
        for _ in range(12):
            with pytest.raises(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_VIRTUAL, 0.004)
                stepper.advance(state, np.linspace(0, 1, 1000))
    finally:
        signal.signal(signal.SIGVTALRM, previous)


def test_a_prefactor_of_1e100_does_not_overflow():
    stepper = stepper_for(fgsmpi.Formula("-sum(x[i]^2, i, 1, m)/2", 5, 0.3), 5)
    state, mass, gamma = (
        stepper.start(*np.zeros((2, 1, 5))),
        stepper.setup.mass,
        stepper.setup.frozen_exponent,
    )
    stepper.advance(state, np.linspace(0, 105, 2001))
    rate, ratio = 105 / np.sqrt(mass), gamma / np.sqrt(mass)
    exact = np.sqrt(np.cosh(rate) + 0.5j * (1 / ratio - ratio) * np.sinh(rate)).prod()
    assert abs(exact) > 1e100
    assert stepper.factor(state)[0] == pytest.approx(exact, rel=1e-6)


def test_a_classical_step_integrates_no_gradient_but_at_the_end():
    class OnlyGradient(Counted):
        evaluate = None

        def gradient(self, x, t):
            return Counted.evaluate(self, x, t)[1]

    plugin, start = OnlyGradient(formula_of("stiff")), phase_points(3, 3)
    steppers = [stepper_for(source, 3, tangent=False) for source in (plugin, plugin.formula)]
    states, plugin.calls = [stepper.start(*start) for stepper in steppers], 0
    for stepper, state in zip(steppers, states, strict=True):
        stepper.advance(state, np.linspace(0, 1, 101))
    np.testing.assert_allclose(*states, atol=1e-11)
    assert plugin.calls < 700
