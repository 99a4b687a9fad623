"""A union-find structure that threads can share without locks.

`parents` starts as `range(n)`. A root is always put under a smaller one, so the root of a set is
its smallest element, whatever the order of the unions. Only that step must be atomic. A stale read
or write in `find` gives an ancestor all the same (as in Jaiganesh and Burtscher's ECL-CC).
"""

from sublinear_kernels.compiler.extrema import max, min
from sublinear_kernels.compiler.intrinsics import compare_and_swap
from sublinear_kernels.compiler.jit import Array, helper, inline, lean_kernel


@inline
def find(parents: Array, element: int) -> int:
    """The root of an element's set. It halves the path there."""
    parent = parents[element]
    while parent != element:
        grandparent = parents[parent]
        if grandparent == parent:
            return parent
        parents[element] = grandparent
        element = grandparent
        parent = parents[element]
    return element


@helper
def connected(parents: Array, i: int, j: int) -> bool:
    """Whether two elements are in one set. While other threads merge sets, it may err to False."""
    return find(parents, i) == find(parents, j)


@helper
def union(parents: Array, i: int, j: int) -> None:
    """Merge the sets of two elements."""
    while True:
        i = find(parents, i)
        j = find(parents, j)
        if i == j or compare_and_swap(parents, max(i, j), max(i, j), min(i, j)):
            return


@lean_kernel
def union_pairs(parents: Array, first: Array, second: Array) -> None:
    """Merge the sets of `first[k]` and `second[k]`, for each `k`."""
    for k in range(len(first)):
        union(parents, first[k], second[k])


@lean_kernel
def find_all(parents: Array, elements: Array, roots: Array) -> None:
    """Store the root of each element's set."""
    for k in range(len(elements)):
        roots[k] = find(parents, elements[k])
