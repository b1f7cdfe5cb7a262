"""It agrees with the variational solver."""

import numpy as np

import fgsmpi


def check(job, cli):
    assert cli(job).returncode == 0
    assert cli("reference", job, "--tolerance", 1e-3).returncode == 0
    levels, reference = (fgsmpi.load(f"formaldehyde-levels{end}.h5")["levels"] for end in ("", "-reference"))
    assert levels.mixed[reference.mixed].all()
    plain = ~reference.mixed
    assert np.abs(levels.value - reference.value)[plain].mean() < 10
    assert np.abs(levels.harmonic - reference.value)[plain].mean() > 30
    assert np.abs(levels.perturbative - reference.value)[:4].mean() < 6
