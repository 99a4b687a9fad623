"""Chooses where a corpus is processed: in memory, in a temporary file, streamed, or on Dask."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

import numpy as np

from sublinear._input.duplicates import Corpus
from sublinear._mis.engines.choice import make_engines
from sublinear._mis.estimator import Estimator, SizeEstimate
from sublinear._scan.protocols import TooManyMembers
from sublinear._scan.streaming.passes import MAX_PASSES, StreamingReader, TooManyPasses
from sublinear._scan.streaming.scanner import REFERENCE_ID
from sublinear._storage.concatenated import ConcatenatedRows
from sublinear._support.arrays import Indices
from sublinear._support.run import UNLIMITED, Run
from sublinear._support.scratch import Scratch
from sublinear_kernels.structures.witnesses import Witnesses

from .by_key import estimate_by_key, find_witnesses_by_key
from .clusters import find_components
from .containment import count_by_containment, find_witnesses_by_containment
from .engines import Subset, Task, find_witnesses_in_memory, removal_goal

T = TypeVar("T")


def find_witnesses(
    corpus: Corpus, task: Task, scratch: Scratch, run: Run
) -> tuple[Witnesses, bool]:
    """Every item's witness, and whether the result is guaranteed to be the greedy's."""
    stored = corpus.data
    if corpus.is_containment:
        witnesses, _ = _with_random_access(
            find_witnesses_by_containment, corpus, task, scratch, run
        )
        return witnesses, True
    if corpus.keys:
        return _with_random_access(find_witnesses_by_key, corpus, task, scratch, run)
    if not (isinstance(stored, ConcatenatedRows) and stored.on_cluster(scratch.memory)):
        return _with_random_access(find_witnesses_in_memory, corpus, task, scratch, run)
    from .distributed.driver import find_witnesses_on_dask

    run.passes += 1
    result = find_witnesses_on_dask(stored, task, scratch.requested_memory, run)
    stored.check_unchanged()
    return result


def find_clusters(corpus: Corpus, task: Task, scratch: Scratch, run: Run) -> tuple[Indices, bool]:
    """The smallest row in each row's component, and whether that is guaranteed."""
    if isinstance(corpus.data, ConcatenatedRows) and corpus.data.X.remote:
        raise TypeError(
            "cluster_duplicates does not run on a Dask cluster. Give it X.compute() if the "
            "rows fit in memory, or write them to Parquet or .npy files and use open_rows"
        )
    return _with_random_access(find_components, corpus, task, scratch, run)


def estimate_kept(
    corpus: Corpus, task: Task, eps: float, delta: float, scratch: Scratch, run: Run
) -> SizeEstimate:
    """Estimate the rows that stay. `delta` is that of sampling, and the task's that of hashing."""
    stored = corpus.data
    if corpus.is_containment:
        count = partial(count_by_containment, eps=eps)
        return _with_random_access(count, corpus, task, scratch, run)
    task = task._replace(nearest=False)
    if corpus.keys or not (isinstance(stored, ConcatenatedRows) and stored.must_stream(scratch)):
        call = estimate_by_key if corpus.keys else _estimate_in_memory
        return _with_random_access(partial(call, eps=eps, delta=delta), corpus, task, scratch, run)
    with suppress(TooManyMembers, TooManyPasses):  # as on sorted rows with long chains
        return _estimate_in_passes(stored, task, run, eps, delta, scratch.memory)
    witnesses, _ = find_witnesses(corpus, task, scratch, run)
    n_kept = int(np.count_nonzero(witnesses.items[corpus.n_reference :] < 0))
    return SizeEstimate(removal_goal(eps, corpus.n_rows), n_kept, n_kept, exact=True)


def _with_random_access(
    call: Callable[[Corpus, Task, Run], T], corpus: Corpus, task: Task, scratch: Scratch, run: Run
) -> T:
    """Make a call on the corpus. Stored rows are first copied, unless they can be used in place."""
    stored = corpus.data
    if not isinstance(stored, ConcatenatedRows):
        return call(corpus, task, run)
    result = call(corpus._replace(data=stored.materialise(scratch, run)), task, run)
    stored.check_unchanged()
    return result


def _estimate_in_memory(
    corpus: Corpus, task: Task, run: Run, eps: float, delta: float
) -> SizeEstimate:
    estimator = Estimator(delta, task.rng, run)
    data, reference, order = Subset.whole(corpus, task, run)
    (engine,) = make_engines(data, order, [task.radius], run, task.options(reference))
    n_isolated = corpus.n_rows - engine.n  # these all stay
    (size,) = estimator.sizes(engine, [removal_goal(eps, corpus.n_rows, n_isolated, n_isolated)])
    size.goal = removal_goal(eps, corpus.n_rows)
    size.lower += n_isolated
    size.upper += n_isolated
    size.guess += n_isolated
    return size


def _estimate_in_passes(
    stored: ConcatenatedRows, task: Task, run: Run, eps: float, delta: float, memory: int
) -> SizeEstimate:
    estimator = Estimator(delta, task.rng, run)
    reader = StreamingReader(stored.X, task.order, memory, run, reference=stored.against)
    if run.limit == UNLIMITED:
        reader.passes_per_scanner = MAX_PASSES - run.passes
    options = task.options(np.broadcast_to(REFERENCE_ID, stored.n_reference))
    (engine,) = make_engines(reader, reader.order, [task.radius], run, options)
    (size,) = estimator.sizes(engine, [removal_goal(eps, stored.X.n)])
    stored.check_unchanged()
    return size
