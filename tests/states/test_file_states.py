"""ψ₀ from a result, an archive or a text file."""

import re
from pathlib import Path

import numpy as np
import pytest

import fgsmpi
from driving import distances, exact, run
from fgsmpi.states.file.state_files import read_state
from support import small_job

X = np.linspace(-1, 1.5, 126)


def packet(x):
    return (1 + 2j * x) * np.exp(-30 * (x - 0.2) ** 2 + 20j * x)


def from_file(path, settings=None, **keys):
    return small_job({"initial": {"kind": "file", "file": path, **keys}} | (settings or {}))


def test_a_run_goes_on_from_its_own_result():
    observe = [{"kind": "wavefunction", "grid": [[-1.4, 1.6, 200]], "every": 0.5}]
    settings = {"observe": observe, "sampling.trajectories": 8192}
    fgsmpi.run(small_job(settings), output="first.h5")
    reference = exact(small_job(settings | {"time.stop": 2}), tolerance=1e-3)["wavefunction"].value
    for keys, start in (({}, 2), ({"time": 0.5}, 1)):
        result = run(from_file("first.h5", settings, **keys))
        errors = np.linalg.norm(result["wavefunction"].value - reference[start : start + 3], axis=1)
        assert errors.max() < 0.015 * np.linalg.norm(reference[0])
        assert result.warnings == ()
    job = from_file("first.h5", settings)
    assert max(distances(run(job), exact(job, tolerance=1e-3))) < 0.015
    for keys, message in (
        ({"time": 0.7}, "nearest is at 0.5"),
        ({"name": "psi"}, "one of the wavefunctions"),
    ):
        with pytest.raises(fgsmpi.JobError, match=message):
            run(from_file("first.h5", **keys))


def test_a_fast_packet_that_a_coarse_result_shows_as_slow():
    observe = [{"kind": "wavefunction", "grid": [[-0.5, 1.7, 64]]}]
    settings = {"initial.momentum": 3.5, "time.stop": 0, "observe": observe, "sampling.trajectories": 2048}
    with pytest.warns(UserWarning, match="too coarse"):
        fgsmpi.run(small_job(settings), output="coarse.h5")
    assert any("too coarse" in text for text in run(from_file("coarse.h5")).warnings)


@pytest.mark.parametrize("m", [1, 2, 3])
def test_an_archive_has_the_overlaps_of_its_gaussian(m):
    exponent = (np.diag([1.6, 0.9, 1.2]) + 0.2)[:m, :m]
    setup = fgsmpi.Setup(m, 0.03, frozen_exponent=[2.1, 0.8, 1.3][:m])
    table = {"kind": "gaussian", "position": 0.2, "momentum": [0.5, -0.3, 0.1][:m], "exponent": exponent}
    gaussian = setup.build_initial(table)
    axes = [np.linspace(1.2, -0.9, 40 + axis) for axis in range(m)]
    x = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    psi = gaussian.wavefunction(x.reshape(-1, m)).reshape(x.shape[:-1])
    np.savez("psi.npz", psi=psi, **{f"x{axis + 1}": values for axis, values in enumerate(axes)})
    state = setup.build_initial({"kind": "file", "file": "psi.npz"})
    q, p, _, probability = state.draw(setup.uniforms(256, 2 * m))
    np.testing.assert_allclose(np.exp(state.log_overlap(q, p)), np.exp(gaussian.log_overlap(q, p)), atol=1e-4)
    np.testing.assert_allclose(state.wavefunction(q), gaussian.wavefunction(q), atol=1e-3)
    assert probability.mean() == pytest.approx(1, abs=0.1)
    assert np.exp(state.log_overlap(q, p + 2 * np.pi * 0.03 / 0.054)) == pytest.approx(0, abs=1e-3)
    assert setup.warnings == []
    if m < 3:
        fgsmpi.check_sampler(state, setup, count=4096, tolerance=0.06)


