"""Nearest-neighbour requests in bulk."""

import numpy as np

from sublinear._support.arrays import Floats, Indices
from sublinear._support.run import Run

from .index import InMemoryIndex

_PILOT = 32  # requests


def nearest_of_many(
    index: InMemoryIndex,
    ids: Indices,
    end: Indices | int,
    run: Run,
    count: int,
    radius: Floats | float = np.inf,
) -> tuple[Indices, Floats]:
    """`index.nearest` from place 0, but faster behind a sieve.

    A search that starts at a wide radius measures many targets exactly while it narrows. So all
    start at a radius that suffices for most of a pilot, and only those that fall short try again.
    """
    end, radius = np.broadcast_to(end, len(ids)), np.broadcast_to(radius, len(ids))
    if len(ids) < 8 * _PILOT or not index.scanner.source.metric.prefilters:
        return index.nearest(ids, 0, end, run, count, radius)
    some = slice(None, None, len(ids) // _PILOT)
    rims = index.nearest(ids[some], 0, end[some], run, count, radius[some])[1].max(axis=1)
    likely = 1.1 * float(np.sort(rims)[int(0.9 * len(rims))])
    places, gaps = index.nearest(ids, 0, end, run, count, np.minimum(radius, likely))
    short = np.flatnonzero((gaps[:, 0] == np.inf) & (radius > likely))  # the top of the heap
    places[short], gaps[short] = index.nearest(ids[short], 0, end[short], run, count, radius[short])
    return places, gaps
