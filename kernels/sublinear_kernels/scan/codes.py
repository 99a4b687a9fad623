"""Scalar quantisation for the prefilter, with a bound on each code's error.

`prefilter.py` describes the layout of a code, and the test. This module shows why the test has no
false negatives. For the Euclidean, Manhattan and Chebyshev norms, a code is made in two stages:

1. The embedding is centred and multiplied by `gain`. It may then lose coordinates, be multiplied
   by a matrix of norm at most 1, be clipped, or be shrunk into a ball. None of these moves two
   vectors apart, so neighbours stay within `R = gain * embedded_radius`.
2. The vector is rounded, which moves it by at most the ERROR that is stored with the code.

By the triangle inequality, the codes of two neighbours are within `R + query ERROR + database
ERROR`. That is the test, with an intercept of `R + query ERROR` and a slope of 1.

An empty row is coded as a point far from all others. At a radius that gives it neighbours, every
pair passes.

For the Hamming and Jaccard metrics, the code distance (DIFFER8, XOR or COUNT8) is a lower bound on
the count by which the two rows differ. `set_threshold` turns the radius into a limit on that count.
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
    int32_bits_float,
    popcount,
)
from sublinear_kernels.compiler.jit import Array, generic, helper, lean_kernel, vectorised
from sublinear_kernels.compiler.products import AXES_PER_MATRIX, ROWS, project
from sublinear_kernels.distance.embedding import (
    embed,
    embedded_radius,
    hash_to_range,
    prefetch_row,
    rounding_error,
)
from sublinear_kernels.distance.metrics import (
    BIT_HAMMING,
    HAMMING,
    JACCARD,
    WEIGHTED_JACCARD,
    empty_distance,
)
from sublinear_kernels.distance.spaces import Bits, RowSpace, SparseRows, is_isolated

from .prefilter import (
    BIAS,
    COUNT8,
    COUNT_ERROR,
    DB_TERM,
    DIFFER8,
    DOT7,
    DOT8,
    ERROR,
    MAX8,
    MAX32,
    SCALE,
    SIZE,
    SPAN_BIASES,
    SPAN_WORDS,
    SQUARE32,
    SQUARED_NORM,
    SUM8,
    SUM32,
    XOR,
)

_MAX_FLOAT = 1e15  # floats are clipped to this, so that their sum of squares fits in a float32
# From this gain on, a coordinate is clipped long before its difference from the centre overflows.
MIN_GAIN = 1e-290
_FAR = 2.0  # in each coordinate, this is at least 1 from any unit vector
_EPS32 = 2e-7  # over three times the relative error of a float32 operation

DOT7_LIMIT = 63.0  # the largest magnitude of a coordinate
# The largest norm of half a span. Rounding its 128 coordinates adds at most sqrt(128) / 2, which
# keeps it below 181. So by Cauchy-Schwarz, the dot product of two halves is below 2**15.
DOT7_MAX_NORM = 175.0
_YOUNG = 32  # Young's inequality: (t + e)**2 <= (1 + 1 / _YOUNG) * t**2 + (1 + _YOUNG) * e**2
_MAX_TERM = 2.0**29  # a DOT7 term this large passes every pair, and two still fit in an int32


class Quantizer(NamedTuple):
    """The parameters that turn a row into a code, by way of `(embedding - centre) * gain`."""

    kind: int  # one of the kinds in `prefilter.py`
    words: int  # the length of a code, without its side values
    centre: Array  # has an entry for each coordinate of the embedding that is used
    gain: float  # at least `MIN_GAIN`, if there is a centre to subtract
    columns: int  # of the input
    # For DOT7 on principal axes: the matrices for `project`, each with some of the axes.
    axes: Array = np.empty((0, 0, AXES_PER_MATRIX), np.float32)
    origin: Array = np.empty(0, np.uint64)  # the `Dense.origin` of the embedding


@helper
def _normalise(vector: Array, centre: Array, gain: float, limit: float) -> float:
    """Centre, scale and clip a vector in place. Returns its largest magnitude."""
    max_bits = 0  # non-negative floats compare like their bits, and an integer maximum vectorises
    for k in range(len(vector)):
        x = (vector[k] - centre[k]) * gain
        x = x if x < limit else limit
        x = x if x > -limit else -limit
        vector[k] = x
        max_bits = max(max_bits, double_bits(abs(x)))
    return bits_double(max_bits)


@vectorised
def _round_to_bytes(vector: Array, step: float, code_bytes: Array) -> tuple[float, float, float]:
    """Round `vector / step`. Returns the squared error, sum and squared norm of the result."""
    squared_error = 0.0
    total = 0.0
    squared_norm = 0.0
    inverse_step = 1 / step
    for k in range(len(vector)):
        x = vector[k] * inverse_step
        rounded = np.rint(x)
        code_bytes[k] = np.int32(rounded)
        squared_error += (x - rounded) * (x - rounded)
        total += rounded
        squared_norm += rounded * rounded
    return squared_error, total, squared_norm


# Each `_write_*` function turns one embedding into a `code`, and may overwrite `vector`.
# `code_bytes` is the code's uint8 view, and `input_error` bounds the error of the scaled embedding.


@helper
def _write_dot8(
    vector: Array, quantizer: Quantizer, input_error: float, code: Array, code_bytes: Array
) -> None:
    """DOT8: signed bytes times a step of the row's own, which maps its largest coordinate to 127.

    The squared norm is stored slightly too small. That covers the float32 cancellation in
    `|x|**2 + |y|**2 - 2 x.y`, so the prefilter never overestimates the distance between codes.
    """
    words = quantizer.words
    largest = _normalise(vector, quantizer.centre, quantizer.gain, _MAX_FLOAT)
    step = np.float64(np.float32(max(largest / 127, 1e-18)))  # its square is a normal float32
    squared_error, total, squared_norm = _round_to_bytes(vector, step, code_bytes)
    error = step * (math.sqrt(squared_error) + _EPS32 * math.sqrt(squared_norm))
    code[words + ERROR] = float_bits(error + input_error)
    code[words + SQUARED_NORM] = float_bits(step * step * squared_norm * (1 - 8 * _EPS32))
    code[words + SCALE] = float_bits(step * math.sqrt(2.0))  # two of these supply the 2 of 2 x.y
    code[words + BIAS] = np.int32(128 * total)  # database bytes are stored with 128 added


@vectorised
def _round_span(vector: Array, code_bytes: Array) -> tuple[float, float, int, int]:
    """Shrink each half of a span to a norm of at most `DOT7_MAX_NORM`, and round it.

    A half is what one 16-bit sum covers: the low two bytes of each word, or the high two. Returns
    the squared error, the squared norm, and the sums of the low half and of the high half.
    """
    all_squares = 0.0
    high_squares = 0.0
    squared_error = 0.0
    squared_norm = 0.0
    for k in range(len(vector)):
        all_squares += vector[k] * vector[k]
        high_squares += vector[k] * vector[k] if k & 2 else 0.0
    low_scale = 1.0
    high_scale = 1.0
    if all_squares > DOT7_MAX_NORM**2:  # a short code seldom has to wait for these square roots
        low_scale = min(DOT7_MAX_NORM / math.sqrt(all_squares - high_squares + 1e-6), 1.0)
        high_scale = min(DOT7_MAX_NORM / math.sqrt(high_squares + 1e-6), 1.0)
    total = 0.0
    high_total = 0.0
    for k in range(len(vector)):
        x = vector[k] * (high_scale if k & 2 else low_scale)
        rounded = np.rint(x)
        code_bytes[k] = np.int32(rounded)
        squared_error += (x - rounded) * (x - rounded)
        squared_norm += rounded * rounded
        total += rounded
        high_total += rounded if k & 2 else 0.0
    return squared_error, squared_norm, np.int64(total - high_total), np.int64(high_total)  # type: ignore[return-value]


@helper
def _finish_dot7(
    vector: Array, words: int, input_error: float, code: Array, code_bytes: Array
) -> None:
    """DOT7, from a vector that is scaled and clipped already: 7-bit integers, all on one scale.

    Let x be the query's code and t its intercept, and y the database code and e its ERROR. For
    neighbours, `|x - y|**2 <= (t + e)**2`. Expanding the left side and applying Young's inequality
    to the right gives `x.y + query term + DB_TERM >= 0`, where

        query term = ((1 + 1 / _YOUNG) * t**2 - |x|**2) / 2
        DB_TERM    = ((1 + _YOUNG) * e**2 - |y|**2) / 2.

    Each term gets 2 added before it is truncated, so that it is never too small.
    """
    squared_error = 0.0
    squared_norm = 0.0
    total = 0
    for start in range(0, len(vector), 4 * SPAN_WORDS):
        span_squared_error, span_squared_norm, low_total, high_total = _round_span(
            vector[start : start + 4 * SPAN_WORDS], code_bytes[start:]
        )
        squared_error = squared_error + span_squared_error
        squared_norm = squared_norm + span_squared_norm
        total = total + low_total + high_total
        # Database bytes are stored with 64 added. The 16-bit sums start from these corrections
        # and may wrap around on the way, but end at the true dot products, which fit.
        span_biases = (-64 * low_total & 0xFFFF) | (-64 * high_total << 16)
        code[words + SPAN_BIASES + start // (4 * SPAN_WORDS)] = span_biases
    error = math.sqrt(squared_error) + input_error + 1e-3
    db_term = min(((1 + _YOUNG) * error * error - squared_norm) / 2 + 2, _MAX_TERM)
    code[words + ERROR] = float_bits(error)
    code[words + SQUARED_NORM] = np.int64(squared_norm)
    code[words + DB_TERM] = np.int64(db_term)
    code[words + BIAS] = 64 * total


@helper
def _write_dot7(
    vector: Array, quantizer: Quantizer, input_error: float, code: Array, code_bytes: Array
) -> None:
    _normalise(vector, quantizer.centre, quantizer.gain, DOT7_LIMIT)
    _finish_dot7(vector, quantizer.words, input_error, code, code_bytes)


@helper
def _write_bytes(
    vector: Array, quantizer: Quantizer, input_error: float, code: Array, code_bytes: Array
) -> None:
    """SUM8 and MAX8: unsigned bytes. The error is in the Manhattan or the Chebyshev norm."""
    _normalise(vector, quantizer.centre, quantizer.gain, 127.0)
    total_error = 0.0
    for k in range(len(vector)):
        rounded = np.rint(vector[k])
        code_bytes[k] = np.int32(rounded) + 128
        total_error += abs(vector[k] - rounded)
    error = 0.501 if quantizer.kind == MAX8 else total_error + 1e-3
    code[quantizer.words + ERROR] = float_bits(input_error + error)


@helper
def _write_counts(
    vector: Array, quantizer: Quantizer, input_error: float, code: Array, code_bytes: Array
) -> None:
    """COUNT8: scaled counts, clipped to a byte. SIZE is their total before clipping.

    Clipping never increases the Manhattan distance, and the prefilter subtracts both rounding
    errors. So the code distance is at most the Manhattan distance of the scaled rows.
    """
    words = quantizer.words
    gain = quantizer.gain
    size = 0.0
    error = 0.0
    for k in range(len(vector)):
        size += vector[k] * gain
        clipped = min(vector[k] * gain, 255.0)
        code_bytes[k] = np.int32(np.rint(clipped))
        error += abs(clipped - np.rint(clipped))
    code[words + SIZE] = float_bits(size)
    code[words + COUNT_ERROR] = float_bits(error + 1e-3)


@helper
def _write_floats(
    vector: Array, quantizer: Quantizer, input_error: float, code: Array, code_bytes: Array
) -> None:
    """SQUARE32, SUM32 and MAX32: float32. The error's Manhattan norm bounds the other two."""
    _normalise(vector, quantizer.centre, quantizer.gain, _MAX_FLOAT)
    manhattan_norm = 0.0
    for k in range(len(vector)):
        code[k] = float_bits(vector[k])
        manhattan_norm += abs(vector[k])
    code[quantizer.words + ERROR] = float_bits(manhattan_norm * _EPS32 + input_error)


