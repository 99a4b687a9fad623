"""Bounds and estimates the cost of a forest by sampling terminals at random widths.

Put the terminals in classes by their reach, and rank them by class, then at random. The minimum
spanning forest F of the edges that are within both ends' class is feasible, and it costs the
area of {(v, w): at width w, the cluster of v holds no earlier terminal}. That area lies under a
cap for each v, so uniform points under the caps give a binomial sample of it. The moats and the
links of the lower bounds are parts of the same area.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sublinear._forest.ratios import steiner_ratio
from sublinear._forest.terminals import Shuffled, Terminals
from sublinear._support.arrays import Floats, Indices
from sublinear._support.binomial import lower_confidence_bound, upper_confidence_bound
from sublinear._support.run import Run
from sublinear_kernels.forest import clusters
from sublinear_kernels.forest.clusters import FIRST, JOINED, LINKED, MET, MOAT, PAYS, UNSEEN

from .classify import Judge, Verdicts
from .unshared import unshared_cost

_BATCH = 2**17
_PILOT_HITS = 40
_MOST_ROUNDS = 12  # of further centres
_CLASSES = 4  # to each halving of the reach
_IN_CACHE = 2**18  # terminals; in a larger tree, each sample waits for memory
_MOST_MORE = 6  # times the sample
_EXCESS_DRAWS = 512
_BOUNDS = 4  # that share the risk


class AreaEstimate(NamedTuple):
    """Bounds as in `ForestEstimate`, and a guess at a good forest's cost."""

    lower: float
    terminal_lower: float
    upper: float
    estimate: float | None
    widths: Floats  # of the samples that make up the estimate
    converged: bool


def hits_needed(eps: float, risk: float) -> float:
    """About how many hits give a share to a relative precision `eps`."""
    return min(-2 * math.log(max(risk, 1e-300)) / eps / eps, 1e15)


def _under(area: Floats, count: int, rng: np.random.Generator) -> Indices:
    """Ascending ranks, drawn in proportion to what each adds to a running sum."""
    spots = np.sort(rng.random(count)) * area[-1]
    return np.minimum(np.searchsorted(area, spots, "right"), len(area) - 1)


def _spanning(verdicts: Verdicts) -> NDArray[np.bool_]:
    """The samples whose cluster seems to hold no earlier terminal."""
    return (verdicts & (JOINED | MET) == 0) & (verdicts & (PAYS | UNSEEN) != UNSEEN)


