"""Bounds and estimates the cost of a forest by sampling terminals at random widths.

Put the terminals in classes by their reach, and rank them by class, then at random. The minimum
spanning forest F of the edges that are within both ends' class is feasible, and it costs the
area of {(v, w): at width w, the cluster of v holds no earlier terminal}. That area lies under a
cap for each v, so uniform points under the caps give a binomial sample of it. The moats of the
lower bound are a part of the same area.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sublinear._input.items.functions import named_errors
from sublinear._scan.layouts import StripLayout
from sublinear._scan.nearest import nearest_of_many
from sublinear._support.arrays import Floats, Indices
from sublinear._support.binomial import share_at_least, share_at_most
from sublinear._support.run import Run
from sublinear_kernels.forest import clusters
from sublinear_kernels.forest.clusters import JOINED, MOAT, PAYS, UNSEEN

from .terminals import Terminals

_BALL = 64  # terminals
_MOST_IN_BALL = (_BALL + 1) ** 2  # queries
_BATCH = 2**17
_PILOT_HITS = 40
_MOST_ROUNDS = 12  # of further centres


class AreaEstimate(NamedTuple):
    """Two bounds on the optimum, and a guess at a good forest's cost."""

    lower: float
    upper: float
    estimate: float | None
    widths: Floats  # of the samples that make up the estimate
    converged: bool


def hits_needed(eps: float, risk: float) -> float:
    """About how many hits give a share to a relative precision `eps`."""
    return min(-2 * math.log(max(risk, 1e-300)) / eps / eps, 1e15)


