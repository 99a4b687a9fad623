"""Validates and wraps users' `metric` and `adjacent` functions, and the items that they receive.

The items need not be numbers, and they reach the user's function with as little change as possible.
"""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numba
import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers import arrays, frames
from sublinear._data.containers.frames import is_instance, is_sparse
from sublinear._data.containers.keys import factorize_objects
from sublinear._data.guessing import is_guessing, refuse_rounded_integers
from sublinear._support.arrays import Floats, Indices, distinct, frozen
from sublinear._support.checks import shown
from sublinear_kernels.compiler.internals import result_type, takes_any_types
from sublinear_kernels.distance.metrics import ADJACENCY, NEGATIVE_TOLERANCE, USER_METRIC
from sublinear_kernels.distance.spaces import BadDistance, Callback, JittedAdjacency, JittedMetric

from .concatenation import check_widths, column_order, common_dtype, concatenate_dense, non_empty
from .mistakes import refuse_similarity_function
from .reading import numeric_rows

Batched: TypeAlias = bool | Literal["cdist"]
"""`batched`: whether a function takes two batches, paired by position or as in `cdist`."""

_MAX_BATCH_ITEMS = 2**14  # on each side of one call
_MAX_BATCH_BYTES = 2**25  # of the rows that are copied for one side
_PLAIN_TYPES = {str, bytes, int, float}


def _bad_distance_error(i: int, j: int, result: Any, n_reference: int) -> ValueError:
    """The error for a metric that returned NaN, infinity or a negative number."""
    rows = f"rows {i} and {j}"
    if n_reference:
        rows = " and ".join(
            f"row {k} of against" if k < n_reference else f"row {k - n_reference} of X"
            for k in (i, j)
        )
    return ValueError(
        f"metric returned {result} for {rows}, but a distance is finite and not negative; "
        "if it is a similarity, return 1 minus it"
    )


class translate_kernel_errors:
    """A context manager that turns a kernel's `BadDistance` into a `ValueError` naming the rows."""

    def __enter__(self) -> None:
        pass

    def __exit__(self, exc_type: object, error: object, traceback: object) -> None:
        if isinstance(error, BadDistance):
            raise _bad_distance_error(*error.args) from None


