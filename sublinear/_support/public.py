"""A decorator that makes pickles name an object by its public path, not its private module."""

from collections.abc import Callable
from typing import Any, TypeVar

Exported = TypeVar("Exported", bound=Callable[..., Any])


def public(exported: Exported) -> Exported:
    """Set `__module__` of a class or function to the public package that exports it."""
    exported.__module__ = exported.__module__.partition("._")[0]
    return exported
