"""The connected components of a radius graph, in a union-find structure. No edge is ever listed.

On a graph, its edges suffice. Up to three dimensions, a k-d tree is joined with itself. Other items
take three steps:

1. Exact copies of a row are merged with it, and take no further part.
2. A random sample is linked, by these same steps. Each other item is merged with its first
   neighbour in a dense component of the sample. Dense regions are now components.
3. The items are ordered by component, and each searches the items before its component.

Only the last step must miss no pair. The others spare it the pairs within dense regions.
"""

from itertools import pairwise, product

import numpy as np

from sublinear._data.containers.keys import factorize
from sublinear._data.items.source import Source
from sublinear._data.networks.lists import SparseDistances
from sublinear._data.networks.network import Network, merge, roots
from sublinear._input.duplicates import Corpus
from sublinear._mis.engines.choice import make_engines
from sublinear._scan.batches import exact_scanner
from sublinear._scan.hashing.planning import Work, may_hash
from sublinear._scan.hashing.scanner import LSHScanner
from sublinear._scan.index import InMemoryScanner
from sublinear._scan.kd_tree import POINTS_PER_THREAD, kd_tree_of, rounding_error_of
from sublinear._scan.layouts import Layout
from sublinear._scan.tuning import choose_layout, has_cells
from sublinear._support.arrays import Floats, Indices, frozen
from sublinear._support.run import Run
from sublinear_kernels.distance.spaces import RowSpace
from sublinear_kernels.scan.cells import make_grid
from sublinear_kernels.scan.kd_join import join_subtrees
from sublinear_kernels.structures.kd_tree import STACK_SIZE
from sublinear_kernels.structures.witnesses import NO_WITNESSES, Witnesses

from .by_key import ItemsByKey
from .engines import Subset, Task
from .matches import first_copies

_MAX_UNSAMPLED = 256  # among so few items, step 3 is cheap by itself
_SAMPLE_RATIO = 32  # of the items to the sample
_MIN_DENSE = 3  # items of the sample, in a component that counts as dense
_STEP_2_MISSES = 0.05  # the probability with which LSH may miss a pair in step 2
_MAX_KD_TASKS = 16


def find_components(corpus: Corpus, task: Task, run: Run) -> tuple[Indices, bool]:
    """The smallest row in each row's component, and whether that is guaranteed."""
    data = corpus.data
    parents = np.arange(corpus.n_rows)
    certain = True
    if corpus.keys:
        certain = _link_by_key(ItemsByKey(corpus, task, run), parents, task, run)
    elif isinstance(data, Source):
        certain = link(data, Subset.whole(corpus, task, run).ids, parents, task, run)
    else:  # a path within the radius has only edges within the radius
        assert isinstance(data, Network | SparseDistances)
        network = data if isinstance(data, Network) else data.network
        near = network.weights <= task.radius
        merge(parents, network.tails[near], network.heads[near])
        run.count(len(near))
    return roots(parents, task.order[:]), certain


def _link_by_key(by_key: ItemsByKey, parents: Indices, task: Task, run: Run) -> bool:
    if len(by_key.small_ids):
        scanner = by_key.small_key_scanner(NO_WITNESSES)
        link_ranges(scanner, by_key.small_ids, by_key.small_starts, parents, run)
    certain = True
    for ids in by_key.large_ids:
        if isinstance(by_key.data, Network):
            _link_nodes(by_key.data, ids, task.radius, parents, run)
        else:
            certain &= link(by_key.data, ids, parents, task, run)
    return certain


