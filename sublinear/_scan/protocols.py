"""The interfaces through which the greedy MIS and the oracle search, and the costs of a search.

Exact search in memory, LSH and streaming each implement them. An item's id is its number in the
input, and its rank is its position in the greedy order. One search serves several ascending radii,
and a radius mask has bit k set for `radii[k]`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from sublinear._support.arrays import Floats, Indices, Masks
from sublinear._support.permutations import OrderLike
from sublinear._support.run import Run

_REQUEST_PAIRS = 16  # the fixed cost of a request to a flat index
_PASS_PAIRS_PER_ROW = 100.0  # the cost of all the passes of an estimate, if they probe hash tables
_PAIRS_PER_NEIGHBOUR = 2**14  # the cost of then searching the rows that the tables select

MAX_RADII = 32  # the bits of a radius mask


class Traits(NamedTuple):
    """How a search works."""

    streamed: bool = False  # whether the rows are stored, so that even the prefix costs passes
    in_passes: bool = False  # whether each round of the oracle's scans is a pass over all rows
    constant_time: bool = False  # whether a request costs about the same however large the index is
    interpreted: bool = False  # whether a pair calls Python, so that none should be evaluated twice


class Outlook(NamedTuple):
    """The greedy at one radius, as it is or as a longer prefix would leave it."""

    n: int
    prefix: int
    n_reference: int
    within: bool  # whether members of the order remove their neighbours
    is_indexed: bool  # whether the oracle's index of all vertices exists
    n_members: int  # in the prefix
    uncovered_fraction: float  # of the later vertices, those with no neighbour among the members
    n_later_members: float  # that are expected beyond the prefix


class Costs(NamedTuple):
    """Modelled costs. The unit is one evaluated pair, or under `constant_time` one vertex."""

    vertex: float  # of extending the prefix by one vertex, on average over the remaining vertices
    sample: float  # of asking the oracle about one vertex
    setup: float  # the fixed cost of using the oracle at all
    growth: float = 2.0  # of the prefix between two plans, on the way to an exact answer


def constant_time_costs(outlook: Outlook) -> Costs:
    """The costs of a cell index, or of an inverted index of rare columns."""
    if not outlook.within:
        return Costs(vertex=1.0, sample=1.5, setup=0.0)
    # Each vertex of a member's cluster takes a round of scans, and a walk over the others.
    n_all_members = outlook.n_members + outlook.n_later_members
    cluster_size = (outlook.n - outlook.prefix) / (n_all_members + 1)
    indexing = 0.0 if outlook.is_indexed else 0.25 * outlook.n
    return Costs(
        vertex=1.0,
        sample=1 + outlook.uncovered_fraction * (20 + cluster_size**2),
        setup=indexing + 3000 * (10 + cluster_size),
    )


def flat_costs(outlook: Outlook, probed_fraction: float = 1.0) -> Costs:
    """The costs of a flat index. The coefficients are heuristic.

    An uncovered vertex is compared with all members, and a covered one only up to its first
    neighbour. If the oracle probes hash tables, its scans cost a `probed_fraction` of flat ones.
    """
    n, prefix, n_reference, within, _, n_members, uncovered, n_later_members = outlook
    if not within:  # there is no recursion, only a search of the reference rows
        n_pairs = _REQUEST_PAIRS + n_reference * (0.5 + uncovered / 2)
        return Costs(vertex=n_pairs, sample=1.5 * n_pairs, setup=0.0)
    against_prefix = _REQUEST_PAIRS + (n_members + n_reference) * (0.35 + 0.65 * uncovered)
    against_later_members = (0.35 + 0.15 * uncovered**4) * uncovered * n_later_members
    n_searched: float = n - prefix
    setup = 0.0
    if probed_fraction < 1:
        degree = max(1 / uncovered - 1, 0) * n / max(prefix, 1)
        n_searched = min(n_searched * probed_fraction + _PAIRS_PER_NEIGHBOUR * degree, n_searched)
        setup = _PASS_PAIRS_PER_ROW * n
    return Costs(
        vertex=against_prefix + against_later_members,
        sample=against_prefix + 0.55 * uncovered * n_searched,
        setup=setup,
    )


class TooManyMembers(ValueError):
    """The members of the prefix would exceed the memory budget."""


NO_PARENTS = np.empty(0, np.int64)  # in place of a union-find structure, for a search without one


class Index(Protocol):
    """A growing list of members. Each counts as a neighbour only at the radii in its mask."""

    size: int  # the number of members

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
        return


class Scans(NamedTuple):
    """Vertices that each seek their first neighbours, from rank `start` up to their own."""

    ranks: Indices
    start: Indices
    pending: Masks


class Recursion(NamedTuple):
    """The state of the oracle's recursion, for an index that searches ahead. Arrays are by rank."""

    members: Index  # of the prefix
    prefix: int  # the length of the prefix
    sure: Masks  # the radii at which a vertex is known to be a member
    on_stacks: Callable[[], Indices]  # gives the ranks that are on one of the oracle's stacks
    lookahead: int  # how many neighbours of a vertex are worth finding in one search


