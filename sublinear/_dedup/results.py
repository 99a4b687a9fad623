"""What the deduplication calls return."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._input.data import Input
from sublinear._support import public
from sublinear._support.arrays import Floats, Indices
from sublinear._support.checks import integer
from sublinear._support.display import axes, data_frame, interval
from sublinear._support.run import Run
from sublinear._support.scratch import Scratch


@public
@dataclass(frozen=True, eq=False, repr=False)
class Deduplication:
    """The rows that were kept, and for each of the others, the row that it duplicates.

    Rows are numbered by their position in `X`.

    Attributes
    ----------
    kept, removed : ndarray of int
        The numbers of the kept rows and of the removed rows, ascending.
    mask : ndarray of shape (n,)
        True for each kept row.
    match : ndarray of shape (n,)
        For each row, the nearest row of `against` within the radius, or -1. Of equally near rows,
        it is the first.
    representative : ndarray of shape (n,)
        For each row, the earliest kept row within the radius: itself if it is kept, and -1 if it
        has a match.
    distance : ndarray of shape (n,)
        From each row to its match or representative. For times, in seconds.
    radius : float
        As given. For times, in seconds.
    certain : bool
        True if the result is guaranteed to equal the sequential greedy result. Otherwise it does
        with probability ``1 - delta``, or meets `recall`.
    recall : float or None
        As given. With a recall, `match` and `representative` are the best of the rows found.
    queries : int
        The pairs of items that were evaluated.
    labels : ndarray of shape (n,) or None
        Each row's node, if `X` is a graph with labels.
    passes : int
        The passes over stored rows; 0 for data in memory.
    temp_bytes : int
        The most that temporary files held at once.
    index : pandas.Index or None
        That of `X`, for `to_frame`.
    library : str or None
        That of `X`, if it is "pandas", "polars" or "pyarrow".

    Examples
    --------
    >>> import sublinear as sl
    >>> result = sl.deduplicate([0.0, 0.1, 0.4, 5.0], radius=0.5)
    >>> result
    Deduplication(2 of 4 rows kept, 2 removed within 0.5)
    >>> result.representative
    array([0, 0, 0, 3])
    """

    kept: Indices
    mask: NDArray[np.bool_]
    match: Indices
    representative: Indices
    distance: Floats
    radius: float
    certain: bool
    queries: int
    labels: NDArray[Any] | None = None
    passes: int = 0
    temp_bytes: int = 0
    recall: float | None = None
    index: Any = None
    library: str | None = None

    def __repr__(self) -> str:
        n = len(self.mask)
        n_matched = np.count_nonzero(self.match >= 0)
        removed = f"{n - len(self.kept):,} removed within {self.radius:g}"
        if n_matched:
            removed += f", {n_matched:,} of them for a match"
        if self.recall is not None and not self.certain:
            removed += f", at recall {self.recall:g}"
        return f"Deduplication({len(self.kept):,} of {n:,} rows kept, {removed})"

    @property
    def removed(self) -> Indices:
        """The removed rows, ascending."""
        return np.flatnonzero(~self.mask)

    def groups(self, min_size: int = 1) -> dict[int, Indices]:
        """Group each kept row with the rows that were removed as its duplicates.

        Parameters
        ----------
        min_size : int, default=1
            The smallest group to return. With 2, rows that have no duplicates are left out.

        Returns
        -------
        groups : dict of int to ndarray
            Maps a kept row to that row, followed by its duplicates in ascending order.

        Examples
        --------
        >>> import sublinear as sl
        >>> result = sl.deduplicate([0.0, 0.1, 0.4, 5.0], radius=0.5)
        >>> result.groups()
        {0: array([0, 1, 2]), 3: array([3])}
        """
        return _groups(self.representative, min_size)

    def doubtful(self, count: int = 10) -> np.recarray:
        """List the removed rows that are furthest from the rows that they duplicate.

        If these pairs do not look like duplicates, the radius is too large.

        Parameters
        ----------
        count : int, default=10
            The most rows to list.

        Returns
        -------
        removals : numpy.recarray
            Records of `row`, `match`, `representative` and `distance`, furthest first.

        Examples
        --------
        >>> import sublinear as sl
        >>> result = sl.deduplicate([0.0, 0.1, 0.4, 5.0], radius=0.5)
        >>> result.doubtful().row
        array([2, 1])
        """
        count = integer(count, "count", minimum=0)
        removed = self.removed
        furthest_first = np.argsort(-self.distance[removed], kind="stable")
        rows = removed[furthest_first[:count]]
        columns = [rows, self.match[rows], self.representative[rows], self.distance[rows]]
        fields = [(name, np.int64) for name in ("row", "match", "representative")]
        return np.rec.fromarrays(columns, [*fields, ("distance", np.float64)])

    def to_frame(self, library: str | None = None) -> Any:
        """Tabulate the result, with a line for each row.

        Parameters
        ----------
        library : {"pandas", "polars", "pyarrow"}, optional
            By default that of `X`, or else the first of these that is installed.

        Returns
        -------
        frame : data frame
            The columns are "row", "kept", "match", "representative" and "distance", and "node" if
            there are labels. A pandas frame has the index of `X`.

        Examples
        --------
        >>> import sublinear as sl
        >>> result = sl.deduplicate([0.0, 0.1, 0.4, 5.0], radius=0.5)
        >>> result.to_frame("pandas")
           row   kept  match  representative  distance
        0    0   True     -1               0       0.0
        1    1  False     -1               0       0.1
        2    2  False     -1               0       0.4
        3    3   True     -1               3       0.0
        """
        columns: dict[str, Any] = {
            "row": np.arange(len(self.mask)),
            "node": self.labels,
            "kept": self.mask,
            "match": self.match,
            "representative": self.representative,
            "distance": self.distance,
        }
        return data_frame(columns, library or self.library, self.index)

    def plot(self, ax: Any = None) -> Any:
        """Draw a histogram of the removed rows' distances.

        High bars next to the radius mean that the result is sensitive to the choice of radius.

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
        >>> result = sl.deduplicate([0.0, 0.1, 0.4, 5.0], radius=0.5)
        >>> result.plot().get_title()
        '2 of 4 rows removed'
        """
        ax = axes(ax)
        matched = self.match >= 0
        masks = {"to a kept row": ~self.mask & ~matched, "to a match": matched}
        distances = {label: self.distance[mask] for label, mask in masks.items() if mask.any()}
        if distances:
            span = (0, self.radius or 1.0)
            values = list(distances.values())
            ax.hist(values, bins=40, range=span, stacked=True, label=list(distances))
        ax.axvline(self.radius, color="black", linestyle=":", label="radius")
        ax.set(xlabel="distance", ylabel="removed rows")
        ax.set_title(f"{len(self.mask) - len(self.kept):,} of {len(self.mask):,} rows removed")
        ax.legend()
        return ax


@public
@dataclass(frozen=True, eq=False, repr=False)
class DuplicateEstimate:
    """How many rows `deduplicate` would remove, with a confidence interval.

    Attributes
    ----------
    estimate : int
        The best guess at the count, between `lower` and `upper`.
    share : float
        The estimate as a fraction of the rows.
    lower, upper : int
        With probability ``1 - delta``, they enclose the count.
    n : int
        The number of rows.
    exact : bool
        Whether every row was decided, because that was cheaper than sampling.
    converged : bool
        Whether ``upper - lower <= eps * max(lower, n / 100)``. Only `max_queries` can make it
        False.
    queries : int
        The pairs of items that were evaluated.
    samples : int
        The rows that were sampled.
    passes : int
        The passes over stored rows; 0 for data in memory.
    temp_bytes : int
        The most that temporary files held at once.

    Examples
    --------
    >>> import sublinear as sl
    >>> count = sl.estimate_duplicates([0.0, 0.1, 0.4, 5.0], radius=0.5)
    >>> count.estimate, count.share, count.exact
    (2, 0.5, True)
    """

    estimate: int
    lower: int
    upper: int
    n: int
    exact: bool
    converged: bool
    queries: int
    samples: int
    passes: int = 0
    temp_bytes: int = 0

    @property
    def share(self) -> float:
        """The estimate as a fraction of the rows."""
        return self.estimate / max(self.n, 1)

    def __repr__(self) -> str:
        bounds = interval(self.lower, self.upper, exact=self.exact, converged=self.converged)
        count = f"{self.estimate:,} of {self.n:,} rows would go ({self.share:.1%})"
        return f"DuplicateEstimate({count}, {bounds})"


@public
@dataclass(frozen=True, eq=False, repr=False)
class DuplicateClusters:
    """The connected components of the graph that joins all rows within the radius.

    Rows are numbered by their position in `X`. The summary shows the largest cluster, since at a
    wide radius, chains of near-duplicates can link most of the rows.

    Attributes
    ----------
    cluster : ndarray of shape (n,)
        For each row, the smallest row number in its cluster.
    n_clusters : int
        The number of clusters. A row without duplicates is a cluster of its own.
    size : ndarray of shape (n,)
        For each row, the number of rows in its cluster.
    radius : float
        As given. For times, in seconds.
    certain : bool
        True if the clusters are guaranteed to be the components. Otherwise they are with
        probability ``1 - delta``, or meet `recall`, and an error can only split a component.
    queries : int
        The pairs of items that were evaluated.
    recall : float or None
        As given.
    labels : ndarray of shape (n,) or None
        Each row's node, if `X` is a graph with labels.
    passes : int
        The passes over stored rows; 0 for data in memory.
    temp_bytes : int
        The most that temporary files held at once.
    index : pandas.Index or None
        That of `X`, for `to_frame`.
    library : str or None
        That of `X`, if it is "pandas", "polars" or "pyarrow".

    Examples
    --------
    >>> import sublinear as sl
    >>> clusters = sl.cluster_duplicates([0.0, 5.0, 0.4, 0.8], radius=0.5)
    >>> clusters
    DuplicateClusters(4 rows in 2 clusters within 0.5; the largest has 3 rows, 75.0%)
    >>> clusters.size
    array([3, 1, 3, 3])
    """

    cluster: Indices
    radius: float
    certain: bool
    queries: int
    recall: float | None = None
    labels: NDArray[Any] | None = None
    passes: int = 0
    temp_bytes: int = 0
    index: Any = None
    library: str | None = None

    def __repr__(self) -> str:
        n = len(self.cluster)
        largest = int(self.size.max(initial=0))
        found = f"{_count(n, 'row')} in {_count(self.n_clusters, 'cluster')} within {self.radius:g}"
        if self.recall is not None and not self.certain:
            found += f", at recall {self.recall:g}"
        share = largest / max(n, 1)
        return f"DuplicateClusters({found}; the largest has {_count(largest, 'row')}, {share:.1%})"

    @property
    def n_clusters(self) -> int:
        """The number of clusters."""
        return int(np.count_nonzero(self.cluster == np.arange(len(self.cluster))))

    @property
    def size(self) -> Indices:
        """For each row, the number of rows in its cluster."""
        return np.bincount(self.cluster)[self.cluster]

    def groups(self, min_size: int = 1) -> dict[int, Indices]:
        """List the rows of each cluster.

        Parameters
        ----------
        min_size : int, default=1
            The smallest cluster to return. With 2, rows that have no duplicates are left out.

        Returns
        -------
        groups : dict of int to ndarray
            Maps a cluster's smallest row to all its rows, ascending.

        Examples
        --------
        >>> import sublinear as sl
        >>> sl.cluster_duplicates([0.0, 5.0, 0.4, 0.8], radius=0.5).groups()
        {0: array([0, 2, 3]), 1: array([1])}
        """
        return _groups(self.cluster, min_size)

    def to_frame(self, library: str | None = None) -> Any:
        """Tabulate the result, with a line for each row.

        Parameters
        ----------
        library : {"pandas", "polars", "pyarrow"}, optional
            By default that of `X`, or else the first of these that is installed.

        Returns
        -------
        frame : data frame
            The columns are "row", "cluster" and "size", and "node" if there are labels. A pandas
            frame has the index of `X`.

        Examples
        --------
        >>> import sublinear as sl
        >>> sl.cluster_duplicates([0.0, 5.0, 0.4], radius=0.5).to_frame("pandas")
           row  cluster  size
        0    0        0     2
        1    1        1     1
        2    2        0     2
        """
        columns: dict[str, Any] = {
            "row": np.arange(len(self.cluster)),
            "node": self.labels,
            "cluster": self.cluster,
            "size": self.size,
        }
        return data_frame(columns, library or self.library, self.index)


def shared_fields(given: Input, recall: Any, scratch: Scratch, run: Run) -> dict[str, Any]:
    """The fields that a `Deduplication` and `DuplicateClusters` take from their call."""
    rows = given.rows
    return {
        "radius": given.radius.value / given.radius.ticks_per_second,
        "queries": run.queries,
        "recall": None if recall is None else float(recall),
        "labels": None if rows.labels is None else rows.to_labels(np.arange(rows.n)),
        "passes": run.passes,
        "temp_bytes": scratch.peak_file_bytes,
        "index": given.index,
        "library": given.library,
    }


def _count(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def _groups(representative: Indices, min_size: int) -> dict[int, Indices]:
    """Map each representative to itself and then the other rows that it represents; -1 is none."""
    min_size = integer(min_size, "min_size", minimum=1)
    rows = np.flatnonzero(representative >= 0)
    sizes = np.bincount(representative[rows], minlength=len(representative))
    is_large = sizes >= min_size
    rows = rows[is_large[representative[rows]]]
    rows = rows[np.lexsort((representative[rows] != rows, representative[rows]))]
    firsts = np.flatnonzero(is_large)
    ends = np.cumsum(sizes[firsts])
    starts = ends - sizes[firsts]
    spans = zip(firsts.tolist(), starts.tolist(), ends.tolist(), strict=True)
    return {row: rows[start:end] for row, start, end in spans}
