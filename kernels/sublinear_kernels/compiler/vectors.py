"""Emits SIMD operations as LLVM code, with the best instructions that the CPU has.

A vector has 16 lanes of 32 bits, and LLVM splits it where registers are narrower. A lane holds one
word, one float32, two shorts (16 bits each) or four bytes. Throughout, `b` is the IR builder.
"""

from typing import Any

from llvmlite import ir

from .internals import cpu_features
from .intrinsics import call

LANES = 16

I32 = ir.IntType(32)
I64 = ir.IntType(64)
WORDS = ir.VectorType(I32, LANES)
FLOATS = ir.VectorType(ir.FloatType(), LANES)
_SHORTS = ir.VectorType(ir.IntType(16), 2 * LANES)
_BYTES = ir.VectorType(ir.IntType(8), 4 * LANES)


def has_feature(context: Any, feature: str) -> bool:
    """Whether the CPU that Numba compiles for has a feature."""
    return f"+{feature}" in cpu_features(context)


def filled(kind: Any, number: float) -> Any:
    """A constant of the vector type `kind`, with `number` in every element."""
    return ir.Constant(kind, [number] * kind.count)


def load_vector(b: Any, base: Any, offset: Any, kind: Any) -> Any:
    """Load a vector of type `kind` that starts at `base[offset]`."""
    return b.load(b.bitcast(b.gep(base, [offset]), kind.as_pointer()), align=4)


