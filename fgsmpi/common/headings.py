"""The names and units above columns of numbers. What a name means is for each kind of file to say."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

_KNOWN_UNIT = (
    r"(?:m?eV|1/cm|cm(?:\^?\(?[-−]1\)?)?|wavenumbers?|k(?:cal|J)(?:[/_ ]?mol(?:\^?[-−]1)?)?|Å|ang|angs"
    r"|[aå]ngstr(?:o|ö|oe)ms?|[np]m|deg(?:rees?)?|°|rad(?:ians?)?|bohrs?|a_?0|m?hartrees?|m?Ha|m?E_?h|Ry"
    r"|rydbergs?|kelvin|[TG]Hz|a\.u\.?|au)(?![^\W_])"
)
_BRACKETS = r"\((?:[^()]|\([^()]*\))*\)|\[[^\]]*\]|\{[^}]*\}"
# One name: Re psi, total energy, x (bohr), x [a.u.], x / nm, x in bohr, x nm, or psi(x, t).
_NAME = re.compile(
    r"(?:(?:re|real|im|imag|abs|arg) +(?:part +)?(?:of +)?(?=psi|ψ|phi|φ)"
    r"|(?:potential|total|relative) +(?=energy)|(?:bond|internuclear) +|wave +(?=function))?"
    rf"(?:{_BRACKETS}|[^\s,;])+"
    rf"(?: +(?:{_BRACKETS}|(?:/|in) +\S+|part\b|mol\S*|{_KNOWN_UNIT}))*",
    re.IGNORECASE,
)
_WITH_UNIT = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"(.+?)(?:\s*/\s*|\s+in\s+|[\s,_]+)({_KNOWN_UNIT})",
        rf"(.+?)\s*/?\s*({_BRACKETS})",
        r"(.+?)(?:\s*/\s*|\s+in\s+)(.+)",
    )
]
_ARGUMENTS = re.compile(r"\((?:psi|ψ|phi|φ|t|(?:[xyzqr]\d?|theta|θ)(?:\s*[,;].*)?)\)", re.IGNORECASE)
_NO_UNIT = re.compile(r"-*|1|none|arb.*|reduced.*|dimensionless|scaled", re.IGNORECASE)
_ATOMIC = re.compile(r"a\.? ?u\.?|atomic units?|bohrs?|a_?0|hartrees?|Ha|E_?h|rad(ians?)?", re.IGNORECASE)
_SPELLINGS = {
    r"a|ang\.?|angs|[aå]ngstr(o|ö|oe)ms?": "angstrom",
    r"°|deg\.?": "degree",
    r"1/cm|cm\^?\(?-1\)?": "cm^-1",
    r"(kcal|kJ)[/_ ]?mol(\^?-1)?": r"\1/mol",
    r"(m?)E_?h": r"\1hartree",
    r"a_?0": "bohr",
}
ANGLE = re.compile(r"((bond|bend\w*)[ _])?(angle|theta|θ|dihedral|torsion)_?\d?", re.IGNORECASE)
COORDINATE = re.compile(
    rf"[xyzqr](_?\d+)?|pos|position|coord\w*|((bond|internuclear)[ _]?)?(length|dist|distance|separation)"
    rf"|{ANGLE.pattern}",
    re.IGNORECASE,
)


class Column(NamedTuple):
    name: str
    unit: str = ""
    """Spelt as a job would, if it is a usual one. Empty if the heading names none."""


def is_atomic(unit: str) -> bool:
    return bool(_ATOMIC.fullmatch(unit))


def _unit(text: str) -> str:
    text = (text[1:-1] if re.fullmatch(_BRACKETS, text) else text).replace("−", "-").strip()
    text = text.removeprefix("in ")
    for pattern, spelling in _SPELLINGS.items():
        if found := re.fullmatch(pattern, text, re.IGNORECASE):
            return found.expand(spelling)
    return "" if _NO_UNIT.fullmatch(text) else text


def _column(text: str) -> Column:
    for pattern in _WITH_UNIT:
        if (found := pattern.fullmatch(text)) and not _ARGUMENTS.fullmatch(found[2]):
            return Column(found[1], _unit(found[2]))
    return Column(text)


def _splittings(title: str) -> list[list[str]]:
    """The ways to part a line into names. A comment above the columns need not have their separator."""
    title = re.sub(r"^(columns?|fields)\b:?\s*", "", title, flags=re.IGNORECASE)
    marks = [";", r"\t", r'(?<=")[ ,]+(?=")', r",(?![^()]*\))", r"\s\|\s|^\||\|$", r"\s{2,}"]
    ways = [re.split(mark, title) for mark in marks if re.search(mark, title)]
    ways += [_NAME.findall(title), title.split("|")]
    return [[name for cell in way if (name := cell.strip("\"' \t"))] for way in ways]


def _units_below(title: str, count: int) -> list[str] | None:
    """The cells of a line that has nothing but units, with blanks and dashes for columns that have none."""
    cells = [cell.strip('" ') for cell in re.split(r"[;,\t|]", title)]
    for way in (cells[-count:], title.split(), *_splittings(title)):
        fits = (re.fullmatch(rf"{_KNOWN_UNIT}|{_BRACKETS}|[AK]|-*", cell, re.IGNORECASE) for cell in way)
        if len(way) == count and all(fits) and any(units := list(map(_unit, way))):
            return units
    return None


def find_heading(
    titles: Sequence[str], count: int, numbered: int, is_known: Callable[[str], object]
) -> tuple[list[Column], list[str]]:
    """The `count` columns that the lines above the numbers name, or none; and the lines that are left.

    The heading is the last line with a name for each column, of which one `is_known` or all have units.
    A line of units may follow it. If the rows were `numbered`, that column may have a name or none.
    """
    for index in reversed(range(len(titles))):
        ways = [list(map(_column, way)) for way in _splittings(titles[index])]
        fitting = [way[-count:] for way in ways if len(way) - count in (0, numbered)]
        known = (way for way in fitting if any(is_known(name) for name, _ in way) or all(u for _, u in way))
        if not (heading := next(known, None)):
            continue
        below = list(titles[index + 1 :])
        if below and not any(unit for _, unit in heading) and (units := _units_below(below[0], count)):
            heading = [Column(name, unit) for (name, _), unit in zip(heading, units, strict=True)]
            del below[0]
        return heading, [*titles[:index], *below]
    return [], list(titles)


def names_in(title: str) -> list[str]:
    """Without their units, however many there are."""
    return [_column(name.strip("\"'")).name for name in _NAME.findall(title)]


def units_in(titles: Sequence[str]) -> list[str]:
    """The usual units that these lines mention anywhere, other than atomic ones."""
    words = re.findall(rf"(?<![^\W\d_]){_KNOWN_UNIT}", "\n".join(titles), re.IGNORECASE)
    return [unit for unit in dict.fromkeys(map(_unit, words)) if not is_atomic(unit)]


def _place(name: str) -> int:
    """The axis that a name such as y or x2 stands for, from 1; or 0."""
    found = re.fullmatch(r"([xyz])|[xqr]_?(\d)", name.lower())
    return 0 if not found else "xyz".index(found[1]) + 1 if found[1] else int(found[2])


def axis_order(source: str, coordinates: Sequence[str], titles: Sequence[str]) -> list[int]:
    """The places of x1, x2, … among the names of `coordinates`. With no names, `titles` must not object."""
    for title in () if coordinates else titles:
        places = [_place(name) for name in names_in(title) if _place(name)]
        if len(set(places)) == len(places) and places != sorted(places):
            raise ValueError(
                f"the heading {title[:60]!r} of {source} seems to reorder the axes, but is not understood. "
                "Give each column one name, such as x1 or x2."
            )
    places = list(map(_place, coordinates))
    if all(places) and len(set(places)) == len(places):
        return sorted(range(len(places)), key=places.__getitem__)
    # Numbers that count atoms or bonds, as in r1, r2, theta, or r2, theta, say nothing against the order.
    named = [(place, at) for at, place in enumerate(places, 1) if coordinates[at - 1][0] not in "rR"]
    if any(0 < place <= len(places) and place != at for place, at in named):
        raise ValueError(
            f"the order of the axes {', '.join(coordinates)} in {source} is unclear. Name them x1, x2, …."
        )
    return list(range(len(places)))
