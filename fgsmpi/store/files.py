"""Write a file so that it is whole or absent, and open one whose format is known."""

import contextlib
import errno
import glob
import io
import os
import time
import traceback
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import h5py

from fgsmpi.errors import JobError, RunError
from fgsmpi.version import __version__

FORMAT_VERSION = 4
_PAUSES = (0.1, 0.4, 1.5)
"""Seconds between the attempts to read a file."""
_LARGEST_RECORD = 2**25
"""Bytes. A longer write is an array's data, which HDF5 does not read back."""
_NOT_THE_SYSTEMS_FAULT = (None, errno.ENOENT, errno.EISDIR, errno.ENOTDIR, errno.EINVAL, errno.EOVERFLOW)

Value = TypeVar("Value")


class NewerFormatError(JobError):
    pass


class DamagedError(Exception):
    """A file's bytes were read, and are wrong; or it is gone."""


class UnreadableError(RunError):
    """The file system will not give a file's bytes now, as NFS and Lustre may. The file may be intact."""


class _QuietFile(io.FileIO):
    """Holds back the first failed write. HDF5 cannot close a file after one, and may crash trying.

    Going through a Python file also keeps HDF5 from asking for locks, which some file systems lack.
    """

    def __init__(self, path: Path, mode: str) -> None:
        super().__init__(path, mode)
        self.failure: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []
        """By offset. HDF5 reads some of its records back, and crashes on other bytes than it wrote."""

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while len(rest) and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error.with_traceback(None)
        if 0 < len(rest) <= _LARGEST_RECORD:
            self._unwritten.append((self.tell(), bytes(rest)))
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        start, whole = self.tell(), memoryview(buffer).cast("B")
        count = super().readinto(whole) or 0
        whole[count:] = bytes(len(whole) - count)
        for offset, data in self._unwritten:
            first, end = max(offset, start), min(offset + len(data), start + len(whole))
            if first < end:
                whole[first - start : end - start] = data[first - offset : end - offset]
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error.with_traceback(None)
            return size or 0


def sync_directory(directory: Path) -> None:
    with contextlib.suppress(OSError):  # Not every file system can.
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def written_aside(path: Path) -> Iterator[Path]:
    """Yields a name beside `path`, which takes its place if the block succeeds."""
    aside = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield aside
        os.replace(aside, path)
        sync_directory(path.parent)
    finally:
        with contextlib.suppress(OSError):
            aside.unlink()


def remove_leftovers(path: Path) -> None:
    """What killed runs had half written."""
    for leftover in path.parent.glob(f".{glob.escape(path.name)}.????????.partial"):
        leftover.unlink(missing_ok=True)


@contextlib.contextmanager
def create(path: Path) -> Iterator[h5py.File]:
    """Raises OSError if the file could not be written whole."""
    with written_aside(path) as aside, _QuietFile(aside, "x+") as raw:
        try:
            with h5py.File(raw, "w", track_order=True) as file:
                file.attrs["format_version"] = FORMAT_VERSION
                yield file
        finally:
            if raw.failure:
                raise raw.failure
        os.fsync(raw.fileno())


def read_patiently(path: Path, read: Callable[[], Value], must_exist: bool = False) -> Value:
    """Call `read` again if the file system fails, and in the end raise UnreadableError."""
    for pause in (*_PAUSES, None):
        try:
            return read()
        except OSError as error:
            if error.errno in _NOT_THE_SYSTEMS_FAULT and not (must_exist and error.errno == errno.ENOENT):
                raise
            if pause is None or isinstance(error, PermissionError):
                raise UnreadableError(
                    f"cannot read {path} now: {error.strerror}. Nothing was changed. Try again once the "
                    "file system is well, and all nodes can read it."
                ) from error
            time.sleep(pause)
    raise AssertionError


@contextlib.contextmanager
def as_damage() -> Iterator[None]:
    """Turns all that reading a damaged or a foreign file can raise into DamagedError."""
    try:
        yield
    except (NewerFormatError, UnreadableError):
        raise
    except (OSError, KeyError, ValueError, RuntimeError, TypeError, OverflowError, IndexError) as error:
        raise DamagedError(str(error)) from error


class _WatchedFile:
    """Remembers a failed read, which HDF5 may report as a fault of the contents."""

    def __init__(self, file: Any) -> None:
        self._file, self.seek, self.tell = file, file.seek, file.tell
        self.failure: OSError | None = None

    def read(self, size: int = -1) -> bytes:
        buffer = bytearray(size)
        return bytes(buffer[: self.readinto(buffer)])

    def readinto(self, buffer: Any) -> int:
        try:
            return int(self._file.readinto(buffer))
        except OSError as error:
            self.failure = error
            raise


def read_file(path: Path, read: Callable[[h5py.File], Value]) -> Value:
    """What `read` makes of an HDF5 file of ours. Raises DamagedError, UnreadableError or NewerFormatError."""

    def attempt() -> Value:
        with path.open("rb") as raw:
            watched = _WatchedFile(raw)
            try:
                with h5py.File(watched, "r") as file:
                    if (version := file.attrs["format_version"]) > FORMAT_VERSION:
                        raise NewerFormatError(
                            f"{path} has format {version}, but fgs-mpi {__version__} reads up to format "
                            f"{FORMAT_VERSION}. Upgrade fgs-mpi."
                        )
                    return read(file)
            except Exception as error:
                # h5py's frames hold handles to `watched`. One that lives until exit crashes the process then.
                traceback.clear_frames(error.__traceback__)
                raise
            finally:
                if watched.failure:
                    raise watched.failure

    with as_damage():
        return read_patiently(path, attempt)
