"""The lock on an output, among several users."""

import errno
import fcntl
import os
from pathlib import Path

import pytest

from fgsmpi import JobError
from fgsmpi.store import lock

OUTPUT, LOCK = Path("job.h5"), Path("job.h5.lock")


@pytest.fixture
def foreign_lock(monkeypatch):
    """foreign_lock(readable) leaves a lock file that cannot be opened for writing, even by root."""
    real_open = os.open

    def leave(readable):
        def restricted(path, flags, *mode):
            if LOCK.exists() and not flags & os.O_EXCL and (flags & os.O_RDWR or not readable):
                raise PermissionError(errno.EACCES, "Permission denied")
            return real_open(path, flags, *mode)

        LOCK.touch()
        monkeypatch.setattr(os, "open", restricted)

    return leave


@pytest.mark.parametrize("readable", [True, False])
def test_the_leftover_lock_of_another_user_blocks_nothing(foreign_lock, readable):
    foreign_lock(readable)
    with lock.hold(OUTPUT) as exclusive:
        assert exclusive == readable
    assert not LOCK.exists()


def test_the_live_lock_of_another_user_is_respected(foreign_lock, monkeypatch):
    monkeypatch.setattr(lock, "_PATIENCE", 0)
    with lock.hold(OUTPUT):
        assert LOCK.stat().st_mode & 0o666 == 0o666
        foreign_lock(readable=True)
        with pytest.raises(JobError, match="another run is writing"), lock.hold(OUTPUT):
            pass


def test_a_file_system_without_locks_is_told_apart(monkeypatch):
    def unsupported(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    with lock.hold(OUTPUT) as exclusive:
        assert not exclusive
