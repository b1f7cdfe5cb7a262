"""The frequency job in a Gaussian log. cclib stops on anharmonic jobs, and skips the archive's Hessian."""

import re
from dataclasses import replace

import numpy as np
from ase import Atoms

from .atom_lines import set_printed_masses
from .calculation import (
    NUMBER,
    Calculation,
    PrintedModes,
    Theory,
    from_triangle,
    last,
    modes_in_columns,
    numbers_in,
    read_matrix,
    several_jobs,
)

SIGNATURE = re.compile(r"^ (Entering Gaussian System|Gaussian \w+: |Normal termination of Gaussian)", re.M)
# The lines of fragments and of ONIOM's model systems look the same.
_STATE = r"^ Charge =\s*{} Multiplicity =\s*{}\b(?!.*(?:fragment|model|mid))"
CHARGE, MULTIPLICITY = _STATE.format(r"(-?\d+)", r"\d+"), _STATE.format(r"-?\d+", r"(\d+)")
_ORIENTATION = re.compile(r"(Input|Z-Matrix|Standard) orientation: *\n(?:.*\n){4}((?: +\d+ +\d+ .*\n)+)")
_FREQUENCIES = re.compile(r"^ +Frequencies --", re.M)
_ENERGY = (
    r"(?:SCF Done: +E\(\S+\)|EUMP[23]|UMP4\(SDT?Q\)|^ E2\(.* E\(\S+\)|E\((?:Corr|CORR|CI)\)"
    rf"|^ (?:CCSD|QCISD)\(T\)|Total Energy, E\(\S+\)) *= *({NUMBER})"
)
_COMBINED_ENERGY = rf"(?:Counterpoise:? corrected energy|ONIOM: extrapolated energy) *= *({NUMBER})"


def mark_ghosts(text: str) -> str:
    """In the tables of atoms, drop the dummies, and give the number 0 to ghosts such as O-Bq."""
    position = rf"(?: +{NUMBER}){{3}} *\n"
    text = re.sub(rf"^ +\d* +-1(?: +\d+)?{position}", "", text, flags=re.M)
    return re.sub(rf"^( +\d+ +)\d+( +1000{position})", r"\g<1>0\2", text, flags=re.M)


def theory_of(method: str, basis: str, route: str, functions: str) -> Theory | None:
    """`method` is as in RB3LYP TD-FC. `functions` counts the basis, which tells general ones apart."""
    if len(method) < 2:
        return None
    # The reference's spin and the excited state leave the zero as it is.
    ground = re.sub(r"^[RU]?O?(EOM-?)?| TDA?\b.*|-FC$", "", method.upper())
    route = route.lower()
    extras = re.findall(r"\b(?:em|empiricaldispersion)\W+(\w+)", route)
    if solvation := re.search(r"\bscrf(?!\W+check)(\s*=?\s*\(.*?\)|\S*)", route):
        extras += re.findall(r"smd|cpcm", solvation[1])
        extras.append(last(r"solvent\W+([\w-]+)", solvation[1]) or "water")
    size = functions if basis.lower().startswith(("gen", "chk")) else ""
    zero = f"Gaussian {re.sub('^CIS$', 'HF', ground)} {basis.upper()} {size} {extras}"
    return Theory(", ".join([f"{method}/{basis}", *extras]), zero)


def read_output(text: str) -> Calculation | None:
    jobs = mark_ghosts(text).split("Normal termination")
    chosen = [index for index, job in enumerate(jobs) if _FREQUENCIES.search(job)]
    if not chosen:
        return None
    job, so_far = jobs[chosen[-1]], "".join(jobs[: chosen[-1] + 1])
    head = _FREQUENCIES.split(job, 1)[0]
    frames = _frames(head)
    if not frames:
        return None
    atoms = frames.get("Standard") or frames["Input"]
    stated = {"charge": last(CHARGE, so_far), "multiplicity": last(MULTIPLICITY, so_far)}
    atoms.info = {name: int(value) for name, value in stated.items() if value}
    masses = re.findall(r"^ Atom +\d+ has atomic number.* mass +([\d.]+)", job, re.M)[: len(atoms)]
    set_printed_masses(atoms, np.array(masses, dtype=float) if masses else None)

    # Freq=ReadFC computes nothing. Its energy is that of the job before, if that has the same geometry.
    source = chosen[-1]
    if source and _energy(head) is None and _same_shape(_frames(jobs[source - 1]).get("Input"), atoms):
        source -= 1
    energy = _energy(_FREQUENCIES.split(jobs[source], 1)[0])
    found = Calculation(atoms, _theory(jobs[: source + 1]), energy, doubts=several_jobs(len(chosen)))
    modes, archived = _modes(job), _from_archive(found, job, frames.get("Input"))
    if archived and archived.has_wavenumbers(modes.wavenumbers):
        return archived.without_ghosts()
    return replace(found, gradient=_gradient(job, frames.get("Input"), atoms)).with_modes(modes)


def _frames(text: str) -> dict[str, Atoms]:
    """The last geometry, in the input's orientation and in the standard one."""
    frames = {}
    for name, table in _ORIENTATION.findall(text):
        rows = [line.split() for line in table.splitlines()]
        atoms = Atoms([int(row[1]) for row in rows], np.array([row[-3:] for row in rows], dtype=float))
        frames["Standard" if name == "Standard" else "Input"] = atoms
    return frames


