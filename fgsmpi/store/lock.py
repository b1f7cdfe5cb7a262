"""Keep a second live run off an output. The kernel drops the lock when its holder dies, however it dies."""

import contextlib
import errno
import fcntl
import os
import time
from collections.abc import Iterator
from pathlib import Path

from fgsmpi.errors import JobError

# A killed launcher's ranks outlive it for a moment.
_PATIENCE = 3.0


@contextlib.contextmanager
def hold(output: Path) -> Iterator[None]:
    """Raises OSError if the directory cannot be written.

    On a file system without locks this lets everyone in. Files are still never mixed, since each is
    written under a name of its own and then renamed.
    """
    path, deadline = output.with_name(f"{output.name}.lock"), time.monotonic() + _PATIENCE
    while (descriptor := _try_lock(path)) is None:
        if time.monotonic() > deadline:
            raise JobError(f"another run is writing {output} now. Wait for it, or choose another --output.")
        time.sleep(0.05)
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            path.unlink()
        os.close(descriptor)


def _try_lock(path: Path) -> int | None:
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # The last holder may have removed this file between our opening and our locking it.
        if os.path.samestat(os.fstat(descriptor), path.stat()):
            return descriptor
    except OSError as error:
        if error.errno not in (errno.EWOULDBLOCK, errno.EACCES, errno.ENOENT):
            return descriptor
    os.close(descriptor)
    return None
