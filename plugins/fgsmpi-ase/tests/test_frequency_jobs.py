"""The Hessian, energy, masses and dipole derivatives in the outputs of quantum chemistry programs.

Each file is written here in its program's layout, for one model: DOF⁺ of three springs and point charges.
"""

import textwrap
import tomllib
from pathlib import Path

import numpy as np
import pytest
from ase import units
from fgsmpi_ase import MoleculeOptions
from fgsmpi_ase.geometry import read_geometry
from scipy.spatial.transform import Rotation

import fgsmpi
from driving import exact, run
from vibronic import springs

SYMBOLS, NUMBERS, MASSES = "HOF", [1, 8, 9], np.array([2.01410178, 15.99491462, 18.99840316])
BOHRS = Rotation.from_rotvec([0.3, 0.9, -0.4]).apply([[1.7, 0.5, 0], [0, 0, 0], [-0.1, 2.7, 0]])
TURN = Rotation.from_rotvec([1.1, -0.7, 0.5])
"""From the input's orientation to the standard one."""
HESSIAN, SLOPES, ENERGY = springs(BOHRS, (0.5, 0.1, 0.3)), np.kron([[0.7], [-0.2], [0.5]], np.eye(3)), -175.25
ROOTS = np.sqrt(np.repeat(MASSES, 3))
SQUARES, VECTORS = (part.T[-3:] for part in np.linalg.eigh(HESSIAN / np.outer(ROOTS, ROOTS)))
WAVENUMBERS, DIPOLES = 5140.4871 * np.sqrt(SQUARES), VECTORS / ROOTS @ SLOPES
INTENSITIES = 974.88 * np.sum(DIPOLES**2, axis=1)
MODES = VECTORS / ROOTS / np.linalg.norm(VECTORS / ROOTS, axis=1, keepdims=True)


def row(values, form="11.6f"):
    return "".join(f" {value:{form}}" for value in np.ravel(values))


def in_columns(matrix, form="12.7f"):
    text = ""
    for start in range(0, len(matrix.T), 6):
        text += row(range(start, min(start + 6, len(matrix.T))), "11") + "\n"
        text += "".join(f"{i:5}{row(line[start : start + 6], form)}\n" for i, line in enumerate(matrix))
    return text


def checkpoint(level="UB3LYP TD-FC 6-31G", route="#p freq", without="", ghost=False):
    fields = {
        "Atomic numbers": NUMBERS + [2] * ghost,
        "Nuclear charges": NUMBERS + [0] * ghost,
        "Current cartesian coordinates": np.pad(BOHRS, [(0, ghost), (0, 0)], constant_values=5),
        "Real atomic weights": [*MASSES, *[4.0] * ghost],
        "Cartesian Gradient": np.full(9 + 3 * ghost, 1e-101),
        "Cartesian Force Constants": np.pad(HESSIAN, (0, 3 * ghost))[np.tril_indices(9 + 3 * ghost)],
        "Cartesian Force Constants num derivs": np.ones(90),
        "Dipole Derivatives": np.pad(SLOPES, [(0, 3 * ghost), (0, 0)]),
        "Dipole Derivatives num derivs": np.ones(162),
    }
    parts = {
        "Route": f"C   N=           9\n{textwrap.fill(route, 60)}",
        "Charge": "I 1",
        "Multiplicity": "I 2",
    }
    parts |= {"SCF Energy": "R -175.5", "Total Energy": f"R {ENERGY}"}
    for name, values in fields.items():
        numbers = row(values, ".8E").replace("E-101", "-101")
        parts[name] = f"R   N={np.size(values):12}\n{textwrap.fill(numbers, 80, subsequent_indent=' ')}"
    lines = [f"{name:43}{text}\n" for name, text in parts.items() if name != without]
    return "a.fchk", f"title\nFreq      {level}\n{''.join(lines)}"


def orientation(name, bohrs, extra=""):
    atoms = zip(NUMBERS, bohrs * units.Bohr, strict=True)
    lines = "".join(f"{i:7}{z:11}           0{row(x)}\n" for i, (z, x) in enumerate(atoms, 1))
    return f"   {name} orientation:   \n ---\n Center Atomic\n Number Number\n ---\n{lines}{extra} ---\n"


SCF = " SCF Done:  E(UB3LYP) =  {}     A.U. after 9 cycles\n".format


