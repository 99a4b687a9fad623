"""Bounds on a Steiner forest from the paper's levels: at each radius, an MIS of the terminals.

A terminal is *active* at radius t if the max pair distance of its group is at least 2t. Two active
terminals are adjacent if they are closer than 2t, and M(t) is the size of an MIS of that graph.
The balls of radius t about its members are disjoint, and any solution must leave each of them, so
optimum >= t * M(t). docs/forest-bounds.md also proves the upper bound.
"""

import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sublinear._data.items.source import Source
from sublinear._data.networks.demands import Demands
from sublinear._data.networks.network import Network
from sublinear._mis.engines.edges import PathEngine
from sublinear._mis.engines.engine import Engine
from sublinear._mis.estimator import Estimator, SizeEstimate, within
from sublinear._mis.sequential import Goal
from sublinear._scan.protocols import MAX_RADII, Costs, Traits
from sublinear._support import public
from sublinear._support.arrays import Floats, Indices, frozen
from sublinear._support.run import Run
from sublinear_kernels.mis.greedy import greedy_without_index

from .bounds import EPS

DISTANCE_ERROR = 1e-9  # relative; covers a distance that is a sum of up to a million terms
_COARSE_EPS = 2.0  # the precision of a level that cannot raise the lower bound
_MAX_LANDMARKS = 10
_NARROW_RATIO = 4.0  # an upper / lower that is good enough without the levels' upper bound
_TIGHT_RATIO = 2.5  # an upper / lower that the levels seldom improve
_FINE_GRID = 2.0 ** np.array([-0.75, -0.5, -0.25, 0.25, 0.5, 0.75])  # times the best radius

# Given items and ascending radii, yields engines on those items that cover the radii in turn.
Engines = Callable[[Indices, Floats], Iterator[Engine]]


@public
class Level(NamedTuple):
    """One scale of a Steiner forest problem, as listed in the `levels` of a result.

    Balls of this radius about the members of a maximal independent set (MIS) of the active
    terminals are disjoint. So the optimum is at least `radius` times the size of that set.

    Attributes
    ----------
    radius : float
        The radius of the balls. Two terminals are adjacent if they are closer than twice this.
    active : int
        The number of active terminals. In `estimate_steiner_forest`, a terminal is active if two
        terminals of its group are known to be at least ``2 * radius`` apart. In
        `paper.level_sum`, it is active if its own pair is at least `radius` long.
    mis_size : int
        The size of a greedy MIS of the active terminals. It may be an estimate.

    Examples
    --------
    >>> import sublinear as sl
    >>> X = [0, 1, 10, 11, 100, 108]
    >>> result = sl.estimate_steiner_forest(X, [(0, 1), (2, 3), (4, 5)], rng=0)
    >>> result.levels[-1]
    Level(radius=4.0, active=2, mis_size=2)
    """

    radius: float
    active: int
    mis_size: int


