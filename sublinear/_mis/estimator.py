"""Estimates the size of a greedy MIS: an exact prefix, plus a sampled share of the rest.

Each sample is fresh. Its bounds and their risk are fixed before it is drawn, and hold whenever it
stops; all risks add up to at most delta. So with probability 1 - delta every bound holds, however
the work was steered. Pilots only steer, and take no risk.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sublinear._mis.engines.engine import Engine
from sublinear._scan.protocols import TooManyMembers
from sublinear._support.arrays import Indices
from sublinear._support.run import UNLIMITED, Run

from .planning import Budget, Evidence, Plan, bands, guessed_fractions, plan
from .sequential import Goal, Hits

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
    alpha: float  # what is left of delta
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
        """Take in new bounds. They miss the old ones only if a bound failed, and then prevail."""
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
        self._for_prefix = 0.3 * run.queries_left
        self._per_vertex = self._per_sample = 0.0

    def sizes(self, engine: Engine, goals: Sequence[Goal]) -> list[Size]:
        """A size for each radius, which meets that radius's goal unless the budget ran out."""
        least = (
            int(engine.memo.maybe[0]) if engine.n and not len(engine.reference_ids) else 0
        )  # it joins
        sizes = [
            Size(1 << k, goal, least >> k & 1, engine.n, self.delta) for k, goal in enumerate(goals)
        ]
        with self.run.capped(math.inf):
            self._grow(engine, sizes, self._first_prefix(engine))
            groups = [
                (engine, sizes[band]) for band in bands(guessed_fractions(engine, engine.n), _BAND)
            ]
            while groups:
                groups += self._step(*groups.pop())
        for size in sizes:
            if not size.done:
                self._take_stock(engine, size)
        return sizes

    def _first_prefix(self, engine: Engine) -> int:
        n = engine.n
        cheap = n <= _ALWAYS_EXACT or engine.costs(0, 1.0, n).setup >= n
        if cheap and n * (n / 2 + 128) <= self.run.queries_left:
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
        if growths := [step.growth for step in plans if not step.draws]:
            self._grow(engine, sizes, math.ceil(min(engine.n, engine.prefix * min(growths) + 1)))
            return [(engine, sizes)]
        ready = list(zip(sizes, plans, strict=True))
        pilots = [(size, step) for size, step in ready if step.bounds is None]
        self._sample(engine, pilots or ready)
        return [(engine, sizes)]

    def _plan(self, engine: Engine, size: Size) -> Plan:
        if not size.sampling:
            return Plan(growth=4.0, finishing=True)
        spent = self._for_prefix, self._per_vertex, self._per_sample
        budget = Budget(engine.max_members - size.members, self.run.queries_left, *spent)
        return plan(engine, _evidence(engine, size), size.goal, budget)

    def _grow(self, engine: Engine, sizes: list[Size], end: int) -> None:
        start, before = engine.prefix, self.run.queries
        try:
            engine.grow(end, self.run)
        except TooManyMembers:  # from here on, only samples can help
            if engine.max_members == 0 and self.run.limit == UNLIMITED:
                raise
            self.run.charge(0, engine.max_members > 0)
            engine.max_members, end = 0, engine.prefix
            for size in sizes:
                size.sampling = size.alpha > _NO_RISK * self.delta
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
        """Draw one sample in batches, until it has served each radius."""
        for size, step in ready:
            size.alpha -= step.bounds.alpha if step.bounds else 0.0
        drawn, before = np.empty(0, np.int64), self.run.queries
        cap, start = sum(step.cap for _, step in ready), {size: size.samples for size, _ in ready}
        while ready:
            more = max(step.draws for _, step in ready) - len(drawn)
            drawn = np.append(drawn, self.rng.integers(engine.prefix, engine.n, max(more, 0)))
            with self.run.capped(cap - (self.run.queries - before)):
                self._ask(engine, drawn, ready)
            for size, step in ready:
                size.drawn, size.samples = drawn[: step.draws], start[size] + step.draws
            self._per_sample = (self.run.queries - before) / len(drawn)
            steps = [(size, self._look(engine, size, step)) for size, step in ready]
            ready = [(size, step) for size, step in steps if step.draws]
        for size in start:
            size.sampling &= size.alpha > _NO_RISK * self.delta

    def _look(self, engine: Engine, size: Size, step: Plan) -> Plan:
        """Take in the sample so far. Returns the plan for more of it, or for none."""
        sure, maybe = _hits(engine, size, size.drawn)
        if step.bounds:
            size.narrow(*step.bounds.after(step.draws, sure, maybe))
        if not (size.done or _nearly_settled(sure(step.draws), maybe(step.draws), math.inf)):
            size.sampling = False
            return Plan()
        known = _evidence(engine, size)
        size.guess = known.guess
        if size.done or step.bounds is None:
            return Plan()
        needed = step.bounds.draws_needed(
            step.draws, lambda k: (sure(k) + maybe(k)) / 2, known.share
        )
        if self.run.queries_left < (needed - step.draws) * self._per_sample:
            more = (
                0.6 * self.run.queries_left / self._per_sample
            )  # an unfinished batch is of no use
            size.sampling = more >= 1 + step.draws / 50
            return step._replace(draws=step.draws + int(more)) if size.sampling else Plan()
        if needed > step.most:
            return Plan()
        if needed > 4 * step.draws and not engine.streamed:  # too far to foresee
            needed = needed * 2 // 3
        return step._replace(draws=math.ceil(needed * (1.15 if engine.streamed else 1.015)))

    def _ask(self, engine: Engine, drawn: Indices, ready: list[tuple[Size, Plan]]) -> None:
        asked = np.zeros(len(drawn), np.uint32)
        for size, step in ready:
            asked[: step.draws] |= size.bit
        ranks, first = np.unique(drawn, return_index=True)  # an earlier draw has more radii

        def served(size: Size, step: Plan) -> bool:
            """The last few stacks are the slowest, and may count for both sides instead."""
            sure, maybe = _hits(engine, size, drawn[: step.draws])
            low, high = sure(step.draws), maybe(step.draws)
            if low == high or not _nearly_settled(low, high, step.draws):
                return low == high
            if step.bounds is None or size.goal(*step.bounds.after(step.draws, sure, maybe)):
                return True
            return not size.goal(*step.bounds.after(step.draws, sure, sure))  # more must follow

        def enough() -> bool:
            return all(served(size, step) for size, step in ready)

        thorough = engine.expensive_metric or engine.max_members == 0
        engine.resolve(ranks, asked[first], self.run, None if thorough else enough)

    def _take_stock(self, engine: Engine, size: Size) -> None:
        """Count all that the memo knows for certain."""
        maybe, sure = (int(np.count_nonzero(masks & size.bit)) for masks in engine.memo)
        size.narrow(sure, maybe)
        size.exact = sure == maybe


def _evidence(engine: Engine, size: Size) -> Evidence:
    prefix = engine.prefix
    mean = (max(size.members, 1) - 0.5) / (max(prefix, 1) - 0.5)
    uncovered_fraction = min(
        engine.uncovered_fraction(size.bit), mean
    )  # the share falls along the order
    drawn = size.drawn[size.drawn >= prefix]
    hits = sum(count(len(drawn)) for count in _hits(engine, size, drawn)) / 2
    rest = engine.n - prefix
    return Evidence(prefix, rest, size.members, uncovered_fraction, len(drawn), hits, size.alpha)


def _hits(engine: Engine, size: Size, ranks: Indices) -> tuple[Hits, Hits]:
    """How many of the first so many ranks are surely members, and how many may be."""
    maybe, sure = (np.flatnonzero(masks[ranks] & size.bit) for masks in engine.memo)
    return lambda k: int(sure.searchsorted(k)), lambda k: int(maybe.searchsorted(k))


def _nearly_settled(sure: float, maybe: float, draws: float) -> bool:
    """Whether the open draws are few, beside both the members and the others among the `draws`.

    Open draws have an earlier neighbour, so they are no fair sample: most of them are removed.
    """
    return maybe - sure <= 0.04 * min(sure, draws - maybe)