@dataclass(eq=False)
class PythonFunction:
    """A user's `function(a, b, *args)` that is called from Python and not inside a kernel.

    A metric is called on two of `items`. An `adjacent` function has `items=None`, and is called on
    two vertex numbers. If `batched` is True, `a` and `b` are equally long batches of those, and
    their pairs are `a[k]`, `b[k]`. If it is "cdist", their pairs are all of `a[i]`, `b[j]`.
    """

    function: Callable[..., Any]
    items: Any
    args: tuple[Any, ...]
    batched: Batched
    n_reference: int = 0  # errors call this many leading items the rows of `against`
    similarity_checked: bool = False  # whether that check has passed, or is not wanted

    @cached_property
    def max_items(self) -> int:
        """The most items to pass on each side of one call."""
        n_bytes = 0
        if isinstance(self.items, np.ndarray):
            n_bytes = self.items[:1].nbytes
        elif is_sparse(self.items):
            n_bytes = 16 * self.items.nnz // max(self.items.shape[0], 1)
        return min(_MAX_BATCH_BYTES // (n_bytes + 1) + 1, _MAX_BATCH_ITEMS)

    def __call__(self, first: Indices, second: Indices) -> Floats:
        """The distance of each pair `first[k]`, `second[k]`. `adjacent` gives 0 if true, else 1."""
        if self.batched != "cdist":
            return self._distances(first, second).astype(np.float64)
        # One call for each item of the side that has fewer, so that no other pair is evaluated.
        by_first = len(distinct(first)) < len(distinct(second))
        common = first if by_first else second
        order = np.argsort(common, kind="stable")
        distances = np.empty(len(first))
        for pairs in np.split(order, np.flatnonzero(np.diff(common[order])) + 1):
            sides = (pairs[:1], pairs) if by_first else (pairs, pairs[:1])
            distances[pairs] = self.matrix(first[sides[0]], second[sides[1]]).ravel()
        return distances

    def matrix(self, first: Indices, second: Indices) -> NDArray[Any]:
        """Under "cdist", the distances of all `first` to all `second`, in the function's dtype."""
        return self._distances(first[:, None], second)

    def _distances(self, first: Indices, second: Indices) -> NDArray[Any]:
        """Evaluate and check the pairs that the two arrays broadcast to."""
        values = self._evaluate(first, second)
        max_value = values.max() if values.dtype.kind == "f" else 0  # NaN if any is
        if not (values.min() >= 0 and max_value < np.inf):
            values = self._without_invalid(first, second, values)
        if self.items is None:
            return values == 0
        if not self.similarity_checked:
            values = values.copy()  # the function may use its array again
            column = values.reshape(len(first), -1)[:, 0]
            others = second if values.ndim == 1 else second[:1].repeat(len(first))
            self._check_for_similarity(first.ravel(), others, column.astype(np.float64))
        return values

    def _without_invalid(self, first: Indices, second: Indices, values: NDArray[Any]) -> Floats:
        """Refuse what is no distance or truth value. A matrix's value for `i`, `i` is ignored."""
        values = np.where(first == second, 0.0, values)
        is_valid = ~np.isnan(values)
        if self.items is not None:
            is_valid = (values >= -NEGATIVE_TOLERANCE) & (values < np.inf)
        if is_valid.all():
            return values if self.items is None else np.maximum(values, 0.0)
        entries = np.broadcast_arrays(first, second, values)
        i, j, value = (array.flat[is_valid.argmin()] for array in entries)
        if self.items is None:
            raise ValueError(f"adjacent returned NaN for vertices {i} and {j}")
        raise _bad_distance_error(i, j, value, self.n_reference)

    def _check_for_similarity(self, first: Indices, second: Indices, values: Floats) -> None:
        """Run the similarity check on the first pair whose value could be a similarity, if any.

        The check costs an extra call of a function that may be expensive. Where the items are
        plain numbers, whole values of 1 or more are therefore trusted to be distances.
        """
        items_are_numbers = isinstance(self.items[0], numbers.Number)
        trusted = (values >= 1) & (values % 1 == 0) & items_are_numbers
        trusted |= first == second
        if trusted.all():
            return
        k = trusted.argmin()
        self_distances = (self._evaluate(end, end).item() for end in (first[[k]], second[[k]]))
        refuse_similarity_function(self_distances, typical=lambda: values[k])
        self.similarity_checked = True

    def _evaluate(self, first: Indices, second: Indices) -> NDArray[Any]:
        """Call the function, and check that it returns one number for each pair."""
        a = self._take(first.ravel())
        b = self._take(second)
        if self.batched:
            results = self.function(a, b, *self.args)
        else:
            results = [self.function(x, y, *self.args) for x, y in zip(a, b, strict=True)]
        try:
            values = np.asarray(results)
            if values.dtype == object and not any(value is None for value in values.flat):
                values = values.astype(np.float64)
        except (TypeError, ValueError, OverflowError):
            values = np.asarray(None)  # of object dtype, which is refused below
        shape = (len(first), len(second)) if self.batched == "cdist" else (len(first),)
        is_wrong_matrix = len(shape) == values.ndim == 2 and values.shape != shape
        if values.dtype.kind not in "biuf" or values.size != math.prod(shape) or is_wrong_matrix:
            name = "adjacent" if self.items is None else "metric"
            expected = f"{shape[0]}" if len(shape) == 1 else f"a matrix of shape {shape}"
            is_matrix = values.shape == (len(first), len(first)) and self.batched is True
            raise TypeError(
                f"{name} must return one number or Boolean for each pair, but for {expected} "
                f"from ({first.flat[0]}, {second[0]}) on, it returned {shown(results)}"
                + (". For a matrix of all pairs, pass batched='cdist'" if is_matrix else "")
            )
        return values.reshape(shape)

    def _take(self, ids: Indices) -> Any:
        """The items `ids`, in the form in which the function receives them."""
        if self.items is None:
            return ids.copy() if self.batched else ids.tolist()
        if isinstance(self.items, np.ndarray):
            return self.items.take(ids, axis=0)
        if is_sparse(self.items):
            return self.items[ids] if self.batched else [self.items[[i]] for i in ids]
        if isinstance(self.items, list):
            return self._objects.take(ids).tolist()
        return [self.items[i] for i in ids.tolist()]

    @cached_property
    def _objects(self) -> NDArray[np.object_]:
        """A list as an array, from which a batch is gathered faster."""
        return np.fromiter(self.items, object, len(self.items))


class CallbackAdapter:
    """Lets kernels call a `PythonFunction` on `n` items, with up to `batch` query points at once.

    Kernels are given `space`, which holds the address of this object but no reference to it. The
    adapter must therefore be kept alive for as long as `space` is in use.
    """

    def __init__(self, function: PythonFunction, n: int, batch: int) -> None:
        self._function = function
        self.space = Callback(
            metric=ADJACENCY if function.items is None else USER_METRIC,
            address=id(self),
            query_ids=np.empty(batch, np.int64),
            db_id=np.empty(1, np.int64),
            distances=np.empty(n),
        )

    def __call__(self, count: int) -> None:
        """Evaluate the first `count` enqueued query points against the one database point."""
        query_ids = self.space.query_ids[:count]
        self.space.distances[query_ids] = self._function(query_ids, self.space.db_id.repeat(count))


def _as_batched(batched: Any) -> Batched:
    if isinstance(batched, str) and batched != "cdist":
        raise ValueError(f"batched must be True, False or 'cdist', not {batched!r}")
    return "cdist" if isinstance(batched, str) else bool(batched)


def adjacency_function(
    adjacent: Any, args: Any, batched: Batched
) -> JittedAdjacency | PythonFunction:
    """Validate `adjacent(i, j, *args)`, and return the space that calls it."""
    if not callable(adjacent):
        raise TypeError(f"adjacent must be a function, not {adjacent!r}")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, such as (X,), not {type(args).__name__}")
    if batched or not numba.extending.is_jitted(adjacent):
        return PythonFunction(adjacent, items=None, args=tuple(args), batched=_as_batched(batched))
    _check_compiles(adjacent, "adjacent", example_args=(0, 0, *args))
    return JittedAdjacency(ADJACENCY, adjacent, tuple(args))


def metric_function(
    inputs: dict[str, Any], metric: Any, batched: Batched
) -> tuple[JittedMetric | PythonFunction, list[int]]:
    """The space that calls `metric(a, b)` on the concatenated inputs, and the size of each."""
    if batched or not numba.extending.is_jitted(metric):
        sequences = {name: _as_sequence(X, name) for name, X in _align_columns(inputs).items()}
        sizes = [part.shape[0] if is_sparse(part) else len(part) for part in sequences.values()]
        function = PythonFunction(
            metric,
            items=_concatenate(non_empty(sequences, sizes)),
            args=(),
            batched=_as_batched(batched),
            n_reference=sum(sizes[:-1]),
            similarity_checked=not is_guessing(),
        )
        return function, sizes
    forms = {name: numeric_rows(X, name) for name, X in inputs.items()}
    for name, form in forms.items():
        for part in form.parts:
            arrays.check_finite(part, name)
    sizes = [form.shape[0] for form in forms.values()]
    array = concatenate_dense(non_empty(forms, sizes))
    is_float16 = array.dtype.kind == "f" and array.itemsize == 2  # which Numba does not support
    dtype = np.float32 if is_float16 else array.dtype.newbyteorder("=")
    if takes_any_types(metric):
        rows = frozen(array, dtype)
    else:  # a function with a declared signature refuses read-only rows
        rows = np.require(array, dtype, ["C", "A", "W"])
    _check_compiles(metric, "metric", example_args=(rows.ravel(), rows.ravel()))
    if len(rows) > 1 and is_guessing():
        self_distances = (metric(rows[i], rows[i]) for i in (0, -1))
        refuse_similarity_function(self_distances, typical=lambda: metric(rows[0], rows[-1]))
    return JittedMetric(USER_METRIC, metric, rows, n_reference=sum(sizes[:-1])), sizes


def _check_compiles(function: Any, name: str, example_args: tuple[Any, ...]) -> None:
    """Check that a jitted function compiles for such arguments, and returns a number or Boolean."""
    try:
        arg_types = [numba.typeof(arg) for arg in example_args]
        return_type = result_type(function, arg_types)
    except (numba.NumbaError, TypeError, ValueError) as error:
        raise TypeError(f"{name} does not compile for its arguments: {error}") from error
    if return_type is None:
        raise TypeError(f"{name} does not take arguments of the types {arg_types}")
    if not isinstance(return_type, numba.types.Number | numba.types.Boolean):
        raise TypeError(f"{name} must return a number or a Boolean, not {return_type}")


def copy_codes(space: JittedMetric | PythonFunction, ids: Indices) -> Indices:
    """A number for each item, which only items that the function cannot tell apart have alike."""
    items = space.items if isinstance(space, PythonFunction) else space.rows
    return factorize_objects([_contents(items[i]) or i for i in ids.tolist()]).codes


def _contents(item: Any) -> tuple[Any, ...] | None:
    """All that a function can see of a plain value, an array or a flat collection; else None."""
    if isinstance(item, np.ndarray | np.generic) and not item.dtype.hasobject:
        return item.dtype, item.shape, item.tobytes()
    if type(item) in _PLAIN_TYPES:
        return type(item), item
    if type(item) in (tuple, list, set, frozenset) and _PLAIN_TYPES.issuperset(map(type, item)):
        return type(item), *item
    return None


def _align_columns(inputs: dict[str, Any]) -> dict[str, Any]:
    """If both inputs are frames with the same column names, order `against`'s columns as `X`'s."""
    names = [list(getattr(X, "column_names", getattr(X, "columns", ()))) for X in inputs.values()]
    if len(names) == 1:
        return inputs
    against_names, x_names = names
    if against_names == x_names or column_order(against_names, x_names, "against") is None:
        return inputs
    against = inputs["against"]
    reordered = against.select(x_names) if hasattr(against, "select") else against[x_names]
    return inputs | {"against": reordered}


def _as_sequence(X: Any, name: str) -> Any:
    """Convert `X`, if need be, so that `X[i]` is the item at position `i`."""
    if is_sparse(X):
        return X.tocsr()
    if is_instance(X, "pandas", "DataFrame") or is_instance(X, "polars", "DataFrame"):
        X = _dataframe_to_numpy(X, name)
    elif is_instance(X, "datasets", "Column") and len(X) and isinstance(X[0], str | list):
        return X[:]  # a look-up in the column would cost more than a call of most metrics
    elif frames.is_column(X) and hasattr(X, "to_list"):
        return X.to_list()
    elif frames.is_arrow(X) or not hasattr(X, "__getitem__"):
        X = frames.unwrap(X, name)
        if isinstance(X, frames.Frame):
            try:
                X = concatenate_dense({name: numeric_rows(X, name)})
            except TypeError:  # some column is not numeric
                X = arrays.as_list(X, name)
    if np.ma.is_masked(X):
        arrays.as_array(X, name)  # raises the error that names the masked row
    if isinstance(X, np.ndarray) and X.ndim:
        array: NDArray[Any] = frozen(X)
        arrays.check_finite(array, name)
        return array
    indexable = hasattr(X, "__len__") and hasattr(X, "__getitem__")
    if isinstance(X, dict | np.ndarray) or not indexable:
        raise TypeError(f"{name} must be a sequence, not {type(X).__name__}")
    return X


def _dataframe_to_numpy(frame: Any, name: str) -> Any:
    """Call the frame's own `to_numpy`, unless that would round large integers."""
    values = frame.to_numpy()
    if values.dtype == np.float64:
        magnitude = max(values.max(initial=0), -values.min(initial=0))
        if magnitude >= arrays.MAX_EXACT_INTEGER:
            columns = arrays.column_arrays(frames.unwrap(frame, name), name)
            if any(map(arrays.has_large_integers, columns)):
                refuse_rounded_integers(name, magnitude)
    return values


def _concatenate(inputs: dict[str, Any]) -> Any:
    """A sparse matrix if any input is one; an array if both are, or `X` is numeric; else a list."""
    parts = list(inputs.values())
    if len(parts) == 1:
        return parts[0]
    if all(isinstance(part, np.ndarray) or is_sparse(part) for part in parts):
        _check_item_sizes(inputs)
    if any(map(is_sparse, parts)):
        from scipy.sparse import csr_array, vstack

        matrices = [part if is_sparse(part) else csr_array(part) for part in parts]
        return vstack(matrices, format="csr")
    if isinstance(parts[-1], np.ndarray) and arrays.is_real_dtype(parts[-1].dtype):
        inputs = {name: arrays.as_array(part, name) for name, part in inputs.items()}
        _check_item_sizes(inputs)
        parts = [array.reshape(-1, *inputs["X"].shape[1:]) for array in inputs.values()]
        dtype = common_dtype(parts) or object  # Python numbers, where any dtype would round
        return frozen(np.concatenate(parts, dtype=dtype, casting="unsafe"))
    if all(isinstance(part, np.ndarray) for part in parts):
        return frozen(np.concatenate(parts))
    return [part[i] for part in parts for i in range(len(part))]


def _check_item_sizes(inputs: dict[str, Any]) -> None:
    check_widths({name: math.prod(array.shape[1:]) for name, array in inputs.items()})
