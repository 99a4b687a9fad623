"""The LSH families that suit each metric. `docs/guarantees.md` proves each `CollisionBound`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from sublinear._data.items.source import Source
from sublinear._scan.layouts import rates
from sublinear._scan.quantizers import with_origin
from sublinear._support.arrays import Indices, distinct, frozen
from sublinear._support.run import Run
from sublinear_kernels.distance import metrics
from sublinear_kernels.distance.embedding import embed_all, embedded_radius
from sublinear_kernels.distance.spaces import Bits, Dense, RowSpace, SparseRows
from sublinear_kernels.hashing import sketches
from sublinear_kernels.hashing.tiles import SEGMENT_WORDS

from .parameters import KEY_BITS, CollisionBound

Sketches = NDArray[np.uint64]  # (segments, items, words of a segment)
Entries = NDArray[np.uint32]

SKETCH_SIZES = 4, 8, 12, 16  # of a sketch, in 64-bit words
BATCH_ROWS = 3072  # that one thread sketches at a time
DRAW_NS = 15.0  # for one random number; it counts twice, as a single thread draws them
_RENUMBER_BATCH = 2**18  # column indices

_MAX_DIMS = 8192  # the most non-zeros in a row for random projections
_SIMHASH_SCALE = 2.0**-10  # a vector of this norm has projections well within one bin
_MAX_SPREAD_TO_CENTRE = 0.9  # of unit vectors; if they spread more, the origin is about central
_MIN_NORM = 1e-20  # after scaling; float32 rounds the projections of a shorter vector too coarsely
_INNER_FRACTIONS = 0.05, 0.2  # of the rows, to try as `InnerRows`, which gain up to 2.4 times
_MIN_RELATIVE_NORM = 0.4  # of the spread; with a row nearer the centre, p-stable LSH is as good


class InnerRows(NamedTuple):
    """Rows near the centre, whose pairs with each other obey only a weaker bound."""

    mask: NDArray[np.bool_]  # by item
    fraction: float  # of all items
    bound: CollisionBound


class Family(Protocol):
    """An LSH family: a way to sketch the items of one source."""

    inner: InnerRows | None = None  # the exception to `bound`
    sizes: tuple[int, ...] = SKETCH_SIZES  # the numbers of words that a sketch may have

    @property
    def bound(self) -> CollisionBound:
        """How much the sketches of two items within the radius can differ."""

    def nanoseconds(self, words: int) -> float:
        """The modelled time to sketch one item."""

    def sketch(self, ids: Indices, out: Sketches, rng: np.random.Generator, run: Run) -> None:
        """Sketch these items, with newly drawn hash functions."""


@dataclass(frozen=True)
class SourceRows:
    """The rows of a source, with the statistics that the families need."""

    space: RowSpace
    n_columns: int
    mean_nonzeros: float  # in a row
    max_nonzeros: int
    parameter_bytes: float  # the memory budget for random parameters that are stored by column

    @classmethod
    def of(cls, source: Source, sample: Indices, *, renumber: bool) -> "SourceRows":
        """`renumber` drops unused sparse columns, for families that store parameters by column."""
        space = source.rows
        if isinstance(space, SparseRows):
            space = _drop_unused_columns(space) if renumber else space
            return cls(
                space=space,
                n_columns=space.width,
                mean_nonzeros=len(space.data) / source.n,
                max_nonzeros=int(np.diff(space.indptr).max()),
                parameter_bytes=2**24 + 4 * len(space.data),
            )
        if isinstance(space, Bits):
            n_columns = 64 * space.query_rows.shape[1]
            n_nonzeros = float(np.bitwise_count(space.query_rows[sample]).sum())
        else:
            n_columns = source.n_columns
            n_nonzeros = float(np.count_nonzero(space.query_rows[sample]))
        return cls(
            space=space,
            n_columns=n_columns,
            mean_nonzeros=n_nonzeros / len(sample),
            max_nonzeros=n_columns,
            parameter_bytes=math.inf,
        )

    @property
    def columns_per_row(self) -> float:
        """For sparse rows, how many columns each pays for, if parameters are drawn by column."""
        space = self.space
        return space.width / (len(space.indptr) - 1) if isinstance(space, SparseRows) else 0.0


def sketch_sample(
    family: Any, sample: Indices, out: Sketches, rng: np.random.Generator, run: Run
) -> None:
    """Sketch a few items, without drawing parameters for the sparse columns that they lack."""
    space = family.rows.space if hasattr(family, "rows") else None
    if isinstance(space, SparseRows):
        entries = [np.arange(*space.indptr[item : item + 2]) for item in sample]
        space = _drop_unused_columns(
            space._replace(
                indptr=frozen(np.cumsum([0, *map(len, entries)])),
                indices=frozen(space.indices[np.concatenate(entries)]),
                data=frozen(space.data[np.concatenate(entries)]),
            )
        )
        family = replace(family, rows=replace(family.rows, space=space, n_columns=space.width))
        sample = np.arange(len(sample))
    family.sketch(sample, out, rng, run)


def _drop_unused_columns(space: SparseRows) -> SparseRows:
    """Renumber the columns that are in use from 0, unless more than half of them are in use."""
    if space.width <= len(space.indices) // 2:
        used = np.zeros(space.width, bool)
        used[space.indices] = True
        columns = np.flatnonzero(used)
    else:
        columns = distinct(space.indices)
    if 2 * len(columns) > space.width:
        return space
    indices = np.empty_like(space.indices)
    for start in range(0, len(indices), _RENUMBER_BATCH):
        batch = slice(start, start + _RENUMBER_BATCH)
        indices[batch] = np.searchsorted(columns, space.indices[batch])
    return space._replace(indices=frozen(indices), width=max(len(columns), 1))


def sketch_in_batches(
    sketch_batch: Callable[[Indices, Sketches], None], ids: Indices, out: Sketches, run: Run
) -> None:
    """Sketch on all threads, a batch at a time. `sketch_batch` gets only contiguous arrays.

    Rows are read in storage order, which matters if they are on a disk.
    """
    storage_order = None if (ids[:-1] <= ids[1:]).all() else np.argsort(ids)

    def task(start: int) -> None:
        batch = slice(start, start + BATCH_ROWS)
        positions = batch if storage_order is None else storage_order[batch]
        batch_ids = frozen(ids[positions])
        batch_out = np.empty((len(out), len(batch_ids), out.shape[2]), np.uint64)
        sketch_batch(batch_ids, batch_out)
        out[:, positions] = batch_out

    run.map(task, range(0, len(ids), BATCH_ROWS), long=len(ids) > BATCH_ROWS, empty=len(ids))


def sketches_shape(words: int, n_items: int) -> tuple[int, int, int]:
    """The shape of the array that holds `n_items` sketches of this many words."""
    return -(-words // SEGMENT_WORDS), n_items, 1 if words == 1 else SEGMENT_WORDS


@dataclass
class RandomProjection(Family):
    """Each bit is the parity of the bin into which a Gaussian projection falls (p-stable LSH).

    Bins have width 1 after the `transform`, and a random offset. For `simhash` there is no offset,
    and the bins are so wide that the parity is the sign of the projection. There `embedded_radius`
    is the chord of the largest angle between two neighbours, as seen from the centre.
    """

    rows: SourceRows
    transform: sketches.Transform
    embedded_radius: float
    simhash: bool
    inner: InnerRows | None = None

    @property
    def is_dense_simhash(self) -> bool:
        """Whether the sketches can be searched through bitmaps."""
        return self.simhash and isinstance(self.rows.space, Dense)

    @property
    def sum_error(self) -> float:
        """The rounding error of a float32 projection, relative to the sizes of its terms."""
        return 1.001 * (self.rows.max_nonzeros + 3) * 2.0**-24

    @property
    def bound(self) -> CollisionBound:
        # A direction is longer than this with probability below 1e-7.
        max_norm = math.sqrt(self.rows.max_nonzeros + 3) + 6
        if self.simhash:
            angle = 2 * math.asin(min(self.embedded_radius / 2, 1))
            probability = angle / math.pi
            rounding = 1.6 * self.sum_error * max_norm
        else:
            sigma = self.embedded_radius * self.transform.scale  # the radius in bin widths
            odd = np.arange(1, 200, 2)
            series = np.exp(-((math.pi * odd * sigma) ** 2) / 2) @ odd**-2.0
            # For a tiny sigma the truncated series is loose. The mean distance between the two
            # projections, which is below 0.8 sigma, is an upper bound too.
            probability = min(0.5 - 4 / math.pi**2 * series, 0.8 * sigma)
            rounding = 4 * self.sum_error * (max_norm * self.transform.ball_radius + 2)
        return CollisionBound(min(probability + rounding + 1e-6, 1.0))

    def nanoseconds(self, words: int) -> float:
        if isinstance(self.rows.space, Dense):
            return 60 + self.rows.n_columns * (0.7 + 64 * words * rates().multiply)
        product_ns = 10 * rates().multiply * self.rows.mean_nonzeros
        return 100 + 64 * words * (0.3 + product_ns + DRAW_NS * self.rows.columns_per_row)

    def draw_directions(
        self, n_matrices: int, n_bits: int, rng: np.random.Generator
    ) -> NDArray[np.float32]:
        """Matrices with a direction in each column, and its offset in the last row."""
        matrices = rng.standard_normal((n_matrices, self.rows.n_columns + 1, n_bits), np.float32)
        matrices[:, -1] = 0 if self.simhash else rng.random((n_matrices, n_bits), np.float32)
        return matrices

    def sketch(self, ids: Indices, out: Sketches, rng: np.random.Generator, run: Run) -> None:
        space = self.rows.space
        dims = self.rows.n_columns
        words = len(out) * SEGMENT_WORDS

        def sketch_dense(batch_ids: Indices, batch_out: Sketches) -> None:
            rows = sketches.blank_rows(dims)
            sketches.dense_projection_bits(
                space=space,
                transform=self.transform,
                directions=directions,
                ids=batch_ids,
                vector=np.empty(dims),
                rows=rows,
                words=np.empty(len(rows), np.uint64),
                out=batch_out,
            )

        def sketch_sparse(batch_ids: Indices, batch_out: Sketches) -> None:
            sketches.sparse_projection_bits(
                space=space,
                normalise=space.metric != metrics.EUCLIDEAN,
                transform=self.transform,
                directions=directions[0],
                ids=batch_ids,
                projections=np.empty(directions.shape[2], np.float32),
                out=batch_out[0],
            )

        if isinstance(space, Dense):
            directions = self.draw_directions(n_matrices=words, n_bits=64, rng=rng)
            return sketch_in_batches(sketch_dense, ids, out, run)
        # Sparse rows may have very many columns, so only the directions of one segment, or even of
        # one word, are held at a time.
        segment_bytes = 4 * 64 * SEGMENT_WORDS * dims
        step = SEGMENT_WORDS if segment_bytes <= self.rows.parameter_bytes else 1
        for word in range(0, words, step):
            directions = self.draw_directions(n_matrices=1, n_bits=64 * step, rng=rng)
            segment, first = divmod(word, SEGMENT_WORDS)
            sketch_in_batches(sketch_sparse, ids, out[segment, None, :, first : first + step], run)


def projection_families(
    rows: SourceRows, radius: float, sample: Indices, run: Run, has_all_rows: bool
) -> list[Family]:
    """SimHash about the origin and about the centre, and p-stable LSH at up to three bin widths."""
    space = rows.space
    word_bytes = 4 * 64 * rows.n_columns  # of the float32 directions of one word
    if word_bytes > 3 * rows.parameter_bytes or rows.max_nonzeros > _MAX_DIMS:
        return []
    radius = embedded_radius(space.metric, radius, 1.0)
    normalised = space.metric != metrics.EUCLIDEAN
    if normalised and radius >= math.sqrt(2) - 1e-3:  # a row of zeros would have neighbours
        return []

    # The centre of the sample, and the distance from it within which 90% of the sample lies.
    # Coordinates are halved, so that their sums and differences cannot overflow.
    dims = min(rows.n_columns, _MAX_DIMS)
    ids = frozen(sample[: max(128, 2**18 // dims)])
    points = np.empty((len(ids), dims))
    embed_all(space, ids, dims, points)
    origin = np.zeros(dims)
    centre = np.median(points / 2, axis=0) * 2 if isinstance(space, Dense) else origin
    with np.errstate(over="ignore"):
        half_distances = np.linalg.norm(points / 2 - centre / 2, axis=1)
        spread = float(np.quantile(half_distances, 0.9, method="lower")) * 2

    families: list[Family] = []
    if normalised:
        transform = sketches.Transform(origin, scale=_SIMHASH_SCALE, ball_radius=1.0)
        families.append(RandomProjection(rows, transform, radius, simhash=True))
    # Squares then stay within float64, and a coordinate is clipped before centring can overflow it.
    if 1e-150 < spread < 1e150 and radius < 1e150:
        for bin_width in sorted({max(factor * radius, spread / 20) for factor in (3, 5, 9)}):
            transform = sketches.Transform(
                centre, scale=1 / bin_width, ball_radius=2 * spread / bin_width
            )
            families.append(RandomProjection(rows, transform, radius, simhash=False))
        # Centring helps if the rows have a common direction, and none of them is near the centre.
        is_off_centre = spread < _MAX_SPREAD_TO_CENTRE or not normalised
        is_hollow = 2 * half_distances.min() > _MIN_RELATIVE_NORM * spread
        if has_all_rows and isinstance(space, Dense) and is_off_centre and is_hollow:
            transform = sketches.Transform(centre, _SIMHASH_SCALE / spread, _SIMHASH_SCALE)
            families += _centred_simhash(rows, transform, radius, run)
    return families


def _centred_simhash(
    rows: SourceRows, transform: sketches.Transform, radius: float, run: Run
) -> list[Family]:
    """SimHash about the centre. Its bound rests on the norms of all rows, which this computes."""
    n_rows, dims = rows.space.query_rows.shape  # type: ignore[union-attr]
    norms = np.empty(n_rows)

    def compute(part: slice) -> None:
        sketches.centred_norms(rows.space, transform, part.start, np.empty(dims), norms[part])

    run.split(compute, n_rows, BATCH_ROWS)
    radius *= transform.scale
    if norms.min() <= max(radius, _MIN_NORM):
        return []
    for_all = RandomProjection(rows, transform, radius / norms.min(), simhash=True)
    families: list[Family] = [for_all]
    for boundary in np.quantile(norms, _INNER_FRACTIONS):
        # Seen from the centre, the ball about a row beyond the boundary spans at most this angle.
        angle = math.asin(radius / boundary)
        chord = 2 * math.sin(angle / 2)
        if chord < for_all.embedded_radius:
            mask = norms < boundary
            inner = InnerRows(mask, fraction=float(mask.mean()), bound=for_all.bound)
            families.append(replace(for_all, embedded_radius=chord, inner=inner))
    return families


@dataclass
class MinHash(Family):
    """MinHash for the Jaccard distance, or its `weighted` form on exponential variates.

    Unrelated sets agree on a single bit half the time, so values of more bits make better keys,
    which gain 1.4 times on large sets. The weighted form has only single bits, and gains 1.9 times.
    """

    rows: SourceRows
    radius: float
    weighted: bool
    value_bits: int = 1

    @property
    def bound(self) -> CollisionBound:
        # Variates have a finite precision.
        slack = 1e-5 + self.rows.max_nonzeros * 2.0**-22 if self.weighted else 0.0
        return CollisionBound(min(self.radius / 2 + slack, 1.0), value_bits=self.value_bits)

    def nanoseconds(self, words: int) -> float:
        hash_ns = rates().minhash * (3 if self.weighted else 1)
        return 100 + 64 * words / self.value_bits * (0.15 + hash_ns * self.rows.mean_nonzeros)

    def sketch(self, ids: Indices, out: Sketches, rng: np.random.Generator, run: Run) -> None:
        n_values = 64 * SEGMENT_WORDS * len(out) // self.value_bits
        seeds = rng.integers(2**32, size=(2, n_values), dtype=np.uint32)
        salt = rng.integers(2**64, dtype=np.uint64)

        def sketch_batch(batch_ids: Indices, batch_out: Sketches) -> None:
            sketches.minhash(
                space=self.rows.space,
                weighted=self.weighted,
                value_bits=self.value_bits,
                seeds=seeds,
                salt=salt,
                ids=batch_ids,
                columns=np.empty(self.rows.max_nonzeros + 1, np.int64),
                values=np.empty(self.rows.max_nonzeros + 1),
                minima=np.empty(n_values, np.uint32),
                out=batch_out,
            )

        sketch_in_batches(sketch_batch, ids, out, run)


@dataclass
class ColumnSampling(Family):
    """For Hamming distances: each bit hashes the values in a random `fraction` of the columns.

    On hashes of 512 bits, it gains 15 times.
    """

    rows: SourceRows
    max_differing: int  # the most columns in which neighbours differ
    fraction: float
    sizes: tuple[int, ...] = SKETCH_SIZES

    @property
    def bound(self) -> CollisionBound:
        return CollisionBound((1 - (1 - self.fraction) ** self.max_differing) / 2)

    def nanoseconds(self, words: int) -> float:
        draw_ns = 64 * words * DRAW_NS * self.rows.columns_per_row
        return 60 + self.rows.mean_nonzeros * (6 + 0.5 * words) + draw_ns

    def sketch(self, ids: Indices, out: Sketches, rng: np.random.Generator, run: Run) -> None:
        words = SEGMENT_WORDS * len(out)
        masks = np.empty((self.rows.n_columns, words), np.uint64)
        for batch in np.array_split(masks, -(-len(masks) // 1024)):  # bounds the temporary floats
            sampled = rng.random((len(batch), 64 * words)) < self.fraction
            batch[:] = np.packbits(sampled, axis=1).view(np.uint64)
        seeds = rng.integers(2**64, size=words, dtype=np.uint64)
        salt = rng.integers(2**64, dtype=np.uint64)

        def sketch_batch(batch_ids: Indices, batch_out: Sketches) -> None:
            sketches.column_parities(
                space=self.rows.space,
                masks=masks,
                seeds=seeds,
                salt=salt,
                ids=batch_ids,
                columns=np.empty(self.rows.max_nonzeros + 1, np.int64),
                values=np.empty(self.rows.max_nonzeros + 1),
                words=np.empty(words, np.uint64),
                out=batch_out,
            )

        sketch_in_batches(sketch_batch, ids, out, run)


@dataclass
class IdentitySketch(Family):
    """A short binary code is its own sketch, which gains over 3 times.

    With more disjoint keys than differing bits, some key always agrees, and no pair is missed.
    """

    space: Bits
    max_differing: int  # the most bits in which neighbours differ
    sizes: tuple[int, ...]

    @property
    def bound(self) -> CollisionBound:
        return CollisionBound(probability=None, max_bits=self.max_differing)

    def nanoseconds(self, words: int) -> float:
        return 10.0

    def sketch(self, ids: Indices, out: Sketches, rng: np.random.Generator, run: Run) -> None:
        def sketch_batch(batch_ids: Indices, batch_out: Sketches) -> None:
            batch_out[0] = 0
            batch_out[0, :, : self.space.query_rows.shape[1]] = self.space.query_rows[batch_ids]

        sketch_in_batches(sketch_batch, ids, out, run)


def families_for(
    source: Source,
    radius: float,
    sample: Indices,
    run: Run,
    unseen_rounding_error: float | None = None,
) -> list[Family]:
    """The families that are worth trying. Their bounds hold whichever items are the `sample`.

    If the source holds only some of the rows to be sketched, which must then be dense, give the
    `Source.rounding_error` of them all as `unseen_rounding_error`.
    """
    formula = source.metric.formula
    if formula in (metrics.EUCLIDEAN, metrics.COSINE, metrics.ANGULAR):
        rows = SourceRows.of(source, sample, renumber=True)
        if (shifted := with_origin(rows.space, sample)) is rows.space:
            radius += max(unseen_rounding_error or 0.0, source.rounding_error)
        rows = replace(rows, space=shifted)
        return projection_families(rows, radius, sample, run, unseen_rounding_error is None)
    if formula in (metrics.JACCARD, metrics.WEIGHTED_JACCARD) and radius < 1:
        weighted = formula == metrics.WEIGHTED_JACCARD and not isinstance(source.rows, Bits)
        rows = SourceRows.of(source, sample, renumber=False)
        return [MinHash(rows, radius, weighted, bits) for bits in ((1,) if weighted else KEY_BITS)]
    if formula in (metrics.HAMMING, metrics.BIT_HAMMING):
        column_radius = radius * source.n_columns if formula == metrics.HAMMING else radius
        return _hamming_families(source, math.floor(min(column_radius, 2**40) + 1e-6), sample)
    return []


def _hamming_families(source: Source, max_differing: int, sample: Indices) -> list[Family]:
    space = source.rows
    if isinstance(space, Bits) and (words := space.query_rows.shape[1]) <= SEGMENT_WORDS:
        identity = IdentitySketch(space, max_differing, sizes=(words,))
        return [identity] if max_differing < source.n_columns else []
    rows = SourceRows.of(source, sample, renumber=True)
    sizes = tuple(
        words for words in SKETCH_SIZES if 8 * words * rows.n_columns <= rows.parameter_bytes
    )
    if not sizes:
        return []
    # On average, a bit samples `expected` of the columns in which a pair at the radius differs.
    fractions = {min(expected / max(max_differing, 0.1), 0.5) for expected in (0.1, 0.2, 0.4)}
    return [ColumnSampling(rows, max_differing, fraction, sizes) for fraction in sorted(fractions)]
