"""The compile cache."""

import os
import subprocess
import sys

import numpy as np
import pytest

from fgsmpi.jit import code
from fgsmpi.jit.target import WIDTH
from support import ROOT


@pytest.fixture
def cache(monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def compiles_anew(factor=2.0, length=WIDTH):
    emitted, values = [], np.full(length, 1.5)

    def scale(code, data):
        emitted.append(True)
        for offset in code.range(0, data[0].shape[0], WIDTH):
            data[0][offset] *= data[1]

    assert code.Routine(scale, (values, factor), [])() == 0
    assert values.tolist() == [1.5 * factor] * length
    return bool(emitted)


def test_the_cache_is_used_does_not_grow_and_heals(cache):
    assert [compiles_anew(), compiles_anew()] == [True, False]
    (path,) = cache.glob("*/*/*")
    whole = path.read_bytes()
    for damaged in (b"", whole[:100], whole[:-1] + b"?"):
        path.write_bytes(damaged)
        assert [compiles_anew(), compiles_anew()] == [True, False]
    assert list(cache.glob("*/*/*")) == [path]


def test_other_constants_and_shapes_get_code_of_their_own(cache):
    assert all([compiles_anew(), compiles_anew(factor=3.0), compiles_anew(length=3 * WIDTH)])


def test_no_cache_is_needed(cache):
    cache.write_text("not a folder")
    assert [compiles_anew(), compiles_anew()] == [True, True]


def test_a_warm_cache_serves_when_it_is_read_only(cache, monkeypatch):
    def refuse(*arguments, **options):
        raise PermissionError

    assert compiles_anew()
    # Permissions do not bind the superuser.
    for method in ("mkdir", "write_bytes", "replace", "unlink"):
        monkeypatch.setattr(type(cache), method, refuse)
    assert [compiles_anew(), compiles_anew(3.0), compiles_anew(3.0)] == [False, True, True]


def test_a_run_on_the_plainest_processor_and_without_numba_gives_the_same_number():
    script = f"""import sys; sys.modules["numba"] = None
import fgsmpi
settings = {{"sampling.trajectories": 256, "potential": {{"kind": "henon-heiles"}}}}
print(fgsmpi.run("{ROOT}/jobs/example5.toml", overrides=settings)["position"].value.sum())"""
    numbers = [
        float(subprocess.check_output([sys.executable, "-c", script], env=os.environ | target, timeout=120))
        for target in ({}, {"NUMBA_CPU_NAME": "generic"})
    ]
    assert numbers[1] == pytest.approx(numbers[0], rel=1e-10)
