"""Estimates the size of a greedy MIS: an exact prefix, plus a sampled share of the rest.

Each sample is fresh. The sizes at which it is looked at, and the risk of each look, are fixed
before it is drawn, and all risks add up to at most delta. So with probability 1 - delta every
look's exact binomial bounds hold, however the work was steered and whenever it stopped.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sublinear._mis.engines.engine import Engine
from sublinear._scan.protocols import NoRoom
from sublinear._support.arrays import Indices
from sublinear._support.run import UNLIMITED, Run

from .planning import Budget, Evidence, Goal, Look, Plan, bands, bounds, guessed_shares, plan

_ALWAYS_EXACT = 1024  # vertices
_NO_RISK = 1e-6  # a share of delta that is too small to sample with
_BAND = 12.0  # the largest ratio of two sizes that share a prefix and samples


@dataclass(eq=False)
class Size:
    """The state of the estimate at the radius with mask `bit`."""

    bit: int
    goal: Goal
    lower: int
    upper: int
    risk: float  # what is left of delta
    guess: float = 0.0
    exact: bool = False
    samples: int = 0
    members: int = 0  # in the prefix
    sampling: bool = True  # False once sampling has gone wrong
    drawn: Indices = field(default_factory=lambda: np.empty(0, np.int64))  # the latest sample

    @property
    def estimate(self) -> int:
        """The best guess within the bounds."""
        return min(max(round(self.guess), self.lower), self.upper)

    @property
    def done(self) -> bool:
        """Whether the bounds meet the goal."""
        return self.goal(self.lower, self.upper)

    def narrow(self, lower: int, upper: int) -> None:
        """Take in new bounds. They miss the old ones only if a look failed, and then prevail."""
        if lower <= self.upper and self.lower <= upper:
            lower, upper = max(lower, self.lower), min(upper, self.upper)
        self.lower, self.upper = lower, max(lower, upper)


def within(eps: float) -> Goal:
    """The goal `upper <= (1 + eps) * lower`."""
    return lambda lower, upper: upper <= (1 + eps) * lower


class Estimator:
    """Estimates at all the radii of one engine. Radii share a prefix and samples while it pays."""

    def __init__(self, delta: float, rng: np.random.Generator, run: Run) -> None:
        self.delta, self.rng, self.run = delta, rng, run
        self._for_prefix = 0.3 * run.allowance
        self._per_vertex = self._per_sample = 0.0

    def sizes(self, engine: Engine, goals: Sequence[Goal]) -> list[Size]:
        """A size for each radius, which meets that radius's goal unless the budget ran out."""
        least = int(engine.memo.maybe[0]) if engine.n else 0  # the first vertex always joins
        sizes = [
            Size(1 << k, goal, least >> k & 1, engine.n, self.delta) for k, goal in enumerate(goals)
        ]
        with self.run.capped(math.inf):
            self._grow(engine, sizes, self._first_prefix(engine))
            groups = [
                (engine, sizes[band]) for band in bands(guessed_shares(engine, engine.n), _BAND)
            ]
            while groups:
                groups += self._step(*groups.pop())
        for size in sizes:
            if not size.done:
                self._take_stock(engine, size)
        return sizes

    def _first_prefix(self, engine: Engine) -> int:
        n = engine.n
        cheap = n <= _ALWAYS_EXACT or engine.prices(0, 1.0, n).setup >= n
        if cheap and n * (n / 2 + 128) <= self.run.allowance:
            return n
        affordable = min(math.sqrt(self._for_prefix), self._for_prefix / 64) + 1
        usual = 4 * math.isqrt(n)
        return int(min(n, engine.prefix_for(usual) or usual, affordable))

    def _step(self, engine: Engine, sizes: list[Size]) -> list[tuple[Engine, list[Size]]]:
        """One step for a group of radii. Returns the groups that still have work to do."""
        sizes = [size for size in sizes if not size.done]
        sizes = sizes if engine.prefix < engine.n else []
        if not sizes:
            return []
        engine = engine.narrow(sum(size.bit for size in sizes))
        plans = [self._plan(engine, size) for size in sizes]
        finishing = [size for size, step in zip(sizes, plans, strict=True) if step.finishing]
        if 0 < len(finishing) < len(sizes):
            others = [size for size in sizes if size not in finishing]
            return [(engine, finishing), (engine, others)]
        if growths := [step.growth for step in plans if not step.looks]:
            self._grow(engine, sizes, math.ceil(min(engine.n, engine.prefix * min(growths) + 1)))
            return [(engine, sizes)]
        ready = list(zip(sizes, plans, strict=True))
        pilots = [(size, step) for size, step in ready if step.pilot]
        self._sample(engine, pilots or ready)
        return [(engine, sizes)]

    def _plan(self, engine: Engine, size: Size) -> Plan:
        if not size.sampling:
            return Plan(growth=4.0, finishing=True)
        spent = self._for_prefix, self._per_vertex, self._per_sample
        budget = Budget(engine.room - size.members, self.run.allowance, *spent)
        return plan(engine, _evidence(engine, size), size.goal, budget)

    def _grow(self, engine: Engine, sizes: list[Size], end: int) -> None:
        start, before = engine.prefix, self.run.queries
        try:
            engine.grow(end, self.run)
        except NoRoom:  # from here on, only samples can help
            if engine.room == 0 and self.run.limit == UNLIMITED:
                raise
            self.run.charge(0, engine.room > 0)
            engine.room, end = 0, engine.prefix
            for size in sizes:
                size.sampling = size.risk > _NO_RISK * self.delta
        self._for_prefix = max(self._for_prefix - (self.run.queries - before), 0.0)
        self._per_vertex = (self.run.queries - before) / max(end - start, 1)
        for size in sizes:
            size.members += int(np.count_nonzero(engine.memo.sure[start:end] & size.bit))
            size.narrow(size.members, size.members + engine.n - end)
            if end == engine.n:
                size.lower = size.upper = size.members
                size.exact = True
            else:
                size.guess = _evidence(engine, size).guess

    def _sample(self, engine: Engine, ready: list[tuple[Size, Plan]]) -> None:
        """Draw one sample, and look at it for each radius as planned."""
        for size, step in ready:
            size.risk -= sum(look.risk for look in step.looks)
        drawn, before = np.empty(0, np.int64), self.run.queries
        cap, pilot = sum(step.cap for _, step in ready), ready[0][1].pilot
        for turn in range(max(len(step.looks) for _, step in ready)):
            looks = [
                (size, step.looks[turn])
                for size, step in ready
                if turn < len(step.looks) and size.sampling and not size.done
            ]
            if not looks:
                break
            more = max(look.draws for _, look in looks) - len(drawn)
            drawn = np.append(drawn, self.rng.integers(engine.prefix, engine.n, max(more, 0)))
            with self.run.capped(cap - (self.run.queries - before)):
                self._ask(engine, drawn, looks, pilot)
            for size, look in looks:
                size.samples += look.draws - (len(size.drawn) if turn else 0)
                size.drawn = drawn[: look.draws]
                sure, maybe = _tally(engine, size, size.drawn)
                size.narrow(*bounds(size.members, engine.n - engine.prefix, sure, maybe, look))
                if _nearly_settled(sure, maybe) or size.done:
                    size.guess = _evidence(engine, size).guess
                else:
                    size.sampling = False
        self._per_sample = (self.run.queries - before) / max(len(drawn), 1)
        for size, _ in ready:
            size.sampling &= size.risk > _NO_RISK * self.delta

    def _ask(
        self, engine: Engine, drawn: Indices, looks: list[tuple[Size, Look]], pilot: bool
    ) -> None:
        asked = np.zeros(len(drawn), np.uint32)
        for size, look in looks:
            asked[: look.draws] |= size.bit
        ranks, first = np.unique(drawn, return_index=True)  # an earlier draw has more radii

        def enough() -> bool:
            """The last few stacks are the slowest, and may count for both sides instead."""
            for size, look in looks:
                sure, maybe = _tally(engine, size, drawn[: look.draws])
                found = bounds(size.members, engine.n - engine.prefix, sure, maybe, look)
                if not (
                    size.goal(*found) or sure == maybe or (pilot and _nearly_settled(sure, maybe))
                ):
                    return False
            return True

        thorough = engine.frugal or engine.room == 0
        engine.resolve(ranks, asked[first], self.run, None if thorough else enough)

    def _take_stock(self, engine: Engine, size: Size) -> None:
        """Count all that the memo knows for certain."""
        maybe, sure = (int(np.count_nonzero(masks & size.bit)) for masks in engine.memo)
        size.narrow(sure, maybe)
        size.exact = sure == maybe


def _evidence(engine: Engine, size: Size) -> Evidence:
    prefix = engine.prefix
    mean = (max(size.members, 1) - 0.5) / (max(prefix, 1) - 0.5)
    open_share = min(engine.open_share(size.bit), mean)  # the share falls along the order
    drawn = size.drawn[size.drawn >= prefix]
    hits, rest = sum(_tally(engine, size, drawn)) / 2, engine.n - prefix
    return Evidence(prefix, rest, size.members, open_share, len(drawn), hits, size.risk)


def _tally(engine: Engine, size: Size, ranks: Indices) -> tuple[int, int]:
    """How many of these ranks are surely members, and how many may be."""
    maybe, sure = (int(np.count_nonzero(masks[ranks] & size.bit)) for masks in engine.memo)
    return sure, maybe


def _nearly_settled(sure: int, maybe: int) -> bool:
    return maybe - sure <= 0.04 * sure
