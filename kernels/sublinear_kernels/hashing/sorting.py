"""Builds a hash table: sorts entries into buckets by a key, a sample of their sketches' bits."""

import numpy as np

from sublinear_kernels.compiler.jit import Array, lean_kernel

from .tiles import SEGMENT_WORDS


@lean_kernel
def permute_word(sketches: Array, word: int, lookup: Array, entries: Array, out: Array) -> None:
    """Permute the bits of one word of each entry's sketch, so that each key's bits are adjacent.

    `lookup[256 * b + x]` holds the output bits that are set when byte `b` of the word is `x`.
    """
    segment = sketches[word // SEGMENT_WORDS]
    column = np.uint64(word % SEGMENT_WORDS)
    u64 = np.uint64
    for i in range(len(entries)):
        bits = segment[u64(entries[i] >> 1), column]
        permuted = u64(0)
        for byte in range(8):
            permuted |= lookup[u64(256 * byte) + ((bits >> u64(8 * byte)) & u64(255))]
        out[i] = permuted


@lean_kernel
def sort_entries(
    words: Array,
    entries: Array,
    mask: np.uint64,
    factor: np.uint64,
    shift: np.uint64,
    bucket_ends: Array,
    out: Array,
) -> None:
    """A stable counting sort. Entry `i` goes to bucket `((words[i] & mask) * factor) >> shift`.

    `bucket_ends` must start as zeros, and gets the offset in `out` at which each bucket ends.
    """
    for i in range(len(words)):
        bucket_ends[((words[i] & mask) * factor) >> shift] += 1
    total = 0
    for bucket in range(len(bucket_ends)):
        size = bucket_ends[bucket]
        bucket_ends[bucket] = total
        total += size
    for i in range(len(words)):
        bucket = ((words[i] & mask) * factor) >> shift
        offset = bucket_ends[bucket]
        out[offset] = entries[i]
        bucket_ends[bucket] = offset + 1
