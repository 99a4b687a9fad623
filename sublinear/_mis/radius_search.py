"""Searches for the radius that leaves a given number of items."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sublinear._data.networks.network import Weight
from sublinear._input.argument_types import Items, Keep, MetricLike, Progress, Seed, Vertices
from sublinear._input.graphs import order_for, radius_graph
from sublinear._scan.layouts import FlatLayout
from sublinear._scan.protocols import MOST_RADII
from sublinear._scan.tuning import choose_quantizer
from sublinear._support.arrays import Floats
from sublinear._support.checks import fraction, generator, whole
from sublinear._support.public import public
from sublinear._support.run import Run

from .calls import MISEstimate, describe, result_of
from .engines.choice import EngineMaker, make_engine
from .estimator import Estimator, Size, within
from .planning import guessed_fractions

_MOST_TRIALS = 80
_SMALLEST, _LARGEST = 1e-300, 1e300
_JUMP = 1 + 1e-6  # radii in this ratio are taken for one
_FIRST_SIZES = np.array([2.0, 1.4, 1.15, 1.0, 0.87, 0.7, 0.5])  # times the target
_RUNGS = 2  # on stored rows, the radii to either side of a trial that share its passes


@public
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RadiusEstimate(MISEstimate):
    """A radius, and the estimate there. If not `found`, it is the nearest miss, for `reason`."""

    radius: float
    found: bool
    reason: str

    def __repr__(self) -> str:
        verdict = "" if self.found else f"; not found: {self.reason}"
        return f"RadiusEstimate(radius {self.radius:.6g} leaves {describe(self)}{verdict})"


class _Trial(NamedTuple):
    radius: float
    size: Size


@public
def radius_for_size(
    X: Items,
    size: int,
    *,
    metric: MetricLike = "euclidean",
    eps: float = 0.1,
    delta: float = 0.01,
    order: Vertices | None = None,
    keep: Keep | None = None,
    rng: Seed = None,
    workers: int | None = None,
    max_queries: int | None = None,
    batched: bool = False,
    weight: Weight = "weight",
    memory: int | str | None = None,
    progress: Progress = False,
) -> RadiusEstimate:
    """A radius at which the estimated size of the greedy MIS is within `eps / 2` of `size`.

    The size falls with the radius, but not strictly, so other radii may do as well. If the search
    ends at repeated points or at a jump, it warns, and returns the nearest miss as not `found`.
    """
    eps, delta, rng = fraction(eps, "eps"), fraction(delta, "delta"), generator(rng)
    size = whole(size, "size", least=1)
    with Run(workers, progress, max_queries) as run:
        graph = radius_graph(X, 0.0, metric, batched=batched, weight=weight)
        if size > graph.n:
            raise ValueError(f"size is {size:,}, but X has only {graph.n:,} items")
        ids = order_for(graph, order, rng, keep)
        search = _Search(EngineMaker(graph, ids, memory), size, eps, delta, rng, run)
        best, reason = search.result()
    if reason:
        warnings.warn(f"no radius was found that leaves {size:,} items: {reason}", stacklevel=2)
    estimate = result_of(best.size, run.queries, graph._nodes.name(ids), search.engines.passes)
    fields: dict[str, Any] = vars(estimate) | {
        "converged": within(eps)(estimate.lower, estimate.upper)
    }
    return RadiusEstimate(**fields, radius=best.radius, found=not reason, reason=reason)


class _Search:
    """Keeps a radius that leaves too many and one that leaves too few, and closes in.

    That needs no monotony: between two such radii the size must cross the target, or jump it.
    """

    def __init__(
        self,
        engines: EngineMaker,
        target: int,
        eps: float,
        delta: float,
        rng: np.random.Generator,
        run: Run,
    ) -> None:
        self.engines, self.rng, self.run = engines, rng, run
        self.target, self.eps, self.delta = target, eps, delta
        self.trials = 0

    def result(self) -> tuple[_Trial, str]:
        """The best trial, and why it misses if it does."""
        many = few = None
        radius = self._first_radius()
        radii = self._first_ladder(radius)
        while self.trials < _MOST_TRIALS:
            trials = self._try(radii, self._decided)
            for trial in sorted(trials, key=self._error):
                size = trial.size
                if self._close(size) and within(self.eps)(size.lower, size.upper):
                    return trial, ""
            if not all(trial.size.done for trial in trials):
                return min(trials, key=self._error), "max_queries ran out"
            for trial in trials:
                if trial.size.estimate <= self.target:
                    few = trial
                    break
                many = trial
            if few and few.radius == 0:
                return self._miss([few], "repeated points leave only {} even at radius 0")
            if many and many.radius >= _LARGEST:
                return self._miss([many], "{} remain at any radius, as no path joins them")
            if many and few and few.radius <= max(many.radius * _JUMP, _SMALLEST):
                break
            radii = self._ladder(radius := self._next_radius(many, few), many, few)
        where = f"at radius {radius:.6g} the size jumps from {{}} to {{}}"
        return self._miss([trial for trial in (many, few) if trial], where)

    def _error(self, trial: _Trial) -> int:
        return abs(trial.size.estimate - self.target)

    def _first_ladder(self, radius: float) -> Floats:
        """On stored rows, the radii at which those at hand suggest sizes around the target."""
        sample = self.engines.sample(self.run) if self.engines.streamed else None
        if sample is None or radius == 0 or self.run.queries_left < 16 * sample.n**2:
            return self._ladder(radius, None, None)
        order, n = self.rng.permutation(sample.n), self.engines.n
        layout = FlatLayout(choose_quantizer(sample, order, radius, self.run, sample.n))
        wanted, radii = -np.log(self.target * _FIRST_SIZES), radius * np.array([1 / 16, 4])
        for _ in range(2):
            low, high = radii[[0, -1]].clip(_SMALLEST, _LARGEST)
            radii = np.geomspace(low, high, MOST_RADII)
            engine = make_engine(sample, order, radii, self.run, layout=layout)
            engine.grow(sample.n, self.run)
            members = [np.count_nonzero(engine.memo.sure >> k & 1) for k in range(MOST_RADII)]
            sizes = members + np.array(guessed_fractions(engine, n)) * (n - sample.n)
            radii = np.interp(wanted, np.maximum.accumulate(-np.log(sizes)), radii)
        return np.unique(radii)

    def _ladder(self, radius: float, many: _Trial | None, few: _Trial | None) -> Floats:
        """The radii to try at once. Only stored rows, whose passes are dear, get more than one."""
        if not self.engines.streamed or radius == 0:
            return np.array([radius])
        below = max(many.radius if many else 0.0, radius / 4) / radius
        above = min(few.radius if few else _LARGEST, radius * 4) / radius
        steps = 0.5 * 3.0 ** -np.arange(_RUNGS)
        return np.unique(radius * np.concatenate([below**steps, [1.0], above**steps]))

    def _close(self, size: Size) -> bool:
        return abs(size.estimate - self.target) <= self.eps / 2 * self.target

    def _decided(self, lower: int, upper: int) -> bool:
        """Far from the target, a rough interval tells which way to go."""
        margin = self.eps / 2 * self.target
        clear = upper < self.target - margin or lower > self.target + margin
        return within(self.eps)(lower, upper) or (clear and upper <= 3 * lower)

    def _try(self, radii: Floats, goal: Callable[[int, int], bool]) -> list[_Trial]:
        self.trials += 1
        alpha = self.delta * 8 / ((self.trials + 7) * (self.trials + 8))  # these add up to delta
        (engine,) = self.engines.at_each(radii, self.run)
        sizes = Estimator(alpha / len(radii), self.rng, self.run).sizes(engine, [goal] * len(radii))
        return [_Trial(float(radius), size) for radius, size in zip(radii, sizes, strict=True)]

    def _miss(self, trials: list[_Trial], reason: str) -> tuple[_Trial, str]:
        """Estimate these radii in full, and take the nearer."""
        trials = [self._try(np.array([trial.radius]), within(self.eps))[0] for trial in trials]
        best = min(trials, key=self._error)
        sizes = [f"{trial.size.estimate:,}" for trial in trials] * 2
        return best, "" if self._close(best.size) and best.size.done else reason.format(*sizes)

    def _first_radius(self) -> float:
        """A distance that about one pair in `target` is within, as far as a few pairs tell."""
        data, count = (
            self.engines.sample(self.run),
            min(self.engines.n, 1024, self.run.queries_left // 100),
        )
        if self.target == self.engines.n:
            return 0.0
        if data is None:
            return 1.0
        gaps = np.sort(data.measure(self.rng.integers(data.n, size=(2, count)), self.run))
        gaps = gaps[(gaps > 0) & (gaps < _LARGEST)]
        return float(gaps[(len(gaps) - 1) // self.target]) if len(gaps) else 1.0

    def _next_radius(self, many: _Trial | None, few: _Trial | None) -> float:
        stride = 1.25 ** (2.0 ** min(self.trials, 11))
        if few is None:
            return min(max(many.radius, _SMALLEST) * stride, _LARGEST)  # type: ignore[union-attr]
        if many is None:
            return 0.0 if self.trials > 3 else few.radius / stride
        if many.radius == 0:
            return max(few.radius / stride, _SMALLEST)
        above, below = (math.log(end.size.estimate / self.target) for end in (many, few))
        share = min(max(above / (above - below), 0.1), 0.9) if self.trials % 3 else 0.5
        return many.radius ** (1 - share) * few.radius**share
