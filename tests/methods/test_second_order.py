"""The second order, and the estimate of the method's own error."""

import re

import numpy as np
import pytest
from lattice import lattice_errors, psi_job

import fgsmpi
from driving import distances, exact, run
from fgsmpi.methods.herman_kluk import second_order
from fgsmpi.plugin_api.checked import CheckedPotential
from fgsmpi.propagation.compiled_stepper import CompiledStepper
from fgsmpi.propagation.integrators import INTEGRATORS
from support import PROGRAM, assert_same, every_observable, launch, small_job, write

SECOND = {"sampling.order": 2}
WKB = {
    "kind": "wkb",
    "amplitude": "exp(-12*(x - 0.4)^2)",
    "phase": "-0.3*x + 0.1*x^3",
    "overlap": "quadrature",
}


def one_axis(epsilon, initial=None):
    initial = initial or {"position": 0.6, "momentum": -0.3, "exponent": 1.4}
    formula, system = "0.6*x^2 + 0.2*x^4 + 0.2*sin(x - 2*t)", {"epsilon": epsilon, "mass": 1.7}
    job = psi_job(system, formula, initial, [1.5], 0.025, [-2, 2, 400])
    return job | {"sampling": {"frozen_exponent": 0.9}}


def two_axes(epsilon):
    initial = {"position": [0.6, -0.4], "momentum": [-0.3, 0.2], "exponent": [1.4, 0.9]}
    system, formula = {"epsilon": epsilon, "mass": [1.7, 0.8]}, "0.6*x^2 + 1 - cos(y) + 0.2*x*y^2"
    return psi_job(system, formula, initial, [1.5], 0.1, [-2, 2, 64], [-2, 2, 64])


@pytest.mark.parametrize(
    ("job", "epsilons", "spacing", "reach"),
    [
        (one_axis, (0.02, 0.01), 0.4, 7),
        (lambda epsilon: one_axis(epsilon, WKB), (0.02, 0.01), 0.5, 7),
        pytest.param(two_axes, (0.08, 0.04), 0.75, 5.5, marks=pytest.mark.trial),
    ],
    ids=["one axis", "WKB", "two coupled axes"],
)
def test_the_error_falls_as_epsilon_to_the_order(job, epsilons, spacing, reach):
    errors = [lattice_errors(job(epsilon), spacing, 5e-7, reach)[:, 0] for epsilon in epsilons]
    np.testing.assert_allclose(np.polyfit(np.log(epsilons), np.log(errors), 1)[0], [1, 2], atol=0.15)


def turned(size):
    """Morse modes, and the same in coordinates that couple them all. The packets are round."""
    rotation = np.linalg.qr(np.random.default_rng(size).normal(size=(size, size)))[0]
    formulas = [
        f"sum((1 + i/9)*(1 - exp(-0.7*{y}))^2, i, 1, m)" for y in ("x[i]", "sum(r[i][j]*x[j], j, 1, m)")
    ]
    return rotation, [fgsmpi.Formula(text, size, 0.02, {"r": rotation}) for text in formulas]


def corrections(source, q, p, integrator="symplectic4", steps=12):
    setup = fgsmpi.Setup(q.shape[1], 0.02, 1.7, 1.3)
    setup.potential = CheckedPotential("test", source, setup.width)
    stepper = CompiledStepper(setup, INTEGRATORS[integrator], None, q, gain=1)
    state = stepper.start(q, p)
    for leg in np.linspace(0, 1.5, steps + 1), np.linspace(1.5, 3, steps + 1):
        stepper.advance(state, leg)
    return stepper.corrections(state).sum(axis=1)


@pytest.mark.parametrize("size", [2, 5, pytest.param(12, marks=pytest.mark.trial)])
def test_a_block_has_the_sum_of_its_modes_corrections(size):
    rotation, (apart, coupled) = turned(size)
    q, p = np.random.default_rng(0).normal(0, 0.3, (2, 11, size))
    expected = corrections(apart, q, p)
    assert np.abs(expected).min() > 1e-4
    np.testing.assert_allclose(corrections(coupled, q @ rotation, p @ rotation), expected, rtol=1e-9)


