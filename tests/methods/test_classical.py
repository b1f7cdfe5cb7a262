"""Classical transport, against closed forms and the grid solver."""

from pathlib import Path

import numpy as np
import pytest

import fgsmpi
from driving import exact, run
from fgsmpi.plotting.figure import draw
from fgsmpi.plotting.sources import read_sources
from fgsmpi.plugin_api.checked import CheckedPotential
from problems import relative_error, revival, turned_morse_modes
from support import PROGRAM, assert_same, every_observable, launch, small_job, write

CLASSICAL = {"sampling.estimator": "classical"}
MOMENTS = [{"kind": kind, "every": 0.5} for kind in ("position", "momentum", "energy", "norm")]
CAT = {
    "kind": "mixture",
    "components": [{"kind": "gaussian", "position": at, "exponent": 1.4} for at in (-0.6, 0.6)],
}
DENSITY = {"kind": "marginal", "axes": [1], "grid": [[-1.5, 1.5, 121]], "every": 0.5}


def expectation(formula, name="expectation", **keys):
    return {"kind": "expectation", "formula": formula, "name": name, "every": 0.5, **keys}


def classical(observe, settings=None, job=small_job):
    return job(CLASSICAL | {"observe": observe} | (settings or {}))


def two_axes(settings=None):
    observe = [
        *MOMENTS,
        expectation("x*p2 + y^2*p1^2 - 3", "polynomial"),
        expectation("heaviside(x - 0.31)*cos(3*p2)", "formula"),
        {"kind": "marginal", "axes": [2, 1], "grid": [[-1.3, 0.9, 12], [-0.8, 1.4, 10]], "every": 0.5},
    ]
    return classical(observe, settings, every_observable)


def assert_close(result, reference, method_error):
    for name, found in result.items():
        misses = np.abs(found.value - reference[name].value) - 4 * found.stderr
        assert misses.max() < method_error * np.abs(reference[name].value).max(), name


def test_a_quadratic_potential_is_exact_with_a_full_exponent_matrix():
    quadratic = {"potential.formula": "0.6*x^2 + 0.9*y^2 + 0.4*x*y + 0.1*x*sin(2*t)"}
    job = two_axes(
        quadratic | {"initial.exponent": [[1.4, -0.5], [-0.5, 0.9]], "sampling.trajectories": 2**15}
    )
    result, reference = run(job), exact(job)
    assert (result.warnings, reference.warnings, reference.solver) == ((), (), "hagedorn")
    assert_close(result, reference, 1e-3)
    assert result["position"].stderr.max() < 1e-4
    assert list(result["marginal"].axes) == ["time", "x2", "x1"]


def test_an_anharmonic_driven_job_agrees_with_the_grid_solver():
    job = two_axes({"sampling.trajectories": 2**15})
    assert_close(run(job), exact(job, tolerance=1e-3), 3e-3)


def test_an_excited_state_has_its_nodes_and_its_negative_wigner_function():
    observe = [DENSITY, expectation("exp(-(1.4*(x - 0.6)^2 + (p + 0.3)^2/1.4)/0.02)")]
    job = classical(
        observe, {"initial.quanta": 1, "sampling.trajectories": 2**15, "potential.formula": "0.6*x^2"}
    )
    result, reference = run(job), exact(job)
    assert result.warnings == ()
    assert_close(result, reference, 2e-3)
    assert reference["expectation"].value[0] == pytest.approx(0, abs=1e-6)  # the ground state's share


class SkewedState(fgsmpi.Sampler):
    """The ground state of the packets' own oscillator, plus i/2 times its first excited state."""

    def __init__(self, setup):
        self.ground = setup.build_initial({"kind": "gaussian", "position": 0.9, "exponent": 1.4})
        self.width, self.epsilon = setup.width, setup.epsilon
        self.points, self.log_density = self.ground.points, self.ground.log_density

    def log_overlap(self, q, p):
        conjugate = ((q - 0.9) / self.width - 1j * p * self.width / self.epsilon)[:, 0] / 2**0.5
        return self.ground.log_overlap(q, p) + np.log(1 + 0.5j * conjugate)

    def wavefunction(self, x):
        return self.ground.wavefunction(x) * (1 + 0.5j * 2**0.5 * (x[:, 0] - 0.9) / self.width)


