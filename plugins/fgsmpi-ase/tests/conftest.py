import pytest
from fgsmpi_ase.forces import Forces

from fgsmpi.parallel import threads

threads.default_to_one()


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def calls(monkeypatch):
    """How many geometries each batch of force calls had."""
    counts, original = [], Forces._calculate

    def counted(self, geometries, allow_failure):
        counts.append(len(geometries))
        return original(self, geometries, allow_failure)

    monkeypatch.setattr(Forces, "_calculate", counted)
    return counts
