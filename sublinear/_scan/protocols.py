"""What the greedy and the oracle need of any supplier of scans, in memory or streamed.

Items are named by their numbers in the input, and sets of radii by masks.
"""

from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from sublinear._support.arrays import Floats, Indices, Masks
from sublinear._support.run import Run

MOST_RADII = 32  # the bits of a mask


class TooManyMembers(ValueError):
    """The members of the prefix would exceed the memory budget."""


class Witnesses(NamedTuple):
    """By item: the earliest member that removed it, or -1, and how far that is."""

    items: Indices
    distances: Floats

    @classmethod
    def blank(cls, n: int) -> "Witnesses":
        """Room for `n` items. With none, no witness is noted."""
        return cls(np.full(n, -1), np.zeros(n))


NO_WITNESSES = Witnesses.blank(0)


class Index(Protocol):
    """A list of members that grows. Each counts at the radii in its tag."""

    @property
    def size(self) -> int:
        """The number of members."""

    def add(self, ids: Indices, radius_masks: Masks, run: Run) -> None:
        """Append items without a scan."""

    def add_greedy(self, ids: Indices, pending: Masks, known: Masks, run: Run) -> Masks:
        """Run the greedy MIS on items that have no neighbour on the shelf, and append its members.

        Returns the `pending` radii at which each joined. It joins at its `known` ones unasked.
        """

    def uncovered(self, ids: Indices, pending: Masks, start: int, run: Run) -> Masks:
        """The `pending` radii at which each item has no neighbour from place `start` on."""

    def prefetch(self, ids: Indices, run: Run) -> None:
        """A hint that these items are about to be asked about, in small batches."""


Members = TypeVar("Members", bound=Index)


class Recursion(NamedTuple, Generic[Members]):
    """Where the oracle stands, for a shelf that looks ahead. The arrays are by rank."""

    members: Members  # of the prefix
    prefix: int
    sure: Masks
    busy: NDArray[np.bool_]  # on a stack
    lookahead: int  # the neighbours that are worth finding at once


class Neighbours(NamedTuple):
    """For each asker, a row of its next neighbours, and the rank that its search has reached."""

    ranks: Indices
    hits: Masks  # the radii at which each is adjacent; 0 where there is none
    reached: Indices


class RankIndex(Protocol[Members]):
    """All the items, by rank."""

    def next_neighbours(
        self, ranks: Indices, start: Indices, pending: Masks, state: Recursion[Members], run: Run
    ) -> Neighbours:
        """Search for each rank's neighbours that may be members, from `start` up to itself."""


class Scanner(Protocol[Members]):
    """Supplies the shelves of one input, at some ascending radii."""

    radii: Floats
    streamed: bool  # whether each round of scans is a pass over stored data
    spatial: bool  # whether a request costs about the same however long the shelf is
    interpreted: bool  # whether each query is a call of Python code
    max_members: float  # for members
    block: int  # the vertices to ask about at once
    grain: int  # the vertices to admit at once

    @property
    def passes(self) -> int:
        """The passes made over stored data."""

    def prefix_for(self, questions: int) -> int:
        """The prefix that is worth having for this many questions to the oracle."""

    def empty_index(self) -> Members:
        """An empty shelf."""

    def rank_index(self, order: Indices, maybe: Masks, run: Run) -> RankIndex[Members]:
        """The shelf of the whole order. It sees later changes to `maybe`."""
