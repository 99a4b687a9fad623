"""What the forest calls return."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._support import public
from sublinear._support.arrays import Floats
from sublinear._support.display import axes, data_frame, format_cost

from .levels import Level

_MANY_EDGES = 2000  # a forest with more edges is drawn with thinner lines


class _Bounded:
    """Raises `terminal_lower` to `lower`. Pickles of version 1 do not have the field at all."""

    def __post_init__(self) -> None:
        fields = vars(self)
        fields["terminal_lower"] = max(fields.get("terminal_lower", 0.0), fields["lower"])

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()


@public
@dataclass(frozen=True, eq=False, repr=False)
class SteinerForest(_Bounded):
    """A forest that connects all the demands, with ``lower <= optimum <= cost <= 2 * lower``.

    Attributes
    ----------
    edges : ndarray of shape (e, 2)
        The ends of each edge, as row numbers or node labels. On a graph, they are in the direction
        in which the edge is stored. Existing links are not included, here or in any cost.
    keys : ndarray of shape (e,) or None
        Which of its parallel edges each is: its key in a networkx multigraph, or its index in
        igraph or rustworkx.
    lengths : ndarray of shape (e,)
        The length of each edge.
    cost : float
        The sum of the lengths.
    lower : float
        A lower bound on the optimum, whose edges may meet at points that are not terminals.
    terminal_lower : float
        A lower bound on any forest whose edges join terminals only. On a graph, it is `lower`.
    optimal : bool
        Whether `lower` proves that no forest is cheaper.
    queries : int
        The pairs of items that were evaluated.
    segments : ndarray of shape (e, 2, 2) or None
        The x and y of each edge's ends, if the points have two coordinates.
    terminals : ndarray of shape (t,) or None
        The nodes in `pairs` or `groups`, even those that need no edge. None in older pickles.
    library : str or None
        That of `X`, if it is "pandas", "polars" or "pyarrow".

    Examples
    --------
    >>> import sublinear as sl
    >>> X = [[0, 0], [3, 4], [100, 0], [100, 1]]
    >>> forest = sl.steiner_forest(X, pairs=[(0, 1), (2, 3)])
    >>> sorted(forest.lengths.tolist())
    [1.0, 5.0]
    >>> forest.lower <= forest.cost <= 2 * forest.lower
    True
    """

    edges: NDArray[Any]
    lengths: Floats
    cost: float
    lower: float
    queries: int
    segments: Floats | None = None
    terminal_lower: float = 0.0
    keys: NDArray[Any] | None = None
    terminals: NDArray[Any] | None = None
    library: str | None = None

    @property
    def optimal(self) -> bool:
        """Whether `lower` proves that no forest is cheaper."""
        return self.cost <= self.lower

    def __repr__(self) -> str:
        bound = "proved optimal" if self.optimal else f"optimum at least {format_cost(self.lower)}"
        if self.lower < self.terminal_lower:
            attained = self.cost <= self.terminal_lower
            bound += f", {'optimal' if attained else format_cost(self.terminal_lower)} on terminals"
        return f"SteinerForest({len(self.edges):,} edges, cost {format_cost(self.cost)}, {bound})"

    def to_frame(self, library: str | None = None) -> Any:
        """Tabulate the forest, with a line for each edge.

        Parameters
        ----------
        library : {"pandas", "polars", "pyarrow"}, optional
            By default that of `X`, or else the first of these that is installed.

        Returns
        -------
        frame : data frame
            The columns are "source", "target" and "length", and "key" if there are `keys`.

        Examples
        --------
        >>> import sublinear as sl
        >>> sl.steiner_forest([[0, 0], [3, 4], [9, 9]], pairs=[(0, 1)]).to_frame("pandas")
           source  target  length
        0       0       1     5.0
        """
        source, target = self.edges.T
        columns = {"source": source, "target": target, "key": self.keys, "length": self.lengths}
        return data_frame(columns, library or self.library)

    def to_networkx(self, graph: Any = None) -> Any:
        """The forest as a networkx graph.

        Parameters
        ----------
        graph : networkx.Graph, optional
            The graph on which the forest was built.

        Returns
        -------
        forest : networkx.Graph
            A copy of the forest's part of `graph`: of the same class, with the same attributes,
            directions and keys. Without `graph`, a plain graph whose "weight" is each length.
            Every terminal is a node, even if the forest has no edge at it.

        Examples
        --------
        >>> import networkx as nx
        >>> import sublinear as sl
        >>> roads = nx.MultiGraph()
        >>> _ = roads.add_edge("a", "b", key="old", weight=3)
        >>> _ = roads.add_edge("a", "b", key="new", weight=2)
        >>> forest = sl.steiner_forest(roads, [("a", "b")]).to_networkx(roads)
        >>> list(forest.edges(keys=True, data="weight"))
        [('a', 'b', 'new', 2)]
        """
        import networkx

        columns = self.edges.T.tolist()
        terminals = [] if self.terminals is None else self.terminals.tolist()
        if graph is None:
            forest = networkx.Graph()
            forest.add_nodes_from(terminals)
            forest.add_weighted_edges_from(zip(*columns, self.lengths.tolist(), strict=True))
            return forest
        if not isinstance(graph, networkx.Graph):
            raise TypeError(
                f"graph must be a networkx graph, not {type(graph).__name__}: leave it out, or "
                "select the edges by the forest's keys"
            )
        if graph.is_multigraph():
            columns.append([None] * len(self.edges) if self.keys is None else self.keys.tolist())
        edges = list(zip(*columns, strict=True))
        fix = "give the graph that the forest was built on"
        for edge in edges:
            if edge not in graph.edges or edge[-1] is None:
                raise ValueError(f"graph has no edge {edge!r}: {fix}")
        for node in terminals:
            if node not in graph:
                raise ValueError(f"graph has no node {node!r}: {fix}")
        forest = graph.edge_subgraph(edges).copy()
        forest.add_nodes_from((node, graph.nodes[node]) for node in terminals)
        return forest

    def plot(self, ax: Any = None) -> Any:
        """Draw a forest of points with two coordinates.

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
        >>> X = [[0, 0], [3, 4], [100, 0], [100, 1]]
        >>> forest = sl.steiner_forest(X, pairs=[(0, 1), (2, 3)])
        >>> ax = forest.plot()
        """
        if self.segments is None:
            raise ValueError("only a forest of points with two coordinates can be plotted")
        ax = axes(ax)
        from matplotlib.collections import LineCollection

        thin = len(self.segments) > _MANY_EDGES
        ax.add_collection(LineCollection(self.segments, linewidths=0.4 if thin else 1.0))
        x, y = self.segments.reshape(-1, 2).T
        ax.scatter(x, y, s=0.2 if thin else 6, c="black", linewidths=0)
        bound = f"optimum at least {format_cost(self.lower)}"
        ax.set(aspect="equal", title=f"cost {format_cost(self.cost)}\n{bound}")
        return ax


@public
@dataclass(frozen=True, eq=False, repr=False)
class ForestEstimate(_Bounded):
    """Bounds on the least cost of connecting the demands, and an estimate of it.

    All the bounds hold together with probability ``1 - delta``.

    Attributes
    ----------
    estimate : float
        A guess at the cost of a good forest on the terminals, between `terminal_lower` and `upper`.
        Its accuracy is measured, not proved.
    lower, upper : float
        They enclose the optimum, whose edges may meet at points that are not terminals.
    terminal_lower : float
        With `upper`, it encloses the best forest whose edges join terminals only.
    built : bool
        Whether a forest was built. Its cost is then `estimate` and `upper`, and the bounds cannot
        fail.
    optimal : bool
        Whether a forest was built, and `lower` proves that none is cheaper.
    levels : tuple of Level
        The radii at which the size of an independent set was estimated, ascending.
    shares : ndarray
        For each level, the fraction of the estimate that is spent between its radius and the next.
        The first includes all below it.
    converged : bool
        False if `max_queries`, or the number of all pairs under a function, cut the work short.
    queries : int
        The pairs of items that were evaluated.

    Examples
    --------
    >>> import sublinear as sl
    >>> X = [[0, 0], [3, 4], [100, 0], [100, 1]]
    >>> cost = sl.estimate_steiner_forest(X, pairs=[(0, 1), (2, 3)], rng=0)
    >>> cost.estimate, cost.built
    (6.0, True)
    """

    estimate: float
    lower: float
    upper: float
    queries: int
    levels: tuple[Level, ...]
    shares: Floats
    built: bool
    converged: bool
    terminal_lower: float = 0.0

    @property
    def optimal(self) -> bool:
        """Whether `estimate` is the cost of a built forest, and `lower` proves none cheaper."""
        return self.built and self.upper <= self.lower

    def __repr__(self) -> str:
        how = "built" if self.built else "sampled"
        if not self.converged:
            how += ", not converged"
        bounds = f"optimum {format_cost(self.lower)} to {format_cost(self.upper)}"
        if self.lower < self.terminal_lower:
            bounds += f", from {format_cost(self.terminal_lower)} on terminals"
        if self.optimal:
            bounds = "proved optimal"
        estimate = format_cost(self.estimate)
        return f"ForestEstimate({estimate}, {bounds}, {how}, {self.queries:,} queries)"

    def plot(self, ax: Any = None) -> Any:
        """Draw each level's share of the estimate.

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
        >>> X = [[0, 0], [3, 4], [100, 0], [100, 1]]
        >>> cost = sl.estimate_steiner_forest(X, pairs=[(0, 1), (2, 3)], rng=0)
        >>> ax = cost.plot()
        """
        ax = axes(ax)
        radii = np.array([level.radius for level in self.levels])
        if len(radii):
            next_radii = np.append(radii[1:], 2 * radii[-1])
            # The levels are unevenly spaced, so a share is a bar's area, and not its height.
            heights = self.shares / np.log2(next_radii / radii)
            widths = next_radii - radii
            ax.bar(radii, heights, widths, align="edge", edgecolor="white", linewidth=0.5)
            ax.set_xscale("log")
        ax.set(xlabel="radius of the level", ylabel="share of the cost, per doubling")
        bounds = f"optimum {format_cost(self.lower)} to {format_cost(self.upper)}"
        ax.set_title(f"cost about {format_cost(self.estimate)}\n{bounds}")
        return ax
