"""The two operations that every kind of index implements: `search` and `store`.

An index is a list of database points, laid out for fast search. A point's position is its offset in
that list, and `index.ids[pos]` is its number in the input. Algorithms are written once against this
interface. Row `q` of `query_codes` is the query point of request `q`, encoded for the index.
"""

from typing import Any

import numpy as np

from sublinear_kernels.compiler.jit import Array, generic, lean_kernel
from sublinear_kernels.distance.spaces import Space

from .requests import Requests

Outcome = tuple[int, bool]  # the pairs evaluated, and whether the search finished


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
    """Answer the requests `first <= q < last`.

    It gives up rather than evaluate more than `max_evals` pairs, or when `stop` is set.
    """
    raise NotImplementedError


@generic
def store(index: Any, pos: int, code: Array) -> None:
    """Store an encoded point at a position."""
    raise NotImplementedError


@lean_kernel
def store_all(index: Any, positions: Array, codes: Array) -> None:
    """Store each row of `codes` at its position."""
    for k in range(len(positions)):
        store(index, positions[k], codes[k])


@lean_kernel
def scan(
    index: Any, space: Space, requests: Requests, query_codes: Array, max_evals: int, stop: Array
) -> Outcome:
    """Answer all the requests."""
    first = np.int64(0)  # a literal would be another type, and compile `search` again
    return search(index, space, requests, query_codes, first, len(requests.ids), max_evals, stop)
