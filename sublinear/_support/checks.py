"""Checks of options. Each error names the argument."""

import math
import numbers
import re
from typing import Any

import numpy as np

DEFAULT_MEMORY = 2**28
_LEAST_MEMORY = 2**16


def real(value: Any, name: str) -> float:
    """A finite number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}")
    return float(value)


def non_negative(value: Any, name: str) -> float:
    """A finite number, zero or more."""
    if (number := real(value, name)) < 0:
        raise ValueError(f"{name} must not be negative, but is {value}")
    return number


def fraction(value: Any, name: str) -> float:
    """A number strictly between 0 and 1."""
    if not 0 < (number := real(value, name)) < 1:
        raise ValueError(f"{name} must be strictly between 0 and 1, not {value}")
    return number


def whole(value: Any, name: str, *, least: int) -> int:
    """A whole number, which may be written as a float."""
    if not real(value, name).is_integer() or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value}")
    return int(value)


def generator(rng: Any) -> np.random.Generator:
    """Whatever `numpy.random.default_rng` takes."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(f"rng must be a seed or a numpy Generator: {error}") from None


def memory_size(memory: Any) -> int | None:
    """Bytes, given as a number or as text such as "512 MB" or "2GiB"."""
    if isinstance(memory, str):
        parts = re.fullmatch(r"\s*(\d+\.?\d*)\s*(?:([kmgt])(i?))?b?\s*", memory.lower())
        if not parts:
            raise ValueError(f"memory must be a size such as '512 MB', not {memory!r}")
        unit = (1024 if parts[3] else 1000) ** " kmgt".index(parts[2] or " ")
        memory = int(float(parts[1]) * unit)
    return None if memory is None else whole(memory, "memory", least=_LEAST_MEMORY)
