"""The operator files of MCTDH, for one surface: a polynomial in q, and a kinetic term for each mode."""

import math
import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from fgsmpi import Formula, JobError
from fgsmpi.units.quantities import WAVENUMBERS_PER_HARTREE

from .constants import NUMBER, ForceConstants, Line, LineError, Modes, factorials, number, real_frequency

SIGNATURE = re.compile(r"^[ \t]*(hamiltonian|parameter|op_define)-section", re.I | re.M)
_BOHR = 0.52917720859
# How many of each make one atomic unit. The values are MCTDH's own, so that an operator means the same here.
_UNITS = {
    "au": 1.0, "mh": 1e3, "ev": 27.21138386, "mev": 27211.38386, "cm-1": WAVENUMBERS_PER_HARTREE,
    "kcal/mol": 627.503, "kj/mol": 2625.5, "kelvin": 3.15777e5, "aj": 0.1602177 * 27.21138386,
    "invev": 1 / 27.21138386, "amu": 1 / 1822.88848325, "p-mass": 1 / 1836.15267247,
    "h-mass": 1 / 1837.15264409, "d-mass": 1 / 3671.482934845,
    "angst": _BOHR, "pm": 100 * _BOHR, "nm": _BOHR / 10,
    "angst-1": 1 / _BOHR, "pm-1": 0.01 / _BOHR, "nm-1": 10 / _BOHR,
    "deg": 180 / math.pi, "fs": 1 / 41.34137333656, "ps": 1 / 41341.37333656, "invfs": 41.34137333656,
}  # fmt: skip
_TOKEN = re.compile(rf"({NUMBER})|([A-Za-z_][\w.~@$%?]*)(\[)?|\]")
_HIGHEST_POWER = 16
# Strict, since a comment may start with the same words.
_DIRECTIVE = re.compile(
    r"""\s*#(\s*include\s*["<]|ifn?def\b|if\s+(defined|[\d!(])|\s*endif\s*(/[*/].*)?$|define\s+\w+\s+[-+.\d(])"""
)


class Operator(NamedTuple):
    """The sections of a file. `rows` holds the terms of H, and `line` is where its modes are named."""

    names: list[str]
    line: int
    rows: list[Line]
    parameters: dict[str, float]
    labels: dict[str, str]

    def kinetic_factor(self, factors: list[tuple[int, str]]) -> float | None:
        """If these factors are one mode's kinetic energy: the a of a p²."""
        if len(factors) != 1:
            return None
        mass = self.parameters.get(f"mass_{self.names[factors[0][0]]}", 1.0)
        return {"KE": 0.5 / mass if mass else math.nan, "dq^2": -1, "p^2": 1}.get(factors[0][1])


def read_operator(lines: list[Line]) -> Operator:
    for line, text in lines:
        if _DIRECTIVE.match(text):
            raise LineError(
                line,
                f"{text.strip()[:40]!r} is for the C preprocessor, which is not run here. "
                "Give the file that `cpp -traditional-cpp -P` makes of this one.",
            )
    lines = [(line, re.split(r"#|/\*", text)[0].strip()) for line, text in lines]
    lines = [(line, text) for line, text in lines if text.strip("-")]
    rows = _section(lines, "hamiltonian")
    if not rows:
        raise LineError(lines[-1][0], "the file ends with no HAMILTONIAN-SECTION. Is it truncated?")
    parameters = _parameters(_section(lines, "parameter"))
    labels = dict(_assignment(*entry) for entry in _section(lines, "labels"))
    headings = [(line, text) for line, text in rows if text.split("|")[0].strip().lower() == "modes"]
    names = [name.strip() for _, text in headings for name in text.split("|")[1:] if name.strip()]
    if not names:
        raise LineError(rows[0][0], "the HAMILTONIAN-SECTION has no line `modes | … | …`.")
    return Operator(names, headings[0][0], [row for row in rows if row not in headings], parameters, labels)


def read(lines: list[Line]) -> ForceConstants:
    names, heading, rows, parameters, labels = operator = read_operator(lines)
    for line, text in rows:
        if found := re.search(r"\b[SZ]\d+&\d+", text):
            raise LineError(
                line, f'{found[0]} acts on electronic states. For those, use the potential kind = "vibronic".'
            )
    kinetic = np.zeros(len(names))  # The a of a p².
    potential: dict[Modes, float] = defaultdict(float)
    line_of: dict[Modes, int] = {}
    for line, coefficient, cells in terms_of(rows):
        value, factors = evaluate(coefficient, parameters, line), factors_of(cells, len(names), labels, line)
        if (factor := operator.kinetic_factor(factors)) is not None:
            kinetic[factors[0][0]] += value * factor
        else:
            modes = monomial(factors, line)
            potential[modes] += value
            line_of[modes] = line
    return _dimensionless(names, kinetic, potential, defaultdict(lambda: heading, line_of))


def _section(lines: list[Line], name: str) -> list[Line]:
    """The lines within a section. A named one, such as HAMILTONIAN-SECTION_dipole, is left out."""
    starts = [index for index, (_, text) in enumerate(lines) if text.lower() == f"{name}-section"]
    if len(starts) > 1 and name == "hamiltonian":
        raise LineError(lines[starts[1]][0], "a second HAMILTONIAN-SECTION with no name. Join the two.")
    inside: list[Line] = []
    for start in starts:
        for line, text in lines[start + 1 :]:
            if text.lower() == f"end-{name}-section":
                break
            inside.append((line, text))
        else:
            raise LineError(lines[-1][0], f"the file ends before end-{name}-section. Is it truncated?")
    return inside


