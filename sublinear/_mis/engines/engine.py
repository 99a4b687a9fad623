"""What estimators need of a graph and an order: a greedy prefix, and an oracle for the rest."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from sublinear._scan.protocols import NO_WITNESSES, Witnesses
from sublinear._support.arrays import Indices, Masks
from sublinear._support.run import Run
from sublinear_kernels.mis.oracle import Memo


class Costs(NamedTuple):
    """Modelled costs in any one unit. They steer the estimator, and bear on no guarantee."""

    vertex: float  # of extending the prefix by one vertex, on average over the rest
    sample: float  # of asking the oracle about one vertex
    setup: float  # of asking it at all


class DedupOptions(NamedTuple):
    """What deduplication adds to the plain greedy."""

    reference_ids: Indices = np.empty(
        0, np.int64
    )  # items outside the order, which are members regardless
    within: bool = True  # whether the order's own members remove anything
    witnesses: Witnesses = NO_WITNESSES


PLAIN = DedupOptions()


class Engine(ABC):
    """The greedy MIS of `order`, at each of up to 32 radii. Vertices are named by rank.

    The memo only ever holds facts, so any call may be interrupted and the engine used again.
    """

    streamed = False  # whether each round of scans is a pass over stored data
    max_members = math.inf  # the members that the prefix may have
    growth_factor = (
        2.0  # by which to grow the prefix on the way to an exact answer, before looking again
    )
    expensive_metric = False  # whether a pair is so dear that none should be asked twice
    in_queries = True  # whether the unit of `costs` is a query

    def __init__(self, order: Indices, radii: int = 1, options: DedupOptions = PLAIN) -> None:
        self.reference_ids, self.within, self.witnesses = options
        self.order, self.n = order, len(order)
        self.live = (1 << radii) - 1  # the radii that this engine works on
        self.memo = Memo(np.full(self.n, self.live, np.uint32), np.zeros(self.n, np.uint32))
        self.prefix = 0  # all ranks below it are settled

    def narrow(self, live: int) -> Self:
        """An engine for some of the radii, with the same memo and a prefix of its own."""
        other = copy.copy(self)
        other.live = live
        return other

    def unknown(self, ranks: Indices | slice) -> Masks:
        """The live radii at which each rank is not yet settled."""
        return self.memo.maybe[ranks] & ~self.memo.sure[ranks] & np.uint32(self.live)

    def uncovered_fraction(self, radii: int) -> float:
        """Of the last quarter of the prefix, about the share that joined at any of `radii`."""
        window = self.memo.sure[max(self.prefix - self.prefix // 4 - 1, 0) : self.prefix]
        return (np.count_nonzero(window & np.uint32(radii)) + 0.5) / (len(window) + 0.5)

    @property
    def passes(self) -> int:
        """The passes made over stored data."""
        return 0

    def prefix_for(self, questions: int) -> int:
        """The prefix that is worth having for this many questions to the oracle."""
        return 0

    def extend_prefix(self, joined: Masks) -> None:
        """Record the radii at which each of the next ranks is a member, for all radii at once."""
        for array in self.memo:
            array[self.prefix : self.prefix + len(joined)] = joined
        self.prefix += len(joined)

    @abstractmethod
    def grow(self, end: int, run: Run) -> None:
        """Extend the prefix to rank `end`."""

    @abstractmethod
    def resolve(
        self, ranks: Indices, asked: Masks, run: Run, enough: Callable[[], bool] | None = None
    ) -> None:
        """Settle distinct, ascending ranks at the radii `asked`, or stop once there is `enough`.

        With `enough`, the engine may also give up on an order whose chains are very long.
        """

    @abstractmethod
    def costs(self, members: int, uncovered_fraction: float, more: float) -> Costs:
        """Costs at one radius, if the prefix has `members` and leaves this share of the other
        vertices without a neighbour in it, and `more` members are to come."""
