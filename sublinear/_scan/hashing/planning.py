"""Chooses between exact search and LSH, by times that a sample predicts for each way to join.

No guarantee rests on the estimates, since every plan that they compare meets the recall target.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sublinear._data.items.metrics import Metric
from sublinear._data.items.source import Source
from sublinear._scan.index import InMemoryScanner
from sublinear._scan.layouts import rates
from sublinear._support.arrays import Floats, Indices, frozen
from sublinear._support.run import Run
from sublinear_kernels.distance.spaces import SparseRows
from sublinear_kernels.hashing.sketches import LEVEL_WIDTH, MAX_LEVEL, count_differences
from sublinear_kernels.hashing.tiles import MAX_LIMIT, SEGMENT_WORDS

from .bitmaps import TASK_QUERY_POINTS, BitmapFilter, flip_probabilities
from .families import Family, RandomProjection, families_for, sketch_sample, sketches_shape
from .parameters import CollisionBound, FeasibleParams, TableParams, feasible_params, filter_limit

# Of the 200 bytes a row that a call may hold, the part for the sketch. If the input is read in
# place, the sketch may also use the memory that a working copy of the row would have taken.
_SKETCH_BYTES = 64
_MAX_SAMPLE_WORDS = 12  # in the sketches of the sample
_N_IGNORED_PAIRS = 6  # the closest of the sample, which would sway the choice by chance

# Times on one core, for each table.
_TABLE_NS = 60_000.0  # the fixed cost
_SORT_NS = 5.0  # to sort an entry; twice this beyond `_LARGE_SORT` entries
_GATHER_NS = 10.0  # to fetch an entry's sketch prefix
_QUERY_POINT_NS = 10.0  # to load a query point into a tile
_CANDIDATE_NS = 70.0  # to follow up a pair that passes the filter on sketch prefixes
_LARGE_SORT = 2**21

# The same for bitmaps.
_TRANSPOSE_NS = 1.5  # for each word of an entry's sketch
_SELECT_NS = 130.0  # for each word of a query point's sketch, to select its bits once projected
_BITMAP_CANDIDATE_NS = 15.0  # to compare the whole sketches of a candidate pair
_LOOK_UP_BITS = 12  # the fixed time of a look-up in a block is that of so many selected bits

_MAX_BITMAP_WORDS = 8  # with a longer sketch, a block's bitmaps would not fit in the L1 cache
_N_SELECTED = range(16, 73, 8)  # the bits that a query point may select
_BITMAP_FRACTION = 0.85  # of the probability of a miss; the filter on whole sketches has the rest

_MIN_ROWS = 8192
_MAX_ROWS = 2**30  # a join packs a position and a flag into 31 bits
_SAMPLE_SIZE = 768
_MARGIN = 1.4  # the factor by which a plan must look faster


class Work(NamedTuple):
    """The size of a join, in counts."""

    entries: int  # query points and database points together
    query_points: int
    pairs: float  # that a search without hash tables would evaluate

    def among(self, fraction: float) -> "Work":
        """The work among a random fraction of the entries."""
        return Work(
            entries=math.ceil(fraction * self.entries),
            query_points=math.ceil(fraction * self.query_points),
            pairs=fraction**2 * self.pairs,
        )


def bucket_bits(params: TableParams, n_entries: int) -> int:
    """The bits of a bucket's number. Longer keys are hashed, since tiny buckets save no time."""
    return min(params.key_bits, max(n_entries.bit_length() - 2, 1))


