"""Reads dates, times and durations of any library as NumPy's `datetime64` and `timedelta64`."""

from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._data.guessing import refuse_if_guessing
from sublinear._support.checks import shown

from .frames import mark_zone, unwrap_single_column

Duration = timedelta | np.timedelta64  # pandas' `Timedelta` is a `timedelta`


def unwrap_times(values: Any, name: str) -> Any:
    """Unwrap a single column. Times or durations become an array, in UTC if they have a zone."""
    dtype: Any = getattr(values, "dtype", None)
    if getattr(dtype, "tz", None) is not None:
        return mark_zone(np.asarray(values, f"datetime64[{dtype.unit}]"), dtype.tz)
    values, _ = unwrap_single_column(values, name)
    if getattr(getattr(values, "dtype", None), "kind", None) in ("m", "M"):
        if values.shape and not isinstance(values, np.ndarray):  # a stored array is read whole
            values = values[: values.shape[0]]
        return np.ma.filled(values, "NaT") if np.ma.is_masked(values) else np.asarray(values)
    is_sequence = isinstance(values, list | tuple | np.ndarray) and np.iterable(values)
    if not (is_sequence and len(values) and isinstance(values[0], date | np.datetime64 | Duration)):
        return values
    times = [numpy_time(value) for value in values]
    for row, time in enumerate(times):
        if type(time) is not type(times[0]):
            raise ValueError(f"{name} has {shown(values[row])} in row {row}, among times")
    is_zoned = [getattr(value, "tzinfo", None) is not None for value in values]
    if any(is_zoned) and not all(is_zoned) and not np.isnat(times[is_zoned.index(False)]):
        refuse_if_guessing(
            f"{name} has a time with a zone in row {is_zoned.index(True)}, and one without in row "
            f"{is_zoned.index(False)}: give each its zone"
        )
    return mark_zone(np.array(times), any(is_zoned))


def refuse_mixed_zones(times: dict[str, NDArray[Any]]) -> None:
    """Refuse the named results of `unwrap_times` if only one was in a time zone."""
    names = {bool(values.dtype.metadata): name for name, values in times.items()}
    if len(names) > 1:
        refuse_if_guessing(
            f"{names[True]} has times with a zone, and {names[False]} without, which would count "
            "as UTC: give them their zone, as pandas' tz_localize does"
        )


def holds_times(values: Any) -> bool:
    return isinstance(values, np.ndarray) and values.dtype.kind in "mM"


def numpy_time(value: Any) -> Any:
    """One time or duration as a NumPy scalar. Anything else is returned unchanged."""
    if not isinstance(value, date | timedelta):
        return value
    if hasattr(value, "to_numpy"):  # pandas, which counts nanoseconds
        return value.to_numpy()
    if isinstance(value, timedelta):
        return np.timedelta64(value)
    if isinstance(value, datetime) and value.tzinfo is not None:
        value = value.astimezone(UTC).replace(tzinfo=None)
    return np.datetime64(value)


def as_ticks(times: NDArray[Any], dtype: np.dtype[Any], name: str) -> NDArray[np.int64]:
    """The times as whole numbers of the unit of `dtype`, which is no coarser than their own."""
    is_missing = np.isnat(times)
    if is_missing.any():
        raise ValueError(f"{name} has no time (NaT) in row {np.argwhere(is_missing)[0, 0]}")
    try:
        converted = times.astype(dtype)
        overflows = not np.array_equal(converted.astype(times.dtype), times)
    except OverflowError:
        overflows = True
    if overflows:
        raise ValueError(f"{name} has times that {dtype} cannot hold: give X and against one unit")
    return converted.view(np.int64)
