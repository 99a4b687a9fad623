"""The product of a few rows and a narrow matrix in float32, with all the sums in registers.

This is the micro-kernel of a matrix multiplication, as LLVM vector code. As in `vectors.py`, `b`
is the IR builder.
"""

from collections.abc import Iterator
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .intrinsics import data_of
from .vectors import FLOATS, I64, LANES, Vectors, has_feature, load_vector

ROWS = 6  # how many rows are multiplied at once
AXES_PER_MATRIX = 32  # the columns of the matrix in `project`


def emit_products(
    context: Any, b: Any, signature: Any, args: Any, width: int
) -> Iterator[tuple[int, int, Any]]:
    """Emit `rows[:ROWS] @ matrix[:-1] + matrix[-1]`, where `args` starts with `rows` and `matrix`.

    The matrix has `width` columns. Yields `(row, column, sums)`, where `sums` is a vector of the
    `LANES` results from that column on.
    """
    v = Vectors(context, b)
    rows = data_of(context, b, signature.args[0], args[0])
    matrix = data_of(context, b, signature.args[1], args[1])
    dims = b.extract_value(context.make_array(signature.args[0])(context, b, args[0]).shape, 1)
    # Only AVX-512 has enough registers for the sums of all the columns.
    columns_per_pass = width if has_feature(context, "avx512f") else LANES

    def load_weights(k: Any, column: int) -> Any:
        return load_vector(b, matrix, b.add(b.mul(k, I64(width)), I64(column)), FLOATS)

    for first_column in range(0, width, columns_per_pass):
        columns = range(first_column, first_column + columns_per_pass, LANES)
        accumulators = [
            [cgutils.alloca_once_value(b, load_weights(dims, column)) for column in columns]
            for _ in range(ROWS)
        ]
        with cgutils.for_range(b, dims) as loop:
            weights = [load_weights(loop.index, column) for column in columns]
            for row, slots in enumerate(accumulators):
                offset = b.add(b.mul(dims, I64(row)), loop.index)
                coordinate = v.broadcast(b.load(b.gep(rows, [offset])))
                for weight, slot in zip(weights, slots, strict=True):
                    b.store(v.floats("fmuladd", coordinate, weight, b.load(slot)), slot)
        for row, slots in enumerate(accumulators):
            for column, slot in zip(columns, slots, strict=True):
                yield row, column, b.load(slot)


@intrinsic
def project(typing: Any, rows: Any, matrix: Any, out: Any) -> Any:
    """`out[:ROWS] = rows[:ROWS] @ matrix[:-1] + matrix[-1]`, with `AXES_PER_MATRIX` columns."""

    def emit(context: Any, b: Any, signature: Any, args: Any) -> Any:
        out_data = data_of(context, b, out, args[2])
        for row, column, sums in emit_products(context, b, signature, args, AXES_PER_MATRIX):
            address = b.gep(out_data, [I64(row * AXES_PER_MATRIX + column)])
            b.store(sums, b.bitcast(address, FLOATS.as_pointer()), align=4)

    return types.void(rows, matrix, out), emit
