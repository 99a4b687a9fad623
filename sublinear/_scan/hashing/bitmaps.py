"""A join of SimHash sketches without hash tables: each query point selects the bits to compare.

A neighbour seldom differs in a bit whose projection is far from zero. So a few such bits filter as
well as the whole sketch, and a bit-sliced index compares them for 512 rows at once. The time is
quadratic, but a wide radius needs so many hash tables that they can take longer.
`docs/guarantees.md` derives the probability of a miss.
"""

import copy
import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sublinear._support.arrays import Floats, Indices, aligned, frozen
from sublinear._support.run import Run
from sublinear_kernels.compiler.products import AXES_PER_MATRIX, ROWS
from sublinear_kernels.distance.spaces import RowSpace
from sublinear_kernels.hashing import bitmaps, sketches
from sublinear_kernels.hashing.candidates import Join
from sublinear_kernels.hashing.sketches import LEVEL_WIDTH, MAX_LEVEL

from .families import Entries, RandomProjection, sketches_shape

Selection = NDArray[np.uint16]

TASK_QUERY_POINTS = 4096  # the most that share one transposition of the sketches

_SELECTION_BATCH = 256  # query points whose projections are sorted at once
_MIN_PARALLEL_PAIRS = 2**26  # the least work that is worth other threads
_LONG_DIRECTION = math.exp(-32)  # the probability that a direction's norm exceeds `sqrt(dims) + 8`


class BitmapFilter(NamedTuple):
    """The two tests on sketches that a candidate must pass."""

    n_selected: int  # the most bits for a query point: half where it has a 1, and half a 0
    limit: int  # the most pairs of them in which a candidate may differ
    alpha: float  # the probability with which a neighbour may exceed that limit
    flips: Floats  # the `flip_probabilities` of a neighbour
    sketch_limit: int  # the most bits in which the whole sketches may differ

    def usable(self, levels: Indices) -> NDArray[np.bool_]:
        """Which leading bits may be selected, given their levels, mirrored to be positive.

        If a neighbour is expected to differ in `m` bits, it differs in `k` or more with a
        probability of at most `m**k / k!`.
        """
        k = self.limit + 1
        expected = self.flips[levels].cumsum(axis=-1)
        return np.asarray(expected <= (self.alpha * math.factorial(k)) ** (1 / k))


def flip_probabilities(angle: float, family: RandomProjection) -> Floats:
    """By the level of a row's projection, the most probability that a neighbour's is negative.

    Neighbours span at most `angle`. The bound is 1 wherever it would be of no use.
    """
    from scipy.special import ndtr

    error = family.sum_error * (math.sqrt(family.rows.n_columns) + 8)  # of a computed projection
    low = LEVEL_WIDTH * np.arange(-MAX_LEVEL, MAX_LEVEL)
    high = np.append(low[1:], np.inf)
    if 4 * error >= LEVEL_WIDTH or angle >= math.pi / 2:
        return np.ones(len(low))
    margin = (low - error) * math.cos(angle) - error
    # A level is certain for an exact projection in a narrower range, and possible in a wider one.
    certain = ndtr(-low - error) - ndtr(-high + error) - _LONG_DIRECTION
    possible = ndtr(-low + error) - ndtr(-high - error)
    bound = (possible * ndtr(-margin / math.sin(angle)) + _LONG_DIRECTION) / certain
    return np.where(margin > 0, np.minimum(bound, 1), 1)


