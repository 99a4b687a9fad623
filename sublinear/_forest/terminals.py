"""A Steiner forest problem in a metric space, checked and ready to be scanned."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sublinear._data.items.metrics import USER_METRIC
from sublinear._data.items.source import Source
from sublinear._data.networks.demands import Demands
from sublinear._input.problems import PointProblem
from sublinear._scan.layouts import FlatLayout
from sublinear._scan.tuning import FEWEST_TO_TRY, choose_quantizer, has_cells
from sublinear._support.arrays import Floats, Indices, frozen
from sublinear._support.run import UNLIMITED, Run
from sublinear._support.warning import warn
from sublinear_kernels.distance.embedding import embed_all
from sublinear_kernels.distance.metrics import EUCLIDEAN
from sublinear_kernels.distance.spaces import Dense, Precomputed

from .neighbours.brute_force import ScanFinder
from .neighbours.kd_tree import TreeFinder, kd_tree_of
from .neighbours.protocol import NeighbourSearch

_MOST_TO_TABULATE = 8192  # terminals; up to here, asking each pair once is cheaper than sampling
_SPOT = 24  # points, all of whose triples are checked


class Shuffled(NamedTuple):
    """The terminals in random order."""

    ids: Indices
    labels: Indices


@dataclass(frozen=True)
class Terminals:
    """Terminal `i` is row `demands.terminals[i]` of the caller's, and item `ids[i]` of `source`."""

    demands: Demands
    source: Source
    ids: Indices  # ascending
    lengths: Floats  # of the pairs
    tabulated: bool  # whether `source` holds the answers of a Python function
    _layout: list[FlatLayout] = field(default_factory=list)  # once it has been chosen

    @cached_property
    def label_reach(self) -> Floats:
        """For each label, its longest pair."""
        labels = self.demands.groups
        longest = np.zeros(labels.max(initial=-1) + 1)
        if len(longest) == 1:
            return longest + self.longest
        np.maximum.at(longest, labels[self.demands.pairs[:, 0]], self.lengths)
        return longest

    @cached_property
    def reach(self) -> Floats:
        """For each terminal, the longest pair with its label."""
        return self.label_reach[self.demands.groups]

    @cached_property
    def longest(self) -> float:
        """The longest pair."""
        return float(self.lengths.max(initial=0))

    @cached_property
    def direct_cost(self) -> float:
        """The cost of joining the pairs by their own edges, less those that close a cycle."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import minimum_spanning_tree

        m, pairs = len(self.ids), self.demands.pairs
        if len(pairs) == m - len(self.label_reach):
            return float(self.lengths.sum())
        once = _distinct(pairs, m)
        links = coo_array((self.lengths[once], tuple(pairs[once].T.astype(np.int32))), (m, m))
        return float(minimum_spanning_tree(links).sum())

    def shuffled(self, rng: np.random.Generator) -> Shuffled:
        """Draw an order. Gathering by it is slow, so that is left out where it changes nothing."""
        order, labels = rng.permutation(len(self.ids)), self.demands.groups
        ids = order if len(order) and self.ids[-1] == len(order) - 1 else self.ids[order]
        return Shuffled(ids, labels[order] if len(self.label_reach) > 1 else labels)

    def plane(self, rows: Indices) -> Floats | None:
        """The x and y of these terminal rows, if the points have two coordinates."""
        space = self.source.space
        if not isinstance(space, Dense) or self.source.columns != 2:
            return None
        terminals = self.demands.terminals
        ids = rows if self.ids is terminals else self.ids[np.searchsorted(terminals, rows)]
        points = np.empty((rows.size, 2))
        plain = space._replace(metric=EUCLIDEAN)  # whose embedding is the coordinates themselves
        embed_all(plain, frozen(ids.ravel()), 2, points)
        return points.reshape(-1, 2, 2)[..., :: -1 if self.source.metric.rows == "sphere" else 1]

    def layout(self, run: Run) -> FlatLayout:
        """A layout that suits searches for near terminals."""
        if not self._layout:
            self._layout.append(self._choose_layout(run))
        return self._layout[0]

    def _choose_layout(self, run: Run) -> FlatLayout:
        radius = 0.0
        if (
            self.source.metric.prefilters
            and len(self.ids) >= FEWEST_TO_TRY
            and run.queries_left > 2**20
        ):
            some = self.ids[:: len(self.ids) // 64][:64]
            first, second = np.triu_indices(len(some), 1)
            gaps = self.source.measure((some[first], some[second]), run)
            radius = float(np.partition(gaps, 2)[2])
        return FlatLayout(choose_quantizer(self.source, self.ids, radius, run, len(self.ids)))

    def finder(self, ids: Indices, run: Run) -> NeighbourSearch:
        """Searches among some items. Only scans can stop at a limit on the queries."""
        source, unlimited = self.source, run.queries_left > UNLIMITED // 4
        if unlimited and self.longest > 1e-100 and has_cells(source, self.longest):
            if (tree := kd_tree_of(source, ids, run)) is not None:
                return TreeFinder(source, ids, tree, run)
        return ScanFinder(source, ids, self.layout(run), run)


def terminals_of(problem: PointProblem, run: Run) -> Terminals:
    """Measure the pairs. A Python function is asked here, once, about all pairs of a few."""
    (source, ids, demands), rows = problem, problem.demands.terminals
    if source.interpreted:
        demands = replace(demands, pairs=demands.pairs[_distinct(demands.pairs, len(rows))])
    if (k := len(demands.pairs)) > run.queries_left:
        raise ValueError(f"max_queries must cover the lengths of the {k:,} pairs")
    tabulated = source.interpreted and len(rows) <= _MOST_TO_TABULATE
    tabulated &= len(rows) * (len(rows) - 1) // 2 <= run.queries_left
    table = _tabulate(source, rows, run) if tabulated else None
    if source.metric is USER_METRIC:
        with run.capped(run.queries_left - (0 if tabulated else k)):
            _spot_check(source, table, demands, run)
    if table is not None:
        source, ids = table, np.arange(len(rows))
        run.stop_counting()
    lengths = source.measure(ids[demands.pairs].T, run)
    if not np.isfinite(4.0 * len(rows) * float(lengths.max(initial=0))):
        raise ValueError("X has distances too large to add up in float64: scale it down")
    if 0 < lengths.max(initial=0) < 1e-280:
        raise ValueError("X has distances too small to halve in float64: scale it up")
    return Terminals(demands, source, ids, lengths, tabulated)


def _distinct(pairs: Indices, m: int) -> Indices:
    """The number of one row for each pair, in either direction."""
    return np.unique(pairs.min(axis=1) * m + pairs.max(axis=1), return_index=True)[1]


def _tabulate(source: Source, rows: Indices, run: Run) -> Source:
    """Ask for each pair of terminals once."""
    m, at = len(rows), 0
    values = np.empty(m * (m - 1) // 2)
    for i in range(m - 1):
        later = rows[i + 1 :]
        values[at : at + len(later)] = source.measure((rows[i].repeat(len(later)), later), run)
        at += len(later)
    return Source(m, USER_METRIC, Precomputed(USER_METRIC.formula, frozen(values), m, True))


def _spot_check(source: Source, table: Source | None, demands: Demands, run: Run) -> None:
    """Warn if some triple shows that the distances are no metric.

    A function is asked only about terminals. A precomputed matrix is checked beyond them.
    """
    rng, m = np.random.default_rng(0), len(demands.terminals)
    paired = demands.pairs[rng.permutation(len(demands.pairs))[: _SPOT // 4]]
    places = np.union1d(paired, rng.permutation(m)[: _SPOT if m <= _SPOT else _SPOT // 2])
    rows = demands.terminals[places]
    if isinstance(source.space, Precomputed) and m:
        rows = np.union1d(rows, rng.permutation(source.n)[: 3 * _SPOT])
        run = Run.inside(run.stop, np.inf)  # a check of the input, and no query
    low, high = np.triu_indices(len(rows), 1)
    gaps = np.zeros((len(rows), len(rows)))
    gaps[high, low] = source.measure((rows[high], rows[low]), run)
    if table is None:
        gaps[low, high] = source.measure((rows[low], rows[high]), run)
    else:
        gaps[low, high] = table.measure((places[low], places[high]), Run.inside(run.stop, np.inf))
    if (problem := _no_metric(gaps, rows)) is not None:
        warn(f"{problem}, so the lower bound may not hold")


def _no_metric(gaps: Floats, rows: Indices) -> str | None:
    if not gaps.size:
        return None
    noise = 1e-5 * gaps + 1e-7 * gaps.mean()
    if (gaps - gaps.T > noise).any():
        i, j = np.unravel_index((gaps - gaps.T - noise).argmax(), gaps.shape)
        a, b = rows[i], rows[j]
        return (
            f"the distances are not symmetric: "
            f"d({a}, {b}) = {gaps[i, j]:g} but d({b}, {a}) = {gaps[j, i]:g}"
        )
    excess = (gaps - noise)[:, None, :] - gaps[:, :, None] - gaps[None, :, :]
    if excess.max() <= 0:
        return None
    i, j, k = np.unravel_index(excess.argmax(), excess.shape)
    a, b, c = rows[i], rows[j], rows[k]
    return (
        f"the triple ({a}, {b}, {c}) breaks the triangle inequality: d({a}, {c}) = {gaps[i, k]:g} "
        f"exceeds d({a}, {b}) + d({b}, {c}) = {gaps[i, j]:g} + {gaps[j, k]:g}"
    )
