"""Tables of keys, and the exact chance that they, or a filter, lose a pair within the radius.

A *round* shuffles the 64 bits of one word of the sketch, and cuts them into as many keys as fit.
Each key makes a table. Rounds take the words in turn, until the chance is small enough.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from sublinear._support.arrays import Floats, Indices
from sublinear_kernels.hashing.tiles import HEAD

KEY_BITS = 6, 8, 9, 10, 12, 14, 16, 18, 21, 26, 32
_MOST_TABLES = 1000


class CollisionBound(NamedTuple):
    """What is known of the sketches of two neighbours.

    Their bits differ independently, each with at most this `chance`. Or, if that is None, at most
    `bits` of them differ.
    """

    chance: float | None
    bits: int = 0


class TableParams(NamedTuple):
    """With keys of 0 bits, there is one table with one bucket."""

    key_bits: int
    rounds: int

    @property
    def tables(self) -> int:
        return self.rounds * (64 // self.key_bits) if self.key_bits else 1

    def shuffles(self, words: int, seed: int) -> list[tuple[int, Indices]]:
        """For each round, by ascending word: that word, and a row of bits for each key."""
        rng, used = np.random.default_rng([seed, self.key_bits]), 64 - 64 % self.key_bits
        drawn = (rng.permutation(64)[:used].reshape(-1, self.key_bits) for _ in range(self.rounds))
        return list(zip(sorted(turn % words for turn in range(self.rounds)), drawn, strict=True))


class FeasibleParams(NamedTuple):
    """Filters and schemes that together lose a given pair with no more than a given chance."""

    head_limit: int
    limit: int
    schemes: tuple[TableParams, ...]


@functools.cache
def _round_misses(key_bits: int) -> Floats:
    """By the bits of a word that differ: the chance that every key of a round has one of them."""
    keys = 64 // key_bits

    def spoiling(differ: int) -> int:  # by inclusion and exclusion, in whole numbers
        ways = (math.comb(keys, j) * math.comb(64 - j * key_bits, differ) for j in range(keys + 1))
        return sum((-1) ** j * count for j, count in enumerate(ways))

    return np.array([spoiling(differ) / math.comb(64, differ) for differ in range(65)])


@functools.lru_cache(256)
def _binomial(bits: int, chance: float) -> Floats:
    from scipy.special import gammaln, xlog1py, xlogy

    k = np.arange(bits + 1)
    ways = gammaln(bits + 1) - gammaln(k + 1) - gammaln(bits - k + 1)
    return np.asarray(np.exp(ways + xlogy(k, chance) + xlog1py(bits - k, -chance)))


def miss_chance(scheme: TableParams, words: int, close: CollisionBound) -> float:
    """The chance that two neighbours share a bucket in no table."""
    if not scheme.key_bits:
        return 0.0
    misses, (rounds, more) = _round_misses(scheme.key_bits), divmod(scheme.rounds, words)
    if close.chance is not None:
        usual, longer = (_binomial(64, close.chance) @ misses**r for r in (rounds, rounds + 1))
        return float(usual ** (words - more) * longer**more)
    worst = np.ones(close.bits + 1)  # by the bits that differ, however they fall on the words
    here = np.arange(close.bits + 1)
    for word in range(words):
        own = misses[np.minimum(here, 64)] ** (rounds + (word < more))
        worst = np.tril(worst[here[:, None] - here] * own).max(axis=1)
    return float(worst[-1])


def filter_limit(bits: int, close: CollisionBound, alpha: float) -> int:
    """The least count of differing bits that two neighbours exceed with at most this `alpha`."""
    if close.chance is None:
        return close.bits
    beyond = np.cumsum(_binomial(bits, close.chance)[:0:-1])
    return bits - int(np.searchsorted(beyond, alpha, "right"))


def menu_for(words: int, close: CollisionBound, alpha: float) -> FeasibleParams:
    """Half of the `alpha` goes to the filters. All schemes share the rest, so any may be used."""
    schemes = [TableParams(0, 1)]
    for bits in KEY_BITS:
        low, high = 0, _MOST_TABLES // (64 // bits)
        if miss_chance(TableParams(bits, high), words, close) > alpha / 2 / len(KEY_BITS):
            break
        while high - low > 1:
            middle = (low + high) // 2
            enough = miss_chance(TableParams(bits, middle), words, close) <= alpha / 2 / len(
                KEY_BITS
            )
            low, high = (low, middle) if enough else (middle, high)
        schemes.append(TableParams(bits, high))
    head, whole = (filter_limit(64 * count, close, alpha / 4) for count in (HEAD, words))
    return FeasibleParams(head, whole, tuple(schemes))
