"""The three formats of `force-field`, its refusals, and the state `vibration`."""

from pathlib import Path

import numpy as np
import pytest

import fgsmpi
from driving import exact
from fgsmpi.potentials.force_field import ForceFieldOptions, read_force_field
from fgsmpi.states.vibration import VibrationOptions
from support import write

HARTREE = 219474.6313632

VHCI = """Comment: two modes, à la Gaussian 16
HCI_Eps: 0.1
Max_quanta: 2
Modes: 2
 0 1700.0 10
 1 900.0 10
Force_constants: 4
 3 0 0 0 -300.0
 3 1 0 1 8.0D1
 4 0 0 1 1 -36.0
 4 1 1 1 1 48.0
"""

GAUSSIAN_16 = """ Entering Gaussian System, Link 0=g16
 Frequencies --    900.0000              1700.0000
 :      QUADRATIC FORCE CONSTANTS IN NORMAL MODES       :
 : FI =  Frequency [cm-1]                               :

      I      J                  FI(I,J)       k(I,J)       K(I,J)

      1      1                 1700.00000      1.70274      0.10937
      2      2                  900.00000      0.47724      0.03065

 Num. of 2nd derivatives larger than  0.371D-04: 2 over 3

 :        CUBIC FORCE CONSTANTS IN NORMAL MODES         :

      I      J      K          FI(I,J,K)     k(I,J,K)     K(I,J,K)

      1      1      1          -300.00000     -2.13370     -0.07252
      2      2      1            80.00000      0.30123      0.01024 Symm.Forb.

 Num. of 3rd derivatives larger than  0.371D-04: 2 over 4

 :       QUARTIC FORCE CONSTANTS IN NORMAL MODES        :

      I      J      K      L  FI(I,J,K,L)   k(I,J,K,L)   K(I,J,K,L)

      2      2      1      1    -36.00000     -0.96254     -0.01731
      2      2      2      2     48.00000      0.67944      0.01222

 Num. of 4th derivatives larger than  0.371D-04: 2 over 5
"""
GAUSSIAN_09 = GAUSSIAN_16.replace("Num. of ", "      2 ").replace(": 2 over", " over")

NUMBERED = """OP_DEFINE-SECTION
end-op_define-section
PARAMETER-SECTION
w1 = 1700.0, cm-1   # a comment
w2 = 900.0d0 , CM-1
k = 20.0,cm-1
a = -2.5*k
end-parameter-section
HAMILTONIAN-SECTION
------------------
modes | a
modes | b
------------------
w1       |1 KE
-0.5*w2  |2 dq^2
w1/2     |1 q^2
0.5*w2   |2 q*q
a        |1 q^3
2.0*k    |1 q |2 q^2
-0.45*k  |2 q^2
&&&      |1 q^2
0.1*k    |2 q^4
end-hamiltonian-section
HAMILTONIAN-SECTION_dipole
modes | a | b
1.0 |1 sin
end-hamiltonian-section
end-operator
"""

# The first coordinate is a length, q = √(μω) x with μ = 2 amu.
COLUMNS = f"""parameter-section
mass_a = 2.0, AMU
w1 = {1700 / HARTREE * 27.21138386}, eV
w2 = {900 / HARTREE}
unit = {1e3 / HARTREE}, mH
s = EXP[0.5*LOG[mass_a*w1]]
end-parameter-section
labels-section
square = q^2
end-labels-section
hamiltonian-section
modes            | a      | b
1.0              | KE     | 1
0.5*w2           | 1      | p^2
0.5*mass_a*w1^2  | square | 1
0.5*w2           | 1      | q^2
-50*unit*s^3     | q^3
40*unit*s        | q      | q^2
-9*unit*s^2      | q^2    | square
2*unit           | 1      | q^4
end-hamiltonian-section
end-operator
"""


def written(text, encoding="utf-8"):
    Path("field").write_bytes(text.encode(encoding))
    return Path("field")


def by_hand(x):
    """The field of all the files above, in hartree."""
    a, b = (x * np.sqrt(np.array([1700, 900]) / HARTREE)).T
    return (850 * a**2 + 450 * b**2 - 50 * a**3 + 40 * a * b**2 - 9 * a**2 * b**2 + 2 * b**4) / HARTREE


@pytest.mark.parametrize("text", [VHCI, GAUSSIAN_16, GAUSSIAN_09, NUMBERED, COLUMNS], ids=range(5))
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_every_format_gives_the_same_potential(text, encoding):
    constants = read_force_field(written(text.replace("\n", "\r\n"), encoding))
    potential = fgsmpi.ForceField(constants.frequencies, constants.derivatives)
    x = np.random.default_rng(1).normal(0, 20, (9, 2))
    np.testing.assert_allclose(potential.value(x), by_hand(x), rtol=1e-9)
    np.testing.assert_allclose(potential.frequencies * HARTREE, [1700, 900], rtol=1e-9)


