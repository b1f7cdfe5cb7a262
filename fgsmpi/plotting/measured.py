"""A measured spectrum, read from two columns and laid beside a band or an infrared spectrum."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fgsmpi import JobError, read_text
from fgsmpi.common.columns import read_rows
from fgsmpi.common.formatting import as_text
from fgsmpi.common.headings import Column, find_heading, units_in
from fgsmpi.units.quantities import DIMENSIONS, read_unit

from .sources import NANOMETRES_AT_1_EV

_ACROSS = re.compile(r"e|.*energy.*|wave.*|freq.*|lambda|λ|nu|ν|x|[bki]e|nm|m?ev|cm\W*1|1/cm", re.IGNORECASE)
_USUAL = "eV", "cm^-1", "nm"


@dataclass
class Measured:
    path: Path
    places: Any
    heights: Any
    unit: str
    """Empty if the file names none."""
    remarks: list[str] = field(default_factory=list)
    """One for each panel that it was drawn in."""

    def draw(self, axes: Any, unit: str, height: float) -> None:
        """In a panel over `unit`, or over plain numbers; scaled so that its top in view has this height."""
        low, high = sorted(limits := axes.get_xlim())

        def overlap(own: str) -> float:
            x = _converted(self.places, own, unit)
            return (min(x.max(), high) - max(x.min(), low)) / (max(x.max(), high) - min(x.min(), low))

        own = self.unit or max([*_USUAL, unit], key=overlap) if unit else ""
        x = _converted(self.places, own, unit)
        in_view = (x >= low) & (x <= high)
        remark = f"{self.path.name}: read in {own or 'the units of the job'}"
        remark += ", which fits best. To be sure, name the unit in a heading" * bool(own and not self.unit)
        if not in_view.any():
            remark += ". It lies beside the computed spectrum, so check its unit and the job's origin"
            limits, in_view = (
                (min(low, x.min()), max(high, x.max()))[:: 1 if limits[0] == low else -1],
                ~in_view,
            )
        scale, order = height / (np.abs(self.heights[in_view]).max() or 1), np.argsort(x)
        look = {"color": "C3", "linewidth": 1, "label": as_text(f"{self.path.stem} (scaled)")}
        axes.plot(x[order], scale * self.heights[order], **look)
        axes.set_xlim(limits)
        axes.legend(fontsize="small", framealpha=0.7)
        self.remarks.append(remark)


def _converted(x: Any, own: str, wanted: str) -> Any:
    """Between energies and wavelengths of a photon."""
    if own == wanted:
        return x
    (size, dimension), (target, its_dimension) = read_unit(own), read_unit(wanted)
    if dimension == its_dimension:
        return x * size / target
    product = NANOMETRES_AT_1_EV * read_unit("nm").value * read_unit("eV").value
    return product / np.maximum(x * size, 1e-300) / target


def _is_across(column: Column) -> bool:
    return bool(_ACROSS.fullmatch(column.name) or column.unit in _USUAL)


def read_measured(path: Path) -> Measured:
    expected = "energy or wavelength, and intensity"
    try:
        rows, titles, numbered = read_rows(path.name, read_text(path), expected)
        if rows.shape[1] < 2 or len(rows) < 2 or rows.imag.any():
            raise ValueError(f"{path.name} must have two columns, {expected}, and at least two rows.")
        heading, _ = find_heading(titles, rows.shape[1], numbered, _ACROSS.fullmatch)
        across = next((place for place, column in enumerate(heading) if _is_across(column)), 0)
        if rows.shape[1] > 2 and not heading:
            raise ValueError(
                f"{path.name} has {rows.shape[1]} columns, and no heading. Keep two: {expected}."
            )
        mentioned = units_in([heading[across].name] if heading else []) or units_in(titles)
        unit = (heading and heading[across].unit) or (mentioned[0] if len(mentioned) == 1 else "")
        if unit and read_unit(unit).dimension not in (DIMENSIONS["energy"], DIMENSIONS["length"]):
            raise ValueError(
                f"{path.name} is over {unit}. Expected an energy or a wavelength, such as eV or nm."
            )
    except OSError as error:
        raise JobError(f"--measured: cannot read {path}: {error.strerror}.") from None
    except ValueError as error:
        raise JobError(f"--measured: {error}") from None
    beside = across + 1 if across + 1 < rows.shape[1] else across - 1
    return Measured(path, rows[:, across].real, rows[:, beside].real, unit)
