"""python -m benchmarks.paper: prints the tables of docs/validation.md, and writes the figures."""

import argparse
from pathlib import Path

from . import accuracy, figures, printed, tables

parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
parser.add_argument(
    "--output", type=Path, default=Path("out"), help="a folder for the figures (default: out)"
)
folder = parser.parse_args().output
folder.mkdir(parents=True, exist_ok=True)

accuracy.main()
figures.convergence({name: tables.sampling_errors(name) for name in printed.SAMPLING_ERRORS}, folder)
tables.example_5()
figures.example_2(folder)
figures.example_3(folder)
print(f"\nThe figures are in {folder}.")
