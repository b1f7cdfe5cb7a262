"""The potential `force-field`: a molecule's Taylor series in normal coordinates, read from a file."""

import functools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field, field_validator

from fgsmpi import FilePath, Formula, Options, Setup, SystemDefaults, read_text
from fgsmpi.units.quantities import WAVENUMBERS_PER_HARTREE

from . import gaussian_log, mctdh, vhci
from .constants import ForceConstants, LineError, Modes, factorials


class ForceField(Formula):
    """The potential Σ ω q²/2 + Σ φ Π qⁿ/n!, in atomic units and mass-weighted coordinates x = q/√ω.

    `wavenumbers` holds each ω, and `derivatives` each φ, in cm⁻¹. A key lists the modes of one term, from 0
    and with repeats: (0, 0, 2) is ∂³V/∂q₀²∂q₂. Give each term once. `dipole` holds the three components of
    each of the dipole's derivatives, by the same keys and in atomic units. With `definitions`, as a Formula
    takes them, V is a series in the list `s` that they define, in place of x. `coriolis` is Σ B ζᵢⱼ² over
    the principal axes, in cm⁻¹.
    """

    energy_unit = ("cm⁻¹", WAVENUMBERS_PER_HARTREE)

    def __init__(
        self,
        wavenumbers: Sequence[float],
        derivatives: Mapping[Modes, float],
        dipole: Mapping[Modes, Any] | None = None,
        definitions: Mapping[str, Any] | None = None,
        coriolis: np.ndarray | None = None,
    ) -> None:
        self.frequencies = omega = np.array(wavenumbers) / WAVENUMBERS_PER_HARTREE
        self._dipole, self._coriolis = dipole or {}, coriolis
        terms: dict[Modes, float] = {(mode, mode): value**2 / 2 for mode, value in enumerate(omega)}
        for modes, value in derivatives.items():
            scale = math.sqrt(math.prod(omega[mode] for mode in modes)) / WAVENUMBERS_PER_HARTREE
            terms[modes] = terms.get(modes, 0.0) + value * scale / factorials(modes)
        # A series for each degree, over tables of its terms, keeps the text short for any molecule.
        series, name = [], "s" if definitions else "x"
        tables: dict[str, Any] = {}
        for degree in sorted(set(map(len, terms))):
            chosen = sorted(modes for modes in terms if len(modes) == degree)
            tables[f"c{degree}"] = [float(terms[modes]) for modes in chosen]
            tables[f"axes{degree}"] = [[mode + 1 for mode in modes] for modes in chosen]
            factors = "".join(f" * {name}[axes{degree}[k, {place + 1}]]" for place in range(degree))
            series.append(f"sum(c{degree}[k]{factors}, k, 1, {len(chosen)})")
        super().__init__(" + ".join(series), len(omega), 1.0, tables, definitions=definitions)

    def infrared_dipole(self, x: np.ndarray) -> np.ndarray | None:
        """The dipole, less its value at the minimum: (n, 3), or None if it is not known."""
        q, total = x * np.sqrt(self.frequencies), np.zeros((len(x), 3))
        for modes, value in self._dipole.items():
            total += np.outer(q[:, list(modes)].prod(axis=1), value) / factorials(modes)
        return total if self._dipole else None

    def coriolis_shifts(self, quanta: np.ndarray) -> np.ndarray | None:
        """VPT2's Σ B ζᵢⱼ² (ωᵢ/ωⱼ + ωⱼ/ωᵢ) (nᵢ + ½)(nⱼ + ½) over i < j, less the ground state's."""
        if self._coriolis is None:
            return None
        ratios = np.divide.outer(self.frequencies, self.frequencies)
        constants = self._coriolis * (ratios + ratios.T) / WAVENUMBERS_PER_HARTREE
        return np.sum((quanta + 1) @ constants * quanta, axis=1) / 2


def read_force_field(path: Path) -> ForceConstants:
    text = read_text(path).replace("−", "-").replace("\u00a0", " ")
    try:
        return _parse(text)
    except ValueError as error:
        raise ValueError(f"{path.name}{',' if isinstance(error, LineError) else ''} {error}") from None


@functools.lru_cache(maxsize=4)
def _parse(text: str) -> ForceConstants:
    # A blank at the end shows that the last word is whole.
    lines = list(enumerate((text.rstrip() + " " * text[-1:].isspace()).split("\n"), 1))
    # Gaussian's name may stand in a comment of the other two.
    for reader in (mctdh, vhci, gaussian_log):
        if reader.SIGNATURE.search(text):
            return reader.read(lines)
    raise ValueError(
        "is none of the known formats: a VHCI input with `Modes:` and `Force_constants:`, "
        "the log of Gaussian's Freq=Anharmonic, or an MCTDH operator with a HAMILTONIAN-SECTION."
    )


@functools.lru_cache(maxsize=1)
def _potential(constants: ForceConstants) -> ForceField:
    """Kept, with its derivatives, for the next step of the job and the next point of a sweep."""
    return ForceField(
        constants.frequencies, constants.derivatives, constants.dipole, coriolis=constants.coriolis
    )


class ForceFieldOptions(Options):
    """A molecule's anharmonic force field, in mass-weighted normal modes and atomic units."""

    file: FilePath = Field(description="a VHCI input, a Gaussian log with Freq=Anharmonic, or an MCTDH .op")

    @field_validator("file")
    @classmethod
    def _readable(cls, file: Path) -> Path:
        read_force_field(file)
        return file

    def system_defaults(self) -> SystemDefaults:
        omega = [value / WAVENUMBERS_PER_HARTREE for value in read_force_field(self.file).frequencies]
        return SystemDefaults(
            len(omega), epsilon=1.0, mass=1.0, frozen_exponent=omega, units="atomic", mass_weighted=True
        )

    def build(self, setup: Setup) -> ForceField:
        constants = read_force_field(self.file)
        setup.notes.append(
            f"{self.file.name}: {len(constants.frequencies)} modes from {min(constants.frequencies):.1f} to "
            f"{max(constants.frequencies):.1f} cm⁻¹, and {len(constants.derivatives)} anharmonic terms"
        )
        setup.warnings += [f"{self.file.name}, {text}" for text in constants.warnings]
        return _potential(constants)