@helper
def _write_hashes(
    vector: Array, quantizer: Quantizer, input_error: float, code: Array, code_bytes: Array
) -> None:
    """DIFFER8: a one-byte hash of each column. Two bytes differ only if their columns do."""
    for k in range(len(vector)):
        bits = double_bits(vector[k] + 0.0)  # -0.0 becomes 0.0
        code_bytes[k] = hash_to_range(bits ^ (bits >> 32), 256)


@generic
def _fold_bits(space: RowSpace, i: int, code: Array, words: int) -> int:
    """XOR: fold the set of item `i` into `words` words, and return the size of the set.

    Each column toggles one bit of the code. So every bit in which two codes differ has a column of
    its own in which the two sets differ.
    """
    return 0


@_fold_bits.of(Bits)
def _fold_packed_bits(space: Bits, i: int, code: Array, words: int) -> int:
    row = space.query_rows[i]
    size = 0
    row_words = row.view(np.uint32)
    for k in range(len(row)):
        size += popcount(row[k])
    for start in range(0, len(row_words), words):
        part = row_words[start : start + words]
        for k in range(len(part)):
            code[k] ^= part[k]
    return size


@_fold_bits.of(SparseRows)
def _fold_sparse_columns(space: SparseRows, i: int, code: Array, words: int) -> int:
    for k in range(space.indptr[i], space.indptr[i + 1]):
        bit = hash_to_range(space.indices[k], 32 * words)
        code[bit >> 5] ^= 1 << (bit & 31)
    return space.indptr[i + 1] - space.indptr[i]


