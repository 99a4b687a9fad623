"""How a shelf lays out its items: in strips behind a sieve, or in cells."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from sublinear._support.arrays import Floats, Indices, Masks, Zeros, aligned
from sublinear_kernels.distance import embedding
from sublinear_kernels.distance.spaces import Space
from sublinear_kernels.scan import cells, codes, sieve, strips

KernelShelf = strips.Strips | cells.Cells
Storage = tuple[NDArray[Any], ...]

NO_SIEVE = codes.Sieve(sieve.NONE, 0, np.empty(0), 1.0, 0)


class Layout(Protocol):
    """The Python side of a kind of kernel shelf."""

    indexed: bool  # whether a request costs about the same however long the shelf is
    grain: int  # the greedy kernel, which has one thread, takes this many vertices at once
    batch: int  # the requests that one thread takes at once

    def probes(self, space: Space, ids: Indices) -> NDArray[Any]:
        """Encode some items, one to a row."""

    def storage(self, capacity: int, zeros: Zeros = aligned) -> Storage:
        """Empty arrays for this many items."""

    def shelf(self, ids: Indices, tags: Masks, storage: Storage, requests: int) -> KernelShelf:
        """The kernel shelf, with scratch for one thread's requests."""

    def nanoseconds(self, requests: int, pairs: float) -> float:
        """A rough time, which only decides whether threads are worth starting."""


class StripLayout:
    """Any input. Without a sieve, each pair is measured exactly."""

    indexed = False

    def __init__(self, chosen: codes.Sieve) -> None:
        self.sieve = chosen
        sides = {sieve.NONE: 0, sieve.DOT8: 4, sieve.COUNT8: 2}.get(chosen.kind, 1)
        self.width = chosen.words + sides
        self.grain = 256 if self.width > 12 else 512
        self.batch = min(4096, max(64, 2**16 // max(self.width, 1)))  # codes that fit in L2

    def probes(self, space: Space, ids: Indices) -> NDArray[Any]:
        out = np.empty((len(ids), self.width), np.uint32)
        if self.width:
            scratch = np.empty_like(self.sieve.centre)
            codes.encode(space, self.sieve, ids, scratch, out, out.view(np.uint8))
        return out

    def storage(self, capacity: int, zeros: Zeros = aligned) -> Storage:
        return (zeros((-(-capacity // sieve.STRIP), self.width, sieve.STRIP), np.uint32),)

    def shelf(self, ids: Indices, tags: Masks, storage: Storage, requests: int) -> KernelShelf:
        sifter = sieve.sifter().address if self.width else 0
        aims, spare = np.empty((requests, 2), np.float32), np.empty(1, np.int64)
        active, passed = np.empty((2, requests), np.int64)
        return strips.Strips(ids, tags, self.sieve, sifter, storage[0], aims, active, passed, spare)

    def nanoseconds(self, requests: int, pairs: float) -> float:
        if not self.width:
            return 4.0 * pairs
        return (20 + 2 * self.width) * requests + 0.02 * (4 + self.width) * pairs


class CellLayout:
    """Embeddings of up to three dimensions, at radii that differ little."""

    indexed = True
    grain = 2**17
    batch = 8192

    @staticmethod
    def bands(radii: Floats) -> list[Floats]:
        """Ascending radii, in runs that are close enough to share a grid."""
        runs = []
        while len(radii):
            count = np.searchsorted(radii, 1.7 * radii[0], "right")
            runs.append(radii[:count])
            radii = radii[count:]
        return runs

    def __init__(self, formula: int, dims: int, radii: Floats, blur: float = 0.0) -> None:
        """`blur` bounds the error of the distance between two embedded items."""
        self.dims = dims
        both = np.concatenate([radii - blur, radii + blur])
        inner, outer = np.empty((2, len(both)))
        per_unit, reach = cells.lay_grid(formula, both, inner, outer)
        self.grid = cells.Grid(per_unit, reach, inner[: len(radii)], outer[len(radii) :])

    def probes(self, space: Space, ids: Indices) -> NDArray[Any]:
        out = np.zeros((len(ids), cells.KEYS + 2**self.dims))
        embedding.embed_all(space, ids, self.dims, out)
        cells.locate(self.grid, out)
        return out

    def storage(self, capacity: int, zeros: Zeros = aligned) -> Storage:
        buckets = 1 << (2 * capacity // 3).bit_length()
        return np.zeros(buckets, np.int64), np.empty((capacity, 1 + self.dims))

    def shelf(self, ids: Indices, tags: Masks, storage: Storage, requests: int) -> KernelShelf:
        return cells.Cells(ids, tags, self.grid, storage[0], storage[1], np.empty(8, np.int64))

    def nanoseconds(self, requests: int, pairs: float) -> float:
        return 40.0 * requests
