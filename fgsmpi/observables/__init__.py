"""The built-in observables. They register as a plugin's do."""

from fgsmpi import hookimpl

from . import bands, fields, marginal, operators, overlap, packets, population, spectrum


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
        "population": population.PopulationOptions,
        **bands.KINDS,
    }
