"""The plugin interface: what a plugin gets for free, and how its faults are reported."""

import importlib.metadata
import logging
import signal
import sys
import types
from pathlib import Path

import numpy as np
import pytest

import fgsmpi
from driving import run
from fgsmpi.plugin_api.registry import BUILT_IN, Entry, Registry
from support import assert_same, every_observable, small_job, write


def plugin(family, built, kind="mine"):
    """An object with one hook, whose kind builds `built`, or `built(setup)`."""

    class Keys(fgsmpi.ObservableOptions if family == "observables" else fgsmpi.Options):
        def build(self, setup):
            return built(setup) if isinstance(built, types.FunctionType) else built

    return types.SimpleNamespace(**{f"fgsmpi_{family}": fgsmpi.hookimpl(lambda: {kind: Keys})})


FORMULA = fgsmpi.Formula(every_observable()["potential"]["formula"], 2, 0.03)
METHODS = {
    "value": FORMULA.value,
    "gradient": lambda x, t: FORMULA.evaluate(x, t)[1],
    "hessian": lambda x, t: FORMULA.evaluate(x, t)[2],
    "evaluate": FORMULA.evaluate,
}


def run_potential(settings=None, **methods):
    job = every_observable({"potential": {"kind": "mine"}, "time.step": 0.25})
    return run(job, settings, plugins=[plugin("potentials", types.SimpleNamespace(**methods))])


@pytest.mark.parametrize(
    ("given", "tolerance"),
    [
        ("evaluate", 1e-11),
        ("value gradient hessian", 1e-11),
        ("value gradient", 1e-7),
        ("gradient", 1e-7),
        ("value", 1e-5),
    ],
)
def test_a_numpy_potential_equals_its_formula(given, tolerance):
    result = run_potential(**{name: METHODS[name] for name in given.split()})
    assert_same(result, run(every_observable({"time.step": 0.25})), tolerance)


def test_a_plugin_potential_under_runge_kutta():
    settings = {"time.integrator": "rk4", "time.step": 0.25}
    assert_same(run_potential(settings, evaluate=FORMULA.evaluate), run(every_observable(settings)), 1e-11)


@pytest.mark.parametrize(
    "gradient", [lambda x, t: 1.1 * METHODS["gradient"](x, t), lambda x, t: METHODS["gradient"](x, 0)]
)
def test_wrong_derivatives_get_a_warning(gradient):
    result = run_potential(value=FORMULA.value, gradient=gradient)
    assert any("gradient does not match" in text for text in result.warnings)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (lambda x, t: x, r"potential 'mine'.*shape \(\d+, 2\); expected \(\d+,\)"),
        (lambda x, t: x[:, 0] * 1j, "potential 'mine'.*expected real numbers"),
        (
            lambda x, t: x[:, 0] * (np.nan if t > 0.45 else 1),
            r"potential 'mine'.*NaN.* at t = 0.4\d* for x = \[",
        ),
    ],
)
def test_bad_values_are_caught_where_they_enter(value, message):
    with pytest.raises(fgsmpi.FgsError, match=message):
        run_potential({"observe": [{"kind": "norm"}]}, value=value)


def test_a_plugin_cannot_change_the_trajectories_by_writing_to_its_arguments():
    def vandal(x, t):
        value = FORMULA.value(x, t)
        x -= 1
        return value

    result = run_potential(value=vandal, gradient=METHODS["gradient"], hessian=METHODS["hessian"])
    assert_same(result, run(every_observable({"time.step": 0.25})), 1e-11)


class Position(fgsmpi.PairObservable):
    def __init__(self, exponent):
        self.exponent = exponent

    def ratios(self, bra, ket):
        left, right = (side.position + 1j * side.momentum / self.exponent for side in (bra, ket))
        return (left.conj()[:, None] + right) / 2


class Skewed(Position):
    def ratios(self, bra, ket):
        return 1j * super().ratios(bra, ket)


class Overlap(fgsmpi.LinearObservable):
    def __init__(self, initial):
        self.initial = initial

    def values(self, packets):
        return np.exp(self.initial.log_overlap(packets.position, packets.momentum)).conj()


@pytest.mark.parametrize(
    ("twin", "build"),
    [
        ("position", lambda setup: Position(setup.frozen_exponent)),
        ("autocorrelation", lambda setup: Overlap(setup.initial)),
    ],
)
def test_a_plugin_observable_gets_the_same_error_bars_as_its_built_in_twin(twin, build):
    job = every_observable({"observe": [{"kind": kind, "every": 0.5} for kind in ("mine", twin)]})
    result = run(job, plugins=[plugin("observables", build)])
    np.testing.assert_allclose(result["mine"].value, result[twin].value, atol=1e-13)
    np.testing.assert_allclose(result["mine"].stderr, result[twin].stderr, atol=1e-13)
    assert result.warnings == ()


