"""Single machine operations that Numba does not offer. LLVM lowers each for any CPU."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    """Emit a call of the LLVM intrinsic `name`, which returns the type `result`."""
    function_type = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), args)


def data_of(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    """The pointer to the first element of an array whose Numba type is `kind`."""
    return context.make_array(kind)(context, builder, array).data


@intrinsic
def stopped(typing: Any, flag: Any) -> Any:
    """Whether another thread has set `flag[0]`, a uint8.

    The read is atomic, since LLVM would hoist a plain one out of the loop that polls it.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = builder.load_atomic(data_of(context, builder, flag, args[0]), "monotonic", 1)
        return builder.icmp_unsigned("!=", value, value.type(0))

    return types.boolean(flag), emit


@intrinsic
def compare_and_swap(typing: Any, array: Any, index: Any, old: Any, new: Any) -> Any:
    """Atomically set the int64 `array[index]` to `new` if it is `old`. Returns whether it was."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = builder.gep(data_of(context, builder, array, args[0]), [args[1]])
        return builder.extract_value(builder.cmpxchg(pointer, args[2], args[3], "seq_cst"), 1)

    return types.boolean(array, types.int64, types.int64, types.int64), emit


@intrinsic
def popcount(typing: Any, word: Any) -> Any:
    """The number of set bits."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ctpop(args[0])

    return types.int64(types.uint64), emit


@intrinsic
def lowest_bit(typing: Any, word: Any) -> Any:
    """The position of the lowest set bit."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], cgutils.false_bit)

    return types.int64(types.int64), emit


@intrinsic
def highest_bit(typing: Any, word: Any) -> Any:
    """The position of the highest set bit."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.sub(args[0].type(63), builder.ctlz(args[0], cgutils.false_bit))

    return types.int64(types.int64), emit


@intrinsic
def count_common(typing: Any, array: Any, first: Any, second: Any) -> Any:
    """How many of the 8 integers from offset `first` on are among the 8 from `second` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = data_of(context, builder, array, args[0])
        vector = ir.VectorType(context.get_data_type(array.dtype), 8)
        pointers = (builder.bitcast(builder.gep(data, [k]), vector.as_pointer()) for k in args[1:])
        a, b = (builder.load(pointer, align=1) for pointer in pointers)
        found = ir.IntType(8)(0)
        for lane in range(8):
            copies = builder.shuffle_vector(b, b, ir.VectorType(cgutils.int32_t, 8)([lane] * 8))
            is_equal = builder.icmp_unsigned("==", a, copies)
            found = builder.or_(found, builder.bitcast(is_equal, found.type))
        return builder.ctpop(builder.zext(found, ir.IntType(64)))

    return types.int64(array, types.int64, types.int64), emit


def _bitcast(from_type: Any, to_type: Any) -> Any:
    """An intrinsic that reinterprets the bits of one type as another."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(to_type))

    return intrinsic(lambda typing, value: (to_type(from_type), emit))


float_bits = _bitcast(types.float32, types.uint32)  # a wider value is rounded first
bits_float = _bitcast(types.uint32, types.float32)
int32_bits_float = _bitcast(types.int32, types.float32)
double_bits = _bitcast(types.float64, types.int64)
bits_double = _bitcast(types.int64, types.float64)


def emit_prefetch(builder: Any, address: Any) -> None:
    """Emit a hint that an address will soon be read."""
    hints = [cgutils.int32_t(value) for value in (0, 3, 1)]  # read, high locality, data cache
    pointer = builder.bitcast(address, cgutils.voidptr_t)
    call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, *hints)


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Start loading the element at a flat offset. Any offset is harmless."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        emit_prefetch(builder, builder.gep(data_of(context, builder, array, args[0]), [args[1]]))

    return types.void(array, types.int64), emit


@intrinsic
def call_python(typing: Any, address: Any, count: Any) -> Any:
    """Take the GIL, and call the Python object at `address` with the argument `count`.

    If the call raises, the kernel returns at once and its caller gets that same exception.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        api = context.get_python_api(builder)
        gil_state = api.gil_ensure()
        argument = api.long_from_longlong(args[1])
        result = api.call_function_objargs(builder.inttoptr(args[0], api.pyobj), [argument])
        api.decref(argument)
        api.decref(result)
        api.gil_release(gil_state)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, result)):
            context.call_conv.return_exc(builder)

    return types.void(types.int64, types.int64), emit
