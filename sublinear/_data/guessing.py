"""The `check` option: whether the validation that is under way makes its guesses."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from numbers import Real
from typing import Any, ParamSpec

import numpy as np

from sublinear._support.checks import boolean

P = ParamSpec("P")

# Rounding matters if it may change a coordinate by more than this fraction of the radius.
_ROUNDING_TOLERANCE = 1e-3


class guessing:
    """A context manager, in which a public call validates its arguments.

    Outside it nothing is guessed, so a pickle always opens. `radius` is the smallest that the call
    will use, as the caller gave it, or 0 if it is not known.
    """

    def __init__(self, check: Any, radius: Any = 0) -> None:
        self.check = boolean(check, "check")
        self.radius: Any = radius if isinstance(radius, Real) else 0

    def __enter__(self) -> None:
        self._token = _current.set(self)

    def __exit__(self, error_type: object, error: object, traceback: object) -> None:
        _current.reset(self._token)


_current: ContextVar[guessing | None] = ContextVar("guessing", default=None)


def is_guessing() -> bool:
    """Whether a call with `check=True` is validating its arguments."""
    return bool((call := _current.get()) and call.check)


def suspicion(message: str) -> ValueError:
    """The error of a guess. The message names the cause and the fix."""
    return ValueError(f"{message}. If the input is as you mean it, pass check=False")


def refuse_if_guessing(message: str) -> None:
    """Raise, unless the caller has asked for the literal reading."""
    if is_guessing():
        raise suspicion(message)


def guess(test: Callable[P, None]) -> Callable[P, None]:
    """Decorate a test that may raise a `suspicion`, so that `check=False` skips it."""

    @wraps(test)
    def refuse(*args: P.args, **kwargs: P.kwargs) -> None:
        if is_guessing():
            with np.errstate(all="ignore"):  # values at the limits of their dtype are no mistake
                test(*args, **kwargs)

    return refuse


@guess
def refuse_rounded_integers(name: str, magnitude: float) -> None:
    """Integers up to `magnitude` have been rounded to float64. That matters at a small radius."""
    call = _current.get()
    if not (call and magnitude * 2.0**-52 / _ROUNDING_TOLERANCE <= call.radius):
        raise suspicion(
            f"{name} has integers beyond 2**53 that would be rounded to float64, as no 64-bit type "
            "holds all the values: make all columns int64 or all uint64, or for hashes use "
            "'bit_hamming'"
        )
