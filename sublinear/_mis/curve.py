"""MIS sizes at many radii, on one order."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sublinear._data.containers.arrays import as_array, check_finite
from sublinear._data.networks.network import Weight
from sublinear._input.argument_types import Items, Keep, MetricLike, Progress, Seed, Vertices
from sublinear._input.graphs import order_for, radius_graph, warn_if_radii_join_all
from sublinear._scan.layouts import CellLayout
from sublinear._scan.tuning import has_cells
from sublinear._support import plots
from sublinear._support.arrays import Floats, Indices
from sublinear._support.checks import fraction, generator
from sublinear._support.public import public
from sublinear._support.run import UNLIMITED, Run

from .engines.choice import EngineMaker
from .estimator import Estimator, Size, within
from .planning import bands, guessed_fractions

_BAND = 6.0  # the largest ratio of two sizes that share an engine


@public
@dataclass(frozen=True, eq=False, repr=False)
class MISCurve:
    """The fields of `MISEstimate`, as arrays in the order of `radii`.

    Each interval holds with probability `1 - delta` on its own.
    """

    radii: Floats
    estimate: Indices
    lower: Indices
    upper: Indices
    exact: NDArray[np.bool_]
    converged: NDArray[np.bool_]
    queries: int
    order: NDArray[Any]
    passes: int = 0  # over stored data that does not fit in memory

    def __repr__(self) -> str:
        ends = (self.radii.argmin(), self.radii.argmax()) if len(self.radii) else ()
        sizes = "".join(f"{self.estimate[k]:,} at {self.radii[k]:g}, " for k in ends)
        warning = "" if self.converged.all() else "not converged, "
        return f"MISCurve({len(self.radii)} radii, {sizes}{warning}{self.queries:,} queries)"

    def plot(self, ax: Any = None) -> Any:
        """Draw the sizes and their band. Returns the matplotlib axes."""
        return plots.curve(self, ax)


@public
def mis_curve(
    X: Items,
    radii: ArrayLike,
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
) -> MISCurve:
    """`estimate_mis` at each of `radii`. The radii share the order, the samples and the scans."""
    eps, delta, rng = fraction(eps, "eps"), fraction(delta, "delta"), generator(rng)
    radii = _checked_radii(radii)
    distinct, which = np.unique(radii, return_inverse=True)
    with Run(workers, progress, max_queries) as run:
        graph = radius_graph(X, 0.0, metric, batched=batched, weight=weight)
        warn_if_radii_join_all(graph, distinct)
        ids = order_for(graph, order, rng, keep)
        engines = EngineMaker(graph, ids, memory)
        sizes = _sizes(engines, distinct, eps, delta, rng, run)

    def column(name: str, dtype: type) -> NDArray[Any]:
        return np.array([getattr(size, name) for size in sizes], dtype)[which]

    estimate, lower, upper = (column(name, np.int64) for name in ("estimate", "lower", "upper"))
    flags = column("exact", bool), column("done", bool)
    return MISCurve(
        radii, estimate, lower, upper, *flags, run.queries, graph._nodes.name(ids), engines.passes
    )


def _sizes(
    engines: EngineMaker,
    radii: Floats,
    eps: float,
    delta: float,
    rng: np.random.Generator,
    run: Run,
) -> list[Size]:
    """The sizes at ascending radii. Under a budget, each radius gets an equal part of the rest."""
    source, left = engines.source, len(radii)
    spatial = left and source is not None and has_cells(source, radii[0])
    runs = CellLayout.bands(radii) if spatial else _bands(engines, radii, run)
    seeds = rng.integers(2**63, size=len(runs))

    def estimate(k: int, run: Run) -> list[Size]:
        sizes: list[Size] = []
        estimator_rng = np.random.default_rng(seeds[k])
        for engine in engines.at_each(runs[k], run):
            count = engine.live.bit_length()
            with run.capped(run.queries_left * count // (left - len(sizes))):
                sizes += Estimator(delta, estimator_rng, run).sizes(engine, [within(eps)] * count)
        return sizes

    def on_one_thread(k: int) -> list[Size]:
        sizes = estimate(k, own := Run.inside(run.stop, np.inf))
        run.count(own.queries)
        return sizes

    if spatial and len(runs) > 2 and run.limit == UNLIMITED:  # a grid is filled by one thread
        parts = run.map(on_one_thread, range(len(runs)), long=True)
    else:
        parts = []
        for k in range(len(runs)):
            parts.append(estimate(k, run))
            left -= len(runs[k])
    return [size for part in parts for size in part]


def _bands(engines: EngineMaker, radii: Floats, run: Run) -> list[Floats]:
    """Runs of radii at which the graph is about as dense. Each gets a sieve of its own."""
    source, start = engines.source, engines.of_first(4 * math.isqrt(engines.n))
    worth_it = source is not None and not source.interpreted and engines.n >= 4096
    if not worth_it or len(radii) < 3 or run.queries_left < len(radii) * start.n**2:
        return [radii]
    shares = []
    for engine in start.at_each(radii, run):
        engine.grow(engine.n, run)
        shares += guessed_fractions(engine, engines.n)
    return [radii[band] for band in bands(shares, _BAND)]


def _checked_radii(radii: Any) -> Floats:
    array = np.array(as_array(radii, "radii"), np.float64)
    if array.ndim != 1:
        raise ValueError(f"radii must have shape (r,), not {array.shape}")
    check_finite(array, "radii")
    if (array < 0).any():
        raise ValueError(f"radii must not be negative, but row {array.argmin()} is {array.min()}")
    return array
