"""`min` and `max` of two or three numbers, which kernels import in place of Python's.

They give the same results. Numba compiles a function for each type that the built-in ones are
called with, about a dozen on a first call; these are emitted in place as a comparison.
"""

import builtins
import operator
from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import lower_builtin, type_callable


def min(*numbers: Any) -> Any:
    """The first of the smallest."""
    return builtins.min(numbers)


def max(*numbers: Any) -> Any:
    """The first of the largest."""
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
        best, *others = (context.cast(builder, arg, kind, common) for arg, kind in typed)
        for other in others:
            best = builder.select(compare(builder, (other, best)), other, best)
        return best


_register(min, operator.lt)
_register(max, operator.gt)
