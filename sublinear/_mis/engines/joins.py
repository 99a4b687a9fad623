"""The scan engine on a scanner that can hash. It tells the scanner what work lies ahead."""

import math
from collections.abc import Callable

import numpy as np

from sublinear._scan.hashing.cost_model import Work
from sublinear._scan.hashing.joins import LIST, Joiner
from sublinear._scan.hashing.scanner import LSHIndex, LSHScanner
from sublinear._support.arrays import Indices, Masks
from sublinear._support.run import Run
from sublinear_kernels.mis.truncated_lists import DECIDED, STUCK, greedy_on_truncated_lists

from .engine import Costs, DedupOptions
from .scans import ScanEngine

_PROBE = 256  # later vertices that show what the rest will cost
_HALVING = 3  # times one join of all with all


class JoinEngine(ScanEngine[LSHIndex]):
    """Where most vertices stay, one join lists everyone's earliest neighbours, and nearly all
    are settled from those lists. Otherwise each step of the usual halving is a join."""

    scanner: LSHScanner

    def __init__(self, scanner: LSHScanner, options: DedupOptions) -> None:
        super().__init__(scanner, scanner.ids[scanner.n_reference :], options)

    def costs(self, members: int, uncovered_fraction: float, more: float) -> Costs:
        """Samples stay priced in queries, and finishing by what hashing gains it beyond them."""
        costs, rest = super().costs(members, uncovered_fraction, more), self.n - self.prefix
        if not more:
            return costs
        exact = self._gain(self._work(rest, costs.vertex, uncovered_fraction), costs.vertex * rest)
        samples = rest // 32 + 1
        sampled = Work(len(self.scanner.ids), samples, samples * costs.sample)
        self.growth_factor = math.inf if exact < 1 else 2.0
        return costs._replace(vertex=costs.vertex * exact / self._gain(sampled, sampled.pairs))

    def _gain(self, work: Work, pairs: float) -> float:
        scan = self.scanner.scan_time(work._replace(pairs=pairs))
        return self.scanner.best_sketch(work, scan)[0] / max(scan, 1)

    def _work(self, count: int, each: float, uncovered_fraction: float) -> Work:
        """About as much as joining the next vertices, if each meets this many members so far."""
        earlier = len(self.reference_ids) + self.prefix * self.within
        times = 1 if uncovered_fraction > 0.5 or not self.within else _HALVING
        pairs = count * (each + self.within * uncovered_fraction**2 * count / 2)
        return Work(times * (earlier + count), times * count, pairs)

    def grow(self, end: int, run: Run) -> None:
        while self.prefix < end:
            stop = min(end, 2 * self.prefix + 8192)
            if end - self.prefix > 16 * _PROBE and (self.prefix or len(self.reference_ids)):
                stop = end if self._hash_ahead(end, run) else stop
            super().grow(stop, run)

    def _hash_ahead(self, end: int, run: Run) -> bool:
        """Settle what one join can. Returns whether hashing is the way to the end."""
        scanner, count, before = self.scanner, end - self.prefix, run.queries
        members, probe = (
            self._member_index(run),
            np.linspace(self.prefix, end - 1, _PROBE, dtype=int),
        )
        uncovered_fraction = len(self._meet(members, probe, 0, run)) / _PROBE
        each = (
            members.size * uncovered_fraction if scanner.joiner else (run.queries - before) / _PROBE
        )
        uncovered_fraction = min(
            uncovered_fraction, self.uncovered_fraction(1) if self.prefix and self.within else 1
        )
        work = self._work(count, max(each, members.size * uncovered_fraction), uncovered_fraction)
        coming = (
            self.within * uncovered_fraction * min(count, 8 * self.prefix) / 2
        )  # members, very likely
        scan = scanner.scan_time(Work(count, count, count * (each + uncovered_fraction * coming)))
        scanner.prepare(work, scan, run)
        if not (scanner.joiner and scanner.prefers_join(work, scan)):
            return False
        if self.within and uncovered_fraction > 0.5:
            self._remove_crowds(scanner.joiner, members, end, run)
            members.free_strips()
            self._settle_by_lists(scanner.joiner, end, run)
        return True

    def _remove_crowds(self, joiner: Joiner, members: LSHIndex, end: int, run: Run) -> None:
        """Most close pairs lie in crowds that have a member already. A glance finds those."""
        unknown = self.unknown(later := slice(self.prefix, end)) != 0
        crowded = members.glance(joiner, self.order[later][unknown].astype(np.int32), run)
        self._meet(members, self.prefix + np.flatnonzero(unknown)[crowded], 0, run)

    def _settle_by_lists(self, joiner: Joiner, end: int, run: Run) -> None:
        """Those that are stuck join again, until that has cost half as much as the first join."""
        n_reference, budget = len(self.reference_ids), math.inf
        unsettled = np.flatnonzero(self.unknown(slice(0, end))).astype(np.uint32) + np.uint32(
            n_reference
        )
        joiner.start[stuck := unsettled] = 0
        while len(stuck):
            roles = np.ones(int(stuck[-1]) + 1, np.uint8)  # 1 for a target, and 2 if it also asks
            roles[n_reference:] = self.memo.maybe[: len(roles) - n_reference]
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
            greedy_on_truncated_lists(
                unsettled, n_reference, joiner.lists, joiner.start, self.memo, verdicts
            )
            removed = unsettled[verdicts == DECIDED]
            removed = removed[joiner.start[removed] != removed]
            self.scanner.record_witness(removed, joiner.start[removed], run)
            unsettled, stuck = unsettled[verdicts != DECIDED], unsettled[verdicts == STUCK]

    def resolve(
        self, ranks: Indices, asked: Masks, run: Run, enough: Callable[[], bool] | None = None
    ) -> None:
        unknown, share = ranks[self.unknown(ranks) != 0], self.uncovered_fraction(1)
        later = float((unknown - self.prefix).sum()) * share if self.within and share > 0.2 else 0
        work = Work(
            len(self.scanner.ids), len(unknown), len(unknown) * len(self.reference_ids) + later
        )
        ahead = work._replace(pairs=1.5 * work.pairs)  # more of the sample is likely to follow
        self.scanner.prepare(ahead, self.scanner.scan_time(ahead), run)
        super().resolve(ranks, asked, run, enough)
