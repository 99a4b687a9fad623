"""A `Scanner` that answers each batch by an LSH join or by exact search, whichever looks faster."""

import math

import numpy as np
from numpy.typing import NDArray

from sublinear._scan.index import InMemoryIndex, InMemoryScanner, extended
from sublinear._scan.protocols import (
    Costs,
    Index,
    NeighbourCache,
    Neighbours,
    Outlook,
    RankIndex,
    Recursion,
    Scanner,
    Scans,
)
from sublinear._support.arrays import Indices, Masks, frozen
from sublinear._support.permutations import Order, OrderLike
from sublinear._support.run import Run
from sublinear_kernels.structures.witnesses import NO_WITNESSES

from .families import Entries
from .joins import LIST_SIZE, Joiner
from .planning import LSHPlan, LSHPlanner, Work, draw_sample

_MIN_SCAN_NS = 4e8  # a shorter exact search is not worth planning for
_ROW_OVERHEAD_NS = 200.0
_SKETCH_FRACTION = 0.9  # each set of sketches takes this much of the miss probability that is left
MOSTLY_KEPT = 0.5  # above this uncovered fraction, one self-join replaces recursive halving
_HALVING_COST = 3  # of all the joins of recursive halving, in self-joins
_WITNESS_BATCH = 2**18  # pairs that are measured at once


