"""The register tile: a cheap test that rejects nearly all pairs, and never a neighbour.

Targets lie in strips of 32. A strip holds word 0 of each target's code, then word 1, and so on,
so one vector load serves 16 targets. A tile tests up to 8 askers against a strip with all sums
in registers. Numba's loop vectoriser cannot keep such a tile, so it is written as LLVM vector
code, which LLVM lowers to whatever the CPU has.

A code is its words, then side values: the error of the encoding and, for DOT8, a squared length,
a scale and a bias. For sets and counts, the size stands in place of the error, and COUNT8 takes
its own errors off the gap. A pair passes if its gap is at most `reach + slope * error`, where
`reach` and `slope` are the asker's and `error` is the target's.

DOT7 is the fast form of DOT8. All its codes have one scale, so the test needs no floats: a pair
passes if its product, the target's credit and the asker's add up to at least 0. Its codes are
short enough that each half of a span of words can be summed in 16 bits.
"""

import functools
from collections.abc import Callable
from itertools import chain, product
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sublinear_kernels.compiler.intrinsics import call, data_of
from sublinear_kernels.compiler.jit import c_function
from sublinear_kernels.compiler.vectors import (
    FLOATS,
    I32,
    I64,
    LANES,
    WORDS,
    Vectors,
    filled,
    has,
    vector_at,
)

BLOCK_SIZE = 32

SPAN = 64  # words

NONE, DOT8, SQUARE32, SUM8, SUM32, MAX8, MAX32, DIFFER8, XOR, COUNT8, DOT7 = range(11)
ERROR, LENGTH, SCALE, BIAS = range(4)  # the side values
LOST = 1  # the second of COUNT8
CREDIT, HALVES = 2, 4  # of DOT7; from the last on, each span has the biases of its halves


def _heights(context: Any) -> tuple[int, ...]:
    """The tile heights whose sums fit in this CPU's registers."""
    return (8, 3, 1) if has(context, "avx512f") else (2, 1)


class _Sums(Vectors):
    """Each sieve's `step(sums, targets, asker)` on 16 lanes of 32 bits, and its final gap.

    Without the instructions that sum into 32 bits, some steps sum into bytes or shorts. For those,
    `narrow` has the number of words that cannot overflow them, and how to add them to the sums.
    """

    def __init__(self, context: Any, builder: Any) -> None:
        super().__init__(context, builder)
        b, ones = builder, self.ones
        self.steps: dict[int, Callable[[Any, Any, Any], Any]] = {
            DOT8: self.dot,
            DOT7: self.signed_dot if self.arm else self.dot,
            SQUARE32: self.on_floats(lambda s, gap: self.floats("fmuladd", gap, gap, s)),
            SUM32: self.on_floats(lambda s, gap: b.fadd(s, self.floats("fabs", gap))),
            MAX32: self.on_floats(lambda s, gap: self.larger(s, self.floats("fabs", gap))),
            SUM8: lambda s, t, q: self.add_bytes(s, self.byte_gaps(t, q)),
            MAX8: lambda s, t, q: self.bytes("umax", s, self.byte_gaps(t, q)),
            DIFFER8: lambda s, t, q: self.add_bytes(s, self.bytes("umin", b.xor(t, q), ones)),
            XOR: lambda s, t, q: b.add(s, call(b, "llvm.ctpop.v16i32", WORDS, b.xor(t, q))),
        }
        self.narrow: dict[int, tuple[int, Callable[[Any, Any], Any]]] = {}
        self.unbiased = self.avx2 or self.arm  # whether DOT8 multiplies signed bytes
        if self.unbiased:
            self.steps[DOT8] = lambda s, t, q: self.signed_dot(
                s, b.xor(t, filled(WORDS, 0x80808080)), q
            )
        if self.in_shorts:
            self.steps[DOT7], self.narrow[DOT7] = self.short_dot, (SPAN, self.add_shorts)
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
            dot = b.sitofp(sums if self.unbiased else b.sub(sums, asker(BIAS)), FLOATS)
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


