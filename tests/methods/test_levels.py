"""Vibrational levels, against closed forms and the variational solver, and as a job like any other."""

import csv
import io
import re
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest

import fgsmpi
from driving import exact, run
from fgsmpi.common import memory
from fgsmpi.job.overrides import with_values
from fgsmpi.methods import view_of
from fgsmpi.methods.levels import time_averages, well
from support import PROGRAM, launch, write

EPSILON, MASS, TURN = 0.04, np.array([1.7, 0.6]), np.array([[0.8, 0.6], [-0.6, 0.8]])
DEPTH, STEEPNESS, CENTRE = np.array([3.0, 2.0]), np.array([0.9, 0.7]), np.array([0.4, -0.3])
OMEGA = STEEPNESS * np.sqrt(2 * DEPTH)


def morse_levels(quanta, omega=OMEGA):
    energies = EPSILON * omega * (np.array(quanta) + 0.5)
    return np.sum(energies - energies**2 / (4 * DEPTH), axis=-1)


def turned_morse(settings=None):
    """Two Morse modes, at an angle to the mass-weighted axes and away from the origin."""
    mode = "sum(L[k, i] * (x[i] - c[i]), i, 1, m)"
    parameters = {"D": DEPTH, "a": STEEPNESS, "L": TURN * np.sqrt(MASS), "c": CENTRE}
    potential = {
        "kind": "formula",
        "formula": f"-7 + sum(D[k] * (1 - exp(-a[k] * {mode}))^2, k, 1, m)",
        "parameters": {name: value.tolist() for name, value in parameters.items()},
    }
    job = {"system": {"epsilon": EPSILON, "mass": MASS.tolist()}, "potential": potential, "levels": {}}
    return with_values(job, settings or {})


def one_formula(formula, settings=None):
    job = {"system": {"epsilon": EPSILON}, "potential": {"kind": "formula", "formula": formula}, "levels": {}}
    return with_values(job, settings or {})


def force_field(frequencies, constants, settings=None):
    modes = [f"{index} {value} 4" for index, value in enumerate(frequencies)]
    terms = [" ".join(map(str, (len(key), *key, value))) for key, value in constants.items()]
    Path("field.inp").write_text(
        "\n".join([f"Modes: {len(modes)}", *modes, f"Force_constants: {len(terms)}", *terms, ""])
    )
    return with_values(
        {"potential": {"kind": "force-field", "file": "field.inp"}, "levels": {}}, settings or {}
    )


def quietly(job, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return fgsmpi.run(job, **options)["levels"]


def assert_same_levels(first, second):
    for name in ("value", "stderr", "zero_point", "escaped", "spectrum"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), rtol=1e-6, atol=1e-10)


def test_turned_morse_modes_have_their_exact_levels_counted_from_the_softest():
    levels = quietly(turned_morse({"levels.states": "overtones"}))
    assert levels.quanta.tolist() == [[1, 0], [0, 1], [2, 0], [1, 1], [0, 2]]
    expected = morse_levels(levels.quanta[:, ::-1]) - morse_levels([0, 0])
    np.testing.assert_allclose(levels.harmonic, EPSILON * levels.quanta @ OMEGA[::-1], rtol=1e-7)
    np.testing.assert_allclose(levels.value - levels.harmonic, expected - levels.harmonic, rtol=0.03)
    assert levels.zero_point == pytest.approx(morse_levels([0, 0]), abs=3e-5)
    np.testing.assert_allclose([*levels.position, levels.potential_minimum], [*CENTRE, -7], atol=1e-7)
    np.testing.assert_allclose(np.abs(levels.vectors), np.abs(TURN[::-1]), atol=1e-7)
    assert not levels.mixed.any() and not levels.escaped.any()
    tops = levels.energy[levels.spectrum.argmax(axis=1)]
    np.testing.assert_allclose(tops, levels.value, atol=np.diff(levels.energy)[0])


