"""The LSH families for Euclidean distances and angles: SimHash and p-stable LSH."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from sublinear._scan.rates import rates
from sublinear._support.arrays import Indices, frozen
from sublinear._support.run import Run
from sublinear_kernels.distance import metrics
from sublinear_kernels.distance.embedding import embed_all, embedded_radius
from sublinear_kernels.distance.spaces import Dense
from sublinear_kernels.hashing import sketches
from sublinear_kernels.hashing.tiles import SEGMENT_WORDS

from .parameters import CollisionBound
from .sketching import (
    BATCH_ROWS,
    DRAW_NS,
    SKETCH_SIZES,
    Family,
    InnerRows,
    Sketches,
    SourceRows,
    sketch_in_batches,
)

_MAX_DIMS = 8192  # the most non-zeros in a row for random projections
_SIMHASH_SCALE = 2.0**-10  # a vector of this norm has projections well within one bin
_MAX_SPREAD_TO_CENTRE = 0.9  # of unit vectors; if they spread more, the origin is about central
_MIN_NORM = 1e-20  # after scaling; float32 rounds the projections of a shorter vector too coarsely
_INNER_FRACTIONS = 0.05, 0.2  # of the rows, to try as `InnerRows`
_MIN_RELATIVE_NORM = 0.4  # of the spread; with a row nearer the centre, p-stable LSH is as good


@dataclass(frozen=True)
class RandomProjection:
    """Each bit is the parity of the bin into which a Gaussian projection falls (p-stable LSH).

    Bins have width 1 after the `transform`, and a random offset. For `simhash` there is no offset,
    and the bins are so wide that the parity is the sign of the projection. There `embedded_radius`
    is the chord of the largest angle between two neighbours, as seen from the centre.
    """

    rows: SourceRows
    transform: sketches.Transform
    embedded_radius: float
    simhash: bool
    sizes: tuple[int, ...] = SKETCH_SIZES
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
