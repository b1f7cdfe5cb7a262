"""The compile cache, the settings, and a system that forbids compiled code."""

import ctypes
import os
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest

from fgsmpi.jit import cache as kernel_cache
from fgsmpi.jit import routine
from fgsmpi.jit.machine import MachineCode
from fgsmpi.jit.target import WIDTH
from support import ROOT


@pytest.fixture
def cache(monkeypatch, tmp_path):
    monkeypatch.setenv("FGSMPI_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def compiles_anew(factor=2.0, length=WIDTH):
    """As a new process would. The factor reaches the kernel by a closure."""
    values = np.full(length, 1.5)

    def scale(code, values):
        for offset in code.range(0, values.shape[0], WIDTH):
            values[offset] *= factor

    routine._load.cache_clear()
    with mock.patch.object(
        MachineCode, "module_for", autospec=True, side_effect=MachineCode.module_for
    ) as parse:
        assert routine.Routine(scale, values, [])() == 0
    assert values.tolist() == [1.5 * factor] * length
    return parse.called


def test_the_cache_is_used_does_not_grow_and_heals(cache):
    assert [compiles_anew(), compiles_anew()] == [True, False]
    (path,) = cache.glob("*/*/*")
    whole = path.read_bytes()
    for damaged in (b"", whole[:100], whole[:-1] + b"?"):
        path.write_bytes(damaged)
        assert [compiles_anew(), compiles_anew()] == [True, False]
    assert list(cache.glob("*/*/*")) == [path]


def test_other_closures_and_shapes_get_code_of_their_own(cache):
    assert all([compiles_anew(), compiles_anew(factor=3.0), compiles_anew(length=3 * WIDTH)])


@pytest.mark.parametrize("part", ["TRIPLE", "CPU_NAME", "CPU_FEATURES"])
def test_another_target_gets_code_of_its_own(cache, monkeypatch, part):
    assert compiles_anew()
    monkeypatch.setattr(kernel_cache, part, "another")
    assert compiles_anew()


def test_the_older_names_of_the_settings_serve_where_the_new_ones_are_not_set():
    script = "from fgsmpi.jit import cache as c; print(c.CPU_NAME, c.CPU_FEATURES, c.directory().parts[0])"
    others = {name: value for name, value in os.environ.items() if not name.startswith("FGSMPI_")}
    old = {"NUMBA_CPU_NAME": "a", "NUMBA_CPU_FEATURES": "b", "NUMBA_CACHE_DIR": "c"}
    new = {"FGSMPI_CPU_NAME": "d", "FGSMPI_CPU_FEATURES": "e", "FGSMPI_CACHE_DIR": "f"}
    for settings, expected in ((old, b"a b c\n"), (old | new, b"d e f\n")):
        assert subprocess.check_output([sys.executable, "-c", script], env=others | settings) == expected


@pytest.mark.skipif(
    sys.platform != "linux" or ctypes.CDLL(None).prctl(66, 0, 0, 0, 0), reason="needs Linux 6.3"
)
def test_a_run_says_that_executable_memory_is_forbidden():
    # 65 and 66 are PR_SET_MDWE and PR_GET_MDWE. The first binds this child alone.
    script = """import ctypes, runpy
assert ctypes.CDLL(None).prctl(65, 1, 0, 0, 0) == 0
runpy.run_module("fgsmpi", run_name="__main__")"""
    command, serial = [sys.executable, "-c", script, ROOT / "jobs/example5.toml"], {"FGSMPI_SERIAL": "1"}
    done = subprocess.run(command, env=os.environ | serial, capture_output=True, text=True, timeout=120)
    assert done.returncode == 1
    assert "forbids executable memory" in done.stderr and "Traceback" not in done.stderr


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
        for target in ({}, {"FGSMPI_CPU_NAME": "generic"})
    ]
    assert numbers[1] == pytest.approx(numbers[0], rel=1e-10)