def test_of_two_jobs_in_one_log_the_last_counts():
    log = GAUSSIAN_16.replace("1700.00000", "1650.00000") + GAUSSIAN_16
    assert read_force_field(written(log)).frequencies == [1700, 900]


ENDED = " Normal termination of Gaussian 16\n"
NEXT_JOB = f"{GAUSSIAN_16}{ENDED} Link1:  Proceeding to internal job step number  2.\n #P MP2 ROUTE\n"


@pytest.mark.parametrize(
    "text",
    [
        NEXT_JOB + ENDED,
        f"{GAUSSIAN_16} ## AFTER VARIATIONAL CORRECTION\n",
        VHCI.replace("8.0D1", "80.0").rstrip(),
        f"# include cubic terms\n#if you like\n#define the modes\n{NUMBERED}",
    ],
    ids=range(4),
)
def test_a_whole_file_is_not_doubted(text):
    constants = read_force_field(written(text))
    assert constants.derivatives[1, 1, 1, 1] == pytest.approx(48)
    assert constants.warnings == ()


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (NEXT_JOB, "ROUTE", "", "line 31: the job that starts here has not finished"),
        (NEXT_JOB, "ROUTE", "\n Error termination via Lnk1e", "has not finished"),
        (NEXT_JOB + ENDED, "ROUTE", "Opt Freq=(NoRaman,Anh\n armonic)", "has not finished"),
        (VHCI, "48.0\n", "4", "line 11: the file stops at 4 with no line end"),
        (NUMBERED, "a        |1 q^3", "#ifdef A\na |1 q^3\n#endif", "line 18: '#ifdef A' is for the C pre"),
        (NUMBERED, "a        |1 q^3", '# include "cubic.inc"', "line 18: .* preprocessor"),
        (VHCI, " 4 1 1 1 1 48.0\n", "", "line 10: .* announces 4 lines, but 3 follow. Is the file truncated"),
        (VHCI, "1 1 48.0", "1", "line 11: .* cut short"),
        (VHCI, "900.0", "-900.0", "line 6: mode 1 has an imaginary frequency, 900i"),
        (VHCI, "3 0 0 0", "3 0 0 2", "line 8: there is no mode 2"),
        (VHCI, "3 0 0 0", "3 0 1 1", "line 9: these modes have a constant already"),
        (VHCI, "-300.0", "nan", "line 8: expected a finite number"),
        (GAUSSIAN_16, " 900.00000", "-900.00000", "line 9: mode 2 has an imaginary frequency"),
        (GAUSSIAN_16, "FORCE CONSTANTS", "", "no anharmonic part.*Freq=Anharmonic"),
        (GAUSSIAN_16, "-300.00000", "**********", "line 17: expected 3 modes and a constant"),
        (GAUSSIAN_09, "2 3rd", "3 3rd", "line 20: the log counts 3 constants, but 2"),
        (NUMBERED, "|1 q^3", "|1 S1&2", "line 18: S1&2 acts on electronic states"),
        (NUMBERED, "|1 q^3", "|1 cos", "line 18: the operator cos cannot be represented"),
        (NUMBERED, "|1 q^3", "|1 dq |2 dq", "line 18: the operator dq cannot"),
        (NUMBERED, "|1 q^3", "|1 q |2 KE", "line 18: the operator KE cannot"),
        (NUMBERED, "|1 q^3", "|1&2 V", "line 18: .* several modes"),
        (NUMBERED, "|1 q^3", "|3 q", "line 18: there is no mode 3"),
        (NUMBERED, "w1/2", "-w1/2", "line 16: mode a has an imaginary frequency, 1700i"),
        (NUMBERED, "-0.5*w2", "0.5*w2", "mode b has no positive kinetic energy"),
        (NUMBERED, "2.0*k", "2.0*kk", "line 19: kk is not a known parameter"),
        (NUMBERED, "20.0,cm-1", "20.0,furlong", "line 6: the unit 'furlong' is not known"),
        ("a shopping list", "", "", "none of the known formats"),
    ],
    ids=lambda value: value[:12],
)
def test_a_file_that_cannot_be_used_is_refused_with_its_line_and_cause(text, old, new, message):
    job = {
        "potential": {"kind": "force-field", "file": str(written(text.replace(old, new)))},
        "initial": {"kind": "gaussian", "position": 0},
        "time": {"stop": 1},
        "observe": [{"kind": "norm"}],
    }
    with pytest.raises(fgsmpi.JobError, match=f"potential.file: field.*{message}"):
        fgsmpi.run(job)


@pytest.mark.parametrize("text", [VHCI, GAUSSIAN_16, COLUMNS], ids=range(3))
def test_a_file_cut_anywhere_is_refused_or_whole(text):
    whole, refused = read_force_field(written(text)), 0
    for length in [*range(0, len(text) - 6, 3), *range(len(text) - 6, len(text))]:
        try:
            found = read_force_field(written(text[:length]))
            assert (found.frequencies, found.derivatives) == (whole.frequencies, whole.derivatives)
        except ValueError:
            refused += 1
    assert refused > len(text) / 4


