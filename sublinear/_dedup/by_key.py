"""Deduplicates within each key: small keys together in one kernel, and each large one by itself."""

import numpy as np

from sublinear._data.items.source import Source
from sublinear._data.networks.network import Network
from sublinear._input.duplicates import Corpus
from sublinear._mis.engines.choice import make_engines
from sublinear._mis.estimator import Estimator, SizeEstimate
from sublinear._scan.batches import exact_scanner
from sublinear._scan.index import InMemoryScanner
from sublinear._scan.layouts import FlatLayout
from sublinear._scan.tuning import MIN_ITEMS_FOR_TRIAL, choose_quantizer, has_cells
from sublinear._support.arrays import Indices
from sublinear._support.run import UNLIMITED, Run
from sublinear_kernels.distance.spaces import SparseRows
from sublinear_kernels.structures.witnesses import Witnesses

from .engines import Subset, Task, fill_in_distances, record_witnesses, removal_goal
from .matches import allow, match_crowded

_BATCH_ITEMS = 8192  # of the small keys that one thread takes at once
_SMALL_KEY_ALLOWANCE = 256  # so that a key with crowded rows is large enough to repay a call


def _max_small_key(data: Source | Network, radius: float) -> int:
    """The most items of a key for which a flat search is faster than a route of the key's own."""
    if isinstance(data, Network):
        return 0
    if data.batched:
        return 256
    if data.interpreted:  # the kernel for small keys calls Python on one pair at a time
        return 16
    if has_cells(data, radius):
        return 1024
    return 2048 if isinstance(data.space, SparseRows) else MIN_ITEMS_FOR_TRIAL


