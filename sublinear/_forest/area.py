"""Bounds and estimates the cost of a forest by Monte Carlo integration over terminals and widths.

F is the minimum spanning forest of the edges that the terminals' class limits allow. It is
feasible, and costs the area of {(v, w): w < b(v)}, where b(v) is the least width at which allowed
edges join v to an earlier terminal. Each b(v) has a known upper bound, its *cap*, and independent
samples under the caps bound that area. The lower bounds are areas too, counted on the same samples.
Where F is wasteful, `separate.py` takes groups out of it, and a second sample bounds the rest.
docs/forest-bounds.md has the terms and the proofs.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from sublinear._mis.sequential import lower_confidence_bound
from sublinear._support.arrays import Floats, Indices
from sublinear._support.run import Run
from sublinear_kernels.forest import clusters
from sublinear_kernels.forest.clusters import BUYS_EDGE, HAS_EARLIER, JOINED, LINKED, MOAT, ROOT

from .bounds import ON_TERMINALS, SteinerRatio, steiner_ratio
from .classify import Flags, SampleClassifier, in_spanning_tree, seems_joined
from .separate import Hits, PerGroupEstimator, Splitter
from .terminals import Shuffled, Terminals

_BATCH = 2**17  # draws
_PILOT_HITS = 40
_MAX_HITS = 2**18  # that `eps` and `delta` may ask for, or one for each terminal if that is more
_MIN_DELTA = 1e-100
_MAX_PILOT_RESTARTS = 12
_CLASSES_PER_OCTAVE = 4
_MAX_IN_CACHE = 2**18  # terminals; in a larger k-d tree, each sample waits for memory
_MAX_EXTRA_FACTOR = 6  # the draws for the point estimate alone, as a multiple of the main sample
_DRAWS_ABOVE_LIMITS = 512
_PRICE_FACTORS = 0.5 ** np.arange(12)  # which split the delta of a bound from prices


class AreaEstimate(NamedTuple):
    """Bounds as in `ForestEstimate`, and an estimate of a good forest's cost. By default, none."""

    lower: float = 0.0
    terminal_lower: float = 0.0
    upper: float = math.inf
    estimate: float = math.inf  # there is none if no sample buys an edge
    widths: Floats = np.empty(0)  # of the samples that buy an edge
    converged: bool = True


def hits_needed(eps: float, delta: float) -> float:
    """About how many hits give a fraction to relative error `eps`, with probability `1 - delta`."""
    return min(-2 * math.log(max(delta, 1e-300)) / eps / eps, 1e15)


def check_precision(eps: float, delta: float, m: int, run: Run) -> None:
    """Refuse a call's `eps` and `delta` if the samples, which get half of `delta`, would run away.

    Any `eps` will do if `max_queries` stops them first. Each hit then scans the `m` terminals.
    """
    if delta < _MIN_DELTA:
        raise ValueError(
            f"delta={delta:g} is too small to sample: give at least delta={_MIN_DELTA:g}, or "
            "build=True, whose bounds cannot fail"
        )
    max_hits = max(_MAX_HITS, m)
    if min(hits_needed(eps, delta / 2), run.queries_left / m) > max_hits:
        min_eps = math.sqrt(hits_needed(1, delta / 2) / max_hits)
        raise ValueError(
            f"eps={eps:g} is too small to sample at delta={delta:g}: give at least "
            f"eps={math.ceil(1e4 * min_eps) / 1e4:g}, or build=True, which needs no samples"
        )


def _least_fraction(n_hits: int, n_draws: int, alpha: float) -> float:
    """The Clopper-Pearson bound. For stratified draws, it holds only from two hits on."""
    return lower_confidence_bound(n_hits, n_draws, alpha) if n_hits > 1 else 0.0


def _stratified_points(n: int, rng: Generator) -> Floats:
    """The x and y of `n` independent points in the unit square, by ascending x.

    Each cell of the largest possible square grid gets one. The others are uniform in the square.
    """
    side = math.isqrt(n)
    points = rng.random((2, n))
    points[:, : side**2] += np.indices((side, side)).reshape(2, -1)
    points[:, : side**2] /= side
    return points[:, np.argsort(points[0])]


def _ranks_at(cumulative: Floats, quantiles: Floats) -> Indices:
    """The ranks at some quantiles of their weights, which are given as a cumulative sum."""
    ranks = np.searchsorted(cumulative, quantiles * cumulative[-1], "right")
    return np.minimum(ranks, len(cumulative) - 1)


