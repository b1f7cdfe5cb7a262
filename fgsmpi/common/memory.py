"""The memory that the machine has, and the refusal of a job that needs more."""

import contextlib
import itertools
import math
import os
import re
import resource
import sys
from collections.abc import Iterator
from pathlib import Path

from fgsmpi.errors import JobError

_MAPPED, _RESIDENT, _DATA = 0, 1, 5
"""Columns of /proc/self/statm."""
_PROCESS_LIMITS = {"-v": (resource.RLIMIT_AS, _MAPPED), "-d": (resource.RLIMIT_DATA, _DATA)}


def size_text(size: float) -> str:
    power = min(max(int(math.log10(max(size, 1)) // 3), 2), 5)
    return f"{size / 1000**power:.3g} {'MGTP'[power - 2]}B"


def _group_limits(process: Path = Path("/proc/self")) -> Iterator[int]:
    """Of this process's control groups and those above them, wherever they are mounted."""
    groups = [line.split(":", 2)[1:] for line in (process / "cgroup").read_text().splitlines()]
    mounts = [line.split() for line in (process / "mountinfo").read_text(errors="replace").splitlines()]
    for (controllers, group), mount in itertools.product(groups, mounts):
        root, folder, kind = mount[3], mount[4], mount[-3]
        if (kind == "cgroup2" and not controllers) or (kind == "cgroup" and "memory" in controllers):
            # In a container, the mount may start part of the way down.
            inner = Path(group).relative_to(root) if Path(group).is_relative_to(root) else Path()
            for level, name in itertools.product((inner, *inner.parents), ("max", "limit_in_bytes")):
                limit = Path(folder, level, f"memory.{name}")
                if os.access(limit, os.R_OK) and (text := limit.read_text().strip()).isdecimal():
                    yield int(text)


def node_memory() -> int:
    """Bytes, within this process's control groups, which is how Slurm and containers limit it."""
    found = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with contextlib.suppress(OSError):
        found += _group_limits()
    return min(found)


def bytes_in_use(column: int = _RESIDENT) -> int:
    """Now, where the system tells: the peak may be a parent's, or that of a caller's earlier work."""
    with contextlib.suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[column]) * os.sysconf("SC_PAGE_SIZE")
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def require(wanted: float, key: str, remedy: str, by_one_rank: float | None = None) -> None:
    """Refuse a job that wants more bytes than a node has, or than one process may take."""
    if wanted > (available := node_memory()):
        raise JobError(
            f"{key}: the job needs {size_text(wanted)} of memory on a node that has "
            f"{size_text(available)}. {remedy}."
        )
    for flag, (kind, column) in _PROCESS_LIMITS.items():
        limit = resource.getrlimit(kind)[0]
        # These limits also count what is reserved and never used.
        size = (by_one_rank or wanted) + bytes_in_use(column) - bytes_in_use()
        if limit != resource.RLIM_INFINITY and size > limit:
            raise JobError(
                f"{key}: the job needs {size_text(size)} of memory in a process that `ulimit {flag}` "
                f"holds to {size_text(limit)}. {remedy}, or raise that limit."
            )


def peak_bytes() -> int:
    """The most that this program has held so far."""
    with contextlib.suppress(OSError):
        if found := re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text()):
            return 1024 * int(found[1])
    return bytes_in_use()


@contextlib.contextmanager
def refusing_excess() -> Iterator[None]:
    """For a set-up, in which running out of memory means that the job is too large."""
    try:
        yield
    except MemoryError as error:
        shape, kind = getattr(error, "shape", None), getattr(error, "dtype", None)
        more = f"at least {size_text(math.prod(shape) * kind.itemsize)} more" if shape and kind else "more"
        raise JobError(
            f"to be set up, the job needs {more} memory than this process may have. Use a smaller grid, "
            "table or basis, or allow more memory."
        ) from None
