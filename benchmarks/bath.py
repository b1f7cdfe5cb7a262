"""estimator = "mixed": its errors through a revival, and its time in a large bath. And a marginal's cost."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tests import baths
from tests.driving import example, run
from tests.problems import two_slits_in_eight_dimensions

from .timing import print_table, process


def _rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _cases() -> Iterator[tuple[str, Any, Any]]:
    for friction, quanta in ((0.002, 3), (0.006, 4)):
        modes = baths.ohmic_modes(20, friction)
        yield (
            f"20 oscillators, friction {friction}",
            baths.ohmic_job(*modes),
            baths.ohmic_moments(*modes, quanta),
        )
    for coupling in (0.01, 0.03):
        yield f"two quartic modes, {coupling}", baths.quartic_job(coupling), baths.quartic_moments(coupling)
    modes = np.array([0.8, 0.9]), np.full(2, 0.014)
    for warmth in (0, 1):
        job = baths.ohmic_job(*modes, 64)
        job["initial"]["temperature"] = [0, warmth, warmth]
        yield f"two oscillators, kT = {warmth}", job, baths.ohmic_moments(*modes, 14, warmth)


def _error_rows() -> Iterator[list[Any]]:
    for name, job, (expected, _) in _cases():
        results = _, mixed = run(baths.classical(job)), run(job)
        errors = [_rms(result["position"].value[:, 0] - expected) for result in results]
        signs = (mixed.diagnostics[sign][-1] for sign in ("area_kept", "phase_error"))
        yield [name, *errors, _rms(mixed["position"].stderr[:, 0]), *signs, "yes" if mixed.warnings else "no"]


def _size_rows() -> Iterator[list[Any]]:
    for count in (300, 600, 900):
        done = process(baths.ohmic_job(*baths.ohmic_modes(count, 0.002), groups=8), ranks=2)
        yield [count, done.result.trajectories, done.seconds, "", ""]
    done = process(example("morse-in-a-bath"), ranks=2)
    bars = done.result["position"].stderr[:, 0]
    yield ["`jobs/morse-in-a-bath.toml`", done.result.trajectories, done.seconds, _rms(bars), bars.max()]


def _marginal_rows() -> Iterator[list[Any]]:
    job = two_slits_in_eight_dimensions(16384)
    turns = [[process(job), process(job | {"observe": [{"kind": "position"}]})] for _ in range(3)]
    whole = np.min([[done.seconds for done in turn] for turn in turns], axis=0)
    pairs = np.min([[done.result.timings["pairs"] for done in turn] for turn in turns], axis=0)
    for name, (marginal, position) in (("the whole command", whole), ("its pair sums", pairs)):
        yield [name, marginal, position, marginal / position]


def main() -> None:
    head = ["the other axes", "classical", "mixed", "its error bar", "`area_kept`", "`phase_error`", "warned"]
    print_table("The rms error of ⟨x⟩ over 25 periods", head, _error_rows())
    head = ["oscillators", "M", "seconds on 2 ranks", "rms error bar", "largest"]
    print_table("A Morse mode in a bath", head, _size_rows())
    head = ["", "marginal, s", "position, s", "ratio"]
    print_table("Two slits in eight dimensions", head, _marginal_rows())
