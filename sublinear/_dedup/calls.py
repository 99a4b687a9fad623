"""The public calls on near-duplicates."""

from os import PathLike
from typing import Any

import numpy as np

from sublinear._data.guessing import guessing
from sublinear._data.items.functions import Batched
from sublinear._data.networks.network import Weight
from sublinear._input.data import By, Items, Keep, MetricLike, Progress, RadiusLike, Seed, as_input
from sublinear._input.duplicates import as_corpus, order_to_keep
from sublinear._support import public
from sublinear._support.checks import boolean, fraction, generator, real
from sublinear._support.run import Run
from sublinear._support.scratch import Scratch

from .engines import Task
from .results import Deduplication, DuplicateClusters, DuplicateEstimate, shared_fields
from .routes import estimate_kept, find_clusters, find_witnesses

_DEFAULT_DELTA = 1e-6
_HASHING_FRACTION = 0.02  # of an estimate's delta; the rest goes to sampling


@public
def deduplicate(
    X: Items,
    radius: RadiusLike,
    metric: MetricLike | None = None,
    *,
    keep: Keep = "first",
    against: Items | None = None,
    within: bool = True,
    by: By | None = None,
    against_by: By | None = None,
    delta: float = _DEFAULT_DELTA,
    recall: float | None = None,
    rng: Seed = None,
    workers: int | None = None,
    memory: int | str | None = None,
    temp_dir: str | PathLike[str] | None = None,
    batched: Batched = False,
    weight: Weight = "weight",
    progress: Progress = False,
    check: bool = True,
) -> Deduplication:
    """Remove each row that is within `radius` of a row kept before it, or of a reference row.

    The kept rows are the greedy maximal independent set of the order that `keep` sets. Stored rows
    need not fit in memory, and a Dask array is deduplicated on the cluster of the open `Client`, if
    there is one and `by` is not given.

    Parameters
    ----------
    X : array-like, sparse matrix, data frame, FileRows, sequence or graph
        The n items, one a row. They may be a memory map or a chunked array, a matrix of distances
        for "precomputed", or the nodes of a weighted graph.
    radius : float or timedelta
        The largest distance at which two items are duplicates. It is a distance, not a similarity:
        a cosine similarity of 0.9 is a radius of 0.1. For a column of times, it is a timedelta.
    metric : str or callable, optional
        A function ``metric(a, b)``, or a name: "euclidean", "manhattan", "chebyshev", "cosine",
        "angular", "hamming", "jaccard", "weighted_jaccard", "bit_hamming", "bit_jaccard",
        "haversine", "great_circle", "precomputed" or "shortest_path". By default, "euclidean" for
        coordinates, "jaccard" for `shingles`, and "shortest_path" for a graph object.
        On sets, "contained_in" is the fraction of a row that an earlier row or a reference row
        lacks, and "contains" is the fraction of that other row that the row lacks.
    keep : {"first", "last", "random"} or array-like of shape (n,), default="first"
        The order in which rows are taken. An array has a score or a time for each row: the highest
        goes first, and ties go by row number.
    against : array-like, optional
        Reference rows, such as a training set, in any form that `X` may have. A row of `X` is
        removed if it is within the radius of one of them.
    within : bool, default=True
        Whether rows of `X` remove each other. If False, only `against` removes rows.
    by : array-like or data frame, optional
        A key for each row, such as its species or its day: numbers, strings, categories or dates,
        in one column or several. Rows with different keys are never duplicates.
    against_by : array-like or data frame, optional
        The keys of the rows of `against`, which are needed if there are both `by` and `against`.
    delta : float, default=1e-6
        The probability that locality-sensitive hashing may make the result differ from the
        sequential greedy one. With 0, the result is guaranteed. In either case, every removed row
        has a row within the radius.
    recall : float, optional
        Accept some missed duplicates for speed, in place of `delta`. Any given pair within the
        radius is found with at least this probability, so both its rows stay with probability at
        most ``1 - recall``. Closer pairs are missed far more rarely. Every removed row still has a
        kept row or a reference row within the radius, though not always the earliest or nearest.
    rng : int or numpy.random.Generator, optional
        Whatever `numpy.random.default_rng` takes. A seed fixes the result for any `workers`.
    workers : int, optional
        The number of threads. By default, one for each core within the CPU quota.
    memory : int or str, default="256 MiB"
        The working memory for stored rows, in bytes or as text such as "2 GB". On a Dask cluster,
        that of one task.
    temp_dir : path, optional
        Where work on stored rows goes that exceeds `memory`. By default, the system's folder.
    batched : bool or "cdist", default=False
        Whether a callable `metric` takes two batches of items. With True it returns a distance for
        each position, and with "cdist" the matrix of all their distances.
    weight : str, callable or None, default="weight"
        A graph object's edge lengths: an attribute, a function of an edge, or None to count edges.
    progress : bool or tqdm class, default=False
        Whether to show a progress bar of the pairs evaluated.
    check : bool, default=True
        Whether to refuse input that looks like a mistake. With False, it is read literally.

    Returns
    -------
    result : Deduplication
        The kept rows, and for each other row, the row that it duplicates.

    See Also
    --------
    estimate_duplicates : How many rows this call would remove.
    cluster_duplicates : The connected components, for splits without leaks.
    radius_for_size : The radius that leaves a given number of rows.

    Examples
    --------
    >>> import sublinear as sl
    >>> X = [0.0, 0.1, 5.0]
    >>> sl.deduplicate(X, radius=0.5).kept
    array([0, 2])
    >>> sl.deduplicate(X, radius=0.5, keep=[1, 9, 1]).kept
    array([1, 2])
    >>> sl.deduplicate(X, radius=0.5, against=[5.2]).match
    array([-1, -1,  0])
    >>> sl.deduplicate(X, radius=0.5, by=["oak", "ash", "oak"]).kept
    array([0, 1, 2])
    """
    rng = generator(rng)
    delta = _miss_probability(delta, recall)
    _check_arguments(within, against, by, against_by)
    scratch = Scratch(memory, temp_dir)
    with scratch, Run(workers, progress) as run, guessing(check, radius):
        given = as_input(
            X, metric, "duplicates", radius=radius, against=against, batched=batched, weight=weight
        )
        corpus = as_corpus(given, by, against_by)
        order = order_to_keep(keep, given.rows, rng, run)
        task = Task(given.radius.value, order, within, delta, rng, per_pair=recall is not None)
        witnesses, certain = find_witnesses(corpus, task, scratch, run)

    # A witness is an item of the corpus, whose first `n_reference` are the rows of `against`.
    n_reference = corpus.n_reference
    witness = witnesses.items[n_reference:]
    mask = witness < 0
    kept = np.flatnonzero(mask)
    if n_reference:
        match = np.where(witness < n_reference, witness, -1)
        representative = np.maximum(witness - n_reference, -1)
    else:
        match = np.full(len(mask), -1)
        representative = witness
    representative[kept] = kept
    distance = witnesses.distances[n_reference:]
    if given.radius.ticks_per_second != 1:
        distance = distance / given.radius.ticks_per_second
    fields = shared_fields(given, recall, scratch, run)
    return Deduplication(kept, mask, match, representative, distance, certain=certain, **fields)


