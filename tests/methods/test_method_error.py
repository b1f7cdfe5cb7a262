"""The method's error beside each number, against grid solutions."""

from pathlib import Path

import blind_problems
import numpy as np
import pytest
from blind_solver import solve

import fgsmpi
from driving import exact, run
from support import PROGRAM, assert_same_method_error, every_observable, launch, small_job, write

QUARTIC = {"system.epsilon": 0.1, "time": {"stop": 9}, "initial.momentum": 0, "initial.position": 0.8}
CLASSICAL = {"method": "classical"}


def stated_over_true(found, expected):
    return np.linalg.norm(found.method_error) / np.linalg.norm(found.value - expected)


def test_every_form_of_observable_has_its_error_at_first_order():
    grid, times = [[-2.2, 2.2, 160]], {"times": [4, 9]}
    observe = [{"kind": kind, "grid": grid} for kind in ("wavefunction", "density", "current")]
    observe += [{"kind": kind} for kind in ("norm", "position", "autocorrelation")]
    observe += [{"kind": "expectation", "formula": "heaviside(x - 0.3)", "grid": [[0, 2.2, 120]]}]
    job = small_job(QUARTIC | {"observe": [each | times for each in observe], "sampling.trajectories": 2**17})
    result, reference = run(job), exact(job)
    for name, found in result.items():
        assert 0.5 < stated_over_true(found, reference[name].value) < 2, name


def test_a_peak_has_its_error_and_the_second_order_a_smaller_one():
    settings = {"system.epsilon": 0.3, "initial.position": 0.1, "time": {"stop": 20}}
    settings |= {"initial.exponent": 1.1, "sampling.trajectories": 2**15, "observe": [{"kind": "spectrum"}]}
    job = small_job(settings)
    first, second, true = (
        each["spectrum"].peaks for each in (run(job), run(job, {"sampling.order": 2}), exact(job))
    )
    assert first["energy_method_error"][0] == pytest.approx(
        abs(first["energy"][0] - true["energy"][0]), rel=0.4
    )
    assert second["energy_method_error"][0] < first["energy_method_error"][0] / 2


def test_the_energy_counts_what_the_expansion_of_v_leaves_out():
    settings = {
        "potential.formula": "cosh(1.3*x)",
        "system.epsilon": 0.05,
        "sampling.order": 2,
        "time.stop": 0,
    }
    found = run(small_job(settings | {"observe": [{"kind": "energy"}], "sampling.trajectories": 2**17}))[
        "energy"
    ]
    true = (0.3**2 + 0.05 * 1.4 / 2) / 3.4 + np.cosh(1.3 * 0.6) * np.exp(1.3**2 * 0.05 / 1.4 / 4)
    assert found.stderr < found.method_error / 5
    assert stated_over_true(found, true) == pytest.approx(1, rel=0.3)


@pytest.mark.parametrize("axes", [1, pytest.param(30, marks=pytest.mark.trial)])
def test_classical_transport_of_axes_that_factorise(axes):
    """A reflection couples all the axes, and the observable is the first of the modes that factorise."""
    mode = "(x[i] - 2*total/m)"
    potential = {"kind": "formula", "formula": f"sum(0.6*{mode}^2 + 0.2*{mode}^4, i, 1, m)"}
    potential["definitions"] = {"total": "sum(x[j], j, 1, m)"}
    observe = [{"kind": "expectation", "formula": "x1 - 2*sum(x[j], j, 1, m)/m", "times": [6, 9]}]
    settings = QUARTIC | CLASSICAL | {"potential": potential, "observe": observe, "initial.position": -0.8}
    result = run(small_job(settings | {"system.dimension": axes, "sampling.trajectories": 2**19}))
    true = exact(small_job(QUARTIC | {"observe": [{"kind": "position", "times": [6, 9]}]}))["position"].value[
        :, 0
    ]
    print(f"stated over true: {stated_over_true(result['expectation'], true):.2f}")
    assert 0.5 < stated_over_true(result["expectation"], true) < 2
    assert result.warnings == ()


