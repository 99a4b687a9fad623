"""Encodes items for the sieve, each with a bound on what the encoding lost.

By the triangle inequality, two items within a radius have codes within that radius plus both
errors. Clipping a coordinate, dropping it, shrinking into a ball, projecting on orthonormal axes,
or folding bits together only brings codes closer.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sublinear_kernels.compiler.extrema import max, min
from sublinear_kernels.compiler.intrinsics import (
    bits_double,
    bits_float,
    double_bits,
    float_bits,
    popcount,
    whole_as_float,
)
from sublinear_kernels.compiler.jit import Array, generic, helper, lean_kernel, vectorised
from sublinear_kernels.compiler.products import AXES, ROWS, project
from sublinear_kernels.distance.embedding import (
    embed,
    embedded_radius,
    prefetch_row,
    rounding_error,
    scatter,
)
from sublinear_kernels.distance.metrics import BIT_HAMMING, HAMMING, JACCARD, WEIGHTED_JACCARD
from sublinear_kernels.distance.spaces import Bits, RowSpace, SparseRows

from .prefilter import (
    BIAS,
    COUNT8,
    CREDIT,
    DIFFER8,
    DOT7,
    DOT8,
    ERROR,
    HALVES,
    LENGTH,
    LOST,
    MAX8,
    MAX32,
    SCALE,
    SPAN,
    SQUARE32,
    SUM8,
    SUM32,
    XOR,
)

_HUGE = 1e15  # its square, summed over all columns, stays inside float32
_ROUNDING = 2e-7  # the relative error of a float32 operation, with room to spare
LIMIT, BALL = 63.0, 175.0  # of DOT7: after rounding, products of half spans stay below 2**15
_SPLIT = 32  # (reach + error)**2 <= (1 + 1 / _SPLIT) * reach**2 + (1 + _SPLIT) * error**2
_MOST_CREDIT = 2.0**29


class Quantizer(NamedTuple):
    """A code of `words` words, made from `(embedding - centre) * gain`."""

    kind: int
    words: int
    centre: Array  # as long as the part of the embedding that is used
    gain: float
    columns: int  # of the input
    axes: Array = np.empty((0, 0, AXES), np.float32)  # for DOT7, matrices to `project` that on


@helper
def _normalise(vector: Array, centre: Array, gain: float, limit: float) -> float:
    """Shift, scale and clip in place. Returns the largest magnitude."""
    top = 0
    for k in range(len(vector)):
        x = (vector[k] - centre[k]) * gain
        x = x if x < limit else limit
        vector[k] = x = x if x > -limit else -limit
        top = max(top, double_bits(abs(x)))  # integers compare like the floats, and vectorise
    return bits_double(top)


@vectorised
def _quantise(vector: Array, step: float, out: Array) -> tuple[float, float, float]:
    """Round to multiples of `step`. Returns the squared error, and the sums of c and c * c."""
    lost = total = squares = 0.0
    inverse = 1 / step
    for k in range(len(vector)):
        x = vector[k] * inverse
        code = np.rint(x)
        out[k] = np.int32(code)
        lost += (x - code) * (x - code)
        total += code
        squares += code * code
    return lost, total, squares


@helper
def _scaled_bytes(vector: Array, quantizer: Quantizer, off: float, code: Array, out: Array) -> None:
    words, largest = quantizer.words, _normalise(vector, quantizer.centre, quantizer.gain, _HUGE)
    step = np.float64(np.float32(max(largest / 127, 1e-18)))
    lost, total, squares = _quantise(vector, step, out)
    error = step * (math.sqrt(lost) + _ROUNDING * math.sqrt(squares))
    code[words + ERROR] = float_bits(error + off)
    code[words + LENGTH] = float_bits(step * step * squares * (1 - 8 * _ROUNDING))
    code[words + SCALE] = float_bits(step * math.sqrt(2.0))  # a product of two gives 2 a.b
    code[words + BIAS] = np.int32(128 * total)  # targets are stored as unsigned bytes


@vectorised
def _span(vector: Array, out: Array) -> tuple[float, float, int, int]:
    """Shrink each half of a span into the ball, and round. Coordinate `k` is in half `k & 2`.

    Returns the squared error, the squared length, and the sum of each half.
    """
    both = second = lost = squares = 0.0
    for k in range(len(vector)):
        both += vector[k] * vector[k]
        second += vector[k] * vector[k] if k & 2 else 0.0
    low, high = BALL / math.sqrt(both - second + 1e-6), BALL / math.sqrt(second + 1e-6)
    low, high, total, odd = low if low < 1 else 1.0, high if high < 1 else 1.0, 0.0, 0.0
    for k in range(len(vector)):
        x = vector[k] * (high if k & 2 else low)
        code = np.rint(x)
        out[k] = np.int32(code)
        lost += (x - code) * (x - code)
        squares += code * code
        total += code
        odd += code if k & 2 else 0.0
    return lost, squares, np.int64(total - odd), np.int64(odd)  # type: ignore[return-value]


@helper
def _small_bytes(vector: Array, words: int, off: float, code: Array, out: Array) -> None:
    """The code of a vector that is within the `LIMIT`. Targets are stored with 64 added."""
    lost, squares, total = 0.0, 0.0, 0
    for at in range(0, len(vector), 4 * SPAN):
        more, length, low, high = _span(vector[at : at + 4 * SPAN], out[at:])
        lost, squares, total = lost + more, squares + length, total + low + high
        code[words + HALVES + at // (4 * SPAN)] = -64 * low & 0xFFFF | -64 * high << 16
    error = math.sqrt(lost) + off + 1e-3
    credit = min(((1 + _SPLIT) * error * error - squares) / 2 + 2, _MOST_CREDIT)
    code[words + ERROR], code[words + LENGTH] = float_bits(error), np.int64(squares)
    code[words + CREDIT], code[words + BIAS] = np.int64(credit), 64 * total


@helper
def _clipped_bytes(
    vector: Array, quantizer: Quantizer, off: float, code: Array, out: Array
) -> None:
    _normalise(vector, quantizer.centre, quantizer.gain, LIMIT)
    _small_bytes(vector, quantizer.words, off, code, out)


@helper
def _plain_bytes(vector: Array, quantizer: Quantizer, off: float, code: Array, out: Array) -> None:
    _normalise(vector, quantizer.centre, quantizer.gain, 127.0)
    lost = 0.0
    for k in range(len(vector)):
        rounded = np.rint(vector[k])
        out[k] = np.int32(rounded) + 128
        lost += abs(vector[k] - rounded)
    code[quantizer.words + ERROR] = float_bits(
        off + (0.501 if quantizer.kind == MAX8 else lost + 1e-3)
    )


@helper
def _counted_bytes(
    vector: Array, quantizer: Quantizer, off: float, code: Array, out: Array
) -> None:
    words, gain = quantizer.words, quantizer.gain
    size = lost = 0.0
    for k in range(len(vector)):
        size += vector[k] * gain
        clipped = min(vector[k] * gain, 255.0)
        out[k] = np.int32(np.rint(clipped))
        lost += abs(clipped - np.rint(clipped))
    code[words + ERROR], code[words + LOST] = float_bits(size), float_bits(lost + 1e-3)


@helper
def _floats(vector: Array, quantizer: Quantizer, off: float, code: Array, out: Array) -> None:
    _normalise(vector, quantizer.centre, quantizer.gain, _HUGE)
    size = 0.0
    for k in range(len(vector)):
        code[k] = float_bits(vector[k])
        size += abs(vector[k])
    code[quantizer.words + ERROR] = float_bits(size * _ROUNDING + off)


@helper
def _hashed_bytes(vector: Array, quantizer: Quantizer, off: float, code: Array, out: Array) -> None:
    for k in range(len(vector)):
        bits = double_bits(vector[k] + 0.0)  # -0.0 becomes 0.0
        out[k] = scatter(bits ^ (bits >> 32), 256)


@generic
def fold_bits(space: RowSpace, i: int, code: Array, words: int) -> int:
    """Fold a set into `words` words by XOR, and return its size."""
    return 0


@fold_bits.of(Bits)
def _fold_packed(space: Bits, i: int, code: Array, words: int) -> int:
    row, size = space.query_rows[i], 0
    halves = row.view(np.uint32)
    for k in range(len(row)):
        size += popcount(row[k])
    for start in range(0, len(halves), words):
        part = halves[start : start + words]
        for k in range(len(part)):
            code[k] ^= part[k]
    return size


@fold_bits.of(SparseRows)
def _fold_columns(space: SparseRows, i: int, code: Array, words: int) -> int:
    for k in range(space.indptr[i], space.indptr[i + 1]):
        bit = scatter(space.indices[k], 32 * words)
        code[bit >> 5] ^= 1 << (bit & 31)
    return space.indptr[i + 1] - space.indptr[i]


Encoder = Callable[[Any, Quantizer, Array, Array, Array, Array], None]


def _encoder(write: Callable[[Array, Quantizer, float, Array, Array], None]) -> Encoder:
    """A kernel for each kind of code, so that a call compiles only those that it uses."""

    def encode(
        space: RowSpace, quantizer: Quantizer, ids: Array, vector: Array, out: Array, octets: Array
    ) -> None:
        for at in range(len(ids)):
            prefetch_row(space, ids, at)
            embed(space, ids[at], vector)
            write(
                vector,
                quantizer,
                rounding_error(space, ids[at]) * quantizer.gain,
                out[at],
                octets[at],
            )

    encode.__qualname__ = f"encode{write.__name__}"  # names its symbol and its file in the cache
    return lean_kernel(encode)


@lean_kernel
def _encode_sets(
    space: RowSpace, quantizer: Quantizer, ids: Array, vector: Array, out: Array, octets: Array
) -> None:
    for at in range(len(ids)):
        prefetch_row(space, ids, at)
        out[at, quantizer.words + ERROR] = float_bits(
            fold_bits(space, ids[at], out[at], quantizer.words)
        )


# Each writes the code of each of `ids` to a row of `out`, which starts as zeros, and of which
# `octets` is the uint8 view. `vector` is scratch, as long as the centre.
ENCODERS: dict[int, Encoder] = {
    DOT7: _encoder(_clipped_bytes),
    DOT8: _encoder(_scaled_bytes),
    COUNT8: _encoder(_counted_bytes),
    DIFFER8: _encoder(_hashed_bytes),
    XOR: _encode_sets,
    **dict.fromkeys((SUM8, MAX8), _encoder(_plain_bytes)),
    **dict.fromkeys((SQUARE32, SUM32, MAX32), _encoder(_floats)),
}


@vectorised
def _as_floats(vector: Array, quantizer: Quantizer, out: Array) -> float:
    """Shift, scale and clip. Returns the length."""
    squares = 0.0
    for k in range(len(vector)):
        x = (vector[k] - quantizer.centre[k]) * quantizer.gain
        x = x if x < _HUGE else _HUGE
        out[k] = x = x if x > -_HUGE else -_HUGE
        squares += x * x
    return math.sqrt(squares)


@lean_kernel
def encode_on_axes(
    space: RowSpace,
    quantizer: Quantizer,
    ids: Array,
    scratch: tuple[Array, Array, Array, Array],
    out: Array,
    octets: Array,
) -> None:
    """The encoder of a sieve with axes.

    The scratch is a vector; a multiple of `ROWS` float32 rows of its length; `AXES` float32
    columns of those rows for each matrix; and a number for each row.
    """
    vector, rows, sums, errors = scratch
    rounding = (
        _ROUNDING / 3 * (len(vector) + 4) * math.sqrt(4 * quantizer.words)
    )  # for a length of 1
    for start in range(0, len(ids), len(rows)):
        count = min(len(rows), len(ids) - start)
        for r in range(count):
            prefetch_row(space, ids, start + r)
            embed(space, ids[start + r], vector)
            length = _as_floats(vector, quantizer, rows[r])
            errors[r] = rounding * length + rounding_error(space, ids[start + r]) * quantizer.gain
        for block in range(len(sums)):
            for r in range(0, count, ROWS):
                project(rows[r:], quantizer.axes[block], sums[block][r:])
        short = vector[: 4 * quantizer.words]
        for r in range(count):
            for block in range(len(sums)):
                some, part = sums[block, r], short[AXES * block : AXES * block + AXES]
                for k in range(len(part)):
                    x = some[k] if some[k] < LIMIT else LIMIT
                    part[k] = x if x > -LIMIT else -LIMIT
            _small_bytes(short, quantizer.words, errors[r], out[start + r], octets[start + r])


@helper
def aim(
    quantizer: Quantizer, metric: int, radius: float, query_codes: Array, aims: Array, a: int
) -> None:
    """Set the reach and slope with which asker `a` passes all targets within `radius`."""
    error, slack = (
        bits_float(query_codes[a, quantizer.words + ERROR]),
        1 + _ROUNDING * (quantizer.words + 16),
    )
    if metric == JACCARD or metric == WEIGHTED_JACCARD:
        # |A - B| <= r / (2 - r) * (|A| + |B|) in the Manhattan norm, and the "error" is the size
        slope = min(radius, 1.0) / (2 - min(radius, 1.0))
        reach = slope * error
    elif metric == HAMMING or metric == BIT_HAMMING:
        reach, slope = radius * (quantizer.columns if metric == HAMMING else 1), 0.0
    else:
        reach, slope = (
            embedded_radius(metric, radius, 1.0) * quantizer.gain + error + 1 / _HUGE,
            1.0,
        )
    reach *= slack
    if quantizer.kind == DOT7:  # its aims are whole: the credit, without and with the bias
        credit = (
            (1 + 1 / _SPLIT) * reach * reach - query_codes[a, quantizer.words + LENGTH]
        ) / 2 + 2
        whole = np.int64(credit if credit < _MOST_CREDIT else _MOST_CREDIT)
        aims[a, 0] = whole_as_float(np.int32(whole))
        aims[a, 1] = whole_as_float(np.int32(whole - query_codes[a, quantizer.words + BIAS]))
    else:
        aims[a, 0], aims[a, 1] = reach, slope * slack
