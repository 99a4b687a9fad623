"""Judges samples: first among each terminal's nearest, and where that leaves doubt, by floods."""

import math

import numpy as np
from numpy.typing import NDArray

from sublinear._data.items.functions import named_errors
from sublinear._forest.neighbours.protocol import NeighbourSearch
from sublinear._support.arrays import Floats, Indices
from sublinear._support.run import Run
from sublinear_kernels.forest import clusters, expand
from sublinear_kernels.forest.clusters import (
    FIRST,
    JOINED,
    LINKED,
    MOAT,
    PAYS,
    RIDES,
    UNSEEN,
    Ranked,
)

Verdicts = NDArray[np.int64]

_BATCH = 2**13
_HOPS, _STEPS = 3, 4  # of a search for links by scans, and the neighbours that each hop tries
_DOUBT = 0.08  # the share of unproved samples that is worth building a tree for


class Judge:
    """Samples are a rank and a width below its cap. They ascend by rank, then by width."""

    def __init__(
        self, finder: NeighbourSearch, ranked: Ranked, interpreted: bool, run: Run
    ) -> None:
        self.finder, self.ranked, self.run, self.long = finder, ranked, run, not interpreted
        self.thorough = True  # until the budget leaves a sample unjudged
        self.ball = 32 if finder.spatial else 64  # terminals
        self.effort = 8000 + 32 * math.isqrt(len(ranked.ids))  # of a flood, for each sample

    def nearby(self, ranks: Indices, widths: Floats) -> Verdicts:
        """What each terminal's nearest show. Nothing is certain of those beyond the budget."""
        verdicts, at = np.full(len(ranks), UNSEEN | PAYS), 0
        dearest = len(self.ranked.ids) + (self.ball + 1) ** 2
        with self.run.capped(self.run.queries_left):
            while at < len(ranks):
                part = slice(at, at + min(max(self.run.queries_left // dearest, 1), _BATCH))
                verdicts[part], at = self._look(ranks[part], widths[part]), part.stop
        self.thorough &= at >= len(ranks)
        return verdicts

    def _look(self, ranks: Indices, widths: Floats) -> Verdicts:
        run, finder, most = self.run, self.finder, (self.ball + 1) ** 2
        distinct, rows = np.unique(ranks, return_inverse=True)
        nearest = finder.nearest(distinct, len(finder.ids), self.ball)
        verdicts = np.zeros(len(ranks), np.int64)

        def judge(part: slice) -> None:
            samples, ball = (ranks[part], widths[part], rows[part]), clusters.blank_ball(self.ball)
            args = finder.space, self.ranked, nearest, samples, ball
            run.count(clusters.judge_clusters(*args, verdicts[part], run.stop))

        def carefully(_: None) -> None:
            for at in range(len(ranks)):
                run.afford(most)
                judge(slice(at, at + 1))

        with named_errors():
            judge(slice(0, 0))  # compiles on this thread, which Ctrl-C can reach
            if len(ranks) * most <= run.queries_left:
                parts = [slice(at, at + 256) for at in range(0, len(ranks), 256)]
                run.map(judge, parts, long=self.long)
            else:
                run.map(carefully, [None], long=self.long)
        return verdicts

    def further(self, ranks: Indices, widths: Floats, caps: Floats, verdicts: Verdicts) -> None:
        """Add what floods show, as far as the budget goes. `caps` are by rank."""
        if not self.finder.spatial:
            with self.run.capped(self.run.queries_left / 2):
                self._follow_labels(ranks, widths, verdicts)
        apart = np.count_nonzero(verdicts & JOINED == 0)
        unproved = np.count_nonzero(verdicts & (JOINED | MOAT) == 0)
        if not self.finder.spatial and unproved <= _DOUBT * apart:
            return
        with self.run.capped(self.run.queries_left):
            doubtful = np.flatnonzero(verdicts & (JOINED | LINKED) == 0)
            distinct, rows = np.unique(ranks[doubtful], return_inverse=True)
            goals = np.zeros(len(ranks), np.int64)
            goals[doubtful] = self.finder.nearest(distinct, distinct, 1)[0][rows, 0]
            samples = ranks, widths, caps[ranks], goals
            found = self._flood(expand.BUYING, samples, doubtful, verdicts)
            guessed = np.where(verdicts & UNSEEN, found, verdicts) & PAYS
            verdicts[:] = found & ~PAYS | np.where(found & (JOINED | FIRST), 0, guessed)
            for aim, known in (expand.MOATS, 0), (expand.LINKS, MOAT):
                doubtful = np.flatnonzero(verdicts & (JOINED | MOAT | LINKED) == known)
                verdicts[:] = self._flood(aim, samples, doubtful, verdicts)
            doubtful = np.flatnonzero(verdicts & (PAYS | MOAT) == PAYS)
            verdicts[self._flood(expand.RIDING, samples, doubtful, verdicts) & RIDES != 0] &= ~PAYS

    def _follow_labels(self, ranks: Indices, widths: Floats, verdicts: Verdicts) -> None:
        """Find links by a few scans for each moat: hop to a mate, step to its nearest, go on."""
        ranked, m = self.ranked, len(self.ranked.ids)
        samples = np.flatnonzero(verdicts & (MOAT | LINKED) == MOAT)
        at, seen = ranks[samples], samples * m + ranked.labels[ranks[samples]]
        for _ in range(_HOPS):
            at = clusters.next_mates(ranked, at)
            near, gaps = self.finder.nearest(at, m, _STEPS + 1, widths[samples])
            rows, columns = np.nonzero(gaps <= widths[samples, None])
            samples, at = samples[rows], near[rows, columns]
            verdicts[samples[ranked.earliest[ranked.labels[at]] < ranks[samples]]] |= LINKED
            keys, first = np.unique(samples * m + ranked.labels[at], return_index=True)
            first = first[~np.isin(keys, seen) & (verdicts[samples[first]] & LINKED == 0)]
            samples, at, seen = samples[first], at[first], np.append(seen, keys)
            if not 0 < len(samples) <= len(ranks):
                break

    def _flood(
        self, aim: int, samples: tuple[NDArray[np.generic], ...], some: Indices, known: Verdicts
    ) -> Verdicts:
        """The known verdicts, with what floods add to some of them."""
        run, finder, verdicts = self.run, self.finder, known.copy()
        tree, effort = finder.tree(), min(self.effort, run.queries_left // (2 * len(some) + 1))

        def task(part: Indices) -> None:
            found, room = verdicts[part], expand.blank_flood(tree, self.ranked, aim)
            args = tree, finder.space, self.ranked, room, tuple(array[part] for array in samples)
            run.count(expand.flood_clusters(*args, effort, found, run.stop))
            verdicts[part] = found

        if len(some) and effort > 1:
            turn = np.unique(samples[0][some], return_inverse=True)[1] % run.workers
            with named_errors():
                task(some[:0])
                run.map(task, [some[turn == k] for k in range(turn.max() + 1)], long=self.long)
        return verdicts