class SkewedOptions(fgsmpi.Options):
    def build(self, setup):
        return SkewedState(setup)


class CountingOptions(fgsmpi.Options):
    def build(self, setup):
        return Counting()


class Counting(fgsmpi.Potential):
    depends_on_time = False
    points = 0

    def evaluate(self, x, t):
        Counting.points += len(x)
        return np.sum(1 - np.cos(x), axis=1), np.sin(x)

    def hessian(self, x, t):
        raise AssertionError("a Hessian was asked for")


class Cosine(fgsmpi.PolynomialObservable):
    """t + cos x, expanded about each packet."""

    def polynomials(self, packets):
        q = packets.position[:, 0]
        return {(): packets.time + np.cos(q) + q * np.sin(q), (0,): -np.sin(q)}


class CosineOptions(fgsmpi.ObservableOptions):
    def build(self, setup):
        return Cosine()


class Plugin:
    @fgsmpi.hookimpl
    def fgsmpi_observables(self):
        return {"cosine": CosineOptions}

    @fgsmpi.hookimpl
    def fgsmpi_samplers(self):
        return {"skewed": SkewedOptions}

    @fgsmpi.hookimpl
    def fgsmpi_potentials(self):
        return {"counting": CountingOptions}


def position_on_a_grid(state, epsilon, stop):
    """For V = 1 − cos x and the mass 1.7, by splitting at two steps, extrapolated."""
    x = np.linspace(-np.pi, np.pi, 512, endpoint=False)
    means = []
    for steps in (400, 800):
        psi, step = state.wavefunction(x[:, None]), stop / steps
        kick = np.exp(0.5j * step * np.cos(x) / epsilon)
        drift = np.exp(-0.5j * step * epsilon * np.fft.fftfreq(512, 1 / 512) ** 2 / 1.7)
        for _ in range(steps):
            psi = kick * np.fft.ifft(drift * np.fft.fft(kick * psi))
        means.append(np.average(x, weights=np.abs(psi) ** 2))
    return (4 * means[1] - means[0]) / 3


@pytest.mark.parametrize("keys", [{}, {"quanta": 1}, None], ids=["gaussian", "excited", "plugin"])
def test_the_error_falls_as_epsilon_squared(keys):
    initial = (
        {"kind": "skewed"} if keys is None else {"kind": "gaussian", "position": 0.9, "exponent": 1.4} | keys
    )
    settings = {"initial": initial, "potential": {"kind": "torsion"}, "time": {"stop": 14, "step": 0.5}}
    settings |= {"sampling.frozen_exponent": 1.4, "sampling.trajectories": 2**17, "sampling.power": 1}
    epsilons, errors = [0.05, 0.03, 0.018], []
    for epsilon in epsilons:
        setup = fgsmpi.Setup(1, epsilon, frozen_exponent=1.4)
        state = SkewedState(setup) if keys is None else setup.build_initial(initial)
        job = classical([{"kind": "position"}], settings | {"system.epsilon": epsilon})
        found = run(job, plugins=[Plugin()])["position"]
        errors.append(abs(found.value.item() - position_on_a_grid(state, epsilon, 14)))
        assert errors[-1] > 5 * found.stderr.item()
    assert np.polyfit(np.log(epsilons), np.log(errors), 1)[0] == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("dimension", [30, pytest.param(300, marks=pytest.mark.trial)])
def test_coupled_morse_modes(dimension):
    job, expected = turned_morse_modes(dimension)
    result = run(job, {"sampling.trajectories": 4096})
    assert relative_error(result["position"].value, expected) < 0.002
    assert result.warnings == ()


