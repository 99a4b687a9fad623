"""How a shelf lays out its items: in strips behind a sieve, or in cells."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from sublinear._support.arrays import Floats, Indices, Masks, Zeros, aligned
from sublinear._support.run import Run
from sublinear_kernels.compiler.products import AXES, ROWS
from sublinear_kernels.distance import embedding
from sublinear_kernels.distance.spaces import Dense, Space
from sublinear_kernels.scan import cells, codes, flat, prefilter

from .rates import rates

KernelIndex = flat.FlatIndex | cells.CellIndex
Storage = tuple[NDArray[Any], ...]

NO_PREFILTER = codes.Quantizer(prefilter.NONE, 0, np.empty(0), 1.0, 0)


class Layout(Protocol):
    """The Python side of a kind of kernel shelf."""

    spatial: bool  # whether a request costs about the same however long the shelf is
    grain: int  # the greedy kernel, which has one thread, takes this many vertices at once
    batch: int  # the requests that one thread takes at once

    def encode(self, space: Space, ids: Indices) -> NDArray[Any]:
        """Encode some items, one to a row."""

    def storage(self, capacity: int, zeros: Zeros = aligned) -> Storage:
        """Empty arrays for this many items."""

    def kernel_index(
        self, ids: Indices, radius_masks: Masks, storage: Storage, requests: int
    ) -> KernelIndex:
        """The kernel shelf, with scratch for one thread's requests."""

    def nanoseconds(self, requests: int, pairs: float) -> float:
        """A rough time on one core. It steers choices, and changes no answer."""

    def for_work(self, requests: int, pairs: float, size: int, run: Run) -> "Layout":
        """Itself, or a layout that gains enough on such work to lay out `size` items anew."""


class FlatLayout:
    """Any input. Without a sieve, each pair is measured exactly."""

    spatial = False

    def __init__(self, chosen: codes.Quantizer, recheck: float = 0.0) -> None:
        """`recheck` is the nanoseconds of exact measuring, on average over all pairs."""
        self.quantizer, self.recheck = chosen, recheck
        spans = -(-chosen.words // prefilter.SPAN)
        sides = {
            prefilter.NONE: 0,
            prefilter.DOT7: 4 + spans,
            prefilter.DOT8: 4,
            prefilter.COUNT8: 2,
        }
        self.width = chosen.words + sides.get(chosen.kind, 1)
        self.grain = 256 if self.width > 12 else 512
        self.batch = min(4096, max(64, 2**16 // max(self.width, 1)))  # codes that fit in L2

    def encode(self, space: Space, ids: Indices) -> NDArray[Any]:
        out, chosen = np.zeros((len(ids), self.width), np.uint32), self.quantizer
        vector = np.empty_like(chosen.centre)
        if isinstance(space, Dense) and len(chosen.axes):
            rows = aligned((ROWS * max(2, 1024 // len(vector)), len(vector)), np.float32)
            sums = aligned((len(chosen.axes), len(rows), AXES), np.float32)
            scratch = vector, rows, sums, np.empty(len(rows))
            codes.encode_on_axes(space, chosen, ids, scratch, out, out.view(np.uint8))
        elif self.width:
            codes.ENCODERS[chosen.kind](space, chosen, ids, vector, out, out.view(np.uint8))
        return out

    def storage(self, capacity: int, zeros: Zeros = aligned) -> Storage:
        return (
            zeros(
                (-(-capacity // prefilter.BLOCK_SIZE), self.width, prefilter.BLOCK_SIZE), np.uint32
            ),
        )

    def kernel_index(
        self, ids: Indices, radius_masks: Masks, storage: Storage, requests: int
    ) -> KernelIndex:
        prefilter_address = (
            prefilter.prefilter_function(self.quantizer.kind).address if self.width else 0
        )
        aims, spare = np.empty((requests, 2), np.float32), np.zeros(2, np.int64)
        active, passed = np.empty((2, requests), np.int64)
        return flat.FlatIndex(
            ids,
            radius_masks,
            self.quantizer,
            prefilter_address,
            storage[0],
            aims,
            active,
            passed,
            spare,
        )

    def nanoseconds(self, requests: int, pairs: float) -> float:
        if not self.width:
            return 4.0 * pairs
        word, rest = rates().prefilters[self.quantizer.kind]
        encoding = 20 + max(2 * self.width, 1.2 * len(self.quantizer.centre))
        encoding += rates().multiply * self.quantizer.axes.size
        return encoding * requests + (word * self.quantizer.words + rest + self.recheck) * pairs

    def for_work(self, requests: int, pairs: float, size: int, run: Run) -> Layout:
        return self


class CellLayout:
    """Embeddings of up to three dimensions, at radii that differ little."""

    spatial = True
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

    def __init__(self, formula: int, dims: int, radii: Floats, rounding_error: float = 0.0) -> None:
        """`rounding_error` bounds the error of the distance between two embedded items."""
        self.dims = dims
        self.grid = cells.make_grid(formula, radii, float(rounding_error))

    def encode(self, space: Space, ids: Indices) -> NDArray[Any]:
        out = np.zeros((len(ids), cells.KEYS + 2**self.dims))
        embedding.embed_all(space, ids, self.dims, out)
        cells.locate(self.grid, out)
        return out

    def storage(self, capacity: int, zeros: Zeros = aligned) -> Storage:
        buckets = 1 << (2 * capacity // 3).bit_length()
        return np.zeros(buckets, np.int64), np.empty((capacity, 1 + self.dims))

    def kernel_index(
        self, ids: Indices, radius_masks: Masks, storage: Storage, requests: int
    ) -> KernelIndex:
        return cells.CellIndex(
            ids, radius_masks, self.grid, storage[0], storage[1], np.empty(8, np.int64)
        )

    def nanoseconds(self, requests: int, pairs: float) -> float:
        return 40.0 * requests

    def for_work(self, requests: int, pairs: float, size: int, run: Run) -> Layout:
        return self
