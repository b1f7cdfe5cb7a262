"""ORCA's Hessian file, .hess, and the frequency job in its output. cclib reads no .hess, nor ORCA 6."""

import re
from dataclasses import replace

import numpy as np
from ase import Atoms, units

from .atom_lines import read_label, set_printed_masses
from .calculation import (
    NUMBER,
    Calculation,
    PrintedModes,
    Theory,
    last,
    numbers_in,
    read_matrix,
    several_jobs,
)
from .structure import modes_of_hessian

SIGNATURE = re.compile(r"\* O +R +C +A \*")
HESSIAN_SIGNATURE = re.compile(r"^\$orca_hessian_file", re.M)
CHARGE, MULTIPLICITY = r"Total Charge\s+Charge\s+\.+\s+(-?\d+)", r"Multiplicity\s+Mult\s+\.+\s+(\d+)"
_NO_THEORY = re.compile(
    r"\w*(opt|freq|print\w*|conv|engrad|numgrad|scf)(ts)?|r?o?u?ks|[ur]hf|pal\d+|sp|moread|usesym|xyzfile"
)
"""Keywords that leave the zero of energy as it is."""


def last_geometry(text: str) -> Atoms | None:
    table = last(r"CARTESIAN COORDINATES \(A\.U\.\)\n-+\n.*\n((?: *\d+ .*\n)+)", text)
    if not (rows := [line.split() for line in table.splitlines()]):
        return None
    # A ghost has no nuclear charge. A star marks one that a core potential has lowered.
    numbers = [read_label(row[1].rstrip(">")).number if float(row[2].rstrip("*")) else 0 for row in rows]
    atoms = Atoms(numbers, np.array([row[-3:] for row in rows], dtype=float) * units.Bohr)
    set_printed_masses(atoms, np.array([row[-4] for row in rows], dtype=float))
    stated = {"charge": last(CHARGE, text), "multiplicity": last(MULTIPLICITY, text)}
    atoms.info = {name: int(value) for name, value in stated.items() if value}
    return atoms


def read_output(text: str) -> Calculation | None:
    text = "\n".join(map(str.rstrip, text.split("\n")))
    before, *tables = text.split("\nVIBRATIONAL FREQUENCIES\n")
    head = "".join([before, *tables[:-1]])
    # An optimisation may start from a Hessian, which is then not that of its result.
    if not tables or "OPTIMIZATION HAS CONVERGED" in tables[-1] or not (atoms := last_geometry(head)):
        return None
    step = head.rpartition("CARTESIAN COORDINATES (A.U.)")[2]
    energy = last(rf"FINAL SINGLE POINT ENERGY +({NUMBER})", step)
    gradient = numbers_in(last(r"^CARTESIAN GRADIENT.*\n-+\n\s*\n((?: *\d+ .*\n)+)", step))
    return Calculation(
        atoms,
        _theory(head),
        float(energy) if energy else None,
        gradient if len(gradient) == 3 * len(atoms) else None,
        notes=_scaling(_scale_of(tables[-1])),
        doubts=several_jobs(len(tables)),
    ).with_modes(_modes(tables[-1]))


def _scale_of(table: str) -> float:
    found = re.search(r"Scaling factor for frequencies = +([\d.]+)", table)
    return float(found[1]) if found else 1.0


def _scaling(factor: float) -> tuple[str, ...]:
    return (f"prints frequencies that are scaled by {factor:g}; they are used unscaled",) * (factor != 1)


def _modes(table: str) -> PrintedModes:
    listed, _, rest = table.partition("NORMAL MODES")
    wavenumbers = numbers_in(" ".join(re.findall(rf"\d+: +({NUMBER}) cm", listed))) / _scale_of(listed)
    columns = read_matrix(re.split(r"IR SPECTRUM|THERMOCHEMISTRY", rest)[0]).T
    moving = np.flatnonzero(wavenumbers)
    modes = PrintedModes(
        wavenumbers[moving], columns[moving] if len(columns) == len(wavenumbers) else columns, 6
    )
    spectrum = re.split("RAMAN SPECTRUM|THERMOCHEMISTRY", rest.partition("IR SPECTRUM")[2])[0]
    if not (rows := [numbers_in(row) for row in re.findall(r"^ *\d+:(.*\(.*\))", spectrum, re.M)]):
        return modes
    # ORCA 5 scales the intensity as it does the wavenumber. ORCA 4 has two columns fewer.
    intensities = [row[2] / _scale_of(listed) if len(row) == 7 else row[1] for row in rows]
    return modes._replace(dipoles=np.array([row[-3:] for row in rows]), intensities=np.array(intensities))


def _theory(text: str) -> Theory | None:
    job = re.sub("#.*", "", "\n".join(re.findall(r"^\| *\d+> ?(.*)", text, re.M)))
    words = " ".join(re.findall(r"^\s*!(.*)", job, re.M)).split()
    if not (words := [word for word in words if not _NO_THEORY.fullmatch(word.lower())]):
        return None
    blocks = " ".join(re.findall(r"%(?:basis|method|cpcm)\b[^%*!]*", job.lower())).split()
    return Theory(" ".join(words), f"ORCA {sorted(set(map(str.lower, words)))} {blocks}")


def read_hessian(text: str, output: tuple[str, str] | None) -> Calculation:
    """`output` is the name and the text of the job's output, which alone has its energy and its theory."""
    sections = dict(re.findall(r"^\$(\w+)[^\n]*\n([^$]*)", re.sub("#.*", "", text), re.M))
    rows = [row for row in map(str.split, sections.get("atoms", "").splitlines()) if len(row) == 5]
    if not rows:
        raise ValueError("it has no section $atoms. Copy the whole file.")
    values, size = np.array([row[1:] for row in rows], dtype=float), 3 * len(rows)
    numbers = [read_label(row[0]).number if float(row[1]) and ":" not in row[0] else 0 for row in rows]
    atoms = Atoms(numbers, values[:, 1:] * units.Bohr)
    set_printed_masses(atoms, values[:, 0])
    if len(numbers_in(sections.get("hessian", ""))) != size**2:
        raise ValueError(f"its section $hessian is not whole: {len(rows)} atoms need {size**2} numbers.")
    slopes = numbers_in(sections.get("dipole_derivatives", ""))
    scale = float([*numbers_in(sections.get("frequency_scale_factor", "")), 1][0])
    found = Calculation(
        atoms,
        hessian=read_matrix(sections["hessian"]),
        dipole_derivatives=slopes.reshape(size, 3) if len(slopes) == 3 * size and slopes.any() else None,
        notes=_scaling(scale),
    )
    printed = numbers_in(sections.get("vibrational_frequencies", ""))
    if not any(found.has_wavenumbers(printed[printed != 0] / factor) for factor in (scale, 1)):
        found = replace(found, doubts=("lists other frequencies than its Hessian and its masses give",))
    found = found.without_ghosts()
    return _with_output(found, *output) if output else found


def _with_output(found: Calculation, name: str, text: str) -> Calculation:
    other = read_output(text)
    if other is None or other.hessian is None or list(other.atoms.numbers) != list(found.atoms.numbers):
        return found
    same_shape = np.allclose(other.atoms.get_all_distances(), found.atoms.get_all_distances(), atol=1e-4)
    if not same_shape or not found.has_wavenumbers(modes_of_hessian(other.atoms, other.hessian)[0]):
        return found
    found.atoms.info = other.atoms.info
    note = f"takes its energy, charge and level of theory from {name}, which has the same frequencies"
    return replace(found, theory=other.theory, energy=other.energy, notes=(*found.notes, note))
