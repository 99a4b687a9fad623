"""Every use of Numba's private API.

All of it is optional. If a later Numba drops a part, kernels compile by the public API instead.
"""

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
from llvmlite import binding
from numba import types

from . import cache

Function = Callable[..., Any]

_TESTED_VERSION = "0.68."
_COUNT_BITS = """
declare <4 x i32> @llvm.ctpop.v4i32(<4 x i32>)
define <4 x i32> @count_bits(<4 x i32> %words) {
  %counts = call <4 x i32> @llvm.ctpop.v4i32(<4 x i32> %words)
  ret <4 x i32> %counts
}
"""

_warned = False


@contextmanager
def _optional() -> Iterator[None]:
    """Suppress any error of a block that only saves time. Warn of the first such error."""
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
    with _optional():
        from numba.core.cpu import CPUTargetOptions

        return getattr(CPUTargetOptions, name) is not None
    return False


def options(**wanted: bool) -> dict[str, Any]:
    """The given undocumented compile options, without those that this Numba lacks."""
    return {name: value for name, value in wanted.items() if _has_option(name)}


@functools.cache
def quick_pipeline(callable_from_python: bool) -> dict[str, Any]:
    """Options that spare the compiler repeated work.

    Numba optimises each function three times and emits its machine code, and does it all again
    inside each caller. Here a kernel is optimised once, together with its helpers, and its Python
    wrapper not at all. A mismatch with Numba's internals could crash the process, so any version
    but the tested one gets the default pipeline.
    """
    if not numba.__version__.startswith(_TESTED_VERSION):
        return {}
    with _optional():
        from numba.core import codegen, compiler

        class Library(codegen.JITCodeLibrary):
            """For kernels: one optimisation pass, after the helpers have been linked in."""

            def add_ir_module(self, module: Any) -> None:
                for function in module.functions:
                    if function.name.startswith("_ZN7cpython"):  # the Python wrapper
                        function.attributes.add("noinline")
                        function.attributes.add("optnone")
                super().add_ir_module(module)

            def _optimize_functions(self, module: Any) -> None:
                module.data_layout = self._codegen._data_layout

            def _optimize_final_module(self) -> None:
                passes, builder = self._codegen._module_pass_manager()
                passes.run(self._final_module, builder)

        class LinkOnly(Library):
            """For helpers: LLVM code for callers to link, with no machine code of its own."""

            codegen = SimpleNamespace(set_env=lambda name, env: None)

            def _optimize_final_module(self) -> None:
                pass

            def _finalize_final_module(self) -> None:
                self._finalized = True

            def get_pointer_to_function(self, name: str) -> int:
                return 0

        class Pipeline(compiler.Compiler):
            def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
                library_class = Library if callable_from_python else LinkOnly
                library = library_class(target.codegen(), "kernel")
                library.enable_object_caching()
                super().__init__(typing, target, library, *rest)

            def compile_extra(self, function: Function) -> Any:
                with _gc_paused():
                    return super().compile_extra(function)

        return {"pipeline_class": Pipeline}
    return {}


@contextmanager
def _gc_paused() -> Iterator[None]:
    """Compiling creates so many objects that garbage collection would take a tenth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _has_user_code(numba_type: Any) -> bool:
    """Whether a type or a signature holds anything but arrays, numbers and tuples of them."""
    numba_type = numba_type.args if hasattr(numba_type, "return_type") else numba_type
    if isinstance(numba_type, types.BaseTuple | tuple):
        return any(map(_has_user_code, numba_type))
    return not isinstance(numba_type, types.Array | types.Number | types.Boolean)


@functools.cache
def _cache_class() -> type:
    from numba.core import caching, serialize

    class KernelCache(caching.FunctionCache):
        """One file for each signature. A signature with a user's function is never stored."""

        def _file(self, signature: Any, codegen: Any) -> Path:
            stem = Path(self.cache_path, self._impl.filename_base)
            cpu = codegen.magic_tuple()
            return cache.file_for(stem, signature, cpu, numba.config.BOUNDSCHECK, numba.config.OPT)

        def load_overload(self, sig: Any, target_context: Any) -> Any:
            with _optional():
                if not _has_user_code(sig):
                    target_context.refresh()
                    if stored := cache.read(self._file(sig, target_context.codegen())):
                        return self._impl.rebuild(target_context, pickle.loads(stored))
            return None

        def save_overload(self, sig: Any, data: Any) -> None:
            with _optional():
                if not _has_user_code(sig) and self._impl.check_cachable(data):
                    contents = serialize.dumps(self._impl.reduce(data))
                    cache.write(self._file(sig, data.codegen), contents)

    return KernelCache


def cached(dispatcher: Any, function: Function) -> Any:
    """Attach the disk cache to a dispatcher that has yet to compile, if a folder is writable."""
    with _optional():
        cache_class = _cache_class()
        _ = dispatcher._cache  # raises if Numba no longer has this attribute
        try:
            cache.source_digest()  # read now: an upgrade may replace the files while this runs
            dispatcher._cache = cache_class(function)
        except (RuntimeError, OSError):
            pass
    return dispatcher


def c_function(function: Function, signature: Any) -> Any:
    """Like `numba.cfunc`, which compiles at once, but with the disk cache attached first."""
    with _optional():
        from numba.core.ccallback import CFunc

        cfunc = CFunc(function, (signature.args, signature.return_type), locals={}, options={})
        cached(cfunc, function).compile()
        return cfunc
    return numba.cfunc(signature)(function)


def cpu_features(context: Any) -> list[str]:
    """The features of the CPU that Numba compiles for, such as "+avx2"."""
    with _optional():
        triple, cpu, features = context.codegen().magic_tuple()
        implied = ["+dotprod"] if has_dot_products(triple, cpu, features) else []
        return [*features.split(","), *implied]
    return []


@functools.cache
def has_dot_products(triple: str, cpu: str, features: str) -> bool:
    """Whether this is an ARM processor with dot products of bytes.

    LLVM does not list that among the host's features, but infers it from the processor's name. It
    then uses one to count the bits of a vector, unless it may use SVE. So the code for that tells.
    """
    if not triple.startswith(("aarch64", "arm64")):
        return False
    machine = binding.Target.from_triple(triple).create_target_machine(cpu, features + ",-sve")
    return "udot" in machine.emit_assembly(binding.parse_assembly(_COUNT_BITS))


def takes_any_types(function: Any) -> bool:
    """Whether a user's compiled function is known to have no declared signature."""
    return bool(getattr(function, "_can_compile", False))


def result_type(function: Any, kinds: list[Any]) -> Any:
    """What a user's compiled function returns for arguments of these types, or None."""
    context = getattr(function, "typingctx", None)
    if not hasattr(context, "resolve_function_type"):
        return types.float64  # unchecked: a wrong type fails when the kernel compiles
    signature = function.typingctx.resolve_function_type(numba.typeof(function), kinds, {})
    return None if signature is None else signature.return_type


def host_features() -> list[str]:
    """`cpu_features`, for callers that have no compiler context."""
    with _optional():
        from numba.core.registry import cpu_target

        return cpu_features(cpu_target.target_context)
    return []
