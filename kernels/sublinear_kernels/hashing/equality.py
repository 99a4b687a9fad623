"""Finds equal values and equal rows, by hashing."""

import numpy as np

from sublinear_kernels.compiler.extrema import min
from sublinear_kernels.compiler.intrinsics import prefetch
from sublinear_kernels.compiler.jit import Array, inline, lean_kernel
from sublinear_kernels.distance.embedding import FIBONACCI_MULTIPLIER
from sublinear_kernels.structures.permutation import mix

_AHEAD = 32  # a slot is prefetched this many values before it is needed


@inline
def _slot(value: np.uint64, table: Array) -> np.uint64:
    return mix(value) & np.uint64(len(table) - 1)


@lean_kernel
def number_values(values: Array, table: Array, firsts: Array, codes: Array) -> int:
    """Number the distinct uint64 `values` in order of appearance. Returns how many there are.

    `codes` gets the number of each value, and `firsts` the index at which each number first
    appears. `table` starts as zeros, and has a power of two of rows: a value, and 1 plus its
    number. If `firsts` is too short, this returns -1.
    """
    n_distinct = 0
    for k in range(len(values)):
        prefetch(table, 2 * np.int64(_slot(values[min(k + _AHEAD, len(values) - 1)], table)))
        slot = _slot(values[k], table)
        while table[slot, 0] != values[k] and table[slot, 1]:  # linear probing
            slot = (slot + np.uint64(1)) & np.uint64(len(table) - 1)
        if not table[slot, 1]:
            if n_distinct == len(firsts):
                return -1
            firsts[n_distinct] = k
            n_distinct += 1
            table[slot, 0] = values[k]
            table[slot, 1] = n_distinct
        codes[k] = np.int64(table[slot, 1]) - 1
    return n_distinct


@lean_kernel
def hash_rows(words: Array, starts: Array, ends: Array, hashes: Array) -> None:
    """Mix the unsigned integers `words[starts[i]:ends[i]]` into `hashes[i]`, for each `i`."""
    for i in range(len(hashes)):
        row = words[starts[i] : ends[i]]
        total = hashes[i]
        for k in range(len(row)):
            total += mix(np.uint64(row[k]) + np.uint64(k + 1) * np.uint64(FIBONACCI_MULTIPLIER))
        hashes[i] = mix(total)