class LSHScanner(Scanner):
    """Searches among `ids`: the reference items, and then the order. Joins use positions in `ids`.

    If no join ever misses the pair of an item and its witness, then the greedy and the oracle give
    the same answers as with exact search. A given pair is missed with probability at most `alpha`.
    """

    def __init__(
        self,
        exact: InMemoryScanner,
        ids: OrderLike,
        n_reference: int,
        alpha: float,
        rng: np.random.Generator,
        run: Run,
    ) -> None:
        self.exact = exact
        self.ids = Order(ids)
        self.n_reference = n_reference
        self.radii = exact.radii
        self.traits = exact.traits
        self._is_forced = bool(run.route.hashing)
        self.search_batch = exact.search_batch
        self.joiner: Joiner | None = None
        self._rng = np.random.default_rng(rng.integers(2**63))
        self._alpha = _SKETCH_FRACTION * alpha  # for the next set of sketches
        self._planner = LSHPlanner(
            exact=exact,
            sample_ids=ids[draw_sample(len(ids), self._rng)],
            n_rows=len(ids),
            rng=self._rng,
            run=run,
            min_ns=_MIN_SCAN_NS,
            row_overhead_ns=_ROW_OVERHEAD_NS,
        )
        self._positions = np.empty(0, np.int32)  # by item; filled on first use

    @property
    def greedy_batch(self) -> int:
        return self.exact.greedy_batch

    def empty_index(self) -> "LSHIndex":
        return LSHIndex(self)

    def rank_index(self, order: OrderLike, maybe: Masks, run: Run) -> RankIndex:
        if self.traits.in_passes:  # which is faster than any join
            return self.exact.rank_index(order, maybe, run)
        return LSHRankIndex(self, order, maybe)

    def costs(self, outlook: Outlook) -> Costs:
        """The costs of exact search, corrected for how LSH favours finishing over sampling.

        The cost of a sample stays in pairs evaluated. That of a vertex is divided by the speed-up
        of finishing the greedy, and multiplied by the speed-up of sampling.
        """
        costs = self.exact.costs(outlook)
        if not outlook.n_later_members:
            return costs
        n_rest = outlook.n - outlook.prefix
        finishing = _growth_work(outlook, costs.vertex)
        finishing_time = self._relative_time(finishing, exact_pairs=costs.vertex * n_rest)
        n_samples = n_rest // 32 + 1
        sampling = Work(len(self.ids), query_points=n_samples, pairs=n_samples * costs.sample)
        sampling_time = 1.0
        if self.n_reference or not self.traits.in_passes:
            sampling_time = self._relative_time(sampling, exact_pairs=sampling.pairs)
        return costs._replace(
            vertex=costs.vertex * finishing_time / sampling_time,
            growth=math.inf if finishing_time < 1 else costs.growth,
        )

    def _relative_time(self, work: Work, exact_pairs: float) -> float:
        """The time of the best plan, divided by that of exact search."""
        exact_ns = self.exact_ns(work._replace(pairs=exact_pairs))
        best_ns, _ = self.best_plan(work, exact_ns)
        return best_ns / max(exact_ns, 1)

    def prepare_growth(self, outlook: Outlook, pairs_per_vertex: float, run: Run) -> bool:
        """Sketch the items if that pays for a prefix of `outlook.n`. Returns whether joins do.

        Exact search took `pairs_per_vertex` to test a later vertex against the members so far.
        """
        n_new = outlook.n - outlook.prefix
        uncovered = outlook.uncovered_fraction
        n_indexed = outlook.n_reference + outlook.n_members
        work = _growth_work(outlook, max(pairs_per_vertex, n_indexed * uncovered))
        exact_pairs = n_new * (pairs_per_vertex + uncovered * outlook.n_later_members / 2)
        exact_ns = self.exact_ns(Work(entries=n_new, query_points=n_new, pairs=exact_pairs))
        self.prepare(work, exact_ns, run)
        return self.prefers_join(work, exact_ns)

    def self_join(self, joiner: Joiner, positions: Entries, maybe: Masks, run: Run) -> None:
        """List the earliest neighbours of ascending `positions`, of those that `maybe` members."""
        is_entry = np.ones(int(positions[-1]) + 1, bool)
        is_entry[self.n_reference :] = maybe[: len(is_entry) - self.n_reference]
        is_query_point = np.zeros_like(is_entry)
        is_query_point[positions] = True
        entries = np.flatnonzero(is_entry).astype(np.uint32)
        entries = 2 * entries + is_query_point[entries]
        n_pairs = float(positions.sum(dtype=np.int64)) * len(entries) / len(is_entry)
        work = Work(len(entries), len(positions), n_pairs)
        joiner.join(entries, 0, len(is_entry), LIST_SIZE, work, run, witnesses=self.exact.witnesses)

    def exact_ns(self, work: Work) -> float:
        """The modelled time of exact search."""
        return self.exact.layout.nanoseconds(work.query_points, work.pairs)

    def join_ns(self, work: Work) -> float:
        """The modelled time of a join on the current sketches, or infinity if there are none."""
        return self.joiner.plan.nanoseconds(work) if self.joiner else math.inf

    def prefers_join(self, work: Work, exact_ns: float) -> bool:
        """Whether to join on the current sketches, if exact search would take `exact_ns`."""
        return bool(self.joiner) and (self._is_forced or self.join_ns(work) <= exact_ns)

    def best_plan(self, work: Work, exact_ns: float) -> tuple[float, LSHPlan | None]:
        """The least time for some work, and the plan that achieves it if it needs new sketches."""
        current_ns = self.join_ns(work)
        return self._planner.choose(work, self._alpha, exact_ns=exact_ns, current_ns=current_ns)

    def prepare(self, work: Work, exact_ns: float, run: Run) -> None:
        """Sketch all items anew, if that pays for this work."""
        _, plan = self.best_plan(work, exact_ns)
        if plan:
            self.joiner = None  # frees the old sketches first
            self._alpha *= 1 - _SKETCH_FRACTION
            ids = frozen(self.ids[:])
            radius = float(self.radii[0])
            self.joiner = Joiner.of_items(self.exact.source.rows, radius, ids, plan, self._rng, run)
            self.search_batch = len(ids)

    def positions(self, ids: NDArray[np.integer]) -> NDArray[np.uint32]:
        """The positions of these items in `self.ids`."""
        if not len(self._positions):
            self._positions = np.empty(self.exact.source.n, np.int32)
            self._positions[self.ids[:]] = np.arange(len(self.ids), dtype=np.int32)
        return self._positions[ids].view(np.uint32)

    def record_witnesses(self, removed: Entries, witnesses: NDArray[np.int32], run: Run) -> None:
        """Store the witnesses of removed items, if the call wants them. Both are positions.

        A join has stored the matches already.
        """
        items, distances, *_ = self.exact.witnesses
        if not len(items):
            return
        is_new = items[self.ids[removed]] < 0
        removed = removed[is_new]
        witnesses = witnesses[is_new]
        for start in range(0, len(removed), _WITNESS_BATCH):
            removed_ids = self.ids[removed[start : start + _WITNESS_BATCH]]
            witness_ids = self.ids[witnesses[start : start + _WITNESS_BATCH]]
            distances[removed_ids] = self.exact.source.measure((removed_ids, witness_ids), run)
            items[removed_ids] = witness_ids