@pytest.mark.parametrize(
    ("heading", "separator", "decimal", "encoding"),
    [
        ("", " ", ".", "utf-8"),
        ("x,Re ψ,Im ψ\n", ",", ".", "utf-8-sig"),
        ("Wellenfunktion, Lauf 2\n\nx;Re;Im\n", ";", ",", "cp1252"),
        ("# x\tre\tim\n", "\t", ",", "utf-16"),
        ("", ", ", ".", "utf-8"),
        ("", "   ", ",", "utf-8"),
    ],
)
def test_text_as_people_save_it(heading, separator, decimal, encoding):
    rows = zip(X, packet(X).real, packet(X).imag, strict=True)
    lines = [separator.join(f"{value:.9g}".replace(".", decimal) for value in row) for row in rows]
    Path("psi.txt").write_text(heading + "\n".join(lines) + "\n\n", encoding=encoding, newline="\r\n")
    state = read_state(Path("psi.txt").resolve(), None, None)
    np.testing.assert_allclose(state.psi, packet(X), atol=1e-8)
    np.testing.assert_allclose(state.axes[0], X, atol=1e-8)


def fortran(value):
    return re.sub(r"E([-+]\d{3})", r"\1", f"{value:.8E}")


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("", lambda k, x, z: f"{x:.3f}  ( {z.real:.8E}, {z.imag:.8E})"),
        ("x,psi", lambda k, x, z: f"{x:g},({z.real:.9g},{z.imag:.9g})"),
        ("", lambda k, x, z: f" ({x:.4e}+0.0e+00j)  ({z.real:.8e}+{z.imag:.8e}j)"),
        ("", lambda k, x, z: f"{x:.3f}\t{z.real:.9g} {'+-'[z.imag < 0]} {abs(z.imag):.9g}im"),
        ("", lambda k, x, z: f"{x:.3f} {fortran(z.real)} {fortran(z.imag)}"),
        ("", lambda k, x, z: f"{x:.3f} ({fortran(z.real)},{fortran(z.imag)})"),
        (",x,re,im", lambda k, x, z: f"{k},{x:.3f},{z.real},{z.imag}"),
        (",0,1,2", lambda k, x, z: f"{k},{x:.3f},{z.real},{z.imag}"),
        ('"x" "Re" "Im"', lambda k, x, z: f'"{k + 1}" {x:.3f} {z.real} {z.imag}'),
        ("# Ground state density\n# x (bohr)  Re psi  Im psi", lambda k, x, z: f"{x:.3f} {z.real} {z.imag}"),
        ("x [a.u.];Re [1/m^2];Im [1/m^2]", lambda k, x, z: f"{x:.3f};{z.real};{z.imag}"),
    ],
)
def test_numbers_as_programs_write_them(heading, row):
    x = np.linspace(-3, 3, 301)
    lines = [row(k, place, complex(packet(place))) for k, place in enumerate(x)]
    Path("psi.txt").write_text("\n".join([heading, *lines]))
    state = read_state(Path("psi.txt").resolve(), None, None)
    np.testing.assert_allclose(state.psi, packet(x), rtol=1e-7)
    np.testing.assert_allclose(state.axes[0], x, atol=1e-8)
    assert not state.warnings


def test_a_last_column_that_is_no_imaginary_part_gets_a_warning():
    ground = (60 / np.pi) ** 0.25 * np.exp(-30 * (X - 0.2) ** 2)
    excited, wave = np.sqrt(120) * (X - 0.2) * ground, ground * np.exp(40j * X)
    for columns, header, doubt in (
        ([ground, excited], "", "a second state"),
        ([ground, ground**2], "a b c", "|ψ|²"),
        ([ground, excited], "x Re Im", None),
        ([wave.real, wave.imag], "", None),
    ):
        np.savetxt(
            name := f"psi{len(header)}{bool(doubt)}.txt", np.column_stack([X, *columns]), header=header
        )
        setup = fgsmpi.Setup(1, 0.02)
        setup.build_initial({"kind": "file", "file": name})
        assert [f"looks like {doubt}" in text for text in setup.warnings] == [True] * bool(doubt)


@pytest.mark.parametrize(
    "heading", ["r [a.u.]  probability density", "x P(x)", "x,intensity", "x psi squared", "x psi*psi", "x V"]
)
def test_one_column_that_is_not_psi_is_refused(heading):
    np.savetxt("psi.txt", np.column_stack([X, np.abs(packet(X)) ** 2]), header=heading)
    with pytest.raises(fgsmpi.JobError, match="must be x1"):
        run(from_file("psi.txt"))


