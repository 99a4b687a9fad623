"""Operations on 16 lanes of 32 bits, as LLVM code, in the best form that the CPU has."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir

from .internals import cpu_features
from .intrinsics import call

LANES = 16

I32, I64 = ir.IntType(32), ir.IntType(64)
WORDS = ir.VectorType(I32, LANES)
FLOATS = ir.VectorType(ir.FloatType(), LANES)
_SHORTS = ir.VectorType(ir.IntType(16), 2 * LANES)
_BYTES = ir.VectorType(ir.IntType(8), 4 * LANES)


def has(context: Any, feature: str) -> bool:
    """Whether the CPU that is compiled for has a feature."""
    return f"+{feature}" in cpu_features(context)


def filled(kind: Any, number: float) -> Any:
    """A constant with this number in each lane."""
    return ir.Constant(kind, [number] * kind.count)


def vector_at(b: Any, base: Any, offset: Any, kind: Any) -> Any:
    """Load a vector that starts at an element."""
    return b.load(b.bitcast(b.gep(base, [offset]), kind.as_pointer()), align=4)


class Vectors:
    """Emits the operations. Values are `WORDS`, whatever their lanes hold, or else `FLOATS`."""

    def __init__(self, context: Any, builder: Any) -> None:
        wide = has(context, "avx512f")
        self.b, self.ones = builder, filled(WORDS, 0x01010101)
        self.vnni = wide and has(context, "avx512vnni")
        self.counts_words = wide and has(context, "avx512vpopcntdq")
        self.avx2 = has(context, "avx2") and not wide
        self.in_shorts = self.avx2 or (has(context, "avx512bw") and not self.vnni)  # adds products
        self.arm = has(context, "dotprod")

    def spread(self, scalar: Any) -> Any:
        empty = ir.Constant(ir.VectorType(scalar.type, LANES), None)
        one = self.b.insert_element(empty, scalar, I32(0))
        return self.b.shuffle_vector(one, empty, ir.Constant(WORDS, None))

    def real(self, words: Any) -> Any:
        return self.b.bitcast(words, FLOATS)

    def floats(self, name: str, *args: Any) -> Any:
        return call(self.b, f"llvm.{name}.v16f32", FLOATS, *args)

    def larger(self, x: Any, y: Any) -> Any:
        return self.b.select(self.b.fcmp_ordered(">", x, y), x, y)

    def on_floats(self, add: Callable[[Any, Any], Any]) -> Callable[[Any, Any, Any], Any]:
        return lambda s, t, q: self.b.bitcast(
            add(self.real(s), self.b.fsub(self.real(t), self.real(q))), WORDS
        )

    def bytes(self, name: str, *args: Any) -> Any:
        cast = [self.b.bitcast(arg, _BYTES) for arg in args]
        return self.b.bitcast(call(self.b, f"llvm.{name}.v64i8", _BYTES, *cast), WORDS)

    def byte_gaps(self, x: Any, y: Any) -> Any:
        return self.b.or_(self.bytes("usub.sat", x, y), self.bytes("usub.sat", y, x))

    def add_bytes(self, sums: Any, words: Any) -> Any:
        if self.vnni:
            return self.dot(sums, words, self.ones)
        return self.add_shorts(sums, self.pair_up(words))

    def pair_up(self, words: Any) -> Any:
        """Each short as the sum of its two bytes."""
        if self.in_shorts:
            return self.short_dot(ir.Constant(WORDS, None), words, self.ones)
        b, low = self.b, filled(WORDS, 0x00FF00FF)
        return b.add(b.and_(words, low), b.and_(b.lshr(words, filled(WORDS, 8)), low))

    def add_shorts(self, sums: Any, words: Any) -> Any:
        """Add both shorts of each lane. Only `in_shorts` may they be negative."""
        b, ones = self.b, filled(WORDS, 0x00010001)
        if self.avx2:
            return b.add(sums, self.by_halves("pmadd.wd", 16, 32, words, ones))
        if self.in_shorts:
            name = "llvm.x86.avx512.pmaddw.d.512"
            return b.add(sums, self.by_parts(name, 512, (32, 16, 16), words, ones))
        return b.add(
            b.add(sums, b.and_(words, filled(WORDS, 0xFFFF))), b.lshr(words, filled(WORDS, 16))
        )

    def by_parts(self, name: str, width: int, bits: tuple[int, ...], *args: Any) -> Any:
        """An instruction for vectors of `width` bits, on each such part of the lanes.

        `bits` are the sizes of the elements of its result, and then of each argument.
        """
        b, lanes = self.b, width // 32
        result, *given = (ir.VectorType(ir.IntType(n), width // n) for n in bits)
        part, results = ir.VectorType(I32, lanes), []
        for at in range(0, LANES, lanes):
            some = [b.shuffle_vector(arg, arg, part(list(range(at, at + lanes)))) for arg in args]
            results.append(b.bitcast(call(b, name, result, *map(b.bitcast, some, given)), part))
        while len(results) > 1:
            lanes *= 2
            both = ir.VectorType(I32, lanes)(list(range(lanes)))
            results = [
                b.shuffle_vector(*results[k : k + 2], both) for k in range(0, len(results), 2)
            ]
        return results[0]

    def by_halves(self, name: str, bits_in: int, bits_out: int, *args: Any) -> Any:
        """An AVX2 instruction on each half of the lanes."""
        return self.by_parts(f"llvm.x86.avx2.{name}", 256, (bits_out, bits_in, bits_in), *args)

    def short_dot(self, sums: Any, unsigned: Any, signed: Any) -> Any:
        """Add two products of bytes to each short. Their sum must fit one; the total wraps."""
        if self.avx2:
            more = self.by_halves("pmadd.ub.sw", 8, 16, unsigned, signed)
        else:
            more = self.by_parts(
                "llvm.x86.avx512.pmaddubs.w.512", 512, (16, 8, 8), unsigned, signed
            )
        b = self.b
        return b.bitcast(b.add(b.bitcast(sums, _SHORTS), b.bitcast(more, _SHORTS)), WORDS)

    def signed_dot(self, sums: Any, first: Any, second: Any) -> Any:
        """`dot` of two signed bytes, neither -128. For AVX2 and ARM."""
        if self.arm:
            name = "llvm.aarch64.neon.sdot.v4i32.v16i8"
            return self.by_parts(name, 128, (32, 32, 8, 8), sums, first, second)
        sizes = self.by_halves("psign.b", 8, 8, second, second)
        flipped = self.by_halves("psign.b", 8, 8, first, second)
        return self.add_shorts(sums, self.by_halves("pmadd.ub.sw", 8, 16, sizes, flipped))

    def dot(self, sums: Any, unsigned: Any, signed: Any) -> Any:
        """Add, in each lane, the four products of unsigned and signed bytes."""
        b = self.b
        if self.vnni:
            cast = b.bitcast(unsigned, _BYTES), b.bitcast(signed, _BYTES)
            return call(b, "llvm.x86.avx512.vpdpbusd.512", WORDS, sums, *cast)
        u, s, eight = b.bitcast(unsigned, _SHORTS), b.bitcast(signed, _SHORTS), filled(_SHORTS, 8)
        low = b.and_(u, filled(_SHORTS, 255)), b.ashr(b.shl(s, eight), eight)
        high = b.lshr(u, eight), b.ashr(s, eight)
        wide = ir.VectorType(I32, 2 * LANES)
        for x, y in (low, high):  # LLVM turns each round into one multiply-add of shorts
            products = b.mul(b.sext(x, wide), b.sext(y, wide))
            even, odd = (
                b.shuffle_vector(products, products, WORDS(list(range(k, 2 * LANES, 2))))
                for k in (0, 1)
            )
            sums = b.add(sums, b.add(even, odd))
        return sums
