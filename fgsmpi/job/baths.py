"""The table `[[bath]]`: oscillators from a spectral density J(ω) = (π/2) Σ c²/ω δ(ω − ωⱼ).

Each oscillator has an equal share of the reorganisation energy λ = Σ c²/2ω² = ∫ J dω/πω.
"""

import math
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, TypeAdapter, ValidationInfo, field_validator, model_validator

from fgsmpi.common import limits
from fgsmpi.common.arrays import Floats
from fgsmpi.formula.function import Formula
from fgsmpi.formula.oscillators import Oscillators
from fgsmpi.plugin_api.encodings import read_text
from fgsmpi.plugin_api.key_types import (
    Count,
    FilePath,
    Number,
    Numbers,
    Parameters,
    Positive,
    Unit,
    Variables,
    shown,
)
from fgsmpi.plugin_api.options import Table, same_name
from fgsmpi.plugin_api.setup import Setup
from fgsmpi.units.messages import Message

_FORMS = "drude", "ohmic"
_DRUDE_REACH = 10
"""Cutoffs. The tail beyond has 6 % of λ, and would set the time step."""
_Energy = Annotated[Positive | None, Unit("energy")]


class _FormulaOrNumbers(Variables):
    def _check(self, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, list | tuple | np.ndarray):
            return TypeAdapter(list[Annotated[Number, Unit("1")]]).validate_python(list(value))
        return super()._check(value, info)


def _rows_of(path: Path) -> tuple[list[list[float]], str]:
    """The numbers of a file, and the text above them."""
    rows, heading = list[list[float]](), ""
    for number, line in enumerate(read_text(path).splitlines(), 1):
        try:
            row = [float(cell) for cell in line.partition("#")[0].replace(",", " ").replace(";", " ").split()]
        except ValueError:
            row = [math.nan] * bool(rows)
        if row and (len(row) != 2 or not np.isfinite(row).all()):
            raise ValueError(f"{path.name}, line {number}: expected two numbers, ω and J, not {shown(line)}.")
        rows += [row] * bool(row)
        heading += "" if rows else f" {line}"
    return rows, heading


def _checked_rows(rows: Any) -> Floats:
    if len(rows) < 2 or not all(np.shape(row) == (2,) for row in rows):
        raise ValueError("expected at least two rows of two numbers, ω and J.")
    table = np.array(sorted(rows), dtype=float)
    if table.min() < 0 or not table[:, 1].any() or not np.diff(table[:, 0]).all():
        raise ValueError(
            "each ω must be listed once, no ω or J may be negative, and some J must be positive."
        )
    if table[0, 0] == 0 and table[0, 1] > 0:
        raise ValueError("J must vanish at ω = 0, or the reorganisation energy is infinite.")
    return table


class Bath(Table):
    spectral_density: Any
    """One of the forms, the path of a file, or rows of ω and J."""
    unit: _Energy = None
    """Of both columns of the rows."""
    reorganisation: _Energy = None
    cutoff: _Energy = None
    highest: _Energy = None
    parameters: Parameters = {}
    couples: Annotated[Any, _FormulaOrNumbers("x")]
    modes: Annotated[Count, Field(ge=1, le=limits.DIMENSION)] = 100
    temperature: Annotated[Number, Field(ge=0), Unit("energy")] = 0.0

    @field_validator("spectral_density")
    @classmethod
    def _form_or_rows(cls, value: Any, info: ValidationInfo) -> Any:
        if not isinstance(value, str | Path):
            rows = TypeAdapter(Annotated[Numbers, Unit("energy")]).validate_python(
                value, context=info.context
            )
            return _checked_rows(rows if isinstance(rows, list) else []).tolist()
        if form := next((form for form in _FORMS if same_name(form, str(value))), None):
            return form
        try:
            path = TypeAdapter(FilePath).validate_python(value, context=info.context)
        except ValueError:
            raise ValueError(
                f'{shown(value)} is not "drude" or "ohmic", nor a file beside the job.'
            ) from None
        _checked_rows(_rows_of(path)[0])
        return path

    @field_validator("unit", mode="before")
    @classmethod
    def _one_of_it(cls, unit: Any) -> Any:
        return f"1 {unit}" if isinstance(unit, str) and unit.strip()[:1].isalpha() else unit

    @model_validator(mode="after")
    def _keys_of_its_form(self) -> Self:
        if self.spectral_density in _FORMS:
            if not (self.reorganisation and self.cutoff) or self.unit:
                raise ValueError(f'"{self.spectral_density}" needs reorganisation and cutoff, and no unit.')
        elif self.cutoff:
            raise ValueError("rows of ω and J have no cutoff. To leave out their fast modes, set highest.")
        elif isinstance(self.spectral_density, Path) and not self.unit:
            heading = _rows_of(self.spectral_density)[1]
            if named := next((unit for unit in ("cm", "eV", "Hz", "rad/") if unit in heading), None):
                raise ValueError(
                    f"the heading of {self.spectral_density.name} has {named}. Give the unit of ω and J, as "
                    'in unit = "cm^-1".'
                )
        return self

    def _shares(self) -> tuple[Floats, float, float]:
        """The modes' quanta, and the reorganisation energy of those that are kept, and of all."""
        middles, form, cutoff = (np.arange(self.modes) + 0.5) / self.modes, self.spectral_density, self.cutoff
        if form in _FORMS:
            assert cutoff and self.reorganisation
            if form == "drude":
                kept = math.atan(self.highest / cutoff if self.highest else _DRUDE_REACH) / (math.pi / 2)
                quanta = cutoff * np.tan(middles * kept * math.pi / 2)
            else:
                kept = -math.expm1(-(self.highest or math.inf) / cutoff)
                quanta = -cutoff * np.log1p(-middles * kept)
            return quanta, kept * self.reorganisation, self.reorganisation
        energy, density = _checked_rows(_rows_of(form)[0] if isinstance(form, Path) else form).T * (
            self.unit or 1
        )
        fine = np.interp(np.arange(0, len(energy) - 1 + 2**-9, 2**-8), range(len(energy)), energy)
        centres = (fine[1:] + fine[:-1]) / 2
        below = (
            np.append(0, np.cumsum(np.interp(centres, energy, density) / centres * np.diff(fine))) / math.pi
        )
        below *= (self.reorganisation or below[-1]) / below[-1]
        if not (kept := float(np.interp(self.highest or math.inf, fine, below))):
            raise ValueError("J is zero below highest, so no mode is left.")
        return np.interp(middles * kept, below, fine), kept, below[-1]

    def oscillators(self, setup: Setup) -> Oscillators:
        """For the system of the job's own axes, which gets a note."""
        (quanta, kept, whole), couples = self._shares(), self.couples
        frequencies = quanta / setup.epsilon
        template = "a bath of {count} modes from {low} to {high}, with the reorganisation energy {whole}"
        if kept < whole:
            template += "; faster modes, with {share:.1%} of it, are taken to follow the system at once"
        low, high = map(setup.frequency_text, frequencies[[0, -1]])
        values = {"low": low, "high": high, "whole": setup.frequency_text(whole / setup.epsilon)}
        note = Message("bath", template, count=self.modes, share=1 - kept / whole, **values)
        setup.notes += [note] * (note not in setup.notes)
        if isinstance(couples, str):
            couples = Formula(couples, setup.dimension, setup.epsilon, self.parameters, ("x",))
        couplings = frequencies * math.sqrt(2 * kept / self.modes)
        return Oscillators(frequencies, couplings, self.temperature, couples, whole - kept)