@public
def estimate_duplicates(
    X: Items,
    radius: RadiusLike,
    metric: MetricLike | None = None,
    *,
    keep: Keep = "first",
    against: Items | None = None,
    within: bool = True,
    by: By | None = None,
    against_by: By | None = None,
    eps: float = 0.1,
    delta: float = 0.01,
    rng: Seed = None,
    workers: int | None = None,
    memory: int | str | None = None,
    temp_dir: str | PathLike[str] | None = None,
    max_queries: int | None = None,
    batched: Batched = False,
    weight: Weight = "weight",
    progress: Progress = False,
    check: bool = True,
) -> DuplicateEstimate:
    """Estimate how many rows `deduplicate` would remove, from a sample of the rows.

    Parameters
    ----------
    X : array-like, sparse matrix, data frame, FileRows, sequence or graph
        The n items, one a row. They may be a memory map or a chunked array, a matrix of distances
        for "precomputed", or the nodes of a weighted graph.
    radius : float or timedelta
        The largest distance at which two items are duplicates. It is a distance, not a similarity:
        a cosine similarity of 0.9 is a radius of 0.1. For a column of times, it is a timedelta.
    metric : str or callable, optional
        A function ``metric(a, b)``, or a name: "euclidean", "manhattan", "chebyshev", "cosine",
        "angular", "hamming", "jaccard", "weighted_jaccard", "bit_hamming", "bit_jaccard",
        "haversine", "great_circle", "precomputed" or "shortest_path". By default, "euclidean" for
        coordinates, "jaccard" for `shingles`, and "shortest_path" for a graph object.
        On sets, "contained_in" is the fraction of a row that an earlier row or a reference row
        lacks, and "contains" is the fraction of that other row that the row lacks.
    keep : {"first", "last", "random"} or array-like of shape (n,), default="first"
        The order in which rows are taken. An array has a score or a time for each row: the highest
        goes first, and ties go by row number.
    against : array-like, optional
        Reference rows, such as a training set, in any form that `X` may have. A row of `X` is
        removed if it is within the radius of one of them.
    within : bool, default=True
        Whether rows of `X` remove each other. If False, only `against` removes rows.
    by : array-like or data frame, optional
        A key for each row, such as its species or its day: numbers, strings, categories or dates,
        in one column or several. Rows with different keys are never duplicates.
    against_by : array-like or data frame, optional
        The keys of the rows of `against`, which are needed if there are both `by` and `against`.
    eps : float, default=0.1
        The relative width of the interval: ``upper - lower <= eps * max(lower, n / 100)``.
    delta : float, default=0.01
        The probability that the interval may miss the true value.
    rng : int or numpy.random.Generator, optional
        Whatever `numpy.random.default_rng` takes. A seed fixes the result for any `workers`.
    workers : int, optional
        The number of threads. By default, one for each core within the CPU quota.
    memory : int or str, default="256 MiB"
        The working memory for stored rows, in bytes or as text such as "2 GB".
    temp_dir : path, optional
        Where work on stored rows goes that exceeds `memory`. By default, the system's folder.
    max_queries : int, optional
        The most pairs to evaluate. The interval still holds, but may be wider, and not `converged`.
    batched : bool or "cdist", default=False
        Whether a callable `metric` takes two batches of items. With True it returns a distance for
        each position, and with "cdist" the matrix of all their distances.
    weight : str, callable or None, default="weight"
        A graph object's edge lengths: an attribute, a function of an edge, or None to count edges.
    progress : bool or tqdm class, default=False
        Whether to show a progress bar of the pairs evaluated.
    check : bool, default=True
        Whether to refuse input that looks like a mistake. With False, it is read literally.

    Returns
    -------
    count : DuplicateEstimate
        The estimate, and an interval that holds with probability ``1 - delta``. For
        ``keep="random"``, it holds for `deduplicate` with the same seed.

    Examples
    --------
    >>> import numpy as np
    >>> import sublinear as sl
    >>> X = np.random.default_rng(0).random((100_000, 2))
    >>> count = sl.estimate_duplicates(X, radius=0.003, rng=0)
    >>> count.lower <= len(sl.deduplicate(X, radius=0.003).removed) <= count.upper
    True
    """
    rng = generator(rng)
    eps = fraction(eps, "eps")
    delta = fraction(delta, "delta")
    _check_arguments(within, against, by, against_by)
    scratch = Scratch(memory, temp_dir)
    with scratch, Run(workers, progress, max_queries) as run, guessing(check, radius):
        given = as_input(
            X, metric, "duplicates", radius=radius, against=against, batched=batched, weight=weight
        )
        corpus = as_corpus(given, by, against_by)
        order = order_to_keep(keep, given.rows, rng, run)
        task = Task(given.radius.value, order, within, _HASHING_FRACTION * delta, rng)
        kept = estimate_kept(corpus, task, eps, (1 - _HASHING_FRACTION) * delta, scratch, run)
    n = corpus.n_rows
    return DuplicateEstimate(
        estimate=n - kept.estimate,
        lower=n - kept.upper,
        upper=n - kept.lower,
        n=n,
        exact=kept.exact,
        converged=kept.done,
        queries=run.queries,
        samples=kept.samples,
        passes=run.passes,
        temp_bytes=scratch.peak_file_bytes,
    )


