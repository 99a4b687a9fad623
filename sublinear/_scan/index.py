"""Exact search in memory: builds batches of requests, and runs the search kernels on threads."""

import copy
import math
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from sublinear._data.items.functions import CallbackAdapter, PythonFunction, translate_kernel_errors
from sublinear._data.items.source import Source
from sublinear._support.arrays import Floats, Indices, Masks, Zeros, aligned, frozen
from sublinear._support.permutations import OrderLike
from sublinear._support.run import UNLIMITED, Run
from sublinear_kernels.distance.spaces import Bits, Dense, Space
from sublinear_kernels.mis.greedy import greedy_by_key, greedy_prefix
from sublinear_kernels.scan import interface
from sublinear_kernels.scan.prefilter import BLOCK_SIZE
from sublinear_kernels.scan.requests import ANY, FIRST, NEAREST, UNION, Requests
from sublinear_kernels.structures.witnesses import NO_WITNESSES, Witnesses

from .layouts import KernelIndex, Layout
from .protocols import (
    NO_PARENTS,
    Costs,
    Index,
    Neighbours,
    Outlook,
    RankIndex,
    Recursion,
    Scanner,
    Scans,
    Traits,
    constant_time_costs,
    flat_costs,
)

_MIN_THREAD_NS = 250_000  # shorter work is not worth handing to the thread pool
_N_BATCH_FIELDS: Final = 5  # of `Requests`; the later fields have an entry for each request


class InMemoryScanner(Scanner):
    """A `Scanner` that makes exact indexes of the items of a source."""

    search_batch = 2**17

    def __init__(
        self, source: Source, layout: Layout, radii: Floats, witnesses: Witnesses = NO_WITNESSES
    ) -> None:
        """`uncovered` and `add_greedy` fill in the `witnesses`, which need a single radius."""
        self.index_class = InMemoryIndex
        self.witnesses = witnesses
        self.source = source
        self.layout = layout
        self.radii = radii
        self.traits = Traits(constant_time=layout.constant_time, interpreted=source.interpreted)
        if isinstance(source.space, PythonFunction):
            # The space holds only the adapter's address, so this reference keeps it alive.
            self._callback_adapter = CallbackAdapter(source.space, source.n, layout.batch)
            self.space: Space = self._callback_adapter.space
        else:
            self.space = source.space

    @property
    def greedy_batch(self) -> int:
        # The greedy kernel would call a Python function on one pair at a time.
        return 1 if self.traits.interpreted else self.layout.greedy_batch

    def costs(self, outlook: Outlook) -> Costs:
        return constant_time_costs(outlook) if self.traits.constant_time else flat_costs(outlook)

    def rank_index(self, order: OrderLike, maybe: Masks, run: Run) -> RankIndex:
        # Other indexes have writable ids, and read-only ones would compile the kernels again.
        return self.fixed_index(np.require(order[:], requirements="W"), maybe[:], run)

    def empty_index(self) -> "InMemoryIndex":
        return self.index_class(self, np.empty(0, np.int64), np.empty(0, np.uint32))

    def fixed_index(self, ids: Indices, radius_masks: Masks, run: Run) -> "InMemoryIndex":
        """An index of `ids` for `first` and `nearest`. It sees later changes to `radius_masks`."""
        index = self.index_class(self, ids, radius_masks, run.zeros)
        index.encode_and_store(0, len(ids), run, descending=self.layout.fill_order < 0)
        return index