@pytest.mark.parametrize("method", ["value", "evaluate", "diagonal"])
def test_a_plugins_higher_derivatives_come_by_differences(method):
    formula = turned(3)[1][method != "diagonal"]

    def diagonal(self, x, t):
        value, gradient, hessian = formula.evaluate(x, t)
        return value, gradient, np.einsum("nii->ni", hessian)

    members = (
        {"evaluate": diagonal} if method == "diagonal" else {method: staticmethod(getattr(formula, method))}
    )
    q, p = np.random.default_rng(1).normal(0, 0.3, (2, 5, 3))
    plugin = type("Plugin", (fgsmpi.Potential,), members)()
    np.testing.assert_allclose(corrections(plugin, q, p), corrections(formula, q, p), rtol=1e-3)


def test_a_formula_past_the_limit_takes_differences_of_its_compiled_hessian(monkeypatch):
    formula, (q, p) = turned(3)[1][1], np.random.default_rng(3).normal(0, 0.3, (2, 40, 3))
    expected = corrections(formula, q, p)
    monkeypatch.setattr("fgsmpi.propagation.compiled_stepper.fourth_order_program", lambda formula: None)
    np.testing.assert_allclose(corrections(formula, q, p), expected, rtol=1e-3)


@pytest.mark.parametrize("integrator", ["verlet", "rk4"])
def test_other_integrators_give_the_same_correction(integrator):
    formula, (q, p) = turned(2)[1][1], np.random.default_rng(2).normal(0, 0.3, (2, 5, 2))
    np.testing.assert_allclose(
        corrections(formula, q, p, integrator, 200), corrections(formula, q, p), rtol=1e-3
    )


def test_the_estimate_is_near_the_true_error_and_one_key_removes_it():
    job = one_axis(0.15) | {"sampling": {"trajectories": 2**17}}
    reference, first, second = exact(job), run(job), run(job, SECOND)
    (error,), (left,) = distances(first, reference), distances(second, reference)
    assert list(first.diagnostics)[-1] == "method_error"
    assert first.diagnostics["method_error"][-1] == pytest.approx(error, rel=0.5)
    assert "more trajectories would be wasted; sampling.order = 2 would lower it" in first.notes[-1]
    assert left < error / 5
    assert second.diagnostics["method_error"][-1] < error / 5
    assert first.warnings == second.warnings == ()


def test_a_common_phase_is_left_out_where_it_cannot_show():
    job = small_job({"potential.formula": "sum(x[i]^2/2 + 0.1*x[i]^4, i, 1, m)", "system.dimension": 4})
    phased, unphased = (
        run(job, {"observe": [{"kind": kind}]}).diagnostics["method_error"][-1]
        for kind in ("autocorrelation", "position")
    )
    assert 0 < unphased < phased / 2


def test_a_quadratic_potential_has_no_error_in_any_dimension():
    job = small_job(
        {"potential.formula": "sum(x[i]^2 + 0.1*x[i]*x[i+1], i, 1, m - 1)", "system.dimension": 20}
    )
    assert not run(job, {"observe": [{"kind": "autocorrelation"}]}).diagnostics["method_error"].any()


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("barrier", ["0.55/cosh(12*x)^2", "0.8*exp(-(x/0.005)^2)"], ids=["top", "thin"])
def test_a_barrier_that_the_series_cannot_describe_is_warned_of(barrier, order):
    initial = {"kind": "gaussian", "position": -0.5, "momentum": 1}
    settings = {
        "system": {"epsilon": 0.01},
        "potential.formula": barrier,
        "initial": initial,
        "time": {"stop": 1},
    }
    result = run(small_job(settings | {"sampling.order": order}))
    (warning,) = (text for text in result.warnings if "ψ is off by" in text)
    assert re.search(
        "(passes 0.2|has stopped helping) by t = " if order == 2 else "passes 0.2 by t = ", warning
    )
    assert result.diagnostics["method_error"][0] == 0
    assert "order = 2" not in warning + " ".join(result.notes)


