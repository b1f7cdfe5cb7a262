"""Read a wave function from a result, a NumPy archive or a text table, told apart by their contents."""

import dataclasses
import math
import tomllib
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from fgsmpi import load
from fgsmpi.common.grid_files import read_once

from .columns import read_columns
from .headings import names_imaginary_part
from .saved_state import MOST_DIMENSIONS, SavedState


@read_once
def read_state(path: Path, name: str | None, time: float | None) -> SavedState:
    """Raises ValueError for whatever is wrong with the file."""
    with path.open("rb") as file:
        opening = file.read(6)
    if opening.startswith(b"\x89HDF"):
        return _from_result(path, name, time)
    if name is not None or time is not None:
        raise ValueError(f"name and time choose within a result, which {path.name} is not. Leave them out.")
    if opening == b"\x93NUMPY":
        raise ValueError(f"{path.name} is one array, with no grid. Use numpy.savez(file, psi=…, x1=…).")
    return _from_archive(path) if opening.startswith(b"PK\x03\x04") else _from_text(path)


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


def _from_archive(path: Path) -> SavedState:
    try:
        with np.load(path, allow_pickle=False) as archive:
            held, psi = archive.files, np.asarray(archive.get("psi", 0), complex)
            names = [f"x{axis + 1}" for axis in range(psi.ndim)]
            axes = [np.asarray(archive[name], float) for name in names if name in held]
    except (ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path.name} is no archive of numbers from numpy.savez: {error}.") from None
    if not 1 <= psi.ndim <= MOST_DIMENSIONS or len(axes) < psi.ndim:
        raise ValueError(
            f"{path.name} must hold psi, of up to {MOST_DIMENSIONS} dimensions, and x1, x2, … for its axes. "
            f"It holds {', '.join(held[:8])}. From a spreadsheet, save it as CSV."
        )
    for axis, x in enumerate(axes):
        if x.shape != (psi.shape[axis],):
            raise ValueError(
                f"in {path.name}, psi has the shape {psi.shape}, so x{axis + 1} must be a list of "
                f"{psi.shape[axis]} coordinates, not of the shape {x.shape}."
            )
    orders = [np.argsort(x) for x in axes]
    return SavedState(path.name, psi[np.ix_(*orders)], [np.sort(x) for x in axes])


def _from_text(path: Path) -> SavedState:
    """The rows may come in any order. The coordinates are the first columns that tell them apart."""
    table, heading = read_columns(path)
    rows, columns = table.shape
    for m in range(1, MOST_DIMENSIONS + 1):
        points, counts = np.unique(table[:, :m].real, axis=0, return_counts=True)
        if len(points) > rows / 2:
            break
    if columns - m not in (1, 2) or np.any(table[:, : m + (columns - m == 2) * 2].imag):
        raise ValueError(
            f"{path.name} has {columns} column(s), of which {m} seem(s) to be coordinates. "
            "Expected x1, …, Re ψ and perhaps Im ψ."
        )
    if counts.max() > 1:
        raise ValueError(
            f"{path.name} has the point {points[np.argmax(counts)].tolist()} more than once. "
            "Keep one row for each point, and save the coordinates with enough digits."
        )
    axes, indices = zip(*(np.unique(x, return_inverse=True) for x in table[:, :m].real.T), strict=True)
    shape = tuple(map(len, axes))
    if math.prod(shape) != rows:
        raise ValueError(
            f"the grid of {path.name} is uneven or has gaps: {' × '.join(map(str, shape))} different "
            f"coordinates, but {rows} rows. Give ψ at every point of an evenly spaced grid."
        )
    psi = np.empty(shape, complex)
    psi[indices] = table[:, m:] @ np.array([1, 1j])[: columns - m]
    state = SavedState(path.name, psi, axes)
    if columns - m == 2 and not names_imaginary_part(heading) and (other := _not_an_imaginary_part(state)):
        warning = (
            f"the last column of {path.name} is taken as Im ψ, but it looks like {other}. "
            "If it is, remove it. If not, head the columns x, Re, Im."
        )
        return dataclasses.replace(state, warnings=[warning])
    return state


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
