"""The scan engine on a scanner that can hash. It tells the scanner what work lies ahead."""

import math
from collections.abc import Callable

import numpy as np

from sublinear._scan.hashing.joins import LIST, Joiner
from sublinear._scan.hashing.planning import Work
from sublinear._scan.hashing.scanner import HashScanner, HashShelf
from sublinear._support.arrays import Indices, Masks
from sublinear._support.run import Run
from sublinear_kernels.mis.short_lists import SETTLED, STUCK, settle_by_lists

from .engine import Prices, Terms
from .scans import ScanEngine

_PROBE = 256  # later vertices that show what the rest will cost
_HALVING = 3  # times one join of all with all


class JoinEngine(ScanEngine[HashShelf]):
    """Where most vertices stay, one join lists everyone's earliest neighbours, and nearly all
    are settled from those lists. Otherwise each step of the usual halving is a join."""

    scanner: HashScanner

    def __init__(self, scanner: HashScanner, terms: Terms, run: Run) -> None:
        super().__init__(scanner, scanner.ids[scanner.given :], terms)
        self._run = run  # for the survey that `prices` may need

    def prices(self, members: int, open_share: float, more: float) -> Prices:
        """Samples stay priced in queries, and finishing by what hashing gains it beyond them."""
        prices, rest = super().prices(members, open_share, more), self.n - self.prefix
        if not more:
            return prices
        exact = self._gain(self._work(rest, prices.vertex, open_share), prices.vertex * rest)
        samples = rest // 32 + 1
        sampled = Work(len(self.scanner.ids), samples, samples * prices.sample)
        self.leap = math.inf if exact < 1 else 2.0
        return prices._replace(vertex=prices.vertex * exact / self._gain(sampled, sampled.pairs))

    def _gain(self, work: Work, pairs: float) -> float:
        scan = self.scanner.scan_time(work._replace(pairs=pairs))
        return self.scanner.best_sketch(work, scan, self._run)[0] / max(scan, 1)

    def _work(self, count: int, each: float, open_share: float) -> Work:
        """About as much as joining the next vertices, if each meets this many members so far."""
        earlier = len(self.given) + self.prefix * self.within
        times = 1 if open_share > 0.5 or not self.within else _HALVING
        pairs = count * (each + self.within * open_share**2 * count / 2)
        return Work(times * (earlier + count), times * count, pairs)

    def grow(self, end: int, run: Run) -> None:
        while self.prefix < end:
            stop = min(end, 2 * self.prefix + 8192)
            if end - self.prefix > 16 * _PROBE and (self.prefix or len(self.given)):
                stop = end if self._hash_ahead(end, run) else stop
            super().grow(stop, run)

    def _hash_ahead(self, end: int, run: Run) -> bool:
        """Settle what one join can. Returns whether hashing is the way to the end."""
        scanner, count, before = self.scanner, end - self.prefix, run.queries
        members, probe = (
            self._member_shelf(run),
            np.linspace(self.prefix, end - 1, _PROBE, dtype=int),
        )
        open_share = len(self._meet(members, probe, 0, run)) / _PROBE
        each = members.size * open_share if scanner.joiner else (run.queries - before) / _PROBE
        open_share = min(open_share, self.open_share(1) if self.prefix and self.within else 1)
        work = self._work(count, max(each, members.size * open_share), open_share)
        coming = self.within * open_share * min(count, 8 * self.prefix) / 2  # members, very likely
        scan = scanner.scan_time(Work(count, count, count * (each + open_share * coming)))
        scanner.prepare(work, scan, run)
        if not scanner.joiner or scanner.join_time(work) > scan:
            return False
        if self.within and open_share > 0.5:
            self._remove_crowds(scanner.joiner, members, end, run)
            members.free_strips()
            self._settle_by_lists(scanner.joiner, end, run)
        return True

    def _remove_crowds(self, joiner: Joiner, members: HashShelf, end: int, run: Run) -> None:
        """Most close pairs lie in crowds that have a member already. A glance finds those."""
        unknown = self.unknown(later := slice(self.prefix, end)) != 0
        crowded = members.glance(joiner, self.order[later][unknown].astype(np.int32), run)
        self._meet(members, self.prefix + np.flatnonzero(unknown)[crowded], 0, run)

    def _settle_by_lists(self, joiner: Joiner, end: int, run: Run) -> None:
        """Those that are stuck join again, until that has cost half as much as the first join."""
        given, budget = len(self.given), math.inf
        unsettled = np.flatnonzero(self.unknown(slice(0, end))).astype(np.uint32) + np.uint32(given)
        joiner.start[stuck := unsettled] = 0
        while len(stuck):
            roles = np.ones(int(stuck[-1]) + 1, np.uint8)  # 1 for a target, and 2 if it also asks
            roles[given:] = self.memo.maybe[: len(roles) - given]
            roles[: joiner.start[stuck].min()], roles[stuck] = 0, 2
            entries = np.flatnonzero(roles).astype(np.uint32)
            entries = 2 * entries + (roles[entries] == 2)
            pairs = float(stuck.sum(dtype=np.int64) - joiner.start[stuck].sum(dtype=np.int64))
            work = Work(len(entries), len(stuck), pairs * len(entries) / len(roles))
            if (time := self.scanner.join_time(work) + 5 * len(roles)) > budget:
                return
            budget = min(budget - time, time / 2 if budget == math.inf else budget)
            joiner.join(entries, len(roles), LIST, work, run)
            verdicts = np.empty(len(unsettled), np.uint8)
            settle_by_lists(unsettled, given, joiner.lists, joiner.start, self.memo, verdicts)
            removed = unsettled[verdicts == SETTLED]
            removed = removed[joiner.start[removed] != removed]
            self.scanner.testify(removed, joiner.start[removed], run)
            unsettled, stuck = unsettled[verdicts != SETTLED], unsettled[verdicts == STUCK]

    def resolve(
        self, ranks: Indices, asked: Masks, run: Run, enough: Callable[[], bool] | None = None
    ) -> None:
        unknown, share = ranks[self.unknown(ranks) != 0], self.open_share(1)
        later = float((unknown - self.prefix).sum()) * share if self.within and share > 0.2 else 0
        work = Work(len(self.scanner.ids), len(unknown), len(unknown) * len(self.given) + later)
        ahead = work._replace(pairs=1.5 * work.pairs)  # more of the sample is likely to follow
        self.scanner.prepare(ahead, self.scanner.scan_time(ahead), run)
        super().resolve(ranks, asked, run, enough)
