"""Formats results: numbers and intervals for their `repr` and plots, and columns as a frame."""

from importlib.util import find_spec
from typing import Any

_FRAME_LIBRARIES = ("pandas", "polars", "pyarrow")


def format_cost(value: float) -> str:
    """Format a cost: as an integer from 1e4 up to 1e15, and otherwise to 5 significant digits."""
    return f"{value:,.0f}" if 1e4 <= value < 1e15 else f"{value:,.5g}"


def interval(lower: int, upper: int, *, exact: bool, converged: bool) -> str:
    """Describe the bounds on a count in words."""
    bounds = "exact" if exact else f"between {lower:,} and {upper:,}"
    return bounds if converged else f"{bounds}, not converged"


def data_frame(columns: dict[str, Any], library: str | None) -> Any:
    """A frame of the arrays that are not None, in `library` or the first that is installed."""
    import narwhals

    if library not in (None, *_FRAME_LIBRARIES):
        raise ValueError(f"library must be one of {_FRAME_LIBRARIES}, not {library!r}")
    installed: Any = next(filter(find_spec, [library] if library else _FRAME_LIBRARIES), None)
    if installed is None:
        raise ImportError(f"to_frame() needs {library or 'pandas, polars or pyarrow'}: install it")
    columns = {name: values for name, values in columns.items() if values is not None}
    return narwhals.from_dict(columns, backend=installed).to_native()
