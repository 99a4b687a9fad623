"""The LSH families that suit each metric. `docs/guarantees.md` proves each `CollisionBound`."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sublinear._data.items.source import Source
from sublinear._scan.quantizers import with_origin
from sublinear._scan.rates import rates
from sublinear._support.arrays import Indices
from sublinear._support.run import Run
from sublinear_kernels.distance import metrics
from sublinear_kernels.distance.spaces import Bits
from sublinear_kernels.hashing import sketches
from sublinear_kernels.hashing.tiles import SEGMENT_WORDS

from .parameters import KEY_BITS, CollisionBound
from .projections import projection_families
from .sketching import (
    DRAW_NS,
    SKETCH_SIZES,
    Family,
    Sketches,
    SourceRows,
    sketch_in_batches,
)


@dataclass(frozen=True)
class MinHash:
    """MinHash for the Jaccard distance, or its `weighted` form on exponential variates.

    Unrelated sets agree on a single bit half the time, so values of more bits make better keys.
    The weighted form has only single bits.
    """

    rows: SourceRows
    radius: float
    weighted: bool
    value_bits: int = 1
    sizes: tuple[int, ...] = SKETCH_SIZES
    inner = None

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


@dataclass(frozen=True)
class ColumnSampling:
    """For Hamming distances: each bit hashes the values in a random `fraction` of the columns."""

    rows: SourceRows
    max_differing: int  # the most columns in which neighbours differ
    fraction: float
    sizes: tuple[int, ...] = SKETCH_SIZES
    inner = None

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


@dataclass(frozen=True)
class IdentitySketch:
    """A short binary code is its own sketch.

    With more disjoint keys than differing bits, some key always agrees, and no pair is missed.
    """

    space: Bits
    max_differing: int  # the most bits in which neighbours differ
    inner = None

    @property
    def bound(self) -> CollisionBound:
        return CollisionBound(probability=None, max_bits=self.max_differing)

    @property
    def sizes(self) -> tuple[int, ...]:
        return (self.space.query_rows.shape[1],)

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
    if isinstance(space, Bits) and space.query_rows.shape[1] <= SEGMENT_WORDS:
        return [IdentitySketch(space, max_differing)] if max_differing < source.n_columns else []
    rows = SourceRows.of(source, sample, renumber=True)
    sizes = tuple(
        words for words in SKETCH_SIZES if 8 * words * rows.n_columns <= rows.parameter_bytes
    )
    if not sizes:
        return []
    # On average, a bit samples `expected` of the columns in which a pair at the radius differs.
    fractions = {min(expected / max(max_differing, 0.1), 0.5) for expected in (0.1, 0.2, 0.4)}
    return [ColumnSampling(rows, max_differing, fraction, sizes) for fraction in sorted(fractions)]
