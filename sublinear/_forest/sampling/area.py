"""Bounds and estimates the cost of a forest by Monte Carlo integration over terminals and widths.

A terminal's *class limit* is the max pair distance of its group, rounded up. Terminals are ranked
by descending class limit, and at random within a class. An edge is *allowed* if it is no longer
than the class limits of both its ends. The minimum spanning forest F of the allowed edges is
feasible, and costs the sum of b(v): the least width at which allowed edges join v to an earlier
terminal, or 0 if they never do.

So cost(F) is the area of {(v, w): w < b(v)}. Each b(v) has a known upper bound, its *cap*, and the
number of uniform samples under the caps that fall in the area is binomial. The lower bounds are
areas too, counted on the same samples. docs/forest-bounds.md has the proofs.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sublinear._forest.ratios import ON_TERMINALS, SteinerRatio, steiner_ratio
from sublinear._forest.terminals import Shuffled, Terminals
from sublinear._support.arrays import Floats, Indices
from sublinear._support.binomial import lower_confidence_bound, upper_confidence_bound
from sublinear._support.run import Run
from sublinear_kernels.forest import clusters
from sublinear_kernels.forest.clusters import (
    BUYS_EDGE,
    HAS_EARLIER,
    JOINED,
    LINKED,
    MOAT,
    ROOT,
    UNKNOWN,
)

from .classify import Flags, SampleClassifier
from .per_group import PerGroupEstimator

_BATCH = 2**17  # draws
_PILOT_HITS = 40
_MAX_PILOT_RESTARTS = 12
_CLASSES_PER_OCTAVE = 4
_MAX_IN_CACHE = 2**18  # terminals; in a larger k-d tree, each sample waits for memory
_MAX_EXTRA_FACTOR = 6  # the draws for the point estimate alone, as a multiple of the main sample
_DRAWS_ABOVE_LIMITS = 512
_PRICE_FACTORS = 0.5 ** np.arange(12)  # which split the delta of a bound from prices


class AreaEstimate(NamedTuple):
    """Bounds as in `ForestEstimate`, and a point estimate of a good forest's cost."""

    lower: float
    terminal_lower: float
    upper: float
    estimate: float | None  # None if no sample buys an edge
    widths: Floats  # of the samples that buy an edge
    converged: bool


def hits_needed(eps: float, delta: float) -> float:
    """About how many hits give a fraction to relative error `eps`, with probability `1 - delta`."""
    return min(-2 * math.log(max(delta, 1e-300)) / eps / eps, 1e15)


def _draw_ranks(cumulative: Floats, n_draws: int, rng: np.random.Generator) -> Indices:
    """Draw ranks in proportion to their weights, given as a cumulative sum. They come sorted."""
    values = np.sort(rng.random(n_draws)) * cumulative[-1]
    return np.minimum(np.searchsorted(cumulative, values, "right"), len(cumulative) - 1)


