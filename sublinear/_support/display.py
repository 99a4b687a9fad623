"""What results share to show themselves: as text, as a data frame, or as a plot."""

from importlib.util import find_spec
from typing import Any

FRAME_LIBRARIES = ("pandas", "polars", "pyarrow")
_LOG_SCALE_RATIO = 20  # an axis is logarithmic if its values span more than this factor


def format_cost(value: float) -> str:
    """Format a cost: as an integer from 1e4 up to 1e15, and otherwise to 5 significant digits."""
    return f"{value:,.0f}" if 1e4 <= value < 1e15 else f"{value:,.5g}"


def interval(lower: int, upper: int, *, exact: bool, converged: bool) -> str:
    """Describe the bounds on a count in words."""
    bounds = "exact" if exact else f"between {lower:,} and {upper:,}"
    return bounds if converged else f"{bounds}, not converged"


def data_frame(columns: dict[str, Any], library: str | None, index: Any = None) -> Any:
    """The columns that are not None, in `library` or the first installed. pandas gets `index`."""
    import narwhals

    if library not in (None, *FRAME_LIBRARIES):
        raise ValueError(f"library must be one of {FRAME_LIBRARIES}, not {library!r}")
    installed: Any = next(filter(find_spec, [library] if library else FRAME_LIBRARIES), None)
    if installed is None:
        raise ImportError(f"to_frame() needs {library or 'pandas, polars or pyarrow'}: install it")
    columns = {name: values for name, values in columns.items() if values is not None}
    frame = narwhals.from_dict(columns, backend=installed).to_native()
    return frame.set_axis(index) if installed == "pandas" and index is not None else frame


def axes(ax: Any) -> Any:
    """These axes of matplotlib, or for None those of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plot() needs matplotlib: install it, or the 'plot' extra") from error
    return pyplot.subplots(layout="constrained")[1]


def axis_scale(values: Any) -> str:
    wide_range = len(values) > 0 and 0 < _LOG_SCALE_RATIO * values.min() < values.max()
    return "log" if wide_range else "linear"
