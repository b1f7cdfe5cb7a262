"""SHARC's LVC.template, of its versions 3 and 4.

States run by multiplicity, then by projection, then by number. Modes count from 1, with the zero modes.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from fgsmpi.formula.matrix import MOST_STATES
from fgsmpi.units.quantities import WAVENUMBERS_PER_HARTREE

from ..force_field.constants import Line, LineError, number, real_frequency
from .vibronic_model import VibronicModel

_LISTS = {"epsilon": (1, 0), "eta": (2, 0), "kappa": (1, 1), "lambda": (2, 1), "gamma": (2, 2)}
"""How many states and modes a row names, between its multiplicity and its value."""
_DIPOLES = [f"dm{axis} {part}" for axis in "xyz" for part in "ri"]
_CHARGES = "multipolar density fit"
_ZERO_MODE = 1e-8
_ASYMMETRY = 1e-5

Rows = list[tuple[int, list[str]]]


def read_frequencies(lines: list[Line]) -> list[float]:
    """From V0.txt, with 0 for the translations and rotations."""
    rows = [(line, text.split()) for line, text in lines if text.strip()]
    start = next((k for k, (_, cells) in enumerate(rows[:-1]) if cells[0].lower() == "frequencies"), None)
    if start is None:
        raise ValueError("it has no line `Frequencies` with numbers after it. Is it SHARC's V0.txt?")
    (line, cells), frequencies = rows[start + 1], []
    if len(cells) != 3 * (start - 1):
        raise LineError(line, f"expected 3 frequencies for each of {start - 1} atoms, not {len(cells)}.")
    for mode, value in enumerate((number(cell, line) for cell in cells), 1):
        if value < -_ZERO_MODE:
            real_frequency(value * WAVENUMBERS_PER_HARTREE, mode, line)
        frequencies.append(value * (value > _ZERO_MODE))
    if not any(frequencies):
        raise LineError(line, "every frequency is zero.")
    return frequencies


def _sections(rows: Rows) -> Iterator[tuple[str, int, Rows]]:
    """Each one's name, line and rows."""
    starts = [k for k, (_, cells) in enumerate(rows) if cells[0][0].isalpha() or not k]
    seen = set()
    for start, end in itertools.pairwise([*starts, len(rows)]):
        (line, cells), inside = rows[start], rows[start + 1 : end]
        name = " ".join(cells).lower()
        name = next((known for known in (_CHARGES, "charge") if name.startswith(known)), name)
        if name not in (*_LISTS, *_DIPOLES, _CHARGES, "charge", "lambda_soc", "soc r", "soc i"):
            known = ", ".join([*_LISTS, "lambda_soc", "SOC R", "SOC I"])
            raise LineError(
                line, f"the section {' '.join(cells)[:40]!r} is not supported. These are: {known}."
            )
        if name in seen:
            raise LineError(line, f"a second section {name}. Join the two.")
        seen.add(name)
        if name in (*_LISTS, "lambda_soc"):
            count = inside.pop(0)[1] if inside else ["no"]
            if count != [str(len(inside))]:
                raise LineError(line, f"{name} announces {' '.join(count)} rows, but has {len(inside)}.")
        yield name, line, inside


def _index(cell: str, count: int, what: str, line: int) -> int:
    if not cell.isdecimal() or not 1 <= int(cell) <= count:
        raise LineError(line, f"there is no {what} {cell[:20]}: the model has {count}.")
    return int(cell) - 1


