"""MIS sizes at many radii, on one order."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import _plots
from ._arrays import as_array, check_finite
from ._checks import Floats, Indices, fraction, generator
from ._estimator import Estimator, Size, within
from ._graphs import Graph, engines_for, radius_graph, with_memory
from ._layouts import CellLayout
from ._mis import order_for
from ._planning import bands, guessed_shares
from ._run import UNLIMITED, Run
from ._source import Source
from ._tuning import has_cells

_BAND = 6.0  # the largest ratio of two sizes that share an engine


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

    def __repr__(self) -> str:
        ends = (self.radii.argmin(), self.radii.argmax()) if len(self.radii) else ()
        sizes = "".join(f"{self.estimate[k]:,} at {self.radii[k]:g}, " for k in ends)
        warning = "" if self.converged.all() else "not converged, "
        return f"MISCurve({len(self.radii)} radii, {sizes}{warning}{self.queries:,} queries)"

    def plot(self, ax: Any = None) -> Any:
        """Draw the sizes and their band. Returns the matplotlib axes."""
        return _plots.curve(self, ax)


def mis_curve(
    X: Any,
    radii: Any,
    *,
    metric: str | Callable[..., Any] = "euclidean",
    eps: float = 0.1,
    delta: float = 0.01,
    order: Any = None,
    rng: Any = None,
    workers: int | None = None,
    max_queries: int | None = None,
    batched: bool = False,
    memory: int | str | None = None,
    progress: Any = False,
) -> MISCurve:
    """`estimate_mis` at each of `radii`. The radii share the order, the samples and the scans."""
    eps, delta, rng = fraction(eps, "eps"), fraction(delta, "delta"), generator(rng)
    radii = _checked_radii(radii)
    distinct, which = np.unique(radii, return_inverse=True)
    with Run(workers, progress, max_queries) as run:
        graph = with_memory(radius_graph(X, 0.0, metric, batched=batched), memory)
        ids = order_for(graph, order, rng)
        sizes = _sizes(graph, ids, distinct, eps, delta, rng, run)

    def column(name: str, dtype: type) -> NDArray[Any]:
        return np.array([getattr(size, name) for size in sizes], dtype)[which]

    estimate, lower, upper = (column(name, np.int64) for name in ("estimate", "lower", "upper"))
    flags = column("exact", bool), column("done", bool)
    return MISCurve(radii, estimate, lower, upper, *flags, run.queries, graph._nodes.name(ids))


def _sizes(
    graph: Graph,
    order: Indices,
    radii: Floats,
    eps: float,
    delta: float,
    rng: np.random.Generator,
    run: Run,
) -> list[Size]:
    """The sizes at ascending radii. Under a budget, each radius gets an equal part of the rest."""
    data, left = graph._data, len(radii)
    indexed = left and isinstance(data, Source) and has_cells(data, radii[0])
    runs = CellLayout.bands(radii) if indexed else _bands(graph, order, radii, run)
    seeds = rng.integers(2**63, size=len(runs))

    def estimate(k: int, run: Run) -> list[Size]:
        sizes: list[Size] = []
        estimator_rng = np.random.default_rng(seeds[k])
        for engine in engines_for(graph, order, runs[k], run):
            count = engine.live.bit_length()
            with run.capped(run.allowance * count // (left - len(sizes))):
                sizes += Estimator(delta, estimator_rng, run).sizes(engine, [within(eps)] * count)
        return sizes

    def on_one_thread(k: int) -> list[Size]:
        sizes = estimate(k, own := Run.inside(run.stop, np.inf))
        run.count(own.queries)
        return sizes

    if indexed and len(runs) > 2 and run.limit == UNLIMITED:  # a grid is filled by one thread
        parts = run.map(on_one_thread, range(len(runs)), long=True)
    else:
        parts = []
        for k in range(len(runs)):
            parts.append(estimate(k, run))
            left -= len(runs[k])
    return [size for part in parts for size in part]


def _bands(graph: Graph, order: Indices, radii: Floats, run: Run) -> list[Floats]:
    """Runs of radii at which the graph is about as dense. Each gets a sieve of its own."""
    data, start = graph._data, order[: 4 * math.isqrt(graph.n)]
    worth_it = isinstance(data, Source) and not data.interpreted and graph.n >= 4096
    if not worth_it or len(radii) < 3 or run.allowance < len(radii) * len(start) ** 2:
        return [radii]
    shares = []
    for engine in engines_for(graph, start, radii, run):
        engine.grow(engine.n, run)
        shares += guessed_shares(engine, graph.n)
    return [radii[band] for band in bands(shares, _BAND)]


def _checked_radii(radii: Any) -> Floats:
    array = np.array(as_array(radii, "radii"), np.float64)
    if array.ndim != 1:
        raise ValueError(f"radii must have shape (r,), not {array.shape}")
    check_finite(array, "radii")
    if (array < 0).any():
        raise ValueError(f"radii must not be negative, but row {array.argmin()} is {array.min()}")
    return array
