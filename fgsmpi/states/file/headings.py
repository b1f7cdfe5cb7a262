"""The names above columns of numbers, which show whether those are x1, …, Re ψ and Im ψ."""

import re
from pathlib import Path

# One name: Re psi, x (bohr), x [a.u.], x / nm, x in bohr, or psi(x, t).
_NAME = re.compile(
    r"(?:(?:re|real|im|imag|abs|arg) +(?:part +)?(?:of +)?(?=psi|ψ|phi|φ))?"
    r"(?:\([^)]*\)|\[[^\]]*\]|[^\s,;])+"
    r"(?: +(?:\([^)]*\)|\[[^\]]*\]|(?:/|in) +\S+|part\b))*",
    re.IGNORECASE,
)
_UNIT = re.compile(r"\s+(\((?!psi|ψ)[^)]*\)|\[[^\]]*\]|(/|in)\s.*)$", re.IGNORECASE)
_COORDINATE = re.compile(r"\W*([xqrz]\d?|pos|position|coord\w*)\b", re.IGNORECASE)
_NEITHER_PART = re.compile(r"abs|modul|magn|phase|arg|angle|dens|prob|rho|ρ|\||\^2|\*\*2", re.IGNORECASE)
_IMAGINARY_PART = re.compile(r"(?<![a-z])im", re.IGNORECASE)
_REAL_PART = re.compile(r"(?<![a-z])re", re.IGNORECASE)
_STATE = re.compile(r"(psi|ψ|phi|φ|chi|χ|wf|state|eig\w*?|[nv] *=)\W*_?\d", re.IGNORECASE)


def split_names(title: str) -> list[str]:
    return _NAME.findall(title)


def names_imaginary_part(heading: list[str]) -> bool:
    return bool(heading and _IMAGINARY_PART.search(heading[-1]))


def read_heading(path: Path, titles: list[list[str]], columns: int, row_numbers: int) -> list[str]:
    """Of the lines above the numbers, the one that names the columns; or none. Wrong names are refused."""
    titles = [[_UNIT.sub("", name) for name in names] for names in titles if names]
    if columns == 2 and not row_numbers and titles and _parts(titles[-1]) == [False, True, True]:
        raise ValueError(
            f"{path.name} is headed {', '.join(titles[-1])}, but a column is empty. Fill it, or remove it."
        )
    # The names are on the last line, or above a line of units or dashes. Row numbers may have no name.
    fitting = [names[-columns:] for names in titles[-1:] if len(names) - columns in (0, row_numbers)]
    fitting += [names for names in titles if len(names) == columns and _COORDINATE.match(names[0])]
    if not fitting or columns < 2:
        return []
    heading = fitting[-1]
    parts = _parts(heading)
    x_is_last = heading[-1].lower() == "x" and not _COORDINATE.match(heading[0])
    swapped = x_is_last or (_IMAGINARY_PART.search(heading[-2]) and _REAL_PART.search(heading[-1]))
    two_states = all(map(_STATE.search, heading[-2:])) and not any(parts[-2:])
    if swapped or two_states or (parts[0] and sum(parts) == 2) or any(map(_NEITHER_PART.search, heading[1:])):
        raise ValueError(
            f"the columns of {path.name} are headed {', '.join(heading)}. "
            "They must be x1, …, Re ψ and perhaps Im ψ, of one state and in that order. Remove any others."
        )
    return heading


def _parts(names: list[str]) -> list[bool]:
    return [bool(_IMAGINARY_PART.search(name) or _REAL_PART.search(name)) for name in names]
