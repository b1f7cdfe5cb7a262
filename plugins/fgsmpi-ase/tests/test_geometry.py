"""Geometry files, as programs and people write them."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms, build, units
from ase.collections import g2, s22
from fgsmpi_ase.geometry import read_geometry
from fgsmpi_ase.plausibility import implausibility

H, D, OXYGEN = 1.00782503, 2.01410178, 15.99491462
POSITIONS = [[0, 0, -0.125], [0, 0.25, 0.875]]
ATOMS = "O 0 0 -0.125\nH 0 0.25 0.875\n"
HEAVY = ATOMS.replace("H", "D")
GAUSSIAN = "%chk=a\n# hf/sto-3g {}\n\ntitle\n\n{}\n"
MOLFILE = """
  program

  2  1  0  0  0  0  0  0  0  0999 V2000
    0.0000    0.0000   -0.1250 O   0  {}  0  0
    0.0000    0.2500    0.8750 H   {}  0  0  0
  1  2  1  0
{}M  END
"""
PDB = """CRYST1    1.000    1.000    1.000  90.00  90.00  90.00 P 1           1
HETATM    1  O   UNL     1       0.000   0.000  -0.125  1.00  0.00           O1-
HETATM    2  D   UNL     1       0.000   0.250   0.875  1.00  0.00           D
END
"""


def read(text, name="a.xyz", encoding="utf-8", frame=None):
    Path(name).write_bytes(text.encode(encoding))
    return read_geometry(Path(name), frame, None)


def assert_hydroxyl(geometry, hydrogen=H, electrons=(None, None)):
    assert list(geometry.atoms.numbers) == [8, 1]
    np.testing.assert_allclose(geometry.atoms.positions, POSITIONS, atol=1e-6)
    np.testing.assert_allclose(geometry.atoms.get_masses(), [OXYGEN, hydrogen], atol=1e-7)
    assert (geometry.charge, geometry.multiplicity) == electrons
    assert not geometry.warnings


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings_and_line_ends(encoding):
    assert_hydroxyl(read(f"2\nin Å\n{ATOMS}".replace("\n", "\r\n"), encoding=encoding))
    text = GAUSSIAN.format("", f"-1 1\n{ATOMS}").replace("title", "in Å").replace("\n", "\r\n")
    assert_hydroxyl(read(text, "a.gjf", encoding), H, (-1, 1))


@pytest.mark.parametrize(
    "text",
    [
        "2\n\n8 0 0 -0.125\n1 0 0.25 0.875",
        "2\n\nO1 0 0 -0.125\nh_2 0 0.25 0.875\n\n\n",
        "\n 2 \nenergy = -75.4, no charges\n\tO(1)\t0\t0\t−0.125\nH1A 0 2.5D-1 8.75e-01 0.3\n",
        "2\n\nO;0;0;-0,125\nH 0 0,25 0,875\n",
        "2\n\nO,0,0,-0.125\nH, 0, 0.25, 0.875\n",
        "2\n\nO 8.0 0 0 -0.125\nH 1.0 0 0.25 0.875\n",
        f"2\n{ATOMS}",
        "2\ngdb 3\t799.6\nO\t0\t0\t-1.25*^-1\t-0.3\nH\t0\t0.25\t0.875\t0.3\n3700.0\nO\tO\nInChI=1S\n",
        f"2\nunits=bohr\nO 0 0 {-0.125 / units.Bohr}\nH 0 {0.25 / units.Bohr} {0.875 / units.Bohr}\n",
        '2\nLattice="9 0 0 0 9 0 0 0 9" Properties=species:S:1:pos:R:3\nO1 0 0 -0.125\nH 9 0.25 -8.125\n',
    ],
)
def test_ways_to_write_an_xyz_file(text):
    geometry = read(text)
    assert_hydroxyl(geometry)
    assert not geometry.atoms.pbc.any()


@pytest.mark.parametrize(
    ("comment", "electrons"),
    [
        ("charge=-1 multiplicity=1", (-1, 1)),
        ('Properties=species:S:1:pos:R:3 charge=1 spin=3 pbc="F F F"', (1, 3)),
        ("hydroxide, Charge: 1-", (-1, None)),
        ("chrg = +1, uhf = 2", (1, 3)),
        ("charge 1 spin 2", (1, 3)),
        ("mult=2", (None, 2)),
        ("-1 1", (-1, 1)),
        ("i = 1, partial_charge=0.3 E = -1", (None, None)),
    ],
)
def test_comment_lines(comment, electrons):
    assert_hydroxyl(read(f"2\n{comment}\n{HEAVY}"), D, electrons)


@pytest.mark.parametrize(
    ("name", "text", "electrons"),
    [
        ("a.gjf", GAUSSIAN.format("", "-1 1\nO 0 0 -0.125\nH(Iso=2) 0 0.25 0.875\n"), (-1, 1)),
        (
            "a.COM",
            GAUSSIAN.format("", "1,3\n8 -1 0 0 -0.125 ! fixed\nH(Fragment=1, Iso=2) 0 0 0.25 0.875"),
            (1, 3),
        ),
        (
            "a.gjf",
            GAUSSIAN.format("freq=readiso", "0 2\nO 0. 0 -.125\nH 0. .25 .875\n\n300 1\n16\n2\n"),
            (0, 2),
        ),
        ("a.inp", "! hf\n* xyz -1 1\nO 0 0 -0.125\nH 0 0.25 0.875 M = 2.01410178\n*\n", (-1, 1)),
        ("a.mol", MOLFILE.format(5, 1, ""), (-1, None)),
        (
            "a.sdf",
            MOLFILE.format(0, 0, "M  CHG  1   1   1\nM  RAD  1   1   3\nM  ISO  1   2   2\n") + "$$$$\n",
            (1, 3),
        ),
        ("a.pdb", PDB, (-1, None)),
    ],
)
def test_other_programs_keep_their_charges_and_isotopes(name, text, electrons):
    assert_hydroxyl(read(text, name), D, electrons)


def test_a_z_matrix_and_files_that_ase_wrote():
    geometry = read(
        GAUSSIAN.format("", "-1 1\nO1(Iso=18)\nX 1 1.\nH O1 r 2 A\nVariables:\nR=0.97\na 90.\n"), "a.gjf"
    )
    assert (geometry.charge, geometry.atoms.get_distance(0, 1)) == (-1, pytest.approx(0.97))
    np.testing.assert_allclose(geometry.atoms.get_masses(), [17.9991596, H], atol=1e-6)
    for name in ("b.xyz", "b.traj", "b.json", "b.xyz.gz"):
        Atoms("OH", POSITIONS, masses=[OXYGEN, D], charges=[0.6, 0.4], magmoms=[2, 0]).write(name)
        assert_hydroxyl(read_geometry(Path(name), None, None), D, (1, 3))
    Atoms("OH", POSITIONS).write("coord")
    assert_hydroxyl(read_geometry(Path("coord"), None, None))


def test_of_several_frames_the_last_is_taken_with_a_warning():
    text = f"2\ncharge=-1\n{ATOMS}\n2\n\nF 0 0 0\nH 0 0 1\n"
    assert_hydroxyl(read(text, frame=1), H, (-1, None))
    last = read(text)
    assert (last.atoms.numbers[0], last.charge) == (9, None)
    assert "has 2 frames, and the last is taken" in last.warnings[0]
    with pytest.raises(ValueError, match="no frame 3"):
        read(text, frame=3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"3\n\n{ATOMS}", "line 1 announces 3 atoms, but 2 follow"),
        (f"2\n\n{ATOMS}H 1 1 1\n", "line 5: one atom more than the 2 announced"),
        ("2\n\nO 0 0 0\nXx 0 0 1\n", "line 4: 'Xx' is no element"),
        ("2\n\nO 0 0 0\nH 0 nan 1\n", "line 4: expected an element and x, y, z"),
        ("2\n\n99O 0 0 0\nH 0 0 1\n", "O has no isotope 99"),
        ("2\n\nO 0 0 0\nH 0 0 0\n", "atoms 1 and 2 of a.xyz are in one place"),
        (f"2\ncharge=0.5\n{ATOMS}", "whole charge"),
        ('2\nLattice="2 0 0 0 9 0 0 0 9"\nH 0 0 0\nF 1 0 0\n', "a crystal or a chain"),
        ("", "it has no atoms"),
        ("2\n\nO -1 0.0 0.0 0.0\nH 0.0 0.0 1.0\n", "flags for frozen atoms"),
    ],
)
def test_mistakes_in_a_file_are_named(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize(
    "atoms",
    [
        "O -1 0.0 0.0 -0.125\nH 0.0 0.25 0.875",
        "O 0 0.0 0.0 -0.125 H\nH -2 0.0 0.25 0.875 L H 1",
        "O 0 0. 0. -a\nH 0. y z\n\na=0.125\ny=0.25\n\nz=0.875\n\nA 1 2 3 F",
        f"{ATOMS}\n--Link1--\n# geom=check gen\n\ntitle\n\n0 2\n\nO H 0\nsto-3g\n****",
    ],
)
def test_ways_to_give_gaussian_coordinates(atoms):
    assert_hydroxyl(read(GAUSSIAN.format("", f"0 2\n{atoms}"), "a.gjf"), H, (0, 2))


def z_matrix(text):
    return read(GAUSSIAN.format("", f"0 1\n{text}"), "a.gjf")


@pytest.mark.parametrize(
    "text",
    [
        "O 0 0. 0. 0. H\nH 0 0.96 0. 0. H\nH 0 0. 0.96 0. H",
        "O -1 0. 0. 0. H\nH -1 0.96 0. 0. M\nH 0 0. 0.96 0. L H 1",
        "O 0 0 0 H\nH 0.96 0 0 H\nH 0 0.96 0 H",
        "O H\nH O 0.96 H\nH O 0.96 H 90. H",
        "O\nH 1 r(O-H)\nH 1 r(O-H) 2 a(HOH)\n\nr(O-H)=0.96\na(HOH)=90.",
        "O\nH 1 R(1,2)\nH 1 R(1,2) 2 A(2,1,3)\nVariables:\nR(1,2) = 0.96\nA(2,1,3) 90. F",
        "O\nH 1 O-H\nH 1 r' 2 a.1\n\nO-H 0.96\nr'=0.96\na.1,90.",
    ],
)
def test_flags_layers_and_names_of_variables(text):
    distances = z_matrix(f"{text}\n").atoms.get_all_distances()
    assert distances[np.triu_indices(3, 1)] == pytest.approx([0.96, 0.96, 0.96 * np.sqrt(2)])


@pytest.mark.parametrize("start", ["O\nO 1 1.4", "O 0 1. 2. 3.\nO 1. 3.4 3."])
def test_a_z_matrix_takes_the_variables_of_its_own_job(start):
    job = GAUSSIAN.format("", f"0 1\n{start}\nH 1 r 2 101.\nH 2 r 1 99. 3 -d 0\n\nr=0.97\nd=")[:-1]
    geometry = read(f"{job}115.\n\n--Link1--\n{job}0.\n", "a.gjf")
    atoms = geometry.atoms
    found = [atoms.get_distance(1, 3), atoms.get_angle(2, 0, 1), atoms.get_angle(3, 1, 0)]
    assert [*found, atoms.get_dihedral(3, 1, 0, 2)] == pytest.approx([0.97, 101, 99, 360 - 115])
    assert "has 2 jobs with a molecule, and the first is taken" in geometry.warnings[0]


def test_a_z_matrix_with_two_angles():
    start = "C\nO 1 1.4\nH 1 1.1 2 107.\nF 1 1.3 2 109. 3 111. 1\nH 1 1.1 2 108. 3 110. -1\n"
    atoms = z_matrix(start).atoms
    angles = atoms.get_angles([[3, 0, 1], [3, 0, 2], [4, 0, 1], [4, 0, 2]])
    assert angles == pytest.approx([109, 111, 108, 110])
    assert atoms.get_angle(3, 0, 4) > 100
    for line, message in (
        ("H 2 1. 1 105. 3 60.", "gives two isomers"),
        ("H 2 1. 1 105. 9 60.", "line 12: '9' names no earlier atom"),
        ("H 2 r 1 105. 3 60.", "line 12: 'r' is neither a number nor a variable"),
    ):
        with pytest.raises(ValueError, match=message):
            z_matrix(start + line)


@pytest.mark.parametrize(("code", "count"), [(0, 1), (3, 2)])
def test_a_molfile_with_implicit_hydrogens_is_refused(code, count):
    with pytest.raises(ValueError, match=f"imply {count} hydrogen.* on O1"):
        read(MOLFILE.format(code, 0, ""), "a.mol")
    assert_hydroxyl(read(MOLFILE.format(4, 0, ""), "a.mol"), H, (None, 2))


def pdb(names, box=""):
    lines = [
        f"ATOM  {k:5} {name} MOL     1    {1.5 * k:8.3f}   0.000   0.000" for k, name in enumerate(names)
    ]
    return read("\n".join([box, *lines, "END\n"]), "a.pdb")


@pytest.mark.parametrize(
    ("names", "symbols"),
    [
        ([" SG ", " HG1", "HG21", "1HE2", " CA ", " NE2"], "SHHHCN"),
        (["HG  ", "CA  ", "CL1 ", " CL2", " Na ", " ZN ", " C  "], "HgCaClClNaZnC"),
        (["N   ", "CA  ", "HG1 ", "BR  "], "NCHBr"),
    ],
)
def test_elements_from_the_names_in_a_pdb_file(names, symbols):
    assert list(pdb(names).atoms.symbols) == list(Atoms(symbols).symbols)


def test_a_large_box_takes_no_memory():
    pdb([" S  ", " H  "], "CRYST1   30.000   30.000   30.000  90.00  90.00  90.00")
    tracemalloc.start()
    pdb([" S  ", " H  "], "CRYST1 3000.000 3000.000 3000.000  90.00  90.00  90.00")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**22


NWCHEM = f"""   Northwest Computational Chemistry Package (NWChem) 7.0.0

 Output coordinates in a.u. (scale by  1.000000000 to convert to a.u.)

  No.       Tag          Charge          X              Y              Z
 ---- ---------------- ---------- -------------- -------------- --------------
    1 O1       6.0000  0.0 0.0 {-0.125 / units.Bohr}
    2 Hw       1.0000  0.0 {0.25 / units.Bohr} {0.875 / units.Bohr}
    3 bq       0.0000  0.0 0.0 5.0

  charge          =   1.00
  open shells     =     2
