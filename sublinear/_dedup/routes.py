"""Chooses where a corpus is processed: in memory, in a temporary file, streamed, or on Dask."""

import numpy as np

from sublinear._input.duplicates import Corpus
from sublinear._mis.estimator import Estimator, SizeEstimate
from sublinear._scan.protocols import TooManyMembers
from sublinear._scan.streaming.reader import MAX_PASSES, StreamingReader, TooManyPasses
from sublinear._storage.concatenated import ConcatenatedRows
from sublinear._support.arrays import Indices
from sublinear._support.run import UNLIMITED, Run
from sublinear._support.scratch import Scratch
from sublinear_kernels.structures.witnesses import NO_WITNESSES, Witnesses

from .by_key import estimate_by_key, find_witnesses_by_key
from .clusters import find_clusters
from .containment import count_by_containment, find_witnesses_by_containment
from .engines import Subset, Task, find_witnesses, removal_goal, streamed_engine


class Route:
    """Runs one deduplication, clustering or estimate, and counts its passes over stored data.

    As a context manager, it checks at the end that no file has changed meanwhile.
    """

    def __init__(self, corpus: Corpus, task: Task, scratch: Scratch, run: Run) -> None:
        self._corpus = corpus
        self._task = task
        self._scratch = scratch
        self._run = run
        self._stored = corpus.data if isinstance(corpus.data, ConcatenatedRows) else None
        self.passes = 0

    def __enter__(self) -> "Route":
        return self

    def __exit__(self, error_type: type[BaseException] | None, *details: object) -> None:
        if self._stored and error_type is None:
            self._stored.check_unchanged()

    def _materialise(self) -> Corpus:
        """The corpus with random access to its rows.

        If they are stored, the engine's codes and sketches count towards the same memory budget.
        """
        if not self._stored:
            return self._corpus
        self.passes += 1
        self._run.zeros = self._scratch.zeros
        return self._corpus._replace(data=self._stored.materialise(self._scratch, self._run))

    def find_witnesses(self) -> tuple[Witnesses, bool]:
        """Every item's witness, and whether the result is guaranteed to be the greedy's."""
        if self._corpus.is_containment:
            witnesses, _ = find_witnesses_by_containment(self._materialise(), self._task, self._run)
            return witnesses, True
        if self._corpus.keys:
            return find_witnesses_by_key(self._materialise(), self._task, self._run)
        if self._stored and self._stored.on_cluster(self._scratch.memory):
            from .distributed.driver import find_witnesses_on_dask

            self.passes += 1
            return find_witnesses_on_dask(
                self._stored, self._task, self._scratch.requested_memory, self._run
            )
        return find_witnesses(self._materialise(), self._task, self._run)

    def find_clusters(self) -> tuple[Indices, bool]:
        """The smallest row in each row's component, and whether that is guaranteed."""
        if self._stored and self._stored.X.remote:
            raise TypeError(
                "cluster_duplicates does not run on a Dask cluster. Give it X.compute() if the "
                "rows fit in memory, or write them to Parquet or .npy files and use open_rows"
            )
        return find_clusters(self._materialise(), self._task, self._run)

    def estimate(self, eps: float, delta: float) -> SizeEstimate:
        """Estimate the number of rows that stay, with an interval as `removal_goal` asks.

        `delta` is the error probability of sampling. The task's own `delta` is that of hashing.
        """
        stored = self._stored
        run = self._run
        if self._corpus.is_containment:
            return count_by_containment(self._materialise(), self._task, eps, run)
        self._task = self._task._replace(nearest=False)
        task = self._task
        if self._corpus.keys:
            return estimate_by_key(self._materialise(), task, eps, delta, run)
        goal = removal_goal(eps, self._corpus.rows.n)
        estimator = Estimator(delta, task.rng, run)
        if not (stored and self._should_stream(stored)):
            return self._estimate_in_memory(estimator, eps)
        reader = StreamingReader(stored.X, task.order, self._scratch.memory, run)
        if run.limit == UNLIMITED:
            reader.max_passes = MAX_PASSES
        # Streaming may give up, as on sorted rows with long chains. All rows are then deduplicated.
        try:
            return estimator.sizes(streamed_engine(stored, task, reader, run), [goal])[0]
        except (TooManyMembers, TooManyPasses):
            pass
        finally:
            self.passes = reader.passes
        del reader  # frees the rows that it holds
        witnesses, _ = self.find_witnesses()
        n_kept = int(np.count_nonzero(witnesses.items[stored.n_reference :] < 0))
        return SizeEstimate(bit=1, goal=goal, lower=n_kept, upper=n_kept, alpha=0.0, exact=True)

    def _estimate_in_memory(self, estimator: Estimator, eps: float) -> SizeEstimate:
        subset = Subset.whole(self._materialise(), self._task, self._run)
        engine = subset.engine(self._task, NO_WITNESSES, self._run)
        n_rows = self._corpus.rows.n
        n_isolated = n_rows - engine.n  # these all stay
        (size,) = estimator.sizes(engine, [removal_goal(eps, n_rows, n_isolated, n_isolated)])
        size.goal = removal_goal(eps, n_rows)
        size.lower += n_isolated
        size.upper += n_isolated
        size.guess += n_isolated
        return size

    def _should_stream(self, stored: ConcatenatedRows) -> bool:
        """Stream rows that are on a cluster, or whose copy would fill over half the free disk."""
        if any(reader.remote for reader in stored.readers):
            return True
        return (
            stored.needs_file(self._scratch.memory) and 2 * stored.nbytes > self._scratch.free_bytes
        )
