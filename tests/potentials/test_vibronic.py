"""The files of vibronic models, against matrices that are written out."""

from pathlib import Path

import numpy as np
import pytest
from surface_models import triatomic, write_template

import fgsmpi
from driving import run
from fgsmpi.job.defaults import complete
from fgsmpi.job.reader import read_job

Q = np.array([[0.3, -1.1, 0.7], [1.5, 0.2, -0.4]])
OPERATOR = """PARAMETER-SECTION
w = 0.01
k = 0.002
mass_b = 2.5
end-parameter-section
HAMILTONIAN-SECTION
modes | a | el | b
w       |1 KE
0.5*w   |1 q^2
0.02    |3 KE
0.009   |3 q^2
0.1     |2 S2&2
k       |1 q |2 S1&2
I*k     |2 Z1&3 |3 q |1 q
-I*k    |2 Z3&1 |3 q |1 q
end-hamiltonian-section
"""


def job(file):
    return triatomic(Path(file)) | {"electronic": {"start": 2}}


def model(file):
    setup = complete(read_job(job(file), Path.cwd())).setup()
    omega = setup.potential.source.frequencies
    return omega, setup.potential.matrices(Q[:, : len(omega)] / np.sqrt(omega), 0)


def edit(file, old, new):
    text = Path(file).read_text(encoding="utf-8")
    assert old in text
    Path(file).write_text(text.replace(old, new, 1), encoding="utf-8")


@pytest.mark.parametrize("unit", [1, 1j])
def test_a_template_of_either_version(unit):
    omega, constant, slopes = write_template(Path(), 3, 2, unit)
    expected = (
        constant + np.einsum("nk,kab->nab", Q, slopes) + (Q**2 @ omega / 2)[:, None, None] * np.eye(9) + 0j
    )
    assert model("LVC.template")[1] == pytest.approx(expected, abs=1e-15)
    later = "eta\n1\n1 1 3 0.01\nlambda_soc\n1\n9 2 8 I 0.02\ngamma\n2\n3 1 2 7 9 0.03\n1 2 2 8 8 0.04\n"
    edit("LVC.template", "epsilon", f"charge 0 1 0\n{later}epsilon")
    added = np.zeros_like(expected)
    added[:, 0, 2], added[:, 8, 1], added[:, 1, 1] = 0.01, 0.02j * Q[:, 1], 0.02 * Q[:, 1] ** 2
    added[:, [3, 5, 7], [4, 6, 8]] = 0.03 * Q[:, :1] * Q[:, 2:]
    assert model("LVC.template")[1] == pytest.approx(
        expected + added + added.conj().swapaxes(1, 2), abs=1e-15
    )


def test_multiplets_are_added_up_and_the_modes_file_is_part_of_the_job():
    write_template(Path(), 3, 1)
    observe = [
        {"kind": "population", "name": basis, "basis": basis}
        for basis in ("diabatic", "spin-free", "adiabatic")
    ]
    settings = {"electronic.start": "t1", "time.stop": 0, "observe": observe, "sampling.trajectories": 1024}
    result = run(triatomic(Path("LVC.template")), settings)
    assert list(result["diabatic"].axes["state"]) == ["S0", "S1", "S2", "T1"]
    assert result["spin-free"].value[0] == pytest.approx([0, 0, 0, 1], abs=0.005)
    assert result["adiabatic"].value.shape == (1, 6)
    assert result.fingerprint["electronic.rule"] == "fewest-switches"
    edit("V0.txt", "0.0024", "0.0025")
    changed = read_job(job("LVC.template"), Path.cwd()).fingerprint()
    assert changed["potential.normal_modes"] != result.fingerprint["potential.normal_modes"]


@pytest.mark.parametrize(
    ("file", "old", "new", "cause"),
    [
        ("LVC.template", "kappa", "zeta", "line 10: the section 'zeta' is not supported"),
        ("LVC.template", "epsilon\n5", "epsilon\n6", "announces 6 rows, but has 5"),
        ("LVC.template", "1 1 8 ", "1 1 7 ", "has this term already"),
        ("LVC.template", "1 1 8 ", "1 1 10 ", "no mode 10"),
        ("LVC.template", "SOC R", "SOC I", "not Hermitian"),
        ("LVC.template", "V0.txt", "V.txt", "names V.txt, which is not beside it"),
        ("V0.txt", "0.0024", "-0.0024", "V0.txt, line 6: mode 7 has an imaginary frequency"),
        ("model.op", "-I*k", "I*k", "line 14: H is not Hermitian"),
        ("model.op", "|3 KE", "|3 KE |2 S1&1", "same for all states"),
        ("model.op", "|1 q |2", "|1 cos |2", "the operator cos cannot be represented"),
        ("model.op", "0.009 ", "-0.009 ", "mode b has no reference oscillator"),
    ],
)
def test_refusals(file, old, new, cause):
    write_template(Path(), 3, 2)
    Path("model.op").write_text(OPERATOR, encoding="utf-8")
    edit(file, old, new)
    with pytest.raises(fgsmpi.JobError, match=cause):
        model("model.op" if file == "model.op" else "LVC.template")


@pytest.mark.parametrize("modes", ["a | el | b", "a | b"])
def test_an_operator(modes):
    Path("model.op").write_text(OPERATOR.replace("a | el | b", modes), encoding="utf-8")
    omega, found = model("model.op")
    assert omega == pytest.approx([0.01, 0.012])
    a, b = Q[:, 0], Q[:, 1] * (0.004 / 0.009) ** 0.25
    upper = np.moveaxis(
        [[0 * a, 0.002 * a, 0.002j * a * b], [0 * a, 0.05 + 0 * a, 0 * a], [0 * a] * 3], -1, 0
    )
    common = (0.005 * a**2 + 0.009 * b**2)[:, None, None] * np.eye(3)
    assert found == pytest.approx(upper + upper.conj().swapaxes(1, 2) + common, abs=1e-15)


def test_the_dialect_without_bars():
    terms = "0.01 |1 KE\n0.005 1^2 S1&1\n0.006 1^2 S2&2\n0.1 S2&2\n0.002 1^1 S1&2"
    Path("model.op").write_text(
        f"HAMILTONIAN-SECTION\nmodes | Q\n{terms}\nend-hamiltonian-section\n", "utf-8"
    )
    q = Q[:, 0]
    expected = np.moveaxis([[0.005 * q**2, 0.002 * q], [0.002 * q, 0.1 + 0.006 * q**2]], -1, 0)
    assert model("model.op")[1] == pytest.approx(expected)
