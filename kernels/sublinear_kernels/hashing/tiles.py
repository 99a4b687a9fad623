"""The inner loops of LSH as LLVM vector code: random projection, and comparing sketches.

Throughout, `b` is the LLVM IR builder, and `v` emits the operations of `compiler/vectors.py`.
"""

from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sublinear_kernels.compiler.intrinsics import call, data_of, emit_prefetch
from sublinear_kernels.compiler.products import ROWS, emit_products
from sublinear_kernels.compiler.vectors import (
    I32,
    I64,
    LANES,
    WORDS,
    Vectors,
    filled,
    has_feature,
    load_vector,
)

SEGMENT_WORDS = 4  # the 64-bit words in a segment of a sketch, and so in the sketch prefix
BITMAP_WORDS = 8  # the 64-bit words in a bitmap, which has a bit for each of 512 database points
MAX_LIMIT = 15  # `match_bitmaps` has a loop for each `limit // 4`

_PREFETCH_DISTANCE = 40  # entries
_LONGS = ir.VectorType(I64, 8)
_NIBBLE_POPCOUNTS = [0x02010100, 0x03020201, 0x03020201, 0x04030302]  # byte k is popcount(k)


@intrinsic
def bin_parities(typing: Any, rows: Any, matrix: Any, out: Any) -> Any:
    """Bit `j` of `out[r]` becomes the parity of `floor(rows[r] @ matrix[:-1, j] + matrix[-1, j])`.

    `rows` has `ROWS` rows and `matrix` 64 columns, all float32. `out` is uint64.
    """

    def emit(context: Any, b: Any, signature: Any, args: Any) -> Any:
        v = Vectors(context, b)
        words = [I64(0)] * ROWS
        for r, column, projections in emit_products(context, b, signature, args, 64):
            bins = b.fptosi(v.floats("floor", projections), WORDS)
            is_odd = b.trunc(bins, ir.VectorType(ir.IntType(1), LANES))
            bits = b.zext(b.bitcast(is_odd, ir.IntType(LANES)), I64)
            words[r] = b.or_(words[r], b.shl(bits, I64(column)))
        for r, word in enumerate(words):
            b.store(word, b.gep(data_of(context, b, out, args[2]), [I64(r)]))

    return types.void(rows, matrix, out), emit


def _broadcast(b: Any, word: Any) -> Any:
    vector = b.insert_element(ir.Constant(_LONGS, None), word, I32(0))
    return b.shuffle_vector(vector, vector, filled(ir.VectorType(I32, 8), 0))


def _hamming(v: Vectors, context: Any, query_words: list[Any], db_words: list[Any]) -> Any:
    """In each 64-bit lane, the Hamming distance between a query point and the database point."""
    b = v.b
    total = ir.Constant(_LONGS, None)
    # An x86 CPU without a vector popcount counts by byte, and adds the bytes up once at the end.
    by_byte = has_feature(context, "avx2") and not v.has_popcount
    for query_word, db_word in zip(query_words, db_words, strict=True):
        if v.avx2:
            counts = _hamming_by_nibbles(v, query_word, db_word)
        elif by_byte:
            counts = b.bitcast(v.bytes("ctpop", b.xor(query_word, db_word)), _LONGS)
        else:
            counts = call(b, "llvm.ctpop.v8i64", _LONGS, b.xor(query_word, db_word))
        total = b.add(total, counts)
    if by_byte:
        zero = ir.Constant(WORDS, None)
        return b.bitcast(v.by_halves("psad.bw", 8, 64, b.bitcast(total, WORDS), zero), _LONGS)
    return total


