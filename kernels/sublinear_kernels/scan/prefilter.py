"""The prefilter: a SIMD test on short codes that rejects nearly all pairs, but never a neighbour.

A code is `n_words` 32-bit words of quantised data, followed by a few side values. The words hold
four bytes each for the kinds that end in 7 or 8, a float32 for those that end in 32, and 32 bits
for XOR. `codes.py` makes the codes, and shows for each kind why no neighbour is rejected.

    kind              code distance                        side values
    DOT8              Euclidean, from a dot product        ERROR, SQUARED_NORM, SCALE, BIAS
    DOT7              the same, in integers only           ERROR, SQUARED_NORM, DB_TERM, BIAS,
                                                           and SPAN_BIASES for each span
    SQUARE32          Euclidean                            ERROR
    SUM8, SUM32       Manhattan                            ERROR
    MAX8, MAX32       Chebyshev                            ERROR
    DIFFER8           the number of bytes that differ      ERROR, which is 0
    XOR               the number of bits that differ       SIZE
    COUNT8            Manhattan, less both COUNT_ERRORs    SIZE, COUNT_ERROR

Each query point has a threshold of two numbers, and a pair passes if

    code distance <= intercept + slope * (the database point's ERROR or SIZE).

DOT7 rearranges this as `dot product + DB_TERM + the query's term >= 0`.

Database codes are interleaved in blocks of 32: word 0 of each code, then word 1 of each, and so on
through the side values. One vector load thus fetches the same word of 16 codes. A tile compares up
to 8 query points with a block, and keeps all its sums in registers. Numba's loop vectoriser cannot
do that, so tiles are emitted as LLVM vector code. As in `compiler/vectors.py`, `b` is the builder.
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
    has_feature,
    load_vector,
)

BLOCK_SIZE = 32
SPAN_WORDS = 64  # a span is a run of this many words, over which DOT7 can sum in 16 bits

NONE, DOT8, SQUARE32, SUM8, SUM32, MAX8, MAX32, DIFFER8, XOR, COUNT8, DOT7 = range(11)

# The offsets of the side values, counted from the end of a code's words.
ERROR = 0  # bounds the distance between the code and the vector that it stands for
SIZE = 0  # the size of a set, or the total of a row of counts
SQUARED_NORM = 1
COUNT_ERROR = 1  # the ERROR of COUNT8, whose first side value is taken
SCALE = 2
DB_TERM = 2
BIAS = 3  # how much a query's dot products gain because database bytes are stored unsigned
SPAN_BIASES = 4  # from here on, a word for each span: the negated BIAS of each half, as two shorts

Step = Callable[[Any, Any, Any], Any]  # (sums, database words, query word) -> sums
Slots = list[list[Any]]  # a vector variable for each query point and each half of the block


def _tile_heights(context: Any) -> tuple[int, ...]:
    """The numbers of query points in a tile, from the most whose sums fit in registers to 1."""
    return (8, 3, 1) if has_feature(context, "avx512f") else (2, 1)


class _CodeDistances(Vectors):
    """Emits the distances between one query code and 16 database codes, for each kind of code.

    `steps[kind]` adds one word to the sums. Where the CPU lacks an instruction that sums into 32
    bits, a step sums into the bytes or shorts of each lane instead. `narrow[kind]` then has the
    number of words that cannot overflow those, and the function that adds them to 32-bit sums.
    """

    def __init__(self, context: Any, builder: Any) -> None:
        super().__init__(context, builder)
        b = builder

        def unequal_bytes(x: Any, y: Any) -> Any:
            return self.bytes("umin", b.xor(x, y), self.byte_ones)

        # In these steps `s` is the sums, `x` the database words and `y` the query word.
        self.steps: dict[int, Step] = {
            DOT8: self.dot,
            DOT7: self.signed_dot if self.arm else self.dot,
            SQUARE32: self._float_step(lambda s, diff: self.floats("fmuladd", diff, diff, s)),
            SUM32: self._float_step(lambda s, diff: b.fadd(s, self.floats("fabs", diff))),
            MAX32: self._float_step(lambda s, diff: self.float_max(s, self.floats("fabs", diff))),
            SUM8: lambda s, x, y: self.add_bytes(s, self.byte_differences(x, y)),
            MAX8: lambda s, x, y: self.bytes("umax", s, self.byte_differences(x, y)),
            DIFFER8: lambda s, x, y: self.add_bytes(s, unequal_bytes(x, y)),
            XOR: lambda s, x, y: b.add(s, call(b, "llvm.ctpop.v16i32", WORDS, b.xor(x, y))),
        }
        self.narrow: dict[int, tuple[int, Callable[[Any, Any], Any]]] = {}
        # On these CPUs DOT8 makes the database bytes signed again, and so needs no BIAS.
        self.signed_dot8 = self.avx2 or self.arm
        if self.signed_dot8:
            sign_bits = filled(WORDS, 0x80808080)
            self.steps[DOT8] = lambda s, x, y: self.signed_dot(s, b.xor(x, sign_bits), y)
        if self.uses_short_dot:
            self.steps[DOT7] = self.short_dot
            self.narrow[DOT7] = SPAN_WORDS, self.add_shorts
        if not self.vnni:
            self.steps[SUM8] = lambda s, x, y: b.add(
                s, self.sum_byte_pairs(self.byte_differences(x, y))
            )
            self.narrow[SUM8] = 64, self.add_shorts  # a word adds at most 2 * 255 to a short
            self.steps[DIFFER8] = lambda s, x, y: b.add(s, unequal_bytes(x, y))
            self.narrow[DIFFER8] = 255, self.add_bytes  # a word adds at most 1 to a byte
        if not self.has_popcount:
            self.steps[XOR] = lambda s, x, y: b.add(s, self.bytes("ctpop", b.xor(x, y)))
            self.narrow[XOR] = 31, self.add_bytes  # a word adds at most 8 to a byte
        self.steps[COUNT8] = self.steps[SUM8]
        if SUM8 in self.narrow:
            self.narrow[COUNT8] = self.narrow[SUM8]

    def _float_step(self, update: Callable[[Any, Any], Any]) -> Step:
        """The step that applies `update(sums, difference)` to words that hold floats."""

        def step(sums: Any, x: Any, y: Any) -> Any:
            sums = self.as_floats(sums)
            difference = self.b.fsub(self.as_floats(x), self.as_floats(y))
            return self.b.bitcast(update(sums, difference), WORDS)

        return step

    def finish(self, kind: int, sums: Any, db_side: Callable, query_side: Callable) -> Any:
        """Turn the sums into float32 code distances, which are squared for DOT8 and SQUARE32.

        `db_side` and `query_side` load a side value, given its offset.
        """
        b = self.b

        def both_sides(offset: int) -> tuple[Any, Any]:
            return self.as_floats(db_side(offset)), self.as_floats(query_side(offset))

        if kind == DOT8:  # |x - y|**2 = |x|**2 + |y|**2 - 2 x.y
            dot = b.sitofp(sums if self.signed_dot8 else b.sub(sums, query_side(BIAS)), FLOATS)
            scale = b.fmul(*both_sides(SCALE))
            squared_norms = b.fadd(*both_sides(SQUARED_NORM))
            return self.floats("fmuladd", b.fneg(dot), scale, squared_norms)
        if kind == COUNT8:
            errors = b.fadd(*both_sides(COUNT_ERROR))
            return b.fsub(b.sitofp(sums, FLOATS), errors)
        if kind == MAX8:  # take the largest of each lane's four bytes
            for shift in (16, 8):
                sums = self.bytes("umax", sums, b.lshr(sums, filled(WORDS, shift)))
            sums = b.and_(sums, filled(WORDS, 255))
        return self.as_floats(sums) if kind in (SQUARE32, SUM32, MAX32) else b.sitofp(sums, FLOATS)


def _emit_tile(
    v: _CodeDistances, kind: int, n_words: Any, block: Any, query_points: list[Any]
) -> tuple[Any, Callable[[], list[Any]]]:
    """Emit the test of a block against query points, each given as pointers `(code, threshold)`.

    Returns an integer that is nonzero if any pair passes, and a function that emits each query
    point's 32-bit mask of passing lanes. The caller needs those masks only rarely.
    """
    b = v.b
    halves = range(0, BLOCK_SIZE, LANES)  # the first lane of each vector in a block
    zero = ir.Constant(WORDS, None)

    def load_db(word: Any, half: int) -> Any:
        return load_vector(b, block, b.add(b.mul(word, I64(BLOCK_SIZE)), I64(half)), WORDS)

    def broadcast(pointer: Any, offset: Any) -> Any:
        return v.broadcast(b.load(b.gep(pointer, [offset])))

    def side(offset: int) -> Any:
        return b.add(n_words, I64(offset))

    def new_slots(initial_value: Callable[[Any, Any, int], Any]) -> Slots:
        return [
            [cgutils.alloca_once_value(b, initial_value(code, threshold, half)) for half in halves]
            for code, threshold in query_points
        ]

    def accumulate(first_word: Any, end_word: Any, sums: Slots) -> Slots:
        """The inner loop: each database word is loaded once for all the query points."""
        with cgutils.for_range(b, end_word, first_word) as loop:
            db_words = [load_db(loop.index, half) for half in halves]
            for (code, _), slots in zip(query_points, sums, strict=True):
                query_word = broadcast(code, loop.index)
                for db_word, slot in zip(db_words, slots, strict=True):
                    b.store(v.steps[kind](b.load(slot), db_word, query_word), slot)
        return sums

    def initial_sum(code: Any, threshold: Any, half: int) -> Any:
        """DOT7 starts from the terms of both points, so that only the final sign matters."""
        if kind != DOT7:
            return zero
        column = 0 if kind in v.narrow else 1  # narrow sums remove the BIAS themselves
        query_term = broadcast(b.bitcast(threshold, I32.as_pointer()), I64(column))
        return b.add(load_db(side(DB_TERM), half), query_term)

    if kind in v.narrow:
        span_words, widen = v.narrow[kind]

        def sum_span(first_word: Any, span: Any) -> Slots:
            end_word = call(b, "llvm.smin.i64", I64, b.add(first_word, I64(span_words)), n_words)
            biases = b.add(side(SPAN_BIASES), span)
            slots = new_slots(lambda code, *_: broadcast(code, biases) if kind == DOT7 else zero)
            return accumulate(first_word, end_word, slots)

        def add_span(sums: Slots, span_sums: Slots) -> None:
            for slot, span_slot in zip(chain(*sums), chain(*span_sums), strict=True):
                b.store(widen(b.load(slot), b.load(span_slot)), slot)

        # Most codes have one span. Summing it before the 32-bit sums exist saves their registers.
        first_span_sums = sum_span(I64(0), I64(0))
        sums = new_slots(initial_sum)
        add_span(sums, first_span_sums)
        stride = I64(span_words)
        with cgutils.if_unlikely(b, b.icmp_signed(">", n_words, stride)):
            with cgutils.for_range_slice(b, stride, n_words, stride) as (first_word, iteration):
                add_span(sums, sum_span(first_word, b.add(iteration, I64(1))))
    else:
        sums = accumulate(I64(0), n_words, new_slots(initial_sum))

    def passes(code: Any, threshold: Any, half: int, total: Any) -> Any:
        if kind == DOT7:
            return b.icmp_signed(">=", total, zero)
        dist = v.finish(
            kind,
            total,
            db_side=lambda offset: load_db(side(offset), half),
            query_side=lambda offset: broadcast(code, side(offset)),
        )
        intercept = broadcast(threshold, I64(0))
        slope = broadcast(threshold, I64(1))
        limit = v.floats("fmuladd", slope, v.as_floats(load_db(side(ERROR), half)), intercept)
        if kind in (DOT8, SQUARE32):
            limit = b.fmul(limit, limit)
        return b.fcmp_unordered("<=", dist, limit)  # NaN passes

    def as_bits(lanes: Any, half: int) -> Any:
        return b.shl(b.zext(b.bitcast(lanes, ir.IntType(LANES)), I64), I64(half))

    def emit_masks() -> list[Any]:
        vectors = zip(product(query_points, halves), totals, strict=True)
        half_masks = [
            as_bits(passes(code, threshold, half, total), half)
            for ((code, threshold), half), total in vectors
        ]
        return list(map(b.or_, half_masks[::2], half_masks[1::2]))

    totals = [b.load(slot) for slot in chain(*sums)]
    if kind == DOT7:  # the AND of the totals is negative only if all of them are
        combined = functools.reduce(b.and_, totals)
        return as_bits(b.icmp_signed(">=", combined, zero), half=0), emit_masks
    masks = emit_masks()
    return functools.reduce(b.or_, masks), lambda: masks


def _emit_prefilter(kind: int, context: Any, b: Any, signature: Any, args: Any) -> Any:
    """Emit the function behind `apply_prefilter`. It covers the active requests with tiles."""
    n_words, code_width, n_active, *addresses = args
    block, query_codes, thresholds, active, passed = (
        b.inttoptr(address, element.as_pointer())
        for address, element in zip(addresses, (I32, I32, ir.FloatType(), I64, I64), strict=True)
    )
    v = _CodeDistances(context, b)
    n_done = I64(0)
    n_passed = cgutils.alloca_once_value(b, I64(0))

    def tile(first: Any, height: int) -> None:
        requests = [b.load(b.gep(active, [b.add(first, I64(k))])) for k in range(height)]
        query_points = [
            (b.gep(query_codes, [b.mul(q, code_width)]), b.gep(thresholds, [b.add(q, q)]))
            for q in requests
        ]
        any_passed, emit_masks = _emit_tile(v, kind, n_words, block, query_points)
        with cgutils.if_unlikely(b, b.icmp_unsigned("!=", any_passed, I64(0))):
            for q, mask in zip(requests, emit_masks(), strict=True):
                # Branch-free: always write the entry, and count it only if it has a lane.
                entry = b.or_(b.shl(q, I64(BLOCK_SIZE)), mask)
                b.store(entry, b.gep(passed, [b.load(n_passed)]))
                has_lane = b.zext(b.icmp_unsigned("!=", mask, I64(0)), I64)
                b.store(b.add(b.load(n_passed), has_lane), n_passed)

    for height in _tile_heights(context):
        n_tiles = b.udiv(b.sub(n_active, n_done), I64(height))
        with cgutils.for_range(b, n_tiles) as loop:
            tile(b.add(n_done, b.mul(loop.index, I64(height))), height)
        n_done = b.add(n_done, b.mul(n_tiles, I64(height)))
    return b.load(n_passed)


SIGNATURE = types.int64(*[types.int64] * 8)


def make_prefilter(kind: int) -> Callable[..., int]:
    """One kind's prefilter, as a function of three counts and five addresses for Numba."""

    @intrinsic
    def tiles(typing, n_words, width, n_active, block, query_codes, thresholds, active, passed):  # type: ignore[no-untyped-def]
        return SIGNATURE, functools.partial(_emit_prefilter, kind)

    def function(n_words, width, n_active, block, query_codes, thresholds, active, passed):  # type: ignore[no-untyped-def]
        return tiles(n_words, width, n_active, block, query_codes, thresholds, active, passed)

    function.__qualname__ = f"tiles_{kind}"  # names its symbol and its file in the cache
    return function