def _link_nodes(network: Network, ids: Indices, radius: float, parents: Indices, run: Run) -> None:
    """Merge the nodes `ids` of a graph, wherever a path within the radius joins two of them.

    It is enough to test the edges between the Voronoi regions of those nodes (Mehlhorn, 1988).
    That adds up a path from both ends at once, whereas a distance is a sum from either end. Where
    rounding could make them differ, searches from the ends decide.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    graph = csr_array((network.lengths, network.neighbours, network.indptr), (network.n, network.n))

    def nearest_of(sources: Indices) -> tuple[Floats, Indices]:
        run.count(len(network.weights))
        distances, _, nearest = dijkstra(
            graph, indices=sources, limit=radius, min_only=True, return_predecessors=True
        )
        return distances, nearest

    distances, nearest = nearest_of(ids)
    lengths = distances[network.tails] + network.weights + distances[network.heads]
    ends = nearest[np.array([network.tails, network.heads])]
    sums_are_exact = radius < 2**53 and not (network.weights % 1).any()
    margin = 0.0 if sums_are_exact else radius * network.n * 2.0**-51
    merge(parents, *ends[:, lengths <= radius - margin])
    ends = ends[:, np.abs(lengths - radius) <= margin].astype(np.int64)
    tail_roots, head_roots = (roots(parents, side) for side in ends)
    doubtful = np.array([tail_roots, head_roots])[:, tail_roots != head_roots]
    nodes = ids[np.isin(roots(parents, ids), doubtful)]

    # Any two components differ in some bit of their numbers, so one of these searches runs from
    # the one to the other. It merges the second with some component, and each round halves them.
    has_merged = len(nodes) > 0
    while has_merged:
        has_merged = False
        components, codes = np.unique(roots(parents, nodes), return_inverse=True)
        for bit, side in product(range((len(components) - 1).bit_length()), (0, 1)):
            is_source = codes >> bit & 1 == side
            _, nearest = nearest_of(nodes[is_source])
            reached = nodes[~is_source & (nearest[nodes] >= 0)]
            merge(parents, reached, nearest[reached])
            has_merged |= len(reached) > 0


def link(source: Source, ids: Indices, parents: Indices, task: Task, run: Run) -> bool:
    """Merge the neighbours among `ids`. Returns whether it is guaranteed to have missed none."""
    if len(ids) < 2:
        return True
    if has_cells(source, task.radius):
        _link_in_kd_tree(source, ids, parents, task.radius, run)
        return True
    if isinstance(source.space, RowSpace):
        originals = ids[first_copies(source, ids, run)]
        is_copy = originals != ids
        merge(parents, ids[is_copy], originals[is_copy])
        ids = ids[~is_copy]
    if not source.is_worth_taking(len(ids)):
        return _Linker(source, ids, parents, task, run).link(ids)
    own = np.arange(len(ids))
    own_ids = own.copy()
    certain = _Linker(source.take(ids, run.zeros), own_ids, own, task, run).link(own_ids)
    merge(parents, ids, ids[own])
    return certain


def link_ranges(
    scanner: InMemoryScanner, ids: Indices, offsets: Indices, parents: Indices, run: Run
) -> None:
    """Merge the neighbours within each of many short ranges of `ids`, all in one flat index.

    The ranges lie between consecutive `offsets`. The first items of a range are its sample, which
    in dense ranges gains 5 times.
    """
    sizes = np.diff(offsets)
    starts = offsets[:-1].repeat(sizes)
    ends = np.arange(len(ids))
    masks = np.ones(len(ids), np.uint32)
    index = scanner.fixed_index(ids, masks, run)
    sampled = np.flatnonzero((sizes > _MAX_UNSAMPLED).repeat(sizes))
    sample_ends = np.minimum((offsets[:-1] + sizes // _SAMPLE_RATIO).repeat(sizes), ends)
    first, _ = index.first(ids[sampled], starts[sampled], sample_ends[sampled], pending=1, run=run)
    found = first[:, 0] >= 0
    if np.count_nonzero(found) > len(ids) / _SAMPLE_RATIO:  # enough to repay a new index
        merge(parents, ids[sampled[found]], ids[first[found, 0]])
        codes, sizes = _components(parents, ids)
        ends = (sizes.cumsum() - sizes).repeat(sizes)
        index = scanner.fixed_index(ids[np.argsort(codes, kind="stable")], masks, run)
    index.union(starts, ends, parents, run)


def _components(parents: Indices, ids: Indices) -> tuple[Indices, Indices]:
    """Each item's component, numbered in order of appearance, and the size of each among `ids`."""
    codes, _ = factorize(roots(parents, ids))
    return codes, np.bincount(codes)