@pytest.mark.parametrize("integrator", ["symplectic4", "verlet", "rk4"])
def test_axes_that_are_modes_keep_their_order(integrator):
    potential = {"kind": "morse", "depth": DEPTH, "steepness": STEEPNESS, "center": [-1.5, 2]}
    job = turned_morse({"potential": potential, "system.mass": [0.6, 1.7], "time.integrator": integrator})
    levels, omega = quietly(job), OMEGA / np.sqrt([0.6, 1.7])
    expected = morse_levels(np.eye(2), omega) - morse_levels([0, 0], omega)
    np.testing.assert_allclose(levels.value - EPSILON * omega, expected - EPSILON * omega, rtol=0.06)


def test_a_chain_of_springs_has_its_normal_modes(monkeypatch):
    """As a large one, it is not compiled in rotated coordinates."""
    monkeypatch.setattr(well, "_LARGEST_SUBSTITUTION", 4)
    formula = "x1^2 + x[m]^2 + sum((x[i+1] - x[i])^2, i, 1, m - 1)"
    states = np.eye(5, dtype=int)[[0, 4]]
    settings = {"system.mass": 1.7, "levels.states": states.tolist(), "time.stop": 30}
    levels = quietly(one_formula(formula, settings | {"sampling": {"trajectories": 4, "replicas": 4}}))
    expected = EPSILON * np.sqrt(8 / 1.7) * np.sin(np.pi * np.array([1, 5]) / 12)
    np.testing.assert_allclose(levels.value, expected, rtol=1e-4)


@pytest.mark.parametrize("offers", ["value", "gradient"])
def test_a_plugin_gives_the_levels_of_the_same_formula_in_few_calls(offers):
    keys, points = turned_morse()["potential"], []
    formula = fgsmpi.Formula(keys["formula"], 2, EPSILON, keys["parameters"])

    class Values(fgsmpi.Potential):
        depends_on_time = False

        def value(self, x, t):
            return formula.value(x)

    class Gradients(Values):
        def evaluate(self, x, t):
            points.append(len(x))
            return formula.evaluate(x)[:2]

    class Options(fgsmpi.Options):
        def build(self, setup):
            return Values() if offers == "value" else Gradients()

    class Plugin:
        @fgsmpi.hookimpl
        def fgsmpi_potentials(self):
            return {"mine": Options}

    settings = {"sampling": {"trajectories": 4, "replicas": 4}, "time": {"stop": 36, "step": 0.3}}
    levels = quietly(turned_morse(settings | {"potential": {"kind": "mine"}}), plugins=[Plugin()])
    np.testing.assert_allclose(levels.value, quietly(turned_morse(settings)).value, rtol=2e-4)
    assert sum(points) <= 1.06 * 3 * 4 * 120 * (6 + 2 * 2)


def test_the_search_rolls_off_a_ridge_and_starts_where_it_is_told():
    job = one_formula("2 * (x^2 - 1)^2 + 0.1 * x^3")
    right, left = (quietly(with_values(job, {"levels.position": start})) for start in (0, -3))
    roots = np.sort(np.roots([8, 0.3, -8]))
    np.testing.assert_allclose([*left.position, *right.position], roots, rtol=1e-7)
    np.testing.assert_allclose(
        [*left.harmonic, *right.harmonic], EPSILON * np.sqrt(24 * roots**2 + 0.6 * roots - 8)
    )


def test_a_fermi_resonance_is_flagged_with_both_its_levels(cli):
    job = force_field([700, 1400], {(0, 0, 1): 100, (0, 0, 0, 0): 10})
    levels, reference = quietly(job), exact(job)["levels"]
    assert levels.mixed.tolist() == reference.mixed.tolist() == [False, True]
    pairs = [sorted([side.value[1], *side.peaks["energy"]]) for side in (levels, reference)]
    np.testing.assert_allclose(*pairs, atol=8)
    assert levels.peaks["state"].tolist() == [2]
    assert "resonant: other peaks at 1" in cli(write(job)).stdout