@pytest.mark.parametrize("exponent", [-1.4, 1], ids=["conjugated", "without γ"])
def test_pair_elements_must_be_those_of_an_operator(exponent):
    with pytest.raises(AssertionError, match="not linear in the packet"):
        fgsmpi.check_observable(Position(exponent), fgsmpi.Setup(1, 0.02, frozen_exponent=1.4))
    result = run(
        small_job({"observe": [{"kind": "mine"}]}), plugins=[plugin("observables", Position(exponent))]
    )
    assert "not linear in the packet" in result.warnings[0]


def test_pair_elements_must_be_hermitian():
    with pytest.raises(fgsmpi.JobError, match="not Hermitian"):
        run(small_job({"observe": [{"kind": "mine"}]}), plugins=[plugin("observables", Skewed(1.4))])


@pytest.mark.parametrize(
    ("method", "spoil", "message"),
    [
        ("log_density", lambda values, q: values + 0.5, "not the normalised density"),
        ("log_overlap", lambda values, q: values.conj(), "check its phase"),
        ("log_overlap", lambda values, q: values + 0.5j, "does not match wavefunction"),
    ],
)
def test_the_sampler_check_finds_faults(method, spoil, message):
    setup = fgsmpi.Setup(1, 0.02, frozen_exponent=1.4)
    sampler = setup.build_initial(
        {"kind": "gaussian", "position": 0.3, "momentum": 0.5, "exponent": 2}
    ).source
    fgsmpi.check_sampler(sampler, setup)
    sound = getattr(sampler, method)
    setattr(sampler, method, lambda q, p: spoil(sound(q, p), q))
    with pytest.raises(AssertionError, match=message):
        fgsmpi.check_sampler(sampler, setup)


def install(monkeypatch, package, module):
    folder = Path(f"site/{package}-1.2.dist-info")
    folder.mkdir(parents=True)
    (folder / "METADATA").write_text(f"Name: {package}\nVersion: 1.2\n")
    (folder / "entry_points.txt").write_text(f"[fgsmpi]\n{package} = {module}\n")
    monkeypatch.syspath_prepend(folder.parent.resolve())


def test_packages_are_scanned_once_and_only_used_ones_count(monkeypatch):
    install(monkeypatch, "wells", "wells_plugin")
    hook = "@fgsmpi.hookimpl\ndef fgsmpi_potentials(): return {'well': fgsmpi.Options}"
    Path("site/wells_plugin.py").write_text(f"import fgsmpi\n{hook}\n")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Registry()
    monkeypatch.delattr(importlib.metadata, "entry_points")
    registry = Registry()
    registry.find("potentials", "free")
    assert registry.used_versions == {}
    registry.find("potentials", "well")
    assert registry.used_versions == {"wells": "1.2"}


def test_a_plugin_keeps_a_name_that_a_later_built_in_kind_takes():
    registry = Registry()
    registry.entries.append(Entry("potentials", "latecomer", fgsmpi.Options, BUILT_IN))
    registry.add_object(plugin("potentials", None, "Latecomer"))
    assert registry.find("potentials", "latecomer").source != BUILT_IN


def test_a_broken_package_fails_only_the_jobs_that_need_it(cli, monkeypatch):
    install(monkeypatch, "shaky", "no_such_module")
    report = "the plugin shaky is broken: ModuleNotFoundError"
    unaffected, affected = cli(write(small_job())), cli(write(small_job({"potential": {"kind": "its-own"}})))
    assert (unaffected.returncode, report in unaffected.stderr) == (0, True)
    assert (affected.returncode, report in affected.stderr) == (2, True)
    assert report in cli("plugins").stdout


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("def (", "SyntaxError"),
        ("@fgsmpi.hookimpl\ndef fgsmpi_potential(): ...", "Did you mean fgsmpi_potentials?"),
        ("def fgsmpi_potentials(): ...", "lacks the decorator"),
        ("@fgsmpi.hookimpl\ndef fgsmpi_samplers(): return {'a': int}", "subclass of fgsmpi.Options"),
        (
            "@fgsmpi.hookimpl\ndef fgsmpi_potentials(): return {'Formula': fgsmpi.Options}",
            "claimed by both built-in and mine.py",
        ),
    ],
)
def test_a_faulty_plugin_file_is_named(cli, code, message):
    Path("mine.py").write_text(f"import fgsmpi\n{code}\n")
    done = cli(write(small_job({"plugins": ["mine.py"]})))
    assert (done.returncode, message in done.stderr, "mine.py" in done.stderr) == (2, True, True), done.stderr


def test_python_callers_keep_their_signals_logging_and_folder(capfd):
    def surroundings():
        return [signal.getsignal(number) for number in signal.Signals], logging.root.handlers[:], np.geterr()

    before = surroundings()
    result = fgsmpi.run(small_job())
    assert (surroundings(), list(Path().iterdir()), tuple(capfd.readouterr())) == (before, [], ("", ""))
    assert_same(fgsmpi.run(write(small_job()), output="kept.h5"), result, 0)
    assert_same(fgsmpi.load("kept.h5"), result, 0)
    with pytest.raises(KeyError, match="Did you mean position"):
        result["positon"]
