"""The hooks. Each maps the names that jobs use to the classes that hold their keys."""

from fgsmpi import hookimpl

from .detector import DetectorOptions
from .eckart import EckartOptions
from .number_state import NumberStateOptions
from .transmission import TransmissionOptions


@hookimpl
def fgsmpi_potentials() -> dict[str, type]:
    return {"eckart": EckartOptions}


@hookimpl
def fgsmpi_samplers() -> dict[str, type]:
    return {"number-state": NumberStateOptions}


@hookimpl
def fgsmpi_observables() -> dict[str, type]:
    return {"detector": DetectorOptions, "transmission": TransmissionOptions}