def gaussian(energies=None, archive="\\", precise=False, pull=0.0, basis="6-31G", ghost=False):
    extra = f"      4          2        1000{row([5, 5, 5])}\n" * ghost
    modes = np.pad(TURN.apply(MODES.reshape(9, 3)).reshape(3, 3, 3), [(0, 0), (0, ghost), (0, 0)])
    text = f" Entering Gaussian System\n ---\n #p UB3LYP/{basis} freq\n ---\n Charge =  1 Multiplicity = 2\n"
    text += orientation("Input", BOHRS, extra) + orientation("Standard", TURN.apply(BOHRS), extra)
    text += energies or SCF(ENERGY)
    if precise:
        text += f" Harmonic frequencies\n       Frequencies ---{row(WAVENUMBERS)}\n Coord Atom Element:\n"
        text += "".join(f"   1     1     1{row(line, '9.5f')}\n" for line in modes.reshape(3, -1).T)
    text += f" Harmonic frequencies\n Frequencies --{row(WAVENUMBERS)}\n  Atom  AN      X      Y      Z\n"
    text += "".join(f"     1   1{row(line, '6.2f')}\n" for line in modes.swapaxes(0, 1))
    for i, (z, mass) in enumerate(zip(NUMBERS + [0] * ghost, [*MASSES, 0], strict=False), 1):
        text += f" Atom     {i} has atomic number  {z} and mass  {mass:.5f}\n"
    gradient = HESSIAN @ MODES[0] * pull
    text += " Center     Atomic    Forces (Hartrees/Bohr)\n Number     Number   X  Y  Z\n ---\n"
    text += "".join(f"      {i}        1{row(-line)}\n" for i, line in enumerate(gradient.reshape(3, 3), 1))
    text += " ---\n"
    if archive:
        atoms = [",".join([s, *map(str, x)]) for s, x in zip(SYMBOLS, BOHRS * units.Bohr, strict=True)]
        slopes, triangle, forces = (
            ",".join(row(values, ".8f").split()) for values in (SLOPES, HESSIAN[np.tril_indices(9)], gradient)
        )
        entry = (
            f"1|1|GINC-A|Freq|UB3LYP|{basis}|F1H1O1|B|01-Jan-2020|0||#p freq||title||1,2|{'|'.join(atoms)}||"
            f"HF=-175.5|DipoleDeriv={slopes}|NImag=0||{triangle}||{forces}|||@"
        ).replace("|", archive)
        text += "".join(f" {entry[start : start + 70]}\n" for start in range(0, len(entry), 70))
    return "a.log", text + " Normal termination of Gaussian 16\n"


def orca(keywords="Opt Freq UKS B3LYP def2-SVP", scale=0.98, bohrs=BOHRS):
    atoms = list(enumerate(zip(SYMBOLS, NUMBERS, MASSES, bohrs, strict=True)))
    text = f"     * O   R   C   A *\n|  1> # PBE0\n|  2> ! {keywords}\n"
    text += "CARTESIAN COORDINATES (A.U.)\n---\n  NO LB      ZA    FRAG     MASS   X   Y   Z\n"
    text += "".join(f"   {i} {s}  {z:.4f}    0  {mass:.5f}{row(x)}\n" for i, (s, z, mass, x) in atoms)
    text += "\n Total Charge   Charge   ....    1\n Multiplicity   Mult   ....    2\n"
    text += f"FINAL SINGLE POINT ENERGY   {ENERGY}\nVIBRATIONAL FREQUENCIES\n---\n"
    text += f"Scaling factor for frequencies =  {scale}  (already applied!)\n"
    text += "".join(f"   {i}:  {w:.2f} cm**-1\n" for i, w in enumerate(np.pad(WAVENUMBERS * scale, (6, 0))))
    text += f"NORMAL MODES\n{in_columns(np.pad(MODES.T, [(0, 0), (6, 0)]), '10.6f')}IR SPECTRUM\n"
    for w, intensity, dipole in zip(WAVENUMBERS * scale, INTENSITIES * scale, DIPOLES, strict=True):
        text += f"  6: {w:.2f}   0.01  {intensity:.2f}  0.001  ({row(dipole / 3)})\n"
    return "a.out", text


def orca_hessian():
    atoms = "".join(f" {s} {m:.5f}{row(x, '.9f')}\n" for s, m, x in zip(SYMBOLS, MASSES, BOHRS, strict=True))
    return "a.hess", (
        f"\n$orca_hessian_file\n\n$act_energy\n 0.000000\n\n$hessian\n9\n{in_columns(HESSIAN, '.10E')}\n"
        f"# label mass x y z\n$atoms\n3\n{atoms}\n$dipole_derivatives\n9\n{row(SLOPES)}\n\n$end\n"
    )


