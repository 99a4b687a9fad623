"""Picks the layout and sieve that will scan an input fastest. The choice changes no answer."""

import math

import numpy as np

from sublinear._input.containers.integers import is_wide
from sublinear._input.items.source import Source
from sublinear._support.arrays import Floats, Indices, frozen
from sublinear._support.run import Run
from sublinear_kernels.compiler.vectors import LANES
from sublinear_kernels.distance import spaces
from sublinear_kernels.distance.embedding import embed_all
from sublinear_kernels.distance.metrics import HAMMING
from sublinear_kernels.scan import primitive, sieve, strips
from sublinear_kernels.scan.codes import Sieve

from .layouts import NO_SIEVE, CellLayout, Layout, StripLayout

_FEWEST_TO_SIEVE = 64  # below this, most vector lanes would be spare
FEWEST_TO_TRY = 8192  # below this, trying sieves would cost more than a poor one
_MOST_DIMS = 32768  # more could overflow the 32-bit sums of DOT8
_SPARSE_DIMS = 256
_COUNT_DIMS = (256, 32, 64, 128, 1024)
_FLOAT_SIEVES = (sieve.SQUARE32, sieve.SUM32, sieve.MAX32)
# Cycles for one word of 16 pairs.
_CYCLES = {sieve.DOT8: 0.6, sieve.SUM8: 1.3, sieve.COUNT8: 1.3, sieve.DIFFER8: 1.0, sieve.MAX8: 1.2}


def has_cells(source: Source, radius: float) -> bool:
    """Whether the cell index serves this input."""
    return source.metric.cells and source.dims <= 3 and source.n < 2**31 and radius < 1e150


def choose_layout(source: Source, ids: Indices, radii: Floats, run: Run) -> Layout:
    """The layout for scans among `ids`, which are in no particular order."""
    if has_cells(source, radii[-1]):
        return CellLayout(source.metric.formula, source.dims, radii, _blur(source))
    return StripLayout(choose_sieve(source, ids, radii[-1], run, len(ids)))


def _blur(source: Source) -> float:
    """Float64 moves a 64-bit integer by up to 1024, and so the gap of two by twice that."""
    space = source.rows
    values = space.data if isinstance(space, spaces.SparseRows) else space.left
    return 2048.0 * source.dims if is_wide(values) else 0.0


def choose_sieve(source: Source, ids: Indices, radius: float, run: Run, n: int) -> Sieve:
    """The sieve for scans among `n` items, of which `ids` are at hand.

    It weighs each sieve's cost against that of the pairs that it lets through on a sample.
    """
    if not source.metric.sieves or n < _FEWEST_TO_SIEVE:
        return NO_SIEVE
    side = sieve.STRIP * min(16, math.isqrt(n) // 16, len(ids) // (2 * sieve.STRIP))
    trial = n >= FEWEST_TO_TRY and 0 < 200 * side**2 < run.allowance
    count = 2 * side if trial else min(48, len(ids))
    sample = frozen(ids[:: len(ids) // count][:count])
    options = _options(source, sample)
    if len(options) == 1 or not trial:
        return options[0]

    def cycles(option: Sieve) -> float:
        layout = StripLayout(option)
        probes = layout.probes(source.rows, sample)
        shelf = layout.shelf(np.empty(0, np.int64), _NO_TAGS, layout.storage(side), side)
        primitive.store_all(shelf, np.arange(side), probes[:side])
        passing = strips.count_passing(shelf, source.metric.formula, radius, probes[side:])
        run.count(side**2)
        sifting = (option.words + 4) * _CYCLES.get(option.kind, 0.8) / LANES
        return sifting + passing / side**2 * _recheck_cycles(source)

    return min(options, key=cycles)


_NO_TAGS = np.empty(0, np.uint32)


def _recheck_cycles(source: Source) -> float:
    space = source.rows
    if isinstance(space, spaces.SparseRows):
        return 300 + 20 * len(space.data) / source.n
    return 300 + space.left.shape[1]


def _options(source: Source, sample: Indices) -> list[Sieve]:
    """The sieves worth trying. The first is the one to take on trust."""
    space, kinds = source.rows, source.metric.sieves
    sparse = isinstance(space, spaces.SparseRows)
    folds = isinstance(space, spaces.Bits) or (sparse and source.metric.formula == HAMMING)
    if folds or kinds == (sieve.XOR,):
        full = min(-(-source.columns // 32), 32 if sparse else _MOST_DIMS)
        sizes = [full, *(words for words in (4, 8, 12, 16, 32) if words < full)]
        return [Sieve(sieve.XOR, words, np.empty(0), 1.0, source.columns) for words in sizes]
    if kinds == (sieve.COUNT8,):
        sizes = list(dict.fromkeys(min(dims, source.columns) for dims in _COUNT_DIMS))
        return [_count_sieve(source, sample, dims) for dims in sizes]

    dims = min(source.dims, _SPARSE_DIMS if sparse else _MOST_DIMS)
    points = np.empty((len(sample), dims))
    embed_all(space, sample, dims, points)
    centre = np.sort(points[:: -(-len(points) // 64)], axis=0)
    centre = centre[len(centre) // 2]
    spread = np.abs(points[:64] / 2 - centre / 2).ravel()
    spread = np.sort(spread[spread > 0])  # halved, so that it cannot overflow
    gain = 63.0 / max(float(spread[int(0.98 * len(spread))]), 1e-300) if len(spread) else 1.0

    def option(kind: int, used: int) -> Sieve:
        words = used if kind in _FLOAT_SIEVES else -(-used // 4)
        return Sieve(kind, words, centre[:used].copy(), gain, source.columns)

    if dims <= 6:
        return [option(kinds[-1], dims)]
    parts = [dims, *(dims * k // 8 for k in (1, 2, 4, 6) if dims * k >= 8 * 16 and not sparse)]
    # Floats of all columns could take more memory than a narrow input does.
    floats = dims
    if isinstance(space, spaces.Dense):
        floats = min(dims, dims * space.left.itemsize // 4 + 6)
    return [option(kinds[0], used) for used in parts] + [option(k, floats) for k in kinds[1:]]


def _count_sieve(source: Source, sample: Indices, dims: int) -> Sieve:
    """Counts in `dims` groups, scaled so that nearly all of them fit in a byte."""
    some = sample[:64]
    points = np.empty((len(some), dims))
    embed_all(source.rows, some, dims, points)
    sums = np.sort(points[points > 0])
    gain = 255 / np.clip(sums[int(0.99 * len(sums))], 1e-300, 1e300) if len(sums) else 1.0
    gain = float(np.floor(gain) if gain > 1 else gain)  # so that whole counts lose nothing
    return Sieve(sieve.COUNT8, -(-dims // 4), np.zeros(dims), gain, source.columns)
