"""Gives classes their public names, so that pickles do not depend on where the code lives."""

from typing import TypeVar

Class = TypeVar("Class", bound=type)


def public(kind: Class) -> Class:
    """Name a class as an attribute of the nearest public package, which must export it."""
    kind.__module__ = kind.__module__.partition("._")[0]
    return kind