def _hamming_by_nibbles(v: Vectors, query_word: Any, db_word: Any) -> Any:
    """The number of differing bits in each byte, by table look-up, for AVX2.

    Each side is split into nibbles before the XOR, so that one split serves many pairs.
    """
    b = v.b

    def nibbles(word: Any, shift: int) -> Any:
        shifted = b.lshr(b.bitcast(word, WORDS), filled(WORDS, shift))
        masked = b.and_(shifted, filled(WORDS, 0x0F0F0F0F))
        # Averaging with itself changes nothing, but keeps LLVM from moving the split past the XOR.
        return v.by_halves("pavg.b", 8, 8, masked, masked)

    counts = []
    for shift in 0, 4:
        diff = b.xor(nibbles(query_word, shift), nibbles(db_word, shift))
        counts.append(v.by_halves("pshuf.b", 8, 8, WORDS(_NIBBLE_POPCOUNTS * 4), diff))
    return b.bitcast(b.add(*counts), _LONGS)


@intrinsic
def match_prefixes(
    typing: Any,
    query_prefixes: Any,
    lane_ends: Any,
    prefixes: Any,
    entries: Any,
    offsets: Any,
    limit: Any,
    out: Any,
) -> Any:
    """List the entries whose sketch prefix is within `limit` bits of that of some query point.

    `offsets` is the (start, end) of the entries to compare. `query_prefixes[w, lane]` is word `w`
    of the query point in a lane, which matches only at offsets below the int32 `lane_ends[lane]`.
    An entry's prefix is `prefixes[entry >> 1]`, of one word or of `SEGMENT_WORDS`.

    Each match is written to `out` as `offset << LANES | mask of lanes`, until `out` is full.
    Returns the offset reached and the number of matches.
    """

    def emit(context: Any, b: Any, signature: Any, args: Any) -> Any:
        v = Vectors(context, b)
        start, end = cgutils.unpack_tuple(b, args[4])
        query_data, ends_data, prefix_data, entry_data = (
            data_of(context, b, signature.args[k], args[k]) for k in range(4)
        )
        width = b.extract_value(context.make_array(prefixes)(context, b, args[2]).shape, 1)
        last_offset = b.sub(context.make_array(entries)(context, b, args[3]).nitems, I64(1))
        matches = context.make_array(out)(context, b, args[6])
        reached = cgutils.alloca_once_value(b, end)
        count = cgutils.alloca_once_value(b, I64(0))
        ends = load_vector(b, ends_data, I64(0), WORDS)
        limits = v.broadcast(b.trunc(args[5], I32))

        def prefix_at(offset: Any, n_words: int) -> Any:
            pos = b.lshr(b.zext(b.load(b.gep(entry_data, [offset])), I64), I64(1))
            return b.gep(prefix_data, [b.mul(pos, I64(n_words))])

        def emit_loop(n_words: int) -> None:
            # A vector holds eight 64-bit words, so the lanes are compared in two halves.
            halves = [
                [load_vector(b, query_data, I64(w * LANES + half), _LONGS) for w in range(n_words)]
                for half in range(0, LANES, 8)
            ]
            with cgutils.for_range(b, end, start) as loop:
                offset = loop.index
                ahead = b.add(offset, I64(_PREFETCH_DISTANCE))
                ahead = call(b, "llvm.smin.i64", I64, ahead, last_offset)
                emit_prefetch(b, prefix_at(ahead, n_words))

                prefix = prefix_at(offset, n_words)
                db_words = [_broadcast(b, b.load(b.gep(prefix, [I64(w)]))) for w in range(n_words)]
                by_half = [_hamming(v, context, half, db_words) for half in halves]
                low_32_bits = WORDS(list(range(0, 2 * LANES, 2)))
                distances = b.shuffle_vector(*(b.bitcast(x, WORDS) for x in by_half), low_32_bits)
                in_range = b.icmp_signed(">", ends, v.broadcast(b.trunc(offset, I32)))
                is_match = b.and_(in_range, b.icmp_signed("<=", distances, limits))
                lanes = b.zext(b.bitcast(is_match, ir.IntType(LANES)), I64)

                # Branch-free: always store, and advance the count only if some lane matched.
                match = b.or_(b.shl(offset, I64(LANES)), lanes)
                b.store(match, b.gep(matches.data, [b.load(count)]))
                any_lane = b.zext(b.icmp_unsigned("!=", lanes, I64(0)), I64)
                b.store(b.add(b.load(count), any_lane), count)
                with cgutils.if_unlikely(b, b.icmp_signed("==", b.load(count), matches.nitems)):
                    b.store(b.add(offset, I64(1)), reached)
                    loop.do_break()

        with b.if_else(b.icmp_signed("==", width, I64(SEGMENT_WORDS))) as branches:
            for branch, n_words in zip(branches, (SEGMENT_WORDS, 1), strict=True):
                with branch:
                    emit_loop(n_words)
        return context.make_tuple(b, signature.return_type, [b.load(reached), b.load(count)])

    pair = types.UniTuple(types.int64, 2)
    return pair(query_prefixes, lane_ends, prefixes, entries, pair, types.int64, out), emit


