"""The scan primitive as Python sees it: a list of items, and threaded batches of requests."""

import copy
import math
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._data.items.functions import CallbackAdapter, PythonFunction, named_errors
from sublinear._data.items.source import Source
from sublinear._support.arrays import Floats, Indices, Masks, Zeros, aligned, frozen
from sublinear._support.run import Run
from sublinear_kernels.distance.spaces import Bits, Dense, Space
from sublinear_kernels.mis.greedy import greedy_prefix
from sublinear_kernels.scan import interface
from sublinear_kernels.scan.flat import FlatIndex
from sublinear_kernels.scan.requests import ANY, FIRST, NEAREST, Requests

from .layouts import KernelIndex, Layout
from .protocols import NO_WITNESSES, Members, Neighbours, Recursion, Witnesses

_THREAD_WORTH = 250_000  # nanoseconds
_PAIRS_PER_REQUEST = 256  # a request's fixed cost


class InMemoryScanner:
    """A `Scanner` of the items of a source."""

    streamed = compiled = False
    max_members = np.inf
    block, passes = 2**17, 0

    def __init__(
        self, source: Source, layout: Layout, radii: Floats, witnesses: Witnesses = NO_WITNESSES
    ) -> None:
        self.witnesses = witnesses  # which `clear` and `add_greedy` note, at one radius
        self.source, self.layout, self.radii = source, layout, radii
        self.spatial, self.grain = layout.spatial, layout.grain
        self.interpreted = source.interpreted
        if isinstance(source.space, PythonFunction):
            self._switchboard = CallbackAdapter(source.space, source.n, layout.batch)
            self.space: Space = self._switchboard.space
            self.grain = 1  # so that all pairs are asked in batches
        else:
            self.space = source.space

    def prefix_for(self, questions: int) -> int:
        return questions

    def rank_index(self, order: Indices, maybe: Masks, run: Run) -> "InMemoryIndex":
        return self.fixed_index(order, maybe, run)

    def empty_index(self) -> "InMemoryIndex":
        return InMemoryIndex(self, np.empty(0, np.int64), np.empty(0, np.uint32))

    def fixed_index(self, ids: Indices, radius_masks: Masks, run: Run) -> "InMemoryIndex":
        """A fixed shelf that answers `first` and `nearest`. It keeps a view of `radius_masks`."""
        index = InMemoryIndex(self, ids, radius_masks, run.zeros)
        index.lay_out(0, len(ids), run, backwards=True)
        return index


