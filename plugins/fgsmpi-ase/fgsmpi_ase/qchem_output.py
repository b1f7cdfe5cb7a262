"""The frequency job in a Q-Chem output. cclib gives neither its dipole derivatives nor its state's energy."""

import re

import numpy as np
from ase import Atoms, units

from .atom_lines import read_label, set_printed_masses
from .calculation import (
    NUMBER,
    Calculation,
    PrintedModes,
    Theory,
    last,
    modes_in_columns,
    numbers_in,
    read_matrix,
    several_jobs,
)

SIGNATURE = re.compile(r"Welcome to Q-Chem|^ *Q-Chem \d|^User input:\n-+\n", re.M)
_ANALYSIS = "VIBRATIONAL ANALYSIS"
_SCF_ENERGY = r"^ *Total energy (?:in the final basis set )?= *"
_THEORY = ("method", "exchange", "correlation", "basis", "ecp", "dft_d", "solvent_method", "omega")


def geometries(text: str) -> list[Atoms]:
    frames = []
    pattern = r"Standard Nuclear Orientation \((\w+)\)\n.*\n.*\n((?: +\d+ .*\n)+)"
    for unit, table in re.findall(pattern, text):
        rows = [line.split() for line in table.splitlines()]
        numbers = [0 if re.match("gh|@", row[1], re.I) else read_label(row[1]).number for row in rows]
        positions = np.array([row[2:5] for row in rows], dtype=float) * (units.Bohr if "Bohr" in unit else 1)
        frames.append(Atoms(numbers, positions))
    stated = _electrons(text, sum(numbers)) if frames else {}
    for frame in frames:
        frame.info |= stated
    return frames


def _electrons(text: str, protons: int) -> dict[str, int]:
    """The input's own words go first, since a core potential lowers the count of electrons."""
    if state := re.findall(r"(?i)\$molecule\s+([-+]?\d+)[ ,]+(\d+)\s", text):
        return {"charge": int(state[-1][0]), "multiplicity": int(state[-1][1])}
    if not (counts := re.findall(r"There are +(\d+) alpha and +(\d+) beta", text)):
        return {}
    alpha, beta = map(int, counts[-1])
    charge = last(rf"Sum of atomic charges = +({NUMBER})", text) or protons - alpha - beta
    return {"charge": round(float(charge)), "multiplicity": alpha - beta + 1}


def read_output(text: str) -> Calculation | None:
    text = "\n".join(map(str.rstrip, text.split("\n")))
    jobs = text.split("User input:")
    chosen = [index for index, job in enumerate(jobs) if _ANALYSIS in job]
    # An optimisation may start from a Hessian, which is then not that of its result.
    if not chosen or "OPTIMIZATION CONVERGED" in text.rpartition(_ANALYSIS)[2]:
        return None
    head, table, *_ = jobs[chosen[-1]].split(_ANALYSIS)
    if not (frames := geometries(head)):
        return None
    # Finite differences print their displaced geometries after the true one.
    atoms = frames[-1 if "OPTIMIZATION CONVERGED" in head else 0]
    atoms.info = geometries("".join([*jobs[: chosen[-1]], head]))[-1].info  # `$molecule read` states none.
    masses = re.findall(rf"Has Mass +({NUMBER})", table)[: len(atoms)]
    set_printed_masses(atoms, np.array(masses, dtype=float) if len(masses) == len(atoms) else None)
    rem = last(r"(?is)\$rem\b(.*?)\$end", head).lower()
    keys = dict(re.findall(r"^[ \t]*(\w+)[ \t=]+([^\s!]+)", rem, re.M))
    hessian = last(r"(?:Hessian of the \w+ Energy|Final Hessian\.?)\n((?: +\d+ .*\n| +\d+\n)+)", head)
    return Calculation(
        atoms,
        _theory(keys),
        _energy(head.rpartition("OPTIMIZATION CONVERGED")[2], keys),
        hessian=read_matrix(hessian) if hessian else None,
        doubts=several_jobs(len(chosen)),
    ).with_modes(_modes(table))


def _modes(table: str) -> PrintedModes:
    def row(name: str) -> np.ndarray:
        return numbers_in(" ".join(re.findall(rf"^ {name}(.*)", table, re.M)))

    blocks = re.findall(r"(?: +X +Y +Z)+ *\n((?: (?!TransDip)\S+ +-?\d\..*\n)+)", table)
    dipoles = row("TransDip").reshape(-1, 3)
    return PrintedModes(row("Frequency:"), modes_in_columns(blocks), 3, dipoles, row("IR Intens:"))


def _energy(head: str, keys: dict[str, str]) -> float | None:
    """None for a kind of state whose energy we cannot pick out."""
    points = re.split(_SCF_ENERGY, head, flags=re.M)
    method = keys.get("method", "") + keys.get("correlation", "")
    if len(points) < 2 or "cc_state_to_opt" in keys or re.search(r"eom|adc|ras|cas|cis\(d", method):
        return None
    if state := int(keys.get("cis_state_deriv", keys.get("cis_state_derivative", 0))):
        energy = last(rf"Total energy for state +{state}: +({NUMBER})", points[1])
    elif re.search("mp[234]|cc|qcisd", method):
        energy = last(rf"(?i)^ *(?:\S*(?:MP|CC|QCI)\S*) +total energy *= *({NUMBER})", points[1])
    else:
        energy = points[1].split()[0]
    return float(energy) if energy else None


def _theory(keys: dict[str, str]) -> Theory | None:
    words = [keys[name] for name in _THEORY if name in keys]
    ground = ["hf" if word == "cis" else word for word in words]
    return Theory("/".join(words).upper(), f"Q-Chem {ground}") if words else None
