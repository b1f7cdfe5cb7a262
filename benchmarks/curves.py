"""Jobs that are mostly pair sums: curves of expectation values, and the energy of a V that is no polynomial.

`python -m benchmarks.curves COMMIT` times that commit of this repository too, in turns with today's program.
"""

import compileall
import io
import os
import re
import subprocess
import sys
import tarfile
import tempfile
import time
import tomllib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import tomli_w

import fgsmpi
from fgsmpi.job.overrides import with_values
from fgsmpi.parallel import threads
from tests.driving import Document

from .sums import torsion_job
from .timing import ROOT, print_table

_TURNS, _ENOUGH_SECONDS = 5, 10


def curves_job(dimension: int) -> Document:
    return {
        "system": {"epsilon": 0.01},
        "potential": {"kind": "henon-heiles"},
        "initial": {"kind": "gaussian", "position": [0.5] * dimension},
        "time": {"stop": 10, "step": 0.1},
        "observe": [{"kind": "position", "every": 0.1}, {"kind": "energy", "every": 0.1}],
    }


def _tutorial_job() -> Document:
    text = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(encoding="utf-8"), re.S)[0]
    return with_values(tomllib.loads(text), {"sampling.trajectories": 65536})


def _seconds(source: Path, job: Document, command: str, phase: str | None) -> float:
    """Of the whole command, or of one phase, by the package in the folder `source`."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job.toml").write_text(tomli_w.dumps(job), encoding="utf-8")
        arguments, start = [sys.executable, "-m", "fgsmpi", command, "job.toml"], time.perf_counter()
        environment = os.environ | {"PYTHONPATH": str(source)}
        done = subprocess.run(arguments, cwd=folder, env=environment, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(done.stderr)
        return fgsmpi.load(Path(folder, "job.h5")).timings[phase] if phase else time.perf_counter() - start


def _best(
    sources: Sequence[Path], job: Document, command: str = "run", phase: str | None = None
) -> list[float]:
    """Each source's best time. A slow one takes fewer turns."""
    times: list[list[float]] = [[] for _ in sources]
    for _ in range(_TURNS):
        for source, own in zip(sources, times, strict=True):
            if sum(own) < _ENOUGH_SECONDS:
                own.append(_seconds(source, job, command, phase))
    return [min(own) for own in times]


def _rows(sources: Sequence[Path]) -> Iterator[tuple[str, list[float]]]:
    yield "⟨x⟩ and ⟨H⟩ at 101 times, m = 2, s", _best(sources, curves_job(2))
    yield "the same by `fgs-mpi reference`, s", _best(sources, curves_job(2), "reference")
    yield "⟨x⟩ and ⟨H⟩ at 101 times, m = 3, s", _best(sources, curves_job(3))
    yield "the tutorial's job with M = 65536, s", _best(sources, _tutorial_job())
    energy, position = (
        _best(sources, torsion_job(6, 16384) | {"observe": [{"kind": kind}]}, phase="pairs")
        for kind in ("energy", "position")
    )
    ratios = [each / other for each, other in zip(energy, position, strict=True)]
    yield "the pair sums of `energy` over those of `position`, for `torsion` at m = 6", ratios


def main(commit: str | None = None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        sources, head = [ROOT], ["work", "today"]
        if commit:
            archive = subprocess.check_output(["git", "archive", commit, "fgsmpi"], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(folder)
            sources, head = [*sources, Path(folder)], [*head, commit, "gain"]
        for source in sources:
            compileall.compile_dir(source / "fgsmpi", quiet=1)
        rows: Iterator[list[Any]] = (
            [label, ours, *others, *(f"{other / ours:.1f}×" for other in others)]
            for label, (ours, *others) in _rows(sources)
        )
        print_table("Curves of expectation values", head, rows)


if __name__ == "__main__":
    threads.default_to_one()
    main(*sys.argv[1:2])
