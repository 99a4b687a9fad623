"""The greedy MIS on lists that hold only each vertex's earliest few neighbours, as from a join."""

from sublinear_kernels.compiler.jit import Array, lean_kernel

from .oracle import Memo

# The outcomes for a vertex that is not removed
MEMBER = -2
UNDECIDED = -1


@lean_kernel
def greedy_on_truncated_lists(
    positions: Array, n_reference: int, lists: Array, memo: Memo, outcomes: Array
) -> None:
    """Decide as many of the ascending `positions` as the lists allow, and give their `outcomes`.

    Positions below `n_reference` are reference rows, which are always members. Any other position
    is a rank plus `n_reference`. `lists[v]` holds earlier neighbours of `v` in ascending order,
    and is padded with `v` itself. The outcome of a removed vertex is the position of its witness.
    A vertex stays undecided if its next listed neighbour is, or if its full list holds no member.
    """
    for i in range(len(positions)):
        v = positions[i]
        outcomes[i] = UNDECIDED
        for k in range(lists.shape[1]):
            u = lists[v, k]
            if u == v:  # no earlier neighbour is a member
                memo.sure[v - n_reference] = 1
                outcomes[i] = MEMBER
            elif u < n_reference or memo.sure[u - n_reference]:
                memo.maybe[v - n_reference] = 0
                outcomes[i] = u
            elif not memo.maybe[u - n_reference]:
                continue
            break
