"""Files of compiled kernels. One that is stale, damaged or unreadable counts as absent.

Numba's own cache looks only at the file that holds a kernel, so it would run a stale callee
after an upgrade, and its shared index lets two processes write one file. Here each compiled
signature has a file of its own, named by a digest of all that the code depends on. The file
starts with a digest of its name and contents, since damaged machine code would kill the process.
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

_SEAL = hashlib.sha256().digest_size


@functools.cache
def sources() -> bytes:
    """A digest of the kernels in all folders, and of the compiler's version."""
    digest = hashlib.sha256(f"{numba.__version__} {llvmlite.__version__} {np.__version__}".encode())
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


def file_for(stem: Path, *facts: object) -> Path:
    """The file of a kernel that was compiled under these facts."""
    digest = hashlib.sha256(sources() + repr(facts).encode()).hexdigest()[:24]
    return stem.with_name(f"{stem.name}.{digest}.nbc")


def _seal(path: Path, contents: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + contents).digest()


def read(path: Path) -> bytes | None:
    """What `write` put there, if all of it is intact."""
    try:
        stored = path.read_bytes() if path.is_file() else b""  # a pipe would never end
    except (OSError, MemoryError):
        return None
    return stored[_SEAL:] if stored[:_SEAL] == _seal(path, stored[_SEAL:]) else None


def write(path: Path, contents: bytes) -> None:
    """Replace the file in one step, or leave it as it is."""
    partial = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
    with contextlib.suppress(OSError):
        try:
            partial.write_bytes(_seal(path, contents) + contents)
            os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)
