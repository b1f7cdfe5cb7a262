"""Columns of numbers, as programs and spreadsheets save them."""

import cmath
import csv
import re
import unicodedata
from typing import Any

import numpy as np

_SPELLINGS = str.maketrans({"d": "e", "D": "e", "i": "j", " ": None})
# A spreadsheet's failed cell is no comment.
_COMMENT = re.compile(r"#(?!N/A\b|(?:DIV/0|NAME|NULL|NUM|REF|VALUE)[!?])|[%!]")
_WOULD_BE_NUMBER = re.compile(r"\W*(\d[\d.,e+-]*\W*|nan|inf\w*|n/?a)|\**|\S+ -?\d+[.,]\d+", re.IGNORECASE)
_UNSIGNED = r"(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"
_PAIR = re.compile(rf"\(\s*([-+]?{_UNSIGNED})\s*,\s*([-+]?{_UNSIGNED})\s*\)")
# Fortran drops the E of an exponent of three digits.
_BARE_EXPONENT = re.compile(r"(\.\d+)([-+]\d{3})(?![\w.])")
_SPACED_IMAGINARY = re.compile(rf"(?<=[\d.]) *([-+]) +({_UNSIGNED})(?:im|i|j)\b")


def read_rows(source: str, text: str, expected: str) -> tuple[Any, list[str], int]:
    """The table (row, column), complex; the lines above it; and 1 if its rows were numbered.

    Comments, empty rows, titles above the first row, and a column of row numbers are passed over.
    """
    text = unicodedata.normalize("NFKC", text.replace("²", "^2"))
    plain = _as_python_writes_numbers(text)
    lines = [_COMMENT.split(line, maxsplit=1)[0].strip() for line in plain.split("\n")]
    used = [line for line in lines if re.search(r"\d", line)]
    separator = _separator(used[len(used) // 2 :][:50])
    rows: list[list[complex]] = []
    titles: list[str] = []
    for number, (line, whole) in enumerate(zip(lines, text.split("\n"), strict=True), 1):
        cells = _cells(line, separator)
        values = [_number(cell) for cell in cells]
        if not rows and "#" not in line and _is_title(cells, values):
            titles += [title] if re.search(r"\w", title := whole.lstrip("#%! ").rstrip(" ")) else []
        elif None in values:
            raise ValueError(
                f"{source}, line {number}: expected a number, not {cells[values.index(None)][:30]!r}. "
                f"Keep only the columns {expected}, and start other lines with #."
            )
        elif rows and cells and len(cells) != len(rows[0]):
            raise ValueError(
                f"{source}, line {number}: {len(cells)} column(s), after rows with {len(rows[0])}. "
                "Give each row the same columns, and start other lines with #."
            )
        elif cells:
            rows.append([value for value in values if value is not None])
    if not rows:
        raise ValueError(f"{source} has no row of numbers. Expected the columns {expected}.")
    table = np.array(rows)
    numbered = _has_row_numbers(table)
    return table[:, numbered:], titles, numbered


def _is_title(cells: list[str], values: list[complex | None]) -> bool:
    """A title may hold numbers. But a line that is mostly numbers, or would-be numbers, is a damaged row."""
    words = [cell for cell, value in zip(cells, values, strict=True) if value is None]
    if len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]:
        return True  # pandas numbers the columns that have no names.
    if len(words) < len(cells) and words and all(map(_WOULD_BE_NUMBER.fullmatch, words)):
        return False
    return len(words) >= len(cells) / 2


def _as_python_writes_numbers(text: str) -> str:
    text = _BARE_EXPONENT.sub(r"\1e\2", re.sub("[−–]", "-", text).replace("*^", "e"))
    # With no point in any of them, (1,5) is a spreadsheet's −1.5.
    if any("." in pair[0] for pair in _PAIR.finditer(text)):
        text = _PAIR.sub(r" \1+\2j ", text)
    return _SPACED_IMAGINARY.sub(r"\1\2j", text).replace("+-", "-").replace("++", "+")


def _has_row_numbers(table: Any) -> int:
    """1 if different whole numbers come before an evenly spaced coordinate, which no ψ looks like; else 0."""
    if table.shape[1] < 3 or np.any(table[:, 0].real % 1) or len(np.unique(table[:, 0])) < len(table):
        return 0
    steps = np.diff(np.unique(table[:, 1].real))
    return int(len(steps) > 2 and np.ptp(steps) < 0.2 * steps.mean())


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
