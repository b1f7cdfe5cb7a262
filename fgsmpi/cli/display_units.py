"""The units in which `show`, `plot` and `compare` give results."""

from collections.abc import Sequence

from fgsmpi import JobError, Result
from fgsmpi.job.tables import checked_output_units
from fgsmpi.result import JOB_UNITS, time_unit
from fgsmpi.units.display import output_units


def wanted_units(results: Sequence[Result], flag: str | None) -> dict[str, str]:
    """The first `output.units` among the jobs, overridden by `--units`. All must be able to take them."""
    pairs = [pair.partition("=") for pair in flag.split(",")] if flag else []
    if not all(equals for _, equals, _ in pairs):
        raise JobError(f"--units {flag}: expected a list such as time=fs,energy=eV.")
    try:
        given = checked_output_units({quantity.strip(): unit for quantity, _, unit in pairs})
    except ValueError as error:
        raise JobError(f"--units: {error}") from None
    if all(time_unit(result) not in ("", JOB_UNITS) for result in results):
        return next(filter(None, map(output_units, results)), {}) | given
    if given:
        raise JobError('--units: a result has no units to convert. Its job needs system.units = "atomic".')
    return {}