@functools.cache
def prefilter_function(kind: int) -> Any:
    """One kind's prefilter as a C function. Kernels call its `address`, so it compiles once."""
    return c_function(make_prefilter(kind), SIGNATURE)


@intrinsic
def apply_prefilter(
    typing: Any, address: Any, quantizer: Any, block_start: Any, n_active: Any, arrays: Any
) -> Any:
    """Test the requests `active[:n_active]` against the block at position `block_start`.

    `arrays` is `(db_codes, query_codes, thresholds, active, passed)`. For each request `q` with a
    pair that passes, `passed` gets an entry `q << BLOCK_SIZE | lanes`, where `lanes` has a bit for
    each such database point. Returns the number of entries.
    """

    def emit(context: Any, b: Any, signature: Any, args: Any) -> Any:
        function_address, quantizer_value, pos, count, array_tuple = args
        values = cgutils.unpack_tuple(b, array_tuple)
        pointers = [data_of(context, b, *pair) for pair in zip(arrays, values, strict=True)]
        query_codes = context.make_array(arrays[1])(context, b, values[1])
        code_width = b.extract_value(query_codes.shape, 1)
        pointers[0] = b.gep(pointers[0], [b.mul(pos, code_width)])  # the block
        n_words = b.extract_value(quantizer_value, quantizer.fields.index("words"))
        function = b.inttoptr(function_address, ir.FunctionType(I64, [I64] * 8).as_pointer())
        addresses = [b.ptrtoint(pointer, I64) for pointer in pointers]
        return b.call(function, [n_words, code_width, count, *addresses])

    return types.int64(types.int64, quantizer, types.int64, types.int64, arrays), emit
