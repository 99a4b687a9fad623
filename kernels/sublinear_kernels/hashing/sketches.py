"""Computes LSH sketches: strings of random bits, each of which seldom differs between neighbours.

There are three kinds: random projections (Charikar; Datar, Immorlica, Indyk and Mirrokni), b-bit
MinHash (Broder; Li and König), and hashes of sampled columns. `docs/guarantees.md` gives the
probability that a bit differs, for each kind.
"""

import math
from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.extrema import max, min
from sublinear_kernels.compiler.intrinsics import (
    bits_float,
    double_bits,
    float_bits,
    lowest_bit,
    popcount,
)
from sublinear_kernels.compiler.jit import Array, generic, helper, inline, lean_kernel, vectorised
from sublinear_kernels.compiler.products import AXES_PER_MATRIX, ROWS, project
from sublinear_kernels.distance.embedding import embed, prefetch_row, unit_scales
from sublinear_kernels.distance.spaces import Bits, Dense, RowSpace, SparseRows, as_float64
from sublinear_kernels.structures.permutation import mix

from .tiles import SEGMENT_WORDS, bin_parities

LEVEL_WIDTH = 1 / 16  # a unit vector's projection is rounded down to a multiple of this
MAX_LEVEL = 56  # and clipped to this many levels on each side of zero

_CLIP = 1e100  # coordinates are clipped to this size, so that the sum of their squares is finite
_MAX_INVERSE_WEIGHT = 1e30  # keeps a scaled exponential variate within float32
_SQRT_HALF_BITS = 0x3F3504F3  # the float32 nearest to sqrt(1/2)
_MANTISSA_SHIFT = 0x3F800000 - _SQRT_HALF_BITS  # the bits of 1.0, minus those


class Transform(NamedTuple):
    """Maps an embedded row `x` to `(x - centre) * scale`, and then into a ball about the origin."""

    centre: Array
    scale: float
    ball_radius: float


@vectorised
def _centre_and_scale(vector: Array, transform: Transform) -> float:
    """Centre, scale and clip a vector in place. Returns its squared norm."""
    squared_norm = 0.0
    for k in range(len(vector)):
        vector[k] = min(max((vector[k] - transform.centre[k]) * transform.scale, -_CLIP), _CLIP)
        squared_norm += vector[k] * vector[k]
    return squared_norm


@inline
def _shrink_factor(squared_norm: float, radius: float) -> float:
    """The factor that projects a vector onto a ball. That projection increases no distance."""
    return radius / math.sqrt(squared_norm) if squared_norm > radius * radius else 1.0


@lean_kernel
def centred_norms(
    space: Dense, transform: Transform, start: int, vector: Array, out: Array
) -> None:
    """The norms of the rows from `start` on, once they are centred and scaled."""
    for k in range(len(out)):
        embed(space, start + k, vector)
        out[k] = math.sqrt(_centre_and_scale(vector, transform))


@inline
def _load(space: Dense, transform: Transform, ids: Array, pos: int, vector: Array) -> float:
    """Embed, centre and scale the item `ids[pos]` in `vector`. Returns its squared norm."""
    prefetch_row(space, ids, pos)
    embed(space, ids[pos], vector)
    return _centre_and_scale(vector, transform)


