"""Shuffles and inverts permutations that are far larger than the cache.

Both loops touch one random element at each step. They know the addresses well ahead, and prefetch
them, so that the cache misses overlap.
"""

import numpy as np

from sublinear_kernels.compiler.extrema import min
from sublinear_kernels.compiler.intrinsics import prefetch
from sublinear_kernels.compiler.jit import Array, lean_kernel

_STEPS_AHEAD = 64


@lean_kernel
def shuffle_steps(values: Array, last: int, mask: int, draws: Array) -> int:
    """Go on with a Fisher-Yates shuffle of `values[: last + 1]`, and return the next `last`.

    Each step swaps the last value with a random one. Like NumPy, it takes the bits `mask` of one
    draw after another, until they are at most `last`. The uint32 `draws` are overwritten.
    """
    n_steps = 0
    for k in range(len(draws)):
        target = draws[k] & mask
        draws[np.uint64(n_steps)] = target
        n_steps += target + n_steps <= last  # branch-free
    for step in range(n_steps):
        prefetch(values, draws[np.uint64(min(step + _STEPS_AHEAD, n_steps - 1))])
        target = draws[step]
        source = np.uint64(last - step)
        value = values[target]
        values[target] = values[source]
        values[source] = value
    return last - n_steps


@lean_kernel
def invert(order: Array, start: int, end: int, ranks: Array) -> None:
    """Set `ranks[order[k]] = k` for `start <= k < end`."""
    for k in range(np.uint64(start), np.uint64(end)):
        prefetch(ranks, order[np.uint64(min(np.int64(k) + _STEPS_AHEAD, end - 1))])
        ranks[np.uint64(order[k])] = k
