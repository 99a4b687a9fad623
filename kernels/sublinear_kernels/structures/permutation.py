"""Draws, inverts and searches permutations that are far larger than the cache.

A uniform permutation is drawn as by Rao and by Sandelius: deal each item into a random bucket, and
shuffle each bucket. The random numbers are a function of a key and a counter (SplitMix64), so the
items can be dealt twice, to count and to place them, and on any number of threads.
"""

import numpy as np

from sublinear_kernels.compiler.extrema import min
from sublinear_kernels.compiler.intrinsics import prefetch
from sublinear_kernels.compiler.jit import Array, inline, lean_kernel

_STEPS_AHEAD = 64
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_LOW_HALF = np.uint64(2**32 - 1)


@inline
def mix(number: np.uint64) -> np.uint64:
    """The finaliser of SplitMix64 (Steele, Lea and Flood), with Stafford's constants."""
    number = (number ^ (number >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    number = (number ^ (number >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return number ^ (number >> np.uint64(31))


@inline
def _random(key: np.uint64, counter: int) -> np.uint64:
    return mix(key + np.uint64(counter) * _GOLDEN)


@lean_kernel
def deal(key: np.uint64, start: int, end: int, offsets: Array, order: Array) -> None:
    """Put each item of `start:end` in `order` at the offset of a random bucket, and advance that.

    If `order` is empty, only the offsets advance. Their number is a power of two, up to 2**16.
    """
    last = np.uint64(len(offsets) - 1)
    for first in range(start, end, 4):
        draw = _random(key, first)
        for item in range(first, min(first + 4, end)):
            offset = offsets[draw & last]
            offsets[draw & last] = offset + 1
            draw >>= np.uint64(16)
            if len(order):
                order[np.uint64(offset)] = item
                prefetch(order, offset + 16)


@lean_kernel
def shuffle(key: np.uint64, values: Array) -> None:
    """Fisher and Yates's shuffle, of fewer than 2**32 values. Draws are unbiased as by Lemire."""
    counter = 0
    size = np.uint64(len(values))
    while size > 1:
        product = (_random(key, counter) & _LOW_HALF) * size
        counter += 1
        if product & _LOW_HALF < size and product & _LOW_HALF < np.uint64(2**32) % size:
            continue
        size -= np.uint64(1)
        target = product >> np.uint64(32)
        values[target], values[size] = values[size], values[target]


@lean_kernel
def invert(order: Array, start: int, end: int, ranks: Array) -> None:
    """Set `ranks[order[k]] = k` for `start <= k < end`. The addresses are known well ahead."""
    for k in range(np.uint64(start), np.uint64(end)):
        prefetch(ranks, order[np.uint64(min(np.int64(k) + _STEPS_AHEAD, end - 1))])
        ranks[np.uint64(order[k])] = k


@lean_kernel
def select_marked(order: Array, is_marked: Array, out: Array) -> int:
    """List in `out` each position whose item is marked. Returns how many there are.

    `is_marked` has a power of two of bits, and an item's bit is its number modulo that.
    """
    last = np.uint64(8 * len(is_marked) - 1)
    n_found = 0
    for k in range(len(order)):
        bit = np.uint64(order[k]) & last
        if is_marked[bit >> np.uint64(3)] >> (bit & np.uint64(7)) & np.uint64(1):
            out[n_found] = k
            n_found += 1
    return n_found
