"""The kernels' tests again, for other processors than this one."""

import os
import re
import subprocess
import sys

import pytest

from fgsmpi.jit.target import CPU_FEATURES
from support import ROOT

pytestmark = pytest.mark.trial
KERNEL_TESTS = [
    "tests/jit/test_code.py",
    "tests/sequences",
    "tests/propagation",
    "tests/formula/test_formulas.py",
    "tests/states/test_thermal_states.py::test_the_autocorrelation_and_its_spectrum",
    "tests/methods/test_sums.py",
    "tests/methods/test_mixed.py::test_coupled_harmonic_motion_is_exact_within_its_error_bars",
    "tests/methods/test_second_order.py::test_a_block_has_the_sum_of_its_modes_corrections",
    "tests/methods/test_nonadiabatic.py::test_mash_follows_its_twin_in_a_complex_model",
]


def run_kernel_tests(name, features, *options, **settings):
    command = [sys.executable, "-m", "pytest", "-qx", "-m", "not trial and not mpi", *options, *KERNEL_TESTS]
    settings |= {"FGSMPI_CPU_NAME": name, "FGSMPI_CPU_FEATURES": features}
    done = subprocess.run(command, cwd=ROOT, env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.skipif(not {"+avx2", "+fma"} <= set(CPU_FEATURES.split(",")), reason="no AVX2 here")
def test_the_kernels_on_avx2_alone():
    run_kernel_tests("haswell", "+avx2,+fma")


def test_the_kernels_on_a_generic_processor_and_that_all_compile_for_aarch64(tmp_path):
    """A generic processor has the vectors of aarch64, and so the same modules."""
    callers = tmp_path / "callers"
    run_kernel_tests("generic", "", "-p", "tests.jit.for_aarch64", FGSMPI_TEST_CALLERS=str(callers))
    kernels = {
        f"{path}:{number}"
        for path in ROOT.glob("fgsmpi/**/*.py")
        for number, line in enumerate(path.read_text(encoding="utf-8").splitlines(), 1)
        if path.parent.name != "jit" and re.search(r"\bRoutine\(|\bcode\.text\(\)", line)
    }
    assert kernels
    assert not kernels - set(callers.read_text(encoding="utf-8").splitlines())