def _emit_tile(
    v: _Sums, kind: int, words: Any, strip: Any, askers: list[Any]
) -> tuple[Any, Callable[[], list[Any]]]:
    """Test askers, each a code and an aim. Returns whether any lane passes, and a function that
    emits each asker's 32-bit mask of those that do."""
    b, halves, zero = v.b, range(0, BLOCK_SIZE, LANES), ir.Constant(WORDS, None)

    def targets(word: Any, half: int) -> Any:
        return vector_at(b, strip, b.add(b.mul(word, I64(BLOCK_SIZE)), I64(half)), WORDS)

    def word_of(code: Any, word: Any) -> Any:
        return v.spread(b.load(b.gep(code, [word])))

    def side(k: int) -> Any:
        return b.add(words, I64(k))

    def slots(start: Callable[[Any, Any, int], Any]) -> list[list[Any]]:
        return [
            [cgutils.alloca_once_value(b, start(code, aim, half)) for half in halves]
            for code, aim in askers
        ]

    def summed(first: Any, last: Any, sums: list[list[Any]]) -> list[list[Any]]:
        with cgutils.for_range(b, last, first) as loop:
            loaded = [targets(loop.index, half) for half in halves]
            for (code, _), own in zip(askers, sums, strict=True):
                word = word_of(code, loop.index)
                for vector, slot in zip(loaded, own, strict=True):
                    b.store(v.steps[kind](b.load(slot), vector, word), slot)
        return sums

    def credits(code: Any, aim: Any, half: int) -> Any:
        own = word_of(b.bitcast(aim, I32.as_pointer()), I64(int(kind not in v.narrow)))
        return b.add(targets(side(CREDIT), half), own)

    def start() -> list[list[Any]]:
        return slots(credits if kind == DOT7 else lambda *_: zero)

    def narrow_sums(first: Any, number: Any) -> list[list[Any]]:
        last = call(b, "llvm.smin.i64", I64, b.add(first, I64(v.narrow[kind][0])), words)
        bias = b.add(side(HALVES), number)
        return summed(
            first, last, slots(lambda code, *_: word_of(code, bias) if kind == DOT7 else zero)
        )

    def widen(parts: list[list[Any]]) -> None:
        for slot, part in zip(chain(*sums), chain(*parts), strict=True):
            b.store(v.narrow[kind][1](b.load(slot), b.load(part)), slot)

    if kind in v.narrow:  # the first span goes alone, so that the wide sums take no registers yet
        parts, sums, span = narrow_sums(I64(0), I64(0)), start(), I64(v.narrow[kind][0])
        widen(parts)
        with cgutils.if_unlikely(b, b.icmp_signed(">", words, span)):
            with cgutils.for_range_slice(b, span, words, span) as (first, number):
                widen(narrow_sums(first, b.add(number, I64(1))))
    else:
        sums = summed(I64(0), words, start())

    def passing(code: Any, aim: Any, half: int, total: Any) -> Any:
        if kind == DOT7:
            return b.icmp_signed(">=", total, zero)
        gap = v.gap(kind, total, lambda k: targets(side(k), half), lambda k: word_of(code, side(k)))
        reach, slope = word_of(aim, I64(0)), word_of(aim, I64(1))
        limit = v.floats("fmuladd", slope, v.real(targets(side(ERROR), half)), reach)
        return b.fcmp_unordered(
            "<=", gap, b.fmul(limit, limit) if kind in (DOT8, SQUARE32) else limit
        )

    def as_bits(lanes: Any, half: int) -> Any:
        return b.shl(b.zext(b.bitcast(lanes, ir.IntType(LANES)), I64), I64(half))

    def masks() -> list[Any]:
        places = zip(product(askers, halves), totals, strict=True)
        bits = [
            as_bits(passing(code, aim, half, total), half) for ((code, aim), half), total in places
        ]
        return list(map(b.or_, bits[::2], bits[1::2]))

    totals = [b.load(slot) for slot in chain(*sums)]
    if kind == DOT7:
        return as_bits(passing(None, None, 0, functools.reduce(b.and_, totals)), 0), masks
    return functools.reduce(b.or_, made := masks()), lambda: made


