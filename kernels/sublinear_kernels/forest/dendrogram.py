"""Dendrograms: Kruskal's algorithm, and an order of the leaves in which each cluster is a range.

As in SciPy's `linkage`, clusters `0` to `n - 1` are the leaves, and merge `i` joins the two
clusters `children[i]` into cluster `n + i`.
"""

from sublinear_kernels.compiler.extrema import max
from sublinear_kernels.compiler.intrinsics import stopped
from sublinear_kernels.compiler.jit import Array, lean_kernel
from sublinear_kernels.structures.union_find import find


@lean_kernel
def kruskal(
    tails: Array, heads: Array, parents: Array, children: Array, bought: Array, stop: Array
) -> int:
    """Take each edge in the given order unless it closes a cycle. Returns the number of merges.

    `parents` is the union-find structure, and starts as `range(2 * n)`. Merge `i` is written to
    `children[i]`, and its edge to `bought[i]`.
    """
    n = len(parents) // 2
    n_merges = 0
    for edge in range(len(tails)):
        if stopped(stop):
            break
        tail_cluster = find(parents, tails[edge])
        head_cluster = find(parents, heads[edge])
        if tail_cluster != head_cluster:
            parents[tail_cluster] = n + n_merges
            parents[head_cluster] = n + n_merges
            children[n_merges, 0] = tail_cluster
            children[n_merges, 1] = head_cluster
            bought[n_merges] = edge
            n_merges += 1
    return n_merges


@lean_kernel
def lay_out_merges(
    children: Array, widths: Array, sizes: Array, starts: Array, depths: Array
) -> None:
    """Fill the last three arrays, by cluster, for a dendrogram whose last cluster is the root.

    In the order of the leaves, cluster `c` holds the `sizes[c]` leaves from `starts[c]` on. Its
    depth is its moat's width plus those of all its ancestors.
    """
    n = len(widths) - len(children)
    for cluster in range(len(widths)):
        sizes[cluster] = 1
        if cluster >= n:
            sizes[cluster] = sizes[children[cluster - n, 0]] + sizes[children[cluster - n, 1]]
    starts[-1] = 0
    depths[-1] = widths[-1]
    for merge in range(len(children) - 1, -1, -1):
        left = children[merge, 0]
        right = children[merge, 1]
        parent = n + merge
        starts[left] = starts[parent]
        starts[right] = starts[parent] + sizes[left]
        depths[left] = depths[parent] + widths[left]
        depths[right] = depths[parent] + widths[right]


@lean_kernel
def max_of_leaves(children: Array, values: Array) -> None:
    """Set the value of each cluster that a merge makes to the largest value of its leaves."""
    n = len(values) - len(children)
    for merge in range(len(children)):
        values[n + merge] = max(values[children[merge, 0]], values[children[merge, 1]])
