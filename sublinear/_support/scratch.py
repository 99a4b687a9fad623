"""The large arrays of one call: on the heap while a budget lasts, and then in temporary files."""

import contextlib
import errno
import math
import mmap
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .arrays import aligned, frozen
from .checks import DEFAULT_MEMORY, memory_size

FULL = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
_SMALL = 2**16  # bytes that are not worth a file


class Scratch:
    """A context manager. Its files have no names, so not even a killed process leaves one."""

    def __init__(self, memory: Any, folder: Any) -> None:
        self.asked = memory_size(memory)
        self.memory = self.asked or DEFAULT_MEMORY
        if not (folder is None or isinstance(folder, str | os.PathLike)):
            raise TypeError(f"temp_dir must be the path of a folder, not {folder!r}")
        self._folder = None if folder is None else os.path.expanduser(folder)
        if self._folder is not None and not os.path.isdir(self._folder):
            raise NotADirectoryError(f"temp_dir must be a folder that exists, not {self._folder!r}")
        self.peak = 0  # the most bytes that were in files at once
        self._on_heap: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
        self._maps: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        """A traceback may keep the arrays alive. They then read as zeros, and take no disk."""
        for mapping in self._maps:
            with contextlib.suppress(AttributeError, OSError):  # only Linux can
                mapping.madvise(mmap.MADV_REMOVE)

    @property
    def folder(self) -> str:
        """Where the files go."""
        return self._folder or tempfile.gettempdir()

    @property
    def free(self) -> int:
        """The bytes that the folder has room for."""
        return shutil.disk_usage(self.folder).free

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
        """Zeros that start on a cache line. Three quarters of `memory` may be on the heap."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        held = sum(buffer.nbytes for buffer in self._on_heap.values())
        if size > _SMALL and 4 * (held + size) > 3 * self.memory:
            with self.on_disk(shape, dtype) as file:
                return file.array
        array = aligned(shape, np.dtype(dtype).type)
        self._on_heap[id(array.base)] = array.base
        return array

    @contextlib.contextmanager
    def on_disk(self, shape: tuple[int, ...], dtype: DTypeLike) -> Iterator["ArrayFile"]:
        """A file of zeros, whose array outlives the block.

        Its room is reserved, since a write to a map of a full disk would kill the process.
        """
        size = math.prod(shape) * np.dtype(dtype).itemsize
        try:
            if size > self.free:
                raise OSError(errno.ENOSPC, f"only {self.free:,} bytes are free")
            with tempfile.TemporaryFile(prefix="sublinear-", dir=self.folder) as file:
                _reserve(file, size)
                self._maps.add(mapping := mmap.mmap(file.fileno(), size))
                self.peak = max(self.peak, sum(map(len, self._maps)))
                yield ArrayFile(file, mapping, np.frombuffer(mapping, dtype).reshape(shape))
        except OSError as error:
            if error.errno not in FULL:
                raise
            raise OSError(
                error.errno,
                f"the disk is full or over a limit: {self.folder} has no room for a temporary "
                f"file of {size:,} bytes ({error.strerror}); free space, or name another temp_dir",
            ) from error


class ArrayFile:
    """An open file, and its map. Writing to the file is faster than writing to the map."""

    def __init__(self, file: Any, mapping: mmap.mmap, array: NDArray[Any]) -> None:
        self.array, self._file, self._mapping, self._lock = array, file, mapping, threading.Lock()

    def expect_scattered_reads(self) -> None:
        """A row that has left the page cache then costs one page, and not megabytes around it."""
        with contextlib.suppress(AttributeError, OSError):
            self._mapping.madvise(mmap.MADV_RANDOM)

    def __setitem__(self, rows: slice, values: NDArray[Any]) -> None:
        with self._lock:
            self._file.seek(rows.start * self.array[0].nbytes)
            self._file.write(frozen(values, self.array.dtype).data)
            self._file.flush()


def _reserve(file: Any, size: int) -> None:
    try:
        os.posix_fallocate(file.fileno(), 0, size)
    except (AttributeError, OSError) as error:  # not every system or file system can
        if getattr(error, "errno", None) in FULL:
            raise
        for at in range(0, size, _SMALL):
            file.write(bytes(min(_SMALL, size - at)))
        file.flush()