@dataclass(frozen=True)
class TablePlan:
    """A family and a sketch size, with the costs of each feasible setting of the tables."""

    family: Family
    words: int
    feasible: FeasibleParams
    # Both arrays have an element for each of `feasible.table_params`.
    collision_rates: Floats  # the fraction of pairs that agree on the key of one table
    verify_ns: Floats  # the mean time a pair takes after the filter on prefixes, over all tables
    inner: "TablePlan | None" = None  # for a second join, among the family's inner rows

    def nanoseconds(self, work: Work) -> float:
        """The least time for a join, with that of the inner rows."""
        join_ns, _ = self.best_for(work)
        if self.inner and self.family.inner:
            join_ns += self.inner.nanoseconds(work.among(self.family.inner.fraction))
        return join_ns

    def best_for(self, work: Work) -> tuple[float, TableParams]:
        """The least time for this plan's own tables, and the setting that achieves it."""
        compare_ns = rates().sketch_prefix * (1 if self.words > 1 else 0.3)
        sort_ns = 2 * _SORT_NS if work.entries > _LARGE_SORT else _SORT_NS
        times = []
        for k, params in enumerate(self.feasible.table_params):
            entry_ns = sort_ns + _GATHER_NS if params.key_bits else _GATHER_NS
            # Different keys may be hashed to one bucket.
            false_collision_rate = 0.5 ** bucket_bits(params, work.entries) - 0.5**params.key_bits
            table_ns = _TABLE_NS + entry_ns * work.entries + _QUERY_POINT_NS * work.query_points
            table_ns += (self.collision_rates[k] + false_collision_rate) * compare_ns * work.pairs
            join_ns = params.n_tables * table_ns + self.verify_ns[k] * work.pairs
            times.append((float(join_ns), params))
        return min(times)

    def fixed_for(self, work: Work) -> "TablePlan":
        """The plan with only the best setting for some work, and the single bucket if it has it."""
        _, best = self.best_for(work)
        settings = self.feasible.table_params
        plan = self.select(
            [k for k, each in enumerate(settings) if each == best or not each.key_bits]
        )
        if self.inner and self.family.inner:
            return replace(plan, inner=self.inner.fixed_for(work.among(self.family.inner.fraction)))
        return plan

    def select(self, settings: list[int]) -> "TablePlan":
        """The plan with only these settings of the tables."""
        table_params = tuple(self.feasible.table_params[k] for k in settings)
        return replace(
            self,
            feasible=self.feasible._replace(table_params=table_params),
            collision_rates=self.collision_rates[settings],
            verify_ns=self.verify_ns[settings],
        )


@dataclass(frozen=True)
class BitmapPlan:
    """A SimHash family and a sketch size, with the filters for bitmaps, which gain 2.3 times."""

    family: RandomProjection
    words: int
    filters: tuple[BitmapFilter, ...]  # for most query points, and for the family's inner rows
    pair_ns: float  # the mean time of a pair, with the tests of the candidates

    def nanoseconds(self, work: Work) -> float:
        """The time for a join."""
        n_transpositions = 1 + work.query_points / TASK_QUERY_POINTS / 2
        transpose_ns = _TRANSPOSE_NS * self.words * work.entries * n_transpositions
        select_ns = self.family.nanoseconds(self.words) + _SELECT_NS * self.words
        return _TABLE_NS + transpose_ns + select_ns * work.query_points + self.pair_ns * work.pairs


LSHPlan = TablePlan | BitmapPlan


