"""The greedy under containment, on the inverted index of `tokens.py`.

A row's witness is the neighbour with the least *score*, and of those the first. The score is the
distance for a reference row, and `MEMBER_SCORE` for a kept row. Each list is sorted by a lower
bound on that, so a search leaves it at the first posting that cannot beat the best so far. That is
why many neighbours, as boilerplate gives, cost no more than one.
"""

from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.extrema import min
from sublinear_kernels.compiler.intrinsics import prefetch, stopped
from sublinear_kernels.compiler.jit import Array, inline, lean_kernel
from sublinear_kernels.structures.witnesses import Witnesses

from .tokens import RankedSets, Tokens, distance_from

MEMBER_SCORE = 2.0  # above any distance

_AHEAD = 16  # tokens between two steps of the prefetching


class Order(NamedTuple):
    """The items by position: `n_reference` reference rows, and then the rows to decide."""

    ids: Array
    n_reference: int
    within: bool  # whether kept rows remove later ones
    group_starts: Array  # by position, the first position whose item may be compared with it


class Postings(NamedTuple):
    """List `k` is `ranges[k, 0] : ranges[k, 1]` of the two arrays, and has room to grow."""

    ranges: Array
    positions: Array
    bounds: Array


class Candidate(NamedTuple):
    """A possible witness."""

    score: float
    position: int
    distance: float


@inline
def _append(postings: Postings, tokens: Tokens, k: int) -> None:
    offset = postings.ranges[tokens.lists[k], 1]
    postings.ranges[tokens.lists[k], 1] = offset + 1
    postings.positions[offset] = tokens.positions[k]
    postings.bounds[offset] = tokens.bounds[k]


@lean_kernel
def store_reference_tokens(postings: Postings, tokens: Tokens, by_bound: Array) -> None:
    """Append the tokens `by_bound`, which are those of the reference rows."""
    for k in by_bound:
        _append(postings, tokens, k)


@inline
def _candidate(order: Order, position: int, distance: float) -> Candidate:
    return Candidate(distance if position < order.n_reference else MEMBER_SCORE, position, distance)


@inline
def _is_worse(a: Candidate, b: Candidate) -> bool:
    return a.score > b.score or (a.score == b.score and a.position > b.position)


@lean_kernel
def greedy_by_containment(
    sets: RankedSets,
    order: Order,
    is_subset: bool,
    radius: float,
    query_tokens: Tokens,
    member_tokens: Tokens,
    postings: Postings,
    measured_for: Array,
    measured_from: Array,
    witnesses: Witnesses,
    max_evals: int,
    stop: Array,
) -> tuple[int, int]:
    """Record each row's witness, or else append its `member_tokens` to the lists.

    `is_subset` says which side a query point is. By position, `measured_for` has the latest query
    point, or -1, and `measured_from` the least bound from which the two have been measured.
    Returns the position that it has reached, and the number of postings read, less the best's.
    """
    ranges = postings.ranges
    last_token = len(query_tokens.lists) - 1
    query_token = 0
    member_token = 0
    n_evals = 0
    for pos in range(order.n_reference, len(order.ids)):
        best = Candidate(np.inf, -1, np.inf)
        first = order.group_starts[pos]
        if radius >= 1 and first < (pos if order.within else order.n_reference):
            best = _candidate(order, first, 1.0)  # which needs no common member
        while query_token <= last_token and query_tokens.positions[query_token] == pos:
            prefetch(ranges, 2 * query_tokens.lists[min(query_token + 2 * _AHEAD, last_token)])
            upcoming = ranges[query_tokens.lists[min(query_token + _AHEAD, last_token)], 0]
            prefetch(postings.positions, upcoming)
            prefetch(postings.bounds, upcoming)
            list_range = ranges[query_tokens.lists[query_token]]
            for offset in range(list_range[0], list_range[1]):
                other = np.int64(postings.positions[offset])
                # One of the two is 0.
                bound = query_tokens.bounds[query_token] + postings.bounds[offset]
                if _is_worse(_candidate(order, other, bound), best):
                    break
                n_evals += other != best.position
                if n_evals > max_evals or stopped(stop):
                    return pos, min(n_evals, max_evals)
                is_new = measured_for[other] != pos or bound < measured_from[other]
                if not is_new or order.group_starts[other] != first:
                    continue
                measured_for[other] = pos
                measured_from[other] = bound
                subset = order.ids[pos if is_subset else other]
                superset = order.ids[other if is_subset else pos]
                dist = distance_from(sets, subset, superset, bound, min(radius, best.score))
                if dist <= radius and not _is_worse(_candidate(order, other, dist), best):
                    best = _candidate(order, other, dist)
            query_token += 1
        if best.position >= 0:
            witnesses.items[order.ids[pos]] = order.ids[best.position]
            witnesses.distances[order.ids[pos]] = best.distance
        while (
            member_token < len(member_tokens.lists) and member_tokens.positions[member_token] == pos
        ):
            upcoming = member_tokens.lists[min(member_token + _AHEAD, len(member_tokens.lists) - 1)]
            prefetch(ranges, 2 * upcoming)
            if best.position < 0:
                _append(postings, member_tokens, member_token)
            member_token += 1
    return len(order.ids), n_evals
