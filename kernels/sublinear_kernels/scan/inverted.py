"""The inverted index: exact search among sparse rows, which reads only rows with a common token.

`prefix_filter.py` defines the tokens. Each list has a *posting* for each database point with a
token in it. Columns are hashed to lists, so two may have the same one. A posting passes three tests
of rising cost: its token is compatible with the query point's, their signatures differ little, and
the exact distance is within the radius.

Boilerplate makes lists as long as the index, in which hardly any token is compatible. So a tree
over the postings has each block's least SIZE and largest MAX_SIZE, and a search skips whole
subtrees.

The index must be filled in ascending order of position. NEAREST is not supported.
"""

from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.extrema import max, min
from sublinear_kernels.compiler.intrinsics import bits_float, popcount, prefetch, stopped
from sublinear_kernels.compiler.jit import Array, helper, inline
from sublinear_kernels.distance.spaces import Space, distance
from sublinear_kernels.structures.union_find import connected, union
from sublinear_kernels.structures.witnesses import match_distance

from .interface import Outcome, search, store
from .prefix_filter import LIST, MAX_SIZE, SIZE
from .requests import UNION, Requests, has_witness, radii_covering, record_neighbour, record_witness

POSITION = LIST  # a posting is a token with a position in place of its list
BLOCK_BITS = 5  # a node of the tree has 2**BLOCK_BITS postings or children

# The entries of `InvertedIndex.counters`.
N_COMPATIBLE, N_MEASURED = range(2)

_VERIFY_BATCH = 128  # compatible postings that are queued, so that their prefetches overlap
MAX_CANDIDATES = _VERIFY_BATCH + 2**BLOCK_BITS
_REQUESTS_AHEAD = 4  # between two steps of the prefetching for a search
_TOKENS_AHEAD = 16  # the same for storing


class RowTokens(NamedTuple):
    """What the index needs of every item."""

    indptr: Array
    tokens: Array  # (n_tokens, 3), in uint32
    signatures: Array  # (n_items, words), where `words` is a multiple of 4, and 0 for angles
    max_difference: float  # of the signatures of neighbours, in bits for each unit of their SIZEs


class InvertedIndex(NamedTuple):
    """Database points, listed under their tokens. The last three arrays belong to one thread."""

    ids: Array
    radius_masks: Array
    rows: RowTokens
    ranges: Array  # (n_lists + 1, 2): where each list starts in `postings`, and ends so far
    postings: Array
    tree: Array  # (n_nodes, 3): only SIZE and MAX_SIZE are used
    tree_levels: Array  # the first node of each level, from the leaves up
    measured_for: Array  # by position: 1 plus the latest request that measured it
    candidates: Array  # the queue: the offsets of compatible postings
    counters: Array


@inline
def _is_long(index: InvertedIndex, token: Array) -> bool:
    """Whether a token's list can fill a block. Only such lists are entered in the tree."""
    return (
        index.ranges[token[LIST] + np.uint64(1), 0] - index.ranges[token[LIST], 0] >= 2**BLOCK_BITS
    )


@store.of(InvertedIndex)
def _store(index: InvertedIndex, pos: int, code: Array) -> None:
    """Append the point to the lists of its tokens. Its code is empty."""
    tokens = index.rows.tokens
    item = index.ids[pos]
    for k in range(index.rows.indptr[item], index.rows.indptr[item + 1]):
        prefetch(index.ranges, 2 * tokens[min(k + 2 * _TOKENS_AHEAD, len(tokens) - 1), LIST])
        upcoming = index.ranges[tokens[min(k + _TOKENS_AHEAD, len(tokens) - 1), LIST], 1]
        prefetch(index.postings, 3 * upcoming)
        prefetch(index.tree, 3 * (upcoming >> BLOCK_BITS))
        token = tokens[k]
        offset = np.uint64(index.ranges[token[LIST], 1])
        index.ranges[token[LIST], 1] += 1
        index.postings[offset, POSITION] = pos
        index.postings[offset, SIZE] = token[SIZE]
        index.postings[offset, MAX_SIZE] = token[MAX_SIZE]
        for level in range(len(index.tree_levels) if _is_long(index, token) else 0):
            offset >>= np.uint64(BLOCK_BITS)
            node = index.tree[np.uint64(index.tree_levels[level]) + offset]
            if node[SIZE] <= token[SIZE] and token[MAX_SIZE] <= node[MAX_SIZE]:
                break
            node[SIZE] = min(node[SIZE], token[SIZE])
            node[MAX_SIZE] = max(node[MAX_SIZE], token[MAX_SIZE])


