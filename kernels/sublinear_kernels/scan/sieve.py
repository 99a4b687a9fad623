"""The register tile: a cheap test that rejects nearly all pairs, and never a neighbour.

Targets lie in strips of 32. A strip holds word 0 of each target's code, then word 1, and so on,
so one vector load serves 16 targets. A tile tests up to 8 askers against a strip with all sums
in registers. Numba's loop vectoriser cannot keep such a tile, so it is written as LLVM vector
code, which LLVM lowers to whatever the CPU has.

A code is its words, then side values: the error of the encoding and, for DOT8, a squared length,
a scale and a bias. For sets and counts, the size stands in place of the error, and COUNT8 takes
its own errors off the gap. A pair passes if its gap is at most `reach + slope * error`, where
`reach` and `slope` are the asker's and `error` is the target's.
"""

import functools
from collections.abc import Callable
from itertools import chain
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sublinear_kernels.compiler.intrinsics import call, data_of
from sublinear_kernels.compiler.jit import c_function
from sublinear_kernels.compiler.vectors import FLOATS, I32, I64, LANES, WORDS, Vectors, filled, has

STRIP = 32

NONE, DOT8, SQUARE32, SUM8, SUM32, MAX8, MAX32, DIFFER8, XOR, COUNT8 = range(10)
ERROR, LENGTH, SCALE, BIAS = range(4)  # the side values
LOST = 1  # the second of COUNT8


def _heights(context: Any) -> tuple[int, ...]:
    """The tile heights whose sums fit in this CPU's registers."""
    return (8, 4, 2, 1) if has(context, "avx512f") else (2, 1)


class _Sums(Vectors):
    """Each sieve's `step(sums, targets, asker)` on 16 lanes of 32 bits, and its final gap.

    Without the instructions that sum into 32 bits, some steps sum into bytes or shorts. For those,
    `narrow` has the number of words that cannot overflow them, and how to add them to the sums.
    """

    def __init__(self, context: Any, builder: Any) -> None:
        super().__init__(context, builder)
        b, ones = builder, self.ones
        self.steps: dict[int, Callable[[Any, Any, Any], Any]] = {
            DOT8: self.signed_dot if self.avx2 else self.dot,
            SQUARE32: self.on_floats(lambda s, gap: self.floats("fmuladd", gap, gap, s)),
            SUM32: self.on_floats(lambda s, gap: b.fadd(s, self.floats("fabs", gap))),
            MAX32: self.on_floats(lambda s, gap: self.larger(s, self.floats("fabs", gap))),
            SUM8: lambda s, t, q: self.add_bytes(s, self.byte_gaps(t, q)),
            MAX8: lambda s, t, q: self.bytes("umax", s, self.byte_gaps(t, q)),
            DIFFER8: lambda s, t, q: self.add_bytes(s, self.bytes("umin", b.xor(t, q), ones)),
            XOR: lambda s, t, q: b.add(s, call(b, "llvm.ctpop.v16i32", WORDS, b.xor(t, q))),
        }
        self.narrow: dict[int, tuple[int, Callable[[Any, Any], Any]]] = {}
        if not self.vnni:
            self.steps[SUM8] = lambda s, t, q: b.add(s, self.pair_up(self.byte_gaps(t, q)))
            self.steps[DIFFER8] = lambda s, t, q: b.add(s, self.bytes("umin", b.xor(t, q), ones))
            self.narrow |= {SUM8: (64, self.add_shorts), DIFFER8: (255, self.add_bytes)}
        if not self.counts_words:
            self.steps[XOR] = lambda s, t, q: b.add(s, self.bytes("ctpop", b.xor(t, q)))
            self.narrow[XOR] = 31, self.add_bytes
        self.steps[COUNT8] = self.steps[SUM8]
        if SUM8 in self.narrow:
            self.narrow[COUNT8] = self.narrow[SUM8]

    def gap(self, kind: int, sums: Any, target: Callable, asker: Callable) -> Any:
        """The sums as a float32 distance; squared for DOT8 and SQUARE32."""
        b = self.b
        if kind == DOT8:
            dot = b.sitofp(sums if self.avx2 else b.sub(sums, asker(BIAS)), FLOATS)
            scale = b.fmul(self.real(target(SCALE)), self.real(asker(SCALE)))
            lengths = b.fadd(self.real(target(LENGTH)), self.real(asker(LENGTH)))
            return self.floats("fmuladd", b.fneg(dot), scale, lengths)
        if kind == COUNT8:
            lost = b.fadd(self.real(target(LOST)), self.real(asker(LOST)))
            return b.fsub(b.sitofp(sums, FLOATS), lost)
        if kind == MAX8:
            for shift in (16, 8):
                sums = self.bytes("umax", sums, b.lshr(sums, filled(WORDS, shift)))
            sums = b.and_(sums, filled(WORDS, 255))
        return self.real(sums) if kind in (SQUARE32, SUM32, MAX32) else b.sitofp(sums, FLOATS)


