"""Exact k-nearest-neighbour search for many query points, starting from an estimated radius."""

import numpy as np

from sublinear._support.arrays import Floats, Indices
from sublinear._support.run import Run

from .index import InMemoryIndex

_PILOT_SIZE = 32  # query points


def nearest_of_many(
    index: InMemoryIndex,
    ids: Indices,
    end: Indices | int,
    run: Run,
    count: int,
    radius: Floats | float = np.inf,
) -> tuple[Indices, Floats]:
    """Like `index.nearest` from position 0, but faster if the index has a prefilter.

    A search that starts with a wide radius measures many pairs exactly before its radius shrinks.
    So all query points start with a radius that suffices for 90% of a pilot sample, and only those
    that find fewer than `count` neighbours search again with their full radius.
    """
    ends = np.broadcast_to(end, len(ids))
    radii = np.broadcast_to(radius, len(ids))

    def search(which: Indices | slice, limits: Floats) -> tuple[Indices, Floats]:
        return index.nearest(
            ids[which], start=0, end=ends[which], run=run, count=count, radius=limits[which]
        )

    if len(ids) < 8 * _PILOT_SIZE or not index.scanner.source.metric.prefilters:
        return search(slice(None), radii)
    _, pilot_distances = search(slice(None, None, len(ids) // _PILOT_SIZE), radii)
    kth_distances = np.sort(pilot_distances.max(axis=1))
    likely_radius = 1.1 * float(kth_distances[int(0.9 * len(kth_distances))])
    positions, distances = search(slice(None), np.minimum(radii, likely_radius))
    too_few = distances[:, 0] == np.inf  # the top of the heap is the farthest
    retry = np.flatnonzero(too_few & (radii > likely_radius))
    positions[retry], distances[retry] = search(retry, radii)
    return positions, distances
