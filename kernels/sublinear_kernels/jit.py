"""Compile options, in one place. Nothing compiles until it is called."""

import contextlib
from collections.abc import Callable
from typing import Any

import numba
from numba.extending import overload, register_jitable

from .cache import KernelCache

Function = Callable[..., Any]

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "fastmath": False}
_kept: list[Any] = []


def _cached(compiler: Any, function: Function) -> Any:
    with contextlib.suppress(RuntimeError, OSError):  # no folder is writable
        compiler._cache = KernelCache(function)
    return compiler


def kernel(function: Function, **options: Any) -> Function:
    """An entry point: releases the GIL, and is cached on disk."""
    return _cached(numba.njit(function, nogil=True, **_OPTIONS, **options), function)


def c_function(function: Function, signature: Any) -> Any:
    """Compile now, or load from the cache. The result's `address` stays valid."""
    from numba.core.ccallback import CFunc

    compiled = _cached(CFunc(function, (signature.args, signature.return_type), {}, {}), function)
    compiled.compile()
    _kept.append(compiled)
    return compiled


def lean_kernel(function: Function) -> Function:
    """An entry point that allocates nothing, so that it needs no atomic reference counts."""
    return kernel(function, _nrt=False)


def helper(function: Function) -> Function:
    """A function for kernels to call. It allocates only if its caller may."""
    return register_jitable(**_OPTIONS)(function)


def inline(function: Function) -> Function:
    """A helper that is always inlined."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def vectorised(function: Function) -> Function:
    """A helper whose sums may be reordered. It must not decide a tie."""
    return register_jitable(**_OPTIONS | {"fastmath": {"reassoc", "contract", "nsz"}})(function)


def as_called(function: Function) -> Function:
    """An inlined helper whose sums may be reordered where its caller's may."""
    options = {name: value for name, value in _OPTIONS.items() if name != "fastmath"}
    return register_jitable(forceinline=True, **options)(function)


def allocating(function: Function) -> Function:
    """A helper that may allocate whoever calls it, as a user's function may."""
    return register_jitable(_nrt=True, **_OPTIONS)(function)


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

    overload(stub, jit_options={"forceinline": True, **_OPTIONS}, strict=False)(choose)
    stub.of = of  # type: ignore[attr-defined]
    return stub
