"""A user's metric on some items: it evaluates each pair at most once, and bounds the others.

The bounds come from *pivots*, as in LAESA. By the triangle inequality, two items are at least as
far apart as their distances to any pivot differ.
"""

import math

import numpy as np

from sublinear._data.containers.keys import factorize
from sublinear._support.arrays import Floats, Indices, frozen
from sublinear._support.run import Run
from sublinear_kernels.distance import spaces
from sublinear_kernels.distance.cached import NO_KEY, Cached, Table, claim_slots
from sublinear_kernels.distance.spaces import condensed_offset

from .functions import Batched, PythonFunction, copy_codes
from .metrics import METRICS, USER_METRIC
from .mistakes import refuse_non_metric, sample_rows
from .source import Source

MAX_PAIRS = 2**28  # that the cache may hold all of, in 2 GiB
_MIN_SLOTS = 2**16
_MAX_SLOTS = 2**24  # of a hash table that is emptied when it is full; they take 256 MiB
_BATCH = 2**16  # pairs
_MAX_GUESSES = 2**20  # that one run of a kernel lists

_MIN_ITEMS_FOR_PIVOTS = 256
_N_PROBES = 4  # random items, whose neighbours show how tight the bounds are
_N_NEIGHBOURS = 8  # of a probe
_PIVOT_COUNTS = 8, 16, 32, 64
_MAX_CANDIDATES = 1 / 8  # of all items; if more pass a probe's bound, pivots do not pay
_MIN_ROUNDING = 1e-12  # of the largest distance
_ROUNDING_MARGIN = 3  # times the worst breach of the triangle inequality so far


class Pivots:
    """The distances of all items to some of them. Under `source`, their distance is the bound."""

    def __init__(self, ids: Indices, distances: Floats) -> None:
        self.ids = ids
        self.distances = frozen(distances)
        chebyshev = METRICS["chebyshev"]
        space = spaces.Dense(chebyshev.formula, self.distances, self.distances)
        self.source = Source.of_rows(space, chebyshev)
        self.rounding_error = _MIN_ROUNDING * float(distances.max())  # of the bound
        self.n_candidates = 0.0  # that pass it in a search for an item's nearest neighbours

    def check(self, pairs: Indices, distances: Floats, rows: Indices, run: Run) -> None:
        """Allow for any breach of the bound by these distances, or refuse it if it is no rounding.

        `rows` are the caller's numbers of the items.
        """
        excess = self.source.measure(pairs, run.uncounted()) - distances
        if _ROUNDING_MARGIN * excess.max(initial=0) <= self.rounding_error:
            return
        self.rounding_error = _ROUNDING_MARGIN * float(excess.max())
        ends = pairs[:, excess.argmax()]
        pivot = np.ptp(self.distances[ends], axis=0).argmax()
        triangle = np.zeros((3, 3))
        triangle[0, 1] = distances[excess.argmax()]
        triangle[:2, 2] = self.distances[ends, pivot]
        triple = rows[[*ends, self.ids[pivot]]]
        refuse_non_metric(triangle + triangle.T, triple, typical=sample_rows(self.distances))


