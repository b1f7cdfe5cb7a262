"""The log of a Gaussian job with `Freq=Anharmonic`. Of several such jobs in one log, the last counts."""

import itertools
import re
from string import ascii_lowercase

from .constants import ForceConstants, Line, LineError, Modes, add_derivative, number, real_frequency
from .degeneracy import broken_symmetry
from .gaussian_coriolis import read_coriolis
from .gaussian_dipole import read_dipole

SIGNATURE = re.compile(
    r"^[ :]*(\w+ FORCE CONSTANTS IN NORMAL MODES|Entering Gaussian System|Gaussian \d\d|SCF Done:)", re.M
)
_BLOCKS = {2: "QUADRATIC", 3: "CUBIC", 4: "QUARTIC"}
_CLOSING = re.compile(r"derivatives larger than", re.I)
# Gaussian 16 puts the count after the threshold, and earlier versions at the start of the line.
_COUNT = re.compile(r":\s*(\d+)\s+over|^\s*(\d+)\s+\d\w\w derivatives")
_JOB_END = re.compile(r"\s*(Normal termination|Error termination|Entering Gaussian System)")
_JOB_START = re.compile(r"\s*(Entering Gaussian System|Link1:|#(?!#))")


def read(lines: list[Line]) -> ForceConstants:
    starts = [index for index, (_, text) in enumerate(lines) if _title(2) in text]
    if not starts:
        raise LineError(
            lines[-1][0],
            f"this Gaussian log ends with no anharmonic part ({_title(2)}). "
            "Run Gaussian with Freq=Anharmonic, and let it finish.",
        )
    before, lines = lines[: starts[-1]], lines[starts[-1] :]
    _refuse_unfinished_job(lines)
    # Other parts of the log number the modes differently, so these frequencies are the only ones to use.
    quadratic = sorted(_block(lines, 2), key=lambda row: int(row[1][0].strip("-" + ascii_lowercase)))
    index_of: dict[str, int] = {}
    frequencies: list[float] = []
    for line, (label, other), value in quadratic:
        if label != other or label in index_of:
            raise LineError(line, "expected one frequency for each mode: these are not normal modes.")
        index_of[label] = len(frequencies)
        frequencies.append(real_frequency(value, label, line))
    if not frequencies:
        raise LineError(lines[0][0], "the block lists no frequency.")
    derivatives: dict[Modes, float] = {}
    for line, labels, value in _block(lines, 3) + _block(lines, 4):
        if unknown := [label for label in labels if label not in index_of]:
            raise LineError(line, f"mode {unknown[0]} has no frequency in the quadratic block.")
        add_derivative(derivatives, [index_of[label] for label in labels], value, line)
    dipole = read_dipole(lines, index_of, frequencies, derivatives)
    coriolis = read_coriolis(before, lines, index_of)
    return ForceConstants(frequencies, derivatives, broken_symmetry(index_of, derivatives), dipole, coriolis)


def _refuse_unfinished_job(lines: list[Line]) -> None:
    """A later job that stopped before its force constants must not pass for the one that has them."""
    later = list(itertools.dropwhile(lambda entry: not _JOB_END.match(entry[1]), lines))
    starts = [index for index, (_, text) in enumerate(later) if _JOB_START.match(text)]
    # A long route is wrapped, even within a word.
    routes = "".join(text.strip() for index in starts for _, text in later[index : index + 4])
    ended = not starts or any("Normal termination" in text for _, text in later[starts[-1] :])
    if not ended or re.search(r"freq\w*\s*[=(]\S*anharm", routes.replace(", ", ","), re.I):
        raise LineError(
            later[starts[0]][0],
            "the job that starts here has not finished, and only an earlier one has force constants. "
            "Let it finish. To use the earlier job, cut the log before this line.",
        )


def _title(order: int) -> str:
    return f"{_BLOCKS[order]} FORCE CONSTANTS IN NORMAL MODES"


def _block(lines: list[Line], order: int) -> list[tuple[int, list[str], float]]:
    """The line, the modes' labels and the column FI of each row."""
    start = next((index for index, (_, text) in enumerate(lines) if _title(order) in text), None)
    if start is None:
        raise LineError(lines[-1][0], f"the log ends with no block {_title(order)}. Is it truncated?")
    # A component of a degenerate mode has a sign or a letter. Wide numbers may touch each other.
    row = re.compile(r"\s*" + r"(-?\d+[a-z]?)(?=[\s-])\s*" * order + r"(-?\d*\.\d+(?:[DE][-+]\d+)?)")
    rows: list[tuple[int, list[str], float]] = []
    for line, text in lines[start + 1 :]:
        if _CLOSING.search(text):
            count = _COUNT.search(text)
            if count and int(count[1] or count[2]) != len(rows):
                raise LineError(
                    line, f"the log counts {count[1] or count[2]} constants, but {len(rows)} stand above."
                )
            return rows
        if found := row.match(text):
            rows.append((line, list(found.groups()[:-1]), number(found.groups()[-1], line)))
        elif "FORCE CONSTANTS" in text or re.match(r"\s*-?\d", text):
            raise LineError(line, f"expected {order} modes and a constant, not {text.strip()[:50]!r}.")
    raise LineError(lines[-1][0], f"the log ends within the block {_title(order)}. Is it truncated?")
