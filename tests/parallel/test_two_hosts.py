"""A run across two network namespaces, which stand for two nodes."""

import json
import os
import shutil
import subprocess
import time
from pathlib import Path

import pytest

import fgsmpi
from driving import run
from support import BIN, PROGRAM, assert_same, every_observable, launch, write

ADDRESSES = ("10.251.0.1", "10.251.0.2")
"""They exist only inside the test's own namespaces, which reach nothing else."""


def ip(*arguments):
    return subprocess.run(["ip", *arguments], check=True, capture_output=True, timeout=30).stdout


@pytest.fixture
def hosts():
    """The namespaces' names. Each has one link, `wire`, to the other."""
    names, made = [f"fgsmpi-{os.getpid()}-{number}" for number in (1, 2)], []
    try:
        for name in names if shutil.which("ip") else ():
            ip("netns", "add", name)
            made.append(name)
        ip("-n", names[0], "link", "add", "wire", "type", "veth", "peer", "name", "wire", "netns", names[1])
    except (OSError, subprocess.CalledProcessError):
        for name in made:
            ip("netns", "delete", name)
        pytest.skip("network namespaces cannot be made here")
    for name, address in zip(names, ADDRESSES, strict=True):
        ip("-n", name, "address", "add", f"{address}/24", "dev", "wire")
        for link in ("lo", "wire"):
            ip("-n", name, "link", "set", link, "up")
    for _ in range(100):  # The kernel takes up to a second to call a link up, and MPI asks it.
        if all(b"state UP" in ip("-n", name, "link", "show", "wire") for name in names):
            break
        time.sleep(0.1)
    yield names
    for name in names:
        ip("netns", "delete", name)


def test_a_run_across_two_hosts_stops_resumes_and_matches_the_serial_one(hosts):
    # In place of ssh: enter the namespace whose address the launcher names.
    Path("enter").write_text(
        f'#!/bin/sh\nwhile [ "${{1#-}}" != "$1" ]; do shift; done\nnumber=${{1##*.}}; shift\n'
        f'exec ip netns exec {hosts[0][:-1]}$number sh -c "$*"\n'
    )
    Path("enter").chmod(0o755)
    launcher = [
        "ip",
        "netns",
        "exec",
        hosts[0],
        BIN / "mpirun",
        "-iface",
        "wire",
        "-hosts",
        ",".join(ADDRESSES),
    ]
    launcher += ["-launcher", "ssh", "-launcher-exec", Path("enter").absolute()]
    over_tcp = {"UCX_TLS": "tcp,self", "UCX_NET_DEVICES": "wire"}
    job = every_observable({"sampling.trajectories": 2048, "time.step": 0.25})

    stopped = launch(2, PROGRAM, write(job), "--walltime", "0", launcher=launcher, environment=over_tcp)
    assert stopped.returncode == 75, stopped.stderr
    resumed = launch(2, PROGRAM, "job.toml", launcher=launcher, environment=over_tcp)
    assert (resumed.returncode, "resuming" in resumed.stderr) == (0, True), resumed.stderr
    assert_same(fgsmpi.load("job.h5"), run(job), 1e-10)
    (link,) = json.loads(ip("-n", hosts[1], "-json", "-stats", "link", "show", "wire"))
    assert link["stats64"]["tx"]["bytes"] > 10**6
