"""Pairing heaps (Fredman, Sedgewick, Sleator and Tarjan) of event times, in one pool of entries.

A heap is identified by the number of its root entry, or by -1 if it is empty. Besides the usual
operations, all times in a heap can be postponed in constant time, by a delay that is passed down
lazily. Sums of times round down, so that no event is ever late.
"""

import numpy as np

from sublinear_kernels.compiler.extrema import max
from sublinear_kernels.compiler.jit import Array, inline

ENTRY = np.dtype(
    [
        ("time", "f8"),
        ("delay", "f8"),  # yet to be added to its subtree and its later siblings'; 0 at a root
        ("child", "i8"),  # the first child, or -1
        ("next", "i8"),  # the next sibling, or -1
        ("previous", "i8"),  # the previous sibling, or else the parent; -1 at a root
    ]
)

_JUST_BELOW_ONE = 1 - 2.0**-53  # multiplying a positive normal float64 by this gives the one below


@inline
def add_rounding_down(a: float, b: float) -> float:
    """`a + b`, which must not be negative, rounded down instead of to the nearest float."""
    total = a + b
    rounded_up = total - a > b or total - b > a
    return total * _JUST_BELOW_ONE if rounded_up else total


@inline
def postpone(pool: Array, root: int, delay: float) -> None:
    """Add `delay` to each time in a heap, or in the subtrees of an entry and its later siblings."""
    record = pool[root]
    record.time = add_rounding_down(record.time, delay)
    for successor in (record.child, record.next):
        if successor >= 0:
            pool[successor].delay = add_rounding_down(pool[successor].delay, delay)


@inline
def _apply_delay(pool: Array, entry: int) -> None:
    if pool[entry].delay != 0:
        postpone(pool, entry, pool[entry].delay)
        pool[entry].delay = 0.0


@inline
def meld(pool: Array, root: int, other_root: int) -> int:
    """Merge two heaps, either of which may be empty. Returns the new root."""
    if root < 0 or other_root < 0:
        return max(root, other_root)
    if pool[other_root].time < pool[root].time:
        root, other_root = other_root, root
    sibling = pool[root].child
    pool[other_root].next = sibling
    pool[other_root].previous = root
    pool[root].child = other_root
    if sibling >= 0:
        pool[sibling].previous = other_root
    return root


@inline
def insert(pool: Array, root: int, entry: int, time: float) -> int:
    """Add an entry that is in no heap to this one. Returns the new root."""
    record = pool[entry]
    record.time = time
    record.delay = 0.0
    record.child = -1
    record.next = -1
    record.previous = -1
    return meld(pool, root, entry)


@inline
def remove(pool: Array, root: int, entry: int) -> int:
    """Remove any entry of a heap, and replace it by its melded children. Returns the new root."""
    _apply_delay(pool, entry)
    previous = pool[entry].previous
    following = pool[entry].next
    replacement = _meld_siblings(pool, pool[entry].child)
    if replacement >= 0:
        pool[replacement].next = following
        pool[replacement].previous = previous
    if entry == root:
        return replacement
    if following >= 0:
        pool[following].previous = replacement if replacement >= 0 else previous
    successor = replacement if replacement >= 0 else following
    if pool[previous].child == entry:
        pool[previous].child = successor
    else:
        pool[previous].next = successor
    return root


@inline
def _meld_siblings(pool: Array, entry: int) -> int:
    """Two-pass pairing: meld siblings in pairs from the left, then the results from the right."""
    stack = np.int64(-1)  # the melded pairs, linked by `next`
    root = np.int64(-1)
    while entry >= 0:
        _apply_delay(pool, entry)
        first = entry
        second = pool[entry].next
        entry = second
        if second >= 0:
            _apply_delay(pool, second)
            entry = pool[second].next
        pair = meld(pool, first, second)
        pool[pair].next = stack
        stack = pair
    while stack >= 0:
        pair = stack
        stack = pool[stack].next
        root = meld(pool, root, pair)
    return root  # type: ignore[return-value]
