"""The paper's ladder: at each radius t, an MIS of the terminals that are alive there.

A terminal is alive at t if its reach is at least 2t, and two are adjacent if closer than 2t. The
balls of radius t about an MIS are disjoint and each must be left, so OPT >= t * M(t).
"""

import math
import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sublinear._data.networks.demands import Demands
from sublinear._data.networks.network import Network
from sublinear._mis.engines.engine import Engine
from sublinear._mis.engines.paths import PathEngine
from sublinear._mis.estimator import Estimator, Size, within
from sublinear._mis.planning import Goal
from sublinear._support.arrays import Floats, Indices
from sublinear._support.public import public
from sublinear._support.run import Run

_ROUGH = 2.0  # the eps of a level that cannot raise the lower bound
_LANDMARKS = 16
_NARROW = 4.0  # an upper / lower that is good enough
_CLOSE = 2.5  # one that levels seldom improve
_FINE = 2.0 ** (np.array([-0.75, -0.5, -0.25, 0.25, 0.5, 0.75]))


Engines = Callable[[Indices, Floats], Iterator[Engine]]


@public
class Level(NamedTuple):
    """At `radius`, `active` terminals are alive, and an MIS of them has about `mis_size`."""

    radius: float
    active: int
    mis_size: int


def _alive(ids: Indices, reach: Floats, alive: NDArray[np.bool_]) -> tuple[Indices, Floats]:
    return (ids, reach) if alive.all() else (ids[alive], reach[alive])


class Levels:
    """Levels, and the bounds that they prove.

    `ids` are the terminals in random order, and `reach` is theirs. `engines(ids, radii)` yields
    engines on some of them, for all the radii in turn.
    """

    def __init__(
        self,
        engines: Engines,
        ids: Indices,
        reach: Floats,
        lower: float,
        upper: float = math.inf,
    ) -> None:
        self._engines, self._ids, self._reach = engines, *_alive(ids, reach, reach > 0)
        self.lower = lower  # the best bound so far
        self._narrow, self._close = upper <= _NARROW * lower, upper <= _CLOSE * lower
        self._sizes: dict[float, tuple[int, Size]] = {}

    def climb(self, eps: float | None, risk: float, rng: np.random.Generator, run: Run) -> None:
        """Estimate M on a grid of ratio 2, and on a finer one where it may raise the bound.

        All the bounds hold together with probability `1 - risk`. Without `eps`, they are exact.
        """
        top, m = float(self._reach.max()) / 2, len(self._reach)
        steps = math.ceil(math.log2(max(top / self.lower * m, 1))) + 4  # until 8 m t <= lower
        radii = top * 0.5 ** np.arange(steps)[::-1]
        radii = self._in_range(radii)
        goals = [self._goal(t, eps and _ROUGH) for t in radii]
        if eps and self._close:  # a guess from the first prefix shows whether any level matters
            goals = [lambda lower, upper: True] * len(radii)
        self._estimate(radii, goals, Estimator(0.5 * risk / steps, rng, run))
        peak = max(self._sizes, key=lambda t: t * self._sizes[t][1].estimate, default=0.0)
        if (
            peak
            and (1.0 if self._close else 1.2) * peak * self._sizes[peak][1].estimate > self.lower
        ):
            radii = self._in_range(np.append(peak * _FINE, peak))
            goals = [self._goal(t, eps) for t in radii]
            self._estimate(radii, goals, Estimator(0.5 * risk / len(radii), rng, run))

    def _in_range(self, radii: Floats) -> Floats:
        return np.unique(radii[(radii > 0) & (2 * radii <= self._reach.max())])

    def _goal(self, radius: float, eps: float | None) -> Goal:
        """A level that cannot raise the bound may stay rough; one far below it, rougher still.

        The sum of the levels needs some precision only if the known interval is wide.
        """
        if eps is None:
            return within(0.0)
        tight, rough, bound = within(eps), within(_ROUGH), self.lower / radius
        idle = bound if self._narrow else bound / 3
        return lambda lower, upper: (
            tight(lower, upper) or upper <= idle or (upper <= bound and rough(lower, upper))
        )

    def _estimate(self, radii: Floats, goals: list[Goal], estimator: Estimator) -> None:
        """Levels with nearly the same terminals share an engine, which masks the dead ones."""
        active = [int(np.count_nonzero(self._reach >= 2 * t)) for t in radii]
        at = 0
        while at < len(radii):
            count = sum(2 * alive > active[at] for alive in active[at:])
            ids, reach = _alive(self._ids, self._reach, self._reach >= 2 * radii[at])
            below = np.nextafter(2 * radii[at : at + count], 0)
            for engine in self._engines(ids, below):
                some = range(at, at := at + engine.live.bit_length())
                for bit, k in enumerate(some):
                    if active[k] < len(reach):
                        engine.memo.maybe[np.flatnonzero(reach < 2 * radii[k])] &= ~np.uint32(
                            1 << bit
                        )
                for k, size in zip(
                    some, estimator.sizes(engine, goals[some.start : at]), strict=True
                ):
                    size.narrow(1, active[k])
                    self._sizes[float(radii[k])] = active[k], size
                    self.lower = max(self.lower, float(radii[k]) * size.lower)

    @property
    def levels(self) -> tuple[Level, ...]:
        """By ascending radius."""
        found = sorted(self._sizes.items())
        return tuple(Level(t, active, size.estimate) for t, (active, size) in found)

    @property
    def converged(self) -> bool:
        """Whether each level met its goal."""
        return all(size.done for _, size in self._sizes.values())

    @property
    def upper(self) -> float:
        """2 m t_0 + 2 sum (t_{i+1} - t_i) M(t_i) - X, which Kruskal's forest does not exceed."""
        radii = sorted(self._sizes)
        counts = np.minimum.accumulate(
            [len(self._reach), *(self._sizes[t][1].upper for t in radii)]
        )
        longest = float(self._reach.max())
        return float(2 * counts @ np.diff([0.0, *radii, longest / 2])) - longest


def path_reach(network: Network, demands: Demands, run: Run) -> Floats:
    """For each terminal, a distance that some two with its label are known to be apart.

    It is the spread of the label's distances from a landmark, over a few landmarks.
    """
    labels = demands.groups
    roots = demands.terminals[np.unique(labels, return_index=True)[1]]
    reach = np.zeros(len(roots))
    with run.capped(run.queries_left / 2):
        for turn in range(min(len(roots), _LANDMARKS)):
            # At this radius, the first root of each component is a member and covers all of it.
            engine = PathEngine(network, sys.float_info.max, np.roll(roots, -turn))
            engine.grow(engine.n, run)
            gaps = np.asarray(engine.cover)[demands.terminals]
            near, far = np.full(len(roots), np.inf), np.zeros(len(roots))
            np.minimum.at(near, labels, gaps)
            np.maximum.at(far, labels, gaps)
            reach = np.maximum(reach, far - near)
    return reach[labels]
