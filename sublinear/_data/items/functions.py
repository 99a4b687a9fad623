"""Validates and wraps users' `metric` and `adjacent` functions, Numba-compiled or plain Python."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np

from sublinear._data.containers.arrays import check_finite
from sublinear._data.containers.libraries import is_sparse
from sublinear._data.guesses.distances import similarity_message
from sublinear._data.guesses.switch import is_guessing, suspicion
from sublinear._support.arrays import Floats, Indices, frozen
from sublinear._support.formatting import shown
from sublinear_kernels.compiler.internals import result_type, takes_any_types
from sublinear_kernels.distance.metrics import ADJACENCY, NEGATIVE_TOLERANCE, USER_METRIC
from sublinear_kernels.distance.spaces import BadDistance, Callback, JittedAdjacency, JittedMetric

from .concatenation import concatenate_dense
from .forms.reading import numeric_rows
from .matching import non_empty
from .sequences import function_items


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
    two vertex numbers. If `batched`, `a` and `b` are equally long batches of those.
    """

    function: Callable[..., Any]
    items: Any
    args: tuple[Any, ...]
    batched: bool
    n_reference: int = 0  # errors call this many leading items the rows of `against`
    similarity_checked: bool = False  # whether that check has passed, or is not wanted

    def __call__(self, first: Indices, second: Indices) -> Floats:
        """The distance of each pair `first[k]`, `second[k]`. `adjacent` gives 0 if true, else 1."""
        values = self._evaluate(first, second)
        if self.items is None:
            return (values == 0).astype(np.float64)
        valid = (values >= -NEGATIVE_TOLERANCE) & (values < np.inf)
        if not valid.all():
            k = valid.argmin()
            raise _bad_distance_error(first[k], second[k], values[k], self.n_reference)
        if not self.similarity_checked:
            self._check_for_similarity(first, second, values)
        return np.maximum(values, 0.0)

    def _check_for_similarity(self, first: Indices, second: Indices, values: Floats) -> None:
        """Run the similarity check on the first pair whose value could be a similarity, if any.

        The check costs an extra call of a function that may be expensive. Where the items are
        plain numbers, whole values of 1 or more are therefore trusted to be distances.
        """
        items_are_numbers = isinstance(self.items[0], numbers.Number)
        trusted = (values >= 1) & (values % 1 == 0) & items_are_numbers
        if trusted.all():
            return
        k = trusted.argmin()
        self_distances = (self._evaluate(end, end)[0] for end in (first[[k]], second[[k]]))
        if message := similarity_message(self_distances, typical=lambda: values[k]):
            raise suspicion(message)
        self.similarity_checked = True

    def _evaluate(self, first: Indices, second: Indices) -> Floats:
        a = self._take(first)
        b = self._take(second)
        if self.batched:
            results = self.function(a, b, *self.args)
        else:
            results = [self.function(x, y, *self.args) for x, y in zip(a, b, strict=True)]
        return self._convert_results(results, first, second)

    def _take(self, ids: Indices) -> Any:
        """The items `ids`, in the form in which the function receives them."""
        if self.items is None:
            return ids.copy() if self.batched else ids.tolist()
        if isinstance(self.items, np.ndarray) or (self.batched and is_sparse(self.items)):
            return self.items[ids]
        if is_sparse(self.items):
            return [self.items[[i]] for i in ids]
        return [self.items[i] for i in ids.tolist()]

    def _convert_results(self, results: Any, first: Indices, second: Indices) -> Floats:
        """Check that the function returned one number for each pair, and convert to float64."""
        name = "adjacent" if self.items is None else "metric"
        try:
            values = np.asarray(results)
            if values.dtype == object and not any(value is None for value in values.flat):
                values = values.astype(np.float64)
        except (TypeError, ValueError, OverflowError):
            values = np.asarray(None)  # of object dtype, which is refused below
        if values.dtype.kind not in "biuf" or values.size != len(first):
            raise TypeError(
                f"{name} must return one number or Boolean for each pair, but for {len(first)} "
                f"from ({first[0]}, {second[0]}) on, it returned {shown(results)}"
            )
        if self.items is None and np.isnan(values).any():
            k = np.isnan(values).argmax()
            raise ValueError(f"adjacent returned NaN for vertices {first[k]} and {second[k]}")
        return values.astype(np.float64).ravel()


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


def adjacency_function(adjacent: Any, args: Any, batched: bool) -> JittedAdjacency | PythonFunction:
    """Validate `adjacent(i, j, *args)`, and return the space that calls it."""
    if not callable(adjacent):
        raise TypeError(f"adjacent must be a function, not {adjacent!r}")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, such as (X,), not {type(args).__name__}")
    if batched or not numba.extending.is_jitted(adjacent):
        return PythonFunction(adjacent, items=None, args=tuple(args), batched=batched)
    _check_compiles(adjacent, "adjacent", example_args=(0, 0, *args))
    return JittedAdjacency(ADJACENCY, adjacent, tuple(args))


def metric_function(
    inputs: dict[str, Any], metric: Any, batched: bool
) -> tuple[JittedMetric | PythonFunction, list[int]]:
    """The space that calls `metric(a, b)` on the concatenated inputs, and the size of each."""
    if batched or not numba.extending.is_jitted(metric):
        items, sizes = function_items(inputs)
        function = PythonFunction(
            metric,
            items,
            args=(),
            batched=batched,
            n_reference=sum(sizes[:-1]),
            similarity_checked=not is_guessing(),
        )
        return function, sizes
    forms = {name: numeric_rows(X, name) for name, X in inputs.items()}
    for name, form in forms.items():
        for part in form.parts:
            check_finite(part, name)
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
        if message := similarity_message(self_distances, lambda: metric(rows[0], rows[-1])):
            raise suspicion(message)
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
