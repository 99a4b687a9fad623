"""Hashes the shingles of texts in UTF-8: each run of `size` words, or of `size` code points.

Users store these hashes, so no constant and no step may change. With the finaliser `mix`:

    fold(xs) = mix(... mix(mix(SEED ^ xs[0]) ^ xs[1]) ... ^ xs[-1])

A word is the `fold` of its bytes, read as little-endian 64-bit numbers and padded with zeros. A
shingle is the top 63 bits of the `fold` of its words or code points, and at most `width - 1`.
"""

from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.extrema import max, min
from sublinear_kernels.compiler.intrinsics import highest_bit, stopped
from sublinear_kernels.compiler.jit import Array, inline, lean_kernel
from sublinear_kernels.structures.permutation import mix

from .utf8 import list_code_points, list_words

MAX_UNSORTED = 2048  # `sort_rows` needs longer rows to be sorted already
MAX_SIZE = 2**16  # of a shingle in a longer text, each of whose units is hashed that many times
MAX_BYTES = 2**32 - 1  # of a batch, whose words are listed by 32-bit offsets
PADDING = 32  # bytes after the last text; loops of this fixed length need no scalar remainder

_SEED = 0x243F6A8885A308D3  # the first fractional digits of pi


class Rules(NamedTuple):
    """How a text becomes shingles. `utf8.py` defines the two tables."""

    size: int
    by_word: bool
    lowercase: bool
    never_empty: bool  # whether all the code points of a text without a unit are one shingle
    width: int
    classes: Array
    transitions: Array


@inline
def _hash_word(utf8: Array, pos: np.uint64, end: np.uint64) -> np.uint64:
    u64 = np.uint64
    state = u64(_SEED)
    while pos < end:
        chunk = u64(0)
        for k in range(8):  # compiles to one load
            chunk |= u64(utf8[pos + u64(k)]) << u64(8 * k)
        n_excess_bits = u64(64) - u64(8) * min(end - pos, u64(8))
        state = mix(state ^ (chunk << n_excess_bits >> n_excess_bits))
        pos += u64(8)
    return state


@inline
def _hash_windows(
    units: Array, n_shingles: int, size: int, width: int, scratch: Array, stop: Array
) -> int:
    """Replace the leading units with the hashes of the shingles. Returns how many it has done."""
    u64 = np.uint64
    for start in range(0, n_shingles, PADDING):
        if stopped(stop):
            return 0
        for k in range(PADDING):
            scratch[k] = _SEED
        for offset in range(start, start + size):
            for k in range(PADDING):
                scratch[k] = mix(scratch[k] ^ units[u64(offset + k)])
        for k in range(PADDING):
            units[u64(start + k)] = min(scratch[k] >> u64(1), u64(width - 1))
    return n_shingles


@lean_kernel
def hash_shingles(
    utf8: Array,
    rules: Rules,
    scratch: Array,
    hashes: Array,
    edges: Array,
    counts: Array,
    stop: Array,
) -> int:
    """Write the hashes of each text's shingles in turn, and their `counts`. Returns the largest.

    `lowercase` changes the ASCII letters of `utf8`. `hashes` needs an entry for each of its bytes,
    and `edges` is a view of `hashes` as uint32. It returns -1 at a text for which `size` is too
    large.
    """
    u64 = np.uint64
    for k in range(len(utf8) if rules.lowercase else 0):
        utf8[k] |= np.uint8(32 if np.uint8(utf8[k] - 65) < 26 else 0)
    pos = u64(0)
    n_hashes = 0
    max_count = 0
    for row in range(len(counts)):
        units = hashes[n_hashes:]
        size = rules.size
        n_units = 0
        end = pos
        if rules.by_word:
            words = edges[2 * n_hashes :]
            n_units, end = list_words(utf8, pos, rules.classes, rules.transitions, words)
            for k in range(n_units):
                units[k] = _hash_word(utf8, u64(words[u64(2 * k)]), u64(words[u64(2 * k + 1)]))
        if not rules.by_word or (n_units == 0 and rules.never_empty):
            n_units, end = list_code_points(utf8, pos, rules.classes, units)
            size = n_units if rules.by_word else size
        if MAX_SIZE < size < n_units:
            return -1
        size = min(size, n_units)
        n_shingles = n_units - size + (n_units > 0 or rules.never_empty)
        counts[row] = _hash_windows(units, n_shingles, size, rules.width, scratch, stop)
        n_hashes += counts[row]
        max_count = max(max_count, counts[row])
        pos = end + u64(1)
    return max_count


@inline
def _sort_uniform(hashes: Array, table: Array) -> None:
    """Sort uniform 63-bit numbers in linear expected time: by their top bits, then by insertion."""
    u64 = np.uint64
    n_bits = highest_bit(len(hashes)) + 2
    shift = u64(63 - n_bits)
    copy = table[: len(hashes)]
    offsets = table[MAX_UNSORTED : MAX_UNSORTED + (1 << n_bits)]
    for k in range(len(offsets)):
        offsets[k] = 0
    for k in range(len(hashes)):
        copy[k] = hashes[k]
        offsets[hashes[k] >> shift] += u64(1)
    total = u64(0)
    for k in range(len(offsets)):
        count = offsets[k]
        offsets[k] = total
        total += count
    for k in range(len(copy)):
        bucket = copy[k] >> shift
        hashes[offsets[bucket]] = copy[k]
        offsets[bucket] += u64(1)
    largest = hashes[0]
    for k in range(1, len(hashes)):  # without a branch, this sorts the buckets of two
        value = hashes[u64(k)]
        hashes[u64(k - 1)] = min(largest, value)
        largest = max(largest, value)
    hashes[-1] = largest
    for k in range(1, len(hashes)):
        value = hashes[u64(k)]
        while k and hashes[u64(k - 1)] > value:
            hashes[u64(k)] = hashes[u64(k - 1)]
            k -= 1
        hashes[u64(k)] = value


@lean_kernel
def sort_rows(hashes: Array, counts: Array, scratch: Array) -> int:
    """Sort each text's hashes, and drop their repeats. Returns how many remain in all.

    `scratch` has `5 * MAX_UNSORTED` entries.
    """
    start = 0
    n_kept = 0
    for row in range(len(counts)):
        values = hashes[start : start + counts[row]]
        start += len(values)
        if 1 < len(values) <= MAX_UNSORTED:
            _sort_uniform(values, scratch)
        first = n_kept
        previous = np.uint64(2**63)  # which is no hash
        for k in range(len(values)):
            value = values[k]
            hashes[np.uint64(n_kept)] = value
            n_kept += value != previous
            previous = value
        counts[row] = n_kept - first
    return n_kept