def blank_rows(dims: int) -> Array:
    """Scratch space for the rows that are projected together, which fit in the L1 cache."""
    return np.zeros((ROWS * max(2, 2048 // dims), dims), np.float32)


@lean_kernel
def dense_projection_bits(
    space: Dense,
    transform: Transform,
    directions: Array,
    ids: Array,
    vector: Array,
    rows: Array,
    words: Array,
    out: Array,
) -> None:
    """Each bit is the parity of the bin, of width 1, into which one projection of an item falls.

    The columns of `directions[w]` are the 64 directions of word `w`, and its last row holds their
    offsets. The scratch arrays are a float64 `vector`, `blank_rows`, and `words`, one for each of
    those rows.
    """
    for start in range(0, len(ids), len(rows)):
        n_rows = min(len(rows), len(ids) - start)
        for r in range(n_rows):
            squared_norm = _load(space, transform, ids, start + r, vector)
            shrink = _shrink_factor(squared_norm, transform.ball_radius)
            row = rows[r]
            for k in range(len(vector)):
                row[k] = vector[k] * shrink
        for w in range(len(directions)):
            for r in range(0, n_rows, ROWS):
                bin_parities(rows[r:], directions[w], words[r:])
            for r in range(n_rows):
                out[w // SEGMENT_WORDS, start + r, w % SEGMENT_WORDS] = words[r]


@lean_kernel
def projection_levels(
    space: Dense,
    transform: Transform,
    directions: Array,
    ids: Array,
    vector: Array,
    rows: Array,
    projections: Array,
    out: Array,
) -> None:
    """Project items as unit vectors, and number the levels from 0, the most negative.

    `directions` has matrices of `AXES_PER_MATRIX` columns, and `projections` is scratch space for
    `ROWS` rows of that width. The other arguments are as in `dense_projection_bits`.
    """
    for start in range(0, len(ids), len(rows)):
        n_rows = min(len(rows), len(ids) - start)
        for r in range(n_rows):
            norm = math.sqrt(_load(space, transform, ids, start + r, vector))
            if not norm:  # a row of zeros has no neighbours, so any direction will do
                vector[0] = 1.0
                norm = 1.0
            scale = 1 / (LEVEL_WIDTH * norm)
            row = rows[r]
            for k in range(len(vector)):
                row[k] = vector[k] * scale
        for m in range(len(directions)):
            for first in range(0, n_rows, ROWS):
                project(rows[first:], directions[m], projections)
                for r in range(min(ROWS, n_rows - first)):
                    levels = out[start + first + r, m * AXES_PER_MATRIX :]
                    for j in range(AXES_PER_MATRIX):
                        level = np.int32(np.floor(projections[r, j])) + np.int32(MAX_LEVEL)
                        levels[j] = min(max(level, 0), 2 * MAX_LEVEL - 1)


@lean_kernel
def sparse_projection_bits(
    space: SparseRows,
    normalise: bool,
    transform: Transform,
    directions: Array,
    ids: Array,
    projections: Array,
    out: Array,
) -> None:
    """As `dense_projection_bits`, for sparse rows, which are not centred.

    `directions` is one matrix with a column for each bit, and `projections` is scratch space of the
    same width. Row `i` of `out` gets the words of item `ids[i]`.
    """
    for i in range(len(ids)):
        start = space.indptr[ids[i]]
        end = space.indptr[ids[i] + 1]
        row = space.data[start:end]
        squared_norm = 0.0
        prescale, inverse_norm = unit_scales(row) if normalise else (1.0, 1.0)
        for k in range(len(row)):
            x = as_float64(row[k]) * prescale * inverse_norm * transform.scale
            squared_norm += min(abs(x), _CLIP) ** 2
        shrink = _shrink_factor(squared_norm, transform.ball_radius)
        for j in range(len(projections)):
            projections[j] = directions[-1, j]
        for k in range(len(row)):
            x = as_float64(row[k]) * prescale * inverse_norm * transform.scale
            coordinate = np.float32(min(max(x, -_CLIP), _CLIP) * shrink)
            coefficients = directions[space.indices[start + k]]
            for j in range(len(projections)):
                projections[j] += coordinate * coefficients[j]
        for w in range(out.shape[1]):
            word = np.int64(0)
            word_projections = projections[64 * w : 64 * w + 64]
            for j in range(len(word_projections)):
                word |= (np.int64(np.floor(word_projections[j])) & 1) << j
            out[i, w] = word


@generic
def nonzeros(space: Dense, i: int, columns: Array, values: Array) -> int:
    """List an item's non-zero columns and their values. Returns how many there are."""
    row = space.query_rows[i]
    count = 0
    for k in range(len(row)):
        columns[count] = k
        values[count] = as_float64(row[k])
        count += values[count] != 0  # branch-free: the next column overwrites a zero
    return count


@nonzeros.of(Bits)
def _set_bits(space: Bits, i: int, columns: Array, values: Array) -> int:
    row = space.query_rows[i]
    count = 0
    for k in range(len(row)):
        word = np.int64(row[k])
        while word:
            columns[count] = 64 * k + lowest_bit(word)
            values[count] = 1.0
            word &= word - 1
            count += 1
    return count


@nonzeros.of(SparseRows)
def _stored_values(space: SparseRows, i: int, columns: Array, values: Array) -> int:
    start = space.indptr[i]
    count = space.indptr[i + 1] - space.indptr[i]
    for k in range(count):
        columns[k] = space.indices[start + k]
        values[k] = as_float64(space.data[start + k])
    return count


@inline
def salted_hash(number: np.uint64, salt: np.uint64) -> np.uint64:
    """A permutation of the 64-bit numbers, chosen by a random salt.

    `mix` alone can be inverted, so some inputs would give it outputs of any pattern.
    """
    return mix(mix(number ^ salt) + salt)


@inline
def hash_column(
    low: np.uint32, high: np.uint32, low_seed: np.uint32, high_seed: np.uint32
) -> np.uint32:
    """A seeded xorshift-multiply hash of a 64-bit column key, which is given as two halves.

    Every step is cast back to uint32, so that a loop over seeds vectorises in 32-bit lanes.
    """
    u32 = np.uint32
    x = u32(u32(low ^ low_seed) * u32(0x7FEB352D))
    x = u32(u32(u32(x ^ u32(x >> u32(15))) + u32(high ^ high_seed)) * u32(0x846CA68B))
    x = u32(u32(x ^ u32(x >> u32(16))) * u32(0x9E3779B1))
    return u32(x ^ u32(x >> u32(15)))


@inline
def exponential(hash_value: np.uint32) -> np.float32:
    """An exponential variate, `-log(hash_value / 2**32)`, by a series that vectorises.

    The top 31 bits are written as `mantissa * 2**e`, with the mantissa between sqrt(1/2) and
    sqrt(2). The result is then `(31 - e) * log(2) - log(mantissa)`, and `log(mantissa)` is
    `2 * atanh(s)` for a small `s`.
    """
    f32 = np.float32
    u32 = np.uint32
    uniform = f32(f32(np.int32(hash_value >> u32(1))) + f32(0.5))
    bits = u32(float_bits(uniform) + u32(_MANTISSA_SHIFT))
    mantissa = bits_float(u32(u32(bits & u32(0x007FFFFF)) + u32(_SQRT_HALF_BITS)))
    s = (mantissa - f32(1)) / (mantissa + f32(1))
    log_mantissa = s * (f32(2) + s * s * (f32(2 / 3) + s * s * (f32(2 / 5) + s * s * f32(2 / 7))))
    halvings = np.int32(u32(127 + 31) - u32(bits >> u32(23)))  # 127 is the exponent's bias
    return abs(f32(halvings) * f32(math.log(2)) - log_mantissa)


@inline
def _hash_key(key: int, seeds: Array, j: int) -> np.uint32:
    return hash_column(np.uint32(key), np.uint32(key >> 32), seeds[0, j], seeds[1, j])


@helper
def _least_hashes(keys: Array, seeds: Array, minima: Array) -> None:
    """For each hash function, a hash of its least value on the keys. It takes four at once."""
    last = len(keys) - 1
    for k in range(0, len(keys), 4):
        a = keys[k]
        b = keys[min(k + 1, last)]
        c = keys[min(k + 2, last)]
        d = keys[min(k + 3, last)]
        for j in range(len(minima)):
            least = min(minima[j], _hash_key(a, seeds, j), _hash_key(b, seeds, j))
            minima[j] = min(least, _hash_key(c, seeds, j), _hash_key(d, seeds, j))
    for j in range(len(minima)):  # the minima themselves are not uniform
        minima[j] = _hash_key(np.int64(minima[j]), seeds, j)


@helper
def _least_variates(keys: Array, weights: Array, seeds: Array, minima: Array) -> None:
    """For each hash function, its least variate. The lowest bit is that of the key's hash value."""
    u32 = np.uint32
    max_weight = 0.0
    for k in range(len(keys)):
        max_weight = max(max_weight, weights[k])
    for k in range(len(keys)):
        key = keys[k]
        inverse_weight = np.float32(min(max_weight / weights[k], _MAX_INVERSE_WEIGHT))
        for j in range(len(minima)):
            hash_value = _hash_key(key, seeds, j)
            # Non-negative floats sort as their bits do.
            variate = float_bits(exponential(hash_value) * inverse_weight)
            minima[j] = min(minima[j], u32(variate & u32(0xFFFFFFFE) | hash_value & u32(1)))


@lean_kernel
def minhash(
    space: RowSpace,
    weighted: bool,
    value_bits: int,
    seeds: Array,
    salt: np.uint64,
    ids: Array,
    columns: Array,
    values: Array,
    minima: Array,
    out: Array,
) -> None:
    """Each value of `value_bits` bits is a hash of the least hash value among an item's columns.

    If `weighted`, each hash value gives an exponential variate whose rate is the column's value,
    and a single bit comes from the column with the least variate. `columns` and `values` are
    scratch space for one item's non-zeros, and `minima` holds a uint32 for each value.
    """
    per_word = 64 // value_bits
    for i in range(len(ids)):
        prefetch_row(space, ids, i)
        n_nonzeros = nonzeros(space, ids[i], columns, values)
        keys = columns[:n_nonzeros]
        for k in range(n_nonzeros):
            keys[k] = salted_hash(np.uint64(keys[k]), salt)
        for j in range(len(minima)):
            minima[j] = 0xFFFFFFFF
        if weighted:
            _least_variates(keys, values, seeds, minima)
        else:
            _least_hashes(keys, seeds, minima)
        for w in range(len(minima) // per_word):
            word = np.int64(0)
            word_minima = minima[per_word * w : per_word * (w + 1)]
            for j in range(len(word_minima)):
                word |= np.int64(word_minima[j] & ((1 << value_bits) - 1)) << (value_bits * j)
            out[w // SEGMENT_WORDS, i, w % SEGMENT_WORDS] = word


@lean_kernel
def column_parities(
    space: RowSpace,
    masks: Array,
    seeds: Array,
    salt: np.uint64,
    ids: Array,
    columns: Array,
    values: Array,
    words: Array,
    out: Array,
) -> None:
    """Each bit is the XOR of one-bit hashes of an item's non-zero values in a sample of columns.

    `masks[column]` has the bits whose samples include that column. `columns` and `values` are
    scratch space for one item's non-zeros, and `words` for its sketch.
    """
    for i in range(len(ids)):
        prefetch_row(space, ids, i)
        for w in range(len(words)):
            words[w] = 0
        for k in range(nonzeros(space, ids[i], columns, values)):
            column_key = salted_hash(np.uint64(columns[k]), salt)
            hash_value = mix(column_key ^ np.uint64(double_bits(values[k])))
            mask = masks[columns[k]]
            for w in range(len(words)):
                words[w] ^= mask[w] & mix(hash_value ^ seeds[w])
        for w in range(len(words)):
            out[w // SEGMENT_WORDS, i, w % SEGMENT_WORDS] = words[w]


@lean_kernel
def count_differences(sketches: Array, value_bits: int, counts: Array) -> None:
    """Add to `counts` the histogram of how many values differ, over all pairs of sketches."""
    # Adding `low_bits` to those of a value carries into its highest bit, unless they are all 0.
    ones = ~np.uint64(0) // np.uint64((1 << value_bits) - 1)
    high_bits = ones << np.uint64(value_bits - 1)
    low_bits = ~high_bits
    for v in range(sketches.shape[1]):
        for u in range(v):
            n_differing = 0
            for segment in range(len(sketches)):
                for w in range(SEGMENT_WORDS if sketches.shape[2] == SEGMENT_WORDS else 1):
                    diff = sketches[segment, u, w] ^ sketches[segment, v, w]
                    n_differing += popcount((((diff & low_bits) + low_bits) | diff) & high_bits)
            counts[n_differing] += 1
