"""The tokens of the inverted index for containment, and the distance that it searches by.

The distance from a *subset* x to a *superset* y is the fraction of x that y lacks. Order the
members of x, rarest first. If y lacks the first j of them, its distance is at least j / |x|, the
*bound* of member j. So x has a *token* only for each member whose bound is within the radius: its
prefix. A superset has a token, of bound 0, for each member that is in any prefix. The tokens of one
member form a list. Either side may be the query points, and the other is then stored in the lists.

`columns` are the members, each mixed with whatever else two neighbours must have in common.
"""

from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.extrema import min
from sublinear_kernels.compiler.intrinsics import prefetch
from sublinear_kernels.compiler.jit import Array, helper, inline, lean_kernel
from sublinear_kernels.distance.embedding import hash_to_range
from sublinear_kernels.scan.prefix_filter import N_LEVELS, rarity_level

NO_COLUMN = -1  # in an empty slot of the table of lists

_AHEAD = 64  # a slot of a table is prefetched this many columns before it is needed


class RankedSets(NamedTuple):
    """Sets in CSR form. `select_prefixes` fills in the last array."""

    indptr: Array
    indices: Array
    by_rarity: Array  # for each subset with a token, the offsets of its members, rarest first


class Tokens(NamedTuple):
    """The tokens of some items, by ascending position in the greedy order."""

    positions: Array
    lists: Array  # at first the columns
    bounds: Array


@inline
def max_lacking(size: int, radius: float) -> int:
    """The most members that a set which is not empty may lack, as `lacking / size` rounds."""
    n_lacking = np.int64(min(radius, 1.0) * size) + 1
    while n_lacking / size > radius:
        n_lacking -= 1
    return n_lacking  # type: ignore[return-value]


@inline
def _has(members: Array, member: int) -> bool:
    """Binary search without a branch, so that the cache misses of several searches overlap."""
    low = np.uint64(0)
    count = np.uint64(len(members))
    while count > 1:
        half = count >> np.uint64(1)
        low += half & np.uint64(-np.int64(members[low + half] <= member))
        count -= half
    return members[low] == member


@helper
def distance_from(
    sets: RankedSets, subset: int, superset: int, bound: float, radius: float
) -> float:
    """The distance, if the first common member has this `bound`, and otherwise a larger number.

    It is infinity beyond `radius`. A large superset costs only the logarithm of its size.
    """
    start = sets.indptr[subset]
    size = sets.indptr[subset + 1] - start
    others = sets.indices[sets.indptr[superset] : sets.indptr[superset + 1]]
    allowed = max_lacking(size, radius)
    if size - len(others) > allowed:
        return np.inf
    n_lacking = np.int64(bound * size + 0.5)
    for offset in sets.by_rarity[start + n_lacking + 1 : start + size]:
        if n_lacking > allowed:
            return np.inf
        n_lacking += not _has(others, sets.indices[np.uint64(start + offset)])
    return n_lacking / size if n_lacking <= allowed else np.inf


@lean_kernel
def select_prefixes(
    sets: RankedSets,
    columns: Array,
    ids: Array,
    positions: Array,
    counts: Array,
    first_counted: int,
    radius: float,
    levels: Array,
    next_ranks: Array,
    tokens: Tokens,
) -> int:
    """Write the prefixes of the items at `positions`, less the columns that no superset has.

    `counts` is a hash table of how many supersets have each column. The items from `first_counted`
    on are among those. `levels` is scratch space for one row, and `next_ranks` has `N_LEVELS`
    entries. Returns the number of tokens.
    """
    u64 = np.uint64
    n_tokens = 0
    for pos in positions:
        start = sets.indptr[ids[pos]]
        size = sets.indptr[ids[pos] + 1] - start
        not_counted = ids[pos] < first_counted
        n_absent = 0
        for k in range(size):
            upcoming = columns[u64(min(start + k + _AHEAD, len(columns) - 1))]
            prefetch(counts, hash_to_range(upcoming, len(counts)))
            count = counts[u64(hash_to_range(columns[u64(start + k)], len(counts)))]
            levels[k] = min(rarity_level(np.int64(count) + not_counted), N_LEVELS - 1)
            n_absent += levels[k] == 0
        if n_absent == size or n_absent > max_lacking(size, radius):
            continue
        prefix_size = min(max_lacking(size, radius) + 1, size)
        # A counting sort by level.
        for level in range(N_LEVELS):
            next_ranks[level] = 0
        for k in range(size):
            next_ranks[levels[k]] += 1
        total = 0
        for level in range(N_LEVELS):
            total += next_ranks[level]
            next_ranks[level] = total - next_ranks[level]
        for k in range(size):
            rank = next_ranks[levels[k]]
            next_ranks[levels[k]] += 1
            sets.by_rarity[u64(start + rank)] = k
            if n_absent <= rank < prefix_size:
                token = u64(n_tokens + rank - n_absent)
                tokens.positions[token] = pos
                tokens.lists[token] = columns[u64(start + k)]
                tokens.bounds[token] = rank / size
        n_tokens += prefix_size - n_absent
    return n_tokens


@inline
def _find_slot(table: Array, column: int) -> np.uint64:
    """The slot that has the column, or else the empty one where it belongs, by linear probing."""
    slot = np.uint64(hash_to_range(column, len(table)))
    while (table[slot] != column) & (table[slot] != NO_COLUMN):
        slot = slot + np.uint64(1) if slot + np.uint64(1) < len(table) else np.uint64(0)
    return slot


@lean_kernel
def assign_slots(lists: Array, table: Array, is_listed: Array) -> None:
    """Enter the columns in `table` and in the bitmap `is_listed`, and replace each by its slot."""
    for k in range(len(lists)):
        prefetch(table, hash_to_range(lists[min(k + _AHEAD, len(lists) - 1)], len(table)))
        bit = hash_to_range(lists[k], 8 * len(is_listed))
        is_listed[bit >> 3] |= 1 << (bit & 7)
        slot = _find_slot(table, lists[k])
        table[slot] = lists[k]
        lists[k] = slot


@lean_kernel
def select_listed(
    indptr: Array,
    columns: Array,
    ids: Array,
    positions: Array,
    table: Array,
    is_listed: Array,
    tokens: Tokens,
) -> int:
    """Write a token for each column in `table` of the items at `positions`. Returns how many."""
    u64 = np.uint64
    n_passed = 0
    for pos in positions:
        for column in columns[indptr[ids[pos]] : indptr[ids[pos] + 1]]:
            bit = u64(hash_to_range(column, 8 * len(is_listed)))
            tokens.positions[u64(n_passed)] = pos
            tokens.lists[u64(n_passed)] = column
            n_passed += is_listed[bit >> u64(3)] >> np.uint8(bit & u64(7)) & 1 != 0  # branch-free
    n_tokens = 0
    for k in range(n_passed):
        prefetch(table, hash_to_range(tokens.lists[min(k + _AHEAD, n_passed - 1)], len(table)))
        slot = _find_slot(table, tokens.lists[k])
        tokens.positions[u64(n_tokens)] = tokens.positions[k]
        tokens.lists[u64(n_tokens)] = slot
        tokens.bounds[u64(n_tokens)] = 0
        n_tokens += table[slot] != NO_COLUMN
    return n_tokens