@pytest.mark.trial
def test_a_revival_needs_the_pair_sums():
    job = revival() | {"observe": [{"kind": "position"}]}
    assert run(job)["position"].value.item() == pytest.approx(1.8, abs=0.05)
    assert run(job, CLASSICAL)["position"].value.item() < 0.5


def test_a_plugins_polynomial_may_be_expanded_about_each_packet():
    result = run(classical([{"kind": "cosine", "every": 0.5}, expectation("cos(x)")]), plugins=[Plugin()])
    np.testing.assert_allclose(result["cosine"].value, result["expectation"].value + result["cosine"].time)


def test_a_potential_in_python_is_called_once_a_stage():
    settings = {"potential": {"kind": "counting"}, "system.dimension": 7, "sampling.trajectories": 4096}
    Counting.points = 0
    result = run(classical([{"kind": "position"}, {"kind": "energy"}], settings), plugins=[Plugin()])
    assert 1 <= Counting.points / (4096 * 10 * 6) < 1.2, "the rest is for the estimates of errors"
    assert result.warnings == ()


def test_no_hessian_is_formed_in_a_run_or_a_check(cli, monkeypatch):
    def refuse(*arguments):
        raise AssertionError("a Hessian was formed")

    monkeypatch.setattr(fgsmpi.Formula, "_derivatives", property(refuse))
    monkeypatch.setattr(CheckedPotential, "derivatives", refuse)
    assert cli("check", write(two_axes())).returncode == cli("job.toml").returncode == 0
    job = classical(MOMENTS, {"potential": {"kind": "counting"}, "time": {"stop": 1}})
    assert run(job, plugins=[Plugin()])["energy"].value == pytest.approx(0.2076, abs=0.002)


def test_chaos_needs_no_tiny_step():
    settings = {"potential.formula": "x^2*y^2/2 + 0.01*(x^4 + y^4)", "time.stop": 300, "initial.momentum": 1}
    result = run(classical([{"kind": "energy"}], settings, every_observable))
    assert result.warnings == ()
    assert result.choices["step"] > 0.01
    too_long = run(classical([{"kind": "energy"}], settings | {"time.step": 0.5}, every_observable))
    assert any("too long" in text for text in too_long.warnings)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"kind": "wavefunction", "grid": [[-1, 1, 8]]}, "needs the phase"),
        ({"kind": "autocorrelation"}, "needs the phase"),
        ({"kind": "spectrum"}, "needs the phase"),
        ({"kind": "density", "grid": [[-1, 1, 8]]}, 'kind = "marginal"'),
        (DENSITY | {"axes": [2]}, "the dimension is 1"),
        (DENSITY | {"axes": [1, 1]}, "two different"),
        (DENSITY | {"grid": [[0, 1, 5]] * 2}, "one .low, high, points. for each"),
    ],
)
def test_what_it_cannot_give_is_refused(table, message):
    with pytest.raises(fgsmpi.JobError, match=message):
        run(classical([table]))


def test_the_other_estimators_name_this_one():
    with pytest.raises(fgsmpi.JobError, match='method = "classical"'):
        run(small_job({"observe": [expectation("cos(p)")]}))


@pytest.mark.parametrize(
    ("observe", "settings", "message"),
    [
        ([DENSITY], {"initial": CAT}, "misses the interference between the 2 separate parts"),
        ([DENSITY], {"initial": {"kind": "skewed"}, "sampling.frozen_exponent": 1.4}, "finer than a packet"),
        (
            [DENSITY],
            {"initial.quanta": 1, "potential": {"kind": "morse"}, "system.epsilon": 0.1, "time.stop": 3},
            "negative in places",
        ),
        ([DENSITY | {"grid": [[0.5, 1, 9]]}], {}, "misses up to"),
        (MOMENTS, {"initial": CAT, "system.dimension": 30, "sampling.power": 1}, "too uneven"),
    ],
)
def test_warnings(observe, settings, message):
    result = run(classical(observe, settings | {"sampling.trajectories": 4096}), plugins=[Plugin()])
    assert any(message in text for text in result.warnings), result.warnings