class _Template:
    def __init__(self, counts: list[int], frequencies: list[float]) -> None:
        self._counts, self._frequencies, self._seen = counts, frequencies, dict[Any, float]()
        self.model = VibronicModel([value for value in frequencies if value], [], [])
        self._blocks: list[list[range]] = [[] for _ in counts]
        for spin, count in enumerate(counts):
            letter = "SDTQ"[spin] if spin < 4 else f"{spin + 1}-"
            for _ in range(spin + 1) if count else ():
                first = len(self.model.labels)
                self._blocks[spin].append(range(first, first + count))
                self.model.labels += [f"{letter}{k + (spin > 1)}" for k in range(count)]
            self.model.blocks += self._blocks[spin]

    def _note(self, text: str) -> None:
        self.model.notes += [text] * (text not in self.model.notes)

    def _modes(self, cells: list[str], line: int) -> tuple[int, ...] | None:
        """Counted without the zero modes; None if it is of one."""
        modes = [_index(cell, len(self._frequencies), "mode", line) for cell in cells]
        if all(self._frequencies[mode] for mode in modes):
            return tuple(sorted(int(np.count_nonzero(self._frequencies[:mode])) for mode in modes))
        self._note("terms of modes whose frequency is zero are left out, as in SHARC")
        return None

    def _is_new(self, key: tuple[Any, ...], value: float, line: int) -> bool:
        """Version 4 takes the last of two rows for one term, and version 3 their sum."""
        is_new = key not in self._seen
        if self._seen.setdefault(key, value) != value or not (is_new or key[0] in ("epsilon", "eta")):
            raise LineError(
                line,
                f"{key[0]} has this term already, and SHARC's versions differ on what that means. Keep one.",
            )
        return is_new

    def add_row(self, name: str, line: int, cells: list[str]) -> None:
        states, modes = _LISTS[name]
        if len(cells) != states + modes + 2:
            raise LineError(line, f"a row of {name} has {states + modes + 2} numbers, not {len(cells)}.")
        spin, value = _index(cells[0], len(self._counts), "multiplicity", line), number(cells[-1], line)
        a, b = (_index(cells[k], self._counts[spin], "such state as", line) for k in (1, states))
        monomial, key = self._modes(cells[1 + states : -1], line), (name, spin, min(a, b), max(a, b))
        if a == b and name in ("eta", "lambda"):
            raise LineError(line, f"{name} couples a state to itself. Give that term in epsilon or kappa.")
        if name == "eta" and a > b and key not in self._seen:
            raise LineError(line, "SHARC ignores an eta whose first state is the higher. Swap the two.")
        if name == "gamma":
            self._note(
                "the force of gamma is the derivative of its energy, where SHARC 4.0 takes half of that"
            )
        if self._is_new((*key, *cells[1 + states : -1]), value, line) and monomial is not None:
            self.model.terms += [(block[a], block[b], monomial, value) for block in self._blocks[spin]]

    def add_spin_orbit_row(self, line: int, cells: list[str]) -> None:
        if len(cells) != 5 or (part := cells[3].upper()) not in ("R", "I"):
            raise LineError(line, "a row of lambda_soc has two states, a mode, R or I, and a value.")
        a, b = (_index(cell, len(self.model.labels), "state", line) for cell in cells[:2])
        if a == b:
            raise LineError(line, "lambda_soc couples a state to itself. Give that term in kappa.")
        value, monomial = number(cells[4], line), self._modes(cells[2:3], line)
        self._note("lambda_soc adds to the force, which in SHARC it does not")
        if self._is_new(("lambda_soc", min(a, b), max(a, b), cells[2], part), value, line) and monomial:
            self.model.spin_orbit.append((a, b, monomial, value * (1j if part == "I" else 1)))

    def add_spin_orbit(self, name: str, line: int, rows: Rows) -> None:
        size, unit = len(self.model.labels), 1j if name == "soc i" else 1
        if len(rows) != size or any(len(cells) != size for _, cells in rows):
            raise LineError(
                line, f"{name.upper()} needs {size} rows of {size} numbers, one for each component."
            )
        values = unit * np.array([[number(cell, row) for cell in cells] for row, cells in rows])
        excess = np.abs(values - values.conj().T)
        if excess.max() > _ASYMMETRY * np.abs(values).max():
            a, b = np.unravel_index(excess.argmax(), excess.shape)
            raise LineError(rows[a][0], f"{name.upper()} is not Hermitian in row {a + 1}, column {b + 1}.")
        self.model.spin_orbit += [(a, b, (), values[a, b]) for a, b in np.argwhere(np.triu(values)).tolist()]


def read(lines: list[Line], frequencies: list[float]) -> VibronicModel:
    _, (line, cells), *rows = [(line, text.split()) for line, text in lines if text.strip()]
    counts = list(map(int, cells))
    if not 0 < (size := sum(spin * count for spin, count in enumerate(counts, 1))) <= MOST_STATES:
        raise LineError(line, f"these are {size} states, and there must be from 1 to {MOST_STATES}.")
    template = _Template(counts, frequencies)
    for name, line, inside in _sections(rows):
        for row in inside if name in _LISTS else ():
            template.add_row(name, *row)
        for row in inside if name == "lambda_soc" else ():
            template.add_spin_orbit_row(*row)
        if name in ("soc r", "soc i"):
            template.add_spin_orbit(name, line, inside)
        elif name == _CHARGES:
            template.model.notes.append("its Multipolar Density Fit is not used, since there is no solvent")
    if not template.model.terms:
        raise LineError(lines[-1][0], "the file ends before any term. Is it truncated?")
    return template.model