def _emit_sift(kind: int, context: Any, b: Any, signature: Any, args: Any) -> Any:
    words, width, count, *addresses = args
    strip, query_codes, aims, active, passed = (
        b.inttoptr(address, element.as_pointer())
        for address, element in zip(addresses, (I32, I32, ir.FloatType(), I64, I64), strict=True)
    )
    v, start, found = _Sums(context, b), I64(0), cgutils.alloca_once_value(b, I64(0))

    def tile(first: Any, height: int) -> None:
        rows = [b.load(b.gep(active, [b.add(first, I64(k))])) for k in range(height)]
        askers = [(b.gep(query_codes, [b.mul(a, width)]), b.gep(aims, [b.add(a, a)])) for a in rows]
        lanes, masks = _emit_tile(v, kind, words, strip, askers)
        with cgutils.if_unlikely(b, b.icmp_unsigned("!=", lanes, I64(0))):
            for a, mask in zip(rows, masks(), strict=True):
                b.store(b.or_(b.shl(a, I64(BLOCK_SIZE)), mask), b.gep(passed, [b.load(found)]))
                some = b.zext(b.icmp_unsigned("!=", mask, I64(0)), I64)
                b.store(b.add(b.load(found), some), found)

    for height in _heights(context):
        tiles = b.udiv(b.sub(count, start), I64(height))
        with cgutils.for_range(b, tiles) as loop:
            tile(b.add(start, b.mul(loop.index, I64(height))), height)
        start = b.add(start, b.mul(tiles, I64(height)))
    return b.load(found)


SIGNATURE = types.int64(*[types.int64] * 8)


def tiles_of(kind: int) -> Callable[..., int]:
    """The tiles of one sieve, as a function of numbers and addresses for Numba to compile."""

    @intrinsic
    def tiles(typing, words, width, count, strip, query_codes, aims, active, passed):  # type: ignore[no-untyped-def]
        return SIGNATURE, functools.partial(_emit_sift, kind)

    def function(words, width, count, strip, query_codes, aims, active, passed):  # type: ignore[no-untyped-def]
        return tiles(words, width, count, strip, query_codes, aims, active, passed)

    function.__qualname__ = f"tiles_{kind}"  # names its symbol and its file in the cache
    return function


@functools.cache
def prefilter_function(kind: int) -> Any:
    """Those tiles as a C function. Kernels call its `address`, so it compiles only once."""
    return c_function(tiles_of(kind), SIGNATURE)


@intrinsic
def apply_prefilter(
    typing: Any, address: Any, quantizer: Any, at: Any, count: Any, arrays: Any
) -> Any:
    """Test `count` askers on the strip that starts at place `at`.

    `arrays` are the strips, `query_codes`, `aims`, `active` (rows of those two) and `passed`.
    It lists in `passed` each `asker << 32 | lanes` that has a lane, and returns how many there are.
    """

    def emit(context: Any, b: Any, signature: Any, args: Any) -> Any:
        values = cgutils.unpack_tuple(b, args[4])
        pointers = [data_of(context, b, *pair) for pair in zip(arrays, values, strict=True)]
        width = b.extract_value(context.make_array(arrays[1])(context, b, values[1]).shape, 1)
        pointers[0] = b.gep(pointers[0], [b.mul(args[2], width)])
        words = b.extract_value(args[1], quantizer.fields.index("words"))
        function = b.inttoptr(args[0], ir.FunctionType(I64, [I64] * 8).as_pointer())
        return b.call(function, [words, width, args[3], *(b.ptrtoint(p, I64) for p in pointers)])

    return types.int64(types.int64, quantizer, types.int64, types.int64, arrays), emit