class Vectors:
    """Emits the operations. Integer vectors are passed as `WORDS`, whatever their lanes hold."""

    def __init__(self, context: Any, builder: Any) -> None:
        avx512 = has_feature(context, "avx512f")
        self.b = builder
        self.byte_ones = filled(WORDS, 0x01010101)
        self.vnni = avx512 and has_feature(context, "avx512vnni")  # adds products of bytes to words
        self.has_popcount = avx512 and has_feature(context, "avx512vpopcntdq")
        self.avx2 = has_feature(context, "avx2") and not avx512
        # Without VNNI, the fastest x86 product of bytes is `short_dot`.
        self.uses_short_dot = self.avx2 or (has_feature(context, "avx512bw") and not self.vnni)
        self.arm = has_feature(context, "dotprod")

    def broadcast(self, scalar: Any) -> Any:
        """Broadcast a scalar to all lanes."""
        zeros = ir.Constant(ir.VectorType(scalar.type, LANES), None)
        in_first_lane = self.b.insert_element(zeros, scalar, I32(0))
        return self.b.shuffle_vector(in_first_lane, zeros, ir.Constant(WORDS, None))

    def as_floats(self, words: Any) -> Any:
        """Reinterpret the bits of each lane as a float32."""
        return self.b.bitcast(words, FLOATS)

    def floats(self, name: str, *args: Any) -> Any:
        """Apply the LLVM intrinsic `name` to vectors of floats."""
        return call(self.b, f"llvm.{name}.v16f32", FLOATS, *args)

    def float_max(self, x: Any, y: Any) -> Any:
        """The larger float in each lane."""
        return self.b.select(self.b.fcmp_ordered(">", x, y), x, y)

    def bytes(self, name: str, *args: Any) -> Any:
        """Apply the LLVM intrinsic `name` to each byte."""
        as_bytes = [self.b.bitcast(arg, _BYTES) for arg in args]
        return self.b.bitcast(call(self.b, f"llvm.{name}.v64i8", _BYTES, *as_bytes), WORDS)

    def byte_differences(self, x: Any, y: Any) -> Any:
        """`abs(x - y)` for unsigned bytes. One of the two saturating differences is zero."""
        return self.b.or_(self.bytes("usub.sat", x, y), self.bytes("usub.sat", y, x))

    def add_bytes(self, sums: Any, words: Any) -> Any:
        """Add the four unsigned bytes of each lane to its sum."""
        if self.vnni:
            return self.dot(sums, words, self.byte_ones)
        return self.add_shorts(sums, self.sum_byte_pairs(words))

    def sum_byte_pairs(self, words: Any) -> Any:
        """Replace each short by the sum of its two unsigned bytes."""
        if self.uses_short_dot:
            return self.short_dot(ir.Constant(WORDS, None), words, self.byte_ones)
        b = self.b
        byte_mask = filled(WORDS, 0x00FF00FF)
        low = b.and_(words, byte_mask)
        high = b.and_(b.lshr(words, filled(WORDS, 8)), byte_mask)
        return b.add(low, high)

    def add_shorts(self, sums: Any, words: Any) -> Any:
        """Add both shorts of each lane to its sum. They are signed only if `uses_short_dot`."""
        b = self.b
        short_ones = filled(WORDS, 0x00010001)
        if self.avx2:
            return b.add(sums, self.by_halves("pmadd.wd", 16, 32, words, short_ones))
        if self.uses_short_dot:
            name = "llvm.x86.avx512.pmaddw.d.512"
            return b.add(sums, self.by_parts(name, 512, (32, 16, 16), words, short_ones))
        sums = b.add(sums, b.and_(words, filled(WORDS, 0xFFFF)))
        return b.add(sums, b.lshr(words, filled(WORDS, 16)))

    def by_parts(
        self, name: str, register_bits: int, element_bits: tuple[int, ...], *args: Any
    ) -> Any:
        """Split the vectors into registers, apply the intrinsic `name` to each, and rejoin them.

        `element_bits` has the element size of the intrinsic's result, and then of each argument.
        """
        b = self.b
        n_lanes = register_bits // 32
        result_type, *arg_types = (
            ir.VectorType(ir.IntType(bits), register_bits // bits) for bits in element_bits
        )
        part_type = ir.VectorType(I32, n_lanes)
        results = []
        for first_lane in range(0, LANES, n_lanes):
            lanes = part_type(list(range(first_lane, first_lane + n_lanes)))
            parts = [b.shuffle_vector(arg, arg, lanes) for arg in args]
            result = call(b, name, result_type, *map(b.bitcast, parts, arg_types))
            results.append(b.bitcast(result, part_type))
        while len(results) > 1:  # concatenate them in pairs
            n_lanes *= 2
            lanes = ir.VectorType(I32, n_lanes)(list(range(n_lanes)))
            results = [
                b.shuffle_vector(*results[k : k + 2], lanes) for k in range(0, len(results), 2)
            ]
        return results[0]

    def by_halves(self, name: str, bits_in: int, bits_out: int, *args: Any) -> Any:
        """Apply an AVX2 instruction with these element sizes to each half of two vectors."""
        return self.by_parts(f"llvm.x86.avx2.{name}", 256, (bits_out, bits_in, bits_in), *args)

    def short_dot(self, sums: Any, unsigned: Any, signed: Any) -> Any:
        """Add, to each short, the two products of its unsigned and signed bytes.

        The two products together must fit in a short. The running sum wraps around.
        """
        if self.avx2:
            products = self.by_halves("pmadd.ub.sw", 8, 16, unsigned, signed)
        else:
            name = "llvm.x86.avx512.pmaddubs.w.512"
            products = self.by_parts(name, 512, (16, 8, 8), unsigned, signed)
        b = self.b
        return b.bitcast(b.add(b.bitcast(sums, _SHORTS), b.bitcast(products, _SHORTS)), WORDS)

    def signed_dot(self, sums: Any, x: Any, y: Any) -> Any:
        """Like `dot`, but both sides are signed bytes other than -128. For AVX2 and ARM only."""
        if self.arm:
            name = "llvm.aarch64.neon.sdot.v4i32.v16i8"
            return self.by_parts(name, 128, (32, 32, 8, 8), sums, x, y)
        # AVX2 needs one side unsigned, and x * y = abs(y) * (x * sign(y)).
        abs_y = self.by_halves("psign.b", 8, 8, y, y)
        signed_x = self.by_halves("psign.b", 8, 8, x, y)
        return self.add_shorts(sums, self.by_halves("pmadd.ub.sw", 8, 16, abs_y, signed_x))

    def dot(self, sums: Any, unsigned: Any, signed: Any) -> Any:
        """Add, to each lane, the four products of its unsigned and signed bytes."""
        b = self.b
        if self.vnni:
            name = "llvm.x86.avx512.vpdpbusd.512"
            return call(
                b, name, WORDS, sums, b.bitcast(unsigned, _BYTES), b.bitcast(signed, _BYTES)
            )
        unsigned = b.bitcast(unsigned, _SHORTS)
        signed = b.bitcast(signed, _SHORTS)
        eight = filled(_SHORTS, 8)
        low_bytes = b.and_(unsigned, filled(_SHORTS, 255)), b.ashr(b.shl(signed, eight), eight)
        high_bytes = b.lshr(unsigned, eight), b.ashr(signed, eight)
        widened = ir.VectorType(I32, 2 * LANES)
        for x, y in (low_bytes, high_bytes):  # LLVM makes each round one multiply-add of shorts
            products = b.mul(b.sext(x, widened), b.sext(y, widened))
            even = b.shuffle_vector(products, products, WORDS(list(range(0, 2 * LANES, 2))))
            odd = b.shuffle_vector(products, products, WORDS(list(range(1, 2 * LANES, 2))))
            sums = b.add(sums, b.add(even, odd))
        return sums
