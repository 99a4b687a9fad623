"""The greedy MIS on lists that hold only each vertex's earliest few neighbours."""

from sublinear_kernels.compiler.jit import Array, lean_kernel

from .oracle import Memo

DECIDED, WAITING, STUCK = range(3)


@lean_kernel
def greedy_on_truncated_lists(
    positions: Array, n_reference: int, lists: Array, start: Array, memo: Memo, verdicts: Array
) -> None:
    """Settle what can be settled of ascending `positions`, which are ranks plus `n_reference`.

    `lists[v]` ascends, and is filled up with `v`. `start[v]` moves past the neighbours that are no
    members, so for a vertex that is removed, it ends as the earliest member beside it. A vertex is
    waiting if its next neighbour is not settled, and stuck if it needs a longer list.
    """
    for at in range(len(positions)):
        v, verdicts[at] = positions[at], STUCK
        for k in range(lists.shape[1]):
            start[v] = u = lists[v, k]
            if u == v:
                memo.sure[v - n_reference], verdicts[at] = 1, DECIDED
            elif u < n_reference or memo.sure[u - n_reference]:
                memo.maybe[v - n_reference], verdicts[at] = 0, DECIDED
            elif memo.maybe[u - n_reference]:
                verdicts[at] = WAITING
            else:
                start[v] = u + 1
                continue
            break