class ClusterSampler:
    """Ranks the terminals and caps their widths, ready to sample."""

    def __init__(self, terminals: Terminals, shuffled: Shuffled, run: Run) -> None:
        self.terminals, self.run = terminals, run
        m, reach = len(shuffled.ids), terminals.label_reach
        steps = np.arange(_CLASSES * (m.bit_length() + 8)) / _CLASSES
        tops = np.append(terminals.longest * 0.5**steps, 0.0)
        classes = (np.searchsorted(-tops, -reach, "right") - 1).astype(np.uint16)[shuffled.labels]
        by_class = np.argsort(classes, kind="stable")
        ids, labels = (array[by_class] for array in shuffled)
        tops = tops.repeat(np.bincount(classes, minlength=len(tops)))
        chains = np.empty(m, np.int64), np.full(len(reach), -1), np.zeros(len(reach), np.int64)
        self.ranked = clusters.Ranked(ids, tops, labels, *chains, reach)
        clusters.chain_labels(self.ranked)
        self.finder = terminals.finder(ids, run)
        self.judge = Judge(self.finder, self.ranked, terminals.source.interpreted, run)
        self.caps = np.append(0.0, tops[1:])  # the first terminal buys no edge
        count = min(math.isqrt(m) // 4, run.queries_left // (4 * m) - 32)
        self._centres = np.union1d(np.flatnonzero(by_class < count), 0)
        if count >= 0:
            self.finder.lower_caps(self.caps, self._centres)
        self.area = np.cumsum(self.caps)

    def estimate(self, eps: float, risk: float, rng: np.random.Generator) -> AreaEstimate:
        """All bounds hold together with probability `1 - risk`. A pilot sets the sample's size."""
        draws, hits, cost = self._pilot(rng)
        cheap = self.finder.spatial and len(self.caps) <= _IN_CACHE
        wanted = (4 if cheap else 2) * hits_needed(eps, risk)  # to steady the point estimate
        wanted *= max(1 - hits / max(draws, 1), 0.25)
        needed = math.ceil(max(wanted, _PILOT_HITS) * draws / max(hits, 1))
        draws = max(1, min(needed, int(0.7 * draws * self.run.queries_left / (cost + 1))))
        before = self.run.queries
        widths, verdicts = self._sample(draws, rng)
        area, ratio = float(self.area[-1]), steiner_ratio(self.terminals.source)
        linked = verdicts & (MOAT | LINKED) == MOAT | LINKED
        by_chords = linked & (rng.random(len(widths)) < ratio.slope(widths))
        moats, links, chords = (
            area * lower_confidence_bound(np.count_nonzero(counted), draws, risk / _BOUNDS)
            for counted in (verdicts & MOAT, linked, by_chords)
        )
        lower = max(moats / 2, ratio.ratio * chords)
        buying = np.count_nonzero(verdicts & (JOINED | FIRST) == 0)
        upper = area * upper_confidence_bound(buying, draws, risk / _BOUNDS)
        converged = draws == needed and hits >= _PILOT_HITS and self.judge.thorough
        if not len(paying := widths[verdicts & PAYS != 0]):
            return AreaEstimate(lower, links, upper, None, paying, converged)
        # Where floods rule out most hits, the guess alone gets further draws.
        variance = 1 / max(min(len(paying), int(_spanning(verdicts).sum())), 1) - 1 / draws
        error, fewest = (eps / 5.5, 0.2) if cheap else (eps / 4.5, 0.6)
        more = min(variance / error / error - 1, _MOST_MORE)
        if more > fewest and 4 * more * (self.run.queries - before) < self.run.queries_left:
            with self.run.capped(self.run.queries_left):
                verdicts = np.append(verdicts, self._sample(math.ceil(more * draws), rng)[1])
                draws += math.ceil(more * draws)
        guess = self._guess(verdicts, area / draws, rng)
        return AreaEstimate(lower, links, upper, guess, paying, converged)

    def _sample(self, draws: int, rng: np.random.Generator) -> tuple[Floats, Verdicts]:
        ranks, widths = self._draw(draws, rng)
        verdicts = self.judge.nearby(ranks, widths)
        self.judge.further(ranks, widths, self.caps, verdicts)
        return widths, verdicts

    def _guess(self, verdicts: Verdicts, unit: float, rng: np.random.Generator) -> float:
        """The cheapest of several forests. Each sample stands for an area of `unit`.

        One is the minimum spanning tree of all the terminals, which wins under heavy tails. It
        pays for each cluster that holds no earlier terminal, even beyond the cluster's class.
        """
        guess = unit * int(np.count_nonzero(verdicts & PAYS))
        tree = unit * int(np.count_nonzero(_spanning(verdicts)))
        if tree < 0.98 * guess:
            with self.run.capped(self.run.queries_left):
                guess = min(guess, tree + self._beyond_classes(rng))
        return unshared_cost(self.terminals, self.ranked, self.finder, guess, rng, self.run)

    def _beyond_classes(self, rng: np.random.Generator) -> float:
        """About the area above the classes that has no earlier terminal within one step."""
        tops = self.ranked.tops
        gaps = np.append(0.0, np.full(len(tops) - 1, self.terminals.longest))
        self.finder.lower_caps(gaps, self._centres)
        excess = np.maximum(gaps - tops, 0)
        area = np.cumsum(excess)
        ranks = _under(area, _EXCESS_DRAWS, rng)
        widths = tops[ranks] + rng.random(len(ranks)) * excess[ranks]
        return float(area[-1] * np.mean(~self.finder.has_earlier(ranks, widths)))

    def _pilot(self, rng: np.random.Generator) -> tuple[int, int, int]:
        """Its draws, hits and queries. The hits have at least the longest pair's area, so it ends.

        If most queries go to draws that one step rules out, the caps are too high somewhere. More
        centres are then drawn from under them, and the pilot starts again.
        """
        run, m, reserve = self.run, len(self.caps), 0.9 * self.run.queries_left
        draws, hits, judged, start = 0, 0, 0, run.queries
        rounds = 0 if self.finder.spatial else _MOST_ROUNDS
        while hits < _PILOT_HITS and run.queries_left > reserve:
            wasteful = run.queries - start > 5 * (judged + 8) * m
            if wasteful and rounds and run.queries_left - reserve > m * (math.isqrt(m) + 64):
                self.finder.lower_caps(
                    self.caps, np.unique(_under(self.area, math.isqrt(m) // 4, rng))
                )
                self.area = np.cumsum(self.caps)
                draws, hits, judged, start, rounds = 0, 0, 0, run.queries, rounds - 1
            more = max(8, min(3 * draws, int(1.2 * draws * (_PILOT_HITS - hits) / (hits + 0.1))))
            verdicts = self.judge.nearby(*self._draw(more, rng))
            hits += int(np.count_nonzero(verdicts & JOINED == 0))
            draws, judged = draws + more, judged + len(verdicts)
        return draws, hits, run.queries - start

    def _draw(self, draws: int, rng: np.random.Generator) -> tuple[Indices, Floats]:
        """The ranks and widths of those samples that have no earlier terminal in one step."""
        found = []
        for at in range(0, draws, _BATCH):
            ranks = _under(self.area, min(_BATCH, draws - at), rng)
            widths = rng.random(len(ranks)) * self.caps[ranks]
            apart = ~self.finder.has_earlier(ranks, widths)
            found.append((ranks[apart], widths[apart]))
        ranks, widths = map(np.concatenate, zip(*found, strict=True))
        order = np.lexsort((widths, ranks))
        return ranks[order], widths[order]
