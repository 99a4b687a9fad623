"""Checks of scalar and index arguments. Each error names the argument."""

import math
import numbers
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.int64]
Floats = NDArray[np.float64]


def is_instance(value: Any, module: str, name: str) -> bool:
    """`isinstance` for a class of an optional package, without importing the package."""
    kind = getattr(sys.modules.get(module), name, None)
    return kind is not None and isinstance(value, kind)


def is_sparse(value: Any) -> bool:
    """Whether this is a scipy.sparse matrix or array."""
    return any(is_instance(value, "scipy.sparse", name) for name in ("sparray", "spmatrix"))


def frozen(array: Any, dtype: Any = None) -> NDArray[Any]:
    """A read-only, contiguous, aligned view or copy: one type for Numba, and safe from writes."""
    view = np.require(np.asarray(array), dtype, ["C", "A"]).view()
    view.flags.writeable = False
    return view


def real(value: Any, name: str) -> float:
    """A finite number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}")
    return float(value)


def non_negative(value: Any, name: str) -> float:
    """A finite number, zero or more."""
    if (number := real(value, name)) < 0:
        raise ValueError(f"{name} must not be negative, but is {value}")
    return number


def fraction(value: Any, name: str) -> float:
    """A number strictly between 0 and 1."""
    if not 0 < (number := real(value, name)) < 1:
        raise ValueError(f"{name} must be strictly between 0 and 1, not {value}")
    return number


def whole(value: Any, name: str, *, least: int) -> int:
    """A whole number, which may be written as a float."""
    if not real(value, name).is_integer() or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value}")
    return int(value)


def generator(rng: Any) -> np.random.Generator:
    """Whatever `numpy.random.default_rng` takes."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(f"rng must be a seed or a numpy Generator: {error}") from None


def indices(values: Any, name: str, n: int) -> Indices:
    """Numbers in `range(n)`, in any shape. Whole-number floats count."""
    if isinstance(values, set | frozenset) or hasattr(values, "__next__"):
        values = list(values)
    if np.ma.is_masked(values):
        row = np.argwhere(np.atleast_1d(values.mask))[0, 0]
        raise ValueError(f"{name} has a masked value in row {row}")
    try:
        array = np.asarray(values)
    except ValueError:
        sizes = [np.size(row) for row in values]
        row = next((i for i, size in enumerate(sizes) if size != sizes[0]), 0)
        raise ValueError(f"{name} is ragged: row {row} has {sizes[row]} entries") from None
    if array.dtype == object:
        known = [v if isinstance(v, numbers.Real) else np.nan for v in array.flat]
        numeric = np.array(known, np.float64).reshape(array.shape)
    elif array.dtype.kind in "iuf" or array.size == 0:
        numeric = array if array.size else array.astype(np.int64)
    else:
        raise TypeError(f"{name} must hold whole numbers, not values of type {array.dtype}")
    good = (numeric >= 0) & (numeric < np.int64(n))
    if numeric.dtype.kind == "f":
        good &= numeric == np.floor(numeric)
    if not good.all():
        where = tuple(np.argwhere(~np.atleast_1d(good))[0])
        value = np.atleast_1d(array)[where]
        raise ValueError(
            f"{name} has {value} in row {where[0]}, which is not a whole number from 0 to {n - 1}"
        )
    return numeric.astype(np.int64)


def permutation(order: Any, n: int) -> Indices:
    """A copy of a permutation of `range(n)`."""
    array = indices(order, "order", n)
    if array.shape != (n,):
        raise ValueError(f"order must be a permutation of shape ({n},), not {array.shape}")
    seen = np.zeros(n, bool)
    seen[array] = True
    if not seen.all():
        repeat = np.ones(n, bool)
        repeat[np.unique(array, return_index=True)[1]] = False
        row = repeat.argmax()
        raise ValueError(f"order must be a permutation, but row {row} repeats {array[row]}")
    return array
