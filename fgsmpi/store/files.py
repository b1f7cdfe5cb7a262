"""Write a file so that it is whole or absent, and open one whose format is known."""

import contextlib
import glob
import io
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py

from fgsmpi.errors import JobError
from fgsmpi.version import __version__

FORMAT_VERSION = 1


class NewerFormatError(JobError):
    pass


class _QuietFile(io.FileIO):
    """Holds back the first failed write. HDF5 cannot close a file after one, and may crash trying.

    Going through a Python file also keeps HDF5 from asking for locks, which some file systems lack.
    """

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while len(rest) and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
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


@contextlib.contextmanager
def open_known(path: Path) -> Iterator[h5py.File]:
    with path.open("rb") as raw, h5py.File(raw, "r") as file:
        version = file.attrs["format_version"]
        if version > FORMAT_VERSION:
            raise NewerFormatError(
                f"{path} has format {version}, "
                f"but fgs-mpi {__version__} reads up to format {FORMAT_VERSION}. "
                "Upgrade fgs-mpi."
            )
        yield file


DAMAGE = (OSError, KeyError, ValueError, RuntimeError, TypeError, OverflowError, IndexError)
"""What reading a damaged or a foreign file can raise. NewerFormatError is one too, so catch it first."""
