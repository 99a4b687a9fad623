"""The scan primitive.

A shelf is a list of items laid out for scanning. Each kind of shelf supplies `search` and
`store`, and all algorithms reach the data through them. `query_codes` holds, for each request, the
asker as its shelf encodes it.
"""

from typing import Any

import numpy as np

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
    index: Any, space: Space, requests: Requests, query_codes: Array, max_evals: int, stop: Array
) -> Outcome:
    """Answer all the requests."""
    first = np.int64(0)  # a literal would be another type, and compile `search` again
    return search(index, space, requests, query_codes, first, len(requests.ids), max_evals, stop)
