"""What the forest calls return."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from sublinear._support import plots
from sublinear._support.arrays import Floats
from sublinear._support.formatting import amount
from sublinear._support.public import public

from .levels import Level


class _Bounded:
    """`terminal_lower` is at least `lower`, which stands in where it is not given or pickled."""

    def __post_init__(self) -> None:
        fields = vars(self)
        fields["terminal_lower"] = max(fields.get("terminal_lower", 0.0), fields["lower"])

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()


@public
@dataclass(frozen=True, eq=False, repr=False)
class SteinerForest(_Bounded):
    """A forest that connects all the pairs. `lower <= optimum <= cost <= 2 * lower`.

    No forest whose edges join terminals only costs less than `terminal_lower`. On a graph, where
    any edge may be used, that is `lower` again.
    """

    edges: NDArray[Any]  # (e, 2) row numbers, or node labels
    lengths: Floats
    cost: float
    lower: float
    queries: int
    segments: Floats | None = None  # (e, 2, 2) the edges' x and y, if the points are planar
    terminal_lower: float = 0.0

    @property
    def optimal(self) -> bool:
        """Whether `lower` proves that no forest is cheaper."""
        return self.cost <= self.lower

    def __repr__(self) -> str:
        bound = "proved optimal" if self.optimal else f"optimum at least {amount(self.lower)}"
        if self.lower < self.terminal_lower:
            best = self.cost <= self.terminal_lower
            bound += f", {'optimal' if best else amount(self.terminal_lower)} on terminals"
        return f"SteinerForest({len(self.edges):,} edges, cost {amount(self.cost)}, {bound})"

    def plot(self, ax: Any = None) -> Any:
        """Draw a forest of points in the plane, or of places. Returns the matplotlib axes."""
        return plots.forest(self, ax)


@public
@dataclass(frozen=True, eq=False, repr=False)
class ForestEstimate(_Bounded):
    """With probability `1 - delta`, `lower <= optimum <= upper`, and the best forest whose edges
    join terminals only costs between `terminal_lower` and `upper`.

    `estimate` is a guess at the cost of a good forest on the terminals. If one was `built`, it
    is that forest's cost, and the bounds are certain. `shares[i]` is the part of the estimate
    that is spent between the radius of `levels[i]` and the next.
    """

    estimate: float
    lower: float
    upper: float
    queries: int
    levels: tuple[Level, ...]
    shares: Floats
    built: bool
    converged: bool  # False if `max_queries` cut the work short
    terminal_lower: float = 0.0

    @property
    def optimal(self) -> bool:
        """Whether `estimate` is the cost of a built forest, and `lower` proves none cheaper."""
        return self.built and self.upper <= self.lower

    def __repr__(self) -> str:
        how = ("built" if self.built else "sampled") + ("" if self.converged else ", not converged")
        bounds = f"optimum {amount(self.lower)} to {amount(self.upper)}"
        if self.lower < self.terminal_lower:
            bounds += f", from {amount(self.terminal_lower)} on terminals"
        bounds = "proved optimal" if self.optimal else bounds
        return f"ForestEstimate({amount(self.estimate)}, {bounds}, {how}, {self.queries:,} queries)"

    def plot(self, ax: Any = None) -> Any:
        """Draw each level's share of the estimate. Returns the matplotlib axes."""
        return plots.levels(self, ax)
