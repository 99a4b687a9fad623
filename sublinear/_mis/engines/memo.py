"""An engine's memo: for each rank, what is known of its membership."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._support.arrays import Indices, frozen
from sublinear_kernels.mis.oracle import NO_RANK, Memo, Slots, find_slots

_MIN_SLOTS = 256


class RankMemo:
    """`maybe` and `sure` give, by rank, the radii at which a vertex may be a member, and surely is.

    The kernels take them as `by_slot`, and mark in `busy` the slots of the ranks on their stacks.
    If the memo `is_sparse`, only a dense prefix of the ranks are their own slots. The other ranks
    that are in use have theirs in a hash table.
    """

    def __init__(self, n: int, n_radii: int, is_sparse: bool) -> None:
        self.n = n
        self._n_radii = n_radii
        self._allocate(*((0, _MIN_SLOTS) if is_sparse else (n, 0)))
        self._is_sparse = is_sparse

    def _allocate(self, n_dense: int, n_hashed: int) -> None:
        n_slots = n_dense + n_hashed
        self.slots = Slots(n_dense, np.full(n_hashed, NO_RANK), n_used=np.zeros(1, np.int64))
        self.by_slot = Memo(
            maybe=np.full(n_slots, (1 << self._n_radii) - 1, np.uint32),  # as in any index
            sure=np.zeros(n_slots, np.uint8 if self._n_radii == 1 else np.uint32),
        )
        self.busy = np.zeros(n_slots, bool)

    @property
    def maybe(self) -> Any:
        return _ByRank(self, "maybe") if self._is_sparse else self.by_slot.maybe

    @property
    def sure(self) -> Any:
        return _ByRank(self, "sure") if self._is_sparse else self.by_slot.sure

    def reserve(self, n_dense: int = 0, n_new: int = 0) -> None:
        """Give the ranks below `n_dense` their own slots, and make room for `n_new` others."""
        old_dense, keys, n_used = self.slots
        n_keys = int(n_used[0]) + n_new
        if old_dense == self.n or (n_dense <= old_dense and 2 * n_keys <= len(keys)):
            return
        n_dense = max(n_dense, 2 * old_dense) if n_dense > old_dense else old_dense
        n_hashed = max(1 << (4 * n_keys).bit_length(), _MIN_SLOTS)
        old_arrays = *self.by_slot, self.busy
        self._allocate(*((n_dense, n_hashed) if n_dense + 2 * n_hashed < self.n else (self.n, 0)))
        used = np.flatnonzero(keys != NO_RANK)
        slots = self.slots_of(keys[used], claim=True)
        for new, old in zip((*self.by_slot, self.busy), old_arrays, strict=True):
            new[:old_dense] = old[:old_dense]
            new[slots] = old[old_dense + used]

    def slots_of(self, ranks: Indices | slice, claim: bool) -> Indices | slice:
        """Each rank's slot. Without a `claim`, a new rank gets one that has the default values."""
        if isinstance(ranks, slice):
            ranks = slice(*ranks.indices(self.n))
            self.reserve(n_dense=ranks.stop)
            return ranks
        if claim:
            self.reserve(n_new=int(np.count_nonzero(ranks >= self.slots.n_dense)))
        if not len(self.slots.keys):
            return ranks
        slots = np.empty(np.shape(ranks), np.int64)
        find_slots(self.slots, frozen(ranks, np.int64).ravel(), claim, slots.ravel())
        return slots

    def start_stacks(self, roots: Indices) -> None:
        """Mark these ranks as busy, and no others."""
        slots = self.slots_of(roots, claim=True)
        self.busy = np.zeros(len(self.busy), bool)
        self.busy[slots] = True

    def busy_ranks(self) -> Indices:
        """The ranks that are on one of the oracle's stacks, ascending."""
        n_dense, keys, _ = self.slots
        return np.append(np.flatnonzero(self.busy[:n_dense]), np.sort(keys[self.busy[n_dense:]]))

    def counts(self, bit: int) -> tuple[int, int]:
        """How many ranks surely are members at one radius, and how many may be."""
        maybe, sure = self.by_slot
        n_removed = len(maybe) - np.count_nonzero(maybe & bit)
        return int(np.count_nonzero(sure & bit)), int(self.n - n_removed)


class _ByRank:
    """One array of a sparse `RankMemo`, indexed by rank. A slice makes its ranks dense."""

    def __init__(self, memo: RankMemo, name: str) -> None:
        self._memo = memo
        self._name = name

    def __len__(self) -> int:
        return self._memo.n

    def __getitem__(self, ranks: Indices | slice) -> NDArray[Any]:
        slots = self._memo.slots_of(ranks, claim=False)  # which may replace the arrays
        return getattr(self._memo.by_slot, self._name)[slots]

    def __setitem__(self, ranks: Indices | slice, masks: Any) -> None:
        slots = self._memo.slots_of(ranks, claim=True)
        getattr(self._memo.by_slot, self._name)[slots] = masks