class InMemoryIndex(Index):
    """The database points `ids[:size]`: an `Index` if it grows, and a `RankIndex` if fixed."""

    def __init__(
        self, scanner: InMemoryScanner, ids: Indices, radius_masks: Masks, zeros: Zeros = aligned
    ) -> None:
        self.scanner = scanner
        self.layout = scanner.layout
        self.space = scanner.space
        self.ids = ids
        self.radius_masks = radius_masks
        self.size = len(ids)
        self.storage = self.layout.storage(len(ids), zeros)
        # If this is a list, each kernel appends its index, whose counters a trial then reads.
        self.kernel_indexes: list[Any] | None = None
        self._storage_complete = True  # False if a rebuild was interrupted

    def with_query_rows(self, rows: NDArray[Any]) -> "InMemoryIndex":
        """A view of this index whose query ids refer to `rows`, which are of the same kind."""
        assert isinstance(self.space, Dense | Bits)
        view = copy.copy(self)
        view.space = self.space._replace(query_rows=frozen(rows))
        return view

    def add(self, ids: Indices, radius_masks: Masks, run: Run) -> None:
        self._reserve(len(ids), run)
        end = self.size + len(ids)
        self.ids[self.size : end] = ids
        self.radius_masks[self.size : end] = radius_masks
        self.encode_and_store(self.size, end, run)
        self.size = end

    def add_greedy(self, ids: Indices, pending: Masks, known: Masks, run: Run) -> Masks:
        self._reserve(len(ids), run)
        requests = self._requests(ANY, ids, start=self.size, end=self.size, pending=pending)
        query_codes = self.layout.encode(self.scanner.space, requests.ids)
        long = self._expected_ns(len(ids), len(ids) ** 2) > 20 * _MIN_THREAD_NS
        with translate_kernel_errors():
            n_evals, finished, self.size = run.call(
                greedy_prefix,
                index=self._kernel_index(len(ids)),
                space=self.scanner.space,
                requests=requests,
                query_codes=query_codes,
                known=known,
                size=self.size,
                max_evals=run.queries_left,
                long=long,
            )
        run.charge(n_evals, finished)
        return requests.pending

    def add_sample(self, ids: Indices, run: Run) -> NDArray[np.bool_]:
        """`add_greedy` at a single radius, for a trial. Returns which items joined."""
        pending = np.ones(len(ids), np.uint32)
        return np.asarray(self.add_greedy(ids, pending, np.zeros_like(pending), run) != 0)

    def greedy_by_key(self, ids: Indices, keys: Indices, within: bool, run: Run) -> int:
        """Record the witnesses of a greedy MIS in each run of equal `keys`, on this thread.

        The index must be flat, with space for the longest run, and serves only as scratch space.
        Returns how many of the items were decided before the budget ran out.
        """
        requests = self._requests(ANY, ids, start=0, end=0, pending=1)
        with translate_kernel_errors():
            n_evals, n_decided = greedy_by_key(
                index=self._kernel_index(len(ids)),
                space=self.space,
                requests=requests,
                query_codes=self.layout.encode(self.space, requests.ids),
                keys=keys,
                n_reference=self.scanner.source.n_reference,
                within=within,
                max_evals=run.queries_left,
                stop=run.stop,
            )
        run.count(n_evals)
        return n_decided

    def uncovered(self, ids: Indices, pending: Masks, start: int, run: Run) -> Masks:
        if start >= self.size:
            return pending
        requests = self._requests(ANY, ids, start=start, end=self.size, pending=pending)
        return self._search(requests, run).pending

    def next_neighbours(self, scans: Scans, state: Recursion, run: Run) -> Neighbours:
        ranks, start, pending = scans
        positions, hits = self.first(
            self.ids[ranks], start=start, end=ranks, pending=pending, run=run, count=state.lookahead
        )
        return Neighbours.of_lists(positions, hits, ranks)

    def first(
        self,
        ids: Indices,
        start: Indices | int,
        end: Indices | int,
        pending: Masks | int,
        run: Run,
        count: int = 1,
        radius: Floats | float = np.inf,
    ) -> tuple[Indices, Masks]:
        """Find each query point's first `count` neighbours at the positions `start <= pos < end`.

        Returns their positions, padded with -1, and the `pending` radii at which each is adjacent,
        padded with 0. Points beyond `radius` are ignored.
        """
        requests = self._search(self._requests(FIRST, ids, start, end, pending, radius, count), run)
        return requests.positions, requests.hits

    def nearest(
        self,
        ids: Indices,
        start: Indices | int,
        end: Indices | int,
        run: Run,
        count: int = 1,
        radius: Floats | float = np.inf,
        offsets: tuple[Floats, Floats] | None = None,
    ) -> tuple[Indices, Floats]:
        """Find each query point's `count` nearest within `radius`, at `start <= pos < end`.

        Returns their positions and distances, padded with -1 and infinity. Each row is a max-heap,
        so the farthest comes first. A query point that is in its own range finds itself.

        `offsets` is `(query_offset, db_offset)`. It adds `query_offset[q] - db_offset[pos]`, which
        must not be negative, to the distance from query point `q` to position `pos`.
        """
        requests = self._requests(NEAREST, ids, start, end, radius=radius, count=count)
        if offsets is not None:
            requests = requests._replace(query_offset=offsets[0], db_offset=offsets[1])
        requests = self._search(requests, run)
        return requests.positions, requests.distances

    def union(self, start: Indices, end: Indices, parents: Indices, run: Run) -> None:
        """Merge the set of the point at each position `q` with those of its neighbours.

        They are sought at `start[q] <= pos < end[q]`, and `start` ascends. `parents` is a
        union-find structure on the items.
        """
        step = self.scanner.search_batch
        # The longest search comes first, so that the layout is tuned for it.
        for last in range(self.size, 0, -step):
            batch = slice(max(last - step, 0), last)
            requests = self._requests(UNION, self.ids[batch], start[batch], end[batch])
            self._search(requests._replace(parents=parents), run)

    def encode_and_store(self, start: int, end: int, run: Run, descending: bool = False) -> None:
        """Fill the storage at the positions `start <= pos < end`."""
        index = self._kernel_index(n_requests=0)
        step = self.layout.batch
        direction = -1 if descending else 1
        batches = [(pos, min(pos + step, end)) for pos in range(start, end, step)][::direction]
        long = self.layout.nanoseconds(end - start, n_pairs=0) > 2 * _MIN_THREAD_NS

        def encode(batch: tuple[int, int]) -> tuple[Indices, NDArray[Any]]:
            positions = np.arange(*batch)[::direction].copy()
            return positions, self.layout.encode(self.scanner.space, frozen(self.ids[positions]))

        if not self.layout.fill_order:  # positions are independent, so threads can store them too
            run.map(lambda batch: interface.store_all(index, *encode(batch)), batches, long=long)
            return
        at_once = 2 * run.workers if long else 1  # only a few, to bound the memory for codes
        for k in range(0, len(batches), at_once):
            for positions, codes in run.map(encode, batches[k : k + at_once], long=long):
                interface.store_all(index, positions, codes)

    def _reserve(self, n_new: int, run: Run) -> None:
        """Make space for `n_new` more points. Growing encodes all again, so it takes big steps."""
        needed = self.size + n_new
        if needed > len(self.ids):
            n_items = self.scanner.source.n
            capacity = max(needed, n_items if 16 * needed > n_items else 4 * needed)
            self.ids = extended(self.ids[: self.size], capacity)
            self.radius_masks = extended(self.radius_masks[: self.size], capacity)
            self._rebuild(self.layout, run)

    def _rebuild(self, layout: Layout, run: Run) -> None:
        self._storage_complete = False
        self.layout = layout
        self.storage = ()  # frees the old storage before the new one is allocated
        self.storage = layout.storage(len(self.ids), run.zeros)
        self.encode_and_store(0, self.size, run)
        self._storage_complete = True

    def _kernel_index(self, n_requests: int) -> KernelIndex:
        index = self.layout.kernel_index(self.ids, self.radius_masks, self.storage, n_requests)
        if self.kernel_indexes is not None:
            self.kernel_indexes.append(index)
        return index

    def _requests(
        self,
        mode: int,
        ids: Indices,
        start: Indices | int,
        end: Indices | int,
        pending: Masks | int = 1,
        radius: Floats | float = np.inf,
        count: int = 0,
    ) -> Requests:
        n = len(ids)
        return Requests(
            mode=mode,
            radii=self.scanner.radii,
            db_offset=np.empty(0),
            witnesses=self.scanner.witnesses if mode == ANY else NO_WITNESSES,
            parents=NO_PARENTS,
            ids=frozen(ids),
            start=np.full(n, start, np.int64),
            end=np.full(n, end, np.int64),
            radius=np.full(n, radius, float),
            query_offset=np.empty(n),
            pending=np.full(n, pending, np.uint32),
            positions=np.full((n, count), -1),
            hits=np.zeros((n, count if mode == FIRST else 0), np.uint32),
            distances=np.full((n, count if mode == NEAREST else 0), np.inf),
        )

    def _expected_ns(self, n_requests: int, n_pairs: float) -> float:
        """The time by which to decide whether some work goes to the thread pool."""
        if self.scanner.source.interpreted:
            return 0.0  # Python code runs on the caller's thread, where it sees Ctrl-C
        if self.scanner.source.user_compiled:
            return np.inf  # a user's function may take any time
        return self.layout.nanoseconds(n_requests, n_pairs)

    def _search(self, requests: Requests, run: Run) -> Requests:
        """Answer the requests: in place if they are sorted by `start`, as the kernels need them."""
        if (requests.start[:-1] > requests.start[1:]).any():
            by_start = np.argsort(requests.start, kind="stable")
            requests = InMemoryIndex._search(self, select(requests, by_start), run)
            return select(requests, np.argsort(by_start))
        n_requests = len(requests.ids)
        n_pairs = float(np.maximum(requests.end - requests.start, 0).sum())
        layout = self.layout.best_for(n_requests, n_pairs, self.size, run)
        if layout is not self.layout or not self._storage_complete:
            self._rebuild(layout, run)
            self.scanner.layout = layout
        long = self._expected_ns(n_requests, n_pairs) > _MIN_THREAD_NS
        # If threads ran out of a common budget, the result would depend on their timing. So they
        # are used only if the budget covers the worst case, with a whole block at each range's end.
        max_evals = self.layout.max_visits * (n_pairs + 2 * BLOCK_SIZE * n_requests)
        parallel = long and (run.limit == UNLIMITED or max_evals <= run.queries_left)

        def search_in_turn(parts: list[slice]) -> None:
            for part in parts:
                batch = select(requests, part)
                n_evals, finished = interface.scan(
                    index=self._kernel_index(len(batch.ids)),
                    space=self.space,
                    requests=batch,
                    query_codes=self.layout.encode(self.space, batch.ids),
                    max_evals=run.queries_left,
                    stop=run.stop,
                )
                run.charge(n_evals, finished)

        parts = _slices(n_requests, self.layout.batch, run.workers if parallel else 1)
        tasks = [[part] for part in parts] if parallel else [parts]
        with translate_kernel_errors():
            run.map(search_in_turn, tasks, long=long, empty=[slice(0, 0)])
        return requests


def extended(array: NDArray[Any], length: int) -> NDArray[Any]:
    """A longer copy of an array. The new elements are not touched, and so take no memory yet."""
    longer = np.empty(length, array.dtype)
    longer[: len(array)] = array
    return longer


def select(requests: Requests, which: Indices | slice) -> Requests:
    """Some of the requests: views of their arrays for a slice, and copies for indices."""
    ids, *arrays = (array[which] for array in requests[_N_BATCH_FIELDS:])
    return Requests(*requests[:_N_BATCH_FIELDS], frozen(ids), *arrays)


def _slices(n: int, batch: int, workers: int) -> list[slice]:
    """Cut `n` requests into equal slices of at most `batch`, as many for each worker."""
    n_slices = min(workers * math.ceil(n / (workers * batch)), n)
    return [slice(n * k // n_slices, n * (k + 1) // n_slices) for k in range(n_slices)]