def test_classical_transport_warns_once_interference_can_return():
    result = run(small_job(QUARTIC | CLASSICAL | {"time": {"stop": 300}, "observe": [{"kind": "position"}]}))
    assert "interference can return" in result.warnings[0]
    assert 0.3 < result["position"].method_error[0, 0] < 0.7, "about the spread of x"


def test_a_classical_axis_feels_the_width_of_the_quantum_packets():
    settings = {
        "method": "mixed",
        "sampling.quantum_axes": [1],
        "sampling.trajectories": 2**16,
        "time": {"stop": 9},
    }
    settings |= {"potential.formula": "0.7*x^2 + 1.5*y^2 + 0.3*x^2*y^2", "initial.position": [0.1, 0.8]}
    observe = [{"kind": "position", "name": "position", "times": [5, 7, 9]}]
    job = small_job(settings | {"system.epsilon": 0.08, "initial.momentum": 0, "observe": observe})
    found, true = run(job)["position"], solve(job, [(-1.6, 1.6, 48), (-1.8, 1.8, 72)], 0.1)["position"]
    assert 0.5 < np.linalg.norm(found.method_error[:, 1]) / np.linalg.norm((found.value - true)[:, 1]) < 2.5


METHODS = {
    "herman-kluk": {"observe": every_observable()["observe"]},
    "classical": {
        "observe": [{"kind": "position", "every": 0.25}, {"kind": "expectation", "formula": "abs(x)"}]
    },
    "mixed": {
        "observe": [{"kind": "position", "every": 0.25}],
        "sampling.quantum_axes": [2],
        "sampling.batch": 16,
    },
}


@pytest.mark.mpi
@pytest.mark.parametrize("method", METHODS)
def test_it_is_the_same_on_any_ranks_and_survives_a_stop_an_extension_and_a_merge(cli, stop_after, method):
    job = every_observable(
        METHODS[method] | {"method": method, "sampling.trajectories": 384, "time.step": 0.05}
    )
    stop_after(4)
    assert cli(write(job)).returncode == 75
    assert "resuming" in launch(3, PROGRAM, "job.toml").stderr
    whole = run(job)
    assert_same_method_error(whole, fgsmpi.load("job.h5"))
    assert "going on" in cli("job.toml", "--set", "sampling.trajectories=768").stderr
    for later in (fgsmpi.load("job.h5"), fgsmpi.merge([whole, run(job, {"sampling.seed": 9})])):
        ratio = np.linalg.norm(later["position"].method_error) / np.linalg.norm(
            whole["position"].method_error
        )
        assert ratio == pytest.approx(1, rel=0.3)


@pytest.mark.parametrize("method", ["herman-kluk", "classical", "mixed"])
@pytest.mark.parametrize(
    "structure", ["-0.5*(1 + tanh(x/0.05))", "-0.3*exp(-(x/0.04)^2)"], ids=["step", "well"]
)
def test_structure_finer_than_a_packet_is_warned_of(method, structure):
    settings = {"method": method, "system": {"epsilon": 0.05}, "potential.formula": f"{structure} + y^2/2"}
    initial = {"kind": "gaussian", "position": [-4, 0], "momentum": [0.5, 0], "exponent": [0.05, 1]}
    settings |= {"initial": initial, "time": {"stop": 16, "step": 0.02}, "observe": [{"kind": "position"}]}
    result = run(small_job(settings | ({"sampling.quantum_axes": [1]} if method == "mixed" else {})))
    assert any("finer than the state's packets" in text for text in result.warnings)
    assert result["position"].why_unknown == "V is finer than a packet"


