"""The limit on BLAS threads."""

import os
import subprocess

import pytest
import threadpoolctl

from fgsmpi.parallel import threads
from support import BIN, TIMEOUT


def test_each_rank_has_one_blas_thread_unless_told_otherwise():
    code = "from fgsmpi.cli import main; main(['plugins', 'free']); import threadpoolctl as t; "
    code += "print({pool['num_threads'] for pool in t.threadpool_info()})"
    plain = {name: value for name, value in os.environ.items() if not name.endswith("_THREADS")}
    for chosen, expected in (
        ({}, 1),
        ({"MKL_NUM_THREADS": "1"}, 1),
        ({"OMP_NUM_THREADS": "2"}, min(2, os.cpu_count())),
    ):
        output = subprocess.check_output([BIN / "python", "-c", code], env=plain | chosen, timeout=TIMEOUT)
        assert output.decode().splitlines()[-1] == str({expected})


@pytest.mark.parametrize(
    ("variable", "expected"),
    [("", 1), ("MKL_NUM_THREADS", 1), ("OPENBLAS_NUM_THREADS", 2), ("OMP_NUM_THREADS", 2)],
)
def test_a_caller_is_limited_in_the_same_way_and_for_the_run_alone(monkeypatch, variable, expected):
    def counts():
        return {
            pool["num_threads"]
            for pool in threadpoolctl.threadpool_info()
            if pool["internal_api"] == "openblas" and "numpy" in pool["filepath"]  # PySCF's has one thread.
        }

    if not counts():
        pytest.skip("needs OpenBLAS")
    monkeypatch.setattr(os, "environ", {variable: "2"})
    with threadpoolctl.threadpool_limits(2):
        with threads.limited():
            assert counts() == {expected}
        assert counts() == {2}
