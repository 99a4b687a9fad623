"""The register tile: a cheap test that rejects nearly all pairs, and never a neighbour.

Targets lie in strips of 32. A strip holds word 0 of each target's code, then word 1, and so on,
so one vector load serves 16 targets. A tile tests up to 8 askers against a strip with all sums
in registers. Numba's loop vectoriser cannot keep such a tile, so it is written as LLVM vector
code, which LLVM lowers to whatever the CPU has.

A code is its words, then side values: the error of the encoding and, for DOT8, a squared length,
a scale and a bias. A pair passes if its gap is at most `reach + slope * error`, where `reach`
and `slope` are the asker's and `error` is the target's.
"""

import functools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .intrinsics import call, data_of
from .jit import c_function

STRIP = 32
LANES = 16

NONE, DOT8, SQUARE32, SUM8, SUM32, MAX8, MAX32, DIFFER8, XOR = range(9)
ERROR, LENGTH, SCALE, BIAS = range(4)  # the side values

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_WORDS = ir.VectorType(_I32, LANES)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_SHORTS = ir.VectorType(ir.IntType(16), 2 * LANES)
_BYTES = ir.VectorType(ir.IntType(8), 4 * LANES)


def _has(context: Any, feature: str) -> bool:
    return f"+{feature}" in context.codegen().magic_tuple()[2].split(",")


def _heights(context: Any) -> tuple[int, ...]:
    """The tile heights whose sums fit in this CPU's registers."""
    return (8, 4, 2, 1) if _has(context, "avx512f") else (2, 1)


def _all(kind: Any, number: float) -> Any:
    return ir.Constant(kind, [number] * kind.count)


