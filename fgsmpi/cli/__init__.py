"""The command line. Each command is a module, imported only when it runs."""

import codecs
import gc
import importlib
import os
import signal
import sys
from collections.abc import Sequence
from typing import Any

from fgsmpi.parallel import threads
from fgsmpi.parallel.launch import launched

from .arguments import parse
from .status import FAILED, report_failure

_SPELLINGS = {
    "±": "+/-",
    "²": "^2",
    "⁻": "^-",
    "¹": "1",
    "ψ": "psi",
    "ε": "epsilon",
    "…": "...",
    "×": "x",
    "◀": "<-",
}


def _spell(error: Any) -> tuple[str, int]:
    """For a terminal or a log that is not in UTF-8."""
    return _SPELLINGS.get(error.object[error.start], "?"), error.start + 1


def _spare_the_file_system() -> None:
    """Thousands of ranks start at once, so each needless look at a file counts."""
    # pydantic would search every installed package for plugins of its own.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    # Python would look for every module beside the command first.
    if os.path.basename(sys.argv[0]) == "fgs-mpi" and sys.path[0] == os.path.dirname(sys.argv[0]):
        del sys.path[0]


def _drop_unwritable_output() -> None:
    """Python would try it again at exit, and complain."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def main(arguments: Sequence[str] | None = None) -> int:
    threads.default_to_one()
    _spare_the_file_system()
    # Importing and compiling make millions of objects that stay; searching them for cycles is wasted time.
    gc.set_threshold(200_000, 20)
    codecs.register_error("fgsmpi.spell", _spell)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="fgsmpi.spell")
    options = parse(sys.argv[1:] if arguments is None else arguments)
    if options.command != "run" and launched()[1]:
        return 0  # Only a run has work for more than one rank.
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that half-written files are removed
    try:
        status: int = importlib.import_module(f"{__name__}.{options.command}").main(options)
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        return 0
    except KeyboardInterrupt:
        return FAILED
    except Exception as error:
        return report_failure(error, getattr(options, "job", None))
    finally:
        _drop_unwritable_output()
        gc.freeze()  # Likewise at exit.
