"""The kinds of sketch that suit each metric, each with its proved `CollisionBound`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from sublinear._data.items.source import Source
from sublinear._scan.rates import rates
from sublinear._support.arrays import Floats, Indices, frozen
from sublinear._support.run import Run
from sublinear._support.sorted_sets import distinct
from sublinear_kernels.compiler.products import ROWS
from sublinear_kernels.distance import metrics
from sublinear_kernels.distance.embedding import embed_all, embedded_radius
from sublinear_kernels.distance.spaces import Bits, Dense, RowSpace, SparseRows
from sublinear_kernels.hashing import sketches
from sublinear_kernels.hashing.tiles import HEAD

from .parameters import CollisionBound

Sketches = NDArray[np.uint64]  # (planes, items, words of a plane)

_SIZES = 4, 8, 12, 16  # words
_MOST_DIMS = 8192


class Family(Protocol):
    """A way to sketch the items of one source."""

    @property
    def close(self) -> CollisionBound:
        """What holds for two items within the radius."""

    @property
    def sizes(self) -> tuple[int, ...]:
        """The numbers of words that a sketch may have."""

    def nanoseconds(self, words: int) -> float:
        """To sketch one item."""

    def sketch(self, ids: Indices, out: Sketches, rng: np.random.Generator, run: Run) -> None:
        """Sketch these items, with newly drawn hash functions."""


@dataclass(frozen=True)
class _Rows:
    """What the families need to know of a source."""

    space: RowSpace  # if sparse, with its columns renumbered so that none is unused
    columns: int
    mean: float  # entries of a row
    most: int
    table_bytes: float  # that random tables by column may take

    @classmethod
    def of(cls, source: Source, sample: Indices, renumber: bool) -> "_Rows":
        space = source.rows
        if isinstance(space, SparseRows):
            space = _renumbered(space) if renumber else space
            most, room = int(np.diff(space.indptr).max()), 2**24 + 4 * len(space.data)
            return cls(space, space.width, len(space.data) / source.n, most, room)
        if isinstance(space, Bits):
            mean, width = (
                np.bitwise_count(space.query_rows[sample]).sum(),
                64 * space.query_rows.shape[1],
            )
            return cls(space, width, float(mean) / len(sample), width, math.inf)
        mean = np.count_nonzero(space.query_rows[sample]) / len(sample)
        return cls(space, source.columns, mean, source.columns, math.inf)

    def scratch(self) -> tuple[Indices, Floats]:
        """Room for one row's entries."""
        return np.empty(self.most + 1, np.int64), np.empty(self.most + 1)


def _renumbered(space: SparseRows) -> SparseRows:
    if space.width <= len(space.indices) // 2:
        used = np.zeros(space.width, bool)
        used[space.indices] = True
        columns = np.flatnonzero(used)
    else:
        columns = distinct(space.indices)
    if 2 * len(columns) > space.width:
        return space
    indices = np.empty_like(space.indices)
    for at in range(0, len(indices), 2**18):
        indices[at : at + 2**18] = np.searchsorted(columns, space.indices[at : at + 2**18])
    return space._replace(indices=frozen(indices), width=len(columns))


def _in_parts(
    task: Callable[[Indices, Sketches], None], ids: Indices, out: Sketches, run: Run
) -> None:
    """Sketch on all threads, a part at a time. Kernels see only contiguous arrays.

    Rows are read in the order in which they lie, which matters if that is on a disk.
    """
    by_row = None if (ids[:-1] <= ids[1:]).all() else np.argsort(ids)

    def part(at: int) -> None:
        places = slice(at, at + 3072) if by_row is None else by_row[at : at + 3072]
        some = frozen(ids[places])
        made = np.empty((len(out), len(some), out.shape[2]), np.uint64)
        task(some, made)
        out[:, places] = made

    part(len(ids))  # compiles on this thread, which Ctrl-C can reach
    run.map(part, range(0, len(ids), 3072), long=len(ids) > 3072)


