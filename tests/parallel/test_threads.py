"""The limit on BLAS threads."""

import os
import subprocess

from support import BIN, TIMEOUT


def test_each_rank_has_one_blas_thread_unless_told_otherwise():
    code = "from fgsmpi.cli import main; main(['plugins', 'free']); import threadpoolctl as t; "
    code += "print({pool['num_threads'] for pool in t.threadpool_info()})"
    plain = {name: value for name, value in os.environ.items() if not name.endswith("_THREADS")}
    for chosen, expected in (({}, 1), ({"OMP_NUM_THREADS": "2"}, min(2, os.cpu_count()))):
        output = subprocess.check_output([BIN / "python", "-c", code], env=plain | chosen, timeout=TIMEOUT)
        assert output.decode().splitlines()[-1] == str({expected})
