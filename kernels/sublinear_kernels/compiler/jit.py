"""The decorators that compile kernels and their helpers, with all compile options in one place.

Kernels are called from Python, and helpers only from compiled code. Nothing compiles until it is
called.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import overload, register_jitable

from . import internals
from .internals import Function, cached, options, quick_pipeline

Array = np.ndarray

_OPTIONS = {"error_model": "numpy", "fastmath": False} | options(no_cfunc_wrapper=True)
_HELPER = _OPTIONS | quick_pipeline(False)
_INLINED = _HELPER | options(forceinline=True)
_c_functions: list[Any] = []  # keeps their machine code alive


def kernel(function: Function, **extra_options: Any) -> Function:
    """An entry point: releases the GIL, and is cached on disk."""
    return cached(numba.njit(function, nogil=True, **_OPTIONS, **extra_options), function)


def c_function(function: Function, signature: Any) -> Any:
    """Compile a C function now, or load it from the cache. Its `address` stays valid for good."""
    compiled = internals.c_function(function, signature)
    _c_functions.append(compiled)
    return compiled


def lean_kernel(function: Function) -> Function:
    """An entry point that allocates nothing, so that it needs no atomic reference counts."""
    return kernel(function, **options(_nrt=False), **quick_pipeline(True))


def by_type(stub: Function) -> Callable[[Function], Function]:
    """Implement `stub` by argument type, like `numba.extending.overload`, and inline it.

    The decorated function takes the Numba types of the arguments, and returns the body to compile.
    """
    return overload(stub, jit_options=_INLINED, strict=False)


def helper(function: Function) -> Function:
    """A function for kernels to call. It allocates only if its caller may."""
    return register_jitable(**_HELPER)(function)


def inline(function: Function) -> Function:
    """A helper that is always inlined."""
    return register_jitable(**_INLINED)(function)


def vectorised(function: Function) -> Function:
    """A helper whose sums may be reordered, so that its loops vectorise.

    Its rounding depends on the CPU, so it must never decide whether a borderline pair is adjacent.
    """
    return register_jitable(**_HELPER | {"fastmath": {"reassoc", "contract", "nsz"}})(function)


def allocating(function: Function) -> Function:
    """A helper that may allocate even inside a `lean_kernel`, as a user's function might."""
    return register_jitable(**options(_nrt=True), **_OPTIONS)(function)


def generic(stub: Function) -> Any:
    """A helper with one body for each class of its first argument, a named tuple.

    This is `functools.singledispatch` at compile time. `@stub.of(Class)` registers a body, and the
    stub's own body serves all other classes. Calls must pass their arguments by position.
    """
    bodies: dict[type, Function] = {}

    def choose(*arg_types: Any) -> Function:
        return bodies.get(arg_types[0].instance_class, stub)

    def of(*classes: type) -> Callable[[Function], Function]:
        def register(body: Function) -> Function:
            bodies.update(dict.fromkeys(classes, body))
            return body

        return register

    by_type(stub)(choose)
    stub.of = of  # type: ignore[attr-defined]
    return stub
