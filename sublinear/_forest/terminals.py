"""The terminals of a Steiner forest problem in a metric space, with the lengths of their pairs.

A *group* is a connected set of demands, and its *max pair distance* is the length of its longest
pair. Building and sampling both start from `Terminals`.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sublinear._data.guessing import is_guessing
from sublinear._data.items.cached import CachedSource
from sublinear._data.items.metrics import USER_METRIC
from sublinear._data.items.mistakes import refuse_non_metric
from sublinear._data.items.source import Source
from sublinear._data.networks.demands import Demands, demands_of
from sublinear._input.problems import PointProblem
from sublinear._scan.layouts import FlatLayout
from sublinear._scan.tuning import MIN_ITEMS_FOR_TRIAL, choose_quantizer, has_cells
from sublinear._support.arrays import Floats, Indices, contained, frozen, pair_keys
from sublinear._support.run import UNLIMITED, Run
from sublinear_kernels.distance.embedding import embed_all
from sublinear_kernels.distance.metrics import EUCLIDEAN
from sublinear_kernels.distance.spaces import Dense

from .neighbours import BruteForceSearch, NeighbourSearch, kd_tree_search

_SPOT_CHECK_SIZE = 24  # terminals, all of whose triples are checked
_RADIUS_SAMPLE_SIZE = 64  # terminals, whose distances show what a short distance is
_MIN_QUERIES_TO_TUNE = 2**20
_MIN_KD_TREE_SCALE = 1e-100  # the tree compares squared distances, which must not underflow
_MIN_KD_TREE_ARC = 1e-9  # of a half circle; the tree's points on the sphere are off by 1e-15


class Shuffled(NamedTuple):
    """The terminals in random order, and the group of each."""

    ids: Indices
    groups: Indices


@dataclass(frozen=True)
class Terminals:
    """Terminal `i` is row `demands.terminals[i]` of the input, and item `ids[i]` of `source`."""

    demands: Demands
    source: Source
    ids: Indices  # ascending
    lengths: Floats  # of `demands.pairs`; 0 for one that is linked already
    _layout: list[FlatLayout] = field(default_factory=list)  # a cache of at most one entry

    @property
    def pair_groups(self) -> Indices:
        return self.demands.groups[self.demands.pairs[:, 0]]

    @cached_property
    def direct_costs(self) -> Floats:
        """The total length of each group's pairs."""
        return np.bincount(self.pair_groups, self.lengths).astype(np.float64, copy=False)

    @cached_property
    def max_pair_distances(self) -> Floats:
        """The max pair distance of each group."""
        max_pair_distances = np.zeros(self.demands.groups.max(initial=-1) + 1)
        if len(max_pair_distances) == 1:
            return max_pair_distances + self.longest_pair
        np.maximum.at(max_pair_distances, self.pair_groups, self.lengths)
        return max_pair_distances

    @cached_property
    def longest_pair(self) -> float:
        """The length of the longest pair, which the proofs call D."""
        return float(self.lengths.max(initial=0))

    @cached_property
    def direct_cost(self) -> float:
        """The cost of the minimum spanning forest of the pairs' own edges."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import minimum_spanning_tree

        m = len(self.ids)
        pairs = self.demands.pairs
        if len(pairs) == m - len(self.max_pair_distances):  # the pairs are a forest already
            return float(self.lengths.sum())
        distinct = _distinct_pairs(pairs, m)
        tails, heads = pairs[distinct].T.astype(np.int32)
        graph = coo_array((self.lengths[distinct], (tails, heads)), shape=(m, m))
        return float(minimum_spanning_tree(graph).sum())

    def with_pairs(self, pairs: Indices, lengths: Floats) -> "Terminals":
        """The problem of other pairs of these terminals, whose numbers here become its rows."""
        demands = demands_of(pairs)
        return replace(self, demands=demands, ids=self.ids[demands.terminals], lengths=lengths)

    def shuffled(self, rng: np.random.Generator) -> Shuffled:
        """Draw a random order. Indexing by it is slow, so that is skipped where it is a no-op."""
        order = rng.permutation(len(self.ids))
        ids_are_range = len(order) and self.ids[-1] == len(order) - 1
        ids = order if ids_are_range else self.ids[order]
        groups = self.demands.groups
        return Shuffled(ids, groups[order] if len(self.max_pair_distances) > 1 else groups)

    def segments(self, rows: Indices) -> Floats | None:
        """The (e, 2, 2) x and y of edges between input rows, if the points have two coordinates."""
        space = self.source.space
        if not isinstance(space, Dense) or self.source.n_columns != 2:
            return None
        terminals = self.demands.terminals
        ids = rows if self.ids is terminals else self.ids[np.searchsorted(terminals, rows)]
        points = np.empty((rows.size, 2))
        euclidean = space._replace(metric=EUCLIDEAN)  # whose embedding is the coordinates
        embed_all(euclidean, frozen(ids.ravel()), 2, points)
        segments = points.reshape(-1, 2, 2)
        latitude_first = self.source.metric.row_kind == "sphere"
        return segments[..., ::-1] if latitude_first else segments

    def layout(self, run: Run) -> FlatLayout:
        """The layout of a flat index of the terminals. Tuning it to short pairs gains 3 times."""
        if self._layout:
            return self._layout[0]
        m = len(self.ids)
        source = self.source
        if isinstance(source, CachedSource) and source.pivots:
            source = source.pivots.source
            run = run.uncounted()
        radius = 0.0
        is_worth_tuning = m >= MIN_ITEMS_FOR_TRIAL and run.queries_left > _MIN_QUERIES_TO_TUNE
        if source.metric.prefilters and is_worth_tuning:
            sample_ids = self.ids[:: m // _RADIUS_SAMPLE_SIZE][:_RADIUS_SAMPLE_SIZE]
            i, j = np.triu_indices(len(sample_ids), 1)
            distances = source.measure((sample_ids[i], sample_ids[j]), run)
            radius = float(np.partition(distances, 2)[2])  # the third shortest
        self._layout.append(FlatLayout(choose_quantizer(source, self.ids, radius, run, m)))
        return self._layout[0]

    def for_searches(self, pairs_per_terminal: float, run: Run) -> "Terminals":
        """Under a user's function without pivots, keep the rest of the call within all pairs.

        Its searches are expected to read up to `pairs_per_terminal`. If that is infinite, all pairs
        are evaluated now, and no further queries are counted.
        """
        source = self.source
        if not isinstance(source, CachedSource) or source.pivots:
            return self
        is_affordable = source.n_pairs <= run.queries_left
        if pairs_per_terminal == math.inf and source.may_hold_all and is_affordable:
            precomputed = source.complete(run)
            run.stop_counting()
            return replace(self, source=precomputed)
        if pairs_per_terminal * source.n < source.n_pairs:  # a limit then needs no memory
            run.limit = min(run.limit, source.n_pairs)
            source.may_hold_all = False
        if source.may_hold_all or source.function.interpreted:
            return self
        return replace(self, source=source.function, ids=source.function_ids)

    def neighbour_search(self, ids: Indices, run: Run) -> NeighbourSearch:
        """A neighbour search among `ids`: a k-d tree where one fits, and otherwise brute force.

        Only brute force can stop at a limit on the queries, so it also serves any run with one.
        """
        unlimited = run.queries_left > UNLIMITED // 4
        metric = self.source.metric
        on_sphere = metric.row_kind == "sphere"
        min_scale = _MIN_KD_TREE_ARC * metric.max_distance if on_sphere else _MIN_KD_TREE_SCALE
        longest = self.longest_pair
        if unlimited and longest > min_scale and has_cells(self.source, longest):
            if search := kd_tree_search(self.source, ids, run):
                return search
        return BruteForceSearch(self.source, ids, self.layout(run), run)


def terminals_of(problem: PointProblem, run: Run) -> Terminals:
    """Measure the pairs, and spot-check a user's metric. A function gets a cache and pivots."""
    source, ids, demands = problem
    m = len(demands.terminals)
    if source.interpreted or source.user_compiled:
        demands = replace(demands, pairs=demands.pairs[_distinct_pairs(demands.pairs, m)])
        source = CachedSource(source, ids)
        ids = np.arange(m)
    n_pairs = len(demands.pairs)
    if n_pairs > run.queries_left:
        raise ValueError(f"max_queries must cover the lengths of the {n_pairs:,} pairs")
    if source.metric is USER_METRIC and is_guessing():
        with run.capped(run.queries_left - n_pairs):
            _spot_check(source, demands, run)
    lengths = source.measure(ids[demands.pairs].T, run)
    if len(demands.existing):
        existing_keys = np.sort(pair_keys(demands.existing, m))
        lengths[contained(pair_keys(demands.pairs, m), existing_keys)] = 0
    longest = float(lengths.max(initial=0))
    if not np.isfinite(4.0 * m * longest):
        raise ValueError("X has distances too large to add up in float64: scale it down")
    if 0 < longest < 1e-280:
        raise ValueError("X has distances too small to halve in float64: scale it up")
    if isinstance(source, CachedSource) and longest:
        source.choose_pivots(run)
    return Terminals(demands, source, ids, lengths)


