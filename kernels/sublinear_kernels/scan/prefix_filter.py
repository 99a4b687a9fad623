"""Chooses the tokens under which an inverted index lists each sparse row, by prefix filtering.

Order all columns, rarest first. A row's *rest* at a column is its weight from that column on. The
overlap of two rows lies in their rests at their first common column, so for neighbours both rests
are large there. A row's *tokens* are the columns at which its rest is large enough, without those
that no other row has. This is AllPairs (Bayardo, Ma and Srikant), with the positional filter of
PPJoin (Xiao, Wang, Lin and Yu). `docs/guarantees.md` has the proof.

That filter has one form for all metrics. Each token has a SIZE and a MAX_SIZE, and two tokens of
one column are *compatible* if the SIZE of each is at most the MAX_SIZE of the other:

    metric             weight of a value x   SIZE            MAX_SIZE
    JACCARD            1                     total           rest * (1 + s) / s - total
    WEIGHTED_JACCARD   x                     the same
    COSINE, ANGULAR    x * x                 total / rest    rest / total / s

Here `total` is the row's weight, and `s` the least similarity, which for angles is squared. Both
numbers are stored as the bits of a float32, since neither step changes which is larger.
"""

import numpy as np

from sublinear_kernels.compiler.extrema import min
from sublinear_kernels.compiler.intrinsics import float_bits, highest_bit, prefetch
from sublinear_kernels.compiler.jit import Array, inline, lean_kernel
from sublinear_kernels.distance.embedding import hash_to_range
from sublinear_kernels.distance.metrics import JACCARD, WEIGHTED_JACCARD
from sublinear_kernels.distance.spaces import SparseRows, as_float64

# The fields of a token. LIST starts as a 32-bit hash of the column.
LIST, SIZE, MAX_SIZE = range(3)

N_LEVELS = 32  # of rarity: two for each doubling of a column's count
_MAX_COUNT = 2**16 - 1
_AHEAD = 128  # a count is prefetched this many entries before it is needed


@lean_kernel
def count_columns(
    columns: Array, n_slots: int, first: int, last: int, counts: Array, slots: Array
) -> int:
    """Count the columns whose hash into `n_slots` lies in `range(first, last)`, up to `_MAX_COUNT`.

    `slots` is scratch space. Returns how many counts this raised from 1 to 2.
    """
    n_shared = 0
    for start in range(0, len(columns), len(slots)):
        batch = columns[start : start + len(slots)]
        for k in range(len(batch)):  # a loop of its own, which vectorises
            slots[k] = hash_to_range(batch[k], n_slots)
        n_own = 0
        for k in range(len(batch)):
            slot = slots[k]
            slots[np.uint64(n_own)] = slot
            n_own += (first <= slot) & (slot < last)  # branch-free
        for k in range(n_own):
            prefetch(counts, slots[np.uint64(min(k + _AHEAD, n_own - 1))])
            count = counts[slots[k]]
            n_shared += count == 1
            counts[slots[k]] = min(count + 1, _MAX_COUNT)
    return n_shared


@inline
def rarity_level(count: int) -> int:
    """0 for a column that only one row has, and otherwise about `2 * log2(count)`."""
    return highest_bit(count * count)


@inline
def _weight(metric: int, value: float) -> float:
    if metric == JACCARD:
        return 1.0
    return value if metric == WEIGHTED_JACCARD else value * value


@inline
def _rests_by_level(metric: int, values: Array, unit: float, levels: Array, rests: Array) -> None:
    """Find a row's rest at the first column of each level."""
    for level in range(N_LEVELS):
        rests[level] = 0.0
    for k in range(len(values)):
        rests[levels[k]] += _weight(metric, unit * as_float64(values[k]))
    for level in range(N_LEVELS - 2, -1, -1):
        rests[level] += rests[level + 1]