QCHEM_SCF = " Total energy in the final basis set =  {}\n".format


def qchem(rem="method b3lyp", energies=None, hessian=HESSIAN, molecule="1 2"):
    text = f" Welcome to Q-Chem\nUser input:\n---\n$molecule\n{molecule}\n$end\n"
    text += f"$rem\n{rem}\nBASIS = 6-31G\n$end\n"
    text += "   Standard Nuclear Orientation (Angstroms)\n    I     Atom    X   Y   Z\n ---\n"
    text += "".join(f"    1      {s}{row(x)}\n" for s, x in zip(SYMBOLS, BOHRS * units.Bohr, strict=True))
    text += f" ---\n There are        9 alpha and        8 beta electrons\n{energies or QCHEM_SCF(ENERGY)}"
    text += "" if hessian is None else f" Hessian of the SCF Energy\n{in_columns(hessian)}"
    text += (
        f" ** VIBRATIONAL ANALYSIS **\n Frequency:{row(WAVENUMBERS, '.2f')}\n IR Intens:{row(INTENSITIES)}\n"
    )
    text += "    X   Y   Z" * 3 + "\n"
    text += "".join(f" {s} {row(MODES[:, 3 * i : 3 * i + 3], '6.3f')}\n" for i, s in enumerate(SYMBOLS))
    text += f" TransDip{row(DIPOLES, '6.3f')}\n\n"
    return "a.out", text + "".join(f"   Atom    1 Element X  Has Mass   {mass:.5f}\n" for mass in MASSES)


def table(file, prefix="", **keys):
    name, text = file
    Path(prefix + name).write_text(text, newline="\r\n")
    return {"geometry": prefix + name, "surface": "harmonic", **keys}


def built(file, **keys):
    """The prepared options, the potential, and the lines that a run would print."""
    options, setup = MoleculeOptions(**table(file, **keys)).prepare(), fgsmpi.Setup(3, 1.0)
    potential = options.build(setup)
    return options, potential, "\n".join(setup.notes + [f"warning: {text}" for text in setup.warnings])


def assert_model(options, tolerance):
    """The Hessian is compared in the input's frame, to which the atoms are turned."""
    minimum = options.minimum()
    assert options.wavenumbers == pytest.approx(WAVENUMBERS, abs=0.02)
    assert minimum.masses / 1822.888486 == pytest.approx(MASSES, abs=1e-6)
    turn = Rotation.align_vectors(*(x - x.mean(axis=0) for x in (BOHRS, minimum.positions)))[0]
    vectors = turn.apply(minimum.vectors.reshape(9, 3)).reshape(3, 9) * np.sqrt(np.repeat(minimum.masses, 3))
    np.testing.assert_allclose(vectors.T * minimum.frequencies**2 @ vectors, HESSIAN, atol=tolerance)


FILES = {
    "fchk": (checkpoint(), 1e-6, True),
    "fchk with a ghost": (checkpoint(ghost=True), 1e-6, True),
    "Gaussian's archive": (gaussian(), 1e-6, True),
    "Gaussian on Windows": (gaussian(archive="|"), 1e-6, True),
    "Gaussian's modes": (gaussian(archive=""), 0.01, False),
    "Gaussian's modes with a ghost": (gaussian(archive="", ghost=True), 0.01, False),
    "Gaussian's precise modes": (gaussian(archive="", precise=True), 2e-5, False),
    "ORCA": (orca(), 2e-5, True),
    "Q-Chem": (qchem(), 1e-6, True),
    "Q-Chem's modes": (qchem(hessian=None, molecule="read"), 1e-3, True),
    "Q-Chem with a part of the Hessian": (qchem(hessian=0.9 * HESSIAN), 1e-3, True),
}


@pytest.mark.parametrize(("file", "tolerance", "has_dipole"), FILES.values(), ids=FILES)
def test_a_frequency_job_gives_its_own_surface(file, tolerance, has_dipole, calls):
    options, potential, said = built(file)
    assert_model(options, tolerance)
    assert options.energy == ENERGY
    assert f"the Hessian of {file[0]}, at" in said and "B3LYP" in said and "charge 1, multiplicity 2" in said
    assert ("rebuilt from modes" in said) == (tolerance > 1e-6)
    assert ("has no dipole derivatives" in said) != has_dipole
    assert "warning" not in said and not calls
    if has_dipole:
        slopes = potential.infrared_dipole(np.eye(3))
        assert 974.88 * 1822.8885 * np.sum(slopes**2, axis=1) == pytest.approx(INTENSITIES, rel=3e-3)