class Neighbours(NamedTuple):
    """For each query point, a row of its next neighbours in order of rank."""

    ranks: Indices
    hits: Masks  # the radii at which each is adjacent; 0 where there is none
    reached: Indices  # the rank at which its next search should start

    @classmethod
    def of_lists(cls, lists: Indices, hits: Masks, query_ranks: Indices) -> "Neighbours":
        """A search that did not fill its list has reached the query point's own rank."""
        return cls(lists, hits, np.where(hits[:, -1] != 0, lists[:, -1] + 1, query_ranks))

    def advances(self, start: Indices) -> bool:
        """Whether any of the searches from `start` has found a neighbour, or ruled out a rank."""
        return bool(self.hits.any() or (self.reached != start).any())

    def first(self) -> tuple[Indices, Masks]:
        """Each first neighbour and its radii. Without one, the rank that was reached, and 0."""
        first = np.arange(len(self.hits)), (self.hits != 0).argmax(axis=1)
        return np.where(self.hits[first] != 0, self.ranks[first], self.reached), self.hits[first]


class NeighbourCache:
    """The truncated lists of neighbours that a join or a pass has found for the oracle.

    Slot k is for the vertex `ranks[k]`, and `ranks` ascends.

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

    def store(self, scans: Scans, lists: NDArray[np.integer], hits: Masks) -> None:
        """Add lists. They replace any older lists of the same ranks."""
        self.ranks, first = np.unique(np.concatenate([scans.ranks, self.ranks]), return_index=True)
        self.start = np.concatenate([scans.start, self.start])[first]
        self.asked = np.concatenate([scans.pending, self.asked])[first]
        self.lists = np.concatenate([lists, self.lists])[first]
        self.hits = np.concatenate([hits, self.hits])[first]

    def look_up(self, scans: Scans) -> Neighbours:
        """Answer as a `RankIndex` does. A request without a usable list stays at its `start`."""
        ranks, start, pending = scans
        slots = np.searchsorted(self.ranks, ranks)
        has_list = (self.ranks[slots] == ranks) & (self.start[slots] <= start)
        has_list &= (pending & ~self.asked[slots]) == 0
        lists, hits, end = Neighbours.of_lists(self.lists[slots], self.hits[slots], ranks)
        hits &= self._maybe[lists] & pending[:, None]
        hits[~has_list[:, None] | (lists < start[:, None])] = 0
        return Neighbours(lists, hits, np.where(has_list, np.maximum(end, start), start))


class RankIndex(Protocol):
    """An index of all the items, in which an item's position is its rank."""

    def next_neighbours(self, scans: Scans, state: Recursion, run: Run) -> Neighbours:
        """For each scan, find the next neighbours that may be members."""


class Scanner(Protocol):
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

    def empty_index(self) -> Index:
        """An index with no members yet."""

    def rank_index(self, order: OrderLike, maybe: Masks, run: Run) -> RankIndex:
        """An index of the whole order.

        `maybe` has, by rank, the radii at which a vertex may still be a member. The index sees
        later changes to that array.
        """