def test_a_neighbouring_level_is_no_resonance_until_it_rivals_the_level():
    job = turned_morse(
        {"system.mass": 1.7, "potential": {"kind": "morse"}, "levels.states": [[1], [2], [3], [7]]}
    )
    assert quietly(job).mixed.tolist() == [False, False, False, True]


def test_a_high_overtone_gets_its_own_peak_and_not_a_neighbours():
    potential = {"kind": "morse", "depth": 1.9, "steepness": 1.3}
    states, quantum = np.arange(4, 10), EPSILON * 1.3 * np.sqrt(2 * 1.9 / 1.7)
    job = turned_morse(
        {"system.mass": 1.7, "potential": potential, "levels.states": states[:, None].tolist()}
    )
    result = run(job)
    levels, expected = result["levels"], quantum * states - quantum**2 / (4 * 1.9) * states * (states + 1)
    given = np.isfinite(levels.value)
    np.testing.assert_allclose(levels.value[given], expected[given], atol=0.02 * quantum)
    assert sum(~given) == sum("hardly its own" in text for text in result.warnings) <= 1
    np.testing.assert_allclose(levels.method_error, np.abs(levels.value - expected), atol=1e-6)
    assert np.all(levels.stderr[given] < 0.01 * quantum)
    assert any("not the highest" in note for note in result.notes)


def test_perturbation_theory_picks_no_peak_where_it_is_wrong():
    """It is near the level of v + 2 here."""
    size = 120
    ladder = np.diag(np.sqrt(np.arange(1, size) / 2), 1)
    quartic = np.linalg.matrix_power(ladder + ladder.T, 4)
    energies = EPSILON * np.linalg.eigvalsh(np.diag(np.arange(size)) + EPSILON * quartic)
    levels = run(one_formula("x^2/2 + x^4", {"levels.states": [[8]]}))["levels"]
    assert levels.value[0] == pytest.approx(energies[8] - energies[0], rel=0.005)


class Labelled(fgsmpi.Formula):
    def coriolis_shifts(self, quanta):
        return quanta @ [1e-4, 2e-4, 4e-4]

    def symmetry_labels(self):
        return ["a1", "b1", "b2"]


def labelled(coupling):
    class Options(fgsmpi.Options):
        def build(self, setup):
            return Labelled(f"3*x^2 + y^2 + 2*z^2 + {coupling}*x*y + 0.1*x^4", 3, EPSILON)

    class Plugin:
        @fgsmpi.hookimpl
        def fgsmpi_potentials(self):
            return {"mine": Options}

    system, sampling = {"epsilon": EPSILON, "mass": 1.7, "dimension": 3}, {"trajectories": 4, "replicas": 4}
    return {"system": system, "potential": {"kind": "mine"}, "levels": {}, "sampling": sampling}, [Plugin()]


def test_coriolis_shifts_and_symmetries_follow_the_modes_order(cli):
    job, plugins = labelled(0.02)
    for seed in (1, 2):
        quietly(with_values(job, {"sampling.seed": seed}), plugins=plugins, output=f"{seed}.h5")
    assert cli("merge", "1.h5", "2.h5", "--output", "both.h5").returncode == 0
    levels = fgsmpi.load("both.h5")["levels"]
    assert levels.symmetry.tolist() == ["b1", "b2", "a1"]
    np.testing.assert_allclose(levels.coriolis, [2e-4, 4e-4, 1e-4])
    assert re.search(r"method's error .* coriolis.*ν2 +b2 .* \+0\.0004", cli("show", "1.h5").stdout, re.S)
    rows = list(csv.DictReader(io.StringIO(cli("show", "1.h5", "--csv", "levels").stdout)))
    assert [(row["symmetry"], float(row["coriolis"])) for row in rows[::3]] == [("", 0), ("a1", 1e-4)]