class ClusterSampler:
    """Samples among `shuffled`: the terminals of positive reach, in random order."""

    def __init__(
        self, terminals: Terminals, shuffled: Indices, layout: StripLayout, run: Run
    ) -> None:
        self.terminals, self.layout, self.run = terminals, layout, run
        m, labels, reach = len(shuffled), terminals.demands.labels, terminals.label_reach
        self.tops = terminals.longest * 0.5 ** np.arange(m.bit_length() + 8)  # of the classes
        mates, labels = np.bincount(labels), labels[shuffled]
        classes = self._class_of(reach).astype(np.uint8)[labels]
        by_class, counts = (
            np.argsort(classes, kind="stable"),
            np.bincount(classes, None, len(self.tops)),
        )
        self.class_ends = np.cumsum(counts)
        ids = terminals.ids[shuffled[by_class]]
        self.ranked = clusters.Ranked(ids, labels[by_class], mates, reach)
        self.shelves = {1: terminals.shelf(ids, layout, run)}
        self.caps = self.tops.repeat(counts)
        if (count := min(math.isqrt(m) // 4, run.allowance // (4 * m) - 32)) > 0:
            self._lower_caps(np.union1d(np.flatnonzero(by_class < count), 0))
        self.area = np.cumsum(self.caps)

    def _class_of(self, lengths: Floats) -> Indices:
        """The last class whose top is at least each length."""
        return np.searchsorted(-self.tops, -lengths, "right") - 1

    def _lower_caps(self, centres: Indices) -> None:
        """No terminal's cluster is apart at widths beyond its nearest earlier centre."""
        ids, caps = self.ranked.ids, self.caps
        shelf = self.terminals.shelf(ids[centres], self.layout, self.run)
        earlier = np.arange(len(centres) + 1).repeat(np.diff([0, *(centres + 1), len(ids)]))
        for at in range(0, len(ids), _BATCH):
            some = slice(at, at + _BATCH)
            gaps = nearest_of_many(shelf, ids[some], earlier[some], self.run, 1, caps[some])[1]
            np.minimum(caps[some], gaps.ravel(), out=caps[some])

    def estimate(self, eps: float, risk: float, rng: np.random.Generator) -> AreaEstimate:
        """Both bounds hold together with probability `1 - risk`. A pilot sets the sample's size."""
        draws, hits, cost = self._pilot(rng)
        wanted = hits_needed(eps, risk) * max(1 - hits / max(draws, 1), 0.25)
        needed = math.ceil(max(wanted, _PILOT_HITS) * draws / max(hits, 1))
        draws = max(1, min(needed, int(0.7 * draws * self.run.allowance / (cost + 1))))
        widths, verdicts = self._draw(draws, rng)
        area = float(self.area[-1])
        moats = share_at_least(np.count_nonzero(verdicts & MOAT), draws, risk / 2)
        apart = share_at_most(np.count_nonzero(verdicts & JOINED == 0), draws, risk / 2)
        paying = widths[verdicts & PAYS != 0]
        upper = area * apart - self.terminals.longest  # the first terminal buys no edge
        guess = area * (len(paying) / draws) if len(paying) else None
        converged = draws == needed and hits >= _PILOT_HITS
        return AreaEstimate(area * moats / 2, upper, guess, paying, converged)

    def _pilot(self, rng: np.random.Generator) -> tuple[int, int, int]:
        """Its draws, hits and queries. Rank 0 is always a hit, so it ends.

        If most queries go to draws that one step rules out, the caps are too high somewhere. More
        centres are then drawn from under them, and the pilot starts again.
        """
        run, m, reserve = self.run, len(self.caps), 0.9 * self.run.allowance
        draws, hits, judged, start, rounds = 0, 0, 0, run.queries, _MOST_ROUNDS
        while hits < _PILOT_HITS and run.allowance > reserve:
            wasteful = run.queries - start > 5 * (judged + 8) * m
            if wasteful and rounds and run.allowance - reserve > m * (math.isqrt(m) + 64):
                self._lower_caps(np.unique(self._ranks(math.isqrt(m) // 4, rng)))
                self.area = np.cumsum(self.caps)
                draws, hits, judged, start, rounds = 0, 0, 0, run.queries, rounds - 1
            more = max(8, min(3 * draws, int(1.2 * draws * (_PILOT_HITS - hits) / (hits + 0.1))))
            verdicts = self._draw(more, rng)[1]
            hits += int(np.count_nonzero(verdicts & JOINED == 0))
            draws, judged = draws + more, judged + len(verdicts)
        return draws, hits, run.queries - start

    def _ranks(self, count: int, rng: np.random.Generator) -> Indices:
        """Ascending ranks, drawn in proportion to their caps."""
        spots = np.sort(rng.random(count)) * self.area[-1]
        return np.minimum(np.searchsorted(self.area, spots, "right"), len(self.area) - 1)

    def _draw(self, draws: int, rng: np.random.Generator) -> tuple[Floats, NDArray[np.int64]]:
        """The widths and verdicts of those samples that have no earlier terminal in one step."""
        found = []
        for at in range(0, draws, _BATCH):
            ranks = self._ranks(min(_BATCH, draws - at), rng)
            widths = rng.random(len(ranks)) * self.caps[ranks]
            hits = self.shelves[1].first(self.ranked.ids[ranks], 0, ranks, 1, self.run, 1, widths)[
                1
            ]
            found.append((ranks[hits.ravel() == 0], widths[hits.ravel() == 0]))
        ranks, widths = map(np.concatenate, zip(*found, strict=True))
        parts = [slice(at, at + 2**13) for at in range(0, len(ranks) + 1, 2**13)]
        return widths, np.concatenate([self._judge(ranks[part], widths[part]) for part in parts])

    def _judge(self, ranks: Indices, widths: Floats) -> NDArray[np.int64]:
        """Look at the nearest terminals; if they do not tell, at the nearest alive ones; and
        then at ever thinner subsets of those, which show the same cluster from further away."""
        everyone = len(self.area)
        alive = self.class_ends[self._class_of(widths)]
        verdicts = self._look(ranks, widths, alive, np.full(len(ranks), everyone), 1)
        thinning = 1
        while len(unseen := np.flatnonzero(verdicts & UNSEEN)):
            if thinning == 1:
                unseen = unseen[alive[unseen] < everyone]
            ends = alive[unseen]
            further = self._look(ranks[unseen], widths[unseen], ends, ends, thinning)
            verdicts[unseen] = verdicts[unseen] & MOAT | further & ~MOAT  # moats need the full ball
            thinning *= 2
        return np.where(ranks == 0, verdicts & ~PAYS, verdicts)

    def _look(
        self, ranks: Indices, widths: Floats, alive: Indices, ends: Indices, thinning: int
    ) -> NDArray[np.int64]:
        """Judge each sample by its ball among every `thinning`-th rank below its end."""
        run, ids = self.run, self.ranked.ids
        if thinning not in self.shelves:
            self.shelves[thinning] = self.terminals.shelf(ids[::thinning].copy(), self.layout, run)
        shelf = self.shelves[thinning]
        _, first, rows = np.unique(ranks * (len(ids) + 1) + ends, True, True)
        thinned_ends = -(-ends[first] // thinning)
        places, gaps = nearest_of_many(shelf, ids[ranks[first]], thinned_ends, run, _BALL)
        balls, verdicts = (
            np.where(places < 0, -1, places * thinning),
            np.zeros(len(ranks), np.int64),
        )

        def judge(part: slice) -> None:
            samples = ranks[part], widths[part], alive[part], rows[part]
            args = shelf.space, self.ranked, (balls, gaps), samples, clusters.blank_ball(_BALL)
            run.count(clusters.judge_clusters(*args, verdicts[part], run.stop))

        def carefully(_: None) -> None:
            for at in range(len(ranks)):
                run.afford(_MOST_IN_BALL)
                judge(slice(at, at + 1))

        long = not self.terminals.source.interpreted
        with named_errors():
            if len(ranks) * _MOST_IN_BALL <= run.allowance:
                run.map(judge, [slice(at, at + 64) for at in range(0, len(ranks), 64)], long=long)
            else:
                run.map(carefully, [None], long=long)
        return verdicts
