"""Encodes items for the sieve, each with a bound on what the encoding lost.

By the triangle inequality, two items within a radius have codes within that radius plus both
errors. Clipping a coordinate, dropping it, or folding bits together only brings codes closer.
"""

import math
from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.intrinsics import (
    bits_double,
    bits_float,
    double_bits,
    float_bits,
    popcount,
)
from sublinear_kernels.compiler.jit import Array, generic, helper, lean_kernel, vectorised
from sublinear_kernels.distance.embedding import blur, embed, scatter, stretch, warm
from sublinear_kernels.distance.metrics import BIT_HAMMING, HAMMING, JACCARD, WEIGHTED_JACCARD
from sublinear_kernels.distance.spaces import Bits, RowSpace, SparseRows

from .sieve import BIAS, COUNT8, DIFFER8, DOT8, ERROR, LENGTH, LOST, MAX8, SCALE, SUM8, XOR

_HUGE = 1e15  # its square, summed over all columns, stays inside float32
_ROUNDING = 2e-7  # the relative error of a float32 operation, with room to spare


class Sieve(NamedTuple):
    """A code of `words` words, made from `(embedding - centre) * gain`."""

    kind: int
    words: int
    centre: Array  # as long as the part of the embedding that is used
    gain: float
    columns: int  # of the input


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
        lost += (x - code) ** 2
        total += code
        squares += code * code
    return lost, total, squares


@helper
def _scaled_bytes(vector: Array, largest: float, code: Array, out: Array, words: int) -> None:
    step = np.float64(np.float32(max(largest / 127, 1e-18)))
    lost, total, squares = _quantise(vector, step, out)
    code[words + ERROR] = float_bits(step * (math.sqrt(lost) + _ROUNDING * math.sqrt(squares)))
    code[words + LENGTH] = float_bits(step * step * squares * (1 - 8 * _ROUNDING))
    code[words + SCALE] = float_bits(step * math.sqrt(2.0))  # a product of two gives 2 a.b
    code[words + BIAS] = np.int32(128 * total)  # targets are stored as unsigned bytes


@helper
def _plain_bytes(vector: Array, kind: int, code: Array, out: Array, words: int) -> None:
    lost = 0.0
    for k in range(len(vector)):
        rounded = np.rint(vector[k])
        out[k] = np.int32(rounded) + 128
        lost += abs(vector[k] - rounded)
    code[words + ERROR] = float_bits(0.501 if kind == MAX8 else lost + 1e-3)


@helper
def _counted_bytes(vector: Array, gain: float, code: Array, out: Array, words: int) -> None:
    size = lost = 0.0
    for k in range(len(vector)):
        size += vector[k] * gain
        clipped = min(vector[k] * gain, 255.0)
        out[k] = np.int32(np.rint(clipped))
        lost += abs(clipped - np.rint(clipped))
    code[words + ERROR], code[words + LOST] = float_bits(size), float_bits(lost + 1e-3)


@helper
def _floats(vector: Array, code: Array, words: int) -> None:
    size = 0.0
    for k in range(len(vector)):
        code[k] = float_bits(vector[k])
        size += abs(vector[k])
    code[words + ERROR] = float_bits(size * _ROUNDING)


@helper
def _add_error(code: Array, words: int, error: float) -> None:
    if error > 0:
        known = np.float64(bits_float(code[words + ERROR]))
        code[words + ERROR] = float_bits(known + error)


@helper
def _hashed_bytes(vector: Array, out: Array) -> None:
    for k in range(len(vector)):
        bits = double_bits(vector[k] + 0.0)  # -0.0 becomes 0.0
        out[k] = scatter(bits ^ (bits >> 32), 256)


@generic
def fold_bits(space: RowSpace, i: int, code: Array, words: int) -> int:
    """Fold a set into `words` words by XOR, and return its size."""
    return 0


@fold_bits.of(Bits)
def _fold_packed(space: Bits, i: int, code: Array, words: int) -> int:
    row, size = space.left[i], 0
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


@lean_kernel
def encode(
    space: RowSpace, sieve: Sieve, ids: Array, vector: Array, out: Array, octets: Array
) -> None:
    """Write the code of each of `ids` to a row of `out`, of which `octets` is the uint8 view.

    `vector` is scratch, as long as the centre.
    """
    kind, words = sieve.kind, sieve.words
    for at in range(len(ids)):
        warm(space, ids, at)
        code = out[at]
        for k in range(len(code)):
            code[k] = 0
        if kind == XOR:
            code[words + ERROR] = float_bits(fold_bits(space, ids[at], code, words))
            continue
        embed(space, ids[at], vector)
        if kind == DIFFER8:
            _hashed_bytes(vector, octets[at])
            continue
        if kind == COUNT8:
            _counted_bytes(vector, sieve.gain, code, octets[at], words)
            continue
        narrow = kind == SUM8 or kind == MAX8
        largest = _normalise(vector, sieve.centre, sieve.gain, 127.0 if narrow else _HUGE)
        if kind == DOT8:
            _scaled_bytes(vector, largest, code, octets[at], words)
        elif narrow:
            _plain_bytes(vector, kind, code, octets[at], words)
        else:
            _floats(vector, code, words)
        _add_error(code, words, blur(space, ids[at]) * sieve.gain)


@helper
def aim(sieve: Sieve, metric: int, radius: float, probes: Array, aims: Array, a: int) -> None:
    """Set the reach and slope with which asker `a` passes all targets within `radius`."""
    error, slack = bits_float(probes[a, sieve.words + ERROR]), 1 + _ROUNDING * (sieve.words + 16)
    if metric == JACCARD or metric == WEIGHTED_JACCARD:
        # |A - B| <= r / (2 - r) * (|A| + |B|) in the Manhattan norm, and the "error" is the size
        slope = min(radius, 1.0) / (2 - min(radius, 1.0))
        reach = slope * error
    elif metric == HAMMING or metric == BIT_HAMMING:
        reach, slope = radius * (sieve.columns if metric == HAMMING else 1), 0.0
    else:
        reach, slope = stretch(metric, radius, 1.0) * sieve.gain + error + 1 / _HUGE, 1.0
    aims[a, 0], aims[a, 1] = reach * slack, slope * slack
