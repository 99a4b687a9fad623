"""The four forms of rows, the checks of their values, and the layouts that kernels read."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers import arrays
from sublinear._support.arrays import frozen
from sublinear_kernels.distance.metrics import GREAT_CIRCLE
from sublinear_kernels.distance.spaces import Bits, Dense

from .metrics import Metric
from .mistakes import refuse_misread_rows, refuse_neighbour_graph, sample_step


class Columns(NamedTuple):
    """Dense rows, as two-dimensional arrays side by side. Each part keeps its own dtype."""

    parts: list[NDArray[Any]]
    names: list[Any] | None = None  # the column name of each part, if the input was a frame
    is_text: bool = False  # whether the values are the code points of strings
    heights: tuple[float, ...] = ()  # the range of the z that was left out of points

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.parts[0]), sum(part.shape[1] for part in self.parts)


class Packed(NamedTuple):
    """Rows of `width` bits, packed into bytes with the most significant bit first.

    `width` is None for rows that were given as numbers of no fixed size, such as Python integers.
    Those may be padded with leading zeros to match another input.
    """

    octets: NDArray[np.uint8]
    width: int | None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.octets), self.width or 8 * self.octets.shape[1]


class Sparse(NamedTuple):
    """A canonical CSR array without stored zeros."""

    csr: Any

    @property
    def shape(self) -> tuple[int, int]:
        return self.csr.shape[0], int(self.csr.shape[1])


class Bags(NamedTuple):
    """Sets or multisets, as in a bag of words. Keys get their columns once all inputs are read."""

    keys: list[Collection[Any]]  # the keys of each row
    counts: NDArray[Any]  # one for each key of each row, flattened in the same order

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.keys), 0


Form = Columns | Packed | Sparse | Bags


def check_shape(shape: tuple[int, ...], name: str = "X") -> None:
    """Refuse any shape but `(n,)` and `(n, d)`. Only an input without rows may have `d == 0`."""
    if len(shape) not in (1, 2) or (shape[0] and 0 in shape):
        hint = "; flatten each item, or concatenate the batches" if len(shape) > 2 else ""
        raise ValueError(
            f"{name} must have shape (n,) or (n, d) with d at least 1, not {shape}{hint}"
        )


def kernel_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """`dtype` in native byte order if kernels read it, and otherwise the float to convert it to."""
    dtype = dtype.newbyteorder("=")
    if dtype in (np.bool_, np.uint8, np.int8, np.float16, np.float32):
        return dtype
    return np.dtype(np.float32 if dtype.itemsize == 2 else np.float64)


def as_kernel_array(array: NDArray[Any]) -> NDArray[Any]:
    """The same numbers as a read-only, contiguous array of a dtype that kernels read.

    Booleans are viewed as uint8. Numba has no float16, so that is viewed as uint16, and kernels
    decode every uint16 as a float16. This is why true 16-bit integers become float32.
    """
    values = frozen(array, kernel_dtype(array.dtype))
    return values.view(f"u{values.itemsize}") if values.dtype in (np.bool_, np.float16) else values


def array_space(array: NDArray[Any], metric: Metric) -> Dense | Bits:
    """The space of valid rows. Only their dtype sets its type, so all chunks convert alike."""
    if uses_packed_bits(metric, array.dtype):
        return bit_space(as_packed(Columns([array]), metric), metric)
    if metric.uses_differences and arrays.is_64_bit_integer(array.dtype):
        values = frozen(array, array.dtype.newbyteorder("="))
    else:
        values = as_kernel_array(array)
    return Dense(metric.formula, query_rows=values, db_rows=values)


def check_rows(array: NDArray[Any], metric: Metric, name: str, row_ids: Any = None) -> None:
    """Refuse values that the metric cannot measure. Errors call row `i` `row_ids[i]`, if given."""
    arrays.check_finite(array, name, row_ids)
    if array.dtype.itemsize > 8:  # a long double may overflow float64
        arrays.check_finite(as_kernel_array(array), f"{name}, as float64,", row_ids)
    if not len(array):
        return
    if metric.row_kind == "sphere":
        _check_lat_lon(array, metric, name, row_ids)
    if metric.row_kind == "packed" and array.dtype.kind == "f":
        raise TypeError(
            f"{name} must hold packed unsigned or signed integers for a bit_ metric, not "
            f"{array.dtype}; use 'jaccard' or 'hamming' for one column a bit, and read hashes "
            "as integers, since floats round them"
        )
    if metric.row_kind == "counts" and array.dtype.kind in "if" and array.min() < 0:
        i = int((array < 0).any(axis=1).argmax())
        raise _negative_count_error(name, i if row_ids is None else row_ids[i])


def _negative_count_error(name: str, row: int) -> ValueError:
    return ValueError(
        f"{name} has a negative value in row {row}, but 'weighted_jaccard' takes counts"
    )


def uses_packed_bits(metric: Metric, dtype: np.dtype[Any]) -> bool:
    """Whether the metric measures dense rows of this dtype as packed bits."""
    return metric.row_kind in ("sets", "packed") or (metric.packs_booleans and dtype == np.bool_)


def as_packed(form: Columns | Packed, metric: Metric, big_endian: bool = False) -> Packed:
    """Convert rows to packed bits. Unless they are packed integers, each non-zero sets one bit.

    `big_endian` puts the most significant byte of each integer first, so that the bits line up
    with those of another input that has another dtype or form. It may cost a copy.
    """
    if isinstance(form, Packed):
        return form
    parts = form.parts
    if metric.row_kind != "packed" or all(part.dtype == bool for part in parts):
        array = parts[0] if len(parts) == 1 else np.column_stack([part != 0 for part in parts])
        octets = np.empty((len(array), (array.shape[1] + 7) // 8), np.uint8)
        for rows in arrays.row_slices(array):
            octets[rows] = np.packbits(array[rows] != 0, axis=1)
        return Packed(octets, width=array.shape[1])
    if big_endian:
        parts = [part.astype(part.dtype.newbyteorder(">"), copy=False) for part in parts]
    byte_views = [frozen(part).view(np.uint8) for part in parts]
    octets = byte_views[0] if len(byte_views) == 1 else np.column_stack(byte_views)
    return Packed(octets, width=8 * octets.shape[1])


def bit_space(packed: Packed, metric: Metric) -> Bits:
    """The space of packed rows, padded with zeros to whole 64-bit words."""
    padding = -packed.octets.shape[1] % 8
    octets = np.pad(packed.octets, ((0, 0), (0, padding))) if padding else packed.octets
    words = frozen(frozen(octets).view(np.uint64))
    return Bits(metric.formula, query_rows=words, db_rows=words, width=packed.shape[1])


def _check_lat_lon(array: NDArray[Any], metric: Metric, name: str, row_ids: Any) -> None:
    if array.shape[1] != 2:
        raise ValueError(
            f"{name} must have shape (n, 2), latitude then longitude, or columns of those names, "
            f"not {array.shape}"
        )
    if metric.formula == GREAT_CIRCLE:
        right_angle = 90.0
        right_angle_text = "90 degrees: the latitude comes first, then the longitude"
    else:
        right_angle = float(np.float32(np.pi / 2))  # rounded up, so that a float32 pole is valid
        right_angle_text = "pi/2: 'haversine' takes radians, 'great_circle' degrees"
    limits = (
        ("latitude", right_angle, right_angle_text),
        ("longitude", 400 * right_angle, "100 turns"),
    )
    for column, (coordinate, limit, limit_text) in zip(array.T, limits, strict=True):
        if max(float(column.max()), -float(column.min())) > limit:
            i = (np.abs(column.astype(np.float64)) > limit).argmax()
            row = i if row_ids is None else row_ids[i]
            raise ValueError(
                f"{name} has {coordinate} {column[i]} in row {row}, which is beyond {limit_text}"
            )


def checked_csr(matrix: Any, name: str) -> Any:
    """Convert to a CSR array of finite values, which may share memory with `matrix`."""
    from scipy.sparse import csr_array

    if matrix.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {matrix.dtype}")
    if matrix.format in ("csr", "csc"):  # kernels check no bounds
        indptr = matrix.indptr
        indices = matrix.indices
        index_limit = matrix.shape[-1 if matrix.format == "csr" else 0]
        if (np.diff(indptr) < 0).any() or indptr[0] != 0 or indptr[-1] > len(indices):
            raise ValueError(f"{name} is a damaged sparse matrix: indptr is out of order")
        # Viewed as unsigned, a negative index is huge, so one pass checks both bounds.
        if len(indices) and indices.view(f"u{indices.itemsize}").max() >= index_limit:
            raise ValueError(f"{name} is a damaged sparse matrix: an index is out of range")
    csr = csr_array(matrix.reshape(-1, 1) if matrix.ndim == 1 else matrix)
    if csr.dtype.kind == "f" and not np.isfinite(csr.data).all():
        row = row_of(csr, np.isfinite(csr.data).argmin())
        raise ValueError(f"{name} has NaN or infinity in row {row}")
    return csr


def canonical_csr(csr: Any, *, keep_zeros: bool = False) -> Any:
    """Sum duplicate entries, and drop stored zeros unless `keep_zeros`. `csr` is unchanged."""
    if not (csr.has_canonical_format and (keep_zeros or csr.data.all())):
        csr = csr.copy()
        csr.sum_duplicates()
        if not keep_zeros:
            csr.eliminate_zeros()
    return csr


def stores_padding_zeros(matrix: Any) -> bool:
    """Whether the format stores zeros as padding, so that a stored zero means nothing."""
    return bool(matrix.format == "dia" or (matrix.format == "bsr" and matrix.blocksize != (1, 1)))


def row_of(csr: Any, entry: Any) -> int:
    """The row that holds `csr.data[entry]`."""
    return int(np.searchsorted(csr.indptr, entry, "right")) - 1


def sparse_rows(X: Any, metric: Metric, name: str) -> Sparse:
    """Validate a scipy.sparse matrix, and convert it to canonical CSR form."""
    check_shape(X.shape, name)
    csr = canonical_csr(checked_csr(X, name))
    if metric.row_kind == "counts" and csr.data.min(initial=0) < 0:
        raise _negative_count_error(name, row_of(csr, (csr.data < 0).argmax()))
    if metric.is_default:
        refuse_neighbour_graph(csr, name)
    elif csr.shape[1] == 1 or csr.nnz > 0.9 * csr.shape[0] * csr.shape[1]:  # dense in all but name
        ids = np.arange(0, csr.shape[0], sample_step(*csr.shape))
        refuse_misread_rows(lambda: (ids, csr[ids].toarray()), csr.shape, csr.dtype, metric, name)
    return Sparse(csr)