def test_a_probability_on_a_grid_that_holds_psi_is_divided_by_the_norm():
    observe = [
        {"kind": "expectation", "formula": "heaviside(x + 3)", "grid": [[-4, 4, 256]]},
        {"kind": "norm"},
    ]
    result = run(small_job(QUARTIC | {"observe": observe, "sampling.trajectories": 2**14}))
    assert abs(result["norm"].value[0] - 1) > 1e-3
    assert result["expectation"].value[0] == pytest.approx(1, abs=1e-8)


def test_an_error_bar_of_counted_events_is_never_zero():
    observe = [{"kind": "expectation", "formula": "heaviside(x - 0.6)", "times": [0]}]
    found = run(small_job(CLASSICAL | {"observe": observe}))["expectation"]
    assert (found.value[0], found.stderr[0]) == (0.5, 1 / 256)


def test_a_poor_frozen_exponent_is_given_a_better_one():
    job = small_job({"initial.exponent": 0.1, "time": {"stop": 7}, "sampling.trajectories": 4096})
    before = run(job)
    better = float(before.warnings[-1].rpartition("sampling.frozen_exponent = ")[2].rstrip("."))
    after = run(job, {"sampling.frozen_exponent": better})
    assert after.diagnostics["method_error"][-1] < before.diagnostics["method_error"][-1] / 5


def test_the_advice_rests_on_the_numbers_that_were_asked_for():
    observe = [{"kind": "wavefunction", "grid": [[-2, 2, 128]]}, {"kind": "norm", "tolerance": 1e-4}]
    result = run(small_job(QUARTIC | {"observe": observe, "sampling.trajectories": 2048, "time.stop": 4}))
    assert "larger for 'norm', so more trajectories would help only 'wavefunction'" in result.notes[-1]
    assert "times smaller than the method's error" in result.notes[-2]


def test_tables_mark_the_larger_error_and_say_why_one_is_unknown(cli):
    table = cli(write(small_job(QUARTIC | {"sampling.trajectories": 2**15}))).stdout
    assert [line.endswith("◀ larger") for line in table.splitlines()] == [False, True, True]
    stored = fgsmpi.load("job.h5")["position"]
    assert np.array_equal(stored.to_xarray()["method_error"], stored.method_error)
    assert f"{stored.method_error[-1, 0]:.2g} ◀ larger" in cli("show", "job.h5").stdout
    cli("reference", "job.toml")
    assert "method's error" in cli("compare", "job.h5", "job-reference.h5").stdout
    Path("job.h5").unlink()
    table = cli("job.toml", "--set", "potential.formula=abs(x)", "--set", "time.step=0.1").stdout
    assert "unknown\n" in table
    assert table.endswith("'position', 'autocorrelation' is unknown: V has a kink.\n")


@pytest.mark.trial
@pytest.mark.parametrize("method", blind_problems.METHODS)
def test_on_thirty_problems_that_were_written_first(method):
    """With `-s`, this prints the table of docs/validation.md."""
    jobs = {name: job for name in blind_problems.PROBLEMS if (job := blind_problems.job(name, method))}
    unwarned = {name: result for name, job in jobs.items() if not (result := run(job)).warnings}
    true, bars, stated = np.hstack(
        [
            np.reshape(
                [np.abs(found.value - blind_problems.exact(name)[key]), found.stderr, found.method_error],
                (3, -1),
            )
            for name, result in unwarned.items()
            for key, found in result.items()
        ]
    )
    resolved = true > 3 * bars + 1e-6  # The grid solutions are good to 1e-6.
    covered, median = (
        np.mean(~resolved | (true <= 3 * bars + 2 * stated)),
        np.median(stated[resolved] / true[resolved]),
    )
    print(
        f"| {method} | {len(unwarned)} of {len(jobs)} | {np.mean(~resolved):.0%} | {covered:.1%} | "
        f"{median:.2f} |"
    )
    assert covered >= 0.9
    assert len(unwarned) >= len(jobs) / 2
    assert 0.5 < median < 3 or method in ("order 2", "mixed")