def test_modes_that_mix_the_axes_get_no_labels():
    job, plugins = labelled(3.2)
    result = run(job, plugins=plugins)
    assert not {"coriolis", "symmetry"} & result["levels"].details.keys()
    assert any("no Coriolis shifts" in note for note in result.notes)


def test_a_state_whose_trajectories_escape_gets_no_number():
    """The barrier is between the first and the sixth level."""
    job = one_formula("x^2 / 2 - x^3 / 3", {"levels.states": [[1], [6]], "levels.tolerance": 1})
    levels = (result := run(job))["levels"]
    assert "a barrier is within reach along mode 1 (about 4.2 of" in result.warnings[0]
    assert re.search(r"no level is given for 6ν1: up to \d+ of 32 trajectories escaped", result.warnings[1])
    assert re.search(r"6ν1 .* \(0\.\d+\) .* perturbative only", view_of(levels).table())
    assert levels.escaped[0] == 0 and levels.escaped[1] > 16
    assert np.isnan([levels.value[1], levels.stderr[1]]).all() and np.isfinite(levels.value[0])
    assert not any("tolerance is met" in note for note in result.notes)


def test_trajectories_that_leave_a_flat_topped_well_count_as_escaped():
    job = turned_morse({"potential": {"kind": "morse", "depth": 0.1}, "levels.states": [[0, 12]]})
    result = run(job)
    assert result["levels"].escaped[0] > 16 and "no level is given for 12ν2" in result.warnings[0]


def test_a_minority_of_escapes_is_enough_to_withhold_a_level():
    levels = run(one_formula("x^2 / 2 - 0.36 * x^3", {"levels.states": [[1], [3]]}))["levels"]
    assert 6 < levels.escaped[1] <= 16 and np.isnan(levels.value).tolist() == [False, True]


def test_degenerate_states_share_one_level_but_equal_frequencies_alone_do_not():
    symmetric = quietly(one_formula("x^2 + y^2 + 0.5 * (x^2 + y^2)^2 + 0.5 * x * (x^2 - 3 * y^2)"))
    assert symmetric.value[0] == symmetric.value[1] and symmetric.stderr[0] == symmetric.stderr[1] > 0
    unlike = quietly(one_formula("x^2 + y^2 + 0.2 * x^4 + 0.4 * y^4"))
    np.testing.assert_allclose(unlike.value - unlike.harmonic, 1.5 * EPSILON**2 * np.array([0.2, 0.4]), 0.05)


def test_a_soft_mode_with_a_huge_quartic_constant_is_a_minimum():
    job = force_field([150, 3500], {(0, 0, 1): -6000, (0, 0, 0, 0): 31000, (0, 0, 1, 1): -800})
    x_00 = 31000 / 16 - 6000**2 * (8 * 150**2 - 3 * 3500**2) / (16 * 3500 * (4 * 150**2 - 3500**2))
    x_01 = -800 / 4 - 6000**2 * 150 / (2 * (4 * 150**2 - 3500**2))
    expected = [150 + 2 * x_00 + x_01 / 2, 3500 + x_01 / 2]
    np.testing.assert_allclose(exact(job, "perturbative")["levels"].value, expected, atol=1e-3)
    # The default step's own error would be scaled up to 30 cm⁻¹.
    scaled = quietly(with_values(job, {"levels.action_scale": 3e-4}))
    np.testing.assert_allclose(scaled.value, expected, atol=1)


def test_a_level_that_stands_in_shows_its_resonance():
    job = force_field([1000, 2000], {(0, 0, 1): 100, (0, 0, 0, 0): -1000, (1, 1, 1, 1): -3000})
    levels, second = run(job)["levels"], exact(job, "perturbative")["levels"]
    assert np.isnan(levels.value[1]) and levels.mixed[1]
    np.testing.assert_array_equal(levels.peaks["energy"], second.peaks["energy"])


