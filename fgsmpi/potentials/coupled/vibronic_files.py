"""Tell the formats of vibronic models apart, and read each file once."""

import functools
import re
from pathlib import Path, PureWindowsPath

from fgsmpi import JobError, read_text

from ..force_field import mctdh
from ..force_field.constants import Line, LineError
from . import lvc_template, mctdh_states
from .vibronic_model import VibronicModel


def _lines(text: str) -> list[Line]:
    return list(enumerate(text.replace("−", "-").replace("\u00a0", " ").rstrip().split("\n"), 1))


def modes_file(path: Path) -> Path | None:
    """The file that a template of SHARC names; None for an MCTDH operator."""
    if mctdh.SIGNATURE.search(text := read_text(path)):
        return None
    name, counts, *_ = *text.strip().splitlines(), "", ""
    if not re.fullmatch(r"[\d\s]*\d\s*", counts):
        raise ValueError(
            f"{path.name} is neither an MCTDH operator with a HAMILTONIAN-SECTION, nor a template of SHARC, "
            "whose second line counts the states of each multiplicity."
        )
    named = path.parent / name.strip()
    # SHARC's scripts write the whole path, which is gone once the files have been moved.
    return named if named.is_file() else path.with_name(PureWindowsPath(name.strip()).name or "V0.txt")


def read_model(path: Path, modes: Path | None) -> VibronicModel:
    return _parse(path.name, read_text(path), modes and modes.name, modes and read_text(modes))


@functools.lru_cache(maxsize=2)
def _parse(name: str, text: str, modes_name: str | None, modes: str | None) -> VibronicModel:
    reading = modes_name
    try:
        frequencies = None if modes is None else lvc_template.read_frequencies(_lines(modes))
        reading = name
        if frequencies is None:
            return mctdh_states.read(_lines(text))
        return lvc_template.read(_lines(text), frequencies)
    except ValueError as error:
        raise JobError(f"{reading}{',' if isinstance(error, LineError) else ':'} {error}") from None