def _full_adder(context: Any, b: Any, x: Any, y: Any, z: Any) -> tuple[Any, Any]:
    """The parity and the majority of each three bits. With AVX-512, each is a truth table."""
    if has_feature(context, "avx512f"):
        ternary = partial(call, b, "llvm.x86.avx512.pternlog.q.512", _LONGS, x, y, z)
        return ternary(I32(0b10010110)), ternary(I32(0b11101000))
    odd = b.xor(y, z)
    return b.xor(x, odd), b.or_(b.and_(y, z), b.and_(x, odd))


@intrinsic
def transpose_bits(typing: Any, words: Any, column: Any) -> Any:
    """Transpose the matrix of 64 by 64 bits in each of `BITMAP_WORDS` columns of `words[:64]`.

    It swaps the off-diagonal quarters, then theirs, and so on. Eight rows stay in registers for
    three of those steps.
    """

    def emit(context: Any, b: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(words)(context, b, args[0])
        width = b.extract_value(array.shape, 1)
        for step, stride in (8, 1), (1, 8):  # between the eight rows, and between such groups
            with cgutils.for_range(b, I64(8)) as loop:
                rows = [b.add(b.mul(loop.index, I64(stride)), I64(step * k)) for k in range(8)]
                offsets = [b.add(b.mul(row, width), args[1]) for row in rows]
                vectors = [load_vector(b, array.data, offset, _LONGS) for offset in offsets]
                for distance in 4, 2, 1:
                    size = filled(_LONGS, step * distance)
                    mask = filled(_LONGS, (2**64 - 1) // (2 ** (step * distance) + 1))
                    for k in (k for k in range(8) if not k & distance):
                        upper = vectors[k]
                        lower = vectors[k + distance]
                        swapped = b.and_(b.xor(b.lshr(upper, size), lower), mask)
                        vectors[k] = b.xor(upper, b.shl(swapped, size))
                        vectors[k + distance] = b.xor(lower, swapped)
                for offset, vector in zip(offsets, vectors, strict=True):
                    pointer = b.bitcast(b.gep(array.data, [offset]), _LONGS.as_pointer())
                    b.store(vector, pointer, align=8)

    return types.void(words, types.int64), emit


@intrinsic
def match_bitmaps(
    typing: Any, bitmaps: Any, selected: Any, start: Any, limit: Any, matches: Any, candidates: Any
) -> Any:
    """Find the points of a block that differ from a query point in at most `limit` pairs of bits.

    Row `q` of `selected` has the uint16 offsets of the bitmaps of query point `q`. They come in
    a multiple of four pairs, each of a bit that is 1 in its sketch and a bit that is 0.

    Each query point from `start` on that has any candidate is written to `matches`, until that is
    full, as `q << BITMAP_WORDS | mask`. The same row of `candidates` gets their bitmap, and `mask`
    marks its non-zero words. Returns the query point reached and the number of matches.
    """

    def emit(context: Any, b: Any, signature: Any, args: Any) -> Any:
        bitmap_data = data_of(context, b, bitmaps, args[0])
        offsets = context.make_array(selected)(context, b, args[1])
        n_queries, n_selected = cgutils.unpack_tuple(b, offsets.shape)
        out = context.make_array(matches)(context, b, args[4])
        out_bitmaps = b.bitcast(data_of(context, b, candidates, args[5]), _LONGS.as_pointer())
        reached = cgutils.alloca_once_value(b, n_queries)
        count = cgutils.alloca_once_value(b, I64(0))
        # Each database point has a counter that starts at the limit, and falls by one for each
        # pair that differs. The counters are bit-sliced, with a vector for each of two low digits.
        low_digits = [_broadcast(b, b.neg(b.and_(b.lshr(args[3], I64(k)), I64(1)))) for k in (0, 1)]
        ones, twos = (cgutils.alloca_once(b, _LONGS) for _ in low_digits)

        def bitmap_at(row: Any, k: int) -> Any:
            """Loads limit the speed, so one load gets four offsets."""
            four = b.load(b.bitcast(b.gep(row, [I64(k - k % 4)]), I64.as_pointer()))
            offset = b.and_(b.lshr(four, I64(k % 4 * 16)), I64(0xFFFF))
            return load_vector(b, bitmap_data, offset, _LONGS)

        def subtract(digit: Any, x: Any, y: Any) -> Any:
            """Each 0 in `x` or `y` subtracts one. A result of 0 borrows."""
            parity, majority = _full_adder(context, b, b.load(digit), x, y)
            b.store(parity, digit)
            return majority

        def passing(row: Any, n_fours: int) -> Any:
            """The points whose counters borrow from the `twos` at most `n_fours` times."""
            b.store(low_digits[0], ones)
            b.store(low_digits[1], twos)
            at_most = [cgutils.alloca_once_value(b, filled(_LONGS, -1)) for _ in range(n_fours + 1)]
            with cgutils.for_range_slice(b, I64(0), n_selected, I64(8)) as (first, _):
                pairs = b.gep(row, [first])
                agree = [
                    b.and_(bitmap_at(pairs, k), b.not_(bitmap_at(pairs, k + 1)))
                    for k in (0, 2, 4, 6)
                ]
                carry = subtract(twos, subtract(ones, *agree[:2]), subtract(ones, *agree[2:]))
                for k in range(n_fours, -1, -1):
                    stays = b.or_(carry, b.load(at_most[k - 1])) if k else carry
                    b.store(b.and_(b.load(at_most[k]), stays), at_most[k])
            return b.load(at_most[-1])

        for n_fours in range(MAX_LIMIT // 4 + 1):
            is_chosen = b.icmp_signed("==", b.lshr(args[3], I64(2)), I64(n_fours))
            with b.if_then(is_chosen), cgutils.for_range(b, n_queries, args[2]) as loop:
                passed = passing(b.gep(offsets.data, [b.mul(loop.index, n_selected)]), n_fours)
                # Branch-free: always store, and advance the count only if there is a candidate.
                is_nonzero = b.icmp_unsigned("!=", passed, filled(_LONGS, 0))
                mask = b.zext(b.bitcast(is_nonzero, ir.IntType(BITMAP_WORDS)), I64)
                slot = b.load(count)
                b.store(passed, b.gep(out_bitmaps, [slot]), align=8)
                b.store(b.or_(b.shl(loop.index, I64(BITMAP_WORDS)), mask), b.gep(out.data, [slot]))
                b.store(b.add(slot, b.zext(b.icmp_unsigned("!=", mask, I64(0)), I64)), count)
                with cgutils.if_unlikely(b, b.icmp_signed("==", b.load(count), out.nitems)):
                    b.store(b.add(loop.index, I64(1)), reached)
                    loop.do_break()
        return context.make_tuple(b, signature.return_type, [b.load(reached), b.load(count)])

    pair = types.UniTuple(types.int64, 2)
    return pair(bitmaps, selected, types.int64, types.int64, matches, candidates), emit
