"""Allocates the large arrays of one call: on the heap within a budget, then in temporary files."""

import contextlib
import errno
import math
import mmap
import os
import shutil
import tempfile
import weakref
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .arrays import aligned
from .checks import DEFAULT_MEMORY, memory_size

DISK_FULL_ERRNOS = errno.ENOSPC, errno.EDQUOT, errno.EFBIG  # no space, a quota, a file size limit
_SMALL_ARRAY_BYTES = 2**16  # an array up to this size is not worth a file
_WRITE_BYTES = 2**16  # the size of one write, when a file is filled with zeros


class Scratch:
    """A context manager that allocates working arrays, for the options `memory` and `temp_dir`.

    Its temporary files have no names, so not even a killed process leaves one behind.
    """

    def __init__(self, memory: Any, folder: Any) -> None:
        self.requested_memory = memory_size(memory)  # None if the caller gave no budget
        self.memory = self.requested_memory or DEFAULT_MEMORY
        if not (folder is None or isinstance(folder, str | os.PathLike)):
            raise TypeError(f"temp_dir must be the path of a folder, not {folder!r}")
        self._folder = None if folder is None else os.path.expanduser(folder)
        if self._folder is not None and not os.path.isdir(self._folder):
            raise NotADirectoryError(f"temp_dir must be a folder that exists, not {self._folder!r}")
        self.peak_file_bytes = 0  # the largest total size of the temporary files so far, in bytes
        self._on_heap: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
        self._maps: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        """Free the disk space, even if a traceback holds the arrays. They then read as zeros."""
        for mapping in self._maps:
            with contextlib.suppress(AttributeError, OSError):  # MADV_REMOVE needs Linux
                mapping.madvise(mmap.MADV_REMOVE)

    @property
    def folder(self) -> str:
        """The folder of the temporary files."""
        return self._folder or tempfile.gettempdir()

    @property
    def free_bytes(self) -> int:
        """The free disk space in that folder, in bytes."""
        return shutil.disk_usage(self.folder).free

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
        """Zeros that start on a cache line: in a file, if the heap would pass 3/4 of `memory`."""
        n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
        heap_bytes = sum(buffer.nbytes for buffer in self._on_heap.values())
        if n_bytes > _SMALL_ARRAY_BYTES and 4 * (heap_bytes + n_bytes) > 3 * self.memory:
            return self.on_disk(shape, dtype)
        array = aligned(shape, np.dtype(dtype).type)
        self._on_heap[id(array.base)] = array.base
        return array

    def on_disk(self, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
        """Zeros in a mapped file. Its space is reserved, as a full disk would kill the process."""
        n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
        try:
            if n_bytes > self.free_bytes:
                raise OSError(errno.ENOSPC, f"only {self.free_bytes:,} bytes are free")
            with tempfile.TemporaryFile(prefix="sublinear-", dir=self.folder) as file:
                _reserve(file, n_bytes)
                mapping = mmap.mmap(file.fileno(), n_bytes)
        except OSError as error:
            if error.errno not in DISK_FULL_ERRNOS:
                raise
            raise OSError(
                error.errno,
                f"the disk is full or over a limit: {self.folder} has no room for a temporary "
                f"file of {n_bytes:,} bytes ({error.strerror}); "
                "free space, or name another temp_dir",
            ) from error
        self._maps.add(mapping)
        self.peak_file_bytes = max(self.peak_file_bytes, sum(map(len, self._maps)))
        return np.ndarray(shape, dtype, mapping)


def expect_scattered_reads(on_disk: Any) -> None:
    """Turn off read-ahead, so that a row outside the page cache costs a page, not megabytes."""
    with contextlib.suppress(AttributeError, OSError):
        on_disk.base.madvise(mmap.MADV_RANDOM)


def _reserve(file: Any, n_bytes: int) -> None:
    """Allocate a file's disk space, by writing zeros if the system has no `posix_fallocate`."""
    try:
        os.posix_fallocate(file.fileno(), 0, n_bytes)
    except (AttributeError, OSError) as error:
        if getattr(error, "errno", None) in DISK_FULL_ERRNOS:
            raise
        for start in range(0, n_bytes, _WRITE_BYTES):
            file.write(bytes(min(_WRITE_BYTES, n_bytes - start)))
        file.flush()
