"""The greedy MIS on lists that hold only each vertex's earliest few neighbours, as from a join."""

from sublinear_kernels.compiler.jit import Array, lean_kernel

from .oracle import Memo

# The status of a vertex. It is WAITING if its next listed neighbour is undecided, and STUCK if its
# list is full and holds no member, so that it needs a list of its later neighbours.
DECIDED, WAITING, STUCK = range(3)


@lean_kernel
def greedy_on_truncated_lists(
    positions: Array, n_reference: int, lists: Array, start: Array, memo: Memo, status: Array
) -> None:
    """Decide as many of the ascending `positions` as the lists allow, and set the `status` of each.

    Positions below `n_reference` are reference rows, which are always members. Any other position
    is a rank plus `n_reference`. `lists[v]` holds earlier neighbours of `v` in ascending order,
    and is padded with `v` itself. `start[v]` moves past the neighbours that are not members, so
    for a removed vertex it ends at the witness, and for a member at `v`.
    """
    for i in range(len(positions)):
        v = positions[i]
        status[i] = STUCK
        for k in range(lists.shape[1]):
            u = lists[v, k]
            start[v] = u
            if u == v:  # no earlier neighbour is a member
                memo.sure[v - n_reference] = 1
                status[i] = DECIDED
            elif u < n_reference or memo.sure[u - n_reference]:
                memo.maybe[v - n_reference] = 0
                status[i] = DECIDED
            elif memo.maybe[u - n_reference]:
                status[i] = WAITING
            else:
                start[v] = u + 1
                continue
            break
