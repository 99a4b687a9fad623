"""A binary min-heap on two arrays that the caller allocates: float64 keys and int64 values.

The heap is the first `size` entries, and `keys[0]` is its smallest key. Kernels start a size as
`np.int64(0)`, since a literal 0 would compile these functions a second time.
"""

from sublinear_kernels.compiler.jit import Array, helper


@helper
def push(keys: Array, values: Array, size: int, key: float, value: int) -> int:
    """Add an entry, for which the arrays must have space. Returns the new size."""
    pos = size
    while pos > 0:
        parent = (pos - 1) >> 1
        if keys[parent] <= key:
            break
        keys[pos] = keys[parent]
        values[pos] = values[parent]
        pos = parent
    keys[pos] = key
    values[pos] = value
    return size + 1


@helper
def pop(keys: Array, values: Array, size: int) -> tuple[float, int, int]:
    """Remove the smallest entry, which must exist. Returns its key, its value and the new size."""
    min_key = keys[0]
    min_value = values[0]
    size -= 1
    last_key = keys[size]
    last_value = values[size]
    pos = 0
    child = 1
    while child < size:
        # The smaller child, branch-free. At worst `child + 1` is the last entry, still in place.
        child += keys[child + 1] < keys[child]
        if last_key <= keys[child]:
            break
        keys[pos] = keys[child]
        values[pos] = values[child]
        pos = child
        child = 2 * child + 1
    keys[pos] = last_key
    values[pos] = last_value
    return min_key, min_value, size
