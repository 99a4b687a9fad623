"""Joins the forms of one or more inputs, by name and in turn, into the space that kernels read.

An input that is alone and in the right type is read in place. Otherwise it is copied once.
"""

from collections import defaultdict
from itertools import chain, count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers.arrays import warn_of_rounding
from sublinear._data.containers.integers import is_wide
from sublinear._support.arrays import frozen
from sublinear._support.warning import warn
from sublinear_kernels.distance.metrics import HAMMING
from sublinear_kernels.distance.spaces import Bits, RowSpace, SparseRows

from .forms.kinds import Bags, Columns, Form, Packed, Sparse
from .matching import check_widths, column_order, common_dtype, non_empty, sets_mismatch
from .metrics import Metric
from .rows import array_space, bit_space, kernel_type, packed, takes_bits
from .sparse import summed


def row_space(forms: dict[str, Form], metric: Metric) -> RowSpace:
    """The rows of all the forms."""
    forms = non_empty(forms, [form.shape[0] for form in forms.values()])
    if bags := {name: form for name, form in forms.items() if isinstance(form, Bags)}:
        if len(bags) < len(forms):
            (keyed,), (other,) = bags, forms.keys() - bags.keys()
            raise sets_mismatch(keyed, other)
        return _sparse_space([_with_vocabulary(list(bags.values()))], metric)
    if any(isinstance(form, Sparse) for form in forms.values()):
        check_widths({name: form.shape[1] for name, form in forms.items()})
        return _sparse_space([_csr(form, name, metric) for name, form in forms.items()], metric)
    parts = [part for form in forms.values() if isinstance(form, Columns) for part in form.parts]
    if all(takes_bits(metric, part.dtype) for part in parts):
        return _bit_space(_matched(forms), metric)
    array = joined({name: _columns(form) for name, form in forms.items()}, metric)
    if metric.rows == "sphere" and not len(array):
        array = np.empty((0, 2))
    return array_space(array, metric, check=False)


def joined(forms: dict[str, Columns], metric: Metric | None = None) -> NDArray[Any]:
    """One array, of a type that loses nothing. With a `metric`, it is a type that kernels read."""
    forms = _matched(forms)
    check_widths({name: form.shape[1] for name, form in forms.items()})
    parts = [part for form in forms.values() for part in form.parts]
    exact = metric is None or metric.uses_differences
    common = common_dtype(parts, metric)
    dtype = np.dtype(np.float64) if common is None else common
    if metric is not None and not (exact and any(map(is_wide, parts))):
        dtype = kernel_type(dtype)
    if len(parts) == 1:
        return parts[0].astype(dtype, "C", copy=False)
    shapes = [form.shape for form in forms.values()]
    out, row = np.empty((sum(rows for rows, _ in shapes), shapes[0][1]), dtype), 0
    for form, (rows, _) in zip(forms.values(), shapes, strict=True):
        np.concatenate(form.parts, axis=1, out=out[row : row + rows], casting="unsafe")
        row += rows
    if common is None and not (metric and _recode(list(forms.values()), metric, out)):
        warn_of_rounding(" or ".join(forms))
    return out


def _matched(forms: dict[str, Any]) -> dict[str, Any]:
    """Frames with the same names get the order of columns that the last has."""
    *earlier, last = forms.values()
    if not (earlier and all(getattr(form, "names", None) for form in forms.values())):
        return forms
    (first,), (name, last_name) = earlier, forms
    if (order := column_order(first.names, last.names)) is not None:
        return forms | {name: Columns([first.parts[k] for k in order])}
    place = {column: k for k, column in enumerate(first.names)}
    moved = [column for k, column in enumerate(last.names) if place.get(column, k) != k]
    if moved and first.names != last.names and first.shape[1] == last.shape[1]:
        warn(
            f"{name} and {last_name} are matched by position, as their columns differ, but "
            f"{moved[0]!r} is in another place in each: give both the same columns"
        )
    return forms


def _recode(forms: list[Columns], metric: Metric, out: NDArray[Any]) -> bool:
    """Rewrite large integers as floats with the same gaps. Returns whether all could be."""
    columns = [[column for part in form.parts for column in part.T] for form in forms]
    exact = True
    for k, pieces in enumerate(zip(*columns, strict=True)):
        if any(map(is_wide, pieces)):
            values = np.concatenate([piece.astype(object) for piece in pieces])
            if metric.formula == HAMMING:
                out[:, k] = np.unique(values, return_inverse=True)[1]
            else:
                out[:, k] = values = values - int(float(values.min()))
                exact &= bool((out[:, k].astype(object) == values).all())
    return exact