@helper
def _embed_for_code(space: RowSpace, i: int, vector: Array) -> None:
    """As `embed`, but a zero vector would be nearer to a unit vector than most others are."""
    embed(space, i, vector)
    if space.metric != WEIGHTED_JACCARD and is_isolated(space, i, 0.0):
        for k in range(len(vector)):
            vector[k] = _FAR


Encoder = Callable[[Any, Quantizer, Array, Array, Array, Array], None]


def _encoder(write: Callable[[Array, Quantizer, float, Array, Array], None]) -> Encoder:
    """Make the kernel for one `_write_*` function, so that only the kinds in use are compiled."""

    def encode(
        space: RowSpace,
        quantizer: Quantizer,
        ids: Array,
        vector: Array,
        codes: Array,
        code_bytes: Array,
    ) -> None:
        for k in range(len(ids)):
            prefetch_row(space, ids, k)
            _embed_for_code(space, ids[k], vector)
            input_error = rounding_error(space, ids[k], len(vector)) * quantizer.gain
            write(vector, quantizer, input_error, codes[k], code_bytes[k])

    encode.__qualname__ = f"encode{write.__name__}"  # names its symbol and its file in the cache
    return lean_kernel(encode)


@lean_kernel
def _encode_sets(
    space: RowSpace,
    quantizer: Quantizer,
    ids: Array,
    vector: Array,
    codes: Array,
    code_bytes: Array,
) -> None:
    for k in range(len(ids)):
        prefetch_row(space, ids, k)
        size = _fold_bits(space, ids[k], codes[k], quantizer.words)
        codes[k, quantizer.words + SIZE] = float_bits(size)


