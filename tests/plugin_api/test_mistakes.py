"""The natural mistakes of a plugin's author get a message that names the plugin."""

import types

import numpy as np
import pytest

import fgsmpi
from driving import run
from support import assert_same, small_job

GRID = [[-1, 2, 61]]
TABLES = {"potentials": "potential", "samplers": "initial", "observables": "observe[1]"}


def run_with(family, build, settings=None, /, **members):
    base = fgsmpi.ObservableOptions if family == "observables" else fgsmpi.Options
    keys = type(
        "Keys", (base,), {"build": lambda self, setup: build(setup), "__module__": __name__} | members
    )
    hooks = types.SimpleNamespace(**{f"fgsmpi_{family}": fgsmpi.hookimpl(lambda: {"mine": keys})})
    return run(small_job({TABLES[family]: {"kind": "mine"}} | (settings or {})), plugins=[hooks])


def altered(base, **members):
    return type("Mine", (base,), members)()


class Well(fgsmpi.Potential):
    def value(self, x, t):
        return 0.6 * x[:, 0] ** 2 + 0.2 * x[:, 0] ** 4


class Peak(fgsmpi.LinearObservable):
    def values(self, packets):
        return np.exp(-(packets.momentum[:, 0] ** 2) / (2 * 1.4 * 0.02))


class Square(fgsmpi.GridObservable):
    grid = fgsmpi.Grid(GRID)

    def form(self, bra, ket):
        return (bra.value.conj() * ket.value).real


def sampler(**members):
    def build(setup):
        sound = setup.build_initial({"kind": "gaussian", "position": 0.6}).source
        methods = {name: getattr(sound, name) for name in ("points", "log_density", "log_overlap")}
        return types.SimpleNamespace(**methods | members)

    return build


@pytest.mark.parametrize(
    ("built", "message"),
    [
        (None, "is a return missing"),
        (Well, r"return Well\(…\)"),
        (altered(Well, value=lambda self, x: x), r"value\(self, x, t\)"),
        (altered(Well, value=lambda self, x, t: None), "returned None"),
        (altered(Well, gradient=3.0), r"gradient\(self, x, t\)"),
        (altered(Well, energy_unit="eV"), "energy_unit = 'eV'; expected a name and a number"),
        (altered(Well, difference_step=[0.1, 0.1]), "difference_step"),
        (altered(Well, depends_on_time=lambda self: False), "depends_on_time = a method"),
    ],
)
def test_potentials(built, message):
    with pytest.raises(fgsmpi.FgsError, match=f"'mine'.*{message}"):
        run_with("potentials", lambda setup: built)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda setup: None, "is a return missing"),
        (sampler(points=lambda u: u), r"2 arrays \(q, p\), not one array"),
        (sampler(points=lambda u: (u[:, 0], u[:, 1])), r"shape \(\d+,\); expected \(\d+, 1\)"),
        (sampler(weighted_points=lambda u: (u, u)), "4 arrays"),
        (sampler(log_density=None), "does not define log_density"),
        (sampler(log_overlap=lambda z: z), r"log_overlap\(self, q, p\)"),
        (sampler(uniforms=2.5), "uniforms = 2.5"),
        (sampler(exact_gaussian=(0.6, 0, 1)), "exact_gaussian"),
    ],
)
def test_samplers(build, message):
    with pytest.raises(fgsmpi.FgsError, match=f"'mine'.*{message}"):
        run_with("samplers", build)


