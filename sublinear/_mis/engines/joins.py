"""The engine that deduplicates by LSH joins."""

import numpy as np

from sublinear._scan.hashing.planning import TablePlan, Work
from sublinear._scan.hashing.scanner import MOSTLY_KEPT, LSHIndex, LSHScanner
from sublinear._support.arrays import Indices, Masks
from sublinear._support.run import Run
from sublinear_kernels.mis.oracle import Memo
from sublinear_kernels.mis.truncated_lists import greedy_on_truncated_lists

from .engine import Enough
from .scans import ScanEngine

_FIRST_STEP = 8192  # the prefix grows to twice its length plus this, until hashing takes over
_PILOT_SIZE = 256  # later vertices that are searched to estimate the cost of the rest
_PARTIAL_JOIN_FRACTION = 0.06  # of the tables; on hashes in large clusters, it gains 2.8 times
_MIN_BITMAP_STEP = 2**14  # vertices; on large clusters, steps gain up to 1.5 times
_MAX_BITMAP_STEPS = 64
_MIN_TO_HASH = 16 * _PILOT_SIZE  # `grow` plans joins only for more vertices than this


class JoinEngine(ScanEngine[LSHScanner]):
    """A `ScanEngine` whose searches may be LSH joins.

    If most vertices stay, one self-join lists each vertex's earliest neighbours, and those lists
    decide nearly all vertices. Otherwise the engine halves the order recursively, as `ScanEngine`
    does, and joins each second half with the members of the first.
    """

    def grow(self, end: int, run: Run) -> None:
        while self.prefix < end:
            step_end = min(end, 2 * self.prefix + _FIRST_STEP)
            has_members = self.prefix or len(self.reference_ids)
            if has_members and end - self.prefix > _MIN_TO_HASH and self._try_hashing(end, run):
                step_end = end
            super().grow(step_end, run)

    def _try_hashing(self, end: int, run: Run) -> bool:
        """Choose by a pilot whether to hash up to rank `end`, and return that choice.

        If so, and if most vertices stay, this also runs the self-join.
        """
        queries_before = run.queries
        members = self._member_index(run)
        assert isinstance(members, LSHIndex)
        pilot = np.linspace(self.prefix, end - 1, _PILOT_SIZE, dtype=int)
        uncovered_fraction = len(self._drop_covered(members, pilot, 0, run)) / _PILOT_SIZE
        if self.scanner.joiner:  # the pilot may have been a join, which evaluates fewer pairs
            pairs_per_vertex = members.size * uncovered_fraction
        else:
            pairs_per_vertex = (run.queries - queries_before) / _PILOT_SIZE
        n_later_members = 0.0
        if self.within and self.prefix:  # these two guesses are cautious
            uncovered_fraction = min(uncovered_fraction, self.uncovered_fraction(1))
            n_later_members = uncovered_fraction * min(end - self.prefix, 8 * self.prefix)
        n_members = members.size - len(self.reference_ids)
        outlook = self._outlook(n_members, uncovered_fraction, n_later_members)._replace(n=end)
        if not self.scanner.prepare_growth(outlook, pairs_per_vertex, run):
            return False
        if self.within and uncovered_fraction > MOSTLY_KEPT:
            self._self_join(members, end, run)
        return True

    def _self_join(self, members: LSHIndex, end: int, run: Run) -> None:
        """List the earliest neighbours of the vertices up to `end`, and run the greedy on them.

        That leaves a vertex undecided only if its list is full and holds no member, or if it waits
        for such a vertex.
        """
        joiner = self.scanner.joiner
        assert joiner
        has_tables = isinstance(joiner.plan, TablePlan)
        if has_tables:
            self._remove_covered(members, end, run)
        members.reset_exact_index(start=members.size)
        n_reference = len(self.reference_ids)
        undecided = np.flatnonzero(self.unknown(slice(0, end))).astype(np.uint32)
        undecided += np.uint32(n_reference)
        memo = Memo(self.memo.maybe[:end], self.memo.sure[:end])
        # Bitmaps cost no more in steps, and each step leaves out the vertices removed so far.
        step = end if has_tables else max(_MIN_BITMAP_STEP, end // _MAX_BITMAP_STEPS)
        for start in range(0, len(undecided), step):
            positions = undecided[start : start + step]
            self.scanner.self_join(joiner, positions, self.memo.maybe, run)
            outcomes = np.empty(len(positions), np.int32)
            greedy_on_truncated_lists(positions, n_reference, joiner.lists, memo, outcomes)
            self.scanner.record_witnesses(positions[outcomes >= 0], outcomes[outcomes >= 0], run)

    def _remove_covered(self, members: LSHIndex, end: int, run: Run) -> None:
        """Remove the vertices that a partial join finds near a member.

        Most close pairs lie in dense clusters that have a member already, and would slow the
        self-join. The partial join only selects vertices: a full search finds their witnesses.
        """
        new = slice(self.prefix, end)
        undecided = self.unknown(new) != 0
        ids = self.order[new][undecided].astype(np.int32)
        covered = np.not_equal(*members.join(ids, 0, run, _PARTIAL_JOIN_FRACTION))
        self._drop_covered(members, self.prefix + np.flatnonzero(undecided)[covered], 0, run)

    def resolve(self, ranks: Indices, asked: Masks, run: Run, enough: Enough | None = None) -> None:
        undecided = ranks[self.unknown(ranks) != 0]
        uncovered_fraction = self.uncovered_fraction(1)
        n_pairs: float = len(undecided) * len(self.reference_ids)
        if self.within and uncovered_fraction > 0.2 and not self.traits.in_passes:
            n_pairs += float((undecided - self.prefix).sum()) * uncovered_fraction
        # More draws are likely to follow. A forecast from before a pilot may be far too high.
        n_batches = max(self.expected_draws / 4 / max(len(ranks), 1), 1.5)
        work = Work(len(self.scanner.ids), query_points=len(undecided), pairs=n_batches * n_pairs)
        self.scanner.prepare(work, self.scanner.exact_ns(work), run)
        super().resolve(ranks, asked, run, enough)
