"""The operator files of MCTDH, with electronic states. Si&j is |i⟩⟨j| + |j⟩⟨i|, and Zi&j is |i⟩⟨j| alone."""

import math
import re
from collections import defaultdict

import numpy as np

from fgsmpi.formula.matrix import MOST_STATES

from ..force_field import mctdh
from ..force_field.constants import Line, LineError, Modes
from .vibronic_model import Term, VibronicModel

_ELECTRONIC = re.compile(r"([SZ])(\d+)&(\d+)")
_WITHOUT_BARS = re.compile(r"(\S+)((?:\s+(?:\d+\^\d+|[SZ]\d+&\d+))+)")
_ALL_STATES = -1, -1

Elements = dict[tuple[int, int, Modes], complex]


def _with_bars(text: str, electronic_column: int) -> str:
    """A dialect writes `k 2^1 S1&2` for mode 2 to the first power."""
    if not (found := _WITHOUT_BARS.fullmatch(text)):
        return text
    cells = (
        cell.replace("^", " q^") if "^" in cell else f"{electronic_column} {cell}"
        for cell in found[2].split()
    )
    return " |".join([found[1], *cells])


def _coefficient(text: str, parameters: dict[str, float], line: int) -> complex:
    if "I" in parameters or not re.search(r"\bI\b", text):
        return mctdh.evaluate(text, parameters, line)
    real, one, two = (mctdh.evaluate(re.sub(r"\bI\b", f"({k})", text), parameters, line) for k in range(3))
    if not math.isclose(two - one, one - real, rel_tol=1e-9):
        raise LineError(line, f"in {text[:50]!r}, write the imaginary unit I as one plain factor.")
    return complex(real, one - real)


def _modes_named(operator: mctdh.Operator, columns: set[int], used: int) -> tuple[list[str], int]:
    """The modes without the electronic one, and its column. Some files leave it out of the line `modes`."""
    names = operator.names
    if len(columns) > 1:
        raise LineError(operator.line, "several modes are electronic. Join them into one set of states.")
    if not columns and used > len(names):
        raise LineError(operator.line, f"a term has mode {used}, but this line lists {len(names)}.")
    column = columns.pop() if columns else len(names)
    return names if used > len(names) else names[:column] + names[column + 1 :], column


def read(lines: list[Line]) -> VibronicModel:
    operator = mctdh.read_operator(lines)
    count = len(operator.names) + 1
    terms = [
        (line, coefficient, mctdh.factors_of(cells, count, operator.labels, line))
        for line, coefficient, cells in mctdh.terms_of(
            [(k, _with_bars(row, count)) for k, row in operator.rows]
        )
    ]
    every = [factor for *_, factors in terms for factor in factors]
    columns = {mode for mode, name in every if _ELECTRONIC.fullmatch(name)}
    names, column = _modes_named(operator, columns, 1 + max((mode for mode, _ in every), default=0))
    operator, kinetic = operator._replace(names=names), np.zeros(len(names))
    elements: Elements = defaultdict(complex)
    line_of: dict[tuple[int, int, Modes], int] = {}
    for line, coefficient, factors in terms:
        value = _coefficient(coefficient, operator.parameters, line)
        nuclear = [(mode - (mode > column), name) for mode, name in factors if mode != column]
        places = _places([name for mode, name in factors if mode == column], line)
        if (factor := operator.kinetic_factor(nuclear)) is None:
            for key in ((*place, mctdh.monomial(nuclear, line)) for place in places):
                elements[key] += value
                line_of[key] = line
        elif places != {_ALL_STATES} or value.imag:
            raise LineError(
                line, "a kinetic term must be real, and the same for all states: the basis is diabatic."
            )
        else:
            kinetic[nuclear[0][0]] += value.real * factor
    for (a, b, modes), value in elements.items():
        if abs(value - elements.get((b, a, modes), 0j).conjugate()) > 1e-6 * abs(value):
            raise LineError(
                line_of[a, b, modes], "H is not Hermitian: no other term is this one's conjugate."
            )
    return _dimensionless(operator, kinetic, elements)


def _places(names: list[str], line: int) -> set[tuple[int, int]]:
    """The elements of a term with these electronic operators."""
    if not names:
        return {_ALL_STATES}
    if not (found := _ELECTRONIC.fullmatch("*".join(names))):
        raise LineError(line, f"the electronic operator {'*'.join(names)[:30]} is not one Si&j or Zi&j.")
    a, b = int(found[2]) - 1, int(found[3]) - 1
    if not 0 <= min(a, b) <= max(a, b) < MOST_STATES:
        raise LineError(line, f"in {found[0]}, states must be numbered from 1 to at most {MOST_STATES}.")
    return {(a, b), (b, a)} if found[1] == "S" else {(a, b)}


def _dimensionless(operator: mctdh.Operator, kinetic: np.ndarray, elements: Elements) -> VibronicModel:
    """The reference oscillator has the q² that all states share, or else that of the first state."""
    size = 1 + max([0, *(b for _, b, _ in elements)])
    frequencies, lengths, notes = [], [], []
    for mode, (name, a) in enumerate(zip(operator.names, kinetic, strict=True)):
        if not (k := elements[*_ALL_STATES, (mode, mode)].real):
            k, notes = (
                elements[0, 0, (mode, mode)].real,
                ["the reference oscillator has the curvature of state 1"],
            )
        if not (a > 0 and k > 0):
            raise LineError(
                operator.line, f"mode {name} has no reference oscillator. It needs positive terms KE and q^2."
            )
        elements[*_ALL_STATES, (mode, mode)] -= k
        frequencies.append(2 * math.sqrt(a * k))
        lengths.append((a / k) ** 0.25)
    terms: list[Term] = [
        (a, b, modes, value * math.prod(lengths[mode] for mode in modes))
        for (a, b, modes), value in elements.items()
        if a <= b and value
    ]
    if not frequencies:
        raise LineError(
            operator.line, 'there is no vibration. For a matrix of numbers, use kind = "coupled".'
        )
    return VibronicModel(frequencies, list(range(1, size + 1)), terms, notes=notes)
