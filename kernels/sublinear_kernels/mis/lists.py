"""Graphs that come as neighbour lists: the paper's Algorithm 1, and the greedy MIS.

The input is CSR, and an entry in either direction is an edge. Entries read count as queries.
"""

import numpy as np

from sublinear_kernels.compiler.extrema import max, min
from sublinear_kernels.compiler.intrinsics import prefetch, stopped
from sublinear_kernels.compiler.jit import Array, kernel, lean_kernel

from .oracle import Memo

OPEN, MEMBER, COVERED = range(3)

Lists = tuple[Array, Array]  # indptr and indices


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
    """Take `vertices` in turn. Returns how many were settled, and the queries made.

    A member covers those it lists, and a vertex looks for a member among those it lists itself,
    so no transpose is needed. If there are `witnesses`, each gets the first member that covers it.
    """
    indptr, indices = graph
    n_evals, last = 0, len(vertices) - 1
    for at in range(len(vertices)):
        prefetch(indptr, vertices[min(at + 32, last)])
        soon = vertices[min(at + 12, last)]
        ahead = indptr[soon] * (state[soon] == OPEN)
        prefetch(indices, ahead)
        prefetch(indices, ahead + 12)
        v = vertices[at]
        if state[v] == OPEN:
            row = indices[indptr[v] : indptr[v + 1]]
            if n_evals + len(row) > max_evals or stopped(stop):
                return at, n_evals
            n_evals += len(row)
            seen = 0
            for k in range(len(row)):
                seen |= state[row[k]]
            if seen & MEMBER:
                state[v] = COVERED
            else:
                for k in range(len(row) if len(witnesses) else 0):
                    if state[row[k]] == OPEN:
                        witnesses[row[k]] = v
                for k in range(len(row)):
                    state[row[k]] = COVERED
                state[v] = MEMBER
        joined[at] = state[v] == MEMBER
    return len(vertices), n_evals


@kernel
def earlier_neighbours(graph: Lists, ranks: Array, stop: Array) -> Lists:
    """Line 1 of Algorithm 1: by rank, each vertex's neighbours of lower rank, ascending."""
    indptr, indices = graph
    n = len(ranks)
    starts, later_starts = np.zeros(n + 2, np.int64), np.zeros(n + 2, np.int64)
    later = np.empty(len(indices), indices.dtype)
    for fill in range(2):  # count, then place: a bucket sort of the edges by their lower end
        for v in range(n):
            if stopped(stop):
                return starts, later
            for k in range(indptr[v], indptr[v + 1]):
                low, high = min(ranks[v], ranks[indices[k]]), max(ranks[v], ranks[indices[k]])
                if low < high and fill:
                    later[later_starts[low + 1]] = high
                    later_starts[low + 1] += 1
                elif low < high:
                    later_starts[low + 2] += 1
                    starts[high + 2] += 1
        for v in range(0 if fill else n):
            later_starts[v + 2] += later_starts[v + 1]
            starts[v + 2] += starts[v + 1]
    earlier, size = np.empty_like(later), 0
    for low in range(n):
        if stopped(stop):
            break
        for k in range(later_starts[low], later_starts[low + 1]):
            earlier[starts[later[k] + 1]] = low
            starts[later[k] + 1] += 1
    begin = 0
    for v in range(n * (not stopped(stop))):  # drop the second copy of each edge
        end, previous = starts[v + 1], -1
        for k in range(begin, end):
            if earlier[k] != previous:
                previous = earlier[size] = earlier[k]
                size += 1
        begin, starts[v + 1] = end, size
    return starts, earlier


@lean_kernel
def ask_lists(
    earlier: Lists,
    roots: Array,
    memo: Memo,
    remember: bool,
    stack: Array,
    answers: Array,
    max_evals: int,
    stop: Array,
) -> tuple[int, bool, int]:
    """Algorithm 1 for each rank in `roots`, on a stack of (vertex, cursor) rows.

    Returns the queries made, whether the work was finished, and the calls made.
    """
    starts, neighbours = earlier
    n_evals = calls = 0
    for at in range(len(roots)):
        depth, member = 0, False
        stack[0, 0], stack[0, 1] = roots[at], starts[roots[at]]
        calls += 1
        while depth >= 0:
            v, cursor = stack[depth, 0], stack[depth, 1]
            if member or not memo.maybe[v]:  # the call that just ended found a member
                member = False
            elif memo.sure[v] or cursor == starts[v + 1]:
                member = True
            elif n_evals >= max_evals or stopped(stop):
                return n_evals, False, calls
            else:  # call the next neighbour
                stack[depth, 1] += 1
                depth += 1
                stack[depth, 0], stack[depth, 1] = neighbours[cursor], starts[neighbours[cursor]]
                n_evals += 1
                calls += 1
                continue
            if remember:
                memo.maybe[v] = memo.sure[v] = member
            depth -= 1
        answers[at] = member
    return n_evals, True, calls
