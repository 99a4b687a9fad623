"""How an index in memory encodes and stores its points, and how fast this CPU searches them.

The layouts are flat code blocks and a grid. The third, for sparse rows, is in `inverted.py`.

The rates were measured by `benchmarks/rates.py`. They are constants rather than timed in each
call, so that on one kind of CPU a seed always gives the same query count.
"""

import functools
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from sublinear._support.arrays import Floats, Indices, Masks, Zeros, aligned
from sublinear._support.run import Run
from sublinear_kernels.compiler.internals import host_features
from sublinear_kernels.compiler.products import AXES_PER_MATRIX, ROWS
from sublinear_kernels.distance import embedding
from sublinear_kernels.distance.spaces import Dense, Space
from sublinear_kernels.scan import cells, flat, inverted, prefilter
from sublinear_kernels.scan.codes import ENCODERS, Quantizer, encode_on_axes

KernelIndex = flat.FlatIndex | cells.CellIndex | inverted.InvertedIndex
Storage = tuple[NDArray[Any], ...]

NO_PREFILTER = Quantizer(kind=prefilter.NONE, words=0, centre=np.empty(0), gain=1.0, columns=0)

FLOAT_KINDS = prefilter.SQUARE32, prefilter.SUM32, prefilter.MAX32
_BYTE_SUM_KINDS = prefilter.SUM8, prefilter.COUNT8
_MAX_RADIUS_RATIO = 1.7  # between radii that use the same grid


class Layout(Protocol):
    """The Python side of one kind of kernel index: its encoder, its arrays and its cost model."""

    constant_time: bool  # whether a request costs about the same however large the index is
    greedy_batch: int  # the most vertices for one call of the greedy kernel, which has one thread
    batch: int  # the most requests that one thread takes at once
    fill_order: int = 0  # of the positions of a fixed index: 1 ascending, -1 descending, 0 any
    max_visits: int = 1  # how often one request can evaluate the same pair

    def encode(self, space: Space, ids: Indices) -> NDArray[Any]:
        """The codes of some items, one in each row."""

    def storage(self, capacity: int, zeros: Zeros) -> Storage:
        """The arrays of an empty index that can hold `capacity` points."""

    def kernel_index(
        self, ids: Indices, radius_masks: Masks, storage: Storage, n_requests: int
    ) -> KernelIndex:
        """The index as the kernels take it, with scratch for one thread's requests."""

    def nanoseconds(self, n_requests: int, n_pairs: float) -> float:
        """The estimated time of a search on one core. It guides choices, and changes no answer."""

    def best_for(self, n_requests: int, n_pairs: float, size: int, run: Run) -> "Layout":
        """This layout, or a faster one if such a search repays encoding `size` points again."""
        return self


