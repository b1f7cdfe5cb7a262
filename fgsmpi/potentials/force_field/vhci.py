"""The input files of VHCI: a section `Modes: m`, and a section `Force_constants: n`."""

import re

from .constants import ForceConstants, Line, LineError, Modes, add_derivative, number, real_frequency

SIGNATURE = re.compile(r"^[ \t]*(Modes|Force_constants|HCI_Eps|Max_quanta)\s*:", re.I | re.M)
_HEADING = re.compile(r"\s*([A-Za-z]\w*)\s*:(.*)")


def read(lines: list[Line]) -> ForceConstants:
    last_line, last_text = lines[-1]
    lines = [(line, text.partition("#")[0]) for line, text in lines if text.partition("#")[0].strip()]
    frequencies: list[float] = []
    for line, words in _section(lines, "Modes"):
        if len(words) not in (2, 3) or words[0] != str(len(frequencies)):
            raise LineError(line, f"expected mode {len(frequencies)}, as `index frequency quanta`.")
        value = -number(words[1][:-1], line) if words[1].endswith("i") else number(words[1], line)
        frequencies.append(real_frequency(value, words[0], line))
    derivatives: dict[Modes, float] = {}
    rows = _section(lines, "Force_constants")
    for line, (order, *rest) in rows:
        if order != str(len(rest) - 1) or not all(word.isdecimal() for word in rest[:-1]):
            raise LineError(
                line, "expected an order, that many modes, and the constant. Is the line cut short?"
            )
        modes = [int(word) for word in rest[:-1]]
        if max(modes, default=0) >= len(frequencies):
            raise LineError(
                line, f"there is no mode {max(modes)}: they count from 0 to {len(frequencies) - 1}."
            )
        add_derivative(derivatives, modes, number(rest[-1], line), line)
    is_unended = rows and rows[-1][0] == last_line and re.fullmatch(r"[^#]*\S", last_text)
    warnings = _judge_last_number([words[-1] for _, words in rows], last_line) if is_unended else ()
    return ForceConstants(frequencies, derivatives, warnings)


def _judge_last_number(constants: list[str], line: int) -> tuple[str, ...]:
    """Where the file stops right after a number, only the lengths of the others tell whether it is whole."""
    *others, last = (len(re.sub(r"^[-+]?\d*", "", word)) for word in constants)
    cause = (
        f"the file stops at {constants[-1]} with no line end, and that number may have lost digits. "
        "If the file is cut short, copy it again. If not, end the line."
    )
    if last < min(others, default=0):
        raise LineError(line, cause)
    return () if last and last >= max(others, default=last + 1) else (f"line {line}: {cause}",)


def _section(lines: list[Line], name: str) -> list[tuple[int, list[str]]]:
    """The words of each line between the heading `name: count` and the next heading."""
    headings = {index: found for index, (_, text) in enumerate(lines) if (found := _HEADING.match(text))}
    starts = [index for index, found in headings.items() if found[1].lower() == name.lower()]
    if not starts:
        raise LineError(lines[-1][0], f"the file ends with no `{name}:` section. Is it truncated?")
    if len(starts) > 1:
        raise LineError(lines[starts[1]][0], f"a second `{name}:` section. Keep one molecule to a file.")
    (start,), least = starts, int(name == "Modes")
    count = headings[start][2].strip()
    if not count.isdecimal() or int(count) < least:
        raise LineError(lines[start][0], f"expected a count after `{name}:`, not {count[:30]!r}.")
    end = min((index for index in headings if index > start), default=len(lines))
    rows = lines[start + 1 : end]
    if len(rows) != int(count):
        advice = "Is the file truncated?" if len(rows) < int(count) else "Correct the count."
        raise LineError(
            lines[end - 1][0],
            f"`{name}:` on line {lines[start][0]} announces {count} lines, but {len(rows)} follow. {advice}",
        )
    return [(line, text.split()) for line, text in rows]
