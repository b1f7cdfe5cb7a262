"""Classical transport: its accuracy and time in hundreds of dimensions, and a revival that it misses."""

from collections.abc import Iterator
from typing import Any

from tests.driving import exact, example, run
from tests.problems import relative_error, revival, turned_morse_modes

from .timing import print_table, process


def _dimension_rows() -> Iterator[list[Any]]:
    for dimension in (30, 300):
        job, expected = turned_morse_modes(dimension)
        done = process(job, ranks=2)
        error = relative_error(done.result["position"].value, expected)
        yield [f"{dimension} Morse modes, all coupled", f"{error:.3%}", done.seconds]
    chain = example("classical-chain")
    yield ["jobs/classical-chain.toml: 300 axes", "", min(process(chain, ranks=2).seconds for _ in range(3))]


def _revival_rows() -> Iterator[list[Any]]:
    job = revival()
    columns = [run(job, {"sampling.estimator": name})["position"] for name in ("unbiased", "classical")]
    expected = exact(job, tolerance=3e-3)["position"]
    for index, time in enumerate(expected.time):
        found = [f"{column.value[index, 0]:.3f} ± {column.stderr[index, 0]:.3f}" for column in columns]
        yield [f"{time:.1f}", f"{expected.value[index, 0]:.3f}", *found]


def main() -> None:
    head = ["job, with M = 16384 and 100 steps", "largest error of ⟨x⟩", "seconds on 2 ranks"]
    print_table("Classical transport", head, _dimension_rows())
    print_table("⟨x⟩ through a revival", ["t", "exact", "pair sums", "classical"], _revival_rows())
