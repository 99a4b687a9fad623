"""The engine that deduplicates by LSH joins. It forecasts its work for the scanner's planner."""

import math
from collections.abc import Callable

import numpy as np

from sublinear._scan.hashing.cost_model import TablePlan, Work
from sublinear._scan.hashing.joins import LIST_SIZE, Joiner
from sublinear._scan.hashing.scanner import LSHIndex, LSHScanner
from sublinear._support.arrays import Indices, Masks
from sublinear._support.run import Run
from sublinear_kernels.mis.truncated_lists import DECIDED, STUCK, greedy_on_truncated_lists

from .engine import Costs, DedupOptions
from .scans import ScanEngine

_FIRST_STEP = 8192  # the prefix grows to twice its length plus this, until hashing takes over
_PILOT_SIZE = 256  # later vertices that are searched to estimate the cost of the rest
_MIN_TO_HASH = 16 * _PILOT_SIZE  # `grow` plans joins only for more vertices than this
_MOSTLY_KEPT = 0.5  # above this uncovered fraction, one self-join replaces recursive halving
_HALVING_COST = 3  # of all the joins of recursive halving, in self-joins
_MIN_STEP = 2**15  # vertices in one step of a self-join through bitmaps
_MAX_STEPS = 8
_SETUP_NS = 5  # for each position, to build the entries of a self-join

_DB_POINT = 1
_QUERY_POINT = 2  # a query point is a database point too


