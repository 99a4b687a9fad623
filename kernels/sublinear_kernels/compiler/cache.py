"""The disk cache of compiled kernels. A stale, damaged or unreadable file counts as absent.

Numba's own cache watches only the source file that holds a kernel, so it would run a stale callee
after an upgrade, and its shared index lets two processes write one file. Here each compiled
signature has a file of its own, named by a digest of everything that the code depends on. The file
starts with a checksum of its name and contents, since damaged machine code would kill the process.
"""

import contextlib
import functools
import hashlib
import os
import uuid
from pathlib import Path

import llvmlite
import numba
import numpy as np

_CHECKSUM_BYTES = hashlib.sha256().digest_size


@functools.cache
def source_digest() -> bytes:
    """A digest of all the kernels' source files, and of the compiler's version."""
    digest = hashlib.sha256(f"{numba.__version__} {llvmlite.__version__} {np.__version__}".encode())
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


def file_for(stem: Path, *settings: object) -> Path:
    """The cache file of a kernel that was compiled for this signature, CPU and options."""
    digest = hashlib.sha256(source_digest() + repr(settings).encode()).hexdigest()[:24]
    return stem.with_name(f"{stem.name}.{digest}.nbc")


def _checksum(path: Path, contents: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + contents).digest()


def read(path: Path) -> bytes | None:
    """The contents that `write` stored at `path`, or None unless they are intact."""
    try:
        stored = path.read_bytes() if path.is_file() else b""  # reading a pipe would block
    except (OSError, MemoryError):
        return None
    contents = stored[_CHECKSUM_BYTES:]
    return contents if stored[:_CHECKSUM_BYTES] == _checksum(path, contents) else None


def write(path: Path, contents: bytes) -> None:
    """Replace the file atomically. If that fails, leave it as it is."""
    temporary = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
    with contextlib.suppress(OSError):
        try:
            temporary.write_bytes(_checksum(path, contents) + contents)
            os.replace(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)
