"""python -m benchmarks.levels FOLDER: fundamentals of published force fields, with the default settings.

FOLDER holds the files that docs/validation.md names. They are other people's, and no part of this project.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from fgsmpi.parallel import threads
from fgsmpi.potentials.force_field import read_force_field
from tests.driving import Document, exact, run

from .timing import print_table, process

_ACETONITRILE = [360.99, 360.99, 900.66, 1034.13, 1034.13, 1388.97, 1483.22, 1483.22]
_ETHYLENE = [819.99, 926.33, 941.65, 1017.45, 1222.16, 1341.95, 1438.31, 1622.78]
# The lowest fundamentals, in cm⁻¹. None asks for the variational solver.
KNOWN = {
    "water-g09.log": None,
    "hod-g09.log": None,
    "formaldehyde.inp": None,
    "formaldehyde-g16.log": None,
    "acetonitrile.inp": _ACETONITRILE,
    "ch3cn.op": _ACETONITRILE,
    "ethylene.inp": [*_ETHYLENE, 2978.02, 3016.73, 3071.18, 3091.40],
    "ethylene_oxide.inp": [792.7, 821.9, 878.3, 1017.2, 1121.2, 1123.7],
    "naphthalene.inp": [164.6, 178.8, 356.0, 388.6],
}


def job(file: Path, lowest: int | None = None) -> Document:
    """For all fundamentals, or for those of the softest modes."""
    frequencies = read_force_field(file).frequencies
    states = np.eye(len(frequencies), dtype=int)[np.argsort(frequencies, kind="stable")[:lowest]].tolist()
    return {"potential": {"kind": "force-field", "file": str(file)}, "levels": {"states": states}}


def mean_error(values: np.ndarray, known: Any) -> float:
    return float(np.abs(np.sort(values) - np.sort(known)).mean())


def accuracy(file: Path, seeds: int) -> list[object]:
    known = KNOWN[file.name] or exact(job(file))["levels"].value
    runs = [run(job(file, len(known)), {"sampling.seed": seed})["levels"] for seed in range(seeds)]
    first, lost = runs[0], max(np.isnan(levels.value).sum() for levels in runs)
    # As in the table of a run, a perturbative level stands in for one that is lost.
    errors = [
        mean_error(np.where(np.isnan(each.value), each.perturbative, each.value), known) for each in runs
    ]
    ours = f"{min(errors):.1f} to {max(errors):.1f}" + f" (up to {lost} not given)" * bool(lost)
    harmonic, second = (f"{mean_error(values, known):.1f}" for values in (first.harmonic, first.perturbative))
    return [
        f"`{file.name}`",
        len(first.mode),
        len(known),
        harmonic,
        ours if lost < len(known) else "none",
        second,
    ]


def perturbative_seconds(file: Path) -> float:
    return float(
        process(job(file), command="reference", flags=["--solver", "perturbative"]).result.timings["solve"]
    )


def cold_seconds(file: Path) -> float:
    with tempfile.TemporaryDirectory() as empty:
        return process(job(file), ranks=2, cache=empty).seconds


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.levels", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--only", choices=["accuracy", "times"])
    options = parser.parse_args()
    folder = options.folder.resolve()
    threads.default_to_one()
    if options.only != "times":
        print_table(
            "Mean absolute errors of the fundamentals, in cm⁻¹",
            ["file", "m", "levels", "harmonic", f"trajectories, {options.seeds} seeds", "perturbative"],
            (accuracy(folder / name, options.seeds) for name in KNOWN),
        )
    if options.only != "accuracy":
        names = ("acetonitrile.inp", "ethylene.inp", "ethylene_oxide.inp", "naphthalene.inp")
        print_table(
            "Seconds for all fundamentals",
            ["file", "a run on two ranks, with compilation", "the perturbative solver"],
            (
                [f"`{name}`", cold_seconds(folder / name), perturbative_seconds(folder / name)]
                for name in names
            ),
        )


if __name__ == "__main__":
    main()