def _same_shape(first: Atoms | None, second: Atoms) -> bool:
    if first is None or len(first) != len(second):
        return False
    return np.allclose(first.get_all_distances(), second.get_all_distances(), atol=1e-4)


def _route(job: str) -> str:
    found = re.search(r"^ #.*(\n(?! --)(?=(.*\n){1,5} --).*)*", job, re.M)
    return found[0].replace("\n ", "") if found else ""


def _energy(job: str) -> float | None:
    """Of the job's last geometry. Numerical derivatives go on to displaced ones, which they do not print."""
    job = re.sub(r"Convergence criterion not met.*\n SCF Done.*", "", job)  # SCF=XQC then tries again.
    steps = [step for step in job.split(" orientation:") if re.search(_ENERGY, step, re.M)]
    if not steps:
        return None
    combined = re.search(_COMBINED_ENERGY, steps[-1])
    first_point = "SCF Done".join(steps[-1].split("SCF Done")[:2])
    return float(numbers_in(combined[1] if combined else last(_ENERGY, first_point))[0])


def _archive(job: str) -> list[str]:
    """The sections of the entry that ends a job. On Windows it has | for each backslash."""
    found = re.search(r"^ 1[\\|]1[\\|].*?[\\|]\s*@", job, re.M | re.S)
    return re.sub(r"\n ?", "", found[0]).replace("|", "\\").split("\\\\") if found else []


def _theory(jobs: list[str]) -> Theory | None:
    job, route = jobs[-1], _route(jobs[-1])
    if archive := _archive(job):
        method, basis = archive[0].split("\\")[4:6]
    elif written := re.search(r"([\w()-]+)/([\w()+*,-]+)", route):
        method = written[1].replace("(FC)", "-FC")
        basis = last(r"^ Standard basis: (\S+)", job) or written[2]
    else:
        return None
    # Opt Freq writes a second route of its own, which leaves out the solvent.
    route = _route(jobs[-2]) if "GenChk" in route and len(jobs) > 1 else route
    return theory_of(method, basis, route, last(r"NBasis= *(\d+)", job))


def _from_archive(found: Calculation, job: str, given: Atoms | None) -> Calculation | None:
    """The entry is in the input's orientation."""
    archive, size = _archive(job), 3 * len(found.atoms)
    index = next((index for index, section in enumerate(archive) if "NImag=" in section), None)
    if index is None:
        return None
    triangle, gradient = (
        np.array([word for word in section.split(",") if re.fullmatch(r"[-\d.]+", word)], dtype=float)
        for section in [*archive, "", ""][index + 1 : index + 3]
    )
    rows = [row.split(",") for row in archive[3].split("\\")[1:]]
    atoms = found.atoms.copy()
    if len(rows) == len(atoms) and all(len(row) in (4, 5) for row in rows):
        atoms.positions = np.array([row[-3:] for row in rows], dtype=float)
    elif given:  # The entry has a Z-matrix.
        atoms.positions = given.positions
    if len(triangle) != size * (size + 1) // 2:
        return None
    slopes = last(r"\\DipoleDeriv=([^\\]+)", archive[index])
    return replace(
        found,
        atoms=atoms,
        gradient=gradient if len(gradient) == size else None,
        hessian=from_triangle(triangle, size),
        dipole_derivatives=np.array(slopes.split(","), dtype=float).reshape(size, 3) if slopes else None,
    )


def _modes(job: str) -> PrintedModes:
    """The first table, which is that of Freq=HPModes if there is one."""
    table = next(part for part in job.split("Harmonic frequencies") if _FREQUENCIES.search(part))
    wavenumbers = numbers_in(" ".join(re.findall(r"^ +Frequencies ---?(.*)", table, re.M)))
    if blocks := re.findall(r"Coord Atom Element:\n((?:(?: +\d+){3} +-?\d\..*\n)+)", table):
        columns = [[numbers_in(line) for line in block.splitlines()] for block in blocks]
        return PrintedModes(wavenumbers, np.hstack(columns).T, 5)
    blocks = re.findall(r"Atom +AN .*\n((?: +\d+ +\d+ +-?\d\..*\n)+)", table)
    return PrintedModes(wavenumbers, modes_in_columns(blocks), 2)


def _gradient(job: str, given: Atoms | None, atoms: Atoms) -> np.ndarray | None:
    """The first forces after the modes, turned from the input's orientation to that of `atoms`."""
    table = re.search(r"Forces \(Hartrees/Bohr\)\n.*\n.*\n((?: +\d+ .*\n)+)", _FREQUENCIES.split(job, 1)[1])
    forces = read_matrix(re.sub(r"(?m)^( +\d+) +\d+", r"\1", table[1])) if table else np.empty(0)
    if given is None or forces.shape != atoms.positions.shape:
        return None
    here, there = (each.positions - each.positions.mean(axis=0) for each in (atoms, given))
    left, _, right = np.linalg.svd(there.T @ here)
    return -(forces @ left @ right).ravel()