# An encoder writes the code of `ids[k]` to `codes[k]`, which must start as zeros. `code_bytes` is
# the uint8 view of `codes`, and `vector` is scratch as long as `quantizer.centre`.
ENCODERS: dict[int, Encoder] = {
    DOT7: _encoder(_write_dot7),
    DOT8: _encoder(_write_dot8),
    COUNT8: _encoder(_write_counts),
    DIFFER8: _encoder(_write_hashes),
    XOR: _encode_sets,
    **dict.fromkeys((SUM8, MAX8), _encoder(_write_bytes)),
    **dict.fromkeys((SQUARE32, SUM32, MAX32), _encoder(_write_floats)),
}


@vectorised
def _normalise_to_float32(vector: Array, quantizer: Quantizer, out: Array) -> float:
    """Centre, scale and clip a vector into `out`. Returns its Euclidean norm."""
    squared_norm = 0.0
    for k in range(len(vector)):
        x = (vector[k] - quantizer.centre[k]) * quantizer.gain
        x = x if x < _MAX_FLOAT else _MAX_FLOAT
        x = x if x > -_MAX_FLOAT else -_MAX_FLOAT
        out[k] = x
        squared_norm += x * x
    return math.sqrt(squared_norm)


@lean_kernel
def encode_on_axes(
    space: RowSpace,
    quantizer: Quantizer,
    ids: Array,
    scratch: tuple[Array, Array, Array, Array],
    codes: Array,
    code_bytes: Array,
) -> None:
    """The encoder for DOT7 on principal axes. It projects a batch of rows at a time.

    With a batch size that is a multiple of `ROWS`, the arrays in `scratch` are

        vector      float64   (dims,)
        rows        float32   (batch size, dims)
        projected   float32   (len(axes), batch size, AXES_PER_MATRIX)
        errors      float64   (batch size,)
    """
    vector, rows, projected, errors = scratch
    # Each of the `4 * words` projections is a float32 sum of `dims` products. Relative to the norm
    # of the row, it is off by at most `dims + 4` roundings.
    relative_error = _EPS32 / 3 * (len(vector) + 4) * math.sqrt(4 * quantizer.words)
    for start in range(0, len(ids), len(rows)):
        n_rows = min(len(rows), len(ids) - start)
        for row in range(n_rows):
            prefetch_row(space, ids, start + row)
            _embed_for_code(space, ids[start + row], vector)
            norm = _normalise_to_float32(vector, quantizer, rows[row])
            input_error = rounding_error(space, ids[start + row], len(vector)) * quantizer.gain
            errors[row] = relative_error * norm + input_error
        for matrix in range(len(projected)):
            for row in range(0, n_rows, ROWS):
                project(rows[row:], quantizer.axes[matrix], projected[matrix][row:])
        clipped = vector[: 4 * quantizer.words]
        for row in range(n_rows):
            for matrix in range(len(projected)):
                coordinates = projected[matrix, row]
                first_axis = AXES_PER_MATRIX * matrix
                part = clipped[first_axis : first_axis + AXES_PER_MATRIX]
                for k in range(len(part)):
                    x = coordinates[k] if coordinates[k] < DOT7_LIMIT else DOT7_LIMIT
                    part[k] = x if x > -DOT7_LIMIT else -DOT7_LIMIT
            _finish_dot7(
                clipped, quantizer.words, errors[row], codes[start + row], code_bytes[start + row]
            )


