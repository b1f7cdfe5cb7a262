"""Read a wave function from a result, a NumPy archive or a text table, told apart by their contents."""

import dataclasses
import math
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from fgsmpi import load, read_text
from fgsmpi.common.columns import read_rows
from fgsmpi.common.grid_files import MOST_DIMENSIONS, read_archive, read_once, rows_on_grid
from fgsmpi.common.headings import axis_order, is_atomic

from .saved_state import SavedState
from .state_columns import density_in, names_imaginary_part, read_heading

_COLUMNS = "x1, …, Re ψ and perhaps Im ψ"


@read_once
def read_state(path: Path, name: str | None, time: float | None) -> SavedState:
    """Raises ValueError for whatever is wrong with the file."""
    with path.open("rb") as file:
        if file.read(4) == b"\x89HDF":
            return _from_result(path, name, time)
    if name is not None or time is not None:
        raise ValueError(f"name and time choose within a result, which {path.name} is not. Leave them out.")
    return SavedState(path.name, *archive) if (archive := read_archive(path, "psi")) else _from_text(path)


def _is_psi_of_x(observation: Any) -> bool:
    return observation.kind == "wavefunction" and not any(name[0] == "p" for name in observation.axes)


def _from_result(path: Path, name: str | None, time: float | None) -> SavedState:
    result = load(path)
    names = [key for key, observation in result.items() if _is_psi_of_x(observation)]
    if not names:
        raise ValueError(f'{path.name} holds no ψ(x). Run its job again, and observe kind = "wavefunction".')
    name = name or ("wavefunction" if len(names) > 1 else names[0])
    if name not in names:
        raise ValueError(f"name must be one of the wavefunctions of {path.name}: {', '.join(names)}.")
    if not result.complete:
        raise ValueError(f"the run of {path.name} is unfinished. Finish it first.")
    observation = result[name]
    if observation.slices or observation.value.ndim - 1 > MOST_DIMENSIONS:
        raise ValueError(
            f"{name} in {path.name} must be the whole of ψ, with no axis sliced, "
            f"in up to {MOST_DIMENSIONS} dimensions."
        )
    times = observation.time
    index = -1 if time is None else int(np.argmin(np.abs(times - time)))
    if time is not None and not math.isclose(times[index], time, rel_tol=1e-6, abs_tol=1e-9 * times[-1]):
        raise ValueError(f"{path.name} has no ψ at time = {time:g}. The nearest is at {times[index]:.9g}.")
    psi = observation.value[index]
    return SavedState(
        f"{path.name} at t = {times[index]:.6g}",
        psi,
        list(observation.axes.values())[1:],
        tomllib.loads(result.job),
        float(np.linalg.norm(observation.stderr[index]) / (np.linalg.norm(psi) or 1)),
        # Among them is that of a coarse grid, on which a fast packet looks just like a slow one.
        [f"the run that computed ψ₀ warned: {text}" for text in result.warnings if f"'{name}'" in text],
    )


def _from_text(path: Path) -> SavedState:
    """The rows may come in any order. The coordinates are the first columns that tell them apart."""
    table, titles, numbered = read_rows(path.name, read_text(path), _COLUMNS)
    rows, columns = table.shape
    for m in range(1, MOST_DIMENSIONS + 1):
        if len(np.unique(table[:, :m].real, axis=0)) > rows / 2:
            break
    if columns - m not in (1, 2) or np.any(table[:, : m + (columns - m == 2) * 2].imag):
        raise ValueError(
            f"{path.name} has {columns} column(s), of which {m} seem(s) to be coordinates. "
            f"Expected {_COLUMNS}."
        )
    heading = read_heading(path.name, titles, columns, numbered, m)
    order = axis_order(path.name, [name for name, _ in heading[:m]], titles * (m > 1)) or range(m)
    psi = table[:, m:] @ np.array([1, 1j])[: columns - m]
    state = SavedState(path.name, *rows_on_grid(path, table[:, order].real, psi, _COLUMNS))
    warnings = []
    if columns - m == 2 and not names_imaginary_part(heading) and (other := _not_an_imaginary_part(state)):
        warnings.append(
            f"the last column of {path.name} is taken as Im ψ, but it looks like {other}. "
            "If it is, remove it. If not, head the columns x, Re, Im."
        )
    if not heading and (title := density_in(titles)):
        warnings.append(
            f"{path.name} is titled {title[:60]!r}, but is taken as ψ itself. If so, head it x, psi."
        )
    unit = next((unit for _, unit in heading[:m] if unit and not is_atomic(unit)), "")
    return dataclasses.replace(state, warnings=warnings, length_unit=unit)


def _not_an_imaginary_part(state: SavedState) -> str | None:
    """What else programs write beside a real ψ, if Im ψ looks like that."""
    first, second = state.psi.real.ravel(), state.psi.imag.ravel()
    for name, values in (("|ψ|²", first**2), ("|ψ|", np.abs(first))):
        if np.abs(second - values).max() < 1e-3 * values.max():
            return name
    # An eigensolver's states are orthonormal, as sums or as integrals.
    products = np.array([first @ first, second @ second, first @ second])
    if any(np.allclose(products * volume, [1, 1, 0], atol=2e-3) for volume in (1, state.spacing.prod())):
        return "a second state"
    return None
