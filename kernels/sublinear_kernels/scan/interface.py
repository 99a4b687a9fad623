"""The scan primitive, and the greedy builder that is written against it.

A shelf is a list of items laid out for scanning. Each kind of shelf supplies `search` and
`store`, and all algorithms reach the data through them. `query_codes` holds, for each request, the
asker as its shelf encodes it.
"""

from typing import Any

from sublinear_kernels.compiler.jit import Array, generic, lean_kernel
from sublinear_kernels.distance.spaces import Space

from .requests import Requests

Outcome = tuple[int, bool]  # the queries made, and whether the work was finished


@generic
def search(
    index: Any,
    space: Space,
    requests: Requests,
    query_codes: Array,
    first: int,
    last: int,
    max_evals: int,
    stop: Array,
) -> Outcome:
    """Answer the requests from `first` up to `last`, with at most `max_evals` queries."""
    raise NotImplementedError


@generic
def store(index: Any, place: int, probe: Array) -> None:
    """Lay out an item at a place."""
    raise NotImplementedError


@lean_kernel
def store_all(index: Any, places: Array, query_codes: Array) -> None:
    """Lay out each probe at its place."""
    for a in range(len(places)):
        store(index, places[a], query_codes[a])


@lean_kernel
def scan(
    index: Any,
    space: Space,
    requests: Requests,
    query_codes: Array,
    known: Array,
    size: int,
    max_evals: int,
    stop: Array,
) -> tuple[int, bool, int]:
    """Answer all the requests at once, or if `known` is not empty, run the greedy MIS on them.

    There, each vertex in turn joins the shelf of this `size`, unless it has a neighbour on it. Its
    `pending` ends as the radii at which it joined, apart from those already `known`. The two jobs
    share a kernel so that `search` compiles once. Returns the outcome, and the shelf's new size.
    """
    greedy, count, n_evals = len(known) > 0, len(requests.ids), 0
    step = 1 if greedy else max(count, 1)
    for a in range(0, count, step):
        if greedy:
            requests.end[a] = size
        left = max_evals - n_evals
        queries, finished = search(index, space, requests, query_codes, a, a + step, left, stop)
        n_evals += queries
        if not finished:
            return n_evals, False, size
        if greedy and requests.pending[a] | known[a]:
            index.ids[size] = requests.ids[a]
            index.radius_masks[size] = requests.pending[a] | known[a]
            store(index, size, query_codes[a])
            size += 1
    return n_evals, True, size
