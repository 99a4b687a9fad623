"""Draws and inverts the order of the vertices."""

import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear_kernels.structures.permutation import invert, shuffle_steps

from .arrays import Indices, frozen
from .run import Run

_MIN_TO_COMPILE = 2**21  # a shorter order fits in the cache, and NumPy is about as fast
_BATCH = 2**16  # draws, which stay in the cache
_TAIL = 2**10  # the last steps of a shuffle, which are left to NumPy


def permutation(n: int, rng: np.random.Generator) -> Indices:
    """`rng.permutation(n)`, with the same use of `rng`. A large estimate gains 1.7 times."""
    if _MIN_TO_COMPILE <= n < 2**32 and _matches_numpy(rng):
        return _shuffled_range(n, rng)
    return rng.permutation(n).astype(np.int64, copy=False)


def _matches_numpy(rng: np.random.Generator) -> bool:
    """Whether a trial agrees with this generator's own method, which a release may change."""
    if type(rng) is not np.random.Generator:
        return False
    ours = copy.deepcopy(rng)
    theirs = copy.deepcopy(rng)
    n = 5 * _TAIL
    return np.array_equal(_shuffled_range(n, ours), theirs.permutation(n)) and np.array_equal(
        _draws(3, ours), _draws(3, theirs)
    )


def _draws(count: int, rng: np.random.Generator) -> NDArray[np.uint32]:
    return rng.integers(2**32, size=count, dtype=np.uint32)


def _shuffled_range(n: int, rng: np.random.Generator) -> Indices:
    values = np.arange(n, dtype=np.int64)
    last = n - 1
    while last >= _TAIL:
        mask = (1 << last.bit_length()) - 1
        # Each step takes at least one draw, so none of these is left over for a shorter mask.
        count = min(_BATCH, last - mask // 2)
        last = shuffle_steps(values, last, mask, _draws(count, rng))
    rng.shuffle(values[: last + 1])
    return values


def ranks_by_item(order: Indices, n_items: int, run: Run) -> NDArray[Any]:
    """Each item's rank in the order, or -1 if it is not in the order."""
    dtype = np.int32 if n_items < 2**31 else np.int64
    ranks = np.empty(n_items, dtype) if len(order) == n_items else np.full(n_items, -1, dtype)
    order = frozen(order)
    run.split(lambda part: invert(order, part.start, part.stop, ranks), len(order), grain=2**18)
    return ranks
