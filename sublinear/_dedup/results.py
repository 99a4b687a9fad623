"""What the deduplication calls return."""

from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._support import plots
from sublinear._support.arrays import Floats, Indices
from sublinear._support.checks import whole
from sublinear._support.formatting import interval
from sublinear._support.public import public


@public
@dataclass(frozen=True, eq=False, repr=False)
class Deduplication:
    """Which rows stay, and for each of the others, the row that it duplicates.

    All arrays but `kept` have one entry for each row of `X`.
    """

    kept: Indices  # ascending
    mask: NDArray[np.bool_]  # True if kept
    match: Indices  # the first row of `against` within the radius, or -1
    representative: Indices  # the earliest kept row within it: itself if kept, -1 if matched
    distance: Floats  # to the match or the representative
    radius: float
    certain: bool  # False if hashing was used: it is then right with probability 1 - delta
    queries: int
    labels: NDArray[Any] | None = None  # each row's node, if `X` is a graph with labels
    passes: int = 0  # over stored data
    temp_bytes: int = 0  # the most that temporary files held at once

    def __repr__(self) -> str:
        n, matched = len(self.mask), int(np.count_nonzero(self.match >= 0))
        gone = f"{n - len(self.kept):,} removed within {self.radius:g}"
        gone += f", {matched:,} of them for a match" if matched else ""
        return f"Deduplication({len(self.kept):,} of {n:,} rows kept, {gone})"

    @property
    def removed(self) -> Indices:
        """The rows that go, ascending."""
        return np.flatnonzero(~self.mask)

    def groups(self, min_size: int = 1) -> dict[int, Indices]:
        """Each kept row's group: itself, and then the rows that it stands for, ascending.

        With `min_size=2`, only the rows that have a duplicate.
        """
        rows = np.flatnonzero(self.representative >= 0)
        sizes = np.bincount(self.representative[rows], minlength=len(self.mask))
        wanted = sizes >= whole(min_size, "min_size", least=1)
        rows = rows[wanted[self.representative[rows]]]
        rows = rows[np.lexsort((~self.mask[rows], self.representative[rows]))]
        leaders = np.flatnonzero(wanted)
        ends = np.cumsum(sizes[leaders])
        spans = zip(leaders.tolist(), (ends - sizes[leaders]).tolist(), ends.tolist(), strict=True)
        return {leader: rows[start:end] for leader, start, end in spans}

    def doubtful(self, count: int = 10) -> np.recarray:
        """The removed rows that are furthest from what they duplicate, furthest first.

        Each record has the `row`, its `match`, its `representative` and the `distance`.
        """
        rows = self.removed
        rows = rows[
            np.argsort(-self.distance[rows], kind="stable")[: whole(count, "count", least=0)]
        ]
        columns = rows, self.match[rows], self.representative[rows], self.distance[rows]
        fields = [(name, np.int64) for name in ("row", "match", "representative")]
        return np.rec.fromarrays(columns, [*fields, ("distance", np.float64)])

    def to_frame(self, library: str | None = None) -> Any:
        """A line for each row, in "pandas", "polars" or "pyarrow": by default, the first found."""
        import narwhals

        libraries = ("pandas", "polars", "pyarrow")
        if library not in (None, *libraries):
            raise ValueError(f"library must be one of {libraries}, not {library!r}")
        found: Any = next(filter(find_spec, [library] if library else libraries), None)
        if found is None:
            raise ImportError(
                f"to_frame() needs {library or 'pandas, polars or pyarrow'}: install it"
            )
        columns: dict[str, Any] = {"row": np.arange(len(self.mask))}
        columns |= {} if self.labels is None else {"node": self.labels}
        columns |= {"kept": self.mask, "match": self.match, "representative": self.representative}
        return narwhals.from_dict(columns | {"distance": self.distance}, backend=found).to_native()

    def plot(self, ax: Any = None) -> Any:
        """Draw the distances of the removed rows. Returns the matplotlib axes."""
        return plots.removals(self, ax)


@public
@dataclass(frozen=True, eq=False, repr=False)
class DuplicateEstimate:
    """How many of `n` rows `deduplicate` removes.

    With probability `1 - delta` the count lies from `lower` to `upper`. If `converged`, then
    `upper - lower <= eps * max(lower, n / 100)`. If `exact`, every row was looked at.
    """

    estimate: int
    lower: int
    upper: int
    n: int
    exact: bool
    converged: bool
    queries: int
    samples: int
    passes: int = 0  # over stored data
    temp_bytes: int = 0  # the most that temporary files held at once

    @property
    def share(self) -> float:
        """The estimate, as a share of the rows."""
        return self.estimate / max(self.n, 1)

    def __repr__(self) -> str:
        bounds = interval(self.lower, self.upper, exact=self.exact, converged=self.converged)
        count = f"{self.estimate:,} of {self.n:,} rows would go ({self.share:.1%})"
        return f"DuplicateEstimate({count}, {bounds})"