def test_an_expensive_estimate_is_skipped_and_a_large_block_refused():
    job = small_job({"potential": {"kind": "henon-heiles"}, "observe": [{"kind": "autocorrelation"}]})
    result = run(job, {"system.dimension": 16, "time.stop": 30, "sampling.max_prefactor": 1e3})
    assert np.isnan(result.diagnostics["method_error"]).all()
    assert np.isnan(result["autocorrelation"].method_error).all()
    assert "would add over a quarter" in result["autocorrelation"].why_unknown
    with pytest.raises(fgsmpi.JobError, match="V couples 17 axes, and the second order takes up to 16"):
        run(job, SECOND | {"system.dimension": 17})


def test_other_methods_say_that_they_have_no_second_order():
    with pytest.raises(fgsmpi.JobError, match="this method has no second order"):
        run(small_job(SECOND | {"sampling.estimator": "classical"}))
    job = {key: table for key, table in small_job(SECOND).items() if key not in ("initial", "observe")}
    with pytest.raises(fgsmpi.JobError, match="this method has no second order"):
        run(job | {"levels": {}})


def test_a_peak_gets_its_shift_and_the_second_order_removes_it():
    depth = np.arange(18, 30, 2)
    steepness = np.linspace(1, 1.4, 6) * np.sqrt(1.7 / (2 * depth))
    frequency = steepness * np.sqrt(2 * depth / 1.7)
    job = {
        "system": {"epsilon": 1, "mass": 1.7},
        "potential": {"kind": "morse", "depth": depth.tolist(), "steepness": steepness.tolist()},
        "initial": {"kind": "gaussian", "exponent": (1.7 * frequency).tolist(), "position": 0.1},
        "sampling": {"trajectories": 2**14},
        "time": {"stop": 25},
        "observe": [{"kind": "spectrum"}],
    }
    level = np.sum(frequency / 2 - frequency**2 / (16 * depth))
    found = (run(job, {"sampling.order": order})["spectrum"].peaks for order in (1, 2))
    first, second = ({name: peaks[name][peaks["height"].argmax()] for name in peaks} for peaks in found)
    miss = level - first["energy"]
    assert abs(miss) > 3 * first["energy_stderr"]
    assert first["energy_shift"] == pytest.approx(miss, rel=0.3)
    assert abs(level - second["energy"]) < abs(miss) / 10


def test_a_share_of_the_trajectories_gives_the_whole_correction(monkeypatch):
    settings = {"potential": {"kind": "henon-heiles", "coupling": 0.5}, "system.dimension": 3, "time.stop": 4}
    settings |= {"initial.position": 0.1, "initial.momentum": 0}
    job = small_job(settings | {"observe": [{"kind": "autocorrelation"}], "sampling.trajectories": 2**14})
    first, shared = (run(job, {"sampling.order": order})["autocorrelation"].value for order in (1, 2))
    monkeypatch.setattr(second_order, "_SHARED_FROM", 4)
    whole = run(job, SECOND)["autocorrelation"].value
    assert 0 < np.linalg.norm(shared - whole) < 0.1 * np.linalg.norm(whole - first)


@pytest.mark.mpi
@pytest.mark.parametrize("order", [1, 2])
def test_it_resumes_on_other_ranks_goes_on_and_merges(cli, stop_after, order):
    settings = {
        "potential.formula": "0.6*x^2 + 1 - cos(y) + 0.2*x*y^2 + z^2*(1 + 0.1*y)",
        "sampling.order": order,
    }
    settings |= {"system.mass": [1.7, 0.8, 1.1], "initial": {"kind": "gaussian", "position": 0.4}}
    job = every_observable(settings | {"observe": small_job()["observe"]})
    stop_after(5)
    assert cli(write(job)).returncode == 75
    assert "resuming" in launch(3, PROGRAM, "job.toml").stderr
    resumed, whole = fgsmpi.load("job.h5"), run(job)
    assert_same(resumed, whole, 1e-11)
    np.testing.assert_allclose(resumed.diagnostics["method_error"], whole.diagnostics["method_error"], 1e-6)
    assert "going on" in cli("job.toml", "--set", "sampling.trajectories=736").stderr
    assert_same(fgsmpi.load("job.h5"), run(job, {"sampling.trajectories": 736}), 1e-11)
    pooled = fgsmpi.merge([whole, run(job, {"sampling.seed": 9})])
    assert pooled.diagnostics["method_error"][-1] == pytest.approx(whole.diagnostics["method_error"][-1], 0.3)
    assert sum("is the larger" in note for note in pooled.notes) == 1