@dataclass
class Levels:
    """Estimates M(t) on a grid of radii, as precisely as the known bounds need, for new bounds."""

    engines: Engines
    ids: Indices  # the terminals, in random order
    max_pair_distances: Floats  # of their groups
    known_lower: float
    known_upper: float = math.inf
    prefix_engines: Engines | None = None  # for when the known bounds make a first prefix enough

    def __post_init__(self) -> None:
        self._m = int(np.count_nonzero(self.max_pair_distances > 0))  # no others are ever active
        self._longest = float(self.max_pair_distances.max())
        self._lower = self.known_lower  # rises as levels are estimated
        self._levels: dict[float, Level] = {}  # by radius
        self._sizes: dict[float, SizeEstimate] = {}  # by radius

    def estimate(self, eps: float | None, delta: float, rng: np.random.Generator, run: Run) -> None:
        """Estimate M on a grid of ratio 2, and on a finer one where that may raise `lower`.

        All the bounds hold together with probability `1 - delta`, of which each grid takes half.
        With `eps=None`, the sizes are exact.
        """
        is_tight = self.known_upper <= _TIGHT_RATIO * self.known_lower
        max_radius = self._longest / 2
        # The grid goes down until 8 m t <= lower, so that the term 2 m t_0 of `upper` is small.
        n_radii = math.ceil(math.log2(max(max_radius / self._lower * self._m, 1))) + 4
        radii = self._valid_radii(max_radius * 0.5 ** np.arange(n_radii)[::-1])
        coarse_eps = None if eps is None else _COARSE_EPS
        goals = [self._goal(t, coarse_eps) for t in radii]
        engines = self.engines
        if eps and is_tight:  # a guess from the first prefix shows whether any level matters
            goals = [lambda lower, upper: True] * len(radii)
            engines = self.prefix_engines or engines
        self._estimate_sizes(engines, radii, goals, Estimator(0.5 * delta / n_radii, rng, run))

        best_radius = max(self._sizes, key=lambda t: t * self._sizes[t].estimate, default=0.0)
        margin = 1.0 if is_tight else 1.2  # for what a finer grid may gain
        if best_radius and margin * best_radius * self._sizes[best_radius].estimate > self._lower:
            radii = self._valid_radii(np.append(best_radius * _FINE_GRID, best_radius))
            goals = [self._goal(t, eps) for t in radii]
            estimator = Estimator(0.5 * delta / len(radii), rng, run)
            self._estimate_sizes(self.engines, radii, goals, estimator)

    def _valid_radii(self, radii: Floats) -> Floats:
        """The distinct positive radii at which some terminal is active, ascending."""
        return np.unique(radii[(radii > 0) & (2 * radii <= self._longest)])

    def _goal(self, radius: float, eps: float | None) -> Goal:
        """When the bounds on M(radius) are good enough.

        A level needs precision `eps` only if it may raise `lower`. Any other level matters only
        to `upper`: coarse precision is enough, and none is needed if the level is small or the
        known interval is already narrow.
        """
        if eps is None:
            return within(0.0)
        is_precise = within(eps)
        is_coarse = within(_COARSE_EPS)
        size_to_beat = self._lower / radius
        is_narrow = self.known_upper <= _NARROW_RATIO * self.known_lower
        negligible_size = size_to_beat if is_narrow else size_to_beat / 3
        return lambda lower, upper: (
            is_precise(lower, upper)
            or upper <= negligible_size
            or (upper <= size_to_beat and is_coarse(lower, upper))
        )

    def _estimate_sizes(
        self, engines: Engines, radii: Floats, goals: list[Goal], estimator: Estimator
    ) -> None:
        """Estimate M at ascending radii, and raise `lower`.

        Levels share their engines while more than half of the engines' terminals stay active.
        """
        n_active = [int(np.count_nonzero(self.max_pair_distances >= 2 * t)) for t in radii]
        start = 0
        while start < len(radii):
            n_sharing = sum(2 * count > n_active[start] for count in n_active[start:][:MAX_RADII])
            # Indexing by an irregular mask is several times slower, and a slice makes no copy.
            is_active = self.max_pair_distances >= 2 * radii[start]
            active = slice(None) if is_active.all() else np.flatnonzero(is_active)
            ids = self.ids[active]
            max_pair_distances = self.max_pair_distances[active]
            # An engine's radius is inclusive, but adjacent terminals are strictly closer than 2t.
            engine_radii = np.nextafter(2 * radii[start : start + n_sharing], 0)
            for engine in engines(ids, engine_radii):
                end = start + engine.radius_mask.bit_length()
                for bit, k in enumerate(range(start, end)):
                    if n_active[k] < len(ids):  # inactive terminals must not join this level's MIS
                        inactive = np.flatnonzero(max_pair_distances < 2 * radii[k])
                        engine.memo.maybe[inactive] &= ~np.uint32(1 << bit)
                for k, size in enumerate(estimator.sizes(engine, goals[start:end]), start):
                    radius = float(radii[k])
                    size.narrow(1, n_active[k])
                    self._levels[radius] = Level(radius, n_active[k], size.estimate)
                    self._sizes[radius] = size
                    self._lower = max(self._lower, radius * size.lower)
                start = end

    @property
    def levels(self) -> tuple[Level, ...]:
        """The estimated levels, by ascending radius."""
        return tuple(sorted(self._levels.values()))

    @property
    def converged(self) -> bool:
        return all(size.done for size in self._sizes.values())

    @property
    def lower(self) -> float:
        """The bound that was given, or the largest t M(t) less the rounding of the distances."""
        return max(self.known_lower, self._lower * (1 - DISTANCE_ERROR))

    @property
    def upper(self) -> float:
        """The bound 2 m t_0 + 2 sum (t_{i+1} - t_i) M(t_i) - D on the best forest on the terminals.

        D is the longest pair. Each M(t_i) bounds a number of clusters that never rises with t, so
        the least bound so far can stand in for it.
        """
        radii = sorted(self._sizes)
        counts = np.minimum.accumulate([self._m, *(self._sizes[t].upper for t in radii)])
        return float(2 * counts @ np.diff([0.0, *radii, self._longest / 2])) - self._longest


def group_diameter_bounds(network: Network, demands: Demands, run: Run) -> Floats:
    """For each group in a graph, a distance by which some two of its terminals are surely apart.

    It stands in for the max pair distance, which would take a search for each group. By the
    triangle inequality, the range of a group's distances from any landmark is such a distance.
    """
    groups = demands.groups
    roots = demands.terminals[np.unique(groups, return_index=True)[1]]  # one for each group
    lower_bounds = np.zeros(len(roots))
    with run.capped(run.queries_left / 2):
        for shift in range(min(len(roots), _MAX_LANDMARKS)):
            # At this radius, the only member in each component is its first root: the landmark.
            engine = PathEngine(network, sys.float_info.max, np.roll(roots, -shift))
            engine.grow(engine.n, run)
            distances = np.asarray(engine.member_dist)[demands.terminals]
            nearest = np.full(len(roots), np.inf)
            farthest = np.zeros(len(roots))
            np.minimum.at(nearest, groups, distances)
            np.maximum.at(farthest, groups, distances)
            # Far from the landmark, rounding alone may make two distances differ.
            ranges = farthest - nearest
            errors = 2 * network.n * EPS * nearest
            ranges -= np.where(errors > DISTANCE_ERROR / 2 * ranges, errors, 0)
            lower_bounds = np.maximum(lower_bounds, ranges)
    return lower_bounds


class UnindexedEngine(Engine):
    """Measures each vertex against the members. It has no oracle, and keeps to no query limit.

    On a short prefix it spares a flat index, so a first estimate compiles 1.5 times as fast.
    """

    traits = Traits()

    def __init__(self, source: Source, order: Indices, radii: Floats) -> None:
        self._space = source.rows
        self._radii = frozen(radii)
        super().__init__(frozen(order), len(self._radii))

    def costs(self, n_members: int, uncovered_fraction: float, n_later_members: float) -> Costs:
        return Costs(vertex=n_members + n_later_members / 2 + 1, sample=np.inf, setup=0.0)

    def grow(self, end: int, run: Run) -> None:
        joined = self.memo.maybe[:end].copy()
        order = self.order[:]
        run.count(greedy_without_index(self._space, self._radii, order, self.prefix, joined))
        self._append_to_prefix(joined[self.prefix :])
