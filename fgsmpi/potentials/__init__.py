"""The built-in potentials. They register as a plugin's do."""

from fgsmpi import hookimpl

from . import coupled, force_field, formulas, table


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
        "coupled": coupled.CoupledOptions,
        "vibronic": coupled.VibronicOptions,
    }