class _Trial:
    """Predicts the costs of one family's plans, from how its sketches of a sample differ."""

    def __init__(
        self, family: Family, sample: Indices, exact_ns: float, rng: np.random.Generator, run: Run
    ) -> None:
        self.family = family
        self.distance_ns = exact_ns  # of one exact distance
        self.value_bits = family.bound.value_bits
        words = min(family.sizes[-1], _MAX_SAMPLE_WORDS)
        self.n_values = 64 * words // self.value_bits  # in a sketch
        sketches = np.empty(sketches_shape(words, len(sample)), np.uint64)
        sketch_sample(family, sample, sketches, rng, run)
        counts = np.zeros(64 * words + 1, np.int64)
        count_differences(sketches, self.value_bits, counts)
        run.count(counts.sum())
        n_ignored = min(_N_IGNORED_PAIRS, counts.sum() // 2)
        counts = np.diff(np.maximum(counts.cumsum() - n_ignored, 0), prepend=0)
        self.distances = np.flatnonzero(counts)  # the numbers of values in which pairs differ
        self.weights = counts[self.distances] / max(counts.sum(), 1)  # the fraction at each

    def plans(self, max_bytes: float, alpha: float) -> Iterator[LSHPlan]:
        """A pair relies on only one of the family's bounds, so each gets the whole of `alpha`."""
        family = self.family
        if not (alpha > 0 or family.bound.probability is None):
            return
        sizes = [words for words in family.sizes if 8 * words <= max_bytes]
        for words in sizes:
            plan = self._table_plan(words, family.bound, alpha)
            if family.inner:
                plan = replace(plan, inner=self._table_plan(words, family.inner.bound, alpha))
            yield plan
        if not (isinstance(family, RandomProjection) and family.is_dense_simhash):
            return
        for words in (words for words in sizes if words <= _MAX_BITMAP_WORDS):
            pair_ns, tests = self._bitmap_filter(words, family.bound, alpha)
            filters = [tests]
            if family.inner:
                inner_ns, inner_tests = self._bitmap_filter(words, family.inner.bound, alpha)
                pair_ns += family.inner.fraction * (inner_ns - pair_ns)
                filters.append(inner_tests)
            yield BitmapPlan(family, words, tuple(filters), pair_ns)

    def _pass_probability(self, n_bits: int, limit: int) -> Floats:
        """By distance, the normal approximation to `n_bits` of the bits differing in <= `limit`."""
        from scipy.special import ndtr

        if self.family.bound.probability is None:  # then the answer is certain
            return np.where(self.distances <= limit, 1.0, 0.0)
        n_compared = n_bits / self.value_bits
        p = self.distances / self.n_values
        n_differing = n_compared * p
        variance = n_differing * (1 - p) * max(1 - n_compared / self.n_values, 0)
        bits = np.bitwise_count(np.arange(1, 2**self.value_bits))  # in which two values may differ
        variance = variance * bits.mean() ** 2 + n_differing * bits.var() + 0.1
        return np.asarray(ndtr((limit + 0.5 - n_differing * bits.mean()) / np.sqrt(variance)))

    def _table_plan(self, words: int, bound: CollisionBound, alpha: float) -> TablePlan:
        feasible = feasible_params(words, bound, alpha)
        passes_prefix = self._pass_probability(64 * SEGMENT_WORDS, feasible.prefix_limit)
        passes_sketch = self._pass_probability(64 * words, feasible.sketch_limit)
        collision_rates, verify_ns = np.empty((2, len(feasible.table_params)))
        for k, params in enumerate(feasible.table_params):
            # A pair collides if the key, drawn without replacement, has only values that agree.
            n_drawn = np.arange(params.key_bits // self.value_bits)
            n_agreeing = np.maximum(self.n_values - self.distances[:, None] - n_drawn, 0)
            collides = np.prod(n_agreeing / (self.n_values - n_drawn), axis=1)
            n_collisions = params.n_tables * collides
            candidate_ns = n_collisions * passes_prefix * _CANDIDATE_NS
            distance_ns = np.minimum(n_collisions, 1) * passes_sketch * self.distance_ns
            collision_rates[k] = self.weights @ collides
            verify_ns[k] = self.weights @ (candidate_ns + distance_ns)
        return TablePlan(self.family, words, feasible, collision_rates, verify_ns)

    def _bitmap_filter(
        self, words: int, bound: CollisionBound, alpha: float
    ) -> tuple[float, BitmapFilter]:
        """The least time of a pair, for a typical query point, and the filter that achieves it."""
        from scipy.special import bdtr, ndtr, ndtri

        assert bound.probability is not None and isinstance(self.family, RandomProjection)
        flips = flip_probabilities(math.pi * bound.probability, self.family)
        sketch_limit = filter_limit(64 * words, bound, (1 - _BITMAP_FRACTION) * alpha)
        passes_sketch = self._pass_probability(64 * words, sketch_limit)
        candidate_ns = _BITMAP_CANDIDATE_NS + passes_sketch * self.distance_ns
        # The sizes of the largest projections, a little below their expected values.
        largest = -ndtri((np.arange(_N_SELECTED[-1]) + 0.5) / (2 * 0.95 * 64 * words))
        levels = MAX_LEVEL + np.minimum(largest // LEVEL_WIDTH, MAX_LEVEL - 1).astype(int)
        angles = math.pi * np.clip(self.distances / self.n_values, 1e-3, 0.999)
        agrees = ndtr(largest[:, None] / np.tan(angles))
        bitmap_alpha = _BITMAP_FRACTION * alpha
        options = []
        for n_selected in _N_SELECTED:
            for limit in range(MAX_LIMIT + 1):  # the least that lets it use all those bits
                tests = BitmapFilter(n_selected, limit, bitmap_alpha, flips, sketch_limit)
                n_usable = int(tests.usable(levels[:n_selected]).sum())
                if n_usable == n_selected:
                    break
            pair_differs = 1 - agrees[:n_selected].mean(axis=0) ** 2
            is_candidate = bdtr(min(limit, n_usable // 2), n_usable // 2, pair_differs)
            verify_ns = self.weights @ (is_candidate * candidate_ns)
            options.append((rates().bitmap * (n_selected + _LOOK_UP_BITS) + verify_ns, tests))
        return min(options, key=lambda option: option[0])


class LSHCostModel:
    """Tries each family that suits a source on a `sample` of items that are not neighbours."""

    def __init__(
        self,
        source: Source,
        radius: float,
        sample: Indices,
        rng: np.random.Generator,
        run: Run,
        unseen_rounding_error: float | None = None,
    ) -> None:
        space = source.rows
        if isinstance(space, SparseRows):
            row_bytes = (space.data.nbytes + space.indices.nbytes) / source.n
            distance_ns = 150 + row_bytes
        else:
            row_bytes = space.query_rows[0].nbytes
            distance_ns = 120 + 0.2 * row_bytes
        self._max_sketch_bytes = _SKETCH_BYTES + (0 if source.copied else row_bytes)
        families = families_for(source, radius, sample, run, unseen_rounding_error)
        self._trials = [_Trial(family, sample, distance_ns, rng, run) for family in families]

    def plans(self, alpha: float) -> list[LSHPlan]:
        """All plans that fit in memory, and miss a given pair with probability at most `alpha`.

        That holds once a plan of tables is `fixed_for` some work.
        """
        return [plan for each in self._trials for plan in each.plans(self._max_sketch_bytes, alpha)]


def may_hash(metric: Metric, n_rows: int, run: Run) -> bool:
    """Whether hashing is worth planning for this many rows."""
    is_allowed = run.route.hashing is not False
    return is_allowed and bool(metric.prefilters) and _MIN_ROWS < n_rows < _MAX_ROWS


def draw_sample(n_rows: int, rng: np.random.Generator) -> Indices:
    """The rows on which the planner estimates costs, in random order."""
    return rng.choice(n_rows, _SAMPLE_SIZE, replace=False)


@dataclass
class LSHPlanner:
    """Plans the joins among `n_rows` rows, from the items `sample_ids` of an exact scanner.

    Nothing is measured until some work is expected to take `min_ns` nanoseconds.
    """

    exact: InMemoryScanner
    sample_ids: Indices
    n_rows: int
    rng: np.random.Generator
    run: Run
    min_ns: float
    row_overhead_ns: float = 0.0  # of hashing, outside the sketches and joins
    distributed: bool = False  # whether the tables are divided among several workers
    rounding_error: float = 0.0  # of all the rows, if `exact` holds only the sample
    _plans: dict[float, list[LSHPlan]] = field(default_factory=dict)  # by alpha

    @cached_property
    def independent(self) -> NDArray[np.bool_]:
        """Which items of the sample are in its greedy MIS."""
        # A new scanner, since `exact` would record witnesses for the sample.
        scanner = InMemoryScanner(self.exact.source, self.exact.layout, self.exact.radii)
        return scanner.empty_index().add_sample(self.sample_ids, self.run)

    @cached_property
    def cost_model(self) -> LSHCostModel:
        """Fitted without the sample's duplicates, since a removed row costs a join little."""
        return LSHCostModel(
            self.exact.source,
            radius=float(self.exact.radii[0]),
            sample=frozen(self.sample_ids[self.independent]),
            rng=self.rng,
            run=self.run,
            unseen_rounding_error=self.rounding_error if self.distributed else None,
        )

    def _feasible_plans(self, alpha: float) -> list[LSHPlan]:
        if alpha not in self._plans:
            plans = self.cost_model.plans(alpha)
            if self.distributed:  # whose workers share out the tables, so there must be several
                tables = [plan for plan in plans if isinstance(plan, TablePlan)]
                tables = [plan for plan in tables if len(plan.collision_rates) > 1]
                plans = [plan.select(list(range(1, len(plan.collision_rates)))) for plan in tables]
            self._plans[alpha] = plans
        return self._plans[alpha]

    def choose(
        self,
        work: Work,
        alpha: float,
        *,
        exact_ns: float,
        current_ns: float = math.inf,
        work_fraction: float = 1.0,
    ) -> tuple[float, LSHPlan | None]:
        """The least time for some work, and the plan that achieves it if that needs new sketches.

        A plan is one of `LSHCostModel.plans(alpha)`. It competes with exact search,
        which takes `exact_ns`, and with a join on the current sketches, which takes `current_ns`.
        If the join runs in tiles, `work` is one of them and `work_fraction` its part of the whole.
        """

        def nanoseconds(plan: LSHPlan) -> float:
            row_ns = plan.family.nanoseconds(plan.words) + self.row_overhead_ns
            return self.n_rows * row_ns + plan.nanoseconds(work) / work_fraction

        fallback_ns = min(exact_ns, current_ns)
        ns_to_beat = current_ns if self.run.route.hashing else fallback_ns
        if ns_to_beat >= self.min_ns:
            best = min(self._feasible_plans(alpha), key=nanoseconds, default=None)
            if best and nanoseconds(best) < ns_to_beat / _MARGIN:
                fixed = best.fixed_for(work) if isinstance(best, TablePlan) else best
                return nanoseconds(best), fixed
        return fallback_ns, None