def _distinct_pairs(pairs: Indices, m: int) -> Indices:
    """The index of the first occurrence of each unordered pair."""
    return np.unique(pair_keys(pairs, m), return_index=True)[1]


def _spot_check(source: Source, demands: Demands, run: Run) -> None:
    """Refuse distances among a few points that break symmetry or the triangle inequality.

    A user's function is called on terminals only. A user's matrix is also checked on other rows.
    """
    rng = np.random.default_rng(0)
    m = len(demands.terminals)
    # Up to half of the sample are the ends of random pairs, and the rest are random terminals.
    pair_ends = demands.pairs[rng.permutation(len(demands.pairs))[: _SPOT_CHECK_SIZE // 4]]
    n_random = m if m <= _SPOT_CHECK_SIZE else _SPOT_CHECK_SIZE // 2
    sample = np.union1d(pair_ends, rng.permutation(m)[:n_random])
    rows = demands.terminals[sample]
    function = source
    if isinstance(source, CachedSource):
        function = source.function
    elif m:
        rows = np.union1d(rows, rng.permutation(source.n)[: 3 * _SPOT_CHECK_SIZE])
        sample = rows
        run = run.uncounted()  # reading the matrix here is input validation, and is no query
    i, j = np.triu_indices(len(rows), 1)
    distances = np.zeros((len(rows), len(rows)))
    distances[j, i] = function.measure((rows[j], rows[i]), run)
    distances[i, j] = source.measure((sample[i], sample[j]), run)
    refuse_non_metric(distances, rows, typical=distances)
