"""fgs-mpi plot RESULT..."""

import argparse
import importlib.util
import re
import sys
from pathlib import Path

from fgsmpi import JobError, RunError, load
from fgsmpi.campaign.existing import check_destination
from fgsmpi.store.files import written_aside

from .display_units import wanted_units

_FORMATS = ("png", "pdf", "svg", "jpg", "gif")


def main(options: argparse.Namespace) -> int:
    if importlib.util.find_spec("matplotlib") is None:
        raise RunError("plotting needs matplotlib. Install it, or fgs-mpi with its `plot` extra.")
    from fgsmpi.plotting.curves import some_times
    from fgsmpi.plotting.figure import animate, draw
    from fgsmpi.plotting.maps import grid_axes
    from fgsmpi.plotting.measured import read_measured
    from fgsmpi.plotting.sources import over_wavelengths, read_sources

    output = check_destination(options.output or Path(f"{options.results[0].stem}.png"))
    extension = output.suffix.lower().removeprefix(".")
    if extension not in _FORMATS:
        raise JobError(f"--output {output}: the name must end in one of .{', .'.join(_FORMATS)}.")
    if options.measured and extension == "gif":
        raise JobError("--measured is for a still picture. Write a .png, .pdf or .svg.")
    measured = options.measured and read_measured(options.measured)
    results = [load(path) for path in options.results]
    units, in_nanometres = re.subn(r"\benergy\s*=\s*nm\b", "energy=eV", options.units or "")
    sources = read_sources(options.results, results, wanted_units(results, units))
    sources = list(map(over_wavelengths, sources)) if in_nanometres else sources
    try:
        with written_aside(output) as aside:
            if extension == "gif":
                animate(sources, aside)
            else:
                draw(sources, measured=measured).savefig(aside, format=extension)
    except OSError as error:
        raise JobError(f"cannot write {output}: {error.strerror}.") from None
    for name, observation in results[0].items() if extension != "gif" else ():
        drawn = len(some_times(observation, None)) if grid_axes(observation) and observation.value.size else 0
        count = len(observation.time)
        if 0 < drawn < count:
            print(
                f"{name}: drew {drawn} of its {count} times. An --output that ends in .gif animates them.",
                file=sys.stderr,
            )
    for remark in dict.fromkeys(measured.remarks if measured else ()):
        print(remark, file=sys.stderr)
    print(f"wrote {output}", file=sys.stderr)
    return 0
