"""The rules of dynamics on coupled surfaces, against closed forms, a grid and a NumPy twin."""

import math
import random
import time
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from surface_models import crossing, diabatic, spin_boson, triatomic, twin_of, write_template

import fgsmpi
from driving import exact, plan, run
from fgsmpi.job.overrides import with_values
from support import (
    PROGRAM,
    assert_same,
    assert_same_method_error,
    finish,
    kill,
    launch,
    small_job,
    start,
    wait_for,
    write,
)

RULES = "mash", "spin-mapping", "fewest-switches", "ehrenfest"


def line(matrix, rule, **tables):
    return {
        "system": {"epsilon": 0.5, "mass": 3000},
        "potential": {"kind": "coupled", "matrix": matrix},
        "initial": {"kind": "gaussian", "position": -30, "momentum": 9000, "exponent": 2},
        "electronic": {"start": 1, "rule": rule},
        "sampling": {"trajectories": 4096},
        "time": {"stop": 20},
        "observe": [{"kind": "population"}],
    } | tables


@pytest.mark.parametrize("rule", RULES)
def test_landau_zener(rule):
    job = line(
        [["0.4*x", 0.45], [0.45, "-0.3*x"]], rule, observe=[{"kind": "population", "basis": "adiabatic"}]
    )
    found = run(job, {"electronic.basis": "adiabatic"})["population"]
    jumps = math.exp(-2 * math.pi * 0.45**2 / (0.5 * 3 * 0.7))
    assert np.all(np.abs(found.value[-1] - [1 - jumps, jumps]) < 3 * found.stderr[-1] + 0.003)


@pytest.mark.parametrize("rule", RULES)
def test_a_pulse_excites_and_the_nuclei_do_not_pay(rule):
    pulse = "0.25*exp(-(t - 10)^2/9)*cos(6*t)"
    job = line([[0, pulse], [pulse, "3 + 0.0001*x"]], rule)
    result = run(job, {"initial.momentum": 0, "observe": [{"kind": "population"}, {"kind": "momentum"}]})

    def slope(t, c):
        field = 0.25 * math.exp(-((t - 10) ** 2) / 9) * math.cos(6 * t)
        return -2j * np.array([[0, field], [field, 2.997]]) @ c

    expected = np.abs(solve_ivp(slope, (0, 20), [1 + 0j, 0], rtol=1e-8, atol=1e-10).y[:, -1]) ** 2
    assert expected[1] > 0.5
    assert result["population"].value[-1] == pytest.approx(expected, abs=0.03)
    assert abs(result["momentum"].value[-1, 0]) < 0.01
    if rule in ("mash", "fewest-switches"):
        assert result.diagnostics["hops"][-1] > 0.5


def test_a_weak_field_excites_as_perturbation_theory_says():
    job = line([[0, "1e-6*cos(6*t)"], ["1e-6*cos(6*t)", 3]], "ehrenfest", time={"stop": 20, "step": 0.01})
    found = run(job, {"sampling.trajectories": 16})["population"]
    assert found.value[-1, 1] == pytest.approx((1e-6 / 2 * 20 / 0.5) ** 2, rel=0.02)


@pytest.fixture(scope="module")
def on_a_grid():
    """Of `crossing`, by a plain splitting with the closed form of a 2 × 2 exponential."""
    x, y = np.ix_(np.linspace(-3.5, 2.5, 128, endpoint=False), np.linspace(-1.6, 1.6, 32, endpoint=False))
    p, r = np.ix_(*(0.05 * 2 * np.pi * np.fft.fftfreq(z.size, z.flat[1] - z.flat[0]) for z in (x, y)))
    first, second, coupling = 0.6 * x + 0 * y, 0.1 * y - 0.5 * x, 0.06 + 1j * (0.15 * y + 0.04 + 0 * x)
    half, angle = (first - second) / 2, 0.005 / 0.05
    size, drift = np.hypot(half, abs(coupling)), np.exp(-0.5j * angle * (p**2 / 3.4 + r**2 / 1.6))
    traceless = np.array([[half, coupling], [coupling.conj(), -half]]) / size
    kick = np.eye(2)[..., None, None] * np.cos(angle * size) - 1j * traceless * np.sin(angle * size)
    kick *= np.exp(-1j * angle * (0.3 * x**2 + 0.5 * y**2 + (first + second) / 2))
    packet = np.exp((-1.3 * (x - 1.2) ** 2 / 2 - 0.9 * (y - 0.3) ** 2 / 2 - 0.9j * x) / 0.05)
    psi, rows = np.array([packet, 0 * packet]) / np.linalg.norm(packet), []
    for step in range(481):
        if step % 60 == 0:
            upper = (1 + np.einsum("ixy,ijxy,jxy", psi.conj(), traceless, psi).real) / 2
            rows.append(
                [np.sum(abs(psi[0]) ** 2), upper, np.sum(x * abs(psi) ** 2), np.sum(y * abs(psi) ** 2)]
            )
        psi = np.einsum("ijxy,jxy->ixy", kick, np.fft.ifft2(drift * np.fft.fft2(psi)))
        psi = np.fft.ifft2(drift * np.fft.fft2(psi))
    return np.array(rows)


