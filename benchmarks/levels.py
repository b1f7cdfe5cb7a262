"""python -m benchmarks.levels FOLDER: fundamentals of published force fields, with the default settings.

FOLDER holds the files that docs/validation.md names. They are other people's, and no part of this project.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from fgsmpi.builtin.potentials.force_field import read_force_field
from fgsmpi.parallel import threads
from tests.driving import Document, exact, run

from .timing import print_table, process

_ACETONITRILE = [360.99, 360.99, 900.66, 1034.13, 1034.13, 1388.97, 1483.22, 1483.22]
# The zero point and the lowest fundamentals, in cm⁻¹. None asks for the variational solver.
KNOWN = {
    "water-g09.log": None,
    "formaldehyde.inp": None,
    "acetonitrile.inp": (9837.41, _ACETONITRILE),
    "ch3cn.op": (9837.41, _ACETONITRILE),
    "ethylene_oxide.inp": (12461.48, [792.7, 821.9, 878.3, 1017.2, 1121.2, 1123.7]),
}
NAPHTHALENE = [164.6, 178.8, 356.0, 388.6]


def job(file: Path, lowest: int | None = None) -> Document:
    """For all fundamentals, or for those of the softest modes."""
    frequencies = read_force_field(file).frequencies
    states = np.eye(len(frequencies), dtype=int)[np.argsort(frequencies, kind="stable")[:lowest]].tolist()
    return {"potential": {"kind": "force-field", "file": str(file)}, "levels": {"states": states}}


def mean_error(values: np.ndarray, known: list[float]) -> str:
    return f"{np.abs(np.sort(values) - known).mean():.1f}"


def accuracy(file: Path, seeds: int) -> list[object]:
    if (known := KNOWN[file.name]) is None:
        solved = exact(job(file))["levels"]
        known = solved.zero_point, sorted(solved.value)
    zero_point, fundamentals = known
    runs = [run(job(file, len(fundamentals)), {"sampling.seed": seed})["levels"] for seed in range(seeds)]
    first, errors = runs[0], sorted((mean_error(levels.value, fundamentals) for levels in runs), key=float)
    return [
        f"`{file.name}`",
        len(first.mode),
        len(fundamentals),
        mean_error(first.harmonic, fundamentals),
        mean_error(first.value, fundamentals),
        f"{errors[0]} to {errors[-1]}",
        f"{first.zero_point - zero_point:+.0f}",
    ]


def naphthalene(file: Path) -> list[list[object]]:
    plain = run(job(file, len(NAPHTHALENE)))["levels"]
    scaled = run(job(file, len(NAPHTHALENE)), {"levels.action_scale": 0.03})["levels"]
    rows = {
        "VHCI": [f"{value:.1f}" for value in NAPHTHALENE] + [""],
        "harmonic": [f"{value:.1f}" for value in plain.harmonic] + [mean_error(plain.harmonic, NAPHTHALENE)],
        "the defaults": [f"{count} of 32 escape" for count in plain.escaped] + [""],
        "`action_scale = 0.03`": [
            *map("{:.1f} ± {:.1f}".format, scaled.value, scaled.stderr),
            mean_error(scaled.value, NAPHTHALENE),
        ],
    }
    return [[name, *cells] for name, cells in rows.items()]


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
            [
                "file",
                "m",
                "levels",
                "harmonic",
                "fgs-mpi",
                f"over {options.seeds} seeds",
                "the zero point's error",
            ],
            (accuracy(folder / name, options.seeds) for name in KNOWN),
        )
        head = ["", "first", "second", "third", "fourth", "mean error"]
        print_table(
            "Naphthalene's lowest fundamentals, in cm⁻¹", head, naphthalene(folder / "naphthalene.inp")
        )
    if options.only != "accuracy":
        names = ("acetonitrile.inp", "ethylene_oxide.inp", "naphthalene.inp")
        rows = ([f"`{name}`", cold_seconds(folder / name)] for name in names)
        print_table(
            "All fundamentals on two ranks: the whole command, compilation included",
            ["file", "seconds"],
            rows,
        )


if __name__ == "__main__":
    main()