def _in_spanning_tree(flags: Flags) -> NDArray[np.bool_]:
    """The samples whose cluster seems to hold no earlier terminal.

    Their area is the cost of the minimum spanning tree of all the terminals, as far as the caps go.
    """
    none_found = flags & (JOINED | HAS_EARLIER) == 0
    one_suspected = flags & (BUYS_EDGE | UNKNOWN) == UNKNOWN
    return none_found & ~one_suspected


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

    def __init__(self, terminals: Terminals, shuffled: Shuffled, run: Run) -> None:
        self.terminals = terminals
        self.run = run
        self.ranked, order = _rank_terminals(terminals, shuffled)
        self.search = terminals.neighbour_search(self.ranked.ids, run)
        self.classifier = SampleClassifier(self.search, self.ranked, run)
        self.caps = np.append(0.0, self.ranked.class_limits[1:])  # rank 0 buys no edge
        # The centres are a random sample, which may take up to a quarter of the budget.
        m = len(order)
        n_centres = min(math.isqrt(m) // 4, run.queries_left // (4 * m) - 32)
        self._centres = np.union1d(np.flatnonzero(order < n_centres), 0)
        if n_centres >= 0:
            self.search.tighten_caps(self.caps, self._centres)
        self._cumulative_caps = np.cumsum(self.caps)

    def estimate(self, eps: float, delta: float, rng: np.random.Generator) -> AreaEstimate:
        """Bounds that hold together with probability `1 - delta`, and a point estimate."""
        # A pilot fixes the number of draws in advance, which makes the counts binomial.
        pilot_draws, pilot_hits, pilot_queries = self._pilot(rng)
        is_cheap = self.search.spatial and len(self.caps) <= _MAX_IN_CACHE
        oversampling = 4 if is_cheap else 2  # steadies the point estimate
        miss_rate = 1 - pilot_hits / max(pilot_draws, 1)  # the variance falls with it
        hits_wanted = oversampling * hits_needed(eps, delta) * max(miss_rate, 0.25)
        draws_needed = math.ceil(max(hits_wanted, _PILOT_HITS) * pilot_draws / max(pilot_hits, 1))
        draws_affordable = int(0.7 * pilot_draws * self.run.queries_left / (pilot_queries + 1))
        n_draws = max(1, min(draws_needed, draws_affordable))
        queries_before = self.run.queries
        ranks, widths, flags = self._sample(n_draws, rng)

        # The areas, each with its Clopper-Pearson bound.
        total_area = float(self._cumulative_caps[-1])
        ratio = steiner_ratio(self.terminals.source)
        # For cost(F), moats, links and prices. On a sphere, the last two are counted on chords too.
        alpha = delta / (6 if ratio.sphere_radius else 4)
        pair_distances = self.ranked.max_pair_distances[self.ranked.groups[ranks]]

        def least_area(is_hit: NDArray[np.bool_], alpha: float) -> float:
            return total_area * lower_confidence_bound(np.count_nonzero(is_hit), n_draws, alpha)

        def best_bound(is_moat: NDArray[np.bool_], ratio: SteinerRatio) -> float:
            """The best of the bounds from links and from root prices."""
            bounds = [ratio.ratio * least_area(is_moat & (flags & LINKED != 0), alpha)]
            for factor in _PRICE_FACTORS:
                is_hit = is_moat & (widths < factor * pair_distances)
                area = least_area(is_hit, alpha / len(_PRICE_FACTORS))
                bounds.append(ratio.less_prices(area, factor))
            return max(bounds)

        is_moat = flags & MOAT != 0
        is_chord = is_moat & (rng.random(len(widths)) < ratio.chord_slope(widths))
        n_in_forest = np.count_nonzero(flags & (JOINED | ROOT) == 0)
        result = AreaEstimate(
            lower=max(least_area(is_moat, alpha) / 2, best_bound(is_chord, ratio)),
            terminal_lower=best_bound(is_moat, ON_TERMINALS),
            upper=total_area * upper_confidence_bound(n_in_forest, n_draws, alpha),
            estimate=None,
            widths=widths[flags & BUYS_EDGE != 0],
            converged=(
                n_draws == draws_needed and pilot_hits >= _PILOT_HITS and self.classifier.finished
            ),
        )
        if not len(result.widths):
            return result

        # If few samples buy an edge, the point estimate alone gets further draws.
        n_hits = min(len(result.widths), int(_in_spanning_tree(flags).sum()))
        relative_variance = 1 / max(n_hits, 1) - 1 / n_draws
        error_wanted = eps / 5.5 if is_cheap else eps / 4.5  # a relative standard error
        extra_factor = min(relative_variance / error_wanted / error_wanted - 1, _MAX_EXTRA_FACTOR)
        is_worthwhile = extra_factor > (0.2 if is_cheap else 0.6)
        extra_queries = extra_factor * (self.run.queries - queries_before)
        if is_worthwhile and 4 * extra_queries < self.run.queries_left:
            n_extra = math.ceil(extra_factor * n_draws)
            with self.run.capped(self.run.queries_left):
                flags = np.append(flags, self._sample(n_extra, rng)[2])
                n_draws += n_extra
        return result._replace(estimate=self._point_estimate(flags, total_area / n_draws, rng))

    def _sample(self, n_draws: int, rng: np.random.Generator) -> tuple[Indices, Floats, Flags]:
        ranks, widths = self._draw(n_draws, rng)
        flags = self.classifier.classify_nearby(ranks, widths)
        self.classifier.refine(ranks, widths, self.caps, flags)
        return ranks, widths, flags

    def _point_estimate(
        self, flags: Flags, area_per_draw: float, rng: np.random.Generator
    ) -> float:
        """The least of the estimated costs of several feasible forests.

        The first merges clusters until they close. The second is the minimum spanning tree of all
        the terminals, which wins under heavy tails. `per_group.py` has the other two.
        """
        cost = area_per_draw * int(np.count_nonzero(flags & BUYS_EDGE))
        tree_cost = area_per_draw * int(np.count_nonzero(_in_spanning_tree(flags)))
        if tree_cost < 0.98 * cost:
            with self.run.capped(self.run.queries_left):
                cost = min(cost, tree_cost + self._area_above_limits(rng))
        per_group = PerGroupEstimator(
            terminals=self.terminals, ranked=self.ranked, search=self.search, rng=rng, run=self.run
        )
        return per_group.improve(cost)

    def _area_above_limits(self, rng: np.random.Generator) -> float:
        """Estimate what the minimum spanning tree pays at widths above the class limits.

        A draw counts unless a single edge joins it to an earlier terminal.
        """
        limits = self.ranked.class_limits
        tree_caps = np.append(0.0, np.full(len(limits) - 1, self.terminals.longest_pair))
        self.search.tighten_caps(tree_caps, self._centres)
        excess = np.maximum(tree_caps - limits, 0)
        cumulative_excess = np.cumsum(excess)
        ranks = _draw_ranks(cumulative_excess, _DRAWS_ABOVE_LIMITS, rng)
        widths = limits[ranks] + rng.random(len(ranks)) * excess[ranks]
        return float(cumulative_excess[-1] * np.mean(~self.search.has_earlier(ranks, widths)))

    def _pilot(self, rng: np.random.Generator) -> tuple[int, int, int]:
        """Draw until there are enough *hits*, which are samples that are not JOINED.

        Returns the draws, hits and queries. It also stops after a tenth of the budget. The hits
        have an area of at least the longest pair, so it ends even without a budget.

        If most queries go to draws that a single edge joins, some caps are too high. They are then
        tightened with further centres, drawn from under them, and the pilot starts again.
        """
        run = self.run
        m = len(self.caps)
        reserve = 0.9 * run.queries_left
        restarts_left = 0 if self.search.spatial else _MAX_PILOT_RESTARTS
        n_draws = 0
        n_hits = 0
        n_classified = 0
        queries_before = run.queries
        while n_hits < _PILOT_HITS and run.queries_left > reserve:
            # Classifying a sample takes about one scan of the m terminals.
            is_wasteful = run.queries - queries_before > 5 * (n_classified + 8) * m
            can_restart = restarts_left and run.queries_left - reserve > m * (math.isqrt(m) + 64)
            if is_wasteful and can_restart:
                centres = np.unique(_draw_ranks(self._cumulative_caps, math.isqrt(m) // 4, rng))
                self.search.tighten_caps(self.caps, centres)
                self._cumulative_caps = np.cumsum(self.caps)
                restarts_left -= 1
                n_draws = 0
                n_hits = 0
                n_classified = 0
                queries_before = run.queries
            # Aim a little beyond the missing hits, but at most quadruple the draws.
            draws_missing = int(1.2 * n_draws * (_PILOT_HITS - n_hits) / (n_hits + 0.1))
            batch_size = max(8, min(3 * n_draws, draws_missing))
            ranks, widths = self._draw(batch_size, rng)
            flags = self.classifier.classify_nearby(ranks, widths)
            n_draws += batch_size
            n_hits += int(np.count_nonzero(flags & JOINED == 0))
            n_classified += len(flags)
        return n_draws, n_hits, run.queries - queries_before

    def _draw(self, n_draws: int, rng: np.random.Generator) -> tuple[Indices, Floats]:
        """Draw uniform samples under the caps, and drop those that a single edge joins.

        Returns the ranks and widths of the others, sorted by rank and then by width.
        """
        batches = []
        for start in range(0, n_draws, _BATCH):
            ranks = _draw_ranks(self._cumulative_caps, min(_BATCH, n_draws - start), rng)
            widths = rng.random(len(ranks)) * self.caps[ranks]
            kept = ~self.search.has_earlier(ranks, widths)
            batches.append((ranks[kept], widths[kept]))
        ranks, widths = map(np.concatenate, zip(*batches, strict=True))
        order = np.lexsort((widths, ranks))
        return ranks[order], widths[order]
