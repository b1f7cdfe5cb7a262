"""The levels of its Morse oscillator."""

import numpy as np

import fgsmpi
from fgsmpi.units.display import in_output_units

FACTORS = {"eV": 1 / 27.21138625, "amu": 1822.888486, "Å": 1 / 0.52917721, "cm^-1": 1 / 219474.6314}


def check(job, cli):
    result = in_output_units(fgsmpi.run(job))
    depth, mass = 4.62 * FACTORS["eV"], 0.9796 * FACTORS["amu"]
    harmonic = 1.867 / FACTORS["Å"] * np.sqrt(2 * depth / mass) * (np.arange(3) + 0.5)
    exact = (harmonic - harmonic**2 / (4 * depth)) / FACTORS["cm^-1"]
    np.testing.assert_allclose(result["spectrum"].peaks["energy"][:3], exact, atol=3)
    assert result.warnings == ()
