"""Utilities for all layers: threads, budgets, option checks, temporary files and plots.

Here are the decorator for public names, which pickles then use, and the package's one warning.
"""

from collections.abc import Callable
from typing import Any, TypeVar

Exported = TypeVar("Exported", bound=Callable[..., Any])


def public(exported: Exported) -> Exported:
    """Set `__module__` of a class or function to the public package that exports it."""
    exported.__module__ = exported.__module__.partition("._")[0]
    return exported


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
