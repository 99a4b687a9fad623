"""The sieves that might suit an input, each scaled to a sample of it."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from sublinear._data.items.source import Source
from sublinear._support.arrays import Floats, Indices, Rows, aligned
from sublinear_kernels.compiler.products import AXES
from sublinear_kernels.distance import spaces
from sublinear_kernels.distance.embedding import embed_all
from sublinear_kernels.distance.metrics import HAMMING
from sublinear_kernels.scan import prefilter
from sublinear_kernels.scan.codes import BALL, LIMIT, Quantizer

_MOST_DIMS = 32768  # more could overflow the 32-bit sums of DOT8
_SPARSE_DIMS = 256
_COUNT_DIMS = (256, 32, 64, 128, 1024)
_FLOAT_SIEVES = (prefilter.SQUARE32, prefilter.SUM32, prefilter.MAX32)
_AXES = (8, 16, 24, 32, 48, 64, 96, 128, 192, 256)
AXES_SAMPLE = 2048  # rows

_limiting = threading.Lock()


def options(source: Source, sample: Indices) -> list[Quantizer]:
    """The sieves worth trying. The first is the one to take on trust."""
    space, kinds = source.rows, source.metric.prefilters
    sparse = isinstance(space, spaces.SparseRows)
    folds = isinstance(space, spaces.Bits) or (sparse and source.metric.formula == HAMMING)
    if folds or kinds == (prefilter.XOR,):
        full = min(-(-source.columns // 32), 32 if sparse else _MOST_DIMS)
        sizes = [full, *(words for words in (4, 8, 12, 16, 32) if words < full)]
        return [
            Quantizer(prefilter.XOR, words, np.empty(0), 1.0, source.columns) for words in sizes
        ]
    if kinds == (prefilter.COUNT8,):
        sizes = list(dict.fromkeys(min(dims, source.columns) for dims in _COUNT_DIMS))
        return [_count_sieve(source, sample, dims) for dims in sizes]

    points, centre = _embedded(source, sample)
    dims, halves = len(centre), points[:64] / 2 - centre / 2  # halved, so that none overflows
    spread = np.sort(np.abs(halves[halves != 0]))
    gain = 63.0 / max(float(spread[int(0.98 * len(spread))]), 1e-300) if len(spread) else 1.0

    def option(kind: int, used: int) -> Quantizer:
        words = used if kind in _FLOAT_SIEVES else -(-used // 4)
        own = _seven_bit_gain(halves[:, :used]) if kind == prefilter.DOT7 else gain
        return Quantizer(kind, words, centre[:used].copy(), own, source.columns)

    if dims <= 6:
        return [option(kinds[-1], dims)]
    parts = [dims, *(dims * k // 8 for k in (1, 2, 4, 6) if dims * k >= 8 * 16 and not sparse)]
    # Floats of all columns could take more memory than a narrow input does.
    floats = dims
    if isinstance(space, spaces.Dense):
        floats = min(dims, dims * space.query_rows.itemsize // 4 + 6)
    found = [option(kinds[0], used) for used in parts] + [option(k, floats) for k in kinds[1:]]
    return found + [option(prefilter.DOT7, used) for used in parts if kinds[0] == prefilter.DOT8]


def _count_sieve(source: Source, sample: Indices, dims: int) -> Quantizer:
    """Counts in `dims` groups, scaled so that nearly all of them fit in a byte."""
    some = sample[:64]
    points = np.empty((len(some), dims))
    embed_all(source.rows, some, dims, points)
    sums = np.sort(points[points > 0])
    gain = 255 / np.clip(sums[int(0.99 * len(sums))], 1e-300, 1e300) if len(sums) else 1.0
    gain = float(np.floor(gain) if gain > 1 else gain)  # so that whole counts lose nothing
    return Quantizer(prefilter.COUNT8, -(-dims // 4), np.zeros(dims), gain, source.columns)


def _embedded(source: Source, sample: Indices) -> tuple[Floats, Floats]:
    """The sample's embeddings, and a centre for them."""
    sparse = isinstance(source.rows, spaces.SparseRows)
    points = np.empty((len(sample), min(source.dims, _SPARSE_DIMS if sparse else _MOST_DIMS)))
    embed_all(source.rows, sample, points.shape[1], points)
    centre = np.sort(points[:: -(-len(points) // 64)], axis=0)
    return points, centre[len(centre) // 2]


def _seven_bit_gain(halves: Floats) -> float:
    """The gain at which DOT7 clips few coordinates, and shrinks few rows, of twice these."""
    sizes = np.abs(halves)
    some = np.sort(sizes[sizes > 0])
    if not len(some):
        return 1.0
    top = max(float(some[int(0.997 * len(some))]), 1e-300)
    squares = np.add.reduceat(
        (np.minimum(sizes, top) / top) ** 2, range(0, sizes.shape[1], 4 * prefilter.SPAN), 1
    )
    half = np.sqrt(np.sort(squares.max(axis=1))[int(0.8 * len(sizes))] / 2)
    return float(min(LIMIT, BALL / max(half, 1.0)) / top / 2)


def axes_for(source: Source) -> list[int]:
    """The numbers of principal axes that are worth trying."""
    if prefilter.DOT8 not in source.metric.prefilters or not isinstance(source.rows, spaces.Dense):
        return []
    return [count for count in _AXES if count <= 0.75 * source.dims <= 0.75 * 8192]


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """More would ignore `workers`, and on busy cores take fifty times as long."""
    from threadpoolctl import threadpool_limits

    with ExitStack() as stack:
        if _limiting.acquire(blocking=False):  # two at once would restore each other's limit
            stack.callback(_limiting.release)
            stack.enter_context(threadpool_limits(1, "blas"))
        yield


def _principal_axes(rows: Rows, count: int) -> Rows:
    """Wide rows are first narrowed by subspace iteration."""
    axes = rows[:count].T
    if rows.shape[1] <= 1.5 * count:
        axes = np.eye(rows.shape[1], dtype=np.float32)
    else:
        for _ in range(2):
            axes = np.linalg.qr(rows.T @ (rows @ axes))[0]
    turned = rows @ axes
    return np.asarray(axes @ np.linalg.eigh(turned.T @ turned)[1][:, : -count - 1 : -1])


def on_principal_axes(source: Source, sample: Indices) -> list[Quantizer]:
    """Sieves on the directions along which the sample varies most.

    Poor axes only let more pairs through. What matters is that they stretch no vector.
    """
    (points, centre), counts = _embedded(source, sample), axes_for(source)
    halves = points / 2 - centre / 2
    sizes = np.abs(halves).max(axis=1, keepdims=True)
    usual = max(float(np.quantile(sizes, 0.9, method="lower")), 1e-300)
    rows = (halves / np.maximum(sizes, usual)).astype(np.float32)  # outliers get no more say
    with _one_blas_thread():
        axes = _principal_axes(rows, counts[-1])
        wide, turned = axes.astype(np.float64), (rows[:256] @ axes).astype(np.float64)
        stretch = np.sqrt(np.abs(wide.T @ wide).sum(axis=1).max())  # or less, by Gershgorin
    padded = np.zeros((len(centre) + 1, -(-counts[-1] // AXES) * AXES))
    padded[:-1, : counts[-1]] = wide / (stretch * (1 + 2e-6))  # with room to round to float32
    blocks = aligned((padded.shape[1] // AXES, len(padded), AXES), np.float32)
    blocks[:] = padded.reshape(len(padded), -1, AXES).transpose(1, 0, 2)

    def option(count: int) -> Quantizer:
        gain = min(_seven_bit_gain(turned[:, :count]) / usual, 1e300)
        used = blocks[: -(-count // AXES)]
        return Quantizer(prefilter.DOT7, count // 4, centre.copy(), gain, source.columns, used)

    return list(map(option, counts))