def _assignment(line: int, text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals or not name.strip() or not value.strip():
        raise LineError(line, f"expected `name = value`, not {text[:50]!r}.")
    return name.strip(), value.strip()


def _parameters(rows: list[Line]) -> dict[str, float]:
    """In atomic units."""
    parameters = {"PI": math.pi}
    for line, row in rows:
        for text in filter(str.strip, row.split(";")):
            name, right = _assignment(line, text)
            expression, _, unit = (part.strip() for part in right.partition(","))
            if unit and unit.lower() not in _UNITS:
                raise LineError(line, f"the unit {unit[:30]!r} is not known. Known: {', '.join(_UNITS)}.")
            value = evaluate(expression, parameters, line) / _UNITS[unit.lower() or "au"]
            if parameters.get(name, value) != value and name != "PI":
                raise LineError(line, f"{name} has another value already. Remove one of the two.")
            parameters[name] = value
    return parameters


def evaluate(expression: str, parameters: dict[str, float], line: int) -> float:
    """Arithmetic on numbers and parameters, with functions written as EXP[…]."""

    def translate(token: re.Match[str]) -> str:
        literal, name, bracket = token.groups()
        if literal:
            return repr(number(literal, line))
        if bracket or not name:
            return f"{name.lower()}(" if name else ")"
        if name not in parameters:
            advice = "A force field is real." if name == "I" else "Define it in the PARAMETER-SECTION, first."
            raise LineError(line, f"{name} is not a known parameter. {advice}")
        return f"({parameters[name]!r})"

    if expression in parameters:  # Thousands of terms are no more than that, or than a number.
        return parameters[expression]
    if re.fullmatch(f"[-+]?{NUMBER}", expression):
        return number(expression, line)
    try:
        return float(Formula(_TOKEN.sub(translate, expression), 1, 1.0, variables=()).value(np.zeros(1)))
    except JobError:
        raise LineError(line, f"{expression[:50]!r} is not a finite real number.") from None


def terms_of(rows: list[Line]) -> list[tuple[int, str, list[str]]]:
    """Each term's line, coefficient and cells. A row that starts with &&& continues the one before."""
    terms: list[tuple[int, str, list[str]]] = []
    for line, text in rows:
        coefficient, *cells = (part.strip() for part in text.removesuffix("|").split("|"))
        if coefficient == "&&&" and terms:
            terms[-1][2].extend(cells)
        elif cells and all(cells):
            terms.append((line, coefficient, cells))
        elif text.lower() not in ("usediag", "nodiag"):
            raise LineError(line, f"expected a term such as `k |1 q |2 q^2`, not {text[:50]!r}.")
    return terms


def factors_of(cells: list[str], count: int, labels: dict[str, str], line: int) -> list[tuple[int, str]]:
    """(mode, operator), but for unit operators. A cell names its mode, as `3 q`, or stands in its column."""
    factors, mode = [], -1
    for cell in cells:
        numbered = re.fullmatch(r"([\d&]+)\s+([^*].*)", cell)
        if numbered and "&" in numbered[1]:
            raise LineError(line, f"{cell!r} is a function of several modes. Write it as products of q.")
        mode, product = (int(numbered[1]) - 1, numbered[2]) if numbered else (mode + 1, cell)
        if not 0 <= mode < count:
            raise LineError(line, f"there is no mode {mode + 1}: the line `modes` lists {count}.")
        operators = [labels.get(part.strip(), part).replace(" ", "") for part in product.split("*")]
        factors += [(mode, operator) for operator in operators if operator != "1"]
    return factors


def monomial(factors: list[tuple[int, str]], line: int) -> Modes:
    return tuple(sorted(mode for mode, operator in factors for _ in range(_power(operator, line))))


def _power(operator: str, line: int) -> int:
    found = re.fullmatch(r"q(?:\^(\d+)(?:\.0*)?)?", operator)
    if not found or int(found[1] or 1) > _HIGHEST_POWER:
        raise LineError(
            line,
            f"the operator {operator[:30]} cannot be represented here. A term is a product of whole powers "
            f"of q, up to {_HIGHEST_POWER}, or one of KE, dq^2 and p^2 alone.",
        )
    return int(found[1] or 1)


def _dimensionless(
    names: list[str], kinetic: np.ndarray, potential: dict[Modes, float], line_of: dict[Modes, int]
) -> ForceConstants:
    """Scale each coordinate so that a p² + k q² becomes ω (p² + q²)/2, with ω = 2√(ak)."""
    frequencies, lengths = [], []
    for mode, (name, a) in enumerate(zip(names, kinetic, strict=True)):
        k, line = potential.pop((mode, mode), 0.0), line_of[mode, mode]
        if not a > 0:
            raise LineError(line, f"mode {name} has no positive kinetic energy. Give it a term KE or -dq^2.")
        signed = math.copysign(2 * math.sqrt(a * abs(k)), k) * WAVENUMBERS_PER_HARTREE
        frequencies.append(real_frequency(signed, name, line))
        lengths.append((a / k) ** 0.25)
    derivatives = {}
    for modes, value in potential.items():
        scale = math.prod(lengths[mode] for mode in modes)
        derivatives[modes] = float(value * factorials(modes) * WAVENUMBERS_PER_HARTREE * scale)
    return ForceConstants(frequencies, derivatives)
