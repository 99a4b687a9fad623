"""Histories of merges: Kruskal's, and a layout in which every cluster is a range of places."""

from sublinear_kernels.compiler.extrema import max
from sublinear_kernels.compiler.intrinsics import stopped
from sublinear_kernels.compiler.jit import Array, inline, lean_kernel


@inline
def _root(up: Array, at: int) -> int:
    while up[at] != at:
        up[at] = up[up[at]]
        at = up[at]
    return at


@lean_kernel
def kruskal(
    tails: Array, heads: Array, up: Array, children: Array, bought: Array, stop: Array
) -> int:
    """Take each edge in turn unless it closes a cycle. Returns the number of merges.

    `up` starts as `range(2 * n)`. Merge `i` buys an edge, and makes cluster `n + i` of two.
    """
    n, merges = len(up) // 2, 0
    for edge in range(len(tails)):
        if stopped(stop):
            break
        one, other = _root(up, tails[edge]), _root(up, heads[edge])
        if one != other:
            up[one] = up[other] = n + merges
            children[merges, 0], children[merges, 1], bought[merges] = one, other, edge
            merges += 1
    return merges


@lean_kernel
def lay_out_merges(
    children: Array, widths: Array, sizes: Array, starts: Array, depths: Array, deepest: Array
) -> None:
    """Fill the last four arrays, by cluster. Merge `i` makes cluster `n + i`; the last is the root.

    A cluster's depth is its width plus those of all that hold it, and `deepest` is the largest
    depth of a node in it.
    """
    n = len(widths) - len(children)
    for cluster in range(len(widths)):
        sizes[cluster] = 1
        if cluster >= n:
            sizes[cluster] = sizes[children[cluster - n, 0]] + sizes[children[cluster - n, 1]]
    starts[-1], depths[-1] = 0, widths[-1]
    for merge in range(len(children) - 1, -1, -1):
        one, other, parent = children[merge, 0], children[merge, 1], n + merge
        starts[one], starts[other] = starts[parent], starts[parent] + sizes[one]
        depths[one], depths[other] = depths[parent] + widths[one], depths[parent] + widths[other]
    for cluster in range(len(widths)):
        deepest[cluster] = depths[cluster]
        if cluster >= n:
            one, other = children[cluster - n, 0], children[cluster - n, 1]
            deepest[cluster] = max(deepest[one], deepest[other])
