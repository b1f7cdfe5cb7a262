"""The built-in kinds. They register as any plugin does, and import only fgsmpi's public names."""

from fgsmpi import hookimpl

from .observables import band, fields, marginal, operators, overlap, packets, spectrum
from .potentials import force_field, formulas, table
from .samplers import file, gaussian, mixture, vibration, wkb


@hookimpl
def fgsmpi_potentials() -> dict[str, type]:
    return {
        "formula": formulas.UserFormula,
        "free": formulas.Free,
        "harmonic": formulas.Harmonic,
        "torsion": formulas.Torsion,
        "morse": formulas.Morse,
        "henon-heiles": formulas.HenonHeiles,
        "gaussian-barrier": formulas.GaussianBarrier,
        "force-field": force_field.ForceFieldOptions,
        "table": table.TableOptions,
    }


@hookimpl
def fgsmpi_samplers() -> dict[str, type]:
    return {
        "gaussian": gaussian.GaussianOptions,
        "wkb": wkb.WkbOptions,
        "mixture": mixture.MixtureOptions,
        "file": file.FileOptions,
        "vibration": vibration.VibrationOptions,
    }


@hookimpl
def fgsmpi_observables() -> dict[str, type]:
    return {
        "wavefunction": fields.WavefunctionOptions,
        "density": fields.DensityOptions,
        "current": fields.CurrentOptions,
        "norm": operators.NormOptions,
        "position": operators.PositionOptions,
        "momentum": operators.MomentumOptions,
        "energy": operators.EnergyOptions,
        "expectation": operators.ExpectationOptions,
        "marginal": marginal.MarginalOptions,
        "autocorrelation": spectrum.AutocorrelationOptions,
        "spectrum": spectrum.SpectrumOptions,
        "overlap": overlap.OverlapOptions,
        "packets": packets.PacketsOptions,
        "band": band.BandOptions,
    }
