"""The four forms of validated rows. `read_rows` returns one, and `row_space` concatenates them."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Columns(NamedTuple):
    """Dense rows, as two-dimensional arrays side by side. Each part keeps its own dtype."""

    parts: list[NDArray[Any]]
    names: list[Any] | None = None  # the column name of each part, if the input was a frame
    is_text: bool = False  # whether the values are the code points of strings
    heights: tuple[float, ...] = ()  # the range of the z that was left out of points

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.parts[0]), sum(part.shape[1] for part in self.parts)


class Packed(NamedTuple):
    """Rows of `width` bits, packed into bytes with the most significant bit first.

    `width` is None for rows that were given as numbers of no fixed size, such as Python integers.
    Those may be padded with leading zeros to match another input.
    """

    octets: NDArray[np.uint8]
    width: int | None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.octets), self.width or 8 * self.octets.shape[1]


class Sparse(NamedTuple):
    """A canonical CSR array without stored zeros."""

    csr: Any

    @property
    def shape(self) -> tuple[int, int]:
        return self.csr.shape[0], int(self.csr.shape[1])


class Bags(NamedTuple):
    """Sets or multisets, as in a bag of words. Keys get their columns once all inputs are read."""

    keys: list[Collection[Any]]  # the keys of each row
    counts: NDArray[Any]  # one for each key of each row, flattened in the same order

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.keys), 0


Form = Columns | Packed | Sparse | Bags
