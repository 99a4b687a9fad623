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
from sublinear._support.arrays import Indices, Masks, frozen
from sublinear._support.permutations import Order, OrderLike, ranks_by_item
from sublinear._support.run import Run
from sublinear_kernels.mis.oracle import NO_RANK, Slots, find_slots
from sublinear_kernels.structures.witnesses import NO_WITNESSES, Witnesses


class EngineOptions(NamedTuple):
    """What deduplication adds to the plain greedy MIS, and how items in memory are searched."""

    reference_ids: Indices = np.empty(0, np.int64)  # not in the order, and always members
    within: bool = True  # whether members of the order also remove their neighbours
    witnesses: Witnesses = NO_WITNESSES
    layout: Layout | None = None  # by default, it is tuned on a sample
    rng: np.random.Generator | None = None  # if given, LSH may draw its hash functions from it
    alpha: float = 0.0  # the probability with which LSH may miss a given pair


PLAIN = EngineOptions()

_MIN_SLOTS = 256


class RankMemo:
    """What is known of each rank: the arrays of the kernels' `Memo`, and `busy` for the oracle.

    If it `is_sparse`, only a dense prefix of the ranks have their own slots. The other ranks that
    are in use have theirs in a hash table, and `maybe` and `sure` are views that find those.
    """

    def __init__(self, n: int, n_radii: int, is_sparse: bool) -> None:
        self._n = n
        self._defaults: list[Any] = [
            np.uint32((1 << n_radii) - 1),  # `maybe` is also an index's `radius_masks`
            np.uint8(0) if n_radii == 1 else np.uint32(0),
            np.False_,
        ]
        self._allocate(*((0, _MIN_SLOTS) if is_sparse else (n, 0)))
        self._is_sparse = is_sparse

    def _allocate(self, n_dense: int, n_hashed: int) -> None:
        self.slots = Slots(n_dense, np.full(n_hashed, NO_RANK), n_used=np.zeros(1, np.int64))
        self.arrays = [np.zeros(n_dense + n_hashed, value.dtype) for value in self._defaults]
        self.arrays[0][:] = self._defaults[0]

    @property
    def maybe(self) -> Any:
        """By rank, the radii at which it may be a member."""
        return _ByRank(self, 0, self._n) if self._is_sparse else self.arrays[0]

    @property
    def sure(self) -> Any:
        """By rank, the radii at which it surely is one."""
        return _ByRank(self, 1, self._n) if self._is_sparse else self.arrays[1]

    def reserve(self, n_dense: int = 0, n_new: int = 0) -> None:
        """Give the ranks below `n_dense` their own slots, and make room for `n_new` others."""
        old_dense, keys, n_used = self.slots
        n_keys = int(n_used[0]) + n_new
        if old_dense == self._n or (n_dense <= old_dense and 2 * n_keys <= len(keys)):
            return
        n_dense = max(n_dense, 2 * old_dense) if n_dense > old_dense else old_dense
        n_hashed = max(1 << (4 * n_keys).bit_length(), _MIN_SLOTS)
        old_arrays = self.arrays
        self._allocate(*((n_dense, n_hashed) if n_dense + 2 * n_hashed < self._n else (self._n, 0)))
        used = np.flatnonzero(keys != NO_RANK)
        slots = self.slots_of(keys[used], claim=True)
        for new, old in zip(self.arrays, old_arrays, strict=True):
            new[:old_dense] = old[:old_dense]
            new[slots] = old[old_dense + used]

    def slots_of(self, ranks: Indices, claim: bool) -> Indices:
        """Each rank's slot. Without a `claim`, a new rank gets one that has the default values."""
        if not len(self.slots.keys):
            return ranks
        slots = np.empty(np.shape(ranks), np.int64)
        find_slots(self.slots, frozen(ranks, np.int64).ravel(), claim, slots.ravel())
        return slots

    def start_stacks(self, roots: Indices) -> None:
        """Mark these ranks as busy, and no others."""
        self.reserve(n_new=len(roots))
        self.arrays[2] = np.zeros(len(self.arrays[2]), bool)
        self.arrays[2][self.slots_of(roots, claim=True)] = True

    def busy_ranks(self) -> Indices:
        """The ranks that are on one of the oracle's stacks, ascending."""
        n_dense, keys, _ = self.slots
        busy = self.arrays[2]
        return np.append(np.flatnonzero(busy[:n_dense]), np.sort(keys[busy[n_dense:]]))

    def counts(self, bit: int) -> tuple[int, int]:
        """How many ranks surely are members at one radius, and how many may be."""
        maybe, sure, _ = self.arrays
        n_removed = len(maybe) - np.count_nonzero(maybe & bit)
        return int(np.count_nonzero(sure & bit)), int(self._n - n_removed)


class _ByRank:
    """One array of a sparse `RankMemo`, indexed by rank. A slice makes its ranks dense."""

    def __init__(self, memo: RankMemo, array: int, n: int) -> None:
        self._memo = memo
        self._array = array
        self._n = n

    def __len__(self) -> int:
        return self._n

    def _slots(self, ranks: Indices | slice, claim: bool) -> Indices | slice:
        if isinstance(ranks, slice):
            ranks = slice(*ranks.indices(self._n))
            self._memo.reserve(n_dense=ranks.stop)
            return ranks
        if claim:
            self._memo.reserve(n_new=int(np.count_nonzero(ranks >= self._memo.slots.n_dense)))
        return self._memo.slots_of(ranks, claim)

    def __getitem__(self, ranks: Indices | slice) -> NDArray[Any]:
        slots = self._slots(ranks, claim=False)
        return self._memo.arrays[self._array][slots]

    def __setitem__(self, ranks: Indices | slice, masks: Any) -> None:
        slots = self._slots(ranks, claim=True)
        self._memo.arrays[self._array][slots] = masks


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

    def resolve(
        self, ranks: Indices, asked: Masks, run: Run, enough: Callable[[], bool] | None = None
    ) -> None:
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
