"""Keeps the truncated lists of neighbours that a join or a pass has found for the oracle."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._support.arrays import Indices, Masks

from .protocols import Neighbours


class NeighbourCache:
    """Slot k is for the vertex `ranks[k]`, and `ranks` ascends.

    `lists[k]` holds its first neighbours from rank `start[k]` on that may be members at the radii
    in `asked[k]`. `hits[k]` holds the radii at which each is adjacent, and 0 for an unused entry.
    The last slot is a sentinel, so that a binary search always finds a slot.
    """

    def __init__(self, maybe: Masks, list_length: int) -> None:
        self._maybe = maybe
        self.ranks = np.array([len(maybe)])
        self.start = np.zeros(1, np.int64)
        self.asked = np.zeros(1, np.uint32)
        self.lists: NDArray[Any] = np.zeros((1, list_length), np.int64)
        self.hits = np.zeros((1, list_length), np.uint32)

    def store(
        self, ranks: Indices, start: Indices, asked: Masks, lists: NDArray[np.integer], hits: Masks
    ) -> None:
        """Add lists. They replace any older lists of the same ranks."""
        self.ranks, first = np.unique(np.concatenate([ranks, self.ranks]), return_index=True)
        self.start = np.concatenate([start, self.start])[first]
        self.asked = np.concatenate([asked, self.asked])[first]
        self.lists = np.concatenate([lists, self.lists])[first]
        self.hits = np.concatenate([hits, self.hits])[first]

    def look_up(self, ranks: Indices, start: Indices, pending: Masks) -> Neighbours:
        """Answer as a `RankIndex` does. A request without a usable list stays at its `start`."""
        slots = np.searchsorted(self.ranks, ranks)
        has_list = (self.ranks[slots] == ranks) & (self.start[slots] <= start)
        has_list &= (pending & ~self.asked[slots]) == 0
        lists, hits, end = Neighbours.of_lists(self.lists[slots], self.hits[slots], ranks)
        hits &= self._maybe[lists] & pending[:, None]
        hits[~has_list[:, None] | (lists < start[:, None])] = 0
        return Neighbours(lists, hits, np.where(has_list, np.maximum(end, start), start))