def _growth_work(outlook: Outlook, pairs_per_vertex: float) -> Work:
    """About the work of the joins that extend the prefix to rank `outlook.n`.

    `pairs_per_vertex` counts the pairs of a new vertex with the members so far.
    """
    n_new = outlook.n - outlook.prefix
    n_earlier = outlook.n_reference
    n_joins = 1
    if outlook.within:
        n_earlier += outlook.prefix
        pairs_per_vertex += outlook.uncovered_fraction**2 * n_new / 2
        n_joins = 1 if outlook.uncovered_fraction > MOSTLY_KEPT else _HALVING_COST
    return Work(n_joins * (n_earlier + n_new), n_joins * n_new, pairs=n_new * pairs_per_vertex)


class LSHIndex(Index):
    """An `Index` that lists its members' ids, and encodes them only when exact search needs it."""

    def __init__(self, scanner: LSHScanner) -> None:
        self.scanner = scanner
        self.size = 0
        self._ids = np.empty(0, np.int32)
        self.reset_exact_index(start=0)

    def add(self, ids: Indices, radius_masks: Masks, run: Run) -> None:
        end = self.size + len(ids)
        if end > len(self._ids):
            self._ids = extended(self._ids[: self.size], min(4 * end, len(self.scanner.ids)))
        self._ids[self.size : end] = ids
        self.size = end

    def add_greedy(self, ids: Indices, pending: Masks, known: Masks, run: Run) -> Masks:
        joined = self._exact_index_from(self.size, run).add_greedy(ids, pending, known, run)
        self.add(ids[(joined | known) != 0], joined, run)
        return joined

    def uncovered(self, ids: Indices, pending: Masks, start: int, run: Run) -> Masks:
        scanner = self.scanner
        n_members = self.size - start
        n_pending = int(np.count_nonzero(pending))
        if n_members <= 0 or not n_pending:
            return pending
        work = Work(n_members + n_pending, n_pending, pairs=float(n_members) * n_pending)
        # Exact search must also encode the members that its index lacks.
        exact_end = self._exact_start + self._exact_index.size
        n_to_encode = n_members if start < self._exact_start else self.size - exact_end
        exact_ns = scanner.exact_ns(work._replace(query_points=len(ids) + n_to_encode))
        if not scanner.prefers_join(work, exact_ns):
            index = self._exact_index_from(start, run)
            return index.uncovered(ids, pending, start - self._exact_start, run)
        searched = np.flatnonzero(pending)
        positions, neighbours = self.join(ids[searched], start, run)
        covered = neighbours != positions
        scanner.record_witnesses(positions[covered], neighbours[covered], run)
        pending = pending.copy()
        pending[searched[covered]] = 0
        return pending

    def join(
        self, ids: NDArray[np.integer], start: int, run: Run, table_fraction: float = 1.0
    ) -> tuple[NDArray[np.uint32], NDArray[np.int32]]:
        """Join items with the members from `start` on, all of which precede them in the order.

        Returns each item's position, and that of its first neighbour, or its own if it has none.
        A join on a `table_fraction` of the tables may miss some.
        """
        joiner = self.scanner.joiner
        assert joiner
        if not start:
            self.reset_exact_index(start=self.size)
        db_positions = self.scanner.positions(self._ids[start : self.size])
        positions = self.scanner.positions(ids)
        entries = np.concatenate([2 * db_positions, 2 * np.sort(positions) + 1])
        n_pairs = float(len(db_positions)) * len(ids)
        joiner.join(
            entries,
            start=0,
            db_end=int(db_positions.max(initial=0)) + 1,
            n_neighbours=1,
            work=Work(entries=len(entries), query_points=len(ids), pairs=n_pairs),
            run=run,
            table_fraction=table_fraction,
            witnesses=self.scanner.exact.witnesses if table_fraction == 1 else NO_WITNESSES,
        )
        return positions, joiner.lists[positions, 0]

    def reset_exact_index(self, start: int) -> None:
        """Empty the index for exact search, which will hold the members from `start` on.

        That frees memory for a large join. Members are encoded again if exact search needs them.
        """
        self._exact_index = self.scanner.exact.empty_index()
        self._exact_start = start

    def _exact_index_from(self, start: int, run: Run) -> InMemoryIndex:
        """The exact index, extended or rebuilt to hold at least the members from `start` on."""
        end = self._exact_start + self._exact_index.size
        if start < self._exact_start or start > end:
            self.reset_exact_index(start)
            end = start
        if end < self.size:
            missing_ids = self._ids[end : self.size].astype(np.int64)
            self._exact_index.add(missing_ids, np.ones(len(missing_ids), np.uint32), run)
        return self._exact_index