class BitmapSearch:
    """Searches the sketches that `family` makes from a generator in the state of `rng`.

    It makes them as it needs them, so that one projection serves a query point's sketch and its
    selection. On wide rows, that gains 1.5 times.
    """

    def __init__(self, family: RandomProjection, words: int, rng: np.random.Generator) -> None:
        self._rng = copy.deepcopy(rng)
        self._n_sketched = 0  # leading positions
        self._family = family
        self._words = words
        self._offsets = bitmaps.bitmap_offsets(words).astype(np.int32)
        directions = np.hstack(list(family.draw_directions(n_matrices=words, n_bits=64, rng=rng)))
        self._directions = np.stack(np.hsplit(directions, 64 * words // AXES_PER_MATRIX))

    def levels(self, ids: Indices) -> NDArray[np.int32]:
        """For each item, the level of the projection behind each bit of its sketch."""
        dims = self._family.rows.n_columns
        levels = np.empty((len(ids), 64 * self._words), np.int32)
        sketches.projection_levels(
            space=self._family.rows.space,
            transform=self._family.transform,
            directions=self._directions,
            ids=frozen(ids),
            vector=np.empty(dims),
            rows=sketches.blank_rows(dims),
            projections=np.empty((ROWS, AXES_PER_MATRIX), np.float32),
            out=levels,
        )
        return levels

    def _select(self, join: Join, positions: Indices, tests: BitmapFilter, out: Selection) -> None:
        """Sketch query points, and give the bitmaps that they read, as `match_bitmaps` takes them.

        The most negative projection, whose bit is 1, is paired with the most positive, and so on.
        """
        half = tests.n_selected // 2
        extremes = np.column_stack([np.arange(half), -1 - np.arange(half)]).ravel()
        unused = np.tile(bitmaps.constant_offsets(self._words), half)
        for start in range(0, len(positions), _SELECTION_BATCH):
            batch = slice(start, start + _SELECTION_BATCH)
            keys = self.levels(join.ids[positions[batch]])
            words = np.packbits(keys < MAX_LEVEL, axis=1, bitorder="little").view(np.uint64)
            join.sketches[:, positions[batch]] = np.hsplit(words, len(join.sketches))
            keys <<= 16
            keys |= self._offsets
            keys.sort(axis=1)
            keys = keys.take(extremes, axis=1)
            levels = keys >> 16
            levels[:, ::2] = 2 * MAX_LEVEL - 1 - levels[:, ::2]
            out[batch] = np.where(tests.usable(levels), keys & 0xFFFF, unused)

    def _sketch_earlier(self, join: Join, positions: Indices, run: Run) -> None:
        """Sketch the positions before these query points that still lack a sketch."""
        start = self._n_sketched
        end = int(positions[-1]) + 1
        if start >= end:
            return
        others = np.delete(np.arange(start, end), positions[positions >= start] - start)
        rng = copy.deepcopy(self._rng)
        if 2 * len(others) > end - start:  # so few query points are not worth leaving out
            self._family.sketch(join.ids[start:end], join.sketches[:, start:end], rng, run)
        elif len(others):
            out = np.empty(sketches_shape(self._words, len(others)), np.uint64)
            self._family.sketch(join.ids[others], out, rng, run)
            join.sketches[:, others] = out
        self._n_sketched = end

    def search(
        self,
        space: RowSpace,
        join: Join,
        tests: BitmapFilter,
        positions: Indices,
        entries: Entries,
        run: Run,
    ) -> None:
        """Add to the lists of the query points at `positions` their neighbours among `entries`.

        Each query point is in one task, so no two threads write to one list. The tasks do not
        depend on the number of threads, and so neither does the count of queries.
        """
        selected = np.empty((len(positions), tests.n_selected), np.uint16)

        def select(part: slice) -> None:
            self._select(join, positions[part], tests, selected[part])

        def search(part: slice) -> None:
            db_start = join.start[positions[part]].min(initial=join.db_end)
            first, end = entries.searchsorted(2 * np.array([db_start, join.db_end], np.uint32))
            n_evals = bitmaps.search_bitmaps(
                space=space,
                join=join,
                positions=positions[part],
                selected=selected[part],
                limit=tests.limit,
                entries=entries[first:end],
                scratch=bitmaps.blank_scratch(self._words, aligned),
                stop=run.stop,
            )
            run.count(n_evals)

        self.levels(positions[:0])  # compiles on this thread, which Ctrl-C can reach
        run.split(select, len(positions), _SELECTION_BATCH)
        self._sketch_earlier(join, positions, run)
        long = len(entries) * len(positions) > _MIN_PARALLEL_PAIRS
        # Later query points have more work. Four such tasks, the last first, balance two threads.
        n_tasks = 4 * math.ceil(len(positions) / (4 * TASK_QUERY_POINTS)) if long else 1
        edges = [len(positions) * k // n_tasks for k in range(n_tasks + 1)]
        tasks = [slice(start, end) for start, end in pairwise(edges)]
        run.map(search, tasks[::-1], long=long, empty=slice(0, 0))
