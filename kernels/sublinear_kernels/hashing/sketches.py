"""Sketches: strings of random bits, in each of which near items seldom differ.

A sketch's word `w` is `out[w // HEAD, item, w % HEAD]`, so that its first words lie together.
`docs/guarantees.md` gives the chance that a bit differs, for each kind.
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
from sublinear_kernels.compiler.products import ROWS
from sublinear_kernels.distance.embedding import embed, prefetch_row, unit_scales
from sublinear_kernels.distance.spaces import Bits, Dense, RowSpace, SparseRows, value

from .tiles import HEAD, slab_parities


class Frame(NamedTuple):
    """Embeddings are taken from `centre`, times `gain`, and pulled into a ball of `radius`."""

    centre: Array
    gain: float
    radius: float


@vectorised
def _shift(vector: Array, frame: Frame) -> float:
    total = 0.0
    for k in range(len(vector)):
        vector[k] = min(max((vector[k] - frame.centre[k]) * frame.gain, -1e100), 1e100)
        total += vector[k] * vector[k]
    return total


@inline
def _into_ball(squares: float, radius: float) -> float:
    """Projecting on a ball moves no two points apart."""
    return radius / math.sqrt(squares) if squares > radius * radius else 1.0


@lean_kernel
def dense_slabs(
    space: Dense,
    frame: Frame,
    planes: Array,
    ids: Array,
    scratch: tuple[Array, Array, Array],
    out: Array,
) -> None:
    """The parity of the slab that each item lies in, along each direction.

    `planes[w]` has the directions of word `w` in its columns, and their offsets in its last row.
    The scratch is a float64 vector, a multiple of `ROWS` float32 rows, and a word for each row.
    """
    vector, rows, words = scratch
    for start in range(0, len(ids), len(rows)):
        count = min(len(rows), len(ids) - start)
        for r in range(count):
            prefetch_row(space, ids, start + r)
            embed(space, ids[start + r], vector)
            scale, row = _into_ball(_shift(vector, frame), frame.radius), rows[r]
            for k in range(len(vector)):
                row[k] = vector[k] * scale
        for w in range(len(planes)):
            for r in range(0, count, ROWS):
                slab_parities(rows[r:], planes[w], words[r:])
            for r in range(count):
                out[w // HEAD, start + r, w % HEAD] = words[r]


@lean_kernel
def sparse_slabs(
    space: SparseRows, unit: bool, frame: Frame, planes: Array, ids: Array, sums: Array, out: Array
) -> None:
    """`dense_slabs` with no centre, for one matrix of planes. `out[item]` gets its words."""
    for at in range(len(ids)):
        start, end = space.indptr[ids[at]], space.indptr[ids[at] + 1]
        row, squares = space.data[start:end], 0.0
        first, second = unit_scales(row) if unit else (1.0, 1.0)
        for k in range(len(row)):
            squares += min(abs(value(row[k]) * first * second * frame.gain), 1e100) ** 2
        scale = _into_ball(squares, frame.radius)
        for j in range(len(sums)):
            sums[j] = planes[-1, j]
        for k in range(len(row)):
            x = min(max(value(row[k]) * first * second * frame.gain, -1e100), 1e100)
            weight, plane = np.float32(x * scale), planes[space.indices[start + k]]
            for j in range(len(sums)):
                sums[j] += weight * plane[j]
        for w in range(out.shape[1]):
            word, some = np.int64(0), sums[64 * w : 64 * w + 64]
            for j in range(len(some)):
                word |= (np.int64(np.floor(some[j])) & 1) << j
            out[at, w] = word


@generic
def entries(space: Dense, i: int, columns: Array, values: Array) -> int:
    """List an item's non-zero columns and their values. Returns how many there are."""
    row, count = space.query_rows[i], 0
    for k in range(len(row)):
        columns[count], values[count] = k, value(row[k])
        count += values[count] != 0
    return count


@entries.of(Bits)
def _set_bits(space: Bits, i: int, columns: Array, values: Array) -> int:
    row, count = space.query_rows[i], 0
    for k in range(len(row)):
        word = np.int64(row[k])
        while word:
            columns[count], values[count] = 64 * k + lowest_bit(word), 1.0
            word &= word - 1
            count += 1
    return count


@entries.of(SparseRows)
def _stored_entries(space: SparseRows, i: int, columns: Array, values: Array) -> int:
    start, count = space.indptr[i], space.indptr[i + 1] - space.indptr[i]
    for k in range(count):
        columns[k], values[k] = space.indices[start + k], value(space.data[start + k])
    return count


