"""Three hosts of unlike kinds, in namespaces of this machine. `make test-hosts` runs these tests, as root."""

import os
import subprocess
from pathlib import Path

import pytest

from support import BIN, finish, start

HERE = Path(__file__).parent
KINDS = {
    "node1": {},
    "node2": {
        "OPENBLAS_CORETYPE": "Haswell",
        "FGSMPI_CPU_NAME": "haswell",
        "FGSMPI_CPU_FEATURES": "+avx2,+fma",
    },
    "node3": {"OPENBLAS_CORETYPE": "Sandybridge", "FGSMPI_CPU_NAME": "generic"},
}


class Hosts:
    def __init__(self, shared):
        self.shared, self.state = shared, shared / ".hosts"
        self.environment = {
            "SHARED": str(shared),
            "PREFIX": f"fgsmpi-{os.getpid()}",
            "PATH": f"{BIN}:{os.environ['PATH']}:/usr/sbin:/sbin",
            "UCX_TLS": "tcp,self",
        }

    def start(self, *command, script="hosts.sh", **environment):
        return start(None, HERE / script, *command, environment=self.environment | environment)

    def do(self, *command, script="hosts.sh"):
        done = finish(self.start(*command, script=script))
        assert done.returncode == 0, done.stderr
        return done.stdout

    def mpich(self, nodes, *command):
        """One rank on each node."""
        flags = "-launcher", "ssh", "-launcher-exec", self.state / "ssh", "-localhost", "10.77.0.100"
        return self.start("launch", "mpirun", *flags, "-hosts", nodes, "-n", nodes.count(",") + 1, *command)


@pytest.fixture(scope="module")
def hosts(tmp_path_factory):
    cluster = Hosts(tmp_path_factory.mktemp("shared"))
    try:
        cluster.do("up", 3)
        for node, kind in KINDS.items():
            lines = (f"export {name}={value}\n" for name, value in kind.items())
            (cluster.state / f"{node}.env").write_text("".join(["unset OPENBLAS_CORETYPE\n", *lines]))
        yield cluster
    finally:
        subprocess.run([HERE / "hosts.sh", "down"], env=os.environ | cluster.environment, cwd="/", timeout=60)


@pytest.fixture(autouse=True)
def _in_a_shared_folder(hosts, request, monkeypatch, _in_a_scratch_folder):
    folder = hosts.shared / request.node.originalname
    folder.mkdir(exist_ok=True)
    monkeypatch.chdir(folder)
