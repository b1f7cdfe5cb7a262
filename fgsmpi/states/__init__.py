"""The built-in initial states. They register as a plugin's do."""

from fgsmpi import hookimpl

from . import file, gaussian, mixture, vibration, wkb


@hookimpl
def fgsmpi_samplers() -> dict[str, type]:
    return {
        "gaussian": gaussian.GaussianOptions,
        "wkb": wkb.WkbOptions,
        "mixture": mixture.MixtureOptions,
        "file": file.FileOptions,
        "vibration": vibration.VibrationOptions,
    }
