"""python -m benchmarks [PART...]: the tables of docs/performance.md. Run nothing else beside it."""

import argparse
import subprocess
import sys

from fgsmpi.parallel import threads

PARTS = (
    "kernels",
    "sums",
    "curves",
    "two_ranks",
    "whole_runs",
    "campaigns",
    "transport",
    "bath",
    "second_order",
    "against_grids",
    "projection",
    "traffic",
    "method_error",
    "bands",
    "coupled",
)

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; all by default")
chosen = parser.parse_args().parts or PARTS
if unknown := set(chosen) - set(PARTS):
    parser.error(f"unknown: {', '.join(unknown)}")
threads.default_to_one()
for part in chosen:
    # A process each: on Linux, a child's peak memory is at least its parent's.
    subprocess.run([sys.executable, "-c", f"from benchmarks.{part} import main; main()"], check=True)
