"""Foresees, from a sample, what each sketch and scheme would cost. It bears on no guarantee."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sublinear._data.items.source import Source
from sublinear._scan.rates import rates
from sublinear._support.arrays import Floats, Indices
from sublinear._support.run import Run
from sublinear_kernels.distance.spaces import SparseRows
from sublinear_kernels.hashing.sketches import count_differences
from sublinear_kernels.hashing.tiles import HEAD

from .families import Family, families_for, shape_of
from .parameters import FeasibleParams, TableParams, menu_for

_SKETCH_BYTES = 64  # of a row's 200; more only in place of a working copy of the row

# Nanoseconds on one core, in each table.
_TABLE = 60_000.0
_SORT = 5.0  # an entry
_GATHER = 10.0
_ASK = 10.0
_CONSIDER = 70.0  # a pair whose heads are near


class Work(NamedTuple):
    """The size of a join."""

    entries: int
    askers: int
    pairs: float


def bucket_bits(scheme: TableParams, entries: int) -> int:
    """Longer keys are hashed down to this many bits, since a tiny bucket costs as much as any."""
    return min(scheme.key_bits, max(entries.bit_length() - 2, 1))


@dataclass(frozen=True)
class LSHPlan:
    """A sketch, with the share of pairs that each scheme of its menu would have to look at."""

    family: Family
    words: int
    menu: FeasibleParams
    colliding: Floats  # in one table
    following: Floats  # nanoseconds a pair, over all tables, spent on those whose heads are near

    def best_for(self, work: Work) -> tuple[float, TableParams]:
        """The fastest scheme for a join, after its nanoseconds."""
        times, head = [], rates().sketch_prefix * (1 if self.words > 1 else 0.3)
        for k, scheme in enumerate(self.menu.schemes):
            merged = 0.5 ** bucket_bits(scheme, work.entries) - 0.5**scheme.key_bits
            sort = _SORT * (1 + (work.entries > 2**21)) * (scheme.key_bits > 0)
            table = _TABLE + (sort + _GATHER) * work.entries + _ASK * work.askers
            table += (self.colliding[k] + merged) * head * work.pairs
            times.append((float(scheme.tables * table + self.following[k] * work.pairs), scheme))
        return min(times)

    def with_fixed_tables(self) -> list["LSHPlan"]:
        """One plan for each setting of the tables, except the one that has a single bucket."""
        return [
            replace(
                self,
                menu=self.menu._replace(schemes=(scheme,)),
                colliding=self.colliding[k : k + 1],
                following=self.following[k : k + 1],
            )
            for k, scheme in enumerate(self.menu.schemes)
            if scheme.key_bits
        ]


class LSHCostModel:
    """The sketches that might serve a source, tried on a `sample` of items that are far apart."""

    def __init__(
        self, source: Source, radius: float, sample: Indices, rng: np.random.Generator, run: Run
    ) -> None:
        space, self._tried = source.rows, []
        if isinstance(space, SparseRows):
            row_bytes = (space.data.nbytes + space.indices.nbytes) / source.n
            self._measure = 150 + row_bytes
        else:
            row_bytes = space.query_rows[0].nbytes
            self._measure = 120 + 0.2 * row_bytes
        self._room = _SKETCH_BYTES + (0 if source.copied else row_bytes)
        for family in families_for(source, radius, sample):
            words = min(family.sizes[-1], 12)
            made = np.empty(shape_of(words, len(sample)), np.uint64)
            family.sketch(sample, made, rng, run)
            counts = np.zeros(64 * words + 1, np.int64)
            count_differences(made, counts)
            run.count(counts.sum())
            self._tried.append((family, counts / max(counts.sum(), 1)))

    def options(self, alpha: float) -> list[LSHPlan]:
        """All that fit in memory, and lose a pair with at most this `alpha`."""
        return [
            self._option(family, words, menu_for(words, family.close, alpha), shares)
            for family, shares in self._tried
            for words in family.sizes
            if (alpha > 0 or family.close.chance is None) and 8 * words <= self._room
        ]

    def _option(self, family: Family, words: int, menu: FeasibleParams, shares: Floats) -> LSHPlan:
        from scipy.special import ndtr

        bits, differ = len(shares) - 1, np.flatnonzero(shares)
        shares, apart = shares[differ], differ / bits

        def passing(count: int, limit: int) -> Floats:
            if family.close.chance is None:
                return np.where(differ <= limit, 1.0, 0.0)
            noise = np.sqrt(count * apart * (1 - apart) * max(1 - count / bits, 0) + 0.1)
            return np.asarray(ndtr((limit + 0.5 - count * apart) / noise))

        near, close = passing(64 * HEAD, menu.head_limit), passing(64 * words, menu.limit)
        colliding, following = np.empty((2, len(menu.schemes)))
        for k, scheme in enumerate(menu.schemes):
            drawn = np.arange(scheme.key_bits)
            same = np.prod(np.maximum(bits - differ[:, None] - drawn, 0) / (bits - drawn), axis=1)
            met = scheme.tables * same
            colliding[k] = shares @ same
            following[k] = shares @ (
                met * near * _CONSIDER + np.minimum(met, 1) * close * self._measure
            )
        return LSHPlan(family, words, menu, colliding, following)
