"""Searches for the radius that leaves a given number of items."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sublinear._data.guessing import guessing
from sublinear._data.items.functions import Batched
from sublinear._data.items.source import Source
from sublinear._data.networks.network import Weight
from sublinear._input.data import Items, Keep, MetricLike, Progress, Seed, Vertices, as_input
from sublinear._input.graphs import graph_of, order_or_keep
from sublinear._scan.streaming.passes import StreamingReader
from sublinear._support import public
from sublinear._support.arrays import Indices
from sublinear._support.checks import fraction, generator, integer
from sublinear._support.run import Run

from .calls import MISEstimate, describe, result_of
from .engines.choice import EngineData, make_engines, open_graph, within_few_passes
from .estimator import Estimator, SizeEstimate, within
from .sequential import Goal

_MAX_ROUNDS = 80
_MIN_RADIUS = 1e-300
_MAX_RADIUS = 1e300
_SAME_RADIUS = 1 + 1e-6  # a bracket whose ends have this ratio has closed on a jump in the size


@public
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RadiusEstimate(MISEstimate):
    """A radius that leaves about the size asked for, and the `MISEstimate` at that radius.

    Attributes
    ----------
    radius : float
        The radius that was found, or else the nearest miss.
    found : bool
        Whether `estimate` is within a factor ``1 +/- eps / 2`` of the size asked for. False if
        `max_queries` ran out.
    reason : str
        Why no radius was found, or "" if one was.
    estimate, lower, upper, samples, queries, passes : int
        As in `MISEstimate`. The queries and passes are those of the whole search.
    exact, converged : bool
        As in `MISEstimate`.
    order : ndarray of shape (n,)
        The permutation whose greedy set has this size.

    Examples
    --------
    >>> import sublinear as sl
    >>> result = sl.radius_for_size([0.0, 0.1, 5.0], size=2, rng=0)
    >>> result.found, result.estimate, 0.1 <= result.radius < 5
    (True, 2, True)
    """

    radius: float
    found: bool
    reason: str

    def __repr__(self) -> str:
        note = "" if self.found else f"; not found: {self.reason}"
        return f"RadiusEstimate(radius {self.radius:.6g} leaves {describe(self)}{note})"


class _Trial(NamedTuple):
    radius: float
    size: SizeEstimate


@public
def radius_for_size(
    X: Items,
    size: int,
    *,
    metric: MetricLike | None = None,
    eps: float = 0.1,
    delta: float = 0.01,
    order: Vertices | None = None,
    keep: Keep | None = None,
    rng: Seed = None,
    workers: int | None = None,
    max_queries: int | None = None,
    batched: Batched = False,
    weight: Weight = "weight",
    memory: int | str | None = None,
    progress: Progress = False,
    check: bool = True,
) -> RadiusEstimate:
    """Find a radius at which the greedy maximal independent set has about `size` members.

    The size depends on the order. To pass the radius to `deduplicate`, give both calls the same
    `keep`, or leave it out of both.

    The size is not strictly monotone in the radius, so other radii may do as well. Repeated points
    or a jump in a discrete metric can rule a size out. The call then warns, and returns the nearest
    miss.

    Parameters
    ----------
    X : array-like, sparse matrix, data frame, FileRows, sequence or graph
        The n items, one a row. They may be a memory map or a chunked array, a matrix of distances
        for "precomputed", or the nodes of a weighted graph.
    size : int
        The number of items that should remain.
    metric : str or callable, optional
        A function ``metric(a, b)``, or a name: "euclidean", "manhattan", "chebyshev", "cosine",
        "angular", "hamming", "jaccard", "weighted_jaccard", "bit_hamming", "bit_jaccard",
        "haversine", "great_circle", "precomputed" or "shortest_path". By default, "euclidean" for
        coordinates, "jaccard" for `shingles`, and "shortest_path" for a graph object.
    eps : float, default=0.1
        The estimate at the radius is within a factor ``1 +/- eps / 2`` of `size`, and its interval
        has ``upper <= (1 + eps) * lower``.
    delta : float, default=0.01
        The probability that the interval may miss the true value.
    order : array-like of shape (n,), optional
        A permutation of the vertices, first vertex first. It takes the place of `keep`.
    keep : {"first", "last", "random"} or array-like of shape (n,), optional
        The order that `deduplicate` takes for the same `keep`: by default "first", as there. For
        "random", give both calls the same seed.
    rng : int or numpy.random.Generator, optional
        Whatever `numpy.random.default_rng` takes. A seed fixes the result for any `workers`.
    workers : int, optional
        The number of threads. By default, one for each core within the CPU quota.
    max_queries : int, optional
        The most pairs to evaluate. The interval still holds, but may be wider, and not `converged`.
    batched : bool or "cdist", default=False
        Whether a callable `metric` takes two batches of items. With True it returns a distance for
        each position, and with "cdist" the matrix of all their distances.
    weight : str, callable or None, default="weight"
        A graph object's edge lengths: an attribute, a function of an edge, or None to count edges.
    memory : int or str, default="256 MiB"
        The working memory for stored rows, in bytes or as text such as "2 GB".
    progress : bool or tqdm class, default=False
        Whether to show a progress bar of the pairs evaluated.
    check : bool, default=True
        Whether to refuse input that looks like a mistake. With False, it is read literally.

    Returns
    -------
    result : RadiusEstimate
        The radius, and the estimate of the size there.

    Examples
    --------
    >>> import numpy as np
    >>> import sublinear as sl
    >>> X = np.random.default_rng(0).random((20_000, 2))
    >>> X = X[np.argsort(X[:, 0])]  # sorted rows keep more than shuffled ones
    >>> radius = sl.radius_for_size(X, 2000, rng=0).radius
    >>> 1900 <= len(sl.deduplicate(X, radius).kept) <= 2100
    True
    """
    eps = fraction(eps, "eps")
    delta = fraction(delta, "delta")
    rng = generator(rng)
    size = integer(size, "size", minimum=1)
    with Run(workers, progress, max_queries) as run, guessing(check):
        graph = graph_of(as_input(X, metric, "mis", batched=batched, weight=weight), memory)
        if size > graph.n:
            raise ValueError(f"size is {size:,}, but X has only {graph.n:,} items")
        ids = order_or_keep(graph, order, keep, rng, run)
        data = open_graph(graph, ids, memory, run)

        def search(data: EngineData, delta: float) -> tuple[_Trial, str]:
            return _Search(data, ids, size, eps=eps, delta=delta, rng=rng, run=run).result()

        best, reason = within_few_passes(search, data, keep, delta, run)
    if reason:
        warnings.warn(f"no radius was found that leaves {size:,} items: {reason}", stacklevel=2)
    estimate = result_of(replace(best.size, goal=within(eps)), graph._nodes.to_labels(ids), run)
    return RadiusEstimate(**vars(estimate), radius=best.radius, found=not reason, reason=reason)


@dataclass
class _Search:
    """A bracketing search, between a radius that leaves too many items and one that leaves too few.

    The size need not be monotone: within a bracket, it must either cross the target or jump it.
    """

    data: EngineData
    order: Indices
    target: int
    eps: float
    delta: float
    rng: np.random.Generator
    run: Run
    n_rounds: int = 0

    def result(self) -> tuple[_Trial, str]:
        """The best trial, and the reason why it misses the target, or "" if it does not."""
        too_many: _Trial | None = None
        too_few: _Trial | None = None
        radius = self._first_radius()
        while self.n_rounds < _MAX_ROUNDS:
            trial = self._estimate(radius, self._is_decided)
            size = trial.size
            if self._is_close(size) and within(self.eps)(size.lower, size.upper):
                return trial, ""
            if not size.done:
                return trial, "max_queries ran out"
            if size.estimate <= self.target:
                too_few = trial
            else:
                too_many = trial
            if too_few and too_few.radius == 0:
                return self._nearest([too_few], "repeated points leave only {} even at radius 0")
            if too_many and too_many.radius >= _MAX_RADIUS:
                return self._nearest([too_many], "{} remain at any radius, as no path joins them")
            if too_many and too_few:
                if too_few.radius <= max(too_many.radius * _SAME_RADIUS, _MIN_RADIUS):
                    break
            radius = self._next_radius(too_many, too_few)
        bracket = [trial for trial in (too_many, too_few) if trial]
        return self._nearest(bracket, f"at radius {radius:.6g} the size jumps from {{}} to {{}}")

    def _is_close(self, size: SizeEstimate) -> bool:
        return abs(size.estimate - self.target) <= self.eps / 2 * self.target

    def _is_decided(self, lower: int, upper: int) -> bool:
        """The estimator's goal. Far from the target, a rough interval tells which way to go."""
        margin = self.eps / 2 * self.target
        is_far = upper < self.target - margin or lower > self.target + margin
        return within(self.eps)(lower, upper) or (is_far and upper <= 3 * lower)

    def _estimate(self, radius: float, goal: Goal) -> _Trial:
        """Estimate the size at a radius. The rounds' error probabilities sum to delta."""
        self.n_rounds += 1
        alpha = self.delta * 8 / ((self.n_rounds + 7) * (self.n_rounds + 8))
        (engine,) = make_engines(self.data, self.order, [radius], self.run)
        (size,) = Estimator(alpha, self.rng, self.run).sizes(engine, [goal])
        return _Trial(float(radius), size)

    def _nearest(self, trials: list[_Trial], reason: str) -> tuple[_Trial, str]:
        """Estimate these radii in full, and take the nearest. `reason` has fields for sizes."""
        trials = [self._estimate(trial.radius, within(self.eps)) for trial in trials]
        best = min(trials, key=lambda trial: abs(trial.size.estimate - self.target))
        if self._is_close(best.size) and best.size.done:
            return best, ""
        return best, reason.format(f"{trials[0].size.estimate:,}", f"{trials[-1].size.estimate:,}")

    def _first_radius(self) -> float:
        """The `1 / target` quantile of the distances of a few random pairs."""
        source = self.data.sample() if isinstance(self.data, StreamingReader) else self.data
        n_pairs = min(len(self.order), 1024, self.run.queries_left // 100)
        if self.target == len(self.order):
            return 0.0
        if not isinstance(source, Source):
            return 1.0
        pairs = self.rng.integers(source.n, size=(2, n_pairs))
        distances = np.sort(source.measure(pairs, self.run))
        distances = distances[(distances > 0) & (distances < _MAX_RADIUS)]
        return float(distances[(len(distances) - 1) // self.target]) if len(distances) else 1.0

    def _next_radius(self, too_many: _Trial | None, too_few: _Trial | None) -> float:
        """Step outward, by a factor that squares each round, until there is a bracket.

        Within one, interpolate on log scales, and bisect every third round to be sure of progress.
        """
        factor = 1.25 ** (2.0 ** min(self.n_rounds, 11))
        if too_few is None:
            assert too_many is not None
            return min(max(too_many.radius, _MIN_RADIUS) * factor, _MAX_RADIUS)
        if too_many is None:
            return 0.0 if self.n_rounds > 3 else too_few.radius / factor
        if too_many.radius == 0:
            return max(too_few.radius / factor, _MIN_RADIUS)
        above = math.log(too_many.size.estimate / self.target)
        below = math.log(too_few.size.estimate / self.target)
        weight = min(max(above / (above - below), 0.1), 0.9) if self.n_rounds % 3 else 0.5
        return too_many.radius ** (1 - weight) * too_few.radius**weight
