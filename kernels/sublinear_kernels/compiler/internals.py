"""Every use of Numba's private parts. If a later Numba drops one, kernels compile plainly."""

import functools
import gc
import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numba
from numba import types

from . import cache

Function = Callable[..., Any]

_TESTED = "0.68."

_warned = False


@contextmanager
def _or_plainly() -> Iterator[None]:
    """A block that only saves time. If it fails, the first such failure is reported."""
    global _warned
    try:
        yield
    except Exception as error:
        if not _warned:
            _warned = True
            warnings.warn(
                f"sublinear cannot use the internals of Numba {numba.__version__} "
                f"({type(error).__name__}: {error}). Results are the same, but kernels may compile "
                "anew in each process; upgrade sublinear-graph, or install Numba 0.68",
                stacklevel=1,
            )


@functools.cache
def _has_option(name: str) -> bool:
    with _or_plainly():
        from numba.core.cpu import CPUTargetOptions

        return getattr(CPUTargetOptions, name) is not None
    return False


def options(**wanted: bool) -> dict[str, Any]:
    """Those of these undocumented compile options that Numba still has."""
    return {name: value for name, value in wanted.items() if _has_option(name)}


@functools.cache
def quick_pipeline(callable_from_python: bool) -> dict[str, Any]:
    """Options that spare the compiler repeated work.

    Numba optimises each function three times and emits its machine code, and does it all again
    inside each caller. Here a kernel is optimised once, with its helpers, and its Python wrapper
    not at all. A mistake could crash, so this serves only a version that it was tested with.
    """
    if not numba.__version__.startswith(_TESTED):
        return {}
    with _or_plainly():
        from numba.core import codegen, compiler

        class Library(codegen.JITCodeLibrary):
            def add_ir_module(self, module: Any) -> None:
                for function in module.functions:
                    if function.name.startswith("_ZN7cpython"):
                        function.attributes.add("noinline")
                        function.attributes.add("optnone")
                super().add_ir_module(module)

            def _optimize_functions(self, module: Any) -> None:
                module.data_layout = self._codegen._data_layout

            def _optimize_final_module(self) -> None:
                passes, builder = self._codegen._module_pass_manager()
                passes.run(self._final_module, builder)

        class LinkOnly(Library):
            codegen = SimpleNamespace(set_env=lambda name, env: None)

            def _optimize_final_module(self) -> None:
                pass

            def _finalize_final_module(self) -> None:
                self._finalized = True

            def get_pointer_to_function(self, name: str) -> int:
                return 0

        class Pipeline(compiler.Compiler):
            def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
                library = (Library if callable_from_python else LinkOnly)(
                    target.codegen(), "kernel"
                )
                library.enable_object_caching()
                super().__init__(typing, target, library, *rest)

            def compile_extra(self, function: Function) -> Any:
                with _no_collections():
                    return super().compile_extra(function)

        return {"pipeline_class": Pipeline}
    return {}


@contextmanager
def _no_collections() -> Iterator[None]:
    """Compiling makes so many objects that looking for garbage would take a tenth of its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _has_user_code(kind: Any) -> bool:
    kind = kind.args if hasattr(kind, "return_type") else kind
    if isinstance(kind, types.BaseTuple | tuple):
        return any(map(_has_user_code, kind))
    return not isinstance(kind, types.Array | types.Number | types.Boolean)


@functools.cache
def _cache_class() -> type:
    from numba.core import caching, serialize

    class KernelCache(caching.FunctionCache):
        """One file for each signature. One that holds a user's function is never stored."""

        def _file(self, signature: Any, codegen: Any) -> Path:
            stem = Path(self.cache_path, self._impl.filename_base)
            facts = codegen.magic_tuple(), numba.config.BOUNDSCHECK, numba.config.OPT
            return cache.file_for(stem, signature, *facts)

        def load_overload(self, sig: Any, target_context: Any) -> Any:
            with _or_plainly():
                if not _has_user_code(sig):
                    target_context.refresh()
                    if stored := cache.read(self._file(sig, target_context.codegen())):
                        return self._impl.rebuild(target_context, pickle.loads(stored))
            return None

        def save_overload(self, sig: Any, data: Any) -> None:
            with _or_plainly():
                if not _has_user_code(sig) and self._impl.check_cachable(data):
                    contents = serialize.dumps(self._impl.reduce(data))
                    cache.write(self._file(sig, data.codegen), contents)

    return KernelCache


def cached(compiler: Any, function: Function) -> Any:
    """Give a compiler that has not yet run our cache, if some folder is writable."""
    with _or_plainly():
        kind, _ = _cache_class(), compiler._cache
        try:
            cache.sources()  # now, since an upgrade may replace them under a running process
            compiler._cache = kind(function)
        except (RuntimeError, OSError):
            pass
    return compiler


def c_function(function: Function, signature: Any) -> Any:
    """`numba.cfunc`, which compiles at once, with the cache put in before it does."""
    with _or_plainly():
        from numba.core.ccallback import CFunc

        compiled = cached(
            CFunc(function, (signature.args, signature.return_type), {}, {}), function
        )
        compiled.compile()
        return compiled
    return numba.cfunc(signature)(function)


def cpu_features(context: Any) -> list[str]:
    """The features of the CPU that is compiled for, such as "+avx2"."""
    with _or_plainly():
        return list(context.codegen().magic_tuple()[2].split(","))
    return []


def takes_any_types(function: Any) -> bool:
    """Whether a user's compiled function is known to have no declared signature."""
    return bool(getattr(function, "_can_compile", False))


def result_type(function: Any, kinds: list[Any]) -> Any:
    """What a user's compiled function returns for arguments of these types, or None."""
    context = getattr(function, "typingctx", None)
    if not hasattr(context, "resolve_function_type"):
        return types.float64  # unchecked: the kernel that calls it will complain instead
    signature = function.typingctx.resolve_function_type(numba.typeof(function), kinds, {})
    return None if signature is None else signature.return_type


def host_features() -> list[str]:
    """`cpu_features`, outside the compiler."""
    with _or_plainly():
        from numba.core.registry import cpu_target

        return cpu_features(cpu_target.target_context)
    return []
