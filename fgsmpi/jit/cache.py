"""The folder of compiled kernels. It is safe to share, safe to do without, and may be read-only.

A kernel's key is its whole LLVM text, and each target has a folder of its own.
"""

import contextlib
import hashlib
import os
import uuid
from pathlib import Path

import llvmlite

from .target import CPU_FEATURES, CPU_NAME, TRIPLE, setting

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def directory() -> Path:
    """It need not exist. Raises RuntimeError for a user who has no home."""
    root = setting("CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    target = f"{TRIPLE} {CPU_NAME} {CPU_FEATURES} {llvmlite.__version__}"
    return Path(root, "fgs-mpi", hashlib.sha256(target.encode()).hexdigest()[:16])


def _path(key: str) -> Path:
    return directory() / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.kernel"


def read(key: str) -> bytes | None:
    """None if the entry is missing or damaged."""
    with contextlib.suppress(OSError, RuntimeError):
        stored = _path(key).read_bytes()
        checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if hashlib.sha256(content).digest() == checksum:
            return content
    return None


def write(key: str, content: bytes) -> None:
    """If it can. Processes that race each leave a whole entry."""
    with contextlib.suppress(OSError, RuntimeError):
        path = _path(key)
        path.parent.mkdir(parents=True, exist_ok=True)
        aside = path.with_suffix(f".{uuid.uuid4().hex}")
        try:
            aside.write_bytes(hashlib.sha256(content).digest() + content)
            aside.replace(path)
        finally:
            aside.unlink(missing_ok=True)
