"""The compile cache."""

import numba
import numpy as np
import pytest

from fgsmpi.kernels import compiler


def double(values):
    values[0] *= 2


@pytest.fixture
def cache(monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    compiler._cache_directory.cache_clear()
    yield tmp_path / "cache"
    compiler._cache_directory.cache_clear()


def compiles_anew():
    kernel, values = compiler.Kernel(double), np.array([1.5])
    with numba.core.event.install_recorder("numba:compile") as recorder:
        kernel(values)
    assert values[0] == 3
    return bool(recorder.buffer)


def test_the_cache_is_used_does_not_grow_and_heals(cache):
    assert compiles_anew()
    files = sorted(cache.rglob("*.nb?"))
    assert not compiles_anew()
    for path in files:
        path.write_bytes(path.read_bytes()[:100])
        assert [compiles_anew(), compiles_anew()] == [True, False]
    assert sorted(cache.rglob("*.nb?")) == files


def test_no_cache_is_needed(cache):
    cache.write_text("not a folder")
    assert [compiles_anew(), compiles_anew()] == [True, True]
