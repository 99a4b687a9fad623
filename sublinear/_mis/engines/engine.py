"""The interface between the estimator and a graph: a greedy prefix, and an oracle for the rest.

An engine works on one order of the vertices. `grow` runs the greedy MIS on a prefix of that order,
as in lines 6 to 12 of the paper's Algorithm 4. `resolve` decides single vertices beyond the prefix,
as Algorithms 1 and 2 do. Both write their answers into one memo.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from sublinear._scan.layouts import Layout
from sublinear._scan.protocols import Costs, Traits
from sublinear._support.arrays import Indices, Masks
from sublinear._support.permutations import Order, OrderLike, ranks_by_item
from sublinear._support.run import Run
from sublinear_kernels.structures.witnesses import NO_WITNESSES, Witnesses

from .memo import RankMemo

Enough = Callable[[], bool]  # tells whether the answers so far suffice


class EngineOptions(NamedTuple):
    """What deduplication adds to the plain greedy MIS, and how items in memory are searched."""

    reference_ids: Indices = np.empty(0, np.int64)  # not in the order, and always members
    within: bool = True  # whether members of the order also remove their neighbours
    witnesses: Witnesses = NO_WITNESSES
    layout: Layout | None = None  # by default, it is tuned on a sample
    rng: np.random.Generator | None = None  # if given, LSH may draw its hash functions from it
    alpha: float = 0.0  # the probability with which LSH may miss a given pair


PLAIN = EngineOptions()


class Engine(ABC):
    """The greedy MIS of `order`, at each of up to 32 radii. Vertices are named by rank.

    The memo holds only final answers, so any call may be interrupted and the engine used again.
    """

    traits = Traits(constant_time=True)
    max_members = math.inf  # the most members of the prefix that fit in memory
    expected_draws = 0  # a hint from the estimator: how many ranks it may ask `resolve` about

    def __init__(self, order: OrderLike, n_radii: int = 1, options: EngineOptions = PLAIN) -> None:
        self.reference_ids = options.reference_ids
        self.within = options.within
        self.witnesses = options.witnesses
        self.order = Order(order)
        self.n = len(order)
        self.radius_mask = (1 << n_radii) - 1  # the radii that this engine works on
        # An estimate decides few ranks, and if it makes passes, no index needs the others.
        self.memo = RankMemo(self.n, n_radii, is_sparse=self.traits.in_passes)
        self.prefix = 0  # the length of the prefix: all lower ranks are decided
        self._ranks: NDArray[Any] | None = None

    def ranks(self, run: Run) -> NDArray[Any]:
        """The inverse of the order, which must hold all the items."""
        if self._ranks is None:
            self._ranks = ranks_by_item(self.order[:], self.n, run)
        return self._ranks

    def narrow(self, radius_mask: int) -> Self:
        """An engine for the radii in `radius_mask`, with the same memo and its own prefix."""
        narrowed = copy.copy(self)
        narrowed.radius_mask = radius_mask
        return narrowed

    def unknown(self, ranks: Indices | slice) -> Masks:
        """For each rank, the engine's radii at which it is undecided."""
        return self.memo.maybe[ranks] & ~self.memo.sure[ranks] & np.uint32(self.radius_mask)

    def uncovered_fraction(self, radii: int) -> float:
        """The fraction of the prefix's last quarter that joined at any radius in the mask `radii`.

        In a random order, this estimates the fraction of the later vertices that have no neighbour
        among the members so far. Half a member is added, so that the result is never zero.
        """
        start = max(self.prefix - self.prefix // 4 - 1, 0)
        window = self.memo.sure[start : self.prefix]
        return (np.count_nonzero(window & np.uint32(radii)) + 0.5) / (len(window) + 0.5)

    def prefix_for(self, n_calls: int) -> int:
        """The length of prefix that is worth building before so many calls of the oracle."""
        return 0

    def _append_to_prefix(self, joined: Masks) -> None:
        """Record the radii at which each of the next ranks joined. At all others it is removed."""
        for masks in self.memo.maybe, self.memo.sure:
            masks[self.prefix : self.prefix + len(joined)] = joined
        self.prefix += len(joined)

    @abstractmethod
    def grow(self, end: int, run: Run) -> None:
        """Extend the prefix to rank `end`."""

    def resolve(self, ranks: Indices, asked: Masks, run: Run, enough: Enough | None = None) -> None:
        """Decide distinct, ascending `ranks` in the memo, each at the radii in its mask `asked`.

        If `enough` is given, the engine may leave ranks undecided: once `enough()` is true, or if
        the recursion gets very deep, as it does on sorted data. An engine that has no oracle
        extends the prefix instead.
        """
        if self.unknown(ranks).any():
            self.grow(int(ranks[-1]) + 1, run)

    @abstractmethod
    def costs(self, n_members: int, uncovered_fraction: float, n_later_members: float) -> Costs:
        """The modelled costs at one radius. `Outlook` describes the arguments."""
