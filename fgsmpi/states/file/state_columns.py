"""Check that the names above columns of numbers are those of x1, …, Re ψ and Im ψ."""

import re

from fgsmpi.common.headings import COORDINATE, Column, find_heading, names_in

_NEITHER_PART = re.compile(r"abs|modul|magn|phase|arg|angle|dens|prob|rho|ρ|\||\^2|\*\*2", re.IGNORECASE)
_DENSITY = re.compile(r"densit|probabilit|\|\s*(psi|ψ)|(psi|ψ)\S*(\^|\*\*)2", re.IGNORECASE)
_IMAGINARY_PART = re.compile(r"(?<![a-z])im|(?<=psi)_?i\b", re.IGNORECASE)
_REAL_PART = re.compile(r"(?<![a-z])re(al)?(?![a-oq-z])|(?<=psi)_?r\b", re.IGNORECASE)
_PSI = re.compile(r"psi|ψ|phi|φ|chi|χ|wf|wave|ampl|state|ground|eig|value|^[nv] *=|^[fuy]\b", re.IGNORECASE)
_NOT_PSI_ITSELF = re.compile(r"squar|sq\b|conj|log|deriv|^d\d?_?(psi|ψ)|(psi|ψ)\s*['*]|err", re.IGNORECASE)
_STATE = re.compile(r"(psi|ψ|phi|φ|chi|χ|wf|state|eig\w*?|[nv] *=)\W*_?\d", re.IGNORECASE)


def _is_part(name: str) -> bool:
    return bool(_IMAGINARY_PART.search(name) or _REAL_PART.search(name))


def _is_psi(name: str) -> bool:
    is_other = _NEITHER_PART.search(name) or _NOT_PSI_ITSELF.search(name)
    return bool(_is_part(name) or _PSI.search(name)) and not is_other


def names_imaginary_part(heading: list[Column]) -> bool:
    return bool(heading and _IMAGINARY_PART.search(heading[-1].name))


def read_heading(source: str, titles: list[str], columns: int, numbered: int, axes: int) -> list[Column]:
    """The columns, of which the first `axes` are coordinates; or none. Wrong names are refused."""
    last = names_in(titles[-1]) if titles else []
    if columns == 2 and not numbered and list(map(_is_part, last)) == [False, True, True]:
        raise ValueError(
            f"{source} is headed {', '.join(last)}, but a column is empty. Fill it, or remove it."
        )
    heading, _ = find_heading(
        titles, columns, numbered, lambda name: COORDINATE.fullmatch(name) or _is_part(name)
    )
    names = [column.name for column in heading]
    if not heading:
        # Too many words for the columns may still be a heading, and a title may say what they hold.
        names = last
        is_named = len(last) == columns or any(map(COORDINATE.fullmatch, last[:1]))
        wrong = is_named and any(_NEITHER_PART.search(name) or "squar" in name for name in last[1:])
    else:
        values = names[axes:]
        swapped = _IMAGINARY_PART.search(values[0]) or (len(values) == 2 and _REAL_PART.search(values[1]))
        two_states = len(values) == 2 and all(map(_STATE.search, values)) and not any(map(_is_part, values))
        misplaced = any(_is_part(name) or re.match("psi|ψ", name, re.IGNORECASE) for name in names[:axes])
        wrong = bool(swapped or two_states or misplaced or not all(map(_is_psi, values)))
    if wrong:
        raise ValueError(
            f"the columns of {source} are headed {', '.join(names)}. They must be x1, …, Re ψ and perhaps "
            "Im ψ, of one state and in that order. Remove any others; or if they are those, name them so."
        )
    return heading


def density_in(titles: list[str]) -> str | None:
    """A line that speaks of |ψ|²."""
    return next(filter(_DENSITY.search, titles), None)