@inline
def _prefetch_postings(index: InvertedIndex, offset: int, count: int) -> None:
    prefetch(index.tree, 3 * (offset >> BLOCK_BITS))
    for word in range(3 * offset, 3 * (offset + count) + 15, 16):  # each cache line
        prefetch(index.postings, word)


@inline
def _prefetch_requests(index: InvertedIndex, requests: Requests, q: int) -> None:
    """A search reads four arrays, each at an offset from the one before. Prefetch from each."""
    rows = index.rows
    last = len(requests.ids) - 1
    prefetch(rows.indptr, requests.ids[min(q + 4 * _REQUESTS_AHEAD, last)])
    prefetch(rows.tokens, 3 * rows.indptr[requests.ids[min(q + 3 * _REQUESTS_AHEAD, last)]])
    item = requests.ids[min(q + 2 * _REQUESTS_AHEAD, last)]
    for k in range(rows.indptr[item], rows.indptr[item + 1]):
        prefetch(index.ranges, 2 * rows.tokens[np.uint64(k), LIST])
    item = requests.ids[min(q + _REQUESTS_AHEAD, last)]
    prefetch(rows.signatures, item * rows.signatures.shape[1])
    for k in range(rows.indptr[item], rows.indptr[item + 1]):
        list_range = index.ranges[rows.tokens[np.uint64(k), LIST]]
        count = min(list_range[1] - list_range[0], 2**BLOCK_BITS)
        offset = list_range[1] - count if requests.start[q] else list_range[0]
        _prefetch_postings(index, offset, count)


@inline
def _compatible(token: Array, other: Array) -> bool:
    return (token[SIZE] <= other[MAX_SIZE]) & (other[SIZE] <= token[MAX_SIZE])


@inline
def _skip_incompatible(index: InvertedIndex, token: Array, offset: int) -> int:
    """The end of the largest subtree around `offset` with no compatible token, or else `offset`."""
    end = offset
    shift = 0
    for first_node in index.tree_levels:
        shift += BLOCK_BITS
        if _compatible(token, index.tree[first_node + (offset >> shift)]):
            break
        end = ((offset >> shift) + 1) << shift
    return end


@inline
def _first_offset_from(postings: Array, low: int, high: int, pos: int) -> int:
    """The first offset in a list with at least this position. It searches from the list's end."""
    step = 1
    while high - step >= low and postings[high - step, POSITION] >= pos:
        high -= step
        step *= 2
    while step > 1:
        step //= 2
        if high - step >= low and postings[high - step, POSITION] >= pos:
            high -= step
    return high


