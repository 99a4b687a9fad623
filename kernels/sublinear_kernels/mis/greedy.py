"""The greedy prefix builder: the loop in lines 6 to 12 of the paper's Algorithm 4.

    for each v in the order:
        if v has no neighbour among the members:     <- a search of the index
            add v to the members

The paper has each new member deactivate its neighbours among all n vertices. Testing each vertex
against the members gives the same set, and a test can stop at the first neighbour. The caller
decides where the prefix ends.

The members are an index, so this loop serves every metric. As in `oracle.py`, truth values are
radius masks, and one run builds the prefix of several graphs on the same order.
"""

from typing import Any

from sublinear_kernels.compiler.jit import Array, lean_kernel
from sublinear_kernels.distance.spaces import Space, distance
from sublinear_kernels.scan.interface import search, store
from sublinear_kernels.scan.requests import Requests, radii_covering


@lean_kernel
def greedy_prefix(
    index: Any,
    space: Space,
    requests: Requests,
    query_codes: Array,
    known: Array,
    size: int,
    max_evals: int,
    stop: Array,
) -> tuple[int, bool, int]:
    """Add each requested vertex in turn to an index of `size` members, unless one is adjacent.

    A vertex's `pending` mask ends as the radii at which it joined. At its `known` radii it joins
    without a search. Returns the pairs evaluated, whether it finished, and the index's new size.
    """
    n_evals = 0
    for q in range(len(requests.ids)):
        requests.end[q] = size
        budget = max_evals - n_evals
        used, finished = search(index, space, requests, query_codes, q, q + 1, budget, stop)
        n_evals += used
        if not finished:
            return n_evals, False, size
        radius_mask = requests.pending[q] | known[q]
        if radius_mask:
            index.ids[size] = requests.ids[q]
            index.radius_masks[size] = radius_mask
            store(index, size, query_codes[q])
            size += 1
    return n_evals, True, size


@lean_kernel
def greedy_by_key(
    index: Any,
    space: Space,
    requests: Requests,
    query_codes: Array,
    keys: Array,
    n_reference: int,
    within: bool,
    max_evals: int,
    stop: Array,
) -> tuple[int, int]:
    """The same loop for each run of equal `keys`, in a flat index that starts empty for each.

    Items below `n_reference` always become members, and the others only if `within`. Returns the
    pairs evaluated, and the number of requests that were answered.
    """
    n_evals = 0
    size = 0
    for q in range(len(keys)):
        if q and keys[q] != keys[q - 1]:
            size = 0
        is_reference = requests.ids[q] < n_reference
        requests.end[q] = 0 if is_reference else size
        budget = max_evals - n_evals
        used, finished = search(index, space, requests, query_codes, q, q + 1, budget, stop)
        n_evals += used
        if not finished:
            return n_evals, q
        if is_reference or (within and requests.pending[q]):
            index.ids[size] = requests.ids[q]
            index.radius_masks[size] = 1
            store(index, size, query_codes[q])
            size += 1
    return n_evals, len(keys)


@lean_kernel
def greedy_without_index(space: Space, radii: Array, order: Array, start: int, masks: Array) -> int:
    """The same loop from rank `start` on, by measuring pairs. Returns how many it measured.

    By rank, `masks` has the radii at which a vertex may join, and ends as those at which it did.
    """
    n_evals = 0
    for v in range(start, len(masks)):
        for u in range(v):
            if masks[u] & masks[v]:
                masks[v] &= ~(masks[u] & radii_covering(radii, distance(space, order[v], order[u])))
                n_evals += 1
    return n_evals
