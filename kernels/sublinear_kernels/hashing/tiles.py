"""The two inner loops of hashing, as LLVM vector code."""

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
    has,
    vector_at,
)

HEAD = 4  # the words of a sketch that are compared first

_AHEAD = 40  # places
_LONGS = ir.VectorType(I64, 8)


@intrinsic
def slab_parities(typing: Any, rows: Any, planes: Any, out: Any) -> Any:
    """Bit `j` of `out[r]` becomes the parity of `floor(rows[r] @ planes[:-1, j] + planes[-1, j])`.

    `rows` has `ROWS` rows and `planes` 64 columns, all float32. `out` is uint64.
    """

    def emit(context: Any, b: Any, signature: Any, args: Any) -> Any:
        v, words = Vectors(context, b), [I64(0)] * ROWS
        for r, column, sums in emit_products(context, b, signature, args, 64):
            slab = b.fptosi(v.floats("floor", sums), WORDS)
            odd = b.trunc(slab, ir.VectorType(ir.IntType(1), LANES))
            odd = b.zext(b.bitcast(odd, ir.IntType(LANES)), I64)
            words[r] = b.or_(words[r], b.shl(odd, I64(column)))
        for r, word in enumerate(words):
            b.store(word, b.gep(data_of(context, b, out, args[2]), [I64(r)]))

    return types.void(rows, planes, out), emit


def _differing(v: Vectors, context: Any, askers: list[Any], target: list[Any]) -> Any:
    """In each 64-bit lane, the bits in which the askers' words differ from the target's."""
    b, total = v.b, ir.Constant(_LONGS, None)
    in_bytes = has(context, "avx2") and not v.counts_words
    for one, other in zip(askers, target, strict=True):
        if v.avx2:
            counts = _by_nibbles(v, one, other)
        elif in_bytes:
            counts = b.bitcast(v.bytes("ctpop", b.xor(one, other)), _LONGS)
        else:
            counts = call(b, "llvm.ctpop.v8i64", _LONGS, b.xor(one, other))
        total = b.add(total, counts)
    if in_bytes:
        zero = ir.Constant(WORDS, None)
        return b.bitcast(v.by_halves("psad.bw", 8, 64, b.bitcast(total, WORDS), zero), _LONGS)
    return total


def _kept(v: Vectors, nibbles: Any) -> Any:
    """The same bytes, through an instruction that keeps LLVM from moving the split past an XOR."""
    return v.by_halves("pavg.b", 8, 8, nibbles, nibbles)


def _by_nibbles(v: Vectors, *both: Any) -> Any:
    """The differing bits in each byte, by table. Each side is split into nibbles before the XOR,
    since that is then done once for many pairs."""
    b, low, counts = v.b, filled(WORDS, 0x0F0F0F0F), []
    table = WORDS([0x02010100, 0x03020201, 0x03020201, 0x04030302] * 4)
    for shift in filled(WORDS, 0), filled(WORDS, 4):
        nibbles = [_kept(v, b.and_(b.lshr(b.bitcast(x, WORDS), shift), low)) for x in both]
        counts.append(v.by_halves("pshuf.b", 8, 8, table, b.xor(*nibbles)))
    return b.bitcast(b.add(*counts), _LONGS)


@intrinsic
def list_near(
    typing: Any, askers: Any, ends: Any, plane: Any, entries: Any, span: Any, limit: Any, out: Any
) -> Any:
    """List the places in `span` whose head differs from some asker's in at most `limit` bits.

    `out` gets `place << LANES | those askers`, until it is full. Returns the place reached, and
    how many are listed. `askers[w, k]` is word `w` of asker `k`, who looks only below the int32
    `ends[k]`. The head at a place is `plane[entries[place] >> 1]`, of one word or of `HEAD`.
    """

    def emit(context: Any, b: Any, signature: Any, args: Any) -> Any:
        v, (first, last) = Vectors(context, b), cgutils.unpack_tuple(b, args[4])
        own, below, heads, places = (
            data_of(context, b, signature.args[k], args[k]) for k in range(4)
        )
        width = b.extract_value(context.make_array(plane)(context, b, args[2]).shape, 1)
        final = b.sub(context.make_array(entries)(context, b, args[3]).nitems, I64(1))
        listed = context.make_array(out)(context, b, args[6])
        reached, count = cgutils.alloca_once_value(b, last), cgutils.alloca_once_value(b, I64(0))
        below, most = vector_at(b, below, I64(0), WORDS), v.spread(b.trunc(args[5], I32))

        def spread(scalar: Any) -> Any:
            one = b.insert_element(ir.Constant(_LONGS, None), scalar, I32(0))
            return b.shuffle_vector(one, one, filled(ir.VectorType(I32, 8), 0))

        def head_at(place: Any, words: int) -> Any:
            item = b.lshr(b.zext(b.load(b.gep(places, [place])), I64), I64(1))
            return b.gep(heads, [b.mul(item, I64(words))])

        def search(words: int) -> None:
            halves = [
                [vector_at(b, own, I64(w * LANES + half), _LONGS) for w in range(words)]
                for half in range(0, LANES, 8)
            ]
            with cgutils.for_range(b, last, first) as loop:
                soon = call(b, "llvm.smin.i64", I64, b.add(loop.index, I64(_AHEAD)), final)
                emit_prefetch(b, head_at(soon, words))
                head = head_at(loop.index, words)
                target = [spread(b.load(b.gep(head, [I64(w)]))) for w in range(words)]
                counts = [_differing(v, context, half, target) for half in halves]
                low = WORDS(list(range(0, 2 * LANES, 2)))
                counts = b.shuffle_vector(*(b.bitcast(count, WORDS) for count in counts), low)
                asking = b.icmp_signed(">", below, v.spread(b.trunc(loop.index, I32)))
                lanes = b.and_(asking, b.icmp_signed("<=", counts, most))
                lanes = b.zext(b.bitcast(lanes, ir.IntType(LANES)), I64)
                both = b.or_(b.shl(loop.index, I64(LANES)), lanes)
                b.store(both, b.gep(listed.data, [b.load(count)]))  # with no branch to mispredict
                some = b.zext(b.icmp_unsigned("!=", lanes, I64(0)), I64)
                b.store(b.add(b.load(count), some), count)
                with cgutils.if_unlikely(b, b.icmp_signed("==", b.load(count), listed.nitems)):
                    b.store(b.add(loop.index, I64(1)), reached)
                    loop.do_break()

        with b.if_else(b.icmp_signed("==", width, I64(HEAD))) as branches:
            for branch, words in zip(branches, (HEAD, 1), strict=True):
                with branch:
                    search(words)
        return context.make_tuple(b, signature.return_type, [b.load(reached), b.load(count)])

    pair = types.UniTuple(types.int64, 2)
    return pair(askers, ends, plane, entries, pair, types.int64, out), emit
