"""The commands and their flags."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from fgsmpi.errors import suggestion
from fgsmpi.parallel.launch import launched
from fgsmpi.version import __version__

from .status import WRONG_JOB, let_rank_zero_speak

COMMANDS = {
    "check": "validate a job; estimate its memory and time",
    "show": "a result's values ± errors, diagnostics and job",
    "plot": "draw one result, or several over each other",
    "reference": "solve the same job exactly, into the same layout",
    "compare": "the differences between two results, beside their error bars",
    "merge": "pool results of one job that differ in seed",
    "plugins": "what is registered, from where, with its keys",
}
_EPILOG = "\n".join(
    [
        "other commands (each has --help):",
        *(f"  fgs-mpi {name:<10} {text}" for name, text in COMMANDS.items()),
        "",
        "exit status: 0 done; 1 failed; 2 wrong job or command line; 75 stopped early, with a checkpoint",
    ]
)


class _Parser(argparse.ArgumentParser):
    """Speaks on one rank only."""

    def _print_message(self, message: str, file: Any = None) -> None:
        if not launched()[1]:
            super()._print_message(message, file)

    def error(self, message: str) -> NoReturn:
        let_rank_zero_speak()
        self.exit(WRONG_JOB, f"{self.prog}: {message}. See {self.prog} --help.\n")


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    command = arguments[0] if arguments and arguments[0] in (*COMMANDS, "run") else ""
    parser = _Parser(
        prog=f"fgs-mpi {command}".strip(),
        description=COMMANDS.get(command, "Run a job by Frozen Gaussian Sampling: [mpirun -n N] fgs-mpi JOB"),
        epilog=None if command in COMMANDS else _EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.set_defaults(command=command or "run")
    _add_flags(parser, command or "run")
    options, extra = parser.parse_known_args(arguments[bool(command) :])
    if extra:
        mistyped = not command and not extra[0].startswith("-") and not options.job.exists()
        if mistyped:
            parser.error(
                f"{options.job} is not a command. {suggestion(str(options.job), COMMANDS)}".rstrip(".")
            )
        parser.error(f"unrecognised arguments: {' '.join(extra)}")
    return options


def _add_flags(parser: argparse.ArgumentParser, command: str) -> None:
    add = parser.add_argument
    if command in ("run", "check", "reference"):
        add("job", type=Path, metavar="JOB", help="a job file (TOML)")
        add(
            "--set",
            action="append",
            default=[],
            metavar="KEY=VALUE",
            help="override a key, as in time.stop=2",
        )
        add("--index", type=int, metavar="K", help="only point K of a sweep, counted from 0")
    if command in ("run", "reference"):
        add("--output", type=Path, metavar="FILE", help="the result file")
        add("--overwrite", action="store_true", help="replace what is there, once the new result is whole")
        add("--quiet", action="store_true", help="print only warnings and errors")
    if command in ("show", "plot"):
        add("--units", metavar="LIST", help="in place of the job's output.units, as in time=fs,energy=eV")
    if command == "run":
        add("--walltime", metavar="T", help="checkpoint and stop before this much time: 30m, 2h, 01:30:00")
        add("--version", action="version", version=f"fgs-mpi {__version__}")
    elif command == "check":
        add("--ranks", type=int, default=1, metavar="N", help="estimate for N ranks")
    elif command == "reference":
        add("--solver", metavar="NAME", help="one of the method's; by default, the one that fits the job")
        add(
            "--tolerance",
            type=float,
            metavar="E",
            help="the split-step solver's L² error (default: 1e-4), or the variational one's in "
            "quanta of the fastest mode (2e-6)",
        )
    elif command == "show":
        add("result", type=Path, metavar="RESULT")
        add("--csv", metavar="NAME", help="print one observable, or diagnostics, as CSV")
    elif command == "plot":
        add("results", type=Path, nargs="+", metavar="RESULT")
        add(
            "--output",
            type=Path,
            metavar="FILE",
            help=".png, .pdf or .svg; .gif animates (default: RESULT.png)",
        )
        add(
            "--measured",
            type=Path,
            metavar="FILE",
            help="a spectrum to draw too: two columns, in eV, cm^-1 or nm",
        )
    elif command == "compare":
        add("results", type=Path, nargs=2, metavar="RESULT")
    elif command == "merge":
        add("results", type=Path, nargs="+", metavar="RESULT")
        add("--output", type=Path, required=True, metavar="FILE", help="the pooled result")
        add("--overwrite", action="store_true", help="replace what is there")
    elif command == "plugins":
        add("kind", nargs="?", metavar="KIND", help="potentials, samplers, observables, or one kind's name")
        add("--plugin", action="append", default=[], metavar="FILE", help="also register this file or module")
