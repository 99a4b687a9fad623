"""How fast the inner loops run on this kind of CPU. It steers choices, and changes no answer.

The figures were measured by `benchmarks/rates.py`. They are fixed, and not timed anew in each call,
so that one seed gives one count of queries.
"""

import functools
from typing import NamedTuple


class Rates(NamedTuple):
    """Nanoseconds on one core."""

    multiply: float  # one term of a projection
    ticket: float  # one column in one MinHash
    head: float  # comparing the heads of two sketches


@functools.cache
def rates() -> Rates:
    """Those of the CPU that kernels are compiled for."""
    return Rates(0.027, 0.15, 0.33)