def _link_in_kd_tree(
    source: Source, ids: Indices, parents: Indices, radius: float, run: Run
) -> None:
    n = len(ids)
    tree = kd_tree_of(source, ids, run, radius)
    ids = frozen(ids)
    grid = make_grid(source.metric.formula, np.array([radius]), rounding_error_of(tree, source))
    by_position = np.arange(n)  # the parents, by position in the tree
    states = np.zeros(len(tree.nodes), np.uint8)

    def join(positions: tuple[int, int]) -> None:
        stack = np.empty((2 * STACK_SIZE, 2), np.int64)
        n_evals = join_subtrees(
            source.rows, ids, tree, grid, radius, positions, by_position, states, stack, run.stop
        )
        run.count(n_evals)

    # The ranges do not depend on the number of threads, so neither does the count of queries.
    n_tasks = min(4 * n // POINTS_PER_THREAD, _MAX_KD_TASKS)
    if n_tasks > 1:
        ranges = pairwise(n * k // n_tasks for k in range(n_tasks + 1))
        run.map(join, ranges, long=True, empty=(0, 0))
    run.map(join, [(0, n)], long=n_tasks > 1)
    items = ids[tree.items]
    merge(parents, items, items[by_position])


class _Linker:
    """Steps 2 and 3, on any part of the items `ids`, all with the same layout."""

    def __init__(
        self, source: Source, ids: Indices, parents: Indices, task: Task, run: Run
    ) -> None:
        self._source = source
        self._parents = parents
        self._task = task
        self._run = run
        self._radii = np.array([task.radius])
        self._layout: Layout = choose_layout(source, ids, self._radii, run)

    def link(self, ids: Indices) -> bool:
        """Returns whether it is guaranteed to have missed no pair."""
        if len(ids) > _MAX_UNSAMPLED:
            self._merge_dense_regions(ids)
        return self._join_components(ids)

    def _merge_dense_regions(self, ids: Indices) -> None:
        # The seed is fixed, so that the count of queries is repeatable. No guarantee rests on it.
        chosen = np.random.default_rng(0).choice(len(ids), len(ids) // _SAMPLE_RATIO, replace=False)
        self.link(ids[chosen])
        codes, sizes = _components(self._parents, ids[chosen])
        dense = chosen[sizes[codes] >= _MIN_DENSE]
        if not len(dense):
            return
        others = np.delete(ids, dense)
        task = self._task._replace(within=False, delta=_STEP_2_MISSES, per_pair=True)
        witnesses = Witnesses.empty(self._source.n)
        options = task.options(ids[dense], witnesses)._replace(layout=self._layout)
        (engine,) = make_engines(self._source, others, self._radii, self._run, options)
        engine.grow(len(others), self._run)
        found = others[witnesses.items[others] >= 0]
        merge(self._parents, found, witnesses.items[found])

    def _join_components(self, ids: Indices) -> bool:
        task = self._task
        run = self._run
        codes, sizes = _components(self._parents, ids)
        if len(sizes) < 2:
            return True
        # The largest component comes first, since the first searches nothing.
        by_size = np.argsort(-sizes, kind="stable")
        ranks = np.empty_like(by_size)
        ranks[by_size] = np.arange(len(sizes))
        ids = ids[np.argsort(ranks[codes], kind="stable")]
        sizes = sizes[by_size]
        ends = (sizes.cumsum() - sizes).repeat(sizes)

        scanner = exact_scanner(self._source, self._layout, self._radii)
        if may_hash(self._source.metric, len(ids), run) and not self._layout.constant_time:
            hashing = LSHScanner(scanner, ids, 0, task.alpha, task.rng, run)
            n_searching = len(ids) - int(sizes[0])
            work = Work(entries=len(ids), query_points=n_searching, pairs=float(ends.sum()))
            hashing.prepare(work, hashing.exact_ns(work), run)
            if hashing.joiner:
                hashing.joiner.union(ends, self._parents, work, run)
                return task.delta == 0
        index = scanner.fixed_index(ids, np.ones(len(ids), np.uint32), run)
        index.union(np.zeros_like(ends), ends, self._parents, run)
        return True
