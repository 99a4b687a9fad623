"""Finds the flags of samples `(v, w)`, which the kernel `forest/clusters.py` defines.

Each sample is first classified among the terminals nearest to `v`. Where that does not decide it,
its cluster is expanded through a tree of all the terminals. A search that runs out of budget
leaves proved flags unset, which widens the bounds but keeps them valid.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from sublinear._data.items.cached import CachedSource
from sublinear._data.items.functions import translate_kernel_errors
from sublinear._support.arrays import Floats, Indices
from sublinear_kernels.distance.cached import Cached
from sublinear_kernels.distance.spaces import Space
from sublinear_kernels.forest import clusters, expand
from sublinear_kernels.forest.clusters import BUYS_EDGE, JOINED, LINKED, MOAT, ROOT, UNKNOWN
from sublinear_kernels.scan.prefilter import BLOCK_SIZE

from .neighbours import NeighbourSearch

Flags = NDArray[np.int64]
# Given a space and some samples, adds to their flags in place. Returns the pairs that it read.
Kernel = Callable[[Space | Cached, Indices, Flags], int]

_BATCH = 2**13  # samples whose nearest terminals are found together
_SAMPLES_PER_TASK = 256
_MAX_GUESSING_ROUNDS = 256  # after these, a sample keeps the flags that it had
_LINK_ROUNDS = 3  # of the search for links by brute force
_LINK_NEIGHBOURS = 4  # that each round of it tries
_MAX_UNDECIDED_FRACTION = 0.08  # any more, and it is worth building a ball tree


def _where(flags: Flags, *, has: int = 0, lacks: int = 0) -> NDArray[np.bool_]:
    """Which samples have all the flags in `has`, and none of those in `lacks`."""
    return flags & (has | lacks) == has


def seems_joined(flags: Flags) -> NDArray[np.bool_]:
    """The samples whose cluster probably holds an earlier terminal beyond the nearest ones."""
    return _where(flags, has=UNKNOWN, lacks=BUYS_EDGE)


def in_spanning_tree(flags: Flags) -> NDArray[np.bool_]:
    """The samples whose cluster seems to hold no earlier terminal.

    Their area is the cost of the minimum spanning tree of all the terminals, as far as the caps go.
    """
    return _where(flags, lacks=JOINED | clusters.HAS_EARLIER) & ~seems_joined(flags)


class SampleClassifier:
    """Flags samples, given as ranks and widths that are sorted by rank and then by width."""

    def __init__(self, search: NeighbourSearch, ranked: clusters.RankedTerminals) -> None:
        self.search = search
        self.ranked = ranked
        self.run = search.run
        self.finished = True  # False once the budget has left a sample unclassified
        self._n_neighbours = 32 if search.spatial else 64
        self._max_prim_evals = (self._n_neighbours + 1) ** 2  # for one sample
        self._work_per_sample = 8000 + 32 * math.isqrt(len(ranked.ids))  # of an expansion

    def classify_nearby(self, ranks: Indices, widths: Floats) -> Flags:
        """The flags that the nearest neighbours show. Beyond the budget, it guesses BUYS_EDGE."""
        flags = np.full(len(ranks), UNKNOWN | BUYS_EDGE)
        max_evals_per_sample = len(self.ranked.ids) + BLOCK_SIZE + self._max_prim_evals
        start = 0
        with self.run.capped(self.run.queries_left):
            while start < len(ranks):
                n_affordable = max(self.run.queries_left // max_evals_per_sample, 1)
                batch = slice(start, start + min(n_affordable, _BATCH))
                flags[batch] = self._classify_batch(ranks[batch], widths[batch])
                start = batch.stop
        self.finished &= start >= len(ranks)
        return flags

    def _classify_batch(self, ranks: Indices, widths: Floats) -> Flags:
        n = len(ranks)
        distinct_ranks, knn_rows = np.unique(ranks, return_inverse=True)
        knn = self.search.nearest(distinct_ranks, len(self.search.ids), self._n_neighbours)
        flags = np.zeros(n, np.int64)

        def classify(space: Space | Cached, batch: Indices, found: Flags) -> int:
            samples = ranks[batch], widths[batch], knn_rows[batch]
            nearby = clusters.empty_neighbourhood(self._n_neighbours)
            return clusters.classify_samples(
                space, self.ranked, *samples, *knn, nearby, found, self.run.stop
            )

        self.run.check_budget(n * self._max_prim_evals)
        self._update(flags, classify, np.split(np.arange(n), range(0, n, _SAMPLES_PER_TASK)[1:]))
        return flags

    def _update(self, flags: Flags, kernel: Kernel, batches: list[Indices]) -> None:
        """Set the flags of some batches of samples to those that a kernel finds.

        Under a user's function, the kernel guesses at the distances that are not cached. Those are
        evaluated together, and the samples that met them run again.
        """
        run = self.run
        source = self.search.source
        empty = batches[0][:0]

        def task(space: Space | Cached, batch: Indices) -> tuple[Flags, int]:
            found = flags[batch]
            return found, kernel(space, batch, found)

        if not isinstance(source, CachedSource):
            with translate_kernel_errors():
                results = run.map(partial(task, self.search.space), batches, long=True, empty=empty)
            for batch, (batch_flags, n_evals) in zip(batches, results, strict=True):
                flags[batch] = batch_flags
                run.count(n_evals)
            return
        batch = np.sort(np.concatenate(batches))
        for number in range(_MAX_GUESSING_ROUNDS):
            space = source.guessing_space(is_optimistic=number % 2 == 0)
            ((found, _),) = run.map(partial(task, space), [batch], long=True, empty=empty)
            is_void = _where(found, has=clusters.GUESSED)
            flags[batch[~is_void]] = found[~is_void]
            batch = batch[is_void]
            if not len(batch):
                break
            source.measure(space.guessed[: space.n_guessed[0]].T, run)

    def refine(self, ranks: Indices, widths: Floats, caps: Floats, flags: Flags) -> None:
        """Update `flags` by expanding clusters, as far as the budget goes. `caps` are by rank."""
        run = self.run
        if not self.search.spatial:
            with run.capped(run.queries_left / 2):
                self._find_links(ranks, widths, flags)
            n_not_joined = np.count_nonzero(_where(flags, lacks=JOINED))
            n_undecided = np.count_nonzero(_where(flags, lacks=JOINED | MOAT))
            if n_undecided <= _MAX_UNDECIDED_FRACTION * n_not_joined:
                return
        with run.capped(run.queries_left):
            undecided = _where(flags, lacks=JOINED | LINKED)
            distinct_ranks, rows = np.unique(ranks[undecided], return_inverse=True)
            neighbours, _ = self.search.nearest(distinct_ranks, ends=distinct_ranks, count=1)
            nearest_earlier = np.zeros(len(ranks), np.int64)
            nearest_earlier[undecided] = neighbours[rows, 0]
            samples = expand.Samples(ranks, widths, caps[ranks], nearest_earlier)
            self._prove_forest_edges(samples, undecided, flags)
            self._prove_moats_and_links(samples, flags)
            self._drop_edges_of_reused_paths(samples, flags)

    def _prove_forest_edges(
        self, samples: expand.Samples, undecided: NDArray[np.bool_], flags: Flags
    ) -> None:
        """Set JOINED or ROOT, either of which shows that F has no edge for the sample.

        The nearest terminals guess better whether it BUYS_EDGE, unless they left that UNKNOWN.
        """
        expanded = self._expand(expand.FOREST_MODE, samples, undecided, flags)
        guesses = np.where(_where(flags, has=UNKNOWN), expanded, flags)
        buys_edge = _where(guesses, has=BUYS_EDGE) & _where(expanded, lacks=JOINED | ROOT)
        flags[:] = np.where(buys_edge, expanded | BUYS_EDGE, expanded & ~BUYS_EDGE)

    def _prove_moats_and_links(self, samples: expand.Samples, flags: Flags) -> None:
        """Set MOAT, and on the moats LINKED. Only these raise the lower bounds."""
        may_be_moat = _where(flags, lacks=JOINED | MOAT | LINKED)
        flags[:] = self._expand(expand.MOAT_MODE, samples, may_be_moat, flags)
        may_be_linked = _where(flags, has=MOAT, lacks=JOINED | LINKED)
        flags[:] = self._expand(expand.LINK_MODE, samples, may_be_linked, flags)

    def _drop_edges_of_reused_paths(self, samples: expand.Samples, flags: Flags) -> None:
        """Clear BUYS_EDGE where shorter pairs have bought a path. A moat must buy its own."""
        may_reuse = _where(flags, has=BUYS_EDGE, lacks=MOAT)
        expanded = self._expand(expand.REUSE_MODE, samples, may_reuse, flags)
        flags[_where(expanded, has=clusters.REUSES_PATH)] &= ~BUYS_EDGE

    def _find_links(self, ranks: Indices, widths: Floats, flags: Flags) -> None:
        """Prove moats LINKED by a short breadth-first search. Sparing the tree gains 3 times.

        Each round moves to the next member of a group, and from there to its nearest terminals
        within the width. Entry `i` of the frontier is terminal `frontier[i]` of sample `owners[i]`.
        """
        ranked = self.ranked
        m = len(ranked.ids)
        owners = np.flatnonzero(_where(flags, has=MOAT, lacks=LINKED))
        frontier = ranks[owners]
        visited = owners * m + ranked.groups[frontier]  # a key for each sample and group
        for _ in range(_LINK_ROUNDS):
            frontier = clusters.next_members(ranked, frontier)
            neighbours, distances = self.search.nearest(
                frontier, ends=m, count=_LINK_NEIGHBOURS + 1, radius=widths[owners]
            )
            rows, columns = np.nonzero(distances <= widths[owners, None])
            owners = owners[rows]
            frontier = neighbours[rows, columns]
            groups = ranked.groups[frontier]
            flags[owners[ranked.first_in_group[groups] < ranks[owners]]] |= LINKED

            # Go on from one terminal of each new group, for the samples that are not yet LINKED.
            keys, kept = np.unique(owners * m + groups, return_index=True)
            kept = kept[~np.isin(keys, visited) & _where(flags[owners[kept]], lacks=LINKED)]
            owners = owners[kept]
            frontier = frontier[kept]
            visited = np.append(visited, keys)
            if not 0 < len(owners) <= len(ranks):
                break

    def _expand(
        self, mode: int, samples: expand.Samples, selected: NDArray[np.bool_], flags: Flags
    ) -> Flags:
        """A copy of `flags`, updated by expanding the selected samples in one mode."""
        run = self.run
        tree = self.search.tree
        indices = np.flatnonzero(selected)
        work_per_sample = min(self._work_per_sample, run.queries_left // (2 * len(indices) + 1))
        flags = flags.copy()

        def expand_batch(space: Space | Cached, batch: Indices, found: Flags) -> int:
            state = expand.empty_state(tree, self.ranked, mode)
            part = expand.Samples(*(array[batch] for array in samples))
            return expand.expand_clusters(
                tree, space, self.ranked, state, part, work_per_sample, found, run.stop
            )

        if len(indices) and work_per_sample > 1:
            # All the samples of a terminal go to one worker, so `workers` changes no result.
            worker_of = np.unique(samples.ranks[indices], return_inverse=True)[1] % run.workers
            batches = [indices[worker_of == worker] for worker in range(worker_of.max() + 1)]
            self._update(flags, expand_batch, batches)
        return flags
