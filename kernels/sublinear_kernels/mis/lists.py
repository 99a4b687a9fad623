"""The greedy MIS, and the paper's Algorithm 1, on graphs that come as adjacency lists.

Algorithm 1 is the oracle of Nguyen and Onak. For a random order and a random vertex, it makes at
most 1 + edges / vertices calls on average (Yoshida, Yamamoto and Ito; the paper's Theorem 3.7).

    A(v):
    1   sort the neighbours of v by rank         <- into a heap, when A(v) is called
    2   for each neighbour u:
    3       if u has a lower rank than v:        <- the heap holds no others
    4           if A(u):
    5               return false
    6   return true

The input is in CSR form. For the greedy, an entry in either direction is an edge, and each entry
that it reads counts as one evaluated pair. The oracle needs both directions, and counts each call
in line 4.
"""

from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.extrema import max, min
from sublinear_kernels.compiler.intrinsics import prefetch, stopped
from sublinear_kernels.compiler.jit import Array, helper, lean_kernel
from sublinear_kernels.structures.heap import pop, push
from sublinear_kernels.structures.permutation import mix

from .oracle import Memo

UNDECIDED, MEMBER, COVERED = range(3)  # only MEMBER has the low bit, so states can be ORed

Lists = tuple[Array, Array]  # indptr and indices
_UNSORTED = -1  # as the size of a call's heap, before line 1

# The order is random, so each list is a cache miss unless it is prefetched. A list's offset is
# prefetched earlier than the list, since the offset is needed to find the list.
_OFFSET_LOOKAHEAD = 32  # vertices
_LIST_LOOKAHEAD = 12  # vertices
_SECOND_PREFETCH = 12  # entries into the list, which may span two cache lines


@lean_kernel
def greedy_on_lists(
    graph: Lists,
    vertices: Array,
    state: Array,
    joined: Array,
    witnesses: Array,
    max_evals: int,
    stop: Array,
) -> tuple[int, int]:
    """Run the greedy MIS on `vertices`. Returns how many were decided, and the entries read.

    A vertex looks for a member in its own list, and a new member covers the vertices in its list.
    Together these find an edge that is stored in either direction, so no transpose is needed.
    Unless `witnesses` is empty, a vertex that a member covers gets the first such member there.
    """
    indptr, indices = graph
    n_evals = 0
    last = len(vertices) - 1
    for i in range(len(vertices)):
        prefetch(indptr, vertices[min(i + _OFFSET_LOOKAHEAD, last)])
        upcoming = vertices[min(i + _LIST_LOOKAHEAD, last)]
        # Branch-free on purpose: for a vertex that is decided already, prefetch offset 0.
        upcoming_offset = indptr[upcoming] * (state[upcoming] == UNDECIDED)
        prefetch(indices, upcoming_offset)
        prefetch(indices, upcoming_offset + _SECOND_PREFETCH)
        v = vertices[i]
        if state[v] == UNDECIDED:
            neighbours = indices[indptr[v] : indptr[v + 1]]
            if n_evals + len(neighbours) > max_evals or stopped(stop):
                return i, n_evals
            n_evals += len(neighbours)
            neighbour_states = 0
            for k in range(len(neighbours)):
                neighbour_states |= state[neighbours[k]]
            if neighbour_states & MEMBER:
                state[v] = COVERED
            else:
                if len(witnesses):
                    for k in range(len(neighbours)):
                        if state[neighbours[k]] == UNDECIDED:
                            witnesses[neighbours[k]] = v
                for k in range(len(neighbours)):
                    state[neighbours[k]] = COVERED
                state[v] = MEMBER
        joined[i] = state[v] == MEMBER
    return len(vertices), n_evals


@lean_kernel
def asymmetry(graph: Lists, start: int, end: int, key: np.uint64) -> np.uint64:
    """Add a keyed hash of each entry of the rows `start:end`, negated below the diagonal.

    Over all rows, that sums to 0 if each entry has its mirror image. Otherwise it does so with a
    probability of about 2**-64 for a random key.
    """
    indptr, indices = graph
    total = np.uint64(0)
    for v in range(start, end):
        for k in range(np.uint64(indptr[v]), np.uint64(indptr[v + 1])):
            u = np.int64(indices[k])
            hashed = mix(np.uint64((min(u, v) << 32) + max(u, v)) ^ key)
            total += (hashed if u > v else np.uint64(0)) - (hashed if u < v else np.uint64(0))
    return total


class Calls(NamedTuple):
    """The stack of Algorithm 1. A call's heap holds the neighbours that line 2 has yet to take."""

    frames: Array  # (n, 3): a call's vertex, and the offset and the size of its heap
    heaps: Array  # one after another, with room for all the entries


@helper
def _sort_neighbours(graph: Lists, vertex: int, ranks: Array, state: Array, heap: Array) -> int:
    """Line 1: put the lower ranks among a vertex's neighbours in a heap. Returns its size."""
    indptr, indices = graph
    n_uncovered = 0
    for u in indices[indptr[vertex] : indptr[vertex + 1]]:
        heap[n_uncovered] = u
        n_uncovered += state[u] != COVERED  # branch-free
    size = np.int64(0)
    for u in heap[:n_uncovered]:
        if ranks[u] < ranks[vertex]:
            size = push(heap, heap, size, ranks[u], ranks[u])
    return size  # type: ignore[return-value]


@lean_kernel
def oracle_on_lists(
    graph: Lists,
    order: Array,
    ranks: Array,
    state: Array,
    roots: Array,
    memo: Memo,
    memoise: bool,
    calls: Calls,
    answers: Array,
    max_evals: int,
    stop: Array,
) -> tuple[int, bool, int]:
    """Algorithm 1, for each rank in `roots`. `ranks` is the inverse of `order`.

    The vertices that are covered in the `state` of `greedy_on_lists` are left out, as in
    Algorithm 4. If it memoises, each member that it finds covers its neighbours there too.
    Returns the pairs evaluated, whether all roots were answered, and the number of calls.
    """
    indptr, indices = graph
    frames = calls.frames
    n_evals = 0
    for i in range(len(roots)):
        depth = 0
        is_member = False  # what the latest call returned; False until one has returned
        frames[0] = roots[i], 0, _UNSORTED
        while depth >= 0:
            v, offset, size = frames[depth]
            heap = calls.heaps[offset:]
            if is_member or not memo.maybe[v] or state[order[v]] == COVERED:  # line 5, or known
                is_member = False
            elif memo.sure[v] or size == 0:  # the memo knows the answer, or line 6
                is_member = True
            elif size == _UNSORTED:
                frames[depth, 2] = _sort_neighbours(graph, order[v], ranks, state, heap)
                continue
            elif n_evals >= max_evals or stopped(stop):
                return n_evals, False, i + 1 + n_evals
            else:  # line 4: call A(u)
                u = heap[0]
                while size and heap[0] == u:  # an entry may be repeated
                    _, _, size = pop(heap, heap, size)
                frames[depth, 2] = size
                depth += 1
                frames[depth] = np.int64(u), offset + size, _UNSORTED
                n_evals += 1
                continue
            if memoise:
                if is_member and not memo.sure[v]:
                    for u in indices[indptr[order[v]] : indptr[order[v] + 1]]:
                        state[u] = COVERED
                    state[order[v]] = UNDECIDED  # in case of a self-loop
                memo.maybe[v] = is_member
                memo.sure[v] = is_member
            depth -= 1
        answers[i] = is_member
    return n_evals, True, len(roots) + n_evals
