"""Pairing heaps of times, in one pool of entries. A heap is its root's number, or -1 if empty.

A whole heap can be postponed in constant time. Times round down, so that none is ever late.
"""

import numpy as np

from sublinear_kernels.compiler.extrema import max
from sublinear_kernels.compiler.jit import Array, inline

# `lag` is still to be added to the entry, its descendants and its later siblings; a root has none.
# `back` is the previous sibling or else the parent, and -1 for a root.
ENTRY = np.dtype([("time", "f8"), ("lag", "f8"), ("child", "i8"), ("next", "i8"), ("back", "i8")])


@inline
def add_down(a: float, b: float) -> float:
    """A sum that is not negative, rounded towards zero."""
    total = a + b
    return total * (1 - 2.0**-53) if total - a > b or total - b > a else total


@inline
def postpone(pool: Array, at: int, lag: float) -> None:
    """Add `lag` to each time in a heap."""
    entry = pool[at]
    entry.time = add_down(entry.time, lag)
    for other in (entry.child, entry.next):
        if other >= 0:
            pool[other].lag = add_down(pool[other].lag, lag)


@inline
def _catch_up(pool: Array, at: int) -> None:
    if pool[at].lag != 0:
        postpone(pool, at, pool[at].lag)
        pool[at].lag = 0.0


@inline
def meld(pool: Array, a: int, b: int) -> int:
    """The union of two heaps."""
    if a < 0 or b < 0:
        return max(a, b)
    if pool[b].time < pool[a].time:
        a, b = b, a
    sibling = pool[a].child
    pool[b].next, pool[b].back, pool[a].child = sibling, a, b
    if sibling >= 0:
        pool[sibling].back = b
    return a


@inline
def insert(pool: Array, root: int, at: int, time: float) -> int:
    """Add the unused entry `at` to a heap."""
    entry = pool[at]
    entry.time, entry.lag = time, 0.0
    entry.child = entry.next = entry.back = -1
    return meld(pool, root, at)


@inline
def remove(pool: Array, root: int, at: int) -> int:
    """Take any entry out of a heap. Its children, paired up, take its place."""
    _catch_up(pool, at)
    back, after = pool[at].back, pool[at].next
    heir = _pair_up(pool, pool[at].child)
    if heir >= 0:
        pool[heir].next, pool[heir].back = after, back
    if at == root:
        return heir
    if after >= 0:
        pool[after].back = heir if heir >= 0 else back
    if pool[back].child == at:
        pool[back].child = heir if heir >= 0 else after
    else:
        pool[back].next = heir if heir >= 0 else after
    return root


@inline
def _pair_up(pool: Array, at: int) -> int:
    """Meld siblings in twos from the left, then the results from the right."""
    stack = root = np.int64(-1)
    while at >= 0:
        _catch_up(pool, at)
        first, second = at, pool[at].next
        at = second
        if second >= 0:
            _catch_up(pool, second)
            at = pool[second].next
        pair = meld(pool, first, second)
        pool[pair].next, stack = stack, pair
    while stack >= 0:
        pair, stack = stack, pool[stack].next
        root = meld(pool, root, pair)
    return root  # type: ignore[return-value]
