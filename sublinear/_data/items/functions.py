"""Users' own `metric` and `adjacent` functions, compiled or plain."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers.arrays import check_finite
from sublinear._data.containers.libraries import is_sparse
from sublinear._support.arrays import Floats, Indices, frozen
from sublinear_kernels.compiler.internals import result_type, takes_any_types
from sublinear_kernels.distance.metrics import ADJACENCY, ROUNDING, USER_METRIC
from sublinear_kernels.distance.spaces import BadDistance, Callback, JittedAdjacency, JittedMetric

from .diagnostics import warn_if_similarity_function
from .forms.reading import numeric_rows
from .joining import joined
from .matching import non_empty
from .sequences import function_items


def no_distance(i: int, j: int, result: Any, n_reference: int) -> ValueError:
    """The error for a metric that returned NaN, infinity or a negative number."""
    rows = f"rows {i} and {j}"
    if n_reference:
        ends = (
            f"row {k} of against" if k < n_reference else f"row {k - n_reference} of X"
            for k in (i, j)
        )
        rows = " and ".join(ends)
    return ValueError(
        f"metric returned {result} for {rows}, but a distance is finite and not negative; "
        "if it is a similarity, return 1 minus it"
    )


class named_errors:
    """A block that turns a kernel's complaint about a compiled metric into that error."""

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        if isinstance(error, BadDistance):
            raise no_distance(*error.args) from None


@dataclass(eq=False)
class PythonFunction:
    """`function(a, b, *args)`, on `items`, or on vertex numbers if there are none."""

    function: Callable[..., Any]
    items: Any
    args: tuple[Any, ...]
    batched: bool
    n_reference: int = 0  # how many of the items an error counts as those of `against`
    similarity_checked: bool = False  # whether it has been asked about an item and itself

    def __call__(self, first: Indices, second: Indices) -> Floats:
        """The distances of some pairs: for `adjacent`, 0 if it is true and else 1."""
        values = self._ask(first, second)
        if self.items is None:
            return (values == 0).astype(np.float64)
        if not (good := (values >= -ROUNDING) & (values < np.inf)).all():
            at = good.argmin()
            raise no_distance(first[at], second[at], values[at], self.n_reference)
        if not self.similarity_checked and (odd := self._may_be_similarities(values)).any():
            self.similarity_checked, at = True, odd.argmax()
            pair = first[at], second[at]
            warn_if_similarity_function(
                lambda i: self._ask(*np.full((2, 1), i))[0], pair, lambda: values[at]
            )
        return np.maximum(values, 0.0)

    def _may_be_similarities(self, values: Floats) -> NDArray[np.bool_]:
        """A call is dear, so whole steps between plain numbers are taken for distances."""
        numbered = isinstance(self.items[0], numbers.Number)
        return (values < 1) | (values % 1 != 0) | (not numbered)

    def _ask(self, first: Indices, second: Indices) -> Floats:
        a, b = self._pick(first), self._pick(second)
        if self.batched:
            results = self.function(a, b, *self.args)
        else:
            results = [self.function(x, y, *self.args) for x, y in zip(a, b, strict=True)]
        return self._checked(results, first, second)

    def _pick(self, ids: Indices) -> Any:
        if self.items is None:
            return ids.copy() if self.batched else ids.tolist()
        if isinstance(self.items, np.ndarray) or (self.batched and is_sparse(self.items)):
            return self.items[ids]
        if is_sparse(self.items):
            return [self.items[[i]] for i in ids]
        return [self.items[i] for i in ids.tolist()]

    def _checked(self, results: Any, first: Indices, second: Indices) -> Floats:
        name = "adjacent" if self.items is None else "metric"
        try:
            values = np.asarray(results)
            if values.dtype == object and not any(value is None for value in values.flat):
                values = values.astype(np.float64)
        except (TypeError, ValueError):
            values = np.asarray(None)
        if values.dtype.kind not in "biuf" or values.size != len(first):
            raise TypeError(
                f"{name} must return one number or Boolean for each pair, but for {len(first)} "
                f"from ({first[0]}, {second[0]}) on, it returned {results!r:.80}"
            )
        if self.items is None and np.isnan(values).any():
            at = np.isnan(values).argmax()
            raise ValueError(f"adjacent returned NaN for vertices {first[at]} and {second[at]}")
        return values.astype(np.float64).ravel()


class CallbackAdapter:
    """Lets kernels call a `PythonFunction` through `space`, for as long as this object lives."""

    def __init__(self, function: PythonFunction, n: int, batch: int) -> None:
        self._function = function
        formula = ADJACENCY if function.items is None else USER_METRIC
        buffers = np.empty(batch, np.int64), np.empty(1, np.int64), np.empty(n)
        self.space = Callback(formula, id(self), *buffers)

    def __call__(self, count: int) -> None:
        query_ids = self.space.query_ids[:count]
        self.space.answers[query_ids] = self._function(query_ids, self.space.db_id.repeat(count))


def adjacency_function(adjacent: Any, args: Any, batched: bool) -> JittedAdjacency | PythonFunction:
    """The space of `adjacent(i, j, *args)`."""
    if not callable(adjacent):
        raise TypeError(f"adjacent must be a function, not {adjacent!r}")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, such as (X,), not {type(args).__name__}")
    if batched or not numba.extending.is_jitted(adjacent):
        return PythonFunction(adjacent, None, tuple(args), batched)
    _check_compiles(adjacent, "adjacent", (0, 0, *args))
    return JittedAdjacency(ADJACENCY, adjacent, tuple(args))


def metric_function(
    inputs: dict[str, Any], metric: Any, batched: bool
) -> tuple[JittedMetric | PythonFunction, list[int]]:
    """The space of `metric(a, b)` on the items of each named input in turn, and their numbers."""
    if batched or not numba.extending.is_jitted(metric):
        items, sizes = function_items(inputs)
        return PythonFunction(metric, items, (), batched, sum(sizes[:-1])), sizes
    forms = {name: numeric_rows(X, name) for name, X in inputs.items()}
    for name, form in forms.items():
        for part in form.parts:
            check_finite(part, name)
    sizes = [form.shape[0] for form in forms.values()]
    array = joined(non_empty(forms, sizes))
    half = array.dtype.kind == "f" and array.itemsize == 2
    dtype = np.float32 if half else array.dtype.newbyteorder("=")
    # A function with a declared signature refuses read-only rows.
    rows = (
        frozen(array, dtype)
        if takes_any_types(metric)
        else np.require(array, dtype, ["C", "A", "W"])
    )
    _check_compiles(metric, "metric", (rows.ravel(),) * 2)
    if len(rows) > 1:
        warn_if_similarity_function(
            lambda i: metric(rows[i], rows[i]), (0, -1), lambda: metric(rows[0], rows[-1])
        )
    return JittedMetric(USER_METRIC, metric, rows, sum(sizes[:-1])), sizes


def _check_compiles(function: Any, name: str, args: tuple[Any, ...]) -> None:
    try:
        kinds = [numba.typeof(arg) for arg in args]
        result = result_type(function, kinds)
    except (numba.NumbaError, TypeError, ValueError) as error:
        raise TypeError(f"{name} does not compile for its arguments: {error}") from error
    if result is None:
        raise TypeError(f"{name} does not take arguments of the types {kinds}")
    if not isinstance(result, numba.types.Number | numba.types.Boolean):
        raise TypeError(f"{name} must return a number or a Boolean, not {result}")