@helper
def set_threshold(
    quantizer: Quantizer, metric: int, radius: float, query_codes: Array, thresholds: Array, q: int
) -> None:
    """Set `thresholds[q]` so that every database point within `radius` of request `q` passes.

    The two float32 are the intercept and the slope. For DOT7 they hold the bits of two int32
    instead: the query term of `_finish_dot7`, and that term less the BIAS.
    """
    error_or_size = bits_float(query_codes[q, quantizer.words + ERROR])
    slack = 1 + _EPS32 * (quantizer.words + 16)  # covers the prefilter's own float32 rounding
    if metric == JACCARD or metric == WEIGHTED_JACCARD:
        # With d the Manhattan distance, the union is (|A| + |B| + d) / 2. So d / union <= r
        # means that d <= r / (2 - r) * (|A| + |B|).
        slope = min(radius, 1.0) / (2 - min(radius, 1.0))
        intercept = slope * error_or_size
    elif metric == HAMMING or metric == BIT_HAMMING:
        intercept = radius * (quantizer.columns if metric == HAMMING else 1)
        slope = 0.0
    elif 0 < empty_distance(metric) <= radius:
        intercept = np.inf
        slope = 1.0
    else:
        scaled_radius = embedded_radius(metric, radius, 1.0) * quantizer.gain
        intercept = scaled_radius + error_or_size + 1 / _MAX_FLOAT  # its square cannot underflow
        slope = 1.0
    intercept *= slack
    if quantizer.kind == DOT7:
        squared_norm = query_codes[q, quantizer.words + SQUARED_NORM]
        term = ((1 + 1 / _YOUNG) * intercept * intercept - squared_norm) / 2 + 2
        query_term = np.int64(term if term < _MAX_TERM else _MAX_TERM)
        thresholds[q, 0] = int32_bits_float(np.int32(query_term))
        bias = query_codes[q, quantizer.words + BIAS]
        thresholds[q, 1] = int32_bits_float(np.int32(query_term - bias))
    else:
        thresholds[q, 0] = intercept
        thresholds[q, 1] = slope * slack
