"""A table, a function or a Potential as the potential."""

from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import NdBSpline, make_interp_spline

import fgsmpi
from driving import exact, plan, run
from support import assert_same, small_job

X = np.linspace(-1.5, 3, 91)
MORSE = {"kind": "morse", "depth": 1.5, "steepness": 1.3}


def morse(x, depth=1.5):
    return depth * (1 - np.exp(-1.3 * x)) ** 2


def table(name, settings=None):
    return small_job({"potential": {"kind": "table", "file": name}, **(settings or {})})


def test_the_spline_is_scipys_with_its_derivatives_from_rows_in_any_order():
    generator = np.random.default_rng(1)
    axes = [
        np.linspace(-2, 3, 9),
        np.array([-3, -1.9, -1.3, -0.7, 0.4, 1.6, 2]),
        np.linspace(-4, 4, 12),
    ]
    coefficients = values = generator.normal(size=(9, 7, 12))
    rows = np.stack([*np.meshgrid(*axes, indexing="ij"), values], -1).reshape(-1, 4)
    np.savetxt("v.csv", generator.permutation(rows), delimiter=",", header="r,angle,z,V")
    knots = []
    for axis, x in enumerate(axes):
        spline = make_interp_spline(x, coefficients, 5, axis=axis)
        coefficients, knots = np.moveaxis(spline.c, 0, axis), [*knots, spline.t]
    expected, one = NdBSpline(tuple(knots), coefficients, 5), np.eye(3, dtype=int)
    x = np.vstack([generator.uniform([-2, -3, -4], [3, 2, 4], (200, 3)), rows[[0, -1], :3]])
    setup = plan(table("v.csv")).model.setup
    value, gradient, hessian = setup.potential.evaluate(x)
    np.testing.assert_allclose(value, expected(x), atol=1e-9)
    np.testing.assert_allclose(gradient.T, [expected(x, nu=i) for i in one], atol=1e-9)
    np.testing.assert_allclose(hessian.T, [[expected(x, nu=i + j) for i in one] for j in one], atol=1e-9)
    assert "not smooth" in setup.warnings[0]


def test_a_table_is_smooth_enough_for_the_second_order():
    np.savez("v.npz", V=morse(X[::-1]), x1=X[::-1])
    settings = {"time.stop": 4, "sampling.order": 2, "observe": [{"kind": "autocorrelation"}]}
    found = run(table("v.npz", settings))
    first, second = (
        run(small_job(settings), {"potential": MORSE, "sampling.order": order})["autocorrelation"].value
        for order in (1, 2)
    )
    assert not found.warnings
    assert np.abs(found["autocorrelation"].value - second).max() < 0.01 * np.abs(first - second).max()


def test_leaving_the_table_is_an_error_unless_only_a_trial_step_does():
    np.savez("v.npz", V=morse(X), x1=X)
    with pytest.raises(fgsmpi.RunError, match=r"left the table v\.npz, which spans x1 from -1\.5 to 3"):
        run(table("v.npz", {"initial.momentum": 3, "time.stop": 4}))
    slope = {"initial": {"kind": "gaussian", "position": 0.53, "exponent": 9}, "system.epsilon": 0.001}
    assert run(table("v.npz", slope | {"time": {"stop": 12}})).complete


@pytest.mark.parametrize(
    ("rows", "text"),
    [
        (np.column_stack([morse(X), X]), "which is which"),
        (np.column_stack([X, X])[:5], "a spline needs 7"),
        (np.column_stack([X, X, X]), "only the columns"),
        (np.column_stack([X, X])[[0, *range(20)]], r"the point \[-1.5\] more than once"),
        (np.column_stack([X, np.where(X > 2, np.nan, X)]), "line 72: expected a number.*and V"),
    ],
)
def test_a_wrong_table_is_refused(rows, text):
    np.savetxt("v.txt", rows)
    with pytest.raises(fgsmpi.JobError, match=text):
        run(table("v.txt"))


@pytest.mark.parametrize(
    "heading",
    ["V,y,x", "# v, x2, x1", "energy,x2,x1", "# columns: total energy (hartree), q2(bohr), q1(bohr)"],
)
def test_a_heading_gives_the_order_of_the_columns(heading):
    x, y = (axis.ravel() for axis in np.meshgrid(X[::9], X[::9]))
    np.savetxt("v.csv", np.column_stack([x**2 + 3 * y**2, y, x]), delimiter=",", header=heading, comments="")
    assert plan(table("v.csv")).model.potential.value(np.array([[1.0, 2.0]])) == pytest.approx(13)


@pytest.mark.parametrize("decimals", [3, 7])
def test_too_few_digits_are_warned_of(decimals):
    np.savetxt("v.txt", np.column_stack([X, (X**2 + 0.1 * np.sin(X)).round(decimals) * 8]))
    assert any("more digits" in text for text in plan(table("v.txt")).model.setup.warnings) == (decimals == 3)


def test_a_unit_in_the_heading_is_warned_of():
    Path("v.txt").write_text("x;V (eV)\n" + "".join(f"{x};{morse(x)}\n" for x in X).replace(".", ","))
    assert "names the unit eV" in plan(table("v.txt")).model.setup.warnings[0]


BOHR, HARTREE = 0.529177210544, {"eV": 27.211386245981, "cm^-1": 219474.63136314, "kJ/mol": 2625.4996394799}
SCAN = np.concatenate([np.arange(0.8, 1.09, 0.06), np.arange(1.1, 1.59, 0.02), 1.6 * 1.1 ** np.arange(12)])
"""In ångström, about a minimum at 2.4 bohr."""


