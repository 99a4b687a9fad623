"""Sizes the hash tables and sketch filters of LSH, from the exact probability of missing a pair.

A *round* permutes the 64 bits of one word of the sketch, and cuts them into as many keys as fit.
Each key makes a hash table. Rounds take the words in turn, until the probability of a miss is small
enough. `docs/guarantees.md` derives the formulas.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from sublinear._support.arrays import Floats, Indices
from sublinear_kernels.hashing.tiles import SEGMENT_WORDS

KEY_BITS = 6, 8, 9, 10, 12, 14, 16, 18, 21, 26, 32
_MAX_TABLES = 1000

# The parts of the probability with which a pair may be missed. They add up to under 1.
_FILTER_SHARE = 0.1  # for each of the two filters
_PLANNED_KEY_SHARE = 0.69  # for the key length that is expected to be fastest
_OTHER_KEY_SHARE = 0.01  # for each other length in `KEY_BITS`


class CollisionBound(NamedTuple):
    """How much the sketches of two neighbours can differ.

    Their bits differ independently, each with at most this `probability`. If that is None, the
    bound is deterministic: at most `max_bits` of them differ.
    """

    probability: float | None
    max_bits: int = 0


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

    def draw_rounds(self, words: int, seed: int) -> list[Round]:
        """The rounds for a sketch of this many words, by ascending word."""
        rng = np.random.default_rng([seed, self.key_bits])
        used_bits = 64 - 64 % self.key_bits
        return [
            Round(word, rng.permutation(64)[:used_bits].reshape(-1, self.key_bits))
            for word in sorted(k % words for k in range(self.rounds))
        ]


class FeasibleParams(NamedTuple):
    """Two filters, and alternative settings of the tables, that together meet a recall target."""

    prefix_limit: int  # the most bits in which the sketch prefixes of a candidate pair may differ
    sketch_limit: int  # the same for whole sketches
    table_params: tuple[TableParams, ...]


@functools.cache
def _round_miss_probabilities(key_bits: int) -> Floats:
    """Element `j` is the probability that a round misses a pair whose words differ in `j` bits."""
    n_keys = 64 // key_bits

    def n_misses(n_differing: int) -> int:
        """The sets of this many bits that touch every key, by inclusion and exclusion."""
        return sum(
            (-1) ** k * math.comb(n_keys, k) * math.comb(64 - k * key_bits, n_differing)
            for k in range(n_keys + 1)
        )

    return np.array([n_misses(j) / math.comb(64, j) for j in range(65)])


@functools.lru_cache(256)
def _binomial_pmf(n: int, p: float) -> Floats:
    from scipy.special import gammaln, xlog1py, xlogy

    k = np.arange(n + 1)
    log_choose = gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
    return np.asarray(np.exp(log_choose + xlogy(k, p) + xlog1py(n - k, -p)))


def miss_probability(params: TableParams, words: int, bound: CollisionBound) -> float:
    """An upper bound on the probability that two neighbours collide in no table."""
    if not params.key_bits:
        return 0.0
    round_miss = _round_miss_probabilities(params.key_bits)
    rounds, n_extra = divmod(params.rounds, words)  # the first `n_extra` words get one more round
    if bound.probability is not None:
        pmf = _binomial_pmf(64, bound.probability)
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
    upper_tails = np.cumsum(_binomial_pmf(n_bits, bound.probability)[:0:-1])
    return n_bits - int(np.searchsorted(upper_tails, alpha, "right"))


def feasible_params(
    words: int, bound: CollisionBound, alpha: float, planned_key_bits: int | None
) -> FeasibleParams:
    """The parameters with which a given pair of neighbours is missed with probability <= `alpha`.

    By the union bound, each join may choose any of the key lengths. With `planned_key_bits` None,
    each length is sized as if it were the planned one, so all joins must choose the same.
    """
    table_params = [TableParams(key_bits=0, rounds=1)]
    for key_bits in KEY_BITS:
        is_planned = planned_key_bits in (None, key_bits)
        alpha_per_length = alpha * (_PLANNED_KEY_SHARE if is_planned else _OTHER_KEY_SHARE)
        too_few = 0
        enough = _MAX_TABLES // (64 // key_bits)
        if miss_probability(TableParams(key_bits, enough), words, bound) > alpha_per_length:
            if planned_key_bits is None or key_bits > planned_key_bits:
                break
            continue
        while enough - too_few > 1:
            rounds = (too_few + enough) // 2
            if miss_probability(TableParams(key_bits, rounds), words, bound) <= alpha_per_length:
                enough = rounds
            else:
                too_few = rounds
        table_params.append(TableParams(key_bits, enough))
    return FeasibleParams(
        prefix_limit=filter_limit(64 * SEGMENT_WORDS, bound, _FILTER_SHARE * alpha),
        sketch_limit=filter_limit(64 * words, bound, _FILTER_SHARE * alpha),
        table_params=tuple(table_params),
    )