"""
GAMESS = f"""          *         GAMESS VERSION = 30 SEP 2021 (R2)          *
 ATOM      ATOMIC                      COORDINATES (BOHR)
           CHARGE         X                   Y                   Z
 OXYGEN      8.0     0.0 0.0 {-0.125 / units.Bohr}
 H1          1.0     0.0 {0.25 / units.Bohr} {0.875 / units.Bohr}

 NUMBER OF ELECTRONS                          =    8
 CHARGE OF MOLECULE                           =    1
 SPIN MULTIPLICITY                            =    3
 NUMBER OF OCCUPIED ORBITALS (ALPHA)          =    5
 NUMBER OF OCCUPIED ORBITALS (BETA )          =    3
 TOTAL NUMBER OF ATOMS                        =    2
"""
GAUSSIAN_LOG = """ Entering Gaussian System
 Charge =  1 Multiplicity = 3
                          Input orientation:
 ---------------------------------------------------------------------
 Center     Atomic      Atomic             Coordinates (Angstroms)
 Number     Number       Type             X           Y           Z
 ---------------------------------------------------------------------
      1          8           0        0.000000    0.000000   -0.125000
      2          1           0        0.000000    0.250000    0.875000
 ---------------------------------------------------------------------
 Atom     1 has atomic number  8 and mass  15.99491
 Atom     2 has atomic number  1 and mass   2.01410
