"""The warning about input that runs, but may not mean what the caller thinks."""

import sys
import warnings
from types import FrameType

from .public import public


@public
class InputWarning(UserWarning):
    """The input looks like a mistake. The message names the cause and the fix."""


def warn(message: str) -> None:
    """Issue an `InputWarning` at the caller's line: the nearest one outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "sublinear":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InputWarning, stacklevel=level)
