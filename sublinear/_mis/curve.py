"""MIS sizes at many radii, on one order."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sublinear._data.containers.arrays import as_array, check_finite
from sublinear._data.guessing import guessing
from sublinear._data.items.functions import Batched
from sublinear._data.items.source import Source
from sublinear._data.networks.network import Weight
from sublinear._input.data import Items, Keep, MetricLike, Progress, Seed, Vertices, as_input
from sublinear._input.graphs import graph_of, order_or_keep
from sublinear._input.radius import undo_rounding
from sublinear._scan.layouts import CellLayout
from sublinear._scan.tuning import has_cells
from sublinear._support import public
from sublinear._support.arrays import Floats, Indices
from sublinear._support.checks import fraction, generator
from sublinear._support.display import axes, axis_scale
from sublinear._support.run import Run

from .engines.choice import EngineData, make_engines, open_graph, within_few_passes
from .estimator import Estimator, SizeEstimate, within
from .planning import bands, guessed_fractions

_MAX_BAND_RATIO = 6.0  # of the MIS sizes at two radii that share an engine


@public
@dataclass(frozen=True, eq=False, repr=False)
class MISCurve:
    """The sizes of the greedy maximal independent set at several radii, for one order.

    Attributes
    ----------
    radii : ndarray of shape (r,)
        The radii as given. The next five arrays are in their order.
    estimate : ndarray of shape (r,)
        The best guess at each size.
    lower, upper : ndarray of shape (r,)
        Each interval on its own holds with probability ``1 - delta``.
    exact, converged : ndarray of shape (r,)
        As in `MISEstimate`.
    queries : int
        The pairs of items that were evaluated.
    order : ndarray of shape (n,)
        The permutation.
    passes : int
        The passes over stored rows; 0 for data in memory.

    Examples
    --------
    >>> import sublinear as sl
    >>> curve = sl.mis_curve([0.0, 0.1, 5.0], [0.05, 0.5], rng=0)
    >>> curve.lower, curve.upper
    (array([3, 2]), array([3, 2]))
    """

    radii: Floats
    estimate: Indices
    lower: Indices
    upper: Indices
    exact: NDArray[np.bool_]
    converged: NDArray[np.bool_]
    queries: int
    order: NDArray[Any]
    passes: int = 0

    def __repr__(self) -> str:
        ends = (self.radii.argmin(), self.radii.argmax()) if len(self.radii) else ()
        sizes = "".join(f"{self.estimate[k]:,} at {self.radii[k]:g}, " for k in ends)
        warning = "" if self.converged.all() else "not converged, "
        return f"MISCurve({len(self.radii)} radii, {sizes}{warning}{self.queries:,} queries)"

    def plot(self, ax: Any = None) -> Any:
        """Draw the sizes against the radii, with their intervals as a band.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        ax : matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import sublinear as sl
        >>> curve = sl.mis_curve([0.0, 0.1, 5.0], [0.05, 0.5], rng=0)
        >>> curve.plot().get_xlabel()
        'radius'
        """
        ax = axes(ax)
        by_radius = np.argsort(self.radii)
        radii = self.radii[by_radius]
        sizes = self.estimate[by_radius]
        band = self.lower[by_radius], self.upper[by_radius]
        (line,) = ax.plot(radii, sizes, marker="o", markersize=3, label="estimate")
        color = line.get_color()
        ax.fill_between(radii, *band, color=color, alpha=0.3, linewidth=0, label="interval")
        ax.set(xlabel="radius", ylabel="items that remain")
        ax.set_xscale(axis_scale(radii))
        ax.set_yscale(axis_scale(self.estimate))
        ax.legend()
        return ax


@public
def mis_curve(
    X: Items,
    radii: ArrayLike,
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
) -> MISCurve:
    """Estimate the size of the greedy maximal independent set at each of many radii.

    The radii share one order, the samples and the scans, so this is faster than `estimate_mis` on
    each `radius_graph`.

    Parameters
    ----------
    X : array-like, sparse matrix, data frame, FileRows, sequence or graph
        The n items, one a row. They may be a memory map or a chunked array, a matrix of distances
        for "precomputed", or the nodes of a weighted graph.
    radii : array-like of shape (r,)
        Distances, in any order.
    metric : str or callable, optional
        A function ``metric(a, b)``, or a name: "euclidean", "manhattan", "chebyshev", "cosine",
        "angular", "hamming", "jaccard", "weighted_jaccard", "bit_hamming", "bit_jaccard",
        "haversine", "great_circle", "precomputed" or "shortest_path". By default, "euclidean" for
        coordinates, "jaccard" for `shingles`, and "shortest_path" for a graph object.
    eps : float, default=0.1
        The relative width of each interval: ``upper <= (1 + eps) * lower``.
    delta : float, default=0.01
        The probability that each interval may miss. For all to hold together, divide it by the
        number of radii.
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
    curve : MISCurve
        The estimate and the interval at each radius.

    Examples
    --------
    >>> import sublinear as sl
    >>> sl.mis_curve([0.0, 0.1, 5.0], radii=[0.05, 0.5, 10], rng=0).estimate
    array([3, 2, 1])
    """
    eps = fraction(eps, "eps")
    delta = fraction(delta, "delta")
    rng = generator(rng)
    radii = _checked_radii(radii)
    with Run(workers, progress, max_queries) as run, guessing(check, radii.min(initial=np.inf)):
        largest = radii.max(initial=0)
        given = as_input(X, metric, "mis", radius=largest, batched=batched, weight=weight)
        graph = graph_of(given, memory)
        widened = [undo_rounding(radius, given.metric) for radius in radii]
        distinct, inverse = np.unique(widened, return_inverse=True)
        ids = order_or_keep(graph, order, keep, rng, run)
        data = open_graph(graph, ids, memory, run)

        def estimate(data: EngineData, delta: float) -> list[SizeEstimate]:
            """The sizes at the distinct radii. Each gets an equal part of the remaining budget."""
            if len(distinct) and isinstance(data, Source) and has_cells(data, distinct[0]):
                radius_bands = CellLayout.bands(distinct)
            else:
                radius_bands = _density_bands(data, ids, distinct, run)
            seeds = rng.integers(2**63, size=len(radius_bands))
            sizes: list[SizeEstimate] = []
            for band, band_rng in zip(radius_bands, map(np.random.default_rng, seeds), strict=True):
                for engine in make_engines(data, ids, band, run):
                    goals = [within(eps)] * engine.radius_mask.bit_length()
                    with run.capped(run.queries_left * len(goals) // (len(distinct) - len(sizes))):
                        sizes += Estimator(delta, band_rng, run).sizes(engine, goals)
            return sizes

        sizes = within_few_passes(estimate, data, keep, delta, run)
    sizes = [sizes[k] for k in inverse]
    return MISCurve(
        radii=radii,
        estimate=np.array([size.estimate for size in sizes], np.int64),
        lower=np.array([size.lower for size in sizes], np.int64),
        upper=np.array([size.upper for size in sizes], np.int64),
        exact=np.array([size.exact for size in sizes], bool),
        converged=np.array([size.done for size in sizes], bool),
        queries=run.queries,
        order=graph._nodes.to_labels(ids),
        passes=run.passes,
    )


def _density_bands(data: EngineData, order: Indices, radii: Floats, run: Run) -> list[Floats]:
    """Split the radii into bands of like MIS size, so that each can have its own prefilter.

    The sizes are guessed from a greedy pilot on the first `4 sqrt(n)` items. Over a wide range of
    radii, this gains 1.4 times.
    """
    pilot = order[: 4 * math.isqrt(len(order))]
    uses_prefilter = isinstance(data, Source) and not data.interpreted and len(order) >= 4096
    affordable = run.queries_left >= len(radii) * len(pilot) ** 2
    if not (uses_prefilter and affordable) or len(radii) < 3:
        return [radii]
    fractions = []
    for engine in make_engines(data, pilot, radii, run):
        engine.grow(engine.n, run)
        fractions += guessed_fractions(engine, len(order))
    return [radii[band] for band in bands(fractions, _MAX_BAND_RATIO)]


def _checked_radii(radii: Any) -> Floats:
    array = np.array(as_array(radii, "radii"), np.float64)
    if array.ndim != 1:
        raise ValueError(f"radii must have shape (r,), not {array.shape}")
    check_finite(array, "radii")
    if (array < 0).any():
        raise ValueError(f"radii must not be negative, but row {array.argmin()} is {array.min()}")
    return array