@dataclass(frozen=True)
class RandomProjection:
    """Parallel slabs of width 1 along Gaussian directions, and the parity of an item's slab.

    For `signs`, the slabs are so wide that only the side of the origin counts (SimHash).
    """

    rows: _Rows
    frame: sketches.Frame
    reach: float  # the embedded radius
    signs: bool
    sizes: tuple[int, ...] = _SIZES

    @property
    def close(self) -> CollisionBound:
        terms = self.rows.most + 3
        error = 1.001 * terms * 2.0**-24  # of a float32 sum, relative to the sizes of its terms
        length = math.sqrt(terms) + 6  # a direction is longer with a chance below 1e-7
        if self.signs:
            angle = 2 * math.asin(min(self.reach / 2, 1))
            return CollisionBound(min(angle / math.pi + 1.6 * error * length + 1e-6, 1.0))
        spread, odd = self.reach * self.frame.gain, np.arange(1, 200, 2)
        series = np.exp(-((math.pi * odd * spread) ** 2) / 2) @ odd**-2.0
        chance = min(0.5 - 4 / math.pi**2 * series, 0.8 * spread)
        return CollisionBound(
            min(chance + 4 * error * (length * self.frame.radius + 2) + 1e-6, 1.0)
        )

    def nanoseconds(self, words: int) -> float:
        if isinstance(self.rows.space, Dense):
            return 60 + self.rows.columns * (0.7 + 64 * words * rates().multiply)
        return 100 + 64 * words * (0.3 + 10 * rates().multiply * self.rows.mean)

    def sketch(self, ids: Indices, out: Sketches, rng: np.random.Generator, run: Run) -> None:
        space, dims, words = self.rows.space, self.rows.columns, len(out) * HEAD

        def directions(count: int, bits: int) -> NDArray[np.float32]:
            planes = rng.standard_normal((count, dims + 1, bits), np.float32)
            planes[:, -1] = 0 if self.signs else rng.random((count, bits), np.float32)
            return planes

        def dense(some: Indices, made: Sketches) -> None:
            rows = np.zeros((ROWS * max(2, 2048 // dims), dims), np.float32)
            scratch = np.empty(dims), rows, np.empty(len(rows), np.uint64)
            sketches.dense_slabs(space, self.frame, planes, some, scratch, made)

        def sparse(some: Indices, made: Sketches) -> None:
            unit, sums = space.metric != metrics.EUCLIDEAN, np.empty(planes.shape[2], np.float32)
            sketches.sparse_slabs(space, unit, self.frame, planes[0], some, sums, made[0])

        if isinstance(space, Dense):
            planes = directions(words, 64)
            return _in_parts(dense, ids, out, run)
        step = HEAD if 4 * 64 * HEAD * dims <= self.rows.table_bytes else 1
        for word in range(0, words, step):
            planes = directions(1, 64 * step)
            _in_parts(sparse, ids, out[word // HEAD, None, :, word % HEAD :][..., :step], run)


@dataclass(frozen=True)
class MinHash:
    """One bit of the least hash of an item's columns, or of the first of weighted clocks."""

    rows: _Rows
    radius: float
    weighted: bool
    sizes: tuple[int, ...] = _SIZES

    @property
    def close(self) -> CollisionBound:
        return CollisionBound(min(self.radius / 2 + 1e-5 + self.rows.most * 2.0**-22, 1.0))

    def nanoseconds(self, words: int) -> float:
        each = rates().minhash * (3 if self.weighted else 1)
        return 100 + 64 * words * (0.15 + each * self.rows.mean)

    def sketch(self, ids: Indices, out: Sketches, rng: np.random.Generator, run: Run) -> None:
        seeds = rng.integers(2**32, size=(2, 64 * HEAD * len(out)), dtype=np.uint32)

        def task(some: Indices, made: Sketches) -> None:
            scratch = *self.rows.scratch(), np.empty(seeds.shape[1], np.uint32)
            sketches.minhash(self.rows.space, self.weighted, seeds, some, scratch, made)

        _in_parts(task, ids, out, run)


@dataclass(frozen=True)
class ColumnSampling:
    """A hash of the values in a random `share` of the columns."""

    rows: _Rows
    differ: int  # the columns in which neighbours may differ
    share: float
    sizes: tuple[int, ...] = _SIZES

    @property
    def close(self) -> CollisionBound:
        return CollisionBound((1 - (1 - self.share) ** self.differ) / 2)

    def nanoseconds(self, words: int) -> float:
        return 60 + self.rows.mean * (6 + 0.5 * words)

    def sketch(self, ids: Indices, out: Sketches, rng: np.random.Generator, run: Run) -> None:
        words = HEAD * len(out)
        masks = np.empty((self.rows.columns, words), np.uint64)
        for part in np.array_split(masks, -(-len(masks) // 1024)):
            chosen = rng.random((len(part), 64 * words)) < self.share
            part[:] = np.packbits(chosen, axis=1).view(np.uint64)
        seeds = rng.integers(2**64, size=words, dtype=np.uint64)

        def task(some: Indices, made: Sketches) -> None:
            scratch = *self.rows.scratch(), np.empty(words, np.uint64)
            sketches.column_parities(self.rows.space, masks, seeds, some, scratch, made)

        _in_parts(task, ids, out, run)


@dataclass(frozen=True)
class IdentitySketch:
    """Short strings of bits are their own sketches. Enough keys then miss nothing."""

    space: Bits
    differ: int

    @property
    def close(self) -> CollisionBound:
        return CollisionBound(None, self.differ)

    @property
    def sizes(self) -> tuple[int, ...]:
        return (self.space.query_rows.shape[1],)

    def nanoseconds(self, words: int) -> float:
        return 10.0

    def sketch(self, ids: Indices, out: Sketches, rng: np.random.Generator, run: Run) -> None:
        def task(some: Indices, made: Sketches) -> None:
            made[0] = 0
            made[0, :, : self.space.query_rows.shape[1]] = self.space.query_rows[some]

        _in_parts(task, ids, out, run)


def shape_of(words: int, n: int) -> tuple[int, int, int]:
    """The shape of `n` sketches of this many words."""
    return -(-words // HEAD), n, 1 if words == 1 else HEAD


def families_for(source: Source, radius: float, sample: Indices) -> list[Family]:
    """Those worth trying. Any `sample` of items will do: it only sets their scale."""
    formula = source.metric.formula
    if formula in (metrics.EUCLIDEAN, metrics.COSINE, metrics.ANGULAR):
        return _slabs(_Rows.of(source, sample, True), radius + source.rounding_error, sample)
    if formula in (metrics.JACCARD, metrics.WEIGHTED_JACCARD):
        weighted = formula == metrics.WEIGHTED_JACCARD and not isinstance(source.rows, Bits)
        return [MinHash(_Rows.of(source, sample, False), radius, weighted)] if radius < 1 else []
    if formula not in (metrics.HAMMING, metrics.BIT_HAMMING):
        return []
    differ = math.floor(
        min(radius * (source.columns if formula == metrics.HAMMING else 1), 2**40) + 1e-6
    )
    if isinstance(space := source.rows, Bits) and space.query_rows.shape[1] <= HEAD:
        return [IdentitySketch(space, differ)] if differ < source.columns else []
    rows = _Rows.of(source, sample, True)
    sizes = tuple(words for words in _SIZES if 8 * words * rows.columns <= rows.table_bytes)
    shares = {min(times / max(differ, 0.1), 0.5) for times in (0.1, 0.2, 0.4)}
    return [ColumnSampling(rows, differ, share, sizes) for share in sorted(shares)] if sizes else []


def _slabs(rows: _Rows, radius: float, sample: Indices) -> list[Family]:
    space = rows.space
    if 4 * 64 * rows.columns > 3 * rows.table_bytes or rows.most > _MOST_DIMS:
        return []
    reach, unit = embedded_radius(space.metric, radius, 1.0), space.metric != metrics.EUCLIDEAN
    if unit and reach >= math.sqrt(2) - 1e-3:  # a row of zeros would have neighbours
        return []
    points = np.empty((len(some := frozen(sample[:128])), min(rows.columns, _MOST_DIMS)))
    embed_all(space, some, points.shape[1], points)
    origin = np.zeros(points.shape[1])
    centre = np.median(points / 2, axis=0) * 2 if isinstance(space, Dense) else origin
    with np.errstate(over="ignore"):
        spread = (
            float(np.quantile(np.linalg.norm(points / 2 - centre / 2, axis=1), 0.9, method="lower"))
            * 2
        )
    found: list[Family] = [
        RandomProjection(rows, sketches.Frame(origin, 2.0**-10, 1.0), reach, True)
    ] * unit
    if 1e-150 < spread < 1e150:
        for width in sorted({max(times * reach, spread / 20) for times in (3, 5, 9)}):
            found.append(
                RandomProjection(
                    rows, sketches.Frame(centre, 1 / width, 2 * spread / width), reach, False
                )
            )
    return found