"""


@pytest.mark.parametrize(("text", "hydrogen"), [(NWCHEM, H), (GAMESS, H), (GAUSSIAN_LOG, D)], ids=range(3))
def test_the_logs_of_programs(text, hydrogen):
    assert_hydroxyl(read(text, "a.out"), hydrogen, (1, 3))
    with pytest.raises(ValueError, match="xyz file"):
        read(text[:70], "a.out")


def test_real_molecules_are_plausible():
    odd = [Atoms("Ar2", [[0, 0, 0], [0, 0, 3.8]]), Atoms("H2", [[0, 0, 0], [0, 0, 1.06]])]
    for atoms in [*g2, *s22, build.molecule("C60"), *odd]:
        assert len(atoms) == 1 or implausibility(atoms) is None


@pytest.mark.parametrize(
    ("name", "scale", "without", "message"),
    [
        ("H2O", 1 / units.Bohr, "", "bonded to nothing"),
        ("N2", 1 / units.Bohr, "", "bonded to nothing"),
        ("CH4", 0.1, "", "0.11 Å apart"),
        ("C6H6", 1, "H", "it has no hydrogens"),
        ("CH3OH", 1, "H", "it has no hydrogens"),
    ],
)
def test_an_implausible_molecule_gets_a_warning(name, scale, without, message):
    atoms = Atoms([atom for atom in build.molecule(name) if atom.symbol != without])
    atoms.positions *= scale
    atoms.write("a.xyz")
    assert message in read_geometry(Path("a.xyz"), None, None).warnings[0]
