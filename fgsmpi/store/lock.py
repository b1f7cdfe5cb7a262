"""Keep a second live run off an output. The kernel drops the lock when its holder dies, however it dies."""

import contextlib
import errno
import fcntl
import os
import re
import socket
import time
from collections.abc import Iterator
from pathlib import Path

from fgsmpi.errors import JobError

# A killed launcher's ranks outlive it for a moment.
_PATIENCE = 3.0


@contextlib.contextmanager
def hold(output: Path) -> Iterator[bool]:
    """Yields whether this run alone has the output. Raises OSError if the directory cannot be written.

    On a file system without locks this lets everyone in. Files are still never mixed, since each is
    written under a name of its own and then renamed.
    """
    path, deadline = output.with_name(f"{output.name}.lock"), time.monotonic() + _PATIENCE
    while True:
        descriptor = _open(path)
        try:
            exclusive = descriptor is not None and _lock(descriptor, path)
            break
        except BlockingIOError:
            _close(descriptor)
        if time.monotonic() > deadline:
            raise JobError(
                f"another run is writing {output} now{_holder(path)}. Wait for it, end it, or choose another "
                "--output."
            )
        time.sleep(0.05)
    # A link in the lock's place may lead to a file that is none of ours.
    if descriptor is not None and not path.is_symlink():
        with contextlib.suppress(OSError):
            os.ftruncate(descriptor, 0)
            os.write(descriptor, f"process {os.getpid()} on {socket.gethostname()}".encode())
    try:
        yield exclusive
    finally:
        with contextlib.suppress(OSError):
            path.unlink()
        _close(descriptor)


def _holder(path: Path) -> str:
    """A run of an earlier release has left no name."""
    with contextlib.suppress(OSError):
        if found := re.fullmatch(rb"process \d+ on [\w.-]+", path.read_bytes()):
            return f": {found[0].decode()}"
    return ""


def _close(descriptor: int | None) -> None:
    if descriptor is not None:
        os.close(descriptor)


def _open(path: Path) -> int | None:
    """None if another user has left a file that cannot even be read."""
    with contextlib.suppress(FileExistsError):
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
        with contextlib.suppress(OSError):
            os.fchmod(descriptor, 0o666)  # whatever the umask, so that others can take it over
        return descriptor
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    for mode in (os.O_RDWR, os.O_RDONLY):
        try:
            return os.open(path, mode)
        except PermissionError:
            continue
        except FileNotFoundError:
            return None if path.is_symlink() else _open(path)
    return None


def _lock(descriptor: int, path: Path) -> bool:
    """Whether the lock is exclusive. Raises BlockingIOError if it is worth trying again."""
    # NFS gives only a shared lock on a file that is open for reading. That still shows a live holder.
    for kind in (fcntl.LOCK_EX, fcntl.LOCK_SH):
        try:
            fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
            # The last holder may have removed this file between our opening and our locking it.
            if not os.path.samestat(os.fstat(descriptor), path.stat()):
                raise BlockingIOError(errno.EWOULDBLOCK, "replaced")
            return kind == fcntl.LOCK_EX
        except OSError as error:
            if error.errno in (errno.EWOULDBLOCK, errno.EACCES, errno.ENOENT, errno.ESTALE):
                raise BlockingIOError from None
    return False
