"""Formats values for errors, numbers and intervals for a `repr` or plot, and columns as a frame."""

import reprlib
from importlib.util import find_spec
from typing import Any

FRAME_LIBRARIES = ("pandas", "polars", "pyarrow")


class _ShortRepr(reprlib.Repr):
    def __init__(self) -> None:
        super().__init__()
        self.maxlevel = 3
        self.maxstring = 80
        self.maxother = 80

    def repr_int(self, x: int, level: int) -> str:
        return repr(x) if x.bit_length() <= 256 else f"an integer of {x.bit_length():,} bits"


shown = _ShortRepr().repr  # a user's value in an error, however long or deeply nested it is


def format_cost(value: float) -> str:
    """Format a cost: as an integer from 1e4 up to 1e15, and otherwise to 5 significant digits."""
    return f"{value:,.0f}" if 1e4 <= value < 1e15 else f"{value:,.5g}"


def interval(lower: int, upper: int, *, exact: bool, converged: bool) -> str:
    """Describe the bounds on a count in words."""
    bounds = "exact" if exact else f"between {lower:,} and {upper:,}"
    return bounds if converged else f"{bounds}, not converged"


def data_frame(columns: dict[str, Any], library: str | None, index: Any = None) -> Any:
    """A frame of the arrays that are not None, in `library` or the first that is installed.

    A pandas frame gets the `index`, if there is one.
    """
    import narwhals

    if library not in (None, *FRAME_LIBRARIES):
        raise ValueError(f"library must be one of {FRAME_LIBRARIES}, not {library!r}")
    installed: Any = next(filter(find_spec, [library] if library else FRAME_LIBRARIES), None)
    if installed is None:
        raise ImportError(f"to_frame() needs {library or 'pandas, polars or pyarrow'}: install it")
    columns = {name: values for name, values in columns.items() if values is not None}
    frame = narwhals.from_dict(columns, backend=installed).to_native()
    return frame.set_axis(index) if installed == "pandas" and index is not None else frame
