"""Columns of numbers, as programs and spreadsheets save them."""

import cmath
import csv
import re
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np

from fgsmpi import read_text

_SPELLINGS = str.maketrans({"−": "-", "–": "-", "d": "e", "D": "e", "i": "j", " ": None})
# A spreadsheet's failed cell is no comment.
_COMMENT = re.compile(r"#(?!N/A\b|(?:DIV/0|NAME|NULL|NUM|REF|VALUE)[!?])|[%!]")
_NEITHER_PART = re.compile(r"abs|modul|magn|phase|arg|angle|dens|prob|\||\^2|\*\*2", re.IGNORECASE)
_IMAGINARY_PART = re.compile(r"(?<![a-z])im", re.IGNORECASE)
_REAL_PART = re.compile(r"(?<![a-z])re", re.IGNORECASE)


def read_columns(path: Path) -> Any:
    """(row, column), complex. Comments, empty rows, and titles above the first row are passed over."""
    text = unicodedata.normalize("NFKC", read_text(path).replace("²", "^2"))
    lines = [_COMMENT.split(line, maxsplit=1)[0].strip() for line in text.split("\n")]
    used = [line for line in lines if re.search(r"\d", line)]
    separator = _separator(used[len(used) // 2 :][:50])
    rows: list[list[complex]] = []
    heading: list[str] = []
    for number, (line, whole) in enumerate(zip(lines, text.split("\n"), strict=True), 1):
        cells = _cells(line, separator)
        values = [_number(cell) for cell in cells]
        # A title may hold numbers, but a line that is mostly numbers is a damaged row.
        if not rows and values.count(None) >= len(values) / 2 and "#" not in line:
            heading = _cells(whole.lstrip("#%! "), separator) or heading
        elif None in values:
            raise ValueError(
                f"{path.name}, line {number}: expected a number, not {cells[values.index(None)][:30]!r}. "
                "Keep only the columns x1, …, Re ψ and Im ψ, and start other lines with #."
            )
        elif rows and cells and len(cells) != len(rows[0]):
            raise ValueError(
                f"{path.name}, line {number}: {len(cells)} column(s), after rows with {len(rows[0])}. "
                "Give each row the same columns, and start other lines with #."
            )
        elif cells:
            rows.append([value for value in values if value is not None])
    if not rows:
        raise ValueError(f"{path.name} has no row of numbers. Expected the columns x1, …, Re ψ, Im ψ.")
    _check_heading(path, heading, len(rows[0]))
    return np.array(rows)


def _separator(lines: list[str]) -> str:
    """A comma may be a decimal mark. It separates only if nothing else does, or a point is the mark."""
    text = "\n".join(lines)
    for mark in ";|":
        if mark in text:
            return mark
    spaced = re.search(r"[^,\s][ \t]+[^,\s]", text)
    return "," if "," in text and ("." in text or not spaced) else "\t" if "\t" in text else " "


def _cells(line: str, separator: str) -> list[str]:
    if separator in " \t":
        return [cell.strip('"') for cell in line.split()]
    cells = [
        cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    ]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str) -> complex | None:
    text = cell.translate(_SPELLINGS).replace(",", ".")
    try:
        # NumPy puts brackets round a complex number, but a spreadsheet round a negative one.
        value = complex(text) if "j" in text else float(text)
    except ValueError:
        return None
    return value if cmath.isfinite(value) and re.search(r"\d", cell) else None


def _check_heading(path: Path, heading: list[str], columns: int) -> None:
    parts = [bool(_IMAGINARY_PART.search(name) or _REAL_PART.search(name)) for name in heading]
    if columns == 2 and parts == [False, True, True]:
        raise ValueError(
            f"{path.name} is headed {', '.join(heading)}, but a column is empty. Fill it, or remove it."
        )
    if len(heading) != columns or columns < 2:
        return
    swapped = _IMAGINARY_PART.search(heading[-2]) and _REAL_PART.search(heading[-1])
    if swapped or (parts[0] and sum(parts) == 2) or any(map(_NEITHER_PART.search, heading[1:])):
        raise ValueError(
            f"the columns of {path.name} are headed {', '.join(heading)}. "
            "They must be x1, …, Re ψ and perhaps Im ψ, in that order."
        )
