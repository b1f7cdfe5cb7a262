"""fgs-mpi merge RESULT... --output FILE"""

import argparse
import sys
import warnings

from fgsmpi.api import merge

from .text import closing_table


def main(options: argparse.Namespace) -> int:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        result = merge(options.results, output=options.output, overwrite=options.overwrite)
    print(f"wrote {options.output}, with {result.trajectories} trajectories", file=sys.stderr)
    print(closing_table(result), flush=True)
    for warning in result.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    return 0