def test_a_heading_gives_the_order_of_the_axes():
    x, y = np.meshgrid(X[::5], X[::4], indexing="ij")
    np.savetxt("psi.txt", np.column_stack([y.ravel(), x.ravel(), (x + 2 * y**2).ravel()]), header="x2 x1 psi")
    np.testing.assert_allclose(read_state(Path("psi.txt").resolve(), None, None).psi, x + 2 * y**2)


def test_angstroms_do_not_pass_for_bohrs():
    np.savetxt("psi.txt", np.column_stack([X, packet(X).real]), header="x (angstrom)  wave function")
    with pytest.raises(fgsmpi.JobError, match="coordinates in angstrom"):
        run(from_file("psi.txt", {"system": {"units": "atomic"}}))


def test_three_columns_may_be_a_real_function_of_two_axes_in_any_order():
    x, y = np.meshgrid(X[::5], X[::4], indexing="ij")
    rows = np.column_stack([x.ravel(), y.ravel(), (x + 2 * y**2).ravel()])
    np.savetxt("psi.txt", np.random.default_rng(0).permutation(rows))
    np.testing.assert_allclose(read_state(Path("psi.txt").resolve(), None, None).psi, x + 2 * y**2)


@pytest.mark.parametrize(
    ("x", "header", "message"),
    [
        (np.delete(X, 60), "", "uneven: x1 steps by 0.04 after 0.18"),
        (np.sinh(X), "", "uneven"),
        (X[::6], "", "too coarse.*finer grid"),
        (X[:70], "", "cuts ψ off.*wider grid"),
        (np.append(X, X[3]), "", "more than once"),
        (X, "x abs phase", "must be x1, …, Re ψ"),
        (X, "x Im Re", "in that order"),
        (X, "x (bohr)  psi  |psi|^2", "must be x1"),
        (X, "x / nm  psi(x, 0)  density [1/nm]", "must be x1"),
        (X, "x psi rho\nbohr - -", "must be x1"),
        (X, "x psi_0 psi_1", "of one state"),
        (X, "x psi V", "must be x1"),
        (X, "r [a.u.] radial probability density and current", "must be x1"),
    ],
)
def test_a_bad_grid_is_refused_with_its_cause(x, header, message):
    np.savetxt("psi.txt", np.column_stack([x, packet(x).real, packet(x).imag]), header=header)
    with pytest.raises(fgsmpi.JobError, match=message):
        run(from_file("psi.txt"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no row of numbers"),
        (b"0 1\n1 2\n2 oops\n", "line 3: expected a number"),
        (b"0 1\n1 2 3\n", "line 2: 3 column"),
        (b"x,re,im\nn/a,1,2\n1,2,3\n", "line 2: expected a number"),
        (b"x,re\n0,#N/A\n1,2\n", "line 2: expected a number, not '#N/A'"),
        (b"0,1,#DIV/0!\n1,2,#DIV/0!\n", "line 1: expected a number, not '#DIV/0"),
        (b"x,re,im\n0,1,\n1,2,\n", "a column is empty"),
        (b"(5.0) 1\n1 2\n", "line 1: expected a number"),
        (b"-5.0 NaN\n1 2\n", "line 1: expected a number"),
        (b"x,psi\n,1.5\n1,2\n", "line 2: expected a number"),
        (b"x,psi\nabout 0.5,1.5\n1,2\n", "line 2: expected a number"),
        (b"psi x\n1 2\n", "in that order"),
        (b"0\n1\n2\n", "1 column"),
        (b"PK\x03\x04 broken", "no archive"),
        (b"\x89HDF broken", "psi.dat"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(content, message):
    Path("psi.dat").write_bytes(content)
    with pytest.raises(fgsmpi.JobError, match=message):
        run(from_file("psi.dat"))


@pytest.mark.parametrize(
    ("psi", "message"),
    [
        (0 * X, "not zero everywhere"),
        (np.where(X > 1, np.nan, packet(X)), "must be finite"),
        (packet(X[1:]), r"holds psi \(125,\), x1 \(126,\)"),
    ],
)
def test_a_bad_archive_is_refused_with_its_cause(psi, message):
    np.savez("psi.npz", psi=psi, x1=X)
    with pytest.raises(fgsmpi.JobError, match=message):
        run(from_file("psi.npz"))
