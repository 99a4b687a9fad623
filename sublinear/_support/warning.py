"""The warning about input whose result is right for some uses, and not for others."""

import sys
import warnings
from types import FrameType

from .public import public


@public
class InputWarning(UserWarning):
    """The result may not suit your use of it. The message names the cause and the fix.

    Use ``warnings.simplefilter("error", sublinear.InputWarning)`` to turn it into an error.

    Examples
    --------
    A forest may use a one-way street in both directions, as a cable can.

    >>> import warnings
    >>> import networkx as nx
    >>> import sublinear as sl
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", sl.InputWarning)
    ...     forest = sl.steiner_forest(nx.DiGraph([(0, 1)]), [(1, 0)])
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
