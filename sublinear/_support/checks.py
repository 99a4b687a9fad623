"""Checks of scalar options. Each returns a standard type, or names the option in an error."""

import math
import numbers
import re
import reprlib
import sys
from fractions import Fraction
from typing import Any

import numpy as np

DEFAULT_MEMORY = 2**28  # bytes
_MIN_MEMORY = 2**16
_MAX_NESTING = 16


def overflows_float(value: Any) -> bool:
    """Whether this is an integer or a fraction that is too large for float64."""
    return isinstance(value, int | Fraction) and abs(int(value)) > sys.float_info.max


def real(value: Any, name: str) -> float:
    """Check for a finite number, and return it as a float."""
    if getattr(value, "shape", None) == () and not isinstance(value, np.generic):
        value = value[()] if isinstance(value, np.ndarray) else value.item()
    # NumPy counts its durations among the integers.
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {shown(value)}")
    if overflows_float(value):
        raise ValueError(f"{name} is too large: the limit is {sys.float_info.max:.1e}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}")
    return float(value)


def fraction(value: Any, name: str) -> float:
    """Check for a number strictly between 0 and 1."""
    if not 0 < (number := real(value, name)) < 1:
        raise ValueError(f"{name} must be strictly between 0 and 1, not {value}")
    return number


def integer(value: Any, name: str, *, minimum: int) -> int:
    """Check for an integer of at least `minimum`. It may be written as a float, such as 1e6."""
    if not real(value, name).is_integer() or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value}")
    return int(value)


def boolean(value: Any, name: str) -> bool:
    """Check for True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {shown(value)}")
    return bool(value)


def check_nesting(values: Any, name: str) -> None:
    """Refuse lists nested deeper than any input is, such as a list that holds itself."""
    for end in 0, -1:
        value = values
        for _ in range(_MAX_NESTING + 1):
            if not (isinstance(value, list | tuple) and value):
                break
            value = value[end]
        else:
            raise ValueError(f"{name} has lists nested over {_MAX_NESTING} deep: flatten them")


def generator(rng: Any) -> np.random.Generator:
    """Make a random generator from anything that `numpy.random.default_rng` accepts."""
    check_nesting(rng, "rng")
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(f"rng must be a seed or a numpy Generator: {error}") from None


def memory_size(memory: Any) -> int | None:
    """Convert a number, or text such as "512 MB" or "2GiB", to bytes. None stays None."""
    if isinstance(memory, str):
        match = re.fullmatch(r"\s*(\d+\.?\d*)\s*(?:([kmgt])(i?))?b?\s*", memory.lower())
        if not match:
            raise ValueError(f"memory must be a size such as '512 MB', not {memory!r}")
        number, prefix, binary = match.groups()
        unit = (1024 if binary else 1000) ** " kmgt".index(prefix or " ")
        memory = int(min(float(number) * unit, sys.float_info.max))
    return None if memory is None else integer(memory, "memory", minimum=_MIN_MEMORY)


class _ShortRepr(reprlib.Repr):
    def __init__(self) -> None:
        super().__init__()
        self.maxlevel = 3
        self.maxstring = 80
        self.maxother = 80

    def repr_int(self, x: int, level: int) -> str:
        return repr(x) if x.bit_length() <= 256 else f"an integer of {x.bit_length():,} bits"


shown = _ShortRepr().repr  # a user's value in an error, however long or deeply nested it is