def curve(r):
    return 0.17 * (1 - np.exp(-0.98 * (r / BOHR - 2.4))) ** 2


def diatomic(rows, heading="", units=None, fmt="%.12g"):
    np.savetxt("v.txt", np.column_stack(rows), fmt, header=heading, comments="", encoding="utf-8")
    potential = {"kind": "table", "file": "v.txt"} | ({"units": units} if units else {})
    return {"system": {"units": "atomic", "mass": 1786}, "potential": potential, "levels": {"position": 2.3}}


def assert_is_the_curve(job):
    setup, r = plan(job).model.setup, np.array([1.01, 1.27, 1.73])
    np.testing.assert_allclose(setup.potential.value(r[:, None] / BOHR), curve(r), atol=3e-6)
    assert not setup.warnings


@pytest.mark.parametrize(
    ("heading", "unit", "units"),
    [
        ("", "eV", {"length": "angstrom", "energy": "eV"}),
        ("# HCl curve\nr (Å)  V(r) (eV)", "eV", None),
        ("R/Ang E/cm-1", "cm^-1", None),
        ("# bond length [A], potential energy [kJ mol⁻¹]", "kJ/mol", None),
        ("r_angstrom E_eV", "eV", {"energy": "eV"}),
        ("r V\nangstrom 1/cm", "cm^-1", None),
        ("# r in Å   CCSD(T) in kJ/mol", "kJ/mol", None),
        ("r V (eV)", "eV", {"length": "Å"}),
    ],
)
def test_an_uneven_curve_in_the_units_of_its_heading_or_its_key(heading, unit, units):
    assert_is_the_curve(diatomic([SCAN, curve(SCAN) * HARTREE[unit]], heading, units))


def test_an_rkr_curve_has_two_turning_points_in_a_row():
    energies = 0.17 * np.linspace(0.1, 0.9, 24) ** 2
    inner, outer = (BOHR * (2.4 - np.log(1 + sign * np.sqrt(energies / 0.17)) / 0.98) for sign in (1, -1))
    rows = [np.arange(24), energies * HARTREE["cm^-1"], inner, outer]
    assert_is_the_curve(diatomic(rows, "v G(cm-1) rmin(Å) rmax(Å)"))


def test_slightly_uneven_points_are_not_taken_for_rounded_ones():
    r = np.linspace(0.8, 3, 80) + 0.001 * np.sin(np.arange(80) ** 2)
    assert_is_the_curve(diatomic([r / BOHR, curve(r)]))


def test_rounding_in_a_table_leaves_the_perturbative_levels_right():
    job = diatomic([SCAN, curve(SCAN) * HARTREE["cm^-1"]], "r(Å) V(cm^-1)", fmt="%.2f")
    omega = 0.98 * np.sqrt(2 * 0.17 / 1786)
    assert exact(job, "perturbative")["levels"].value[0] == pytest.approx(omega - omega**2 / 0.34, rel=1e-3)


@pytest.mark.parametrize(
    ("heading", "units", "text"),
    [
        ("r(Å) V(eV)", {"energy": "kJ/mol"}, "V in eV, but units.energy is kJ/mol"),
        ("r(eV) V(eV)", None, "not a unit of length"),
        ("r(Å) V(kcal)", None, "Write kcal/mol"),
        ("r(Å) V/1000", None, "the unit of V"),
        ("r dipole", None, "does not show one of them to be V"),
        ("r(Å) dV/dr", None, "does not show one of them to be V"),
        ("angle V", {"length": "Å", "energy": "eV"}, "is an angle"),
        ("", {"energy": "fs"}, "not a unit of energy"),
        ("", {"mass": "Da"}, "Expected length or energy"),
    ],
)
def test_a_heading_or_a_unit_that_is_not_understood_is_refused(heading, units, text):
    with pytest.raises(fgsmpi.JobError, match=text):
        plan(diatomic([SCAN, curve(SCAN)], heading, units))


@pytest.mark.parametrize("heading", ["r V(hartree)\n# lengths are in nm", "# energies in eV, from a scan"])
def test_a_unit_that_belongs_to_no_column_is_warned_of(heading):
    assert "none is given for" in plan(diatomic([SCAN / BOHR, curve(SCAN)], heading)).model.setup.warnings[0]


class Driven(fgsmpi.Potential):
    def value(self, x, t):
        return morse(x[:, 0]) + 0.3 * x[:, 0] * np.sin(2 * t)


@pytest.mark.parametrize(
    ("potential", "drive"),
    [(morse, 0), (Driven(), 0.3), (Driven().value, 0.3), (lambda x, t=0: Driven().value(x, t), 0.3)],
    ids=["V(x) with a parameter", "a Potential", "V(x, t)", "t with a default"],
)
def test_a_function_or_a_potential_gives_what_its_formula_does(potential, drive):
    expected = run(small_job({"potential.formula": f"1.5*(1 - exp(-1.3*x))^2 + {drive}*x*sin(2*t)"}))
    job = small_job() | {"potential": potential}
    assert_same(run(job), expected, 1e-5)
    assert job["potential"] is potential


@pytest.mark.parametrize(
    ("potential", "text"), [(lambda x: x[0] ** 2, "a value for each row"), (Driven, "Give an instance")]
)
def test_a_function_of_one_point_or_a_class_is_refused(potential, text):
    with pytest.raises(fgsmpi.JobError, match=text):
        run(small_job() | {"potential": potential})