def _rank_terminals(
    terminals: Terminals, shuffled: Shuffled
) -> tuple[clusters.RankedTerminals, Indices]:
    """Rank the terminals. Also returns, by rank, each terminal's index in the random order."""
    m = len(shuffled.ids)
    max_pair_distances = terminals.max_pair_distances
    n_groups = len(max_pair_distances)
    # The limits fall from the longest pair D to about D / 256m, and then to 0.
    octaves = np.arange(_CLASSES_PER_OCTAVE * (m.bit_length() + 8)) / _CLASSES_PER_OCTAVE
    limits = np.append(terminals.longest_pair * 0.5**octaves, 0.0)
    group_classes = np.searchsorted(-limits, -max_pair_distances, "right") - 1
    classes = group_classes.astype(np.uint16)[shuffled.groups]  # 16 bits get a radix sort
    order = np.argsort(classes, kind="stable")
    ranked = clusters.RankedTerminals(
        ids=shuffled.ids[order],
        class_limits=limits.repeat(np.bincount(classes, minlength=len(limits))),
        groups=shuffled.groups[order],
        next_in_group=np.empty(m, np.int64),
        first_in_group=np.full(n_groups, -1),
        group_sizes=np.zeros(n_groups, np.int64),
        max_pair_distances=max_pair_distances,
    )
    clusters.link_groups(ranked)
    return ranked, order


