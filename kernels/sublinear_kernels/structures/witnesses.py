"""The witness of each removed item, and the one rule by which every search chooses it.

The witness is the item's *match* if it has one: the nearest reference row within the radius, and
the first of equally near ones. Otherwise it is the earliest member within the radius.
"""

from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.jit import Array, inline

CROWDED = -(2**30)  # the allowance of an item whose search has given up
_PAIRS_PER_OFFER = 512  # of a flat index, which cost about as much


class Witnesses(NamedTuple):
    """For each item, its witness so far or -1, and the distance between them."""

    items: Array
    distances: Array
    # The items below this are reference rows. With 0, they count as members, and the first will do.
    n_reference: int
    # By item: how many more reference rows a search may offer it, beyond one for each
    # `_PAIRS_PER_OFFER` positions. If it is `CROWDED`, the match may not be the nearest.
    allowance: Array

    @classmethod
    def empty(cls, n: int, n_reference: int = 0) -> "Witnesses":
        """Arrays for `n` items, with no witness yet. If `n` is 0, searches record none."""
        allowance = np.zeros(n if n_reference else 0, np.int32)
        return cls(np.full(n, -1), np.zeros(n), n_reference, allowance)

    def are_matched(self, ids: Array) -> Array:
        """Which of these items have a match."""
        items = self.items[ids]
        return np.asarray((items >= 0) & (items < self.n_reference))

    def are_crowded(self, ids: Array) -> Array:
        """Which of these items' searches have given up."""
        return np.asarray(self.allowance[ids] == CROWDED)


NO_WITNESSES = Witnesses.empty(0)


@inline
def match_distance(witnesses: Witnesses, item: int) -> float:
    """The distance to an item's match so far, or infinity if it has none."""
    is_matched = 0 <= witnesses.items[item] < witnesses.n_reference
    return witnesses.distances[item] if is_matched else np.inf


@inline
def keep_better(witnesses: Witnesses, item: int, candidate: int, dist: float) -> None:
    """Make the candidate the witness, unless the item has a match that is better."""
    best = match_distance(witnesses, item)
    is_nearer = dist < best or (dist == best and candidate < witnesses.items[item])
    if is_nearer if candidate < witnesses.n_reference else best == np.inf:
        witnesses.items[item] = candidate
        witnesses.distances[item] = dist


@inline
def offer_witness(witnesses: Witnesses, item: int, candidate: int, pos: int, dist: float) -> int:
    """Apply `keep_better`, and return the position before which the search has to go on.

    The candidate is at `pos` in a list that starts with reference rows, in ascending order. It
    must be within the radius, unless the item has a match already.
    """
    keep_better(witnesses, item, candidate, dist)
    if candidate >= witnesses.n_reference:
        return pos
    witnesses.allowance[item] -= 1
    if witnesses.allowance[item] + pos // _PAIRS_PER_OFFER < 0:
        witnesses.allowance[item] = CROWDED
        return 0
    return pos if dist == 0 else witnesses.n_reference
