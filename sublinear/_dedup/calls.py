"""The public calls on near-duplicates."""

from os import PathLike
from typing import Any

import numpy as np

from sublinear._data.networks.network import Weight
from sublinear._input.argument_types import Items, Keep, MetricLike, Progress, Seed
from sublinear._input.duplicates import as_corpus, order_to_keep
from sublinear._scan.hashing import planning
from sublinear._support.checks import fraction, generator, non_negative, real
from sublinear._support.public import public
from sublinear._support.run import Run
from sublinear._support.scratch import Scratch

from .engines import Task
from .results import Deduplication, DuplicateEstimate
from .routes import Route

_FOR_HASHING = 0.02  # of an estimate's delta


@public
def deduplicate(
    X: Items,
    radius: float,
    metric: MetricLike = "euclidean",
    *,
    keep: Keep = "first",
    against: Items | None = None,
    within: bool = True,
    delta: float = 0.001,
    rng: Seed = None,
    workers: int | None = None,
    memory: int | str | None = None,
    temp_dir: str | PathLike[str] | None = None,
    batched: bool = False,
    weight: Weight = "weight",
    progress: Progress = False,
) -> Deduplication:
    """Remove each row that is within `radius` of a row kept before it, or of a row of `against`.

    `keep` sets the order: "first", "last", "random", or one score for each row, highest first.
    With `within=False`, only `against` removes rows. The result is that of the one-by-one loop
    with probability `1 - delta`, and no row ever goes without a row within the radius.

    Stored rows need not fit in `memory`: what exceeds it goes to temporary files in `temp_dir`.
    A Dask array is deduplicated on the cluster of the open `Client`, if there is one.
    """
    radius, rng = non_negative(radius, "radius"), generator(rng)
    if not 0 <= real(delta, "delta") < 1:
        raise ValueError(f"delta must be at least 0 and below 1, not {delta}")
    _check_within(within)
    with Scratch(memory, temp_dir) as scratch, Run(workers, progress) as run:
        corpus = as_corpus(X, against, radius, metric, batched, weight)
        n_reference, n = corpus.n_reference, corpus.rows.n
        route = Route(
            corpus,
            Task(radius, order_to_keep(keep, n, rng), within, delta, rng, planning.FORCE_HASHING),
            scratch,
            run,
        )
        witnesses, certain = route.find_witnesses()
    witness, distance = witnesses.items[n_reference:], witnesses.distances[n_reference:]
    kept = np.flatnonzero(mask := witness < 0)
    match = np.where(witness < n_reference, witness, -1) if n_reference else np.full(n, -1)
    representative = np.maximum(witness - n_reference, -1) if n_reference else witness
    representative[kept] = kept
    labels = None if corpus.rows.labels is None else corpus.rows.name(np.arange(n))
    return Deduplication(
        kept,
        mask,
        match,
        representative,
        distance,
        radius,
        certain,
        run.queries,
        labels,
        route.passes,
        scratch.peak,
    )


@public
def estimate_duplicates(
    X: Items,
    radius: float,
    metric: MetricLike = "euclidean",
    *,
    keep: Keep = "first",
    against: Items | None = None,
    within: bool = True,
    eps: float = 0.1,
    delta: float = 0.01,
    rng: Seed = None,
    workers: int | None = None,
    memory: int | str | None = None,
    temp_dir: str | PathLike[str] | None = None,
    max_queries: int | None = None,
    batched: bool = False,
    weight: Weight = "weight",
    progress: Progress = False,
) -> DuplicateEstimate:
    """Estimate how many rows `deduplicate` removes, with bounds that hold with chance `1 - delta`.

    They are at most `eps` times the count apart, or `eps` times a hundredth of the rows if that is
    more. With `max_queries`, they may be wider, and are then marked as not converged.
    `memory` and `temp_dir` are for stored rows, as in `deduplicate`.
    """
    radius, rng = non_negative(radius, "radius"), generator(rng)
    eps, delta = fraction(eps, "eps"), fraction(delta, "delta")
    _check_within(within)
    with Scratch(memory, temp_dir) as scratch, Run(workers, progress, max_queries) as run:
        corpus = as_corpus(X, against, radius, metric, batched, weight)
        n = corpus.rows.n

        def goal(lower: int, upper: int) -> bool:
            return upper - lower <= eps * max(n - upper, n / 100)

        task = Task(
            radius,
            order_to_keep(keep, n, rng),
            within,
            _FOR_HASHING * delta,
            rng,
            planning.FORCE_HASHING,
        )
        route = Route(corpus, task, scratch, run)
        size = route.estimate(goal, (1 - _FOR_HASHING) * delta)
    counts = n - size.estimate, n - size.upper, n - size.lower
    return DuplicateEstimate(
        *counts, n, size.exact, size.done, run.queries, size.samples, route.passes, scratch.peak
    )


def _check_within(within: Any) -> None:
    if not isinstance(within, bool | np.bool_):
        raise TypeError(f"within must be True or False, not {within!r}")
