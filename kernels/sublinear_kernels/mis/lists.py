"""The greedy MIS, and the paper's Algorithm 1, on graphs that come as adjacency lists.

Algorithm 1 is the oracle of Nguyen and Onak. For a random order and a random vertex, it makes at
most 1 + edges / vertices calls on average (Yoshida, Yamamoto and Ito; the paper's Theorem 3.7).

    A(v):
    1   sort the neighbours of v by rank         <- `earlier_neighbours`, once for all v
    2   for each neighbour u:                    <- `oracle_on_lists`, from here on
    3       if u has a lower rank than v:        <- the sorted lists hold no others
    4           if A(u):
    5               return false
    6   return true

The input is in CSR form, and an entry in either direction is an edge. The greedy and the oracle
count each list entry that they read as one evaluated pair.
"""

import numpy as np

from sublinear_kernels.compiler.extrema import max, min
from sublinear_kernels.compiler.intrinsics import prefetch, stopped
from sublinear_kernels.compiler.jit import Array, kernel, lean_kernel

from .oracle import Memo

UNDECIDED, MEMBER, COVERED = range(3)  # only MEMBER has the low bit, so states can be ORed

Lists = tuple[Array, Array]  # indptr and indices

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


@kernel
def earlier_neighbours(graph: Lists, ranks: Array, stop: Array) -> Lists:
    """Line 1 of Algorithm 1: for each rank, the lower ranks of its neighbours, ascending.

    This is two counting sorts of the edges, by their lower rank and then by their higher rank.
    The size of bucket `b` is counted at `b + 2`. After the prefix sums, entry `b + 1` is then the
    bucket's write position, and filling the bucket turns it into the start of bucket `b + 1`.
    """
    indptr, indices = graph
    n = len(ranks)
    starts = np.zeros(n + 2, np.int64)
    later_starts = np.zeros(n + 2, np.int64)
    later = np.empty(len(indices), indices.dtype)
    for filling in range(2):  # count the sizes for both sorts, and then do the first sort
        for v in range(n):
            if stopped(stop):
                return starts, later
            for k in range(indptr[v], indptr[v + 1]):
                low = min(ranks[v], ranks[indices[k]])
                high = max(ranks[v], ranks[indices[k]])
                if low < high and filling:
                    later[later_starts[low + 1]] = high
                    later_starts[low + 1] += 1
                elif low < high:
                    later_starts[low + 2] += 1
                    starts[high + 2] += 1
        if not filling:
            for v in range(n):
                later_starts[v + 2] += later_starts[v + 1]
                starts[v + 2] += starts[v + 1]

    earlier = np.empty_like(later)
    for low in range(n):
        if stopped(stop):
            return starts, earlier
        for k in range(later_starts[low], later_starts[low + 1]):
            earlier[starts[later[k] + 1]] = low
            starts[later[k] + 1] += 1

    # An edge that is stored in both directions is now listed twice in a row. Keep one copy.
    n_kept = 0
    begin = 0
    for v in range(n):
        end = starts[v + 1]
        previous = -1
        for k in range(begin, end):
            if earlier[k] != previous:
                previous = earlier[k]
                earlier[n_kept] = previous
                n_kept += 1
        begin = end
        starts[v + 1] = n_kept
    return starts, earlier


@lean_kernel
def oracle_on_lists(
    earlier: Lists,
    roots: Array,
    memo: Memo,
    memoise: bool,
    stack: Array,
    answers: Array,
    max_evals: int,
    stop: Array,
) -> tuple[int, bool, int]:
    """Lines 2 to 6 of Algorithm 1, for each rank in `roots`. `earlier` is the result of line 1.

    Each row of `stack` is one call of A: its vertex, and the position of its next neighbour.
    Returns the entries read, whether all roots were answered, and the number of calls.
    """
    starts, neighbours = earlier
    n_evals = 0
    n_calls = 0
    for i in range(len(roots)):
        depth = 0
        is_member = False  # what the latest call returned; False until one has returned
        stack[0, 0] = roots[i]
        stack[0, 1] = starts[roots[i]]
        n_calls += 1
        while depth >= 0:
            v = stack[depth, 0]
            cursor = stack[depth, 1]
            if is_member or not memo.maybe[v]:  # line 5, or the memo knows the answer
                is_member = False
            elif memo.sure[v] or cursor == starts[v + 1]:  # the memo knows the answer, or line 6
                is_member = True
            elif n_evals >= max_evals or stopped(stop):
                return n_evals, False, n_calls
            else:  # line 4: call A(u)
                u = neighbours[cursor]
                stack[depth, 1] += 1
                depth += 1
                stack[depth, 0] = u
                stack[depth, 1] = starts[u]
                n_evals += 1
                n_calls += 1
                continue
            if memoise:
                memo.maybe[v] = is_member
                memo.sure[v] = is_member
            depth -= 1
        answers[i] = is_member
    return n_evals, True, n_calls
