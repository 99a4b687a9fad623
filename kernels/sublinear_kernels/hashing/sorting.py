"""Sorts entries into the buckets of a table, by some bits of their sketches."""

import numpy as np

from sublinear_kernels.compiler.jit import Array, lean_kernel

from .tiles import HEAD


@lean_kernel
def shuffle_word(sketches: Array, word: int, parts: Array, entries: Array, out: Array) -> None:
    """A word of each entry's sketch, with its bits moved: byte `b` adds `parts[256 * b + byte]`."""
    plane, column, u = sketches[word // HEAD], np.uint64(word % HEAD), np.uint64
    for at in range(len(entries)):
        bits, moved = plane[u(entries[at] >> 1), column], u(0)
        for byte in range(8):
            moved |= parts[u(256 * byte) + (bits >> u(8 * byte) & u(255))]
        out[at] = moved


@lean_kernel
def sort_entries(
    words: Array, entries: Array, key: tuple[np.uint64, ...], ends: Array, out: Array
) -> None:
    """A counting sort by `(word & mask) * factor >> shift`, the three of which are the `key`.

    `ends` starts as zeros, and gets the end of each bucket.
    """
    mask, factor, shift = key
    for at in range(len(words)):
        ends[(words[at] & mask) * factor >> shift] += 1
    total = 0
    for bucket in range(len(ends)):
        ends[bucket], total = total, total + ends[bucket]
    for at in range(len(words)):
        bucket = (words[at] & mask) * factor >> shift
        place = ends[bucket]
        out[place], ends[bucket] = entries[at], place + 1