@lean_kernel
def select_tokens(
    space: SparseRows,
    ids: Array,
    counts: Array,
    similarity: float,
    unit: float,
    levels: Array,
    rests: Array,
    tokens: Array,
    n_tokens: Array,
    signatures: Array,
) -> int:
    """Write the tokens of the items `ids` to `tokens`, and return how many there are.

    Columns are ordered by the level of their count, and then by number. Values are multiplied by
    `unit`. `n_tokens` and `signatures` are by item, and start as zeros. A signature has a row's
    columns folded by XOR. `levels` is scratch space for one row, and `rests` has `N_LEVELS` floats.
    """
    metric = space.metric
    is_jaccard = metric == JACCARD or metric == WEIGHTED_JACCARD
    inverse = 1 / similarity
    n_written = 0
    for i in ids:
        start = space.indptr[i]
        columns = space.indices[start : space.indptr[i + 1]]
        values = space.data[start : space.indptr[i + 1]]
        first_token = n_written
        total = 0.0
        shared = 0.0  # the weight of the columns that another row may have
        for k in range(len(columns)):
            upcoming = space.indices[np.uint64(min(start + k + _AHEAD, len(space.indices) - 1))]
            prefetch(counts, hash_to_range(upcoming, len(counts)))
            count = counts[np.uint64(hash_to_range(columns[k], len(counts)))]
            level = rarity_level(np.int64(count))
            weight = _weight(metric, unit * as_float64(values[k]))
            levels[k] = level
            total += weight
            shared += weight * (level > 0)
        if shared >= similarity * total:
            _rests_by_level(metric, values, unit, levels, rests)
            for k in range(len(columns)):
                rest = rests[levels[k]]
                rests[levels[k]] = rest - _weight(metric, unit * as_float64(values[k]))
                size = total if is_jaccard else total / rest
                max_size = rest * (1 + inverse) - total if is_jaccard else inverse / size
                token = tokens[np.uint64(n_written)]
                token[LIST] = hash_to_range(columns[k], 2**32)
                token[SIZE] = float_bits(size)
                token[MAX_SIZE] = float_bits(max_size)
                n_written += (levels[k] > 0) & (rest >= similarity * total)  # branch-free
            signature = signatures[i]
            for k in range(len(columns) if len(signature) else 0):
                bit = np.uint64(hash_to_range(columns[k], 64 * len(signature)))
                signature[bit >> np.uint64(6)] ^= np.uint64(1) << (bit & np.uint64(63))
        n_tokens[i] = n_written - first_token
    return n_written


@inline
def _slot(tokens: Array, k: int, table: Array) -> np.uint64:
    """The slot of token `k` in a table of at most 2**32, or that of the last token."""
    hash_value = np.uint64(tokens[np.uint64(min(k, len(tokens) - 1)), LIST])
    return hash_value * np.uint64(len(table)) >> np.uint64(32)


@lean_kernel
def assign_lists(indptr: Array, tokens: Array, table: Array, list_starts: Array) -> int:
    """Turn each token's hash into the number of a list, and drop those that are alone in theirs.

    The tokens in one slot of `table` form a list. It and `list_starts` start as zeros. Returns the
    number of lists, which are ordered by their first tokens, so that nearby rows use nearby ones.
    """
    for k in range(len(tokens)):
        prefetch(table, _slot(tokens, k + _AHEAD, table))
        table[_slot(tokens, k, table)] += 1
    n_lists = 0
    n_kept = 0
    start = 0
    for item in range(len(indptr) - 1):
        for k in range(start, indptr[item + 1]):
            prefetch(table, _slot(tokens, k + _AHEAD, table))
            slot = _slot(tokens, k, table)
            if table[slot] > 1:  # from now on, the slot holds minus the number of its list
                list_starts[n_lists + 1] = list_starts[n_lists] + table[slot]
                table[slot] = -n_lists
                n_lists += 1
            tokens[n_kept, LIST] = -table[slot]
            tokens[n_kept, SIZE] = tokens[k, SIZE]
            tokens[n_kept, MAX_SIZE] = tokens[k, MAX_SIZE]
            n_kept += table[slot] <= 0
        start = indptr[item + 1]
        indptr[item + 1] = n_kept
    return n_lists