class ClusterSampler:
    """Draws samples `(v, w)` under the caps, and turns their flags into bounds and an estimate.

    Draws that are JOINED by a single edge count in `n_draws`, but are dropped at once. So the
    arrays of ranks, widths and flags hold only the others.
    """

    def __init__(self, terminals: Terminals, shuffled: Shuffled, rng: Generator, run: Run) -> None:
        self.terminals = terminals
        self.rng = rng
        self.run = run
        self.ranked, order = _rank_terminals(terminals, shuffled)
        self.search = terminals.neighbour_search(self.ranked.ids, run)
        self.classifier = SampleClassifier(self.search, self.ranked)
        self.caps = np.append(0.0, self.ranked.class_limits[1:])  # rank 0 buys no edge
        # The centres are a random sample, which may take up to a quarter of the budget.
        m = len(order)
        n_centres = min(math.isqrt(m) // 4, run.queries_left // (4 * m) - 32)
        self._centres = np.union1d(np.flatnonzero(order < n_centres), 0)
        if n_centres >= 0:
            self.search.tighten_caps(self.caps, self._centres)
        self._cumulative_caps = np.cumsum(self.caps)
        self._is_cheap = self.search.spatial and m <= _MAX_IN_CACHE  # to sample

    def estimate(self, eps: float, delta: float, may_split: bool = True) -> AreaEstimate:
        """Bounds that hold together with probability `1 - delta`, and a point estimate."""
        n_draws, is_enough = self._plan_draws(eps, delta)
        queries_before = self.run.queries
        ranks, widths, flags = self._sample(n_draws)
        n_queries = self.run.queries - queries_before

        # The areas, each with its Clopper-Pearson bound.
        total_area = float(self._cumulative_caps[-1])
        ratio = steiner_ratio(self.terminals.source)
        # For cost(F), the rest of a split, moats, links and prices. On a sphere, the last two are
        # counted on chords too.
        alpha = delta / (7 if ratio.sphere_radius else 5)
        pair_distances = self.ranked.max_pair_distances[self.ranked.groups[ranks]]

        def least_area(is_hit: NDArray[np.bool_], alpha: float) -> float:
            return total_area * _least_fraction(int(is_hit.sum()), n_draws, alpha)

        def best_bound(is_moat: NDArray[np.bool_], ratio: SteinerRatio) -> float:
            """The best of the bounds from links and from root prices."""
            bounds = [ratio.ratio * least_area(is_moat & (flags & LINKED != 0), alpha)]
            for factor in _PRICE_FACTORS:
                is_hit = is_moat & (widths < factor * pair_distances)
                area = least_area(is_hit, alpha / len(_PRICE_FACTORS))
                bounds.append(ratio.less_prices(area, factor))
            return max(bounds)

        is_moat = flags & MOAT != 0
        is_chord = is_moat & (self.rng.random(len(widths)) < ratio.chord_slope(widths))
        in_forest = flags & (JOINED | ROOT) == 0
        hits = Hits(ranks[in_forest], widths[in_forest], flags[in_forest], total_area / n_draws)
        result = AreaEstimate(
            lower=max(least_area(is_moat, alpha) / 2, best_bound(is_chord, ratio)),
            terminal_lower=best_bound(is_moat, ON_TERMINALS),
            upper=total_area * (1 - _least_fraction(n_draws - len(hits.ranks), n_draws, alpha)),
            widths=widths[flags & BUYS_EDGE != 0],
            converged=is_enough and self.classifier.finished,
        )
        if not len(result.widths):
            return result

        split = self._estimate_split(hits, eps, delta) if may_split else AreaEstimate()
        precision = 5.5 if self._is_cheap and may_split else 4.5
        n_extra = self._plan_extra_draws(flags, n_draws, n_queries, precision / eps)
        if n_extra:
            with self.run.capped(self.run.queries_left):
                flags = np.append(flags, self._sample(n_extra)[2])
                n_draws += n_extra
        return result._replace(
            upper=min(result.upper, split.upper),
            estimate=self._point_estimate(flags, total_area / n_draws, split.estimate),
            converged=result.converged and split.converged,
        )

    def _plan_draws(self, eps: float, delta: float) -> tuple[int, bool]:
        """The number of draws, which a pilot fixes in advance, and whether it reaches `eps`."""
        pilot_draws, pilot_flags, pilot_queries = self._pilot(reserve=0.9 * self.run.queries_left)
        n_hits: float = len(pilot_flags)
        # Hits in large clusters mostly prove to be JOINED, once those are expanded.
        n_likely = max(n_hits - np.count_nonzero(seems_joined(pilot_flags)), n_hits / 3)
        n_hits = min(n_hits, 2 * n_likely) if self._is_cheap else n_likely
        oversampling = 4 if self._is_cheap else 2  # steadies the point estimate
        miss_rate = 1 - n_hits / max(pilot_draws, 1)  # the variance falls with it
        hits_wanted = oversampling * hits_needed(eps, delta) * max(miss_rate, 0.25)
        draws_needed = math.ceil(max(hits_wanted, _PILOT_HITS) * pilot_draws / max(n_hits, 1))
        draws_affordable = int(0.7 * pilot_draws * self.run.queries_left / (pilot_queries + 1))
        n_draws = max(1, min(draws_needed, draws_affordable))
        return n_draws, n_draws == draws_needed and len(pilot_flags) >= _PILOT_HITS

    def _plan_extra_draws(self, flags: Flags, n_draws: int, n_queries: int, aim: float) -> int:
        """The further draws that give the point estimate a relative standard error of `1 / aim`."""
        n_hits = min(int(np.count_nonzero(flags & BUYS_EDGE)), int(in_spanning_tree(flags).sum()))
        relative_variance = 1 / max(n_hits, 1) - 1 / n_draws
        extra_factor = min(relative_variance * min(aim, 1e9) ** 2 - 1, _MAX_EXTRA_FACTOR)
        is_worthwhile = extra_factor > (0.2 if self._is_cheap else 0.6)
        is_affordable = 4 * extra_factor * n_queries < self.run.queries_left
        return math.ceil(extra_factor * n_draws) if is_worthwhile and is_affordable else 0

    def _sample(self, n_draws: int) -> tuple[Indices, Floats, Flags]:
        ranks, widths = self._draw(n_draws)
        flags = self.classifier.classify_nearby(ranks, widths)
        self.classifier.refine(ranks, widths, self.caps, flags)
        return ranks, widths, flags

    def _estimate_split(self, hits: Hits, eps: float, delta: float) -> AreaEstimate:
        """Connect some groups by themselves, and bound the rest with a new, independent sample."""
        run = self.run
        with run.capped(run.queries_left):
            split = Splitter(self.terminals, self.ranked, self.search, hits).split(self.caps)
            if split is None:
                return AreaEstimate()
            own_cost, rest, rest_fraction = split
            if not rest.longest_pair:
                return AreaEstimate(upper=own_cost, estimate=own_cost)
            rest_eps = eps / max(rest_fraction, 0.1) ** 0.75  # a small part needs less precision
            sampler = ClusterSampler(rest, rest.shuffled(self.rng), self.rng, run)
            area = sampler.estimate(rest_eps, delta, may_split=False)
            upper = min(area.upper, rest.direct_cost)
            estimate = own_cost + min(area.estimate or upper, upper)
            return AreaEstimate(upper=own_cost + upper, estimate=estimate, converged=area.converged)
        return AreaEstimate(converged=False)

    def _point_estimate(self, flags: Flags, area_per_draw: float, split_cost: float) -> float:
        """The least of the estimated costs of several feasible forests.

        The first merges clusters until they close, and the second is the split. The third is the
        minimum spanning tree of all the terminals, which wins under heavy tails. `separate.py` has
        the other two.
        """
        cost = area_per_draw * int(np.count_nonzero(flags & BUYS_EDGE))
        if split_cost < math.inf:
            # Merging overrates how much long pairs reuse short ones, and the split allows no reuse.
            reused = area_per_draw * int(np.sum(flags & (HAS_EARLIER | BUYS_EDGE) == HAS_EARLIER))
            cost = min(cost + min(reused, abs(split_cost - cost)) / 3, split_cost)
        tree_cost = area_per_draw * int(np.count_nonzero(in_spanning_tree(flags)))
        if tree_cost < 0.98 * cost:
            with self.run.capped(self.run.queries_left):
                cost = min(cost, tree_cost + self._area_above_limits())
        return PerGroupEstimator(self.terminals, self.ranked, self.search, self.rng).improve(cost)

    def _area_above_limits(self) -> float:
        """Estimate what the minimum spanning tree pays at widths above the class limits.

        A draw counts unless a single edge joins it to an earlier terminal.
        """
        limits = self.ranked.class_limits
        tree_caps = np.append(0.0, np.full(len(limits) - 1, self.terminals.longest_pair))
        self.search.tighten_caps(tree_caps, self._centres)
        excess = np.maximum(tree_caps - limits, 0)
        cumulative_excess = np.cumsum(excess)
        quantiles, fractions = _stratified_points(_DRAWS_ABOVE_LIMITS, self.rng)
        ranks = _ranks_at(cumulative_excess, quantiles)
        widths = limits[ranks] + fractions * excess[ranks]
        return float(cumulative_excess[-1] * np.mean(~self.search.has_earlier(ranks, widths)))

    def _pilot(self, reserve: float, n_restarts: int = 0) -> tuple[int, Flags, int]:
        """Draw until there are enough *hits*, which are samples that are not JOINED.

        Returns the draws, the hits' flags, and the queries. It also stops when only `reserve`
        queries are left. The hits have an area of at least the longest pair, so it always ends.

        If most queries go to draws that a single edge joins, some caps are too high. They are then
        tightened with further centres, drawn from under them, and the pilot starts again. On tight
        clusters, that gains 3 times.
        """
        run = self.run
        m = len(self.caps)
        may_restart = not self.search.spatial and n_restarts < _MAX_PILOT_RESTARTS
        n_draws = 0
        hits = np.empty(0, np.int64)
        n_classified = 0
        queries_before = run.queries
        while len(hits) < _PILOT_HITS and run.queries_left > reserve:
            # Classifying a sample takes about one scan of the m terminals.
            is_wasteful = run.queries - queries_before > 5 * (n_classified + 8) * m
            is_affordable = run.queries_left - reserve > m * (math.isqrt(m) + 64)
            if may_restart and is_wasteful and is_affordable:
                centres = _ranks_at(self._cumulative_caps, self.rng.random(math.isqrt(m) // 4))
                self.search.tighten_caps(self.caps, np.unique(centres))
                self._cumulative_caps = np.cumsum(self.caps)
                return self._pilot(reserve, n_restarts + 1)
            # Aim a little beyond the missing hits, but at most quadruple the draws.
            draws_missing = int(1.2 * n_draws * (_PILOT_HITS - len(hits)) / (len(hits) + 0.1))
            batch_size = max(8, min(3 * n_draws, draws_missing))
            ranks, widths = self._draw(batch_size)
            flags = self.classifier.classify_nearby(ranks, widths)
            n_draws += batch_size
            hits = np.append(hits, flags[flags & JOINED == 0])
            n_classified += len(flags)
        return n_draws, hits, run.queries - queries_before

    def _draw(self, n_draws: int) -> tuple[Indices, Floats]:
        """The stratified draws that no single edge joins, sorted by rank and then by width."""
        batches = []
        for start in range(0, n_draws, _BATCH):
            quantiles, fractions = _stratified_points(min(_BATCH, n_draws - start), self.rng)
            ranks = _ranks_at(self._cumulative_caps, quantiles)
            widths = fractions * self.caps[ranks]
            kept = ~self.search.has_earlier(ranks, widths)
            batches.append((ranks[kept], widths[kept]))
        ranks, widths = map(np.concatenate, zip(*batches, strict=True))
        order = np.lexsort((widths, ranks))
        return ranks[order], widths[order]
