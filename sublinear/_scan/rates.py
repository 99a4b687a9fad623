"""How fast the inner loops run on this kind of CPU. This guides choices, and changes no answer.

The figures were measured by `benchmarks/rates.py`. They are constants rather than timed in each
call, so that on one kind of CPU a seed always gives the same query count.
"""

import functools
from typing import NamedTuple

from sublinear_kernels.compiler.internals import host_features
from sublinear_kernels.scan.prefilter import (
    COUNT8,
    DIFFER8,
    DOT7,
    DOT8,
    MAX8,
    MAX32,
    SQUARE32,
    SUM8,
    SUM32,
    XOR,
)


class Rates(NamedTuple):
    """Nanoseconds on one core."""

    multiply: float  # one multiply-add of a projection
    minhash: float  # one column in one MinHash
    sketch_prefix: float  # comparing the prefixes of two sketches
    bitmap: float  # comparing one selected bit of a pair, in a bit-sliced index
    prefilters: dict[int, tuple[float, float]]  # by kind: a pair's time per word, and fixed time


# The columns of the tables below. They were measured on a Zen 4, limited to these instructions.
_FULL_AVX512, _SKYLAKE_AVX512, _AVX2, _SSE2 = range(4)

_MULTIPLY_NS = 0.024, 0.024, 0.042, 0.127
_MINHASH_NS = 0.17, 0.17, 0.22, 1.1
_SKETCH_PREFIX_NS = 0.40, 0.81, 1.05, 3.4
_BITMAP_NS = 0.0007, 0.0007, 0.0011, 0.004  # on a Zen 5; the third from whole joins on two threads
_PREFILTER_NS = {
    (DOT7,): ((0.019, 0.02), (0.028, 0.13), (0.025, 0.1), (0.129, 0.25)),
    (DOT8,): ((0.02, 0.13), (0.053, 0.15), (0.071, 0.17), (0.127, 0.34)),
    (SQUARE32, SUM32, MAX32): ((0.029, 0.07), (0.028, 0.08), (0.032, 0.23), (0.114, 0.0)),
    (SUM8, COUNT8): ((0.057, 0.05), (0.055, 0.12), (0.062, 0.31), (0.209, 0.94)),
    (MAX8,): ((0.05, 0.1), (0.045, 0.14), (0.058, 0.12), (0.097, 0.93)),
    (DIFFER8,): ((0.046, 0.07), (0.051, 0.13), (0.053, 0.22), (0.1, 0.32)),
    (XOR,): ((0.028, 0.05), (0.087, 0.11), (0.103, 0.37), (0.351, 0.3)),
}


@functools.cache
def rates() -> Rates:
    """The rates of the CPU that kernels are compiled for. ARM was not timed, and uses AVX2's."""
    features = set(host_features())
    if "+avx512bw" in features:
        column = _SKYLAKE_AVX512
    elif features & {"+avx2", "+dotprod"}:
        column = _AVX2
    else:
        column = _SSE2
    dot_column = _FULL_AVX512 if "+avx512vnni" in features else column
    popcount_column = _FULL_AVX512 if "+avx512vpopcntdq" in features else column
    return Rates(
        multiply=_MULTIPLY_NS[column],
        minhash=_MINHASH_NS[column],
        sketch_prefix=_SKETCH_PREFIX_NS[popcount_column],
        bitmap=_BITMAP_NS[column],
        prefilters={
            kind: row[popcount_column if kind == XOR else dot_column]
            for kinds, row in _PREFILTER_NS.items()
            for kind in kinds
        },
    )
