"""Reads a file that may be compressed, with a size limit against decompression bombs."""

import bz2
import gzip
import io
import lzma
import os
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

MAX_DECOMPRESSED_BYTES = 2**28
_BLOCK_BYTES = 2**20

# For the magic bytes at the start of a file: the name of its format, and how to open it.
_FORMATS: dict[bytes, tuple[str, Callable[..., Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZh": ("bzip2", bz2.open),
    b"\xfd7zXZ\0": ("xz", lzma.open),
}


def read_decompressed(path: str | os.PathLike[str]) -> bytes:
    """The contents of a file. Compression is detected by the magic bytes, not by the file name."""
    data = Path(path).read_bytes()
    magic = next(filter(data.startswith, _FORMATS), None)
    if magic is None:
        return data
    format_name, opener = _FORMATS[magic]
    size = 0
    try:
        with opener(io.BytesIO(data)) as stream:
            # A first pass only counts the bytes, so that a file that is too large takes no memory.
            while size <= MAX_DECOMPRESSED_BYTES and (block := stream.read(_BLOCK_BYTES)):
                size += len(block)
            if size <= MAX_DECOMPRESSED_BYTES:
                stream.seek(0)
                return bytes(stream.read())
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise ValueError(
            f"{os.fspath(path)} is a truncated or damaged {format_name} file: {error}"
        ) from None
    raise ValueError(
        f"{os.fspath(path)} unpacks to more than the limit of "
        f"{MAX_DECOMPRESSED_BYTES // 2**20} MiB: if you trust it, unpack it first"
    )