@pytest.mark.parametrize(
    ("built", "message"),
    [
        (None, "is a return missing"),
        (Peak, r"return Peak\(…\)"),
        (altered(fgsmpi.LinearObservable), r"must define values\(self, packets\)"),
        (altered(fgsmpi.SeriesObservable, values=Peak.values), "must define transform"),
        (altered(Peak, axes=("k",)), "axes = .*expected a dict"),
        (altered(Peak, every="often"), "every = 'often'"),
        (altered(Peak, values=lambda self, packets: 1.0), r"shape \(\)"),
        (altered(fgsmpi.PairObservable, ratios=lambda self, bra, ket: ket.position[:, 0]), "shape"),
        (altered(fgsmpi.PolynomialObservable, polynomials=lambda self, packets: {0: 1.0}), "tuple"),
        (altered(fgsmpi.PolynomialObservable, polynomials=lambda self, packets: None), "must return a dict"),
        (altered(Square, grid=GRID), r"fgsmpi.Grid\("),
        (altered(Square, grid=fgsmpi.Grid(GRID[0])), "3 axes in 1 dimension"),
        (altered(Square, form=lambda self, bra, ket: bra.value.conj() * ket.value), r"take \.real"),
        (altered(Square, form=lambda self, bra, ket: ket.gradient[:, 0].real), "uses_gradient = True"),
    ],
)
def test_observables(built, message):
    with pytest.raises((AssertionError, fgsmpi.FgsError), match=message):
        fgsmpi.check_observable(built, fgsmpi.Setup(1, 0.02))
    with pytest.raises(fgsmpi.JobError, match=f"'mine'.*{message}"):
        run_with("observables", lambda setup: built)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"transform": lambda self, times, series: None}, "transform, returned None"),
        ({"transform": lambda self, times, series: series.mean(axis=0)}, r"transform, returned the shape"),
        ({"peaks": lambda self, replicas: [1.0]}, "peaks, returned list"),
        ({"peaks": lambda self, replicas: {"a": [1], "b": [1, 2]}}, "columns of one length"),
    ],
)
def test_series(members, message):
    sound = {"values": Peak.values, "transform": lambda self, times, series: series.mean(axis=1)}
    with pytest.raises(fgsmpi.FgsError, match=f"'mine'.*{message}"):
        run_with("observables", lambda setup: altered(fgsmpi.SeriesObservable, **sound | members))


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"build": fgsmpi.Options.build}, "Keys must define build"),
        ({"build": lambda self: None}, r"\[potential\] names \(Keys\)"),
        ({"prepare": lambda self: None}, "prepare must return.*Keys"),
        ({"system_defaults": lambda self: {"mass": 2}}, "Keys.system_defaults must return"),
        ({"__annotations__": {"table": np.ndarray}}, "declares a key of mine wrongly"),
    ],
)
def test_options(members, message):
    with pytest.raises((fgsmpi.JobError, TypeError), match=message):
        run_with("potentials", lambda setup: Well(), **members)


def test_a_field_that_is_edited_in_place_spoils_no_other_observable():
    def masked(self, bra, ket):
        ket.value[:30] = 0
        return Square().form(bra, ket)

    density = {"kind": "density", "grid": GRID}
    both = {"observe": [{"kind": "mine"}, density]}
    result = run_with("observables", lambda setup: altered(Square, form=masked), both)
    alone = run(small_job({"observe": [density]}))["density"].value
    np.testing.assert_allclose(result["density"].value, alone, atol=1e-12)
    np.testing.assert_allclose(result["mine"].value, alone * (np.arange(61) >= 30), atol=1e-12)


def test_a_reused_buffer_and_an_edited_mass_change_nothing():
    buffers = {}

    def gradient(self, x, t):
        return np.add(1.2 * x, 0.8 * x**3, out=buffers.setdefault(x.shape, np.empty(x.shape)))

    def build(setup):
        mass = setup.mass
        mass *= 2
        return altered(Well, gradient=gradient)

    assert_same(run_with("potentials", build), run(small_job()), 1e-6)


def test_a_potential_can_be_checked_without_a_hessian():
    def hessian(self, x, t):
        raise ArithmeticError

    setup, right = fgsmpi.Setup(1, 0.02), lambda self, x, t: 1.2 * x + 0.8 * x**3
    fgsmpi.check_potential(altered(Well, gradient=right, hessian=hessian), setup, [[0.4]], hessian=False)
    with pytest.raises(AssertionError, match="gradient does not match"):
        fgsmpi.check_potential(altered(Well, gradient=lambda self, x, t: x), setup, [[0.4]], hessian=False)