class _Vectors:
    """Each sieve's `step(sums, targets, asker)` on 16 lanes of 32 bits, and its final gap."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.b = builder
        self.vnni = _has(context, "avx512vnni") and _has(context, "avx512f")
        self.steps: dict[int, Callable[[Any, Any, Any], Any]] = {
            DOT8: self.dot,
            SQUARE32: self.on_floats(lambda s, gap: self.floats("fmuladd", gap, gap, s)),
            SUM32: self.on_floats(lambda s, gap: builder.fadd(s, self.floats("fabs", gap))),
            MAX32: self.on_floats(lambda s, gap: self.larger(s, self.floats("fabs", gap))),
            SUM8: lambda s, t, q: self.add_bytes(s, self.byte_gaps(t, q)),
            MAX8: lambda s, t, q: self.bytes("umax", s, self.byte_gaps(t, q)),
            DIFFER8: lambda s, t, q: self.add_bytes(
                s, self.bytes("umin", builder.xor(t, q), _all(_WORDS, 0x01010101))
            ),
            XOR: lambda s, t, q: builder.add(
                s, call(builder, "llvm.ctpop.v16i32", _WORDS, builder.xor(t, q))
            ),
        }

    def spread(self, scalar: Any) -> Any:
        empty = ir.Constant(ir.VectorType(scalar.type, LANES), None)
        one = self.b.insert_element(empty, scalar, _I32(0))
        return self.b.shuffle_vector(one, empty, ir.Constant(_WORDS, None))

    def real(self, words: Any) -> Any:
        return self.b.bitcast(words, _FLOATS)

    def floats(self, name: str, *args: Any) -> Any:
        return call(self.b, f"llvm.{name}.v16f32", _FLOATS, *args)

    def larger(self, x: Any, y: Any) -> Any:
        return self.b.select(self.b.fcmp_ordered(">", x, y), x, y)

    def on_floats(self, add: Callable[[Any, Any], Any]) -> Callable[[Any, Any, Any], Any]:
        return lambda s, t, q: self.b.bitcast(
            add(self.real(s), self.b.fsub(self.real(t), self.real(q))), _WORDS
        )

    def bytes(self, name: str, *args: Any) -> Any:
        cast = [self.b.bitcast(arg, _BYTES) for arg in args]
        return self.b.bitcast(call(self.b, f"llvm.{name}.v64i8", _BYTES, *cast), _WORDS)

    def byte_gaps(self, x: Any, y: Any) -> Any:
        return self.b.or_(self.bytes("usub.sat", x, y), self.bytes("usub.sat", y, x))

    def add_bytes(self, sums: Any, words: Any) -> Any:
        return self.dot(sums, words, _all(_WORDS, 0x01010101))

    def dot(self, sums: Any, unsigned: Any, signed: Any) -> Any:
        """Add, in each lane, the four products of unsigned and signed bytes."""
        b = self.b
        if self.vnni:
            cast = b.bitcast(unsigned, _BYTES), b.bitcast(signed, _BYTES)
            return call(b, "llvm.x86.avx512.vpdpbusd.512", _WORDS, sums, *cast)
        u, s, eight = b.bitcast(unsigned, _SHORTS), b.bitcast(signed, _SHORTS), _all(_SHORTS, 8)
        low = b.and_(u, _all(_SHORTS, 255)), b.ashr(b.shl(s, eight), eight)
        high = b.lshr(u, eight), b.ashr(s, eight)
        wide = ir.VectorType(_I32, 2 * LANES)
        for x, y in (low, high):  # LLVM turns each round into one multiply-add of shorts
            products = b.mul(b.sext(x, wide), b.sext(y, wide))
            even, odd = (
                b.shuffle_vector(products, products, _WORDS(list(range(k, 2 * LANES, 2))))
                for k in (0, 1)
            )
            sums = b.add(sums, b.add(even, odd))
        return sums

    def gap(self, kind: int, sums: Any, target: Callable, asker: Callable) -> Any:
        """The sums as a float32 distance; squared for DOT8 and SQUARE32."""
        b = self.b
        if kind == DOT8:
            dot = b.sitofp(b.sub(sums, asker(BIAS)), _FLOATS)
            scale = b.fmul(self.real(target(SCALE)), self.real(asker(SCALE)))
            lengths = b.fadd(self.real(target(LENGTH)), self.real(asker(LENGTH)))
            return self.floats("fmuladd", b.fneg(dot), scale, lengths)
        if kind == MAX8:
            for shift in (16, 8):
                sums = self.bytes("umax", sums, b.lshr(sums, _all(_WORDS, shift)))
            sums = b.and_(sums, _all(_WORDS, 255))
        return self.real(sums) if kind in (SQUARE32, SUM32, MAX32) else b.sitofp(sums, _FLOATS)


def _emit_tile(v: _Vectors, kind: int, words: Any, strip: Any, askers: list[Any]) -> list[Any]:
    """For each asker (its code, and its reach and slope), a 32-bit mask of the lanes that pass."""
    b = v.b
    halves = range(0, STRIP, LANES)

    def targets(word: Any, half: int) -> Any:
        at = b.gep(strip, [b.add(b.mul(word, _I64(STRIP)), _I64(half))])
        return b.load(b.bitcast(at, _WORDS.as_pointer()), align=4)

    def word_of(code: Any, word: Any) -> Any:
        return v.spread(b.load(b.gep(code, [word])))

    zero = ir.Constant(_WORDS, None)
    sums = [[cgutils.alloca_once_value(b, zero) for _ in halves] for _ in askers]
    with cgutils.for_range(b, words) as loop:
        loaded = [targets(loop.index, half) for half in halves]
        for (code, _), slots in zip(askers, sums, strict=True):
            word = word_of(code, loop.index)
            for vector, slot in zip(loaded, slots, strict=True):
                b.store(v.steps[kind](b.load(slot), vector, word), slot)

    def passing(code: Any, aim: Any, half: int, slot: Any) -> Any:
        def target(side: int) -> Any:
            return targets(b.add(words, _I64(side)), half)

        gap = v.gap(kind, b.load(slot), target, lambda k: word_of(code, b.add(words, _I64(k))))
        reach, slope = word_of(aim, _I64(0)), word_of(aim, _I64(1))
        limit = v.floats("fmuladd", slope, v.real(target(ERROR)), reach)
        if kind in (DOT8, SQUARE32):
            limit = b.fmul(limit, limit)
        lanes = b.bitcast(b.fcmp_unordered("<=", gap, limit), ir.IntType(LANES))
        return b.shl(b.zext(lanes, _I64), _I64(half))

    return [
        b.or_(*(passing(code, aim, half, slot) for half, slot in zip(halves, slots, strict=True)))
        for (code, aim), slots in zip(askers, sums, strict=True)
    ]


def _emit_sift(context: Any, b: Any, signature: Any, args: Any) -> Any:
    kind, words, width, count, *addresses = args
    strip, probes, aims, active, passed = (
        b.inttoptr(address, element.as_pointer())
        for address, element in zip(
            addresses, (_I32, _I32, ir.FloatType(), _I64, _I64), strict=True
        )
    )
    v = _Vectors(context, b)
    start, found = cgutils.alloca_once_value(b, _I64(0)), cgutils.alloca_once_value(b, _I64(0))

    def tile(sieve: int, first: Any, height: int) -> None:
        rows = [b.load(b.gep(active, [b.add(first, _I64(k))])) for k in range(height)]
        askers = [(b.gep(probes, [b.mul(a, width)]), b.gep(aims, [b.add(a, a)])) for a in rows]
        masks = _emit_tile(v, sieve, words, strip, askers)
        with b.if_then(b.icmp_unsigned("!=", functools.reduce(b.or_, masks), _I64(0))):
            for a, mask in zip(rows, masks, strict=True):
                b.store(b.or_(b.shl(a, _I64(STRIP)), mask), b.gep(passed, [b.load(found)]))
                some = b.zext(b.icmp_unsigned("!=", mask, _I64(0)), _I64)
                b.store(b.add(b.load(found), some), found)

    for sieve in v.steps:
        with b.if_then(b.icmp_signed("==", kind, _I64(sieve))):
            for height in _heights(context):
                first = b.load(start)
                tiles = b.udiv(b.sub(count, first), _I64(height))
                b.store(b.add(first, b.mul(tiles, _I64(height))), start)
                with cgutils.for_range(b, tiles) as loop:
                    tile(sieve, b.add(first, b.mul(loop.index, _I64(height))), height)
    return b.load(found)


_SIGNATURE = types.int64(*[types.int64] * 9)


@intrinsic
def _tiles(typing, kind, words, width, count, strip, probes, aims, active, passed):  # type: ignore[no-untyped-def]
    return _SIGNATURE, _emit_sift


def _sift(kind, words, width, count, strip, probes, aims, active, passed):  # type: ignore[no-untyped-def]
    return _tiles(kind, words, width, count, strip, probes, aims, active, passed)


@functools.cache
def sifter() -> Any:
    """All the tiles as one C function. Kernels call its `address`, so it compiles only once."""
    return c_function(_sift, _SIGNATURE)


@intrinsic
def sift(typing: Any, address: Any, sieve: Any, at: Any, count: Any, arrays: Any) -> Any:
    """Test `count` askers on the strip that starts at place `at`.

    `arrays` are the strips, `probes`, `aims`, `active` (rows of those two) and `passed`. It lists
    in `passed` each `asker << 32 | lanes` that has a lane, and returns how many there are.
    """

    def emit(context: Any, b: Any, signature: Any, args: Any) -> Any:
        values = cgutils.unpack_tuple(b, args[4])
        pointers = [data_of(context, b, *pair) for pair in zip(arrays, values, strict=True)]
        width = b.extract_value(context.make_array(arrays[1])(context, b, values[1]).shape, 1)
        pointers[0] = b.gep(pointers[0], [b.mul(args[2], width)])
        kind, words = (b.extract_value(args[1], sieve.fields.index(f)) for f in ("kind", "words"))
        function = b.inttoptr(args[0], ir.FunctionType(_I64, [_I64] * 9).as_pointer())
        return b.call(
            function, [kind, words, width, args[3], *(b.ptrtoint(p, _I64) for p in pointers)]
        )

    return types.int64(types.int64, sieve, types.int64, types.int64, arrays), emit
