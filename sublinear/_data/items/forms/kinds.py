"""The four checked forms that rows take between reading and joining."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Columns(NamedTuple):
    """Two-dimensional arrays that stand side by side, each in its own type."""

    parts: list[NDArray[Any]]
    names: list[Any] | None = None  # one for each part

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.parts[0]), sum(part.shape[1] for part in self.parts)


class Packed(NamedTuple):
    """Rows of bits, highest first. Numbers have no `width`, and may be padded in front."""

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
    """For each row some keys, whose columns are yet to be chosen; and the counts of all in turn."""

    keys: list[Collection[Any]]
    counts: NDArray[Any]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.keys), 0


Form = Columns | Packed | Sparse | Bags
