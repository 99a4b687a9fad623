"""A few rows times a narrow matrix, in float32, with all the sums in registers."""

from collections.abc import Iterator
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .intrinsics import data_of
from .vectors import FLOATS, I64, LANES, Vectors, has, vector_at

ROWS = 6  # that are multiplied together
AXES = 32  # the columns of the matrix in `project`


def emit_products(
    context: Any, b: Any, signature: Any, args: Any, width: int
) -> Iterator[tuple[int, int, Any]]:
    """`rows[:ROWS] @ matrix[:-1] + matrix[-1]`, for the first two `args`; the matrix has `width`
    columns. Yields each row and column with the `LANES` sums that start there."""
    v, kind = Vectors(context, b), signature.args[0]
    x, g = (data_of(context, b, signature.args[k], args[k]) for k in range(2))
    dims = b.extract_value(context.make_array(kind)(context, b, args[0]).shape, 1)
    across = width if has(context, "avx512f") else LANES

    def line(k: Any, column: int) -> Any:
        return vector_at(b, g, b.add(b.mul(k, I64(width)), I64(column)), FLOATS)

    for first in range(0, width, across):
        columns = range(first, first + across, LANES)
        sums = [[cgutils.alloca_once_value(b, line(dims, c)) for c in columns] for _ in range(ROWS)]
        with cgutils.for_range(b, dims) as loop:
            loaded = [line(loop.index, column) for column in columns]
            for r, slots in enumerate(sums):
                one = v.spread(b.load(b.gep(x, [b.add(b.mul(dims, I64(r)), loop.index)])))
                for vector, slot in zip(loaded, slots, strict=True):
                    b.store(v.floats("fmuladd", one, vector, b.load(slot)), slot)
        for r, slots in enumerate(sums):
            for column, slot in zip(columns, slots, strict=True):
                yield r, column, b.load(slot)


@intrinsic
def project(typing: Any, rows: Any, matrix: Any, out: Any) -> Any:
    """`out[:ROWS] = rows[:ROWS] @ matrix[:-1] + matrix[-1]`, with `AXES` columns."""

    def emit(context: Any, b: Any, signature: Any, args: Any) -> Any:
        base = data_of(context, b, out, args[2])
        for r, column, sums in emit_products(context, b, signature, args, AXES):
            at = b.gep(base, [I64(r * AXES + column)])
            b.store(sums, b.bitcast(at, FLOATS.as_pointer()), align=4)

    return types.void(rows, matrix, out), emit
