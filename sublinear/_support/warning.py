"""The warning about input that is valid, but may not mean what the caller intends."""

import sys
import warnings
from types import FrameType

from .public import public


@public
class InputWarning(UserWarning):
    """The input is valid, but looks like a mistake. The message names the cause and the fix.

    Use ``warnings.simplefilter("error", sublinear.InputWarning)`` to turn it into an error.

    Examples
    --------
    No cosine distance exceeds 2, so a radius of 90 would join every pair of rows.

    >>> import warnings
    >>> import sublinear as sl
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", sl.InputWarning)
    ...     graph = sl.radius_graph([[1.0, 0.0], [0.0, 1.0]], 90, "cosine")
    >>> caught[0].category is sl.InputWarning
    True
    """


def warn(message: str) -> None:
    """Issue an `InputWarning`, attributed to the innermost calling line outside this package."""
    frame: FrameType | None = sys._getframe()
    stacklevel = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "sublinear":
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(message, InputWarning, stacklevel=stacklevel)