TD = " Total Energy, E(TD-HF/TD-DFT) =  {}\n".format
NEXT_POINT = SCF(-175.4) + TD(-175.1)


@pytest.mark.parametrize(
    ("file", "energy"),
    [
        (gaussian(SCF(-175.5) + TD(ENERGY) + NEXT_POINT), ENERGY),
        (gaussian(SCF(-175.5) + " E2 = -0.2D+00 EUMP2 = -0.17525D+03\n" + NEXT_POINT), ENERGY),
        (gaussian(SCF(-175.5) + " E2(B2PLYP) = -0.2D+00 E(B2PLYP) = -0.17525D+03\n"), ENERGY),
        (gaussian(SCF(-175.5) + " EUMP2 = -0.1753D+03\n CCSD(T)= -0.17525D+03\n" + NEXT_POINT), ENERGY),
        (gaussian(SCF(-175.5) + SCF(-100.1) + f" Counterpoise corrected energy = {ENERGY}\n"), ENERGY),
        (gaussian(" >>> Convergence criterion not met.\n" + SCF(-175.0) + SCF(ENERGY)), ENERGY),
        (
            qchem("cis_state_deriv 1", QCHEM_SCF(-175.5) + f" Total energy for state  1: {ENERGY} au\n"),
            ENERGY,
        ),
        (
            qchem("method mp2", f"{QCHEM_SCF(-175.5)}  MP2  total energy = {ENERGY} au\n{QCHEM_SCF(-1.0)}"),
            ENERGY,
        ),
        (qchem("method eom-ccsd", QCHEM_SCF(-175.5) + " CCSD total energy = -175.6\n"), None),
    ],
    ids=range(9),
)
def test_the_energy_is_that_of_the_hessians_state_and_geometry(file, energy):
    assert built(file)[0].energy == energy


def test_a_hess_file_takes_the_energy_only_from_its_own_output():
    table(orca(bohrs=1.01 * BOHRS))
    options, _, said = built(orca_hessian())
    assert_model(options, 1e-8)
    assert not options.minimum().has_energy and "a.hess has no energy" in said and "charge not stated" in said
    table(orca())
    options, _, said = built(orca_hessian())
    assert options.energy == ENERGY and "from a.out" in said and "charge 1" in said


def test_printed_dipole_derivatives_do_not_serve_other_isotopes():
    _, potential, said = built(qchem(), masses=[1.008, 16, 19])
    assert potential.infrared_dipole(np.eye(3)) is None and "only for its own masses" in said


@pytest.mark.parametrize(
    "field", ["Charge", "Multiplicity", "Total Energy", "Cartesian Gradient", "Dipole Derivatives"]
)
def test_a_field_that_is_not_needed_is_named(field):
    options, _, said = built(checkpoint(without=field))
    assert_model(options, 1e-6)
    word = field.lower().removeprefix("total ").removeprefix("cartesian ")
    assert f"has no {word}" in said or f"{word} not stated" in said


@pytest.mark.parametrize(
    ("file", "keys", "message"),
    [
        (checkpoint(without="Atomic numbers"), {}, "no field 'Atomic numbers'"),
        (checkpoint(without="Cartesian Force Constants"), {}, "no 'Cartesian Force Constants'"),
        (checkpoint(without="Charge"), {"surface": "direct"}, "states no charge"),
        (("a.fchk", checkpoint()[1][:1200]), {}, "'Cartesian Force Constants' is damaged"),
        (("a.hess", orca_hessian()[1].replace("    8 ", "#")), {}, r"\$hessian is not whole"),
        (gaussian(pull=0.2), {}, "a.log is no minimum"),
        (gaussian(pull=0.2, archive=""), {}, "a.log is no minimum"),
        (gaussian(), {"hessian": "file", "charge": 0}, "is for charge 1"),
        (gaussian(), {"hessian": "file", "surface": "quartic"}, "only a harmonic surface"),
    ],
    ids=range(9),
)
def test_a_file_that_cannot_serve_is_refused(file, keys, message):
    with pytest.raises(ValueError, match=message):
        built(file, **keys)


NO_MODES = "a.log", gaussian(archive="")[1].replace("Atom  AN", "")
TURNED_MODES = "a.log", gaussian(archive="")[1].replace("Standard orientation", "")