def _zeros(b: Any, askers: int) -> list[list[Any]]:
    zero = ir.Constant(WORDS, None)
    return [
        [cgutils.alloca_once_value(b, zero) for _ in range(0, STRIP, LANES)] for _ in range(askers)
    ]


def _emit_tile(v: _Sums, kind: int, words: Any, strip: Any, askers: list[Any]) -> list[Any]:
    """For each asker (its code, and its reach and slope), a 32-bit mask of the lanes that pass."""
    b = v.b
    halves = range(0, STRIP, LANES)

    def targets(word: Any, half: int) -> Any:
        at = b.gep(strip, [b.add(b.mul(word, I64(STRIP)), I64(half))])
        return b.load(b.bitcast(at, WORDS.as_pointer()), align=4)

    def word_of(code: Any, word: Any) -> Any:
        return v.spread(b.load(b.gep(code, [word])))

    def summed(first: Any, last: Any) -> list[list[Any]]:
        sums = _zeros(b, len(askers))
        with cgutils.for_range(b, last, first) as loop:
            loaded = [targets(loop.index, half) for half in halves]
            for (code, _), slots in zip(askers, sums, strict=True):
                word = word_of(code, loop.index)
                for vector, slot in zip(loaded, slots, strict=True):
                    b.store(v.steps[kind](b.load(slot), vector, word), slot)
        return sums

    if kind in v.narrow:
        (span, widen), sums = v.narrow[kind], _zeros(b, len(askers))
        with cgutils.for_range_slice(b, I64(0), words, I64(span)) as (first, _):
            last = call(b, "llvm.smin.i64", I64, b.add(first, I64(span)), words)
            for slot, part in zip(chain(*sums), chain(*summed(first, last)), strict=True):
                b.store(widen(b.load(slot), b.load(part)), slot)
    else:
        sums = summed(I64(0), words)

    def passing(code: Any, aim: Any, half: int, slot: Any) -> Any:
        def target(side: int) -> Any:
            return targets(b.add(words, I64(side)), half)

        gap = v.gap(kind, b.load(slot), target, lambda k: word_of(code, b.add(words, I64(k))))
        reach, slope = word_of(aim, I64(0)), word_of(aim, I64(1))
        limit = v.floats("fmuladd", slope, v.real(target(ERROR)), reach)
        if kind in (DOT8, SQUARE32):
            limit = b.fmul(limit, limit)
        lanes = b.bitcast(b.fcmp_unordered("<=", gap, limit), ir.IntType(LANES))
        return b.shl(b.zext(lanes, I64), I64(half))

    return [
        b.or_(*(passing(code, aim, half, slot) for half, slot in zip(halves, slots, strict=True)))
        for (code, aim), slots in zip(askers, sums, strict=True)
    ]


def _emit_sift(context: Any, b: Any, signature: Any, args: Any) -> Any:
    kind, words, width, count, *addresses = args
    strip, probes, aims, active, passed = (
        b.inttoptr(address, element.as_pointer())
        for address, element in zip(addresses, (I32, I32, ir.FloatType(), I64, I64), strict=True)
    )
    v = _Sums(context, b)
    start, found = cgutils.alloca_once_value(b, I64(0)), cgutils.alloca_once_value(b, I64(0))

    def tile(sieve: int, first: Any, height: int) -> None:
        rows = [b.load(b.gep(active, [b.add(first, I64(k))])) for k in range(height)]
        askers = [(b.gep(probes, [b.mul(a, width)]), b.gep(aims, [b.add(a, a)])) for a in rows]
        masks = _emit_tile(v, sieve, words, strip, askers)
        with b.if_then(b.icmp_unsigned("!=", functools.reduce(b.or_, masks), I64(0))):
            for a, mask in zip(rows, masks, strict=True):
                b.store(b.or_(b.shl(a, I64(STRIP)), mask), b.gep(passed, [b.load(found)]))
                some = b.zext(b.icmp_unsigned("!=", mask, I64(0)), I64)
                b.store(b.add(b.load(found), some), found)

    for sieve in v.steps:
        with b.if_then(b.icmp_signed("==", kind, I64(sieve))):
            for height in _heights(context):
                first = b.load(start)
                tiles = b.udiv(b.sub(count, first), I64(height))
                b.store(b.add(first, b.mul(tiles, I64(height))), start)
                with cgutils.for_range(b, tiles) as loop:
                    tile(sieve, b.add(first, b.mul(loop.index, I64(height))), height)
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
        function = b.inttoptr(args[0], ir.FunctionType(I64, [I64] * 9).as_pointer())
        return b.call(
            function, [kind, words, width, args[3], *(b.ptrtoint(p, I64) for p in pointers)]
        )

    return types.int64(types.int64, sieve, types.int64, types.int64, arrays), emit