OBSERVED = [
    {"kind": "population", "every": 0.3},
    {"kind": "population", "name": "adiabatic", "basis": "adiabatic", "every": 0.3},
    {"kind": "position", "every": 0.3},
    {"kind": "energy", "every": 1.2},
    {"kind": "marginal", "axes": 1, "grid": [[-3, 2, 11]]},
]


def columns(result, part="value"):
    found = {name: getattr(each, part) for name, each in result.items()}
    return np.column_stack([found["population"][:, 0], found["adiabatic"][:, 1], found["position"]])


@pytest.fixture(scope="module")
def solved():
    return exact(crossing() | {"observe": OBSERVED})


def test_the_reference_solver(on_a_grid, solved):
    result = solved
    assert columns(result) == pytest.approx(on_a_grid, abs=3e-4)
    assert np.ptp(result["energy"].value) < 1e-3
    assert result["marginal"].value.sum() * 0.5 == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("rule", RULES)
def test_a_complex_coupling_against_a_grid(on_a_grid, solved, rule):
    result = run(crossing(rule) | {"observe": OBSERVED})
    errors = np.abs(columns(result) - on_a_grid).max(axis=0)
    assert np.ptp(on_a_grid[:, 0]) > 0.15
    assert np.all(errors < [0.02, 0.02, 0.1, 0.03])
    assert np.all(
        errors < 2 * columns(result, "method_error").max(axis=0) + 3 * columns(result, "stderr").max(axis=0)
    )
    assert result.diagnostics["energy_drift"].max() < 2e-3
    assert np.ptp(result["energy"].value) < 2e-3
    marginal = result["marginal"]
    assert np.abs(marginal.value - solved["marginal"].value).max() < 2 * marginal.method_error.max()
    assert result.warnings == ()
    assert any("`fgs-mpi reference` is exact" in note for note in result.notes)


@pytest.mark.parametrize("rule", ["mash", "ehrenfest"])
def test_one_state_is_classical_transport(rule):
    observe = [{"kind": kind, "every": 0.5} for kind in ("position", "momentum", "energy")]
    job = small_job({"observe": observe, "time.step": 0.002, "initial.temperature": 0.03})
    coupled = run(job, {"electronic": {"start": 1, "rule": rule}})
    assert_same(coupled, run(job, {"method": "classical"}), 2e-6)
    assert coupled["position"].method_error.max() < 1e-12


def test_mash_follows_its_twin_in_a_complex_model():
    write_template(Path(), singlets=3, triplets=1, unit=1j)
    job = triatomic(Path("LVC.template")) | {"electronic": {"start": "S2", "rule": "mash"}}
    ensemble = plan(job).ensemble
    state = ensemble.draw(np.arange(61))[0]
    twin = twin_of(ensemble, state)
    ensemble.stepper.advance(state, np.arange(401) * 0.5)
    for _ in range(400):
        twin.mash_step(0.5)
    assert ensemble.stepper.column(state, "hops").sum() > 10
    # The twin orders its states by energy, so the two part where a step passes a sharp crossing.
    assert np.quantile(np.abs(ensemble.stepper.momentum(state) - twin.p).max(axis=1), 0.8) < 1e-5
    assert (
        np.quantile(1 - np.abs(np.sum(diabatic(ensemble.stepper, state).conj() * twin.c, axis=1)), 0.8) < 1e-7
    )


@pytest.mark.trial
def test_fewest_switches_has_the_law_of_a_fresh_number_at_each_step():
    write_template(Path(), singlets=3, triplets=1)
    ensemble = plan(triatomic(Path("LVC.template"))).ensemble
    state = ensemble.draw(np.arange(4096))[0]
    twin = twin_of(ensemble, state)
    ensemble.stepper.advance(state, np.arange(301) * 10.0)
    for _ in range(300):
        twin.switching_step(10.0, 0.1)
    found = np.mean(np.abs(diabatic(ensemble.stepper, state)) ** 2, axis=0)
    assert found[1] < 0.9
    assert found == pytest.approx(np.mean(np.abs(twin.c) ** 2, axis=0), abs=0.025)