@pytest.mark.parametrize(
    ("initial", "observe"),
    [
        (CAT, [*MOMENTS, expectation("x^2")]),
        (
            {"kind": "wkb", "amplitude": "exp(-4*x^2)", "phase": "0.1*x^3"},
            [*MOMENTS, DENSITY, expectation("heaviside(x)")],
        ),
    ],
    ids=["superposition", "wkb"],
)
def test_sound_runs_through_the_overlap_do_not_warn(initial, observe):
    job = classical(observe, {"initial": initial, "sampling.trajectories": 2**13, "system.epsilon": 0.005})
    result, reference = run(job), exact(job, tolerance=1e-3)
    assert result.warnings == ()
    for name, found in result.items():
        assert np.all(np.abs(found.value - reference[name].value) < 5 * found.stderr + 2e-3), name


def test_an_event_that_no_trajectory_reaches_is_not_passed_off_as_exact():
    (warning,) = run(classical([expectation("heaviside(x - 1)")], {"sampling.trajectories": 1024})).warnings
    assert "probability below about 0.003" in warning
    assert not run(classical([expectation("heaviside(0.3 - x)")], {"sampling.trajectories": 1024})).warnings


def test_many_excited_axes():
    settings = {"initial.quanta": 1, "system.dimension": 12, "sampling.trajectories": 2**12, "time.stop": 0}
    found = run(classical([expectation("sum((x[i] - 0.6)^2, i, 1, m)")], settings))["expectation"]
    assert found.value.item() == pytest.approx(12 * 1.5 * 0.02 / 1.4, rel=0.05)


def test_escaped_trajectories_are_left_out_if_the_job_says_so():
    settings = {"potential.formula": "x^2/2 - x^4/4", "initial.momentum": 0.45, "time.stop": 8}
    result = run(
        classical([{"kind": "norm"}, {"kind": "position"}], settings | {"sampling.max_prefactor": 2})
    )
    assert 0.01 < 1 - result["norm"].value.item() == pytest.approx(result.diagnostics["discarded"][-1] / 256)
    assert any("discarded" in text for text in result.warnings)


def test_a_run_stops_resumes_grows_and_merges(cli, stop_after):
    job = two_axes({"sampling.trajectories": 2048})
    whole = run(job)
    stop_after(2)
    assert cli(write(job), "--set", "sampling.trajectories=1024").returncode == 75
    assert cli("job.toml", "--set", "sampling.trajectories=1024").returncode == 0
    assert cli("job.toml").returncode == 0
    assert_same(fgsmpi.load("job.h5"), whole, 1e-11)
    assert cli("job.toml", "--set", "sampling.seed=4", "--output", "other.h5").returncode == 0
    assert cli("merge", "job.h5", "other.h5", "--output", "both.h5").returncode == 0
    both, other = fgsmpi.load("both.h5"), fgsmpi.load("other.h5")
    np.testing.assert_allclose(
        both["marginal"].value, (whole["marginal"].value + other["marginal"].value) / 2
    )


def test_a_tolerance_ends_the_run():
    result = run(
        classical([expectation("heaviside(x - 0.5)", tolerance=1e-3)], {"sampling.trajectories": 2**20})
    )
    assert 1024 < result.trajectories < 2**17
    assert result["expectation"].stderr.max() < 1e-3


@pytest.mark.trial
def test_ranks_change_nothing():
    done = launch(3, PROGRAM, write(two_axes()))
    assert done.returncode == 0, done.stderr
    assert_same(fgsmpi.load("job.h5"), run(two_axes()), 1e-11)


def test_a_marginal_of_two_among_many_axes_is_drawn(cli):
    table = {"kind": "marginal", "axes": [3, 1], "grid": [[0, 1, 9], [-0.2, 1, 7]]}
    assert cli(write(classical([table], {"system.dimension": 4}))).returncode == 0
    paths = [Path("job.h5")]
    panel = draw(read_sources(paths, [fgsmpi.load("job.h5")], {})).axes[0]
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("x3", "x1")
