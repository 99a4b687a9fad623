"""Reads a file that may be compressed, without letting a small one fill the memory."""

import bz2
import gzip
import io
import lzma
import os
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

MOST_UNPACKED = 2**28  # bytes
_BLOCK = 2**20

_FORMATS: dict[bytes, tuple[str, Callable[..., Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZh": ("bzip2", bz2.open),
    b"\xfd7zXZ\0": ("xz", lzma.open),
}


def unpacked(path: str | os.PathLike[str]) -> bytes:
    """The file's bytes. Its first ones tell the compression, whatever its name is."""
    data = Path(path).read_bytes()
    known = [known for magic, known in _FORMATS.items() if data.startswith(magic)]
    if not known:
        return data
    ((kind, opener),), size = known, 0
    try:
        with opener(io.BytesIO(data)) as stream:  # count first, so that a refusal keeps nothing
            while size <= MOST_UNPACKED and (block := stream.read(_BLOCK)):
                size += len(block)
            if size <= MOST_UNPACKED:
                stream.seek(0)
                return bytes(stream.read())
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise ValueError(
            f"{os.fspath(path)} is a truncated or damaged {kind} file: {error}"
        ) from None
    raise ValueError(
        f"{os.fspath(path)} unpacks to more than the limit of {MOST_UNPACKED // 2**20} MiB: "
        "if you trust it, unpack it first"
    )
