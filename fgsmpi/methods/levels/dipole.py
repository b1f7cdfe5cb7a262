"""The dipole that gives the levels their infrared intensities."""

import functools

import numpy as np

from fgsmpi import Formula, JobError, Setup
from fgsmpi.common.arrays import Floats
from fgsmpi.job.definition import Job
from fgsmpi.job.unit_system import UnitSystem
from fgsmpi.plugin_api.guards import call, shaped
from fgsmpi.states.vpt2.taylor import Dipole

from .level_list import NAME


def dipole_formulas(job: Job, setup: Setup) -> list[Formula]:
    """The formulas of `levels.dipole`. They may use a formula's parameters and definitions."""
    texts, keys = job.own_tables[NAME].dipole or [], dict(job.potential.options)
    if texts and not UnitSystem.of(job.system, job.potential).atomic:
        if setup.potential.energy_unit:
            raise JobError("levels.dipole: intensities need atomic units, but this potential has its own.")
        setup.notes.append("the intensities take V to be in hartree, since the job names no units")
    keys = keys if job.potential.kind == "formula" else {}
    parameters, definitions = keys.get("parameters"), keys.get("definitions")
    try:
        return [
            Formula(text, setup.dimension, setup.epsilon, parameters, definitions=definitions)
            for text in texts
        ]
    except JobError as error:
        raise JobError(f"levels.dipole: {error}") from None


def find_dipole(formulas: list[Formula], setup: Setup) -> Dipole | None:
    """The job's formulas go before the potential's own `infrared_dipole`."""
    if formulas:
        padding = [(0, 0), (0, 3 - len(formulas))]
        return lambda x: np.pad(np.column_stack([each.value(x) for each in formulas]), padding)
    own = getattr(setup.potential.source, "infrared_dipole", None)
    return own and functools.partial(_checked, setup.potential.label, own)


def _checked(label: str, function: Dipole, x: Floats) -> Floats | None:
    returned = call(label, function, x)
    return None if returned is None else shaped(f"{label}, for its dipole,", returned, (len(x), 3), real=True)