class InMemoryIndex:
    """Items `ids[:size]`: a `Index` if it grows, and an `RankIndex` if it is fixed."""

    def __init__(
        self, scanner: InMemoryScanner, ids: Indices, radius_masks: Masks, zeros: Zeros = aligned
    ) -> None:
        self.scanner, self.layout, self.space = scanner, scanner.layout, scanner.space
        self.ids, self.radius_masks, self.size = ids, radius_masks, len(ids)
        self.storage = self.layout.storage(len(ids), zeros)
        self.measured: list[int] | None = None  # if a list, it gets the pairs that pass the sieve
        self._whole = True  # whether `storage` has all the items

    def with_query_rows(self, rows: NDArray[Any]) -> "InMemoryIndex":
        """This shelf of rows, for askers that are numbered by other rows of the same kind."""
        assert isinstance(self.space, Dense | Bits)
        other = copy.copy(self)
        other.space = self.space._replace(query_rows=frozen(rows))
        return other

    def add(self, ids: Indices, radius_masks: Masks, run: Run) -> None:
        self._reserve(len(ids), run)
        end = self.size + len(ids)
        self.ids[self.size : end], self.radius_masks[self.size : end] = ids, radius_masks
        self.lay_out(self.size, end, run)
        self.size = end

    def add_greedy(self, ids: Indices, pending: Masks, known: Masks, run: Run) -> Masks:
        self._reserve(len(ids), run)
        requests = self._requests(ANY, ids, self.size, self.size, pending)
        query_codes = self.layout.encode(self.scanner.space, requests.ids)
        args = self._kernel_index(len(ids)), self.scanner.space, requests, query_codes, known
        long = self._time(len(ids), len(ids) ** 2) > 20 * _THREAD_WORTH
        with named_errors():
            queries, finished, size = run.call(
                greedy_prefix, *args, self.size, run.queries_left, long=long
            )
        self.size = size
        run.charge(queries, finished)
        return requests.pending

    def uncovered(self, ids: Indices, pending: Masks, start: int, run: Run) -> Masks:
        if start >= self.size:
            return pending
        requests = self._requests(ANY, ids, start, self.size, pending)
        self._answer(requests, run)
        return requests.pending

    def prefetch(self, ids: Indices, run: Run) -> None:
        """The rows are at hand already."""

    def next_neighbours(
        self,
        ranks: Indices,
        start: Indices,
        pending: Masks,
        state: Recursion[Members],
        run: Run,
    ) -> Neighbours:
        places, hits = self.first(self.ids[ranks], start, ranks, pending, run, state.lookahead)
        return Neighbours(places, hits, np.where(hits[:, -1] != 0, places[:, -1] + 1, ranks))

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
        """Each item's first `count` neighbours in its range: their places, and the radii of each.

        Unused entries are -1 and 0.
        """
        requests = self._requests(FIRST, ids, start, end, pending, radius, count)
        requests = self._sorted_answers(requests, run)
        return requests.places, requests.hits

    def nearest(
        self,
        ids: Indices,
        start: Indices | int,
        end: Indices | int,
        run: Run,
        count: int = 1,
        radius: Floats | float = np.inf,
        handicap: tuple[Floats, Floats] | None = None,
    ) -> tuple[Indices, Floats]:
        """Each item's `count` nearest in its range and radius, unsorted: places and distances.

        Unused entries are -1 and infinity. An item that is on the shelf finds itself. A handicap
        `(bias, bonus)` adds `bias[asker] - bonus[place]`, never negative, to each distance.
        """
        requests = self._requests(NEAREST, ids, start, end, 1, radius, count)
        if handicap is not None:
            requests = requests._replace(bias=handicap[0], bonus=handicap[1])
        requests = self._sorted_answers(requests, run)
        return requests.places, requests.gaps

    def lay_out(self, start: int, end: int, run: Run, backwards: bool = False) -> None:
        """Encode and store the items at these places."""
        index, step = self._kernel_index(0), self.layout.batch
        parts = [(at, min(at + step, end)) for at in range(start, end, step)]
        parts = parts[::-1] if backwards else parts
        long = self.layout.nanoseconds(end - start, 0) > 2 * _THREAD_WORTH

        def encode(part: tuple[int, int]) -> tuple[Indices, NDArray[Any]]:
            places = np.arange(*part)[:: -1 if backwards else 1].copy()
            return places, self.layout.encode(self.scanner.space, frozen(self.ids[places]))

        if not self.layout.spatial:  # places are independent, so threads can store them
            run.map(lambda part: interface.store_all(index, *encode(part)), parts, long=long)
            return
        for at in range(0, len(parts), 16):
            for encoded in run.map(encode, parts[at : at + 16], long=long):
                interface.store_all(index, *encoded)

    def _reserve(self, more: int, run: Run) -> None:
        needed, n = self.size + more, self.scanner.source.n
        if needed > len(self.ids):
            capacity = max(needed, n if 16 * needed > n else 4 * needed)
            ids, radius_masks = np.empty(capacity, np.int64), np.empty(capacity, np.uint32)
            ids[: self.size], radius_masks[: self.size] = (
                self.ids[: self.size],
                self.radius_masks[: self.size],
            )
            self.ids, self.radius_masks = ids, radius_masks
            self._lay_out_anew(self.layout, run)

    def _lay_out_anew(self, layout: Layout, run: Run) -> None:
        self._whole, self.layout, self.storage = False, layout, ()  # frees the old storage first
        self.storage = layout.storage(len(self.ids), run.zeros)
        self.lay_out(0, self.size, run)
        self._whole = True

    def _kernel_index(self, requests: int) -> KernelIndex:
        return self.layout.kernel_index(self.ids, self.radius_masks, self.storage, requests)

    def _requests(
        self,
        mode: int,
        ids: Indices,
        start: Indices | int,
        end: Indices | int,
        pending: Masks | int,
        radius: Floats | float = np.inf,
        count: int = 0,
    ) -> Requests:
        n = len(ids)
        ranges = np.full(n, start, np.int64), np.full(n, end, np.int64), np.full(n, radius, float)
        places = np.full((n, count), -1)
        hits = np.zeros((n, count * (mode == FIRST)), np.uint32)
        gaps = np.full((n, count * (mode == NEAREST)), np.inf)
        witnesses = self.scanner.witnesses if mode == ANY else NO_WITNESSES
        own = frozen(ids), *ranges, np.empty(n), np.full(n, pending, np.uint32), places, hits, gaps
        return Requests(mode, self.scanner.radii, np.empty(0), *witnesses, *own)

    def _sorted_answers(self, requests: Requests, run: Run) -> Requests:
        """A sweep takes its requests in the order of their starts."""
        if (requests.start[:-1] <= requests.start[1:]).all():
            self._answer(requests, run)
            return requests
        by_start = np.argsort(requests.start, kind="stable")
        requests = _part(requests, by_start)
        self._answer(requests, run)
        return _part(requests, np.argsort(by_start))

    def _time(self, requests: int, pairs: float) -> float:
        if self.scanner.interpreted:
            return 0.0  # Python code runs on the caller's thread, where it sees Ctrl-C
        if self.scanner.source.user_compiled:
            return np.inf
        return self.layout.nanoseconds(requests, pairs)

    def _answer(self, requests: Requests, run: Run) -> None:
        n, space = len(requests.ids), self.space
        n_pairs = np.maximum(requests.end - requests.start, 0)
        pairs = float(n_pairs.sum())
        layout = self.layout.for_work(n, pairs, self.size, run)
        if layout is not self.layout or not self._whole:
            self._lay_out_anew(layout, run)
            self.scanner.layout, self.scanner.compiled = layout, False
        long = self._time(n, pairs) > _THREAD_WORTH
        # Threads cannot share an allowance and give one result, so it must not come into play.
        worst = (27 * pairs if self.layout.spatial else pairs) + 64 * n
        shared = long and worst <= run.queries_left

        def task(part: slice) -> None:
            some = _part(requests, part)
            index, query_codes = (
                self._kernel_index(len(some.ids)),
                self.layout.encode(space, some.ids),
            )
            run.charge(*interface.scan(index, space, some, query_codes, run.queries_left, run.stop))
            if self.measured is not None and isinstance(index, FlatIndex):
                self.measured.append(int(index.spare[1]))

        def in_turn(parts: list[slice]) -> None:
            for part in parts:
                task(part)

        workers = run.workers if shared else 1
        by_pairs = shared and not self.layout.spatial
        parts = _slices(n, self.layout.batch, workers, n_pairs if by_pairs else None)
        if long and not self.scanner.compiled:  # on this thread, which Ctrl-C can reach
            task(slice(0, 0))
            self.scanner.compiled = True
        with named_errors():
            if shared:
                run.map(task, parts, long=True)
            else:
                run.map(in_turn, [parts], long=long)


def _part(requests: Requests, which: Indices | slice) -> Requests:
    ids, *others = (array[which] for array in requests[5:])
    return Requests(*requests[:5], frozen(ids), *others)


def _slices(n: int, batch: int, workers: int, n_pairs: Indices | None) -> list[slice]:
    """Cut `n` requests into slices of at most `batch`, so that the workers get equal work.

    Given each request's `n_pairs`, work is counted in pairs, and the heaviest slice comes first.
    The oracle's requests differ so much in length that this saves a tenth of an estimate's time.
    """
    cuts = [n * k // workers for k in range(workers + 1)]
    if n_pairs is not None and n > workers:
        cumulative = np.cumsum(n_pairs + _PAIRS_PER_REQUEST)
        quotas = np.arange(1, workers) * cumulative[-1] / workers
        cuts[1:-1] = (cumulative.searchsorted(quotas) + 1).tolist()
    parts = []
    for start, end in pairwise(cuts):
        if start < end:
            n_slices = math.ceil((end - start) / batch)
            step = math.ceil((end - start) / n_slices)
            parts += [slice(at, min(at + step, end)) for at in range(start, end, step)]
    if n_pairs is not None:
        parts.sort(key=lambda part: n_pairs[part].sum(), reverse=True)
    return parts
