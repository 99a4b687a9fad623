"""The interfaces through which the greedy MIS and the oracle search for neighbours.

Exact search in memory, LSH and streaming each implement them. An item's id is its number in the
input, and its rank is its position in the greedy order. One search serves several ascending radii,
and a radius mask has bit k set for `radii[k]`.
"""

import math
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from sublinear._support.arrays import Floats, Indices, Masks
from sublinear._support.run import Run

from .costs import Costs, Outlook, Traits

MAX_RADII = 32  # the bits of a radius mask


class TooManyMembers(ValueError):
    """The members of the prefix would exceed the memory budget."""


NO_PARENTS = np.empty(0, np.int64)  # in place of a union-find structure, for a search without one


class Index(Protocol):
    """A growing list of members. Each counts as a neighbour only at the radii in its mask."""

    @property
    def size(self) -> int:
        """The number of members."""

    def add(self, ids: Indices, radius_masks: Masks, run: Run) -> None:
        """Append items, without searching for their neighbours."""

    def add_greedy(self, ids: Indices, pending: Masks, known: Masks, run: Run) -> Masks:
        """Run the greedy MIS on items that have no neighbour in the index, and append its members.

        Returns the `pending` radii at which each item joined. At its `known` radii an item joins
        without a search.
        """

    def uncovered(self, ids: Indices, pending: Masks, start: int, run: Run) -> Masks:
        """The `pending` radii at which each item has no neighbour from position `start` on."""

    def prefetch(self, ids: Indices, run: Run) -> None:
        """A hint that these items will soon be query points, in small batches."""


Members = TypeVar("Members", bound=Index)


class Recursion(NamedTuple, Generic[Members]):
    """The state of the oracle's recursion, for an index that searches ahead. Arrays are by rank."""

    members: Members  # of the prefix
    prefix: int  # the length of the prefix
    sure: Masks  # the radii at which a vertex is known to be a member
    busy: NDArray[np.bool_]  # whether a vertex is on one of the oracle's stacks
    lookahead: int  # how many neighbours of a vertex are worth finding in one search


class Neighbours(NamedTuple):
    """For each query point, a row of its next neighbours in order of rank."""

    ranks: Indices
    hits: Masks  # the radii at which each is adjacent; 0 where there is none
    reached: Indices  # the rank at which its next search should start


class RankIndex(Protocol[Members]):
    """An index of all the items, in which an item's position is its rank."""

    def next_neighbours(
        self, ranks: Indices, start: Indices, pending: Masks, state: Recursion[Members], run: Run
    ) -> Neighbours:
        """For each rank, find the next neighbours that may be members, in `range(start, rank)`."""


class Scanner(Protocol[Members]):
    """Makes the indexes of one input at some ascending radii."""

    radii: Floats
    traits: Traits
    max_members: float = math.inf  # the most members that fit in the memory budget
    search_batch: int  # the most vertices to search for at once

    @property
    def greedy_batch(self) -> int:
        """The most vertices to pass to `add_greedy` at once."""

    def costs(self, outlook: Outlook) -> Costs:
        """The modelled costs of the prefix and of the oracle."""

    def prefix_for(self, n_calls: int) -> int:
        """The length of prefix that is worth building before this many calls of the oracle."""
        return n_calls

    def empty_index(self) -> Members:
        """An index with no members yet."""

    def rank_index(self, order: Indices, maybe: Masks, run: Run) -> RankIndex[Members]:
        """An index of the whole order.

        `maybe` has, by rank, the radii at which a vertex may still be a member. The index sees
        later changes to that array.
        """