@pytest.mark.parametrize("rule", RULES)
def test_no_bit_depends_on_the_other_lanes_or_on_pauses(rule):
    ensemble = plan(with_values(crossing(rule), {"time.step": 0.02})).ensemble
    times, together = np.linspace(0, 4, 201), ensemble.draw(np.arange(75))[0]
    ensemble.stepper.advance(together, times)
    for numbers in np.split(np.arange(75), [1, 12]):
        state = ensemble.draw(numbers)[0]
        for first in range(0, 200, 50):
            ensemble.stepper.advance(state, times[first : first + 51])
        assert np.array_equal(state, together[numbers])


@pytest.mark.parametrize("size", [19, pytest.param(200, marks=pytest.mark.trial)])
def test_many_states(size):
    matrix = np.random.default_rng(1).normal(size=(size, size)) / size**0.5
    job = line((matrix + matrix.T).tolist(), "ehrenfest", time={"stop": 0.6, "step": 0.3})
    found = run(job, {"sampling": {"trajectories": 4, "replicas": 4}})["population"]
    assert found.value[-1] == pytest.approx(np.abs(expm(-1.2j * (matrix + matrix.T))[0]) ** 2, abs=1e-5)


def test_a_rule_that_blows_up_is_named_and_left_out():
    job = line([["x^2", 0.1], [0.1, "x^2 + 9*x^6"]], "mash", system={"epsilon": 0.5, "mass": 1.3})
    settings = {"initial": {"kind": "gaussian", "position": 0.8}, "time": {"stop": 5, "step": 0.004}}
    result = run(job, settings | {"sampling.trajectories": 512})
    assert any('"spin-mapping" blows up' in note for note in result.notes)
    assert any('the gap from "fewest-switches", and' in note for note in result.notes)
    assert np.isfinite(result["population"].method_error).all()
    with pytest.raises(fgsmpi.RunError, match="negative weight"):
        run(job, settings | {"electronic.rule": "spin-mapping"})


def test_too_long_a_step_warns():
    result = run(crossing("ehrenfest"), {"time.step": 0.8, "observe.population.every": 0.8})
    assert [text.topic for text in result.warnings] == ["step"]


class Crossing(fgsmpi.Potential):
    depends_on_time = False

    def value(self, x, t):
        x, y = x.T
        well, coupling = 0.3 * x**2 + 0.5 * y**2, 0.06 + 1j * (0.15 * y + 0.04)
        return np.moveaxis([[well + 0.6 * x, coupling], [coupling.conj(), well - 0.5 * x + 0.1 * y]], -1, 0)


class WithGradient(Crossing):
    def gradient(self, x, t):
        own = np.array([[[0.6, 0], [0, -0.5]], [[0, 0.15j], [-0.15j, 0.1]]])
        return own + (x * [0.6, 1])[..., None, None] * np.eye(2)


def plugin_of(potential):
    class Options(fgsmpi.Options):
        def build(self, setup):
            return potential

    class Plugin:
        @fgsmpi.hookimpl
        def fgsmpi_potentials(self):
            return {"own": Options}

    return [Plugin()]


@pytest.mark.parametrize("potential", [Crossing(), WithGradient()])
def test_a_plugins_matrix_is_its_formulas(potential):
    settings = {"time.step": 0.05, "sampling.trajectories": 208}
    bath = {"spectral_density": "ohmic", "reorganisation": 0.1, "cutoff": 0.05, "modes": 5}
    job = crossing() | {"bath": [bath | {"couples": "sin(x)"}, bath | {"couples": [1, 0.3]}]}
    found = run(job | {"potential": {"kind": "own"}}, settings, plugin_of(potential))
    assert_same(found, run(job, settings), 1e-6)
    assert found.warnings == ()


