"""Compile options, in one place. Nothing compiles until it is called."""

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
_kept: list[Any] = []


def kernel(function: Function, **more: Any) -> Function:
    """An entry point: releases the GIL, and is cached on disk."""
    return cached(numba.njit(function, nogil=True, **_OPTIONS, **more), function)


def c_function(function: Function, signature: Any) -> Any:
    """Compile now, or load from the cache. The result's `address` stays valid."""
    _kept.append(compiled := internals.c_function(function, signature))
    return compiled


def lean_kernel(function: Function) -> Function:
    """An entry point that allocates nothing, so that it needs no atomic reference counts."""
    return kernel(function, **options(_nrt=False), **quick_pipeline(True))


def by_type(stub: Function) -> Callable[[Function], Function]:
    """Decorates a function that is given the types of `stub`'s arguments, and returns its body."""
    return overload(stub, jit_options=_INLINED, strict=False)


def helper(function: Function) -> Function:
    """A function for kernels to call. It allocates only if its caller may."""
    return register_jitable(**_HELPER)(function)


def inline(function: Function) -> Function:
    """A helper that is always inlined."""
    return register_jitable(**_INLINED)(function)


def vectorised(function: Function) -> Function:
    """A helper whose sums may be reordered. It must not decide a tie."""
    return register_jitable(**_HELPER | {"fastmath": {"reassoc", "contract", "nsz"}})(function)


def allocating(function: Function) -> Function:
    """A helper that may allocate whoever calls it, as a user's function may."""
    return register_jitable(**options(_nrt=True), **_OPTIONS)(function)


def generic(stub: Function) -> Any:
    """A helper with one body for each class of its first argument, a named tuple.

    `@stub.of(Class)` adds a body. The stub's own body serves all other classes.
    """
    bodies: dict[type, Function] = {}

    def choose(*args: Any) -> Function:
        return bodies.get(args[0].instance_class, stub)

    def of(*classes: type) -> Callable[[Function], Function]:
        def add(body: Function) -> Function:
            bodies.update(dict.fromkeys(classes, body))
            return body

        return add

    by_type(stub)(choose)
    stub.of = of  # type: ignore[attr-defined]
    return stub