def _columns(form: Form) -> Columns:
    if isinstance(form, Packed):
        return Columns([np.unpackbits(form.octets, axis=1, count=form.width).view(bool)])
    assert isinstance(form, Columns)
    return form


def _bit_space(forms: dict[str, Any], metric: Metric) -> Bits:
    if metric.rows == "packed" and len(forms) > 1:
        forms = _of_one_size(forms, metric)
    bits = {name: _bits(form, metric, len(forms) > 1) for name, form in forms.items()}
    widths = {name: form.shape[1] for name, form in bits.items()}
    width = max(widths.values())
    if len(bits) == 1:
        return bit_space(next(iter(bits.values())).octets, width, metric)
    padded = {name: width for name, form in bits.items() if form.width is None}
    check_widths(widths | padded, "bits")
    size = -(-width // 8)
    out, row = (
        np.zeros((sum(len(form.octets) for form in bits.values()), -(-size // 8) * 8), np.uint8),
        0,
    )
    for octets, _ in bits.values():
        out[row : row + len(octets), size - octets.shape[1] : size] = octets
        row += len(octets)
    return bit_space(out, width, metric)


def _of_one_size(forms: dict[str, Any], metric: Metric) -> dict[str, Any]:
    """Arrays with as many integers a row get one type."""
    if not all(isinstance(form, Columns) and len(form.parts) == 1 for form in forms.values()):
        return forms
    first, second = (form.parts[0] for form in forms.values())
    if first.shape[1] != second.shape[1] or np.bool_ in (first.dtype, second.dtype):
        return forms
    dtype = common_dtype([first, second], metric)
    return {
        name: Columns([form.parts[0].astype(dtype, copy=False)]) for name, form in forms.items()
    }


def _bits(form: Columns | Packed, metric: Metric, ordered: bool) -> Packed:
    """`ordered` puts the highest byte of each integer first, so that unlike inputs line up."""
    if isinstance(form, Packed):
        return form
    parts = form.parts
    if metric.rows != "packed" or all(part.dtype == bool for part in parts):
        array = parts[0] if len(parts) == 1 else np.column_stack([part != 0 for part in parts])
        return Packed(*packed(array, metric))
    if ordered:
        parts = [part.astype(part.dtype.newbyteorder(">"), copy=False) for part in parts]
    octets = [frozen(part).view(np.uint8) for part in parts]
    whole = octets[0] if len(octets) == 1 else np.column_stack(octets)
    return Packed(whole, 8 * whole.shape[1])


def _with_vocabulary(bags: list[Bags]) -> Any:
    """A CSR array with a column for each key that occurs."""
    from scipy.sparse import csr_array

    rows = [row for some in bags for row in some.keys]
    indptr = np.cumsum([0, *map(len, rows)])
    column: dict[Any, int] = defaultdict(count().__next__)
    columns = np.fromiter(map(column.__getitem__, chain.from_iterable(rows)), np.int64, indptr[-1])
    counts = np.concatenate([some.counts for some in bags])
    csr = csr_array((counts, columns, indptr), (len(rows), max(len(column), 1)))
    csr.sort_indices()
    return summed(csr)


def _csr(form: Form, name: str, metric: Metric) -> Any:
    from scipy.sparse import csr_array

    if isinstance(form, Sparse):
        return form.csr
    array = joined({name: _columns(form)}, metric)
    return csr_array(array.astype(np.float32) if array.dtype == np.float16 else array)


def _sparse_space(matrices: list[Any], metric: Metric) -> SparseRows:
    def chained(arrays: list[NDArray[Any]], dtype: Any) -> NDArray[Any]:
        if len(arrays) == 1:
            return frozen(arrays[0], dtype)
        return frozen(np.concatenate(arrays, dtype=dtype, casting="unsafe"))

    data, width = [csr.data for csr in matrices], int(matrices[0].shape[1])
    dtype: Any = np.float64
    if (
        metric.uses_differences
        and any(map(is_wide, data))
        and (dtype := common_dtype(data, metric)) is None
    ):
        warn_of_rounding("against or X")
        dtype = np.float64
    indptr = frozen(matrices[0].indptr, np.int64)
    for csr in matrices[1:]:
        indptr = chained([indptr, indptr[-1] + csr.indptr[1:]], np.int64)
    indices = chained([csr.indices for csr in matrices], np.int32 if width < 2**31 else np.int64)
    return SparseRows(metric.formula, indptr, indices, chained(data, dtype), width)
