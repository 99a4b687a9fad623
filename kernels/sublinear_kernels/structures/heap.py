"""A binary min-heap on two arrays that the caller allocates: float64 keys and int64 values.

The heap is the first `size` entries, and `keys[0]` is its least key.
"""

from sublinear_kernels.compiler.jit import Array, helper


@helper
def push(keys: Array, values: Array, size: int, key: float, value: int) -> int:
    """Add an entry, for which there must be room. Returns the new size."""
    at = size
    while at > 0:
        parent = (at - 1) >> 1
        if keys[parent] <= key:
            break
        keys[at], values[at] = keys[parent], values[parent]
        at = parent
    keys[at], values[at] = key, value
    return size + 1


@helper
def pop(keys: Array, values: Array, size: int) -> tuple[float, int, int]:
    """Remove the least entry, which must exist. Returns its key, its value and the new size."""
    least, its_value = keys[0], values[0]
    size -= 1
    key, value = keys[size], values[size]
    at, child = 0, 1
    while child < size:
        child += keys[child + 1] < keys[child]  # at worst this reads the entry being moved
        if key <= keys[child]:
            break
        keys[at], values[at] = keys[child], values[child]
        at, child = child, 2 * child + 1
    keys[at], values[at] = key, value
    return least, its_value, size