@inline
def mix(number: np.uint64) -> np.uint64:
    """The finaliser of SplitMix64 (Steele, Lea and Flood), with Stafford's constants."""
    number = (number ^ (number >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    number = (number ^ (number >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return number ^ (number >> np.uint64(31))


@inline
def hash_column(low: np.uint32, high: np.uint32, one: np.uint32, other: np.uint32) -> np.uint32:
    """A hash of both halves of a column's number under two seeds, in 32-bit lanes throughout."""
    u = np.uint32
    x = u(u(low ^ one) * u(0x7FEB352D))
    x = u(u(u(x ^ u(x >> u(15))) + u(high ^ other)) * u(0x846CA68B))
    x = u(u(x ^ u(x >> u(16))) * u(0x9E3779B1))
    return u(x ^ u(x >> u(15)))


@inline
def exponential(ticket: np.uint32) -> np.float32:
    """Minus the logarithm of the ticket as a share, by a series that vectorises."""
    f, u = np.float32, np.uint32
    bits = u(float_bits(f(f(np.int32(ticket >> u(1))) + f(0.5))) + u(0x004AFB0D))
    mantissa = bits_float(u(u(bits & u(0x007FFFFF)) + u(0x3F3504F3)))  # from 0.707 to 1.414
    s = (mantissa - f(1)) / (mantissa + f(1))
    series = s * (f(2) + s * s * (f(2 / 3) + s * s * (f(2 / 5) + s * s * f(2 / 7))))
    return abs(f(np.int32(u(158) - u(bits >> u(23)))) * f(math.log(2)) - series)


@helper
def _race(column: int, delay: np.float32, seeds: Array, best: Array) -> None:
    """Enter a column in each race. With no `delay`, its time is its ticket."""
    mixed, one, other, u = mix(np.uint64(column)), seeds[0], seeds[1], np.uint32
    low, high = u(mixed), u(mixed >> np.uint64(32))
    if delay == 0:
        for j in range(len(best)):
            best[j] = min(best[j], hash_column(low, high, one[j], other[j]))
        return
    for j in range(len(best)):
        ticket = hash_column(low, high, one[j], other[j])
        time = float_bits(exponential(ticket) * delay)
        best[j] = min(best[j], u(u(time & u(0xFFFFFFFE)) | u(ticket & u(1))))


@lean_kernel
def minhash(
    space: RowSpace,
    weighted: bool,
    seeds: Array,
    ids: Array,
    scratch: tuple[Array, Array, Array],
    out: Array,
) -> None:
    """MinHash: each bit is the last one of the least ticket among an item's columns.

    If `weighted`, the ticket that wins is the first to ring of clocks whose rates are the values.
    The scratch has room for an item's entries, and a uint32 for each bit.
    """
    columns, values, best = scratch
    for at in range(len(ids)):
        prefetch_row(space, ids, at)
        count, top = entries(space, ids[at], columns, values), 0.0
        for j in range(len(best)):
            best[j] = 0xFFFFFFFF
        for k in range(count):
            top = max(top, values[k])
        for k in range(count):
            _race(
                columns[k], np.float32(min(top / values[k], 1e30) if weighted else 0), seeds, best
            )
        for w in range(len(best) // 64):
            word, some = np.int64(0), best[64 * w : 64 * w + 64]
            for j in range(len(some)):
                word |= np.int64(some[j] & 1) << j
            out[w // HEAD, at, w % HEAD] = word


@lean_kernel
def column_parities(
    space: RowSpace,
    masks: Array,
    seeds: Array,
    ids: Array,
    scratch: tuple[Array, Array, Array],
    out: Array,
) -> None:
    """Each bit is the parity of a hash of the values in some columns: those whose mask has it.

    The scratch has room for an item's entries, and for its words.
    """
    columns, values, words = scratch
    for at in range(len(ids)):
        prefetch_row(space, ids, at)
        for w in range(len(words)):
            words[w] = 0
        for k in range(entries(space, ids[at], columns, values)):
            entry = mix(mix(np.uint64(columns[k] + 1)) ^ np.uint64(double_bits(values[k])))
            mask = masks[columns[k]]
            for w in range(len(words)):
                words[w] ^= mask[w] & mix(entry ^ seeds[w])
        for w in range(len(words)):
            out[w // HEAD, at, w % HEAD] = words[w]


@lean_kernel
def count_differences(sketches: Array, counts: Array) -> None:
    """Count the pairs of sketches by the number of bits in which they differ."""
    for v in range(sketches.shape[1]):
        for u in range(v):
            total = 0
            for plane in range(len(sketches)):
                total += popcount(sketches[plane, u, 0] ^ sketches[plane, v, 0])
                for w in range(1, HEAD if sketches.shape[2] == HEAD else 1):
                    total += popcount(sketches[plane, u, w] ^ sketches[plane, v, w])
            counts[total] += 1
