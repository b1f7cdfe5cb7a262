"""Geometry files, as programs and people write them."""

from pathlib import Path

import numpy as np
import pytest
from ase import Atoms, units
from fgsmpi_ase.geometry import read_geometry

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
    ],
)
def test_mistakes_in_a_file_are_named(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)