class CachedSource(Source):
    """The items `rows` of a source under a user's metric, numbered from 0.

    Only the pairs that reach the metric count as queries. Copies of an item share their pairs.
    """

    def __init__(self, function: Source, rows: Indices) -> None:
        super().__init__(len(rows), USER_METRIC, spaces.Unmeasured(USER_METRIC.formula))
        assert isinstance(function.space, spaces.JittedMetric | PythonFunction)
        self.function = function
        self.function_ids = rows
        self.n_pairs = math.comb(self.n, 2)
        self.may_hold_all = self.n_pairs <= MAX_PAIRS  # or else a full table is emptied
        self.pivots: Pivots | None = None
        codes, firsts = factorize(copy_codes(function.space, rows))
        self._originals = frozen(firsts[codes], np.int64)
        self._table = Table(np.empty(0, np.int64), np.empty(0))
        self._n_keys = 0

    @property
    def batched(self) -> Batched:
        return True

    def measure(self, pairs: Indices | tuple[Indices, Indices], run: Run) -> Floats:
        ends = self._originals[np.asarray(pairs)]
        distances = np.zeros(ends.shape[1])
        distinct = np.flatnonzero(ends[0] != ends[1])
        for start in range(0, len(distinct), _BATCH):
            batch = distinct[start : start + _BATCH]
            distances[batch] = self._look_up_or_evaluate(ends.take(batch, axis=1), run)
        return distances

    def _look_up_or_evaluate(self, pairs: Indices, run: Run) -> Floats:
        self._reserve(pairs.shape[1])
        slots, unknown = self._claim(condensed_offset(self.n, pairs.min(axis=0), pairs.max(axis=0)))
        if len(unknown):
            pairs = pairs.take(unknown, axis=1)
            distances = self.function.measure(self.function_ids[pairs], run)
            self._table.values[slots[unknown]] = distances
            if self.pivots:
                self.pivots.check(pairs, distances, self.function_ids, run)
        return np.asarray(self._table.values[slots])

    def _claim(self, keys: Indices) -> tuple[Indices, Indices]:
        """Each key's slot, and the offsets of the distinct keys that have no distance yet."""
        slots, unknown = np.empty((2, len(keys)), np.int64)
        n_unknown = claim_slots(self._table, keys, slots, unknown)
        self._n_keys += n_unknown
        return slots, unknown[:n_unknown]

    def _reserve(self, n_new: int) -> None:
        """Keep the table at most half full. A large one gives way to a slot for every pair."""
        keys, values = self._table
        if 2 * (self._n_keys + n_new) <= len(keys) or len(values) > len(keys):
            return
        n_slots = max(1 << (4 * (self._n_keys + n_new)).bit_length(), _MIN_SLOTS)
        is_known = ~np.isnan(values)
        if self.may_hold_all and 4 * n_slots >= self.n_pairs:
            self._table = Table(keys[:0], np.full(self.n_pairs, np.nan))
        else:
            if n_slots > _MAX_SLOTS and not self.may_hold_all:
                is_known[:] = False
                n_slots = _MAX_SLOTS
            self._table = Table(np.full(n_slots, NO_KEY), np.full(n_slots, np.nan))
        self._n_keys = 0
        self._table.values[self._claim(keys[is_known])[0]] = values[is_known]

    def complete(self, run: Run) -> Source:
        """Evaluate all the other pairs, into a condensed matrix. The cache must `may_hold_all`."""
        self._reserve(self.n_pairs)
        values = self._table.values
        step = _BATCH // max(self.n, 1) + 1
        for first in range(0, self.n - 1, step):
            tails, heads = np.triu_indices(min(step, self.n - first), first + 1, self.n)
            start = condensed_offset(self.n, first, first + 1)
            values[start : start + len(tails)] = self.measure((first + tails, heads), run)
        space = spaces.Precomputed(USER_METRIC.formula, frozen(values), self.n, condensed=True)
        return Source(self.n, USER_METRIC, space)

    def guessing_space(self, is_optimistic: bool) -> Cached:
        """A space for one run of a kernel. It lists the pairs that it lacks as `guessed`."""
        self._reserve(1)
        return Cached(
            metric=USER_METRIC.formula,
            table=self._table,
            originals=self._originals,
            to_pivots=self.pivots.distances if self.pivots else frozen(np.empty((0, 0))),
            rounding_error=self.pivots.rounding_error if self.pivots else 0.0,
            is_optimistic=is_optimistic and self.pivots is not None,
            guessed=np.empty((_MAX_GUESSES, 2), np.int64),
            n_guessed=np.zeros(1, np.int64),
        )

    def choose_pivots(self, run: Run) -> None:
        """Set `pivots`, if they pay. Each is the item farthest from those before.

        Their number doubles while a search for a probe's nearest neighbours would evaluate more
        pairs than the next pivots cost an item. They take at most a third of the budget.
        """
        originals = np.flatnonzero(self._originals == np.arange(self.n))
        max_pivots = min(run.queries_left // (3 * self.n) - _N_PROBES, len(originals) // 16)
        if len(originals) < _MIN_ITEMS_FOR_PIVOTS or max_pivots < _PIVOT_COUNTS[0]:
            return
        # The seed is fixed, so that the count of queries is repeatable. No guarantee rests on it.
        probes = np.random.default_rng(0).choice(originals, _N_PROBES, replace=False)
        to_probes = [self._distances_to(probe, run) for probe in probes]
        ids: list[int] = []
        columns: list[Floats] = []
        nearest = to_probes[0]
        for count in (count for count in _PIVOT_COUNTS if count <= max_pivots):
            while len(ids) < count:
                ids.append(int(nearest.argmax()))
                columns.append(self._distances_to(ids[-1], run))
                nearest = np.minimum(nearest, columns[-1]) if len(ids) > 1 else columns[-1]
            pivots = Pivots(np.array(ids), np.column_stack(columns))
            for probe, distances in zip(probes, to_probes, strict=True):
                pairs = np.array([originals, np.full(len(originals), probe)])
                pivots.check(pairs, distances[originals], self.function_ids, run)
                radius = np.partition(distances[originals], _N_NEIGHBOURS)[_N_NEIGHBOURS]
                bounds = pivots.source.measure(pairs, run.uncounted()) - pivots.rounding_error
                pivots.n_candidates += np.count_nonzero(bounds <= radius) / _N_PROBES
            is_hopeless = count > _PIVOT_COUNTS[0] and 2 * pivots.n_candidates > len(originals)
            if is_hopeless or pivots.n_candidates - _N_NEIGHBOURS <= 2 * count:
                break
        if pivots.n_candidates <= _MAX_CANDIDATES * len(originals):
            self.pivots = pivots

    def _distances_to(self, item: int, run: Run) -> Floats:
        return self.measure((np.arange(self.n), np.full(self.n, item)), run)
