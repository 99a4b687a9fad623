"""Sizes the hash tables and sketch filters of LSH, from the exact probability of missing a pair.

A sketch consists of *values*, which are single bits except in MinHash. A *round* permutes the
values of one word of the sketch, and cuts them into as many *bucket keys* as fit. Each makes a hash
table. Rounds take the words in turn, until the probability of a miss is small enough.
`docs/guarantees.md` derives the formulas.
"""

import bisect
import functools
import math
from typing import NamedTuple

import numpy as np

from sublinear._support.arrays import Floats, Indices
from sublinear_kernels.hashing.tiles import SEGMENT_WORDS

# The lengths of keys, by the bits of a value.
KEY_BITS = {1: (6, 8, 9, 10, 12, 14, 16, 18, 21, 26, 32), 4: (8, 12, 16, 20, 24, 32)}
_MAX_TABLES = 1000

# The parts of the probability with which a pair may be missed. They add up to under 1.
_FILTER_FRACTION = 0.1  # for each of the two filters
_TABLES_FRACTION = 0.79


class CollisionBound(NamedTuple):
    """How much the sketches of two neighbours can differ.

    Their bits differ independently, each with at most this `probability`. If that is None, the
    bound is deterministic: at most `max_bits` of them differ.

    With several `value_bits`, it is whole values that are independent. Each is either equal in
    both sketches or, with at most twice the `probability`, drawn at random for each.
    """

    probability: float | None
    max_bits: int = 0
    value_bits: int = 1


class Round(NamedTuple):
    """Hash tables whose keys are disjoint sets of bits of one word of the sketch."""

    word: int
    keys: Indices  # a row of bit numbers for each table


class TableParams(NamedTuple):
    """A setting of the tables. Keys of 0 bits give a single table with a single bucket."""

    key_bits: int
    rounds: int

    @property
    def n_tables(self) -> int:
        return self.rounds * (64 // self.key_bits) if self.key_bits else 1

    def draw_rounds(self, words: int, value_bits: int, seed: int) -> list[Round]:
        """The rounds for a sketch of this many words, by ascending word."""
        rng = np.random.default_rng([seed, self.key_bits])
        used_bits = 64 - 64 % self.key_bits
        values = np.arange(64).reshape(-1, value_bits)
        return [
            Round(word, rng.permutation(values).ravel()[:used_bits].reshape(-1, self.key_bits))
            for word in sorted(k % words for k in range(self.rounds))
        ]


class FeasibleParams(NamedTuple):
    """Two filters, and alternative settings of the tables, that together meet a recall target."""

    prefix_limit: int  # the most bits in which the sketch prefixes of a candidate pair may differ
    sketch_limit: int  # the same for whole sketches
    table_params: tuple[TableParams, ...]


@functools.cache
def _round_miss_probabilities(key_bits: int, value_bits: int) -> Floats:
    """Element `j` is the probability that a round misses two words that differ in `j` values."""
    n_values = 64 // value_bits
    key_values = key_bits // value_bits
    n_keys = 64 // key_bits

    def n_misses(n_differing: int) -> int:
        """The sets of this many values that touch every key, by inclusion and exclusion."""
        return sum(
            (-1) ** k * math.comb(n_keys, k) * math.comb(n_values - k * key_values, n_differing)
            for k in range(n_keys + 1)
        )

    return np.array([n_misses(j) / math.comb(n_values, j) for j in range(n_values + 1)])


@functools.lru_cache(256)
def _binomial_pmf(n: int, p: float) -> Floats:
    from scipy.special import gammaln, xlog1py, xlogy

    k = np.arange(n + 1)
    log_choose = gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
    return np.asarray(np.exp(log_choose + xlogy(k, p) + xlog1py(n - k, -p)))


@functools.lru_cache(256)
def _hamming_pmf(n_bits: int, probability: float, value_bits: int) -> Floats:
    """The distribution of the differing bits, for two sketches that reach a `CollisionBound`."""
    if value_bits == 1:
        return _binomial_pmf(n_bits, probability)
    of_value = 2 * probability * _binomial_pmf(value_bits, 0.5)
    of_value[0] += 1 - 2 * probability
    return functools.reduce(np.convolve, [of_value] * (n_bits // value_bits))


def miss_probability(params: TableParams, words: int, bound: CollisionBound) -> float:
    """An upper bound on the probability that two neighbours collide in no table."""
    if not params.key_bits:
        return 0.0
    round_miss = _round_miss_probabilities(params.key_bits, bound.value_bits)
    rounds, n_extra = divmod(params.rounds, words)  # the first `n_extra` words get one more round
    if bound.probability is not None:
        value_differs = 2 * bound.probability * (1 - 0.5**bound.value_bits)
        pmf = _binomial_pmf(64 // bound.value_bits, value_differs)
        word_miss = pmf @ round_miss**rounds
        extra_word_miss = pmf @ round_miss ** (rounds + 1)
        return float(word_miss ** (words - n_extra) * extra_word_miss**n_extra)
    # Dynamic programming: `worst[j]` is the largest probability of a miss over all ways to spread
    # `j` differing bits over the words so far.
    worst = np.ones(bound.max_bits + 1)
    j = np.arange(bound.max_bits + 1)
    for word in range(words):
        word_rounds = rounds + 1 if word < n_extra else rounds
        word_miss = round_miss[np.minimum(j, 64)] ** word_rounds
        worst = np.tril(worst[j[:, None] - j] * word_miss).max(axis=1)
    return float(worst[-1])


def filter_limit(n_bits: int, bound: CollisionBound, alpha: float) -> int:
    """The least Hamming distance on `n_bits` that neighbours exceed with probability <= `alpha`."""
    if bound.probability is None:
        return bound.max_bits
    upper_tails = np.cumsum(_hamming_pmf(n_bits, bound.probability, bound.value_bits)[:0:-1])
    return n_bits - int(np.searchsorted(upper_tails, alpha, "right"))


def _fewest_rounds(key_bits: int, words: int, bound: CollisionBound, alpha: float) -> int | None:
    """The rounds that miss a pair with probability <= `alpha`, or None if they are too many."""

    def suffice(rounds: int) -> bool:
        return miss_probability(TableParams(key_bits, rounds), words, bound) <= alpha

    most = _MAX_TABLES // (64 // key_bits)
    return bisect.bisect_left(range(most), True, lo=1, key=suffice) if suffice(most) else None


def feasible_params(words: int, bound: CollisionBound, alpha: float) -> FeasibleParams:
    """The parameters with which a given pair of neighbours is missed with probability <= `alpha`.

    All joins must take the same setting of the tables, or else the first, which misses nothing.
    """
    table_params = [TableParams(key_bits=0, rounds=1)]
    for key_bits in KEY_BITS[bound.value_bits]:
        if not (rounds := _fewest_rounds(key_bits, words, bound, _TABLES_FRACTION * alpha)):
            break
        table_params.append(TableParams(key_bits, rounds))
    return FeasibleParams(
        prefix_limit=filter_limit(64 * SEGMENT_WORDS, bound, _FILTER_FRACTION * alpha),
        sketch_limit=filter_limit(64 * words, bound, _FILTER_FRACTION * alpha),
        table_params=tuple(table_params),
    )
