"""It agrees with the variational solver, as the README shows."""

import numpy as np

import fgsmpi
from support import ROOT


def check(job, cli):
    table = cli(job).stdout
    assert cli("reference", job, "--tolerance", 1e-3).returncode == 0
    levels, reference = (fgsmpi.load(f"formaldehyde-levels{end}.h5")["levels"] for end in ("", "-reference"))
    assert levels.mixed[reference.mixed].all()
    plain = ~reference.mixed
    assert np.abs(levels.value - reference.value)[plain].mean() < 10
    assert np.abs(levels.harmonic - reference.value)[plain].mean() > 30
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    for row in table.splitlines()[2:6]:
        assert " ".join(row.split()) in " ".join(readme.split())