@pytest.mark.parametrize(
    ("file", "keys", "warning"),
    [
        (checkpoint(), {"surface": "direct"}, 'set surface = "harmonic"'),
        (NO_MODES, {}, "No Hessian"),
        (TURNED_MODES, {}, "No Hessian"),
        (("a.out", qchem()[1] + "User input:\n OPTIMIZATION CONVERGED\n"), {}, "No Hessian"),
        (gaussian(), {"charge": 0}, "leave out the job's"),
        (orca(), {"arguments": {"method": "GFN2-xTB"}}, "leave out the job's"),
        (checkpoint(), {"calculator": "tblite"}, None),
        (gaussian(), {"calculator": "tblite"}, None),
    ],
    ids=range(8),
)
def test_a_default_calculator_in_place_of_the_file_is_a_warning(file, keys, warning):
    options, _, said = built(file, **keys)
    assert abs(options.wavenumbers - WAVENUMBERS).max() > 100
    assert f"the calculator tblite (method = GFN2-xTB), from the geometry of {file[0]}" in said
    passed_over = [line for line in said.splitlines() if line.startswith(f"warning: {file[0]} is a calc")]
    assert [warning in line for line in passed_over] == [True] * bool(warning)


def test_a_stored_job_keeps_its_source():
    for file in (checkpoint(), gaussian()):
        result = run({"potential": {"kind": "molecule", **table(file)}, "levels": {}})
        again = exact(tomllib.loads(result.job), "perturbative")["levels"]
        assert again.value == pytest.approx(WAVENUMBERS, abs=0.02) and not result.warnings


SOLVENT = "#p freq scrf=(smd, solvent=methanol)"


@pytest.mark.parametrize(
    ("first", "final", "warnings"),
    [
        (gaussian(), checkpoint(), 0),
        (checkpoint("RB3LYP 6-31G", SOLVENT), checkpoint(route=SOLVENT), 0),
        (checkpoint("RHF 6-31G"), checkpoint("RCIS-FC 6-31G"), 0),
        (orca(), orca("b3lyp def2-svp NumFreq TightSCF"), 0),
        (gaussian(basis="6-311G"), gaussian(), 1),
        (checkpoint("UPBEPBE 6-31G"), checkpoint(), 1),
        (checkpoint(route=SOLVENT), checkpoint(), 1),
        (checkpoint(route="#p em=gd3bj"), checkpoint(), 1),
        (orca(), orca("B3LYP D4 def2-SVP Freq"), 1),
        (qchem(), gaussian(), 1),
    ],
    ids=range(10),
)
def test_two_levels_of_theory_have_no_common_zero(first, final, warnings):
    first, final = ({"kind": "molecule", **table(*each)} for each in ((first, "first"), (final, "final")))
    initial = {"kind": "vibration", "potential": first}
    result = run({"potential": final, "initial": initial, "observe": [{"kind": "band", "width": 300}]})
    assert sum("share a zero" in text for text in result.warnings) == warnings


@pytest.mark.parametrize(
    "lines",
    [
        ["in supermolecule", "in fragment      1."],
        ["for low   level calculation on real  system.", "for high  level calculation on model system."],
    ],
)
def test_the_charge_is_that_of_the_whole_molecule(lines):
    charges = f" Charge = -1 Multiplicity = 2 {lines[0]}\n Charge =  0 Multiplicity = 1 {lines[1]}\n"
    extras = f"      4          8        1000{row([5, 5, 5])}\n      5         -1{row([0, 1, 0])}\n"
    Path("a.log").write_text(f" Entering Gaussian System\n{charges}{orientation('Input', BOHRS, extras)}")
    geometry = read_geometry(Path("a.log"), None, None)
    assert (geometry.charge, geometry.multiplicity, list(geometry.atoms.numbers)) == (-1, 2, NUMBERS)
    assert "1 ghost atom" in geometry.notes[0]


@pytest.mark.parametrize(
    "file",
    [
        ("a.out", orca()[1].replace("   2 F  9.0000", "   2 F  0.0000")),
        ("a.out", qchem()[1].replace("1      F ", "1      GH ")),
        ("a.gjf", "# hf\n\nt\n\n0 2\nH 0 0 1\nO 0 0 0\nF-Bq 0 1.4 0\n\n"),
        ("a.gjf", "# hf\n\nt\n\n0 2\nH\nO 1 1.\nBq 2 1.4 1 100.\n\n"),
        ("a.inp", "! hf\n* xyz 0 2\nH 0 0 1\nO 0 0 0\nF : 0 1.4 0\n*\n"),
    ],
    ids=range(5),
)
def test_a_ghost_is_no_atom(file):
    geometry = read_geometry(Path(table(file)["geometry"]), None, None)
    assert list(geometry.atoms.symbols) == ["H", "O"] and "1 ghost atom" in geometry.notes[0]