def test_many_states_share_rows_and_rounds_and_keep_their_levels(monkeypatch):
    whole = run(turned_morse())
    monkeypatch.setattr(time_averages, "KEPT_BYTES", 1)
    monkeypatch.setattr("fgsmpi.engine.plan.ROUND_BYTES", 1)
    grouped = run(turned_morse())
    assert [len(result.sums["levels/kept"]) for result in (whole, grouped)] == [3 * 16, 3 * 4]
    np.testing.assert_allclose(grouped["levels"].value, whole["levels"].value, rtol=1e-10)
    assert np.all(np.abs(np.log(grouped["levels"].stderr / whole["levels"].stderr)) < np.log(3))


def test_the_spectra_of_many_states_are_thinned(monkeypatch):
    job = turned_morse({"sampling": {"trajectories": 4, "replicas": 4}})
    whole = quietly(job)
    monkeypatch.setattr(time_averages, "_MOST_SPECTRUM_VALUES", whole.spectrum.size // 2 + 2)
    np.testing.assert_allclose(quietly(job).spectrum, whole.spectrum[:, ::2], atol=1e-9)


@pytest.mark.trial
def test_a_large_field_with_holes_gives_no_number_until_its_action_is_scaled(cli):
    frequencies, chain = 1000 + 37 * np.arange(24), {(k, k + 1, k + 1): 1 for k in range(23)}
    settings = {"levels.states": [[1] + [0] * 23], "sampling": {"trajectories": 4, "replicas": 4}}
    job = force_field(
        frequencies, chain | {(0, 0, 0, 0): -80, (5, 5, 5, 5): -5000}, settings | {"time.stop": 1e4}
    )
    done = cli(write(job))
    assert "of the ground state's 4 trajectories escaped" in done.stderr
    assert "perturbative only" in done.stdout and np.isnan(fgsmpi.load("job.h5")["levels"].zero_point)
    assert cli("plot", "job.h5").returncode == 0
    scaled = run(with_values(job, {"levels.action_scale": 0.02}))["levels"]
    assert scaled.value[0] == pytest.approx(1000 - 80 / 8, abs=1)


def test_a_scaled_action_gives_the_same_levels_where_second_order_is_exact():
    levels = quietly(turned_morse({"levels.action_scale": 0.3, "time.stop": 600}))
    expected = morse_levels([[0, 1], [1, 0]]) - morse_levels([0, 0])
    np.testing.assert_allclose(levels.value - levels.harmonic, expected - levels.harmonic, rtol=0.02)


@pytest.mark.parametrize(
    ("formula", "settings", "warning"),
    [
        ("x^2/2 + x^4", {"time.step": 0.6, "time.integrator": "verlet"}, "energy drifts by .* Try time.step"),
        ("x^2/2 + 20 * x^4", {"time.step": 0.05}, "more than 20% from the harmonic value"),
        ("x^2/2 + x^4", {"time.step": 4}, "The steps may be too long"),
    ],
)
def test_a_doubtful_run_says_so(formula, settings, warning):
    with pytest.warns(UserWarning, match=warning):
        fgsmpi.run(one_formula(formula, settings))


@pytest.mark.parametrize(
    ("formula", "settings", "message"),
    [
        ("-x^2", {}, "finds no minimum|not finite"),
        ("x", {}, "finds no minimum"),
        ("exp(-x)", {}, "no minimum|flat"),
        ("0", {}, "flat"),
        ("x^4", {"levels.position": 1}, "flat, or far from a parabola"),
        ("(x - y)^2", {}, "flat"),
        ("1/x + x", {}, "not finite. Set levels.position"),
        ("x^2 * (2 + sin(t))", {}, "depends on time"),
        ("x^2 + 1e-11 * y^2", {}, "periods of the fastest mode, which is past the limit"),
        ("x^2", {"time.stop": 3}, "time.stop: 3 is too short"),
        ("x^2", {"time.stop": 0}, "time.stop: must be positive"),
        ("x^2", {"levels.states": [1, 2]}, "levels.states: expected .* a list of quanta for each state"),
        ("x^2", {"levels.states": [[-1]]}, "quanta run from 0"),
        ("x^2", {"levels.states": [[1], [1]]}, "listed twice"),
        ("x^2 + y^2", {"levels.states": [[1]]}, "uses axis 2, but levels.states"),
        ("x^2", {"levels.state": "overtones"}, "Did you mean states"),
        ("x^2", {"levels.tolerance": 0}, "levels.tolerance: must be positive"),
        ("x^2", {"initial": {"kind": "gaussian"}}, r"initial has no meaning beside \[levels\]"),
        ("x^2", {"sampling.estimator": "classical"}, "sampling.estimator = .* has no meaning"),
    ],
)
def test_a_job_without_levels_is_refused_with_the_cause(formula, settings, message):
    with pytest.raises(fgsmpi.JobError, match=message):
        fgsmpi.run(one_formula(formula, settings))


def test_a_job_too_large_for_memory_is_told_of_keys_that_it_has(monkeypatch):
    monkeypatch.setattr(memory, "node_memory", lambda: 10**6)
    job = {"system": {"epsilon": 0.1}, "potential": {"kind": "formula", "formula": "x^2"}, "levels": {}}
    with pytest.raises(fgsmpi.JobError, match=r"levels: .*memory.*fewer states"):
        fgsmpi.run(job)


def test_a_run_resumes_goes_on_and_merges(cli, stop_after):
    name, whole = write(turned_morse()), quietly(turned_morse({"sampling.trajectories": 64}))
    stop_after(4)
    assert cli(name).returncode == 75
    assert np.isnan(fgsmpi.load("job.h5")["levels"].value).all()
    assert cli("show", "job.h5").returncode == 0
    assert cli(name).returncode == 0
    assert "going on from the 32" in cli(name, "--set", "sampling.trajectories=64").stderr
    assert_same_levels(fgsmpi.load("job.h5")["levels"], whole)

    assert cli(name, "--set", "sampling.seed=1", "--output", "other.h5").returncode == 0
    assert cli("merge", "job.h5", "other.h5", "--output", "both.h5").returncode == 0
    both, other = fgsmpi.load("both.h5"), fgsmpi.load("other.h5")["levels"]
    assert both.trajectories == 96
    np.testing.assert_allclose(both["levels"].value, (2 * whole.value + other.value) / 3, atol=2e-7)


def test_results_merge_by_their_values_once_the_force_field_is_gone(cli):
    job = force_field([1100, 1700], {(0, 1, 1): 200, (1, 1, 1): -600, (1, 1, 1, 1): 250})
    parts = [quietly(with_values(job, {"sampling.seed": seed}), output=f"{seed}.h5") for seed in (1, 2)]
    Path("field.inp").unlink()
    assert cli("merge", "1.h5", "2.h5", "--output", "both.h5").returncode == 0
    both = fgsmpi.load("both.h5")["levels"]
    assert both.zero_point == pytest.approx((parts[0].zero_point + parts[1].zero_point) / 2, rel=1e-12)
    assert [cli(command, "both.h5").returncode for command in ("show", "plot")] == [0, 0]


def test_a_tolerance_in_any_unit_adds_trajectories_until_it_is_met(cli):
    name = write(force_field([1100, 1700], {(0, 1, 1): 200, (1, 1, 1): -600, (1, 1, 1, 1): 250}))
    assert cli(name, "--set", "levels.tolerance=100").returncode == 0
    first = fgsmpi.load("job.h5")
    tolerance = first["levels"].stderr.max() / 2
    assert "going on" in cli(name, "--set", f'levels.tolerance="{tolerance / 8.0655} meV"').stderr
    second = fgsmpi.load("job.h5")
    assert first.trajectories == 32 < second.trajectories <= 1024
    assert second["levels"].stderr.max() < tolerance


def test_a_sweep_over_masses_has_each_level_in_its_summary(cli):
    """The well is so nearly harmonic that arg R would be 40% off the shift."""
    job = one_formula("2 * x^2 + 0.1 * x^4") | {"sweep": {"system.mass": [1, 4]}}
    assert cli(write(job)).returncode == 0
    rows = list(csv.DictReader(io.StringIO(Path("job-summary.csv").read_text(encoding="utf-8"))))
    first_order = [EPSILON * omega + 0.3 * (EPSILON / mass / omega) ** 2 for mass, omega in ((1, 2), (4, 1))]
    np.testing.assert_allclose([float(row["ν1"]) for row in rows], first_order, atol=2e-6)


@pytest.mark.mpi
def test_three_ranks_give_the_numbers_of_one():
    done = launch(3, PROGRAM, write(turned_morse()))
    assert done.returncode == 0, done.stderr
    assert_same_levels(fgsmpi.load("job.h5")["levels"], quietly(turned_morse()))


def test_the_commands_show_levels_in_the_units_asked_for(cli):
    settings = {"output.units": {"energy": "eV"}, "levels.dipole": ["0.01 * x1", "0.02 * x2"]}
    job = force_field([1100, 1700], {(0, 1, 1): 100, (1, 1, 1, 1): 50}, settings)
    name = write(job)
    for command in (["check", name], [name], ["reference", name], ["plot", "job.h5", "job-reference.h5"]):
        done = cli(*command)
        assert (done.returncode, "warning" in done.stderr) == (0, False), done.stderr
    compared = cli("compare", "job.h5", "job-reference.h5").stdout
    assert re.search(r"job \(eV\).* ± <0\.0+1 .*mean absolute difference of 2 levels: \S+ eV", compared, re.S)
    assert "time.stop: was not set, is 90000" in cli(name, "--set", "time.stop=90000").stderr
    assert "level (eV)" in cli("show", "job.h5").stdout
    rows = list(csv.DictReader(io.StringIO(cli("show", "job.h5", "--csv", "levels").stdout)))
    assert [row["assignment"] for row in rows] == ["zero point", "ν1", "ν2"]
    harmonic = [float(row["harmonic (eV)"]) for row in rows]
    np.testing.assert_allclose(harmonic, np.array([1400, 1100, 1700]) / 8065.544, rtol=1e-6)
    second = [float(row["perturbative (eV)"]) for row in rows]
    np.testing.assert_allclose(second, [float(row["value (eV)"]) for row in rows], rtol=2e-3)
    assert float(rows[1]["intensity (km/mol)"]) == pytest.approx(177.7, rel=0.01)
    with h5py.File("job.h5") as file:
        units = {key: dataset.attrs["units"] for key, dataset in file["levels"].items()}
        assert file["levels/quanta"].shape == (2, 2)
    assert {units[key] for key in ("value", "stderr", "harmonic", "zero_point", "energy")} == {"cm⁻¹"}
    assert fgsmpi.load("job.h5")["levels"].to_xarray().spectrum.dims == ("state", "energy")


@pytest.mark.trial
def test_error_bars_match_the_scatter_between_seeds():
    job = force_field(
        [1100, 1500, 2900], {(0, 0, 2): 150, (1, 1, 2): -40, (2, 2, 2): -1200, (2, 2, 2, 2): 500}
    )
    runs = [fgsmpi.run(with_values(job, {"sampling.seed": seed}))["levels"] for seed in range(60)]
    scatter = np.std([run.value for run in runs], axis=0, ddof=1)
    np.testing.assert_allclose(
        np.sqrt(np.mean([run.stderr**2 for run in runs], axis=0)) / scatter, 1, atol=0.3
    )


def test_a_kink_is_named_and_the_step_is_not_blamed():
    (warning,) = run(one_formula("x^2/2 + 0.02*abs(x - 0.05)")).warnings
    assert "cross a kink" in warning