def test_a_last_number_that_may_be_cut_gets_a_warning():
    setup = fgsmpi.Setup(2, 1.0)
    ForceFieldOptions(file=written(VHCI.replace("48.0\n", "48.1"))).build(setup)
    assert "line 11: the file stops at 48.1 with no line end" in setup.warnings[0]


def test_a_vibration_of_a_force_field_moves_as_the_exact_solver_says(cli):
    job = {
        "potential": {"kind": "force-field", "file": str(written(VHCI))},
        "initial": {"kind": "vibration", "displacement": [0.7, -0.5], "momentum": [0.2, 0.4]},
        "sampling": {"trajectories": 4096},
        "time": {"stop": 1000, "step": 25},
        "observe": [{"kind": "autocorrelation", "every": 250}, {"kind": "position", "times": [0]}],
    }
    result = fgsmpi.run(job)
    assert cli("reference", write(job)).returncode == 0
    exact = fgsmpi.load("job-reference.h5")
    np.testing.assert_allclose(result["autocorrelation"].value, exact["autocorrelation"].value, atol=0.02)
    start = np.array([0.7, -0.5]) / np.sqrt(np.array([1700, 900]) / HARTREE)
    np.testing.assert_allclose(exact["position"].value[0], start, rtol=1e-6)


def test_a_vibration_is_the_ground_state_for_any_mass_and_epsilon():
    setup = fgsmpi.Setup(2, 0.03, mass=[1.7, 0.6])
    setup.potential = type("Checked", (), {"source": type("Source", (), {"frequencies": [0.8, 2.5]})})
    sampler = VibrationOptions(displacement=[1, 0], momentum=[0, 2]).build(setup)
    position, momentum, exponent = sampler.exact_gaussian
    np.testing.assert_allclose(exponent, np.diag([1.36, 1.5]))
    # Displacements d and k add the energy εω (d² + k²)/2.
    energies = momentum**2 / setup.mass / 2 + setup.mass * np.array([0.8, 2.5]) ** 2 * position**2 / 2
    np.testing.assert_allclose(energies, 0.03 * np.array([0.8 / 2, 2.5 * 2]))


def test_a_log_gives_the_coriolis_shifts_of_watsons_term():
    """Against B ⟨π²⟩ in a harmonic basis, with π = ζ (Q₁P₂ − Q₂P₁) about the axis y."""
    zeta = " : CORIOLIS COUPLINGS :\n\n Ax I J Zeta(I,J)\n\n  y  2  1  -0.80000\n\n"
    rotation = " E(harm) E(anharm) Aa(z) Ba(x) Ca(y)\n Equilibrium Geometry  22.500000 9.000000 6.400000\n"
    Path("zeta.log").write_text(GAUSSIAN_16.replace(" Frequencies", zeta + " Frequencies") + rotation)
    a = np.diag(np.sqrt(np.arange(1, 6) / 2), 1)
    q, p, ratio = a + a.T, 1j * (a.T - a), np.sqrt(900 / 1700)
    momentum = 0.8 * (ratio * np.kron(q, p) - np.kron(p, q) / ratio)
    means = 6.4 * np.diag(momentum @ momentum).real.reshape(6, 6)
    states = np.array([[1, 0], [0, 2], [2, 1]])
    job = {"potential": {"kind": "force-field", "file": "zeta.log"}, "levels": {"states": states.tolist()}}
    np.testing.assert_allclose(exact(job, "perturbative")["levels"].coriolis, means[*states.T] - means[0, 0])
    # A later job does not get an earlier one's constants.
    Path("two.log").write_text(Path("zeta.log").read_text() + GAUSSIAN_16 + rotation)
    assert read_force_field(Path("two.log")).coriolis is None


@pytest.mark.parametrize(
    ("cubic", "quartic", "is_broken"),
    [
        ((240, 0, 240), 220, False),
        ((240, 75, -240), 220, False),
        ((240, 75, 13), 220, True),
        ((240, 0, 0), 220, True),
        ((240, 75, 240), 220, True),
        ((240, 0, 240), 120, True),
    ],
)
def test_constants_that_split_a_degenerate_mode_are_warned_of(cubic, quartic, is_broken):
    blocks = {
        "QUADRATIC": "1 1 1400.0\n2a 2a 460.0\n2b 2b 460.0",
        "CUBIC": "2a 2a 1 {}.0\n2a 2b 1 {}.0\n2b 2b 1 {}.0".format(*cubic),
        "QUARTIC": f"2a 2a 2a 2a 220.0\n2a 2a 2b 2b 73.3\n2b 2b 2b 2b {quartic}.0",
    }
    text = "{} FORCE CONSTANTS IN NORMAL MODES\n{}\nderivatives larger than\n"
    Path("linear.log").write_text("".join(text.format(*block) for block in blocks.items()))
    result = exact({"potential": {"kind": "force-field", "file": "linear.log"}, "levels": {}}, "perturbative")
    assert any("breaks the molecule's symmetry" in text for text in result.warnings) == is_broken