@public
def cluster_duplicates(
    X: Items,
    radius: RadiusLike,
    metric: MetricLike | None = None,
    *,
    by: By | None = None,
    delta: float = _DEFAULT_DELTA,
    recall: float | None = None,
    rng: Seed = None,
    workers: int | None = None,
    memory: int | str | None = None,
    temp_dir: str | PathLike[str] | None = None,
    batched: Batched = False,
    weight: Weight = "weight",
    progress: Progress = False,
    check: bool = True,
) -> DuplicateClusters:
    """Find the connected components of the graph that joins all rows within `radius`.

    No row is within the radius of a row in another cluster, so a split by cluster has no leaks.
    Two rows of one cluster may be far apart, if a chain of near-duplicates links them. The edges
    are never stored, and stored rows need not fit in memory. It does not run on a Dask cluster.

    Parameters
    ----------
    X : array-like, sparse matrix, data frame, FileRows, sequence or graph
        The n items, one a row. They may be a memory map or a chunked array, a matrix of distances
        for "precomputed", or the nodes of a weighted graph.
    radius : float or timedelta
        The largest distance at which two items are duplicates. It is a distance, not a similarity:
        a cosine similarity of 0.9 is a radius of 0.1. For a column of times, it is a timedelta.
    metric : str or callable, optional
        A function ``metric(a, b)``, or a name: "euclidean", "manhattan", "chebyshev", "cosine",
        "angular", "hamming", "jaccard", "weighted_jaccard", "bit_hamming", "bit_jaccard",
        "haversine", "great_circle", "precomputed" or "shortest_path". By default, "euclidean" for
        coordinates, "jaccard" for `shingles`, and "shortest_path" for a graph object.
    by : array-like or data frame, optional
        A key for each row, such as its species or its day: numbers, strings, categories or dates,
        in one column or several. Rows with different keys are never duplicates.
    delta : float, default=1e-6
        The probability that locality-sensitive hashing may split any cluster. With 0, the result
        is guaranteed. In either case, chains of rows within the radius link each cluster.
    recall : float, optional
        Accept some missed pairs for speed, in place of `delta`. Any given pair within the radius
        is in one cluster with at least this probability.
    rng : int or numpy.random.Generator, optional
        Whatever `numpy.random.default_rng` takes. A seed fixes the result for any `workers`.
    workers : int, optional
        The number of threads. By default, one for each core within the CPU quota.
    memory : int or str, default="256 MiB"
        The working memory for stored rows, in bytes or as text such as "2 GB".
    temp_dir : path, optional
        Where work on stored rows goes that exceeds `memory`. By default, the system's folder.
    batched : bool or "cdist", default=False
        Whether a callable `metric` takes two batches of items. With True it returns a distance for
        each position, and with "cdist" the matrix of all their distances.
    weight : str, callable or None, default="weight"
        A graph object's edge lengths: an attribute, a function of an edge, or None to count edges.
    progress : bool or tqdm class, default=False
        Whether to show a progress bar of the pairs evaluated.
    check : bool, default=True
        Whether to refuse input that looks like a mistake. With False, it is read literally.

    Returns
    -------
    clusters : DuplicateClusters
        Its `cluster` can be the `groups` of scikit-learn's `GroupKFold`.

    See Also
    --------
    deduplicate : Keeps rows such that each removed row has a kept row within the radius.

    Examples
    --------
    >>> import sublinear as sl
    >>> X = [0.0, 5.0, 0.4, 0.8]
    >>> sl.cluster_duplicates(X, radius=0.5).cluster
    array([0, 1, 0, 0])
    >>> sl.cluster_duplicates(X, radius=0.5, by=["oak", "oak", "ash", "ash"]).cluster
    array([0, 1, 2, 2])
    """
    rng = generator(rng)
    delta = _miss_probability(delta, recall)
    scratch = Scratch(memory, temp_dir)
    with scratch, Run(workers, progress) as run, guessing(check, radius):
        given = as_input(X, metric, "clusters", radius=radius, batched=batched, weight=weight)
        corpus = as_corpus(given, by, against_by=None)
        rows = np.arange(corpus.n_rows)
        per_pair = recall is not None
        task = Task(given.radius.value, rows, within=True, delta=delta, rng=rng, per_pair=per_pair)
        cluster, certain = find_clusters(corpus, task, scratch, run)
    return DuplicateClusters(cluster, certain=certain, **shared_fields(given, recall, scratch, run))


def _miss_probability(delta: Any, recall: Any) -> float:
    """Check both arguments, and return `delta`, or else `1 - recall`."""
    if not 0 <= real(delta, "delta") < 1:
        raise ValueError(f"delta must be at least 0 and below 1, not {delta}")
    if recall is None:
        return float(delta)
    if delta != _DEFAULT_DELTA:
        raise ValueError("recall replaces delta; give only one of them")
    if not 0 < real(recall, "recall") <= 1:
        raise ValueError(f"recall must be above 0 and at most 1, as 0.95 is for 95%, not {recall}")
    return 1 - float(recall)


def _check_arguments(within: Any, against: Any, by: Any, against_by: Any) -> None:
    """Refuse options that lack their input, and keys for only one of two inputs."""
    if not boolean(within, "within") and against is None:
        raise ValueError(
            "within=False leaves nothing to compare the rows with: give reference rows as against="
        )
    if against_by is not None and (by is None or against is None):
        raise ValueError(
            "against_by holds the keys of against, so give it only with both by and against"
        )
    if against_by is None and by is not None and against is not None:
        raise ValueError("with by and against, give the keys of the rows of against as against_by")
