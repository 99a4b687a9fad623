"""What a scan is asked, and what becomes of a neighbour once it is found.

One scan serves up to 32 radii. A set of radii is a bit mask over the ascending array `radii`:
a request is `pending` for some, and a target's tag holds those at which it counts.
"""

from typing import NamedTuple

from sublinear_kernels.compiler.extrema import min
from sublinear_kernels.compiler.intrinsics import highest_bit
from sublinear_kernels.compiler.jit import Array, inline

FIRST = 0  # list the first neighbours: their `places`, and in `hits` the radii of each
ANY = 1  # drop from `pending` each radius at which there is any neighbour
NEAREST = 2  # keep the nearest targets in a heap: `gaps`, with their `places`


class Requests(NamedTuple):
    """Item `ids[a]` looks at the places from `start[a]` up to `end[a]`, within `radius[a]`.

    If it is answered early, `end[a]` becomes the place that answered it.
    """

    mode: int
    radii: Array
    bonus: Array  # if not empty, NEAREST takes `distance + bias[a] - bonus[place]` as the gap
    witnesses: Array  # if not empty, CLEAR notes here, by item, its first neighbour on the shelf
    distances: Array  # and here how far that is
    ids: Array
    start: Array  # ascending
    end: Array
    radius: Array
    bias: Array
    pending: Array
    places: Array  # this and the next two have a row for each request
    hits: Array
    gaps: Array


@inline
def covering(radii: Array, gap: float) -> int:
    """The mask of the radii that are at least `gap`."""
    k = 0
    while k < len(radii) and radii[k] < gap:
        k += 1
    return -1 << k


@inline
def widest(radii: Array, pending: int, radius: float) -> float:
    """How far a request that is still pending has to look."""
    return min(radius, radii[highest_bit(pending)])


@inline
def record(requests: Requests, a: int, place: int, mask: int) -> bool:
    """Note a neighbour at the pending radii in `mask`. Returns whether the request is answered."""
    if requests.mode == ANY:
        requests.pending[a] &= ~mask
        if requests.pending[a]:
            return False
    else:
        slot, last = 0, requests.hits.shape[1] - 1
        while slot < last and requests.hits[a, slot]:
            slot += 1
        requests.places[a, slot], requests.hits[a, slot] = place, mask
        if slot < last:
            return False
    requests.end[a] = place
    return True


@inline
def keep_nearest(requests: Requests, a: int, place: int, gap: float) -> bool:
    """Offer a target to the max-heap. Returns whether nothing nearer can follow."""
    gaps, places = requests.gaps[a], requests.places[a]
    if len(requests.bonus):
        gap += requests.bias[a] - requests.bonus[place]  # the caller keeps this term from below 0
    if gap < gaps[0] and gap <= requests.radius[a]:
        at, child = 0, 1
        while child < len(gaps):
            child += child + 1 < len(gaps) and gaps[child + 1] > gaps[child]
            if gaps[child] <= gap:
                break
            gaps[at], places[at] = gaps[child], places[child]
            at, child = child, 2 * child + 1
        gaps[at], places[at] = gap, place
        requests.radius[a] = min(requests.radius[a], gaps[0])
    if gaps[0] == 0:
        requests.end[a] = place
    return gaps[0] == 0


@inline
def record_witness(requests: Requests, a: int, witness: int, gap: float) -> None:
    """Note the neighbour that answered a request, if that is wanted."""
    if len(requests.witnesses):
        requests.witnesses[requests.ids[a]], requests.distances[requests.ids[a]] = witness, gap
