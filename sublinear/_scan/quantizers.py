"""Trains the quantizers that might suit an input, on a sample of it.

The sample sets only the centre, the gain and the axes. If it is unrepresentative, more pairs pass
the prefilter, but no neighbour is lost. The code works on half deviations, `x / 2 - centre / 2`,
because those cannot overflow.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from sublinear._data.containers.arrays import (
    MAX_EXACT_INTEGER,
    has_large_integers,
    is_64_bit_integer,
)
from sublinear._data.items.source import Source
from sublinear._support.arrays import Floats, Indices, Rows, aligned
from sublinear_kernels.compiler.products import AXES_PER_MATRIX
from sublinear_kernels.distance import spaces
from sublinear_kernels.distance.embedding import embed_all
from sublinear_kernels.distance.metrics import HAMMING
from sublinear_kernels.scan import prefilter
from sublinear_kernels.scan.codes import DOT7_LIMIT, DOT7_MAX_NORM, MIN_GAIN, Quantizer

from .layouts import FLOAT_KINDS

_MAX_DIMS = 32768  # more could overflow the 32-bit sums of DOT8
_MAX_SPARSE_DIMS = 256
_MAX_PCA_DIMS = 8192
_COUNT_DIMS = (256, 32, 64, 128, 1024)  # the lengths to try for COUNT8, the default first
_LONG_FOLDS = (48, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
_LENGTHS = (2, 4, 8, 12)  # of shorter codes, in sixteenths of the coordinates
_FINE_LENGTHS = (2, 3, 4, 5, 6, 8, 12)
_LARGE_SAMPLE = 1024  # a smaller one is of an input too small to repay more trials
_AXIS_COUNTS = (8, 16, 24, 32, 48, 64, 96, 128, 192, 256)
PCA_SAMPLE_SIZE = 2048

_blas_limit_lock = threading.Lock()


def candidate_quantizers(source: Source, sample: Indices) -> Iterator[Quantizer]:
    """The quantizers that are worth a trial. The first is the default, for use without one."""
    space = source.rows
    kinds = source.metric.prefilters
    sparse = isinstance(space, spaces.SparseRows)
    folds_bits = isinstance(space, spaces.Bits) or (sparse and source.metric.formula == HAMMING)
    if folds_bits or kinds == (prefilter.XOR,):
        for words in _fold_lengths(source):
            yield Quantizer(prefilter.XOR, words, np.empty(0), gain=1.0, columns=source.n_columns)
    elif kinds == (prefilter.COUNT8,):
        for dims in dict.fromkeys(min(dims, source.n_columns) for dims in _COUNT_DIMS):
            yield _count_quantizer(source, sample, dims)
    else:
        yield from _vector_quantizers(source, sample)


def _vector_quantizers(source: Source, sample: Indices) -> Iterator[Quantizer]:
    space = source.rows
    kinds = source.metric.prefilters
    points, centre, origin = _embed_sample(source, sample)
    dims = len(centre)
    half_deviations = points[:64] / 2 - centre / 2
    magnitudes = np.abs(half_deviations[half_deviations != 0])
    # At this gain, 98% of the nonzero deviations fit in a signed byte.
    byte_gain = 63.0 / max(_quantile(magnitudes, 0.98), 1e-300) if len(magnitudes) else 1.0

    def on_leading_dims(kind: int, n_dims: int) -> Quantizer:
        gain = _dot7_gain(half_deviations[:, :n_dims]) if kind == prefilter.DOT7 else byte_gain
        return Quantizer(
            kind=kind,
            words=n_dims if kind in FLOAT_KINDS else -(-n_dims // 4),
            centre=centre[:n_dims].copy(),
            gain=max(gain, MIN_GAIN),
            columns=source.n_columns,
            origin=origin,
        )

    if dims <= 6:
        yield on_leading_dims(kinds[-1], dims)  # the most precise kind
        return
    lengths = [dims]
    if not isinstance(space, spaces.SparseRows):
        sixteenths = _FINE_LENGTHS if len(sample) >= _LARGE_SAMPLE else _LENGTHS
        lengths += [dims * part // 16 for part in sixteenths if dims * part // 16 >= 16]
    float_dims = dims
    if isinstance(space, spaces.Dense):  # keep a float32 code about as small as the input's row
        float_dims = min(dims, dims * space.query_rows.itemsize // 4 + 6)
    yield from (on_leading_dims(kinds[0], n_dims) for n_dims in lengths)
    yield from (on_leading_dims(kind, float_dims) for kind in kinds[1:])
    if kinds[0] == prefilter.DOT8:
        yield from (on_leading_dims(prefilter.DOT7, n_dims) for n_dims in lengths)


def _fold_lengths(source: Source) -> list[int]:
    """The lengths to try for XOR codes, in words, the default first.

    A code must have a few bits for each column in which neighbours can differ. So large sparse
    sets may get up to 16 bits for each member.
    """
    space = source.rows
    sparse = isinstance(space, spaces.SparseRows)
    unfolded = -(-source.n_columns // 32)
    default = min(unfolded, 32 if sparse else _MAX_DIMS)
    lengths = [default, *(words for words in (4, 8, 12, 16, 32) if words < default)]
    if isinstance(space, spaces.SparseRows):
        most = min(unfolded, len(space.data) / source.n / 2)
        lengths += [words for words in _LONG_FOLDS if words <= most]
    return lengths


def _quantile(values: Floats, fraction: float) -> float:
    """The value that has this fraction of the values below it, without interpolation."""
    return float(np.sort(values)[int(fraction * len(values))])


def _count_quantizer(source: Source, sample: Indices, dims: int) -> Quantizer:
    """Counts added up in `dims` groups, and scaled so that 99% of the nonzero sums fit a byte."""
    sample = sample[:64]
    points = np.empty((len(sample), dims))
    embed_all(source.rows, sample, dims, points)
    sums = points[points > 0]
    gain = 255 / np.clip(_quantile(sums, 0.99), 1e-300, 1e300) if len(sums) else 1.0
    return Quantizer(
        kind=prefilter.COUNT8,
        words=-(-dims // 4),
        centre=np.zeros(dims),
        gain=float(np.floor(gain) if gain > 1 else gain),  # so that integer counts need no rounding
        columns=source.n_columns,
    )


def with_origin(space: spaces.RowSpace, sample: Indices) -> spaces.RowSpace:
    """The space with the sample's median as its `origin`, if rounding could hide their spread.

    That is so for large integers, unless the embedding would clip many different values.
    """
    if not (isinstance(space, spaces.Dense) and is_64_bit_integer(space.query_rows.dtype)):
        return space
    columns = np.sort(space.query_rows[sample[:: len(sample) // 64 + 1]], axis=0)
    median = columns[len(columns) // 2]
    is_clipped = np.abs(columns - median.astype(float)) > MAX_EXACT_INTEGER
    is_clipped[1:] &= columns[1:] != columns[:-1]
    if not has_large_integers(median) or is_clipped.sum(axis=0).max() > 1 + len(columns) / 16:
        return space
    return space._replace(origin=median.view(np.uint64))


def _embed_sample(source: Source, sample: Indices) -> tuple[Floats, Floats, Rows]:
    """The sample's embeddings, the coordinate-wise median of up to 64 of them, and their origin."""
    space = with_origin(source.rows, sample)
    sparse = isinstance(space, spaces.SparseRows)
    dims = min(source.dims, _MAX_SPARSE_DIMS if sparse else _MAX_DIMS)
    points = np.empty((len(sample), dims))
    embed_all(space, sample, dims, points)
    if sparse:
        np.nan_to_num(points, copy=False)  # the norm of a group of columns may overflow
    stride = -(-len(points) // 64)
    sorted_columns = np.sort(points[::stride], axis=0)
    origin = getattr(space, "origin", np.empty(0, np.uint64))
    return points, sorted_columns[len(sorted_columns) // 2], origin


def _dot7_gain(half_deviations: Floats) -> float:
    """The largest gain at which DOT7 clips few coordinates (0.3%) and shrinks few rows (20%)."""
    magnitudes = np.abs(half_deviations)
    nonzero = magnitudes[magnitudes > 0]
    if not len(nonzero):
        return 1.0
    unit = max(_quantile(nonzero, 0.997), 1e-300)
    clipped = np.minimum(magnitudes, unit) / unit
    span_starts = range(0, magnitudes.shape[1], 4 * prefilter.SPAN_WORDS)
    span_squares = np.add.reduceat(clipped**2, span_starts, axis=1)
    half_span_norm = np.sqrt(_quantile(span_squares.max(axis=1), 0.8) / 2)
    return float(min(DOT7_LIMIT, DOT7_MAX_NORM / max(half_span_norm, 1.0)) / unit / 2)


def axis_counts(source: Source) -> list[int]:
    """The numbers of principal axes that are worth a trial, ascending. There may be none."""
    if prefilter.DOT8 not in source.metric.prefilters or not isinstance(source.rows, spaces.Dense):
        return []
    if source.dims > _MAX_PCA_DIMS:
        return []
    return [count for count in _AXIS_COUNTS if count <= 0.75 * source.dims]


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """More BLAS threads would ignore `workers`, and on busy cores take fifty times as long."""
    from threadpoolctl import threadpool_limits

    with ExitStack() as stack:
        # Two concurrent callers would each restore the limit that the other had set.
        if _blas_limit_lock.acquire(blocking=False):
            stack.callback(_blas_limit_lock.release)
            stack.enter_context(threadpool_limits(1, "blas"))
        yield


def _principal_axes(rows: Rows, count: int) -> Rows:
    """The leading `count` principal axes, as columns. Wide rows get two subspace iterations."""
    basis = rows[:count].T
    if rows.shape[1] <= 1.5 * count:
        basis = np.eye(rows.shape[1], dtype=np.float32)
    else:
        for _ in range(2):
            basis, _ = np.linalg.qr(rows.T @ (rows @ basis))
    projected = rows @ basis
    _, eigenvectors = np.linalg.eigh(projected.T @ projected)  # by ascending eigenvalue
    return np.asarray(basis @ eigenvectors[:, : -count - 1 : -1])


def pca_quantizers(source: Source, sample: Indices) -> list[Quantizer]:
    """DOT7 quantizers on the sample's principal axes, one for each of the `axis_counts`.

    Inaccurate axes only let more pairs pass. To lose no neighbour, the projection must not lengthen
    any vector, so its matrix is divided by an upper bound on its spectral norm.
    """
    points, centre, origin = _embed_sample(source, sample)
    counts = axis_counts(source)
    half_deviations = points / 2 - centre / 2
    magnitudes = np.abs(half_deviations).max(axis=1, keepdims=True)
    unit = max(float(np.quantile(magnitudes, 0.9, method="lower")), 1e-300)
    rows = (half_deviations / np.maximum(magnitudes, unit)).astype(np.float32)  # shrinks outliers
    with _one_blas_thread():
        axes = _principal_axes(rows, counts[-1])
        axes64 = axes.astype(np.float64)
        projected = (rows[:256] @ axes).astype(np.float64)
        norm_bound = np.sqrt(np.abs(axes64.T @ axes64).sum(axis=1).max())  # Gershgorin's theorem
    n_matrices = -(-counts[-1] // AXES_PER_MATRIX)
    # `project` adds the last row to each product.
    padded = np.zeros((len(centre) + 1, n_matrices * AXES_PER_MATRIX))
    padded[:-1, : counts[-1]] = axes64 / (norm_bound * (1 + 2e-6))  # a margin for float32 rounding
    matrices = aligned((n_matrices, len(padded), AXES_PER_MATRIX), np.float32)
    matrices[:] = padded.reshape(len(padded), -1, AXES_PER_MATRIX).transpose(1, 0, 2)
    return [
        Quantizer(
            kind=prefilter.DOT7,
            words=count // 4,
            centre=centre.copy(),
            gain=min(max(_dot7_gain(projected[:, :count]) / unit, MIN_GAIN), 1e300),
            columns=source.n_columns,
            axes=matrices[: -(-count // AXES_PER_MATRIX)],
            origin=origin,
        )
        for count in counts
    ]