@inline
def _differing_bits(rows: RowTokens, i: int, j: int) -> int:
    """Each bit in which two signatures differ stands for a column that only one row has."""
    a = rows.signatures[np.uint64(i)]
    b = rows.signatures[np.uint64(j)]
    n_differing = 0
    for group in range(len(a) // 4):
        for k in range(4):
            word = np.uint64(4 * group + k)
            n_differing += popcount(a[word] ^ b[word])
    return n_differing


@inline
def _is_beyond_match(requests: Requests, item: int, n_differing: int, total_size: float) -> bool:
    """Sets within a Jaccard distance `r` differ in at most `r / (2 - r)` of their total size."""
    if not requests.witnesses.n_reference:
        return False
    r = match_distance(requests.witnesses, item)
    return r < 1 and n_differing * (2 - r) > 1.001 * r * total_size  # with a margin for rounding


@helper
def _verify(index: InvertedIndex, space: Space, requests: Requests, q: int, count: int) -> None:
    """Test the first `count` candidates of request `q`, and record those that are neighbours."""
    u64 = np.uint64
    rows = index.rows
    words = rows.signatures.shape[1]
    index.counters[N_COMPATIBLE] += count
    for k in range(count):
        db_id = index.ids[index.postings[u64(index.candidates[k]), POSITION]]
        prefetch(rows.signatures, db_id * words)
        prefetch(rows.signatures, db_id * words + words - 1)
    query_id = requests.ids[q]
    query_size = np.float64(bits_float(rows.tokens[rows.indptr[query_id], SIZE]))
    for k in range(count):
        posting = index.postings[u64(index.candidates[k])]
        pos = np.int64(posting[POSITION])
        db_id = index.ids[u64(pos)]
        total_size = query_size + bits_float(posting[SIZE])
        n_differing = _differing_bits(rows, query_id, db_id)
        if not n_differing <= rows.max_difference * total_size:
            continue
        mask = index.radius_masks[pos] & requests.pending[q]
        if not mask or pos >= requests.end[q] or index.measured_for[pos] == q + 1:
            continue
        index.measured_for[pos] = q + 1
        if requests.mode == UNION and connected(requests.parents, query_id, db_id):
            continue
        if _is_beyond_match(requests, query_id, n_differing, total_size):
            record_witness(requests, q, pos, db_id, np.inf)  # which uses up some allowance
            continue
        index.counters[N_MEASURED] += 1
        dist = distance(space, query_id, db_id)
        mask &= radii_covering(requests.radii, dist)
        if mask and len(requests.witnesses.items):  # another list may hold a better witness
            record_witness(requests, q, pos, db_id, dist)
        elif mask and requests.mode == UNION:
            union(requests.parents, query_id, db_id)
        elif mask:
            record_neighbour(requests, q, pos, mask)


@search.of(InvertedIndex)
def _search(
    index: InvertedIndex,
    space: Space,
    requests: Requests,
    query_codes: Array,
    first: int,
    last: int,
    max_evals: int,
    stop: Array,
) -> Outcome:
    """Each posting in a block that is not skipped counts as an evaluated pair."""
    u64 = np.uint64
    postings = index.postings
    n_evals = 0
    for q in range(first, last):
        _prefetch_requests(index, requests, q)
        item = requests.ids[q]
        n_queued = 0
        for k in range(index.rows.indptr[item], index.rows.indptr[item + 1]):
            if not requests.pending[q]:
                break
            token = index.rows.tokens[u64(k)]
            offset = index.ranges[token[LIST], 0]
            list_end = index.ranges[token[LIST], 1]
            if requests.start[q]:
                offset = _first_offset_from(postings, offset, list_end, requests.start[q])
            while offset < list_end and postings[u64(offset), POSITION] < requests.end[q]:
                skipped = (
                    _skip_incompatible(index, token, offset) if _is_long(index, token) else offset
                )
                if skipped > offset:
                    offset = skipped
                    continue
                block_end = min(((offset >> BLOCK_BITS) + 1) << BLOCK_BITS, list_end)
                if n_evals + block_end - offset > max_evals or stopped(stop):
                    return n_evals, False
                n_evals += block_end - offset
                if block_end < list_end:
                    _prefetch_postings(index, block_end, min(list_end - block_end, 3 << BLOCK_BITS))
                for candidate in range(offset, block_end):
                    index.candidates[u64(n_queued)] = candidate
                    n_queued += _compatible(token, postings[u64(candidate)])  # branch-free
                offset = block_end
                if n_queued >= _VERIFY_BATCH:
                    _verify(index, space, requests, q, n_queued)
                    n_queued = 0
        if n_queued:
            _verify(index, space, requests, q, n_queued)
        if has_witness(requests, q):
            requests.pending[q] = 0
    return n_evals, True
