"""Matches the rows of `against` with those of `X`, and concatenates them into the kernels' space.

`forms` maps the name of each input to its rows: "against" first, if it was given, and then "X".
A single input that already has the right dtype and layout is read in place. Others are copied.
The rules on widths, columns and dtypes also serve stored rows and the items of a user's function.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import chain, count, permutations
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers.arrays import has_large_integers, integer_dtype_for
from sublinear._data.guessing import refuse_if_guessing, refuse_rounded_integers
from sublinear._support.arrays import frozen
from sublinear_kernels.distance.metrics import HAMMING
from sublinear_kernels.distance.spaces import Bits, RowSpace, SparseRows

from . import rows
from .metrics import Metric, shingle_arguments
from .rows import Bags, Columns, Form, Packed, Sparse, as_packed

T = TypeVar("T")


def row_space(forms: dict[str, Form], metric: Metric) -> RowSpace:
    """Concatenate the inputs into a space of sparse rows, packed bits or dense rows."""
    forms = non_empty(forms, [form.shape[0] for form in forms.values()])
    check_same_kind(forms)
    if bags := [form for form in forms.values() if isinstance(form, Bags)]:
        return _sparse_space([_vectorise_bags(bags)], metric)
    if any(isinstance(form, Sparse) for form in forms.values()):
        check_widths({name: form.shape[1] for name, form in forms.items()})
        return _sparse_space([_as_csr(form, name, metric) for name, form in forms.items()], metric)
    parts = [part for form in forms.values() if isinstance(form, Columns) for part in form.parts]
    if all(rows.uses_packed_bits(metric, part.dtype) for part in parts):
        return _concatenate_bits(_align_columns(forms), metric)
    array = concatenate_dense({name: _as_columns(form) for name, form in forms.items()}, metric)
    if metric.row_kind == "sphere" and not len(array):
        array = np.empty((0, 2))
    return rows.array_space(array, metric)


def concatenate_dense(forms: dict[str, Columns], metric: Metric | None = None) -> NDArray[Any]:
    """One array, in a dtype that holds all values. With a `metric`, kernels read that dtype."""
    if len({height for form in forms.values() for height in form.heights}) > 1:
        refuse_if_guessing(
            "the points are at different heights, but z would be ignored: for 3-D distances give "
            "shapely.get_coordinates(X, include_z=True), and else shapely.force_2d(X)"
        )
    forms = _align_columns(forms)
    check_widths({name: form.shape[1] for name, form in forms.items()})
    parts = [part for form in forms.values() for part in form.parts]
    exact_dtype = common_dtype(parts, metric)
    dtype = np.dtype(np.float64) if exact_dtype is None else exact_dtype
    if metric and not (metric.uses_differences and any(map(has_large_integers, parts))):
        dtype = rows.kernel_dtype(dtype)
    if len(parts) == 1:
        return parts[0].astype(dtype, order="C", copy=False)
    sizes, widths = zip(*(form.shape for form in forms.values()), strict=True)
    out = np.empty((sum(sizes), widths[0]), dtype)
    for form, own_rows in zip(forms.values(), np.split(out, sizes[:-1]), strict=True):
        np.concatenate(form.parts, axis=1, out=own_rows, casting="unsafe")
    if exact_dtype is None and not (metric and _recode_large_integers(forms.values(), metric, out)):
        refuse_rounded_integers(" or ".join(forms), _largest_integer(parts))
    return out


def _largest_integer(arrays: list[NDArray[Any]]) -> int:
    return max(max(int(a.max()), -int(a.min())) for a in filter(has_large_integers, arrays))


def _align_columns(forms: dict[str, Any]) -> dict[str, Any]:
    """If both inputs are frames with the same column names, order `against`'s columns as `X`'s."""
    if len(forms) == 1 or not all(getattr(form, "names", None) for form in forms.values()):
        return forms
    against, X = forms.values()
    order = column_order(against.names, X.names, "against")
    return forms | {"against": Columns([against.parts[k] for k in order])} if order else forms


def _recode_large_integers(forms: Iterable[Columns], metric: Metric, out: NDArray[Any]) -> bool:
    """Overwrite the rounded integer columns of `out` with floats that give the same distances.

    The metric depends only on differences, so a column may be shifted to start near 0. The Hamming
    distance depends only on equality, so there each value is replaced by its rank. Returns whether
    all the new values are exact.
    """
    columns_by_input = [[column for part in form.parts for column in part.T] for form in forms]
    exact = True
    for k, pieces in enumerate(zip(*columns_by_input, strict=True)):
        if any(map(has_large_integers, pieces)):
            values = np.concatenate([piece.astype(object) for piece in pieces])  # Python numbers
            if metric.formula == HAMMING:
                out[:, k] = np.unique(values, return_inverse=True)[1]
            else:
                shifted = values - int(float(values.min()))
                out[:, k] = shifted
                exact &= bool((out[:, k].astype(object) == shifted).all())
    return exact


def _as_columns(form: Form) -> Columns:
    if isinstance(form, Packed):
        return Columns([np.unpackbits(form.octets, axis=1, count=form.width).view(bool)])
    assert isinstance(form, Columns)
    return form


def _concatenate_bits(forms: dict[str, Any], metric: Metric) -> Bits:
    """Pack each input into bits, and concatenate them. Rows of no fixed width are right-aligned."""
    if len(forms) == 1:
        return rows.bit_space(as_packed(next(iter(forms.values())), metric), metric)
    are_arrays = all(isinstance(form, Columns) and len(form.parts) == 1 for form in forms.values())
    if metric.row_kind == "packed" and are_arrays:  # whose integers may differ in size
        arrays = {name: form.parts[0] for name, form in forms.items()}
        if (dtype := common_bit_dtype(arrays["against"], arrays["X"], arrays.values())) is not None:
            forms = {name: Columns([arrays[name].astype(dtype, copy=False)]) for name in arrays}
    packed = {name: as_packed(form, metric, big_endian=True) for name, form in forms.items()}
    sizes, widths = zip(*(form.shape for form in packed.values()), strict=True)
    width = max(widths)
    fixed_widths = {name: form.width for name, form in packed.items() if form.width is not None}
    check_widths(dict.fromkeys(packed, width) | fixed_widths, unit="bits")
    n_bytes = (width + 7) // 8
    n_words = (n_bytes + 7) // 8
    out = np.zeros((sum(sizes), 8 * n_words), np.uint8)  # whole words, or `bit_space` would copy it
    for (octets, _), own_rows in zip(packed.values(), np.split(out, sizes[:-1]), strict=True):
        own_rows[:, n_bytes - octets.shape[1] : n_bytes] = octets
    return rows.bit_space(Packed(out, width), metric)


def _vectorise_bags(inputs: list[Bags]) -> Any:
    """One CSR array of the bags of all inputs, with a column for each distinct key."""
    from scipy.sparse import csr_array

    keys_by_row = [keys for bags in inputs for keys in bags.keys]
    indptr = np.cumsum([0, *map(len, keys_by_row)])
    vocabulary: dict[Any, int] = defaultdict(count().__next__)  # a new key gets the next column
    keys = chain.from_iterable(keys_by_row)
    indices = np.fromiter(map(vocabulary.__getitem__, keys), np.int64, indptr[-1])
    counts = np.concatenate([bags.counts for bags in inputs])
    csr = csr_array((counts, indices, indptr), shape=(len(keys_by_row), max(len(vocabulary), 1)))
    csr.sort_indices()
    return rows.canonical_csr(csr)


def _as_csr(form: Form, name: str, metric: Metric) -> Any:
    from scipy.sparse import csr_array

    if isinstance(form, Sparse):
        return form.csr
    array = concatenate_dense({name: _as_columns(form)}, metric)
    return csr_array(array.astype(np.float32) if array.dtype == np.float16 else array)


def _sparse_space(matrices: list[Any], metric: Metric) -> SparseRows:
    """Stack CSR arrays. Values become float64, except for sets and exact large integers."""

    def concatenate(arrays: list[NDArray[Any]], dtype: Any) -> NDArray[Any]:
        if len(arrays) == 1:
            return frozen(arrays[0], dtype)
        return frozen(np.concatenate(arrays, dtype=dtype, casting="unsafe"))

    data = [csr.data for csr in matrices]
    n_columns = int(matrices[0].shape[1])
    dtype: Any = np.float64
    if metric.row_kind == "sets":
        data = [values.astype(bool, copy=False).view(np.uint8) for values in data]
        dtype = np.uint8
    if metric.uses_differences and any(map(has_large_integers, data)):
        exact_dtype = common_dtype(data, metric)
        if exact_dtype is None:
            refuse_rounded_integers("against or X", _largest_integer(data))
        else:
            dtype = exact_dtype
    indptr = frozen(matrices[0].indptr, np.int64)
    for csr in matrices[1:]:
        indptr = concatenate([indptr, indptr[-1] + csr.indptr[1:]], np.int64)
    index_dtype = np.int32 if n_columns < 2**31 else np.int64
    indices = concatenate([csr.indices for csr in matrices], index_dtype)
    return SparseRows(metric.formula, indptr, indices, concatenate(data, dtype), n_columns)


def non_empty(inputs: dict[str, T], sizes: Sequence[int]) -> dict[str, T]:
    """Drop the empty inputs, whose width and dtype need not match. If all are, keep the last."""
    entries = list(inputs.items())
    with_rows = [entry for entry, size in zip(entries, sizes, strict=True) if size]
    return dict(with_rows or entries[-1:])


def check_widths(widths: dict[str, int], unit: str = "columns") -> None:
    """Refuse inputs of different widths. `widths` maps the name of each input to its width."""
    if len(set(widths.values())) > 1:
        (first, first_width), (second, second_width) = widths.items()
        made_by = [shingle_arguments(width) for width in widths.values()]
        if all(made_by):
            raise ValueError(
                f"{first} has shingles of {made_by[0]}, but {second} of {made_by[1]}: give both "
                "calls of shingles the same options"
                + (", and version=1 to match older rows" if "version=1" in made_by else "")
            )
        raise ValueError(f"{first} has {first_width} {unit}, but {second} has {second_width}")


def check_same_kind(inputs: dict[str, Any]) -> None:
    """Refuse to compare sets or letters with numbers. Each input is a `Form`, or stored rows."""
    for name, other in permutations(inputs, 2):
        if isinstance(inputs[name], Bags) and not isinstance(inputs[other], Bags):
            raise TypeError(f"{name} holds sets or counts by key, so {other} must hold them too")
        if getattr(inputs[name], "is_text", False) and not getattr(inputs[other], "is_text", False):
            raise TypeError(f"{name} holds strings, so {other} must hold them too")


def column_order(names: Sequence[Any], wanted: Sequence[Any], name: str) -> list[int] | None:
    """The position in `names` of each wanted name, if both hold the same unique names.

    Otherwise the columns of the input `name` are matched by position, so none may have moved.
    """
    position = {label: k for k, label in enumerate(names)}
    if position.keys() == set(wanted) and len(position) == len(names) == len(wanted):
        return [position[label] for label in wanted]
    keys, wanted_keys = ([str(label).strip().lower() for label in each] for each in (names, wanted))
    shared = set(keys) & set(wanted_keys)
    for label, key, wanted_key in zip(names, keys, wanted_keys, strict=False):
        if len(names) == len(wanted) and key != wanted_key and key in shared:
            refuse_if_guessing(
                f"{name} would be matched by position, as its columns have other names, but "
                f"{label!r} has moved: give both inputs the same column names"
            )
    return None


def can_hold(dtype: np.dtype[Any], array: NDArray[Any]) -> bool:
    """Whether converting `array` to `dtype` changes no value."""
    if dtype.kind == "f" and has_large_integers(array):  # the comparison below would round as well
        return False
    with np.errstate(all="ignore"):
        return array.dtype == dtype or np.array_equal(array.astype(dtype), array)


def common_dtype(
    inputs: Sequence[Any], metric: Metric | None = None, *, by_value: bool = True
) -> np.dtype[Any] | None:
    """The dtype in which to compare the arrays, or None if every dtype would round their integers.

    Stored rows are matched with `by_value=False`, which reads only each input's `dtype`, because
    all their chunks must convert alike. Each chunk is then checked as it is read.
    """
    dtypes = [array.dtype for array in inputs]
    promoted = np.result_type(*set(dtypes))
    needs_exact_integers = metric is None or metric.uses_differences
    if promoted.kind != "f" or not needs_exact_integers:
        return promoted
    if not by_value:  # NumPy promotes uint64 and a signed integer to float64
        return promoted if any(dtype.kind == "f" for dtype in dtypes) else np.dtype(np.uint64)
    if not any(map(has_large_integers, inputs)):
        return promoted
    if not all(array.dtype.kind != "f" or (array == np.rint(array)).all() for array in inputs):
        return None
    low = min(array.min(initial=0).item() for array in inputs)
    high = max(array.max(initial=0).item() for array in inputs)
    return integer_dtype_for(low, high)


def common_bit_dtype(
    first: Any, second: Any, values: Iterable[NDArray[Any]] | None
) -> np.dtype[Any] | None:
    """The dtype for two arrays of packed integers, or None if each keeps its own.

    Either way both are then read as big-endian, so that their bits line up. Widening a negative
    integer would add copies of its sign bit, so the narrower dtype is taken if it holds `values`.
    """
    narrow, wide = sorted((first.dtype, second.dtype), key=lambda dtype: dtype.itemsize)
    has_booleans = np.bool_ in (narrow, wide)
    if narrow.itemsize == wide.itemsize or has_booleans or first.shape[1] != second.shape[1]:
        return None
    fits = values is not None and all(can_hold(narrow, array) for array in values)
    return narrow if fits else wide
