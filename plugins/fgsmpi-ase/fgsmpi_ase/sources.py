"""Where a molecule's surface comes from, the geometry file's own Hessian or a calculator, in words."""

import contextlib
from pathlib import Path
from typing import Any

from .calculation import Calculation
from .calculators import DEFAULT_METHODS
from .formats import read_calculation

_NO_THEORY = ("accuracy", "verbosity", "charge", "multiplicity", "mult", "max_cycle", "conv_tol_grad")


def hessian_in(path: Path, may_lack_it: bool = False) -> Calculation:
    try:
        found = read_calculation(path)
    except ValueError as error:
        raise ValueError(f"cannot read the geometry {path}: {error}") from error
    if found is None or (found.hessian is None and not may_lack_it):
        raise ValueError(
            f"{path.name} has no Hessian: no 'Cartesian Force Constants', or whole table of normal modes. "
            "Give the file of a frequency job, or name a calculator."
        )
    return found


def refuse_other_state(path: Path, own: Calculation, charge: int | None, multiplicity: int | None) -> None:
    stated = own.atoms.info
    for name, value in (("charge", charge), ("multiplicity", multiplicity)):
        if value not in (None, stated.get(name, value)):
            state = " and ".join(
                f"{key} {stated[key]}" for key in ("charge", "multiplicity") if key in stated
            )
            raise ValueError(
                f"the Hessian of {path.name} is for {state}. Leave out the job's own, or name a calculator."
            )


def has_hessian_for(path: Path, charge: int | None, multiplicity: int | None) -> bool:
    with contextlib.suppress(ValueError, OSError):
        refuse_other_state(path, hessian_in(path), charge, multiplicity)
        return True
    return False


def file_notes(path: Path, own: Calculation) -> list[str]:
    level = own.theory.name if own.theory else "a level of theory that it does not state"
    notes = [f"source: the Hessian of {path.name}, at {level}; no calculator is used"]
    notes += [f"{path.name} {text}" for text in own.notes]
    consequences = {
        "energy, so a band needs its origin": own.energy,
        "gradient, so its geometry is taken to be a minimum": own.gradient,
        "dipole derivatives, so there are no intensities": own.dipole_derivatives,
    }
    return notes + [f"{path.name} has no {text}" for text, value in consequences.items() if value is None]


def settings_of(name: str, arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments that decide a calculator's zero of energy, with its defaults."""
    settings = DEFAULT_METHODS.get(name, {}) | arguments
    return {key: value for key, value in settings.items() if key not in _NO_THEORY}


def calculator_name(name: str, arguments: dict[str, Any]) -> str:
    listed = ", ".join(f"{key} = {value}" for key, value in settings_of(name, arguments).items())
    return f"{name} ({listed})" if listed else name


def passed_over(path: Path, calculator: str, surface: str | None) -> str:
    """The warning for a program's output whose own state a calculator replaces by default."""
    own = read_calculation(path)
    level = f" at {own.theory.name}" if own and own.theory else ""
    if own is None or own.hessian is None:
        cause = "No Hessian, or whole table of normal modes, could be read from it."
    elif surface != "harmonic":
        cause = 'For the Hessian and the energy of the file, set surface = "harmonic".'
    else:
        cause = "For its own Hessian, leave out the job's arguments, frame, charge and multiplicity."
    return (
        f"{path.name} is a calculation{level}, but only its geometry is used. The surface is another one, "
        f"the ground state of the default calculator, {calculator}. {cause} If you mean that calculator, "
        'say calculator = "tblite".'
    )