class ItemsByKey:
    """The items of a corpus by key. Within each key they are in the order of the greedy.

    `small_ids` has the items of all small keys, and `small_starts` the offset there of each key and
    then the end. `large_ids` has the items of each large key, smallest first. A key is left out if
    it has no row of `X`, or only one item.
    """

    def __init__(self, corpus: Corpus, task: Task, run: Run) -> None:
        assert corpus.keys and isinstance(corpus.data, Source | Network)
        self.data = corpus.data
        self._codes = corpus.keys.codes
        self._n_reference = corpus.n_reference
        self._task = task
        self._run = run
        ids, ends = corpus.keys.sort(Subset.whole(corpus, task, run).ids)
        sizes = np.diff(ends, prepend=0)
        is_needed = sizes > 1
        is_needed[is_needed] = ids[ends[is_needed] - 1] >= corpus.n_reference
        is_small = is_needed & (sizes <= _max_small_key(self.data, task.radius))
        self.small_ids = ids[is_small.repeat(sizes)]
        self.small_starts = np.append(0, sizes[is_small].cumsum())
        large = np.flatnonzero(is_needed & ~is_small)
        large = large[np.argsort(sizes[large], kind="stable")]
        self.large_ids = [ids[ends[key] - sizes[key] : ends[key]] for key in large]

    def subset(self, ids: Indices) -> Subset:
        """What to search for a large key's items. It may be a copy, with its own item numbers."""
        data = self.data
        n_reference = np.count_nonzero(ids < self._n_reference)
        if isinstance(data, Source) and data.is_worth_taking(len(ids)):
            data = data.take(ids, self._run.zeros)
            ids = np.arange(len(ids))
        return Subset(data, ids[:n_reference], ids[n_reference:])

    def small_key_scanner(self, witnesses: Witnesses) -> InMemoryScanner:
        """A scanner of flat indexes for the small keys, of which there must be some."""
        assert isinstance(self.data, Source)
        radius = self._task.radius
        ids = self.small_ids
        quantizer = choose_quantizer(self.data, ids, radius, self._run, n=len(ids))
        return exact_scanner(self.data, FlatLayout(quantizer), np.array([radius]), witnesses)

    def decide_small_keys(self, witnesses: Witnesses) -> int:
        """Record their witnesses. Returns how many of `small_ids` the budget let it decide."""
        if not len(self.small_ids):
            return 0
        run = self._run
        scanner = self.small_key_scanner(witnesses)
        allow(scanner.source, witnesses, self.small_ids, _SMALL_KEY_ALLOWANCE)
        starts = self.small_starts
        capacity = int(np.diff(starts).max())
        # A budget may void a batch.
        n_items = min(_BATCH_ITEMS, run.queries_left // (8 * capacity) + 1)
        cuts = starts[np.flatnonzero(np.diff(starts[:-1] // n_items, prepend=-1))]
        batches = np.split(self.small_ids, cuts[1:])

        def decide(batches: list[Indices]) -> int:
            n_decided = 0
            for ids in batches:
                empty = np.empty(capacity, np.int64), np.empty(capacity, np.uint32)
                index = scanner.index_class(scanner, *empty)
                n_new = index.greedy_by_key(ids, self._codes[ids], self._task.within, run)
                n_decided += n_new
                if n_new < len(ids):
                    break
            return n_decided

        # If threads ran out of a common budget, the result would depend on their timing.
        tasks = [[ids] for ids in batches] if run.limit == UNLIMITED else [batches]
        long = not scanner.traits.interpreted and (len(batches) > 1 or scanner.source.user_compiled)
        return sum(run.map(decide, tasks, long=long, empty=[batches[0][:0]]))


def find_witnesses_by_key(corpus: Corpus, task: Task, run: Run) -> tuple[Witnesses, bool]:
    """Every item's witness of the same key, and whether all are guaranteed to be the greedy's."""
    by_key = ItemsByKey(corpus, task, run)
    witnesses = task.witnesses(corpus.n_reference + corpus.n_rows, corpus.n_reference)
    by_key.decide_small_keys(witnesses)
    if witnesses.n_reference and isinstance(by_key.data, Source):  # finish their crowded rows
        starts = by_key.small_starts
        crowded = np.flatnonzero(witnesses.are_crowded(by_key.small_ids))
        for key in np.unique(starts.searchsorted(crowded, "right") - 1):
            ids = by_key.small_ids[starts[key] : starts[key + 1]]
            reference = ids[ids < witnesses.n_reference]
            match_crowded(by_key.data, reference, ids, task.radius, witnesses, run)
    certain = True
    for ids in by_key.large_ids:
        subset = by_key.subset(ids)
        is_copy = subset.data is not corpus.data
        if isinstance(subset.data, Source) and not is_copy:
            certain &= record_witnesses(subset, task, witnesses, run)
            continue
        # A copy has its own item numbers, and a search of a graph also reaches other keys' nodes.
        n_items = len(ids) if is_copy else len(witnesses.items)
        own = task.witnesses(n_items, len(subset.reference) if is_copy else 0)
        certain &= record_witnesses(subset, task, own, run)
        own_ids = subset.ids
        removed = np.flatnonzero(own.items[own_ids] >= 0)
        items = own.items[own_ids[removed]]
        witnesses.items[ids[removed]] = ids[items] if is_copy else items
        witnesses.distances[ids[removed]] = own.distances[own_ids[removed]]
    fill_in_distances(corpus, witnesses, run)
    return witnesses, certain


def estimate_by_key(corpus: Corpus, task: Task, run: Run, eps: float, delta: float) -> SizeEstimate:
    """Estimate the rows that stay: exactly in small keys, and from a sample in each large key.

    Each large key gets a share of `delta` and of the query budget, in proportion to its size. Its
    goal is that the sum over the keys so far meets the whole call's, which an exact count ensures.
    """
    by_key = ItemsByKey(corpus, task, run)
    n_large_items = sum(map(len, by_key.large_ids))
    n_rows = corpus.n_rows - sum(int((ids >= corpus.n_reference).sum()) for ids in by_key.large_ids)
    small_share = len(by_key.small_ids) / max(len(by_key.small_ids) + n_large_items, 1)
    total = _count_small_keys(by_key, corpus, n_rows, eps, small_share, run)
    lower = total.lower if total.exact else 0  # these three sum the keys that met their goals
    upper = lower
    n_rows = n_rows if total.exact else 0
    n_items_left = n_large_items
    for ids in by_key.large_ids:
        subset = by_key.subset(ids)
        n_key_rows = len(subset.order)
        goal = removal_goal(eps, n_rows + n_key_rows, lower_before=lower, upper_before=upper)
        with run.capped(_share(run, len(ids) / n_items_left)):
            estimator = Estimator(delta * len(ids) / n_large_items, task.rng, run)
            options = task.options(subset.reference)
            (engine,) = make_engines(subset.data, subset.order, [task.radius], run, options)
            (size,) = estimator.sizes(engine, [goal])
        n_items_left -= len(ids)
        if size.done:
            lower += size.lower
            upper += size.upper
            n_rows += n_key_rows
        total.lower += size.lower
        total.upper += size.upper
        total.guess += size.estimate
        total.samples += size.samples
        total.exact &= size.exact
    return total


def _count_small_keys(
    by_key: ItemsByKey, corpus: Corpus, n_rows: int, eps: float, share: float, run: Run
) -> SizeEstimate:
    """Bounds on how many of the `n_rows` outside the large keys stay, for a share of the budget."""
    ids = by_key.small_ids
    witnesses = Witnesses.empty(corpus.n_reference + corpus.n_rows)
    n_decided = 0
    with run.capped(_share(run, share)):
        n_decided = by_key.decide_small_keys(witnesses)
    is_row = ids >= corpus.n_reference
    n_undecided = int(np.count_nonzero(is_row[n_decided:]))
    n_removed = int(np.count_nonzero(witnesses.items[ids[:n_decided]] >= 0))
    removed_fraction = n_removed / max(int(np.count_nonzero(is_row[:n_decided])), 1)
    upper = n_rows - n_removed
    guess = upper - removed_fraction * n_undecided
    goal = removal_goal(eps, corpus.n_rows)
    return SizeEstimate(goal, upper - n_undecided, upper, guess, exact=not n_undecided)


def _share(run: Run, fraction: float) -> float:
    """A fraction of the queries that are left, or all of them if they have no limit."""
    return np.inf if run.limit == UNLIMITED else fraction * run.queries_left