class LSHRankIndex:
    """A `RankIndex` that answers from the neighbour lists of earlier joins, and gains 2.8 times.

    It joins again only when those lists advance no request. It uses exact search if there are no
    sketches, or if the oracle wants so many neighbours at once that the lists would be too short.
    """

    def __init__(self, scanner: LSHScanner, order: OrderLike, maybe: Masks) -> None:
        self.scanner = scanner
        self.order = order
        self.maybe = maybe
        self._exact_index: RankIndex | None = None
        self._cache = NeighbourCache(maybe, LIST_SIZE)

    def next_neighbours(self, scans: Scans, state: Recursion, run: Run) -> Neighbours:
        scanner = self.scanner
        if scanner.joiner and state.lookahead < LIST_SIZE // 2:
            if (answer := self._cache.look_up(scans)).advances(scans.start):
                return answer
            self._join(scanner.joiner, scans.ranks, scans.start, run)
            return self._cache.look_up(scans)
        if self._exact_index is None:
            self._exact_index = scanner.exact.rank_index(self.order, self.maybe, run)
        return self._exact_index.next_neighbours(scans, state, run)

    def _join(self, joiner: Joiner, ranks: Indices, start: Indices, run: Run) -> None:
        """Cache each rank's earliest neighbours from its `start` on."""
        n_reference = self.scanner.n_reference
        first = int(start.min())
        end = n_reference + ranks.max() + 1
        entries = np.arange(2 * (n_reference + first), 2 * end, 2, dtype=np.uint32)
        entries[ranks - first] += 1
        n_pairs = float((ranks - start).sum())
        work = Work(entries=len(entries), query_points=len(ranks), pairs=n_pairs)
        ascending_start = n_reference + start[np.argsort(ranks)]
        joiner.join(entries, ascending_start, len(joiner.ids), LIST_SIZE, work, run)
        lists = joiner.lists[n_reference + ranks] - n_reference
        hits = (lists < ranks[:, None]).astype(np.uint32)
        self._cache.store(Scans(ranks, start, np.ones(len(ranks), np.uint32)), lists, hits)