def test_check_potential_takes_a_matrix():
    class Steeper(WithGradient):
        def gradient(self, x, t):
            return 1.01 * super().gradient(x, t)

    class Lopsided(Crossing):
        def value(self, x, t):
            return np.triu(super().value(x, t))

    setup, x = fgsmpi.Setup(2, 0.05), [[0.3, 0.2], [1, -1], [2, 0.1]]
    fgsmpi.check_potential(WithGradient(), setup, x)
    for potential, cause in ((Steeper(), "does not match differences"), (Lopsided(), "not Hermitian")):
        with pytest.raises(AssertionError, match=cause):
            fgsmpi.check_potential(potential, setup, x)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"potential.matrix": [[0, "x"], ["-x", 0]]}, "must be symmetric, but has x in row 1, column 2"),
        ({"potential.imaginary": [[0, "y"], ["y", 0]]}, "must be antisymmetric"),
        ({"potential.imaginary": [[1, 0], [0, 0]]}, "must be antisymmetric"),
        ({"potential.matrix": [[0, 1], [1]]}, "square"),
        ({"potential.matrix": [[0, 1], [1, "k*x"]]}, "in row 2, column 2, k is not defined"),
        ({"electronic.start": 3}, "no state 3. The diabatic states are 1 to 2"),
        ({"electronic.basis": "spin-free"}, "only a template of SHARC"),
        ({"electronic.decoherence": 0.1}, 'is for rule = "fewest-switches"'),
        ({"time.integrator": "rk4"}, "time.integrator"),
        ({"observe": [{"kind": "autocorrelation"}]}, "phase of ψ"),
        ({"initial": {"kind": "vibration"}}, "needs one surface"),
    ],
)
def test_refusals(settings, cause):
    with pytest.raises(fgsmpi.JobError, match=cause):
        run(crossing(), settings)


def test_one_surface_has_no_population_and_a_matrix_needs_its_table():
    with pytest.raises(fgsmpi.JobError, match="needs electronic states"):
        run(small_job({"observe": [{"kind": "population"}]}))
    with pytest.raises(fgsmpi.JobError, match="matrix of electronic states"):
        run({key: table for key, table in crossing().items() if key != "electronic"})


def test_a_tolerance_extending_and_merging(cli):
    job = write(with_values(spin_boson(20), {"time.stop": 1, "sampling.trajectories": 256}))
    assert cli(job).returncode == cli(job, "--set", "sampling.trajectories=512").returncode == 0
    assert cli(job, "--set", "sampling.trajectories=512", "--output", "whole.h5").returncode == 0
    assert_same(first := fgsmpi.load("job.h5"), fgsmpi.load("whole.h5"), 1e-12)
    assert_same_method_error(first, fgsmpi.load("whole.h5"))
    assert cli(job, "--set", "sampling.seed=1", "--output", "other.h5").returncode == 0
    assert cli("merge", "job.h5", "other.h5", "--output", "both.h5").returncode == 0
    both, values = fgsmpi.load("both.h5"), fgsmpi.load("other.h5")["population"].value
    assert both.sums
    assert both["population"].value == pytest.approx((2 * first["population"].value + values) / 3)
    precise = run(spin_boson(20), {"time.stop": 1, "observe.population.tolerance": 0.005})
    assert 1024 < precise.trajectories < 2**17
    assert precise["population"].stderr.max() < 0.005


@pytest.mark.mpi
def test_two_ranks_choose_the_same_step_and_hops():
    job = with_values(crossing("fewest-switches"), {"sampling.trajectories": 208})
    assert launch(2, PROGRAM, write(job)).returncode == 0
    assert_same(found := fgsmpi.load("job.h5"), alone := run(job), 1e-12)
    assert_same_method_error(found, alone)


@pytest.mark.mpi
@pytest.mark.trial
def test_stops_and_kills_resume_on_other_ranks(cli):
    write_template(Path(), singlets=3, triplets=1)
    settings = {
        "sampling.trajectories": 4096,
        "time": {"stop": "700 fs", "step": "0.5 fs"},
    }
    job = write(with_values(triatomic(Path("LVC.template")), settings | {"output.checkpoint_every": "0.1s"}))
    assert cli(job, "--output", "whole.h5").returncode == 0
    assert launch(2, PROGRAM, job, "--walltime", "0").returncode == 75
    for turn in range(3):
        before = set(Path("job.h5.checkpoint").iterdir())
        process = start(1 + turn % 2, PROGRAM, job)
        wait_for(lambda before=before: set(Path("job.h5.checkpoint").iterdir()) - before, process)
        time.sleep(random.uniform(0, 0.1))
        kill(process)
    done = finish(start(3, PROGRAM, job))
    assert (done.returncode, "resuming" in done.stderr) == (0, True), done.stderr
    assert_same(fgsmpi.load("job.h5"), fgsmpi.load("whole.h5"), 1e-12)
    assert_same_method_error(fgsmpi.load("job.h5"), fgsmpi.load("whole.h5"))
