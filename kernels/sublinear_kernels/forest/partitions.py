"""The cheapest forest on few terminals, by dynamic programming over the subsets of their groups.

Each tree of such a forest holds some whole groups, and is a minimum spanning tree of their
terminals. So the best forest is the best partition of the groups. A subset has a bit for each.
"""

import numpy as np

from sublinear_kernels.compiler.jit import Array, helper, kernel


@helper
def _spanning_tree(
    distances: Array, groups: Array, subset: int, scratch: tuple[Array, Array], parents: Array
) -> float:
    """Prim's algorithm on a subset's terminals. Sets their `parents`, and returns the cost."""
    outside, keys = scratch
    n_outside = 0
    for v in range(len(groups)):
        if subset >> groups[v] & 1:
            outside[n_outside] = v
            keys[v] = np.inf
            n_outside += 1
    n_outside -= 1
    newest = outside[n_outside]
    parents[newest] = newest
    cost = 0.0
    while n_outside:
        closest = 0
        min_key = np.inf
        for k in range(n_outside):
            v = outside[k]
            is_nearer = distances[newest, v] <= keys[v]
            keys[v] = distances[newest, v] if is_nearer else keys[v]
            parents[v] = newest if is_nearer else parents[v]
            closest = k if keys[v] < min_key else closest
            min_key = keys[v] if keys[v] < min_key else min_key
        newest = outside[closest]
        cost += min_key
        n_outside -= 1
        outside[closest] = outside[n_outside]
    return cost


@kernel
def cheapest_forest(distances: Array, groups: Array, n_groups: int) -> Array:
    """Each terminal's parent in the cheapest forest that connects each group. A root is its own.

    For m terminals in k groups, it takes about `2**k * m**2 / 8 + 3**k / 2` steps.
    """
    parents = np.empty(len(groups), np.int64)
    scratch = np.empty(len(groups), np.int64), np.empty(len(groups))
    tree_costs = np.empty(1 << n_groups)
    forest_costs = np.zeros(1 << n_groups)
    first_trees = np.empty(1 << n_groups, np.int64)  # by subset, the tree of its lowest group
    for subset in range(1, 1 << n_groups):
        tree_costs[subset] = _spanning_tree(distances, groups, subset, scratch, parents)
        forest_costs[subset] = tree_costs[subset]
        first_trees[subset] = subset
        higher = subset & (subset - 1)
        others = higher  # runs through the subsets of `higher`
        while others:
            cost = tree_costs[subset ^ others] + forest_costs[others]
            if cost <= forest_costs[subset]:
                forest_costs[subset] = cost
                first_trees[subset] = subset ^ others
            others = (others - 1) & higher
    subset = (1 << n_groups) - 1
    while subset:
        _spanning_tree(distances, groups, first_trees[subset], scratch, parents)
        subset ^= first_trees[subset]
    return parents
