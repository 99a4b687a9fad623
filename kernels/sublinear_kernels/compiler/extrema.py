"""`min` and `max` of two or three numbers, which kernels import instead of Python's.

They give the same results, but compile faster. Numba compiles a separate function for each type
that the built-in ones are called with, about a dozen on a first call. These are emitted inline, as
a comparison and a select.
"""

import builtins
import operator
from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import lower_builtin, type_callable


def min(*numbers: Any) -> Any:
    """The smallest number. Of equal ones, the first."""
    return builtins.min(numbers)


def max(*numbers: Any) -> Any:
    """The largest number. Of equal ones, the first."""
    return builtins.max(numbers)


def _register(function: Callable[..., Any], is_better: Callable[..., Any]) -> None:
    @type_callable(function)
    def common_type(context: Any) -> Callable[..., Any]:
        return lambda a, b, c=None: context.unify_types(a, b, c or b)

    @lower_builtin(function, types.VarArg(types.Any))
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        common = signature.return_type
        compare = context.get_function(is_better, types.boolean(common, common))
        typed = zip(args, signature.args, strict=False)
        best, *candidates = (
            context.cast(builder, arg, arg_type, common) for arg, arg_type in typed
        )
        for candidate in candidates:
            best = builder.select(compare(builder, (candidate, best)), candidate, best)
        return best


_register(min, operator.lt)
_register(max, operator.gt)
