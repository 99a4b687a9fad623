"""A table of the distances that a user's metric has given so far, and a space that reads it.

A kernel that follows one distance with the next could call the metric only on single pairs. On the
space `Cached` it goes on with a guess at each missing distance, and lists the pair. The caller then
evaluates all the listed pairs together, and repeats whatever rested on a guess.
"""

from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.extrema import max, min
from sublinear_kernels.compiler.jit import Array, generic, inline, lean_kernel

from .spaces import Space, condensed_offset, distance

NO_KEY = -1


class Table(NamedTuple):
    """Distances by key, which is a pair's `condensed_offset`. An unknown one is NaN.

    It is a hash table with a power of two of slots. If `keys` is empty, each key is its own slot.
    """

    keys: Array
    values: Array


class Cached(NamedTuple):
    """Items whose distances are looked up in a `Table`."""

    metric: int
    table: Table
    originals: Array  # by item, its first copy, which stands for it in the table
    to_pivots: Array  # by item, its distance to each pivot; there may be none
    rounding_error: float  # by which those may break the triangle inequality
    is_optimistic: bool  # whether a guess is the pivots' bound, or else infinity
    guessed: Array  # (capacity, 2): the first pairs that were guessed
    n_guessed: Array  # one counter


@inline
def _slot(table: Table, key: int) -> int:
    """The slot that has the key, or else the empty one where it belongs, by linear probing."""
    if not len(table.keys):
        return key
    last = len(table.keys) - 1
    slot = np.int64(np.uint64(key) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)) & last
    while table.keys[slot] != key and table.keys[slot] != NO_KEY:
        slot = (slot + 1) & last
    return slot  # type: ignore[return-value]


@lean_kernel
def claim_slots(table: Table, keys: Array, slots: Array, unknown: Array) -> int:
    """Give each key a slot. The table must have more empty slots than there are keys.

    `unknown` gets the offset of the first occurrence of each key whose distance is not known.
    Returns how many those are.
    """
    n_unknown = 0
    for k in range(len(keys)):
        slots[k] = _slot(table, keys[k])
        if len(table.keys):
            table.keys[slots[k]] = keys[k]
        if np.isnan(table.values[slots[k]]):
            table.values[slots[k]] = 0  # until the end of this call
            unknown[n_unknown] = k
            n_unknown += 1
    for k in unknown[:n_unknown]:
        table.values[slots[k]] = np.nan
    return n_unknown


@generic
def pivot_bound(space: Space, i: int, j: int) -> float:
    """A lower bound on a distance that evaluates nothing, or NaN if there are no pivots."""
    return np.nan


@pivot_bound.of(Cached)
def _pivot_bound(space: Cached, i: int, j: int) -> float:
    largest = 0.0
    for k in range(space.to_pivots.shape[1]):
        largest = max(largest, abs(space.to_pivots[i, k] - space.to_pivots[j, k]))
    return max(largest - space.rounding_error, 0.0) if space.to_pivots.shape[1] else np.nan


@generic
def n_guesses(space: Space) -> int:
    """How many of the distances so far were guessed."""
    return 0


@n_guesses.of(Cached)
def _n_guesses(space: Cached) -> int:
    return space.n_guessed[0]


@distance.of(Cached)
def _distance_or_guess(space: Cached, i: int, j: int) -> float:
    low = min(space.originals[i], space.originals[j])
    high = max(space.originals[i], space.originals[j])
    if low == high:
        return 0.0
    dist = space.table.values[_slot(space.table, condensed_offset(len(space.originals), low, high))]
    if not np.isnan(dist):
        return dist
    if space.n_guessed[0] < len(space.guessed):
        space.guessed[space.n_guessed[0], 0] = i
        space.guessed[space.n_guessed[0], 1] = j
    space.n_guessed[0] += 1
    return pivot_bound(space, i, j) if space.is_optimistic else np.inf