class JoinEngine(ScanEngine[LSHIndex]):
    """A `ScanEngine` whose searches may be LSH joins.

    If most vertices stay, one self-join lists each vertex's earliest neighbours, and those lists
    decide nearly all vertices. Otherwise the engine halves the order recursively, as `ScanEngine`
    does, and joins each second half with the members of the first.
    """

    scanner: LSHScanner

    def __init__(self, scanner: LSHScanner, options: DedupOptions) -> None:
        super().__init__(scanner, scanner.ids[scanner.n_reference :], options)

    def costs(self, n_members: int, uncovered_fraction: float, n_later_members: float) -> Costs:
        """The costs of exact search, corrected for how LSH favours finishing over sampling.

        The cost of a sample stays in pairs evaluated. That of a vertex is divided by the speed-up
        of finishing the greedy, and multiplied by the speed-up of sampling.
        """
        costs = super().costs(n_members, uncovered_fraction, n_later_members)
        if not n_later_members:
            return costs
        n_rest = self.n - self.prefix
        finishing = self._growth_work(n_rest, costs.vertex, uncovered_fraction)
        finishing_time = self._relative_time(finishing, exact_pairs=costs.vertex * n_rest)
        n_samples = n_rest // 32 + 1
        sampling = Work(
            entries=len(self.scanner.ids), query_points=n_samples, pairs=n_samples * costs.sample
        )
        sampling_time = 1.0
        if len(self.reference_ids) or not self.in_passes:
            sampling_time = self._relative_time(sampling, exact_pairs=sampling.pairs)
        self.growth_factor = math.inf if finishing_time < 1 else 2.0
        return costs._replace(vertex=costs.vertex * finishing_time / sampling_time)

    def take_error_probability(self, alpha: float) -> float:
        self.scanner.allow_misses(alpha / self.n)
        return 0.0

    def _relative_time(self, work: Work, exact_pairs: float) -> float:
        """The time of the scanner's best plan, divided by that of exact search."""
        exact_ns = self.scanner.exact_ns(work._replace(pairs=exact_pairs))
        best_ns, _ = self.scanner.best_plan(work, exact_ns)
        return best_ns / max(exact_ns, 1)

    def _growth_work(self, n_new: int, pairs_per_vertex: float, uncovered_fraction: float) -> Work:
        """About the work of the joins that extend the prefix by `n_new` vertices.

        `pairs_per_vertex` counts the pairs of a new vertex with the members so far.
        """
        n_earlier = len(self.reference_ids)
        n_joins = 1
        if self.within:
            n_earlier += self.prefix
            pairs_per_vertex += uncovered_fraction**2 * n_new / 2
            n_joins = 1 if uncovered_fraction > _MOSTLY_KEPT else _HALVING_COST
        return Work(
            entries=n_joins * (n_earlier + n_new),
            query_points=n_joins * n_new,
            pairs=n_new * pairs_per_vertex,
        )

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
        scanner = self.scanner
        n_new = end - self.prefix
        queries_before = run.queries
        members = self._member_index(run)
        pilot = np.linspace(self.prefix, end - 1, _PILOT_SIZE, dtype=int)
        uncovered_fraction = len(self._drop_covered(members, pilot, 0, run)) / _PILOT_SIZE
        if scanner.joiner:  # the pilot may have been a join, which evaluates fewer pairs
            pairs_per_vertex = members.size * uncovered_fraction
        else:
            pairs_per_vertex = (run.queries - queries_before) / _PILOT_SIZE
        n_new_members = 0.0  # before an average new vertex; a cautious guess
        if self.within and self.prefix:
            uncovered_fraction = min(uncovered_fraction, self.uncovered_fraction(1))
            n_new_members = uncovered_fraction * min(n_new, 8 * self.prefix) / 2

        join_pairs = max(pairs_per_vertex, members.size * uncovered_fraction)
        work = self._growth_work(n_new, join_pairs, uncovered_fraction)
        exact_pairs = n_new * (pairs_per_vertex + uncovered_fraction * n_new_members)
        exact_ns = scanner.exact_ns(Work(entries=n_new, query_points=n_new, pairs=exact_pairs))
        scanner.prepare(work, exact_ns, run)
        if not (scanner.joiner and scanner.prefers_join(work, exact_ns)):
            return False
        if self.within and uncovered_fraction > _MOSTLY_KEPT:
            self._self_join(scanner.joiner, members, end, run)
        return True

    def _self_join(self, joiner: Joiner, members: LSHIndex, end: int, run: Run) -> None:
        """Decide most vertices up to `end`, with as few removed rows in the joins as is cheap.

        Most close pairs lie in dense clusters that have a member already. With hash tables, a
        partial join removes those first. Bitmaps need no building, so the join runs in steps.
        """
        n_steps = min((end - self.prefix) // _MIN_STEP + 1, _MAX_STEPS)
        if isinstance(joiner.plan, TablePlan):
            self._remove_covered(joiner, members, end, run)
            n_steps = 1
        members.reset_exact_index(start=members.size)
        for steps_left in range(n_steps, 0, -1):
            step_end = self.prefix + (end - self.prefix) // steps_left
            self._decide_by_self_join(joiner, step_end, run)
            super().grow(step_end, run)

    def _remove_covered(self, joiner: Joiner, members: LSHIndex, end: int, run: Run) -> None:
        """Remove the vertices that a partial join finds near a member.

        The partial join only selects vertices: a full search finds their witnesses.
        """
        new = slice(self.prefix, end)
        undecided = self.unknown(new) != 0
        covered = members.partial_join(joiner, self.order[new][undecided].astype(np.int32), run)
        self._drop_covered(members, self.prefix + np.flatnonzero(undecided)[covered], 0, run)

    def _decide_by_self_join(self, joiner: Joiner, end: int, run: Run) -> None:
        """List the earliest neighbours of the undecided vertices, and run the greedy on the lists.

        A vertex is stuck if its list is full and holds no member. Stuck vertices are joined again
        for their next neighbours, as long as those joins cost at most half as much as the first.
        """
        n_reference = len(self.reference_ids)
        undecided = np.flatnonzero(self.unknown(slice(0, end))).astype(np.uint32)
        undecided += np.uint32(n_reference)  # from ranks to positions
        stuck = undecided
        joiner.start[stuck] = 0
        budget_ns = math.inf
        while len(stuck):
            # By position. Removed vertices, and those before every start, take no part.
            roles = np.full(int(stuck[-1]) + 1, _DB_POINT, np.uint8)
            roles[n_reference:] = self.memo.maybe[: len(roles) - n_reference]  # 0 or _DB_POINT
            roles[: joiner.start[stuck].min()] = 0
            roles[stuck] = _QUERY_POINT
            entries = np.flatnonzero(roles).astype(np.uint32)
            entries = 2 * entries + (roles[entries] == _QUERY_POINT)
            n_pairs = float(stuck.sum(dtype=np.int64) - joiner.start[stuck].sum(dtype=np.int64))
            work = Work(
                entries=len(entries),
                query_points=len(stuck),
                pairs=n_pairs * len(entries) / len(roles),
            )
            join_ns = self.scanner.join_ns(work) + _SETUP_NS * len(roles)
            if join_ns > budget_ns:
                return
            budget_ns = join_ns / 2 if budget_ns == math.inf else budget_ns - join_ns
            witnesses = self.scanner.exact.witnesses
            joiner.join(entries, len(roles), LIST_SIZE, work, run, witnesses=witnesses)

            status = np.empty(len(undecided), np.uint8)
            greedy_on_truncated_lists(
                positions=undecided,
                n_reference=n_reference,
                lists=joiner.lists,
                start=joiner.start,
                memo=self.memo,
                status=status,
            )
            # For a decided vertex, `start` is now its witness, or the vertex itself if it stays.
            removed = undecided[status == DECIDED]
            removed = removed[joiner.start[removed] != removed]
            self.scanner.record_witnesses(removed, joiner.start[removed], run)
            stuck = undecided[status == STUCK]
            undecided = undecided[status != DECIDED]

    def resolve(
        self, ranks: Indices, asked: Masks, run: Run, enough: Callable[[], bool] | None = None
    ) -> None:
        undecided = ranks[self.unknown(ranks) != 0]
        uncovered_fraction = self.uncovered_fraction(1)
        n_pairs: float = len(undecided) * len(self.reference_ids)
        if self.within and uncovered_fraction > 0.2 and not self.in_passes:
            n_pairs += float((undecided - self.prefix).sum()) * uncovered_fraction
        # More draws are likely to follow. A forecast from before a pilot may be far too high.
        n_batches = max(self.expected_draws / 4 / max(len(ranks), 1), 1.5)
        work = Work(
            entries=len(self.scanner.ids), query_points=len(undecided), pairs=n_batches * n_pairs
        )
        self.scanner.prepare(work, self.scanner.exact_ns(work), run)
        super().resolve(ranks, asked, run, enough)
