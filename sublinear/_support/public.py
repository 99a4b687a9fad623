"""Gives public objects their public module, so that pickles do not depend on the folders."""

from collections.abc import Callable
from typing import Any, TypeVar

Exported = TypeVar("Exported", bound=Callable[..., Any])


def public(exported: Exported) -> Exported:
    """Set `__module__` of a class or function to the nearest public package, which exports it."""
    exported.__module__ = exported.__module__.partition("._")[0]
    return exported
