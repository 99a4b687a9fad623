"""How fast the inner loops run on this kind of CPU. It steers choices, and changes no answer.

The figures were measured by `benchmarks/rates.py`. They are fixed, and not timed anew in each call,
so that one seed gives one count of queries.
"""

import functools
from typing import NamedTuple

from sublinear_kernels.compiler.internals import host_features
from sublinear_kernels.scan import prefilter as s


class Rates(NamedTuple):
    """Nanoseconds on one core."""

    multiply: float  # one term of a projection
    minhash: float  # one column in one MinHash
    sketch_prefix: float  # comparing the heads of two sketches
    prefilters: dict[int, tuple[float, float]]  # a pair takes this for each word, and this besides


# On a Zen 4: with all of its AVX-512, with only Skylake's, with AVX2, and with SSE2.
_MULTIPLY = 0.024, 0.024, 0.042, 0.127
_TICKET = 0.17, 0.17, 0.22, 1.1
_HEAD = 0.40, 0.81, 1.05, 3.4
_SIEVES = {
    (s.DOT7,): ((0.019, 0.02), (0.028, 0.13), (0.025, 0.1), (0.129, 0.25)),
    (s.DOT8,): ((0.02, 0.13), (0.053, 0.15), (0.071, 0.17), (0.127, 0.34)),
    (s.SQUARE32, s.SUM32, s.MAX32): ((0.029, 0.07), (0.028, 0.08), (0.032, 0.23), (0.114, 0.0)),
    (s.SUM8, s.COUNT8): ((0.057, 0.05), (0.055, 0.12), (0.062, 0.31), (0.209, 0.94)),
    (s.MAX8,): ((0.05, 0.1), (0.045, 0.14), (0.058, 0.12), (0.097, 0.93)),
    (s.DIFFER8,): ((0.046, 0.07), (0.051, 0.13), (0.053, 0.22), (0.1, 0.32)),
    (s.XOR,): ((0.028, 0.05), (0.087, 0.11), (0.103, 0.37), (0.351, 0.3)),
}


@functools.cache
def rates() -> Rates:
    """Those of the CPU that kernels are compiled for. ARM was not timed, and borrows AVX2's."""
    has = set(host_features())
    usual = 1 if "+avx512bw" in has else 2 if has & {"+avx2", "+dotprod"} else 3
    dots, bits = (0 if name in has else usual for name in ("+avx512vnni", "+avx512vpopcntdq"))
    prefilters = {
        k: row[bits if k == s.XOR else dots] for kinds, row in _SIEVES.items() for k in kinds
    }
    return Rates(_MULTIPLY[usual], _TICKET[usual], _HEAD[bits], prefilters)