class FlatLayout(Layout):
    """Exhaustive search, for any input. With `NO_PREFILTER`, every pair is measured exactly."""

    constant_time = False

    def __init__(self, quantizer: Quantizer, refine_ns: float = 0.0) -> None:
        """`refine_ns` is the time spent on exact distances, averaged over all pairs."""
        self.quantizer = quantizer
        self.refine_ns = refine_ns
        n_spans = -(-quantizer.words // prefilter.SPAN_WORDS)
        n_side_values = {
            prefilter.NONE: 0,
            prefilter.DOT7: 4 + n_spans,
            prefilter.DOT8: 4,
            prefilter.COUNT8: 2,
        }
        self.width = quantizer.words + n_side_values.get(quantizer.kind, 1)  # of a code, in words
        self.greedy_batch = 256 if self.width > 12 else 512
        self.batch = min(4096, max(64, 2**16 // max(self.width, 1)))  # their codes fit in L2

    def encode(self, space: Space, ids: Indices) -> NDArray[Any]:
        quantizer = self.quantizer
        codes = np.zeros((len(ids), self.width), np.uint32)
        code_bytes = codes.view(np.uint8)
        vector = np.empty_like(quantizer.centre)
        if isinstance(space, Dense) and len(quantizer.origin):
            space = space._replace(origin=quantizer.origin)
        if isinstance(space, Dense) and len(quantizer.axes):
            n_rows = ROWS * max(2, 1024 // len(vector))
            rows = aligned((n_rows, len(vector)), np.float32)
            projected = aligned((len(quantizer.axes), n_rows, AXES_PER_MATRIX), np.float32)
            errors = np.empty(n_rows)
            encode_on_axes(
                space, quantizer, ids, (vector, rows, projected, errors), codes, code_bytes
            )
        elif self.width:
            ENCODERS[quantizer.kind](space, quantizer, ids, vector, codes, code_bytes)
        return codes

    def storage(self, capacity: int, zeros: Zeros) -> Storage:
        n_blocks = -(-capacity // prefilter.BLOCK_SIZE)
        return (zeros((n_blocks, self.width, prefilter.BLOCK_SIZE), np.uint32),)

    def kernel_index(
        self, ids: Indices, radius_masks: Masks, storage: Storage, n_requests: int
    ) -> KernelIndex:
        address = prefilter.prefilter_function(self.quantizer.kind).address if self.width else 0
        active, passed = np.empty((2, n_requests), np.int64)
        return flat.FlatIndex(
            ids=ids,
            radius_masks=radius_masks,
            quantizer=self.quantizer,
            prefilter_address=address,
            codes=storage[0],
            thresholds=np.empty((n_requests, 2), np.float32),
            active=active,
            passed=passed,
            scratch=np.zeros(2, np.int64),
        )

    def nanoseconds(self, n_requests: int, n_pairs: float) -> float:
        if not self.width:
            return 4.0 * n_pairs
        word_ns, fixed_ns = rates().prefilters[self.quantizer.kind]
        pair_ns = word_ns * self.quantizer.words + fixed_ns + self.refine_ns
        encode_ns = 20 + max(2 * self.width, 1.2 * len(self.quantizer.centre))
        encode_ns += rates().multiply * self.quantizer.axes.size
        return encode_ns * n_requests + pair_ns * n_pairs


class CellLayout(Layout):
    """A hashed grid, for embeddings of up to three dimensions and radii that differ little."""

    constant_time = True
    greedy_batch = 2**16
    batch = 8192
    fill_order = -1
    max_visits = 27  # well above the 8 lists that a request follows

    @staticmethod
    def bands(radii: Floats) -> list[Floats]:
        """Split ascending radii into runs that are close enough to use the same grid."""
        bands = []
        while len(radii):
            count = np.searchsorted(radii, _MAX_RADIUS_RATIO * radii[0], "right")
            bands.append(radii[:count])
            radii = radii[count:]
        return bands

    def __init__(self, formula: int, dims: int, radii: Floats, rounding_error: float = 0.0) -> None:
        """`rounding_error` bounds the error of the distance between two embedded items."""
        self.dims = dims
        self.grid = cells.make_grid(formula, radii, float(rounding_error))

    def encode(self, space: Space, ids: Indices) -> NDArray[Any]:
        codes = np.zeros((len(ids), cells.FIRST_KEY + 2**self.dims))
        embedding.embed_all(space, ids, self.dims, codes)
        cells.fill_keys(self.grid, cells.cell_coordinates(space, ids, codes), codes)
        return codes

    def storage(self, capacity: int, zeros: Zeros) -> Storage:
        n_buckets = 1 << (2 * capacity // 3).bit_length()
        return np.zeros(n_buckets, np.int64), np.empty((capacity, 1 + self.dims))

    def kernel_index(
        self, ids: Indices, radius_masks: Masks, storage: Storage, n_requests: int
    ) -> KernelIndex:
        return cells.CellIndex(
            ids=ids,
            radius_masks=radius_masks,
            grid=self.grid,
            buckets=storage[0],
            entries=storage[1],
            links=np.empty(8, np.int64),
        )

    def nanoseconds(self, n_requests: int, n_pairs: float) -> float:
        return 40.0 * n_requests


class Rates(NamedTuple):
    """Nanoseconds on one core."""

    multiply: float  # one multiply-add of a projection
    minhash: float  # one column in one MinHash
    sketch_prefix: float  # comparing the prefixes of two sketches
    bitmap: float  # comparing one selected bit of a pair, in a bit-sliced index
    prefilters: dict[int, tuple[float, float]]  # by kind: a pair's time per word, and fixed time


# The columns of the tables below. They were measured on a Zen 4, limited to these instructions.
_FULL_AVX512, _SKYLAKE_AVX512, _AVX2, _SSE2 = range(4)

_MULTIPLY_NS = 0.024, 0.024, 0.042, 0.127
_MINHASH_NS = 0.17, 0.17, 0.22, 1.1
_SKETCH_PREFIX_NS = 0.40, 0.81, 1.05, 3.4
_BITMAP_NS = 0.0007, 0.0007, 0.0011, 0.004  # on a Zen 5; the third from whole joins on two threads
_PREFILTER_NS = {
    (prefilter.DOT7,): ((0.019, 0.02), (0.028, 0.13), (0.025, 0.1), (0.129, 0.25)),
    (prefilter.DOT8,): ((0.02, 0.13), (0.053, 0.15), (0.071, 0.17), (0.127, 0.34)),
    FLOAT_KINDS: ((0.029, 0.07), (0.028, 0.08), (0.032, 0.23), (0.114, 0.0)),
    _BYTE_SUM_KINDS: ((0.057, 0.05), (0.055, 0.12), (0.062, 0.31), (0.209, 0.94)),
    (prefilter.MAX8,): ((0.05, 0.1), (0.045, 0.14), (0.058, 0.12), (0.097, 0.93)),
    (prefilter.DIFFER8,): ((0.046, 0.07), (0.051, 0.13), (0.053, 0.22), (0.1, 0.32)),
    (prefilter.XOR,): ((0.028, 0.05), (0.087, 0.11), (0.103, 0.37), (0.351, 0.3)),
}


@functools.cache
def rates() -> Rates:
    """The rates of the CPU that kernels are compiled for. ARM was not timed, and uses AVX2's."""
    features = set(host_features())
    if "+avx512bw" in features:
        column = _SKYLAKE_AVX512
    elif features & {"+avx2", "+dotprod"}:
        column = _AVX2
    else:
        column = _SSE2
    dot_column = _FULL_AVX512 if "+avx512vnni" in features else column
    popcount_column = _FULL_AVX512 if "+avx512vpopcntdq" in features else column
    return Rates(
        multiply=_MULTIPLY_NS[column],
        minhash=_MINHASH_NS[column],
        sketch_prefix=_SKETCH_PREFIX_NS[popcount_column],
        bitmap=_BITMAP_NS[column],
        prefilters={
            kind: row[popcount_column if kind == prefilter.XOR else dot_column]
            for kinds, row in _PREFILTER_NS.items()
            for kind in kinds
        },
    )
