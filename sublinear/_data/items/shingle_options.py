"""The options of `shingles`, which the width of its matrix records.

The width survives slicing, pickles and `save_npz`, and SciPy refuses to stack different widths. So
rows that were made with different options are never compared.
"""

from typing import NamedTuple

from sublinear_kernels.hashing.shingles import MAX_SIZE

_MAX_WIDTH = 2**63 - 1  # that SciPy allows; version 1 has it whatever the options
_VERSION_SHIFT = 19  # below it are the size, and a bit each for the unit and the case


class ShingleOptions(NamedTuple):
    """Users store the widths, so their layout must not change."""

    version: int
    size: int
    by_word: bool
    lowercase: bool

    @property
    def width(self) -> int:
        size = min(self.size, MAX_SIZE + 1)  # all larger sizes give the same rows
        code = self.version << _VERSION_SHIFT | size << 2 | self.by_word << 1 | self.lowercase
        return _MAX_WIDTH if self.version == 1 else _MAX_WIDTH - code


def shingle_arguments(width: int) -> str | None:
    """The arguments with which `shingles` gives this width, or None if it never does."""
    if width == _MAX_WIDTH:
        return "version=1"
    version, code = divmod(_MAX_WIDTH - width, 1 << _VERSION_SHIFT)
    if version != 2:
        return None
    return f"size={code >> 2}, unit={'word' if code & 2 else 'char'!r}, lowercase={bool(code & 1)}"
