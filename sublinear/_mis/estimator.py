"""Estimates the size of a greedy MIS: an exact prefix, plus a sampled fraction of the rest.

This is the plan of the paper's Algorithm 4, with the prefix and the sample sized as the work goes.

Each sample is fresh. Its bounds and their error probability alpha are fixed before it is drawn, and
hold whenever it stops. The alphas add up to at most delta. So with probability 1 - delta every
bound holds, whatever the planner chose. Pilot samples only inform the planner, and use no alpha.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sublinear._scan.protocols import TooManyMembers
from sublinear._support.arrays import Indices, distinct
from sublinear._support.run import UNLIMITED, Run

from .engines.engine import Engine
from .planning import Budget, Evidence, Plan, bands, guessed_fractions, next_plan
from .sequential import Goal, HitCounter

_ALWAYS_EXACT = 1024  # vertices
_MIN_ALPHA_FRACTION = 1e-6  # of delta; with less alpha left, no more samples are drawn
_MAX_BAND_RATIO = 12.0  # the largest ratio of two sizes whose radii use the same prefix and samples
_PREFIX_BUDGET_FRACTION = 0.3  # of a query budget, for a prefix that cannot reach the end
_MAX_DRAWS_PER_RANK = 2  # a larger sample would cost more than asking about each rank once
_MAX_UNDECIDED_RATIO = 0.04  # see `_nearly_decided`


@dataclass(eq=False)
class SizeEstimate:
    """The state of the estimate at one radius, whose mask is `bit`."""

    goal: Goal
    lower: int
    upper: int
    guess: float = 0.0  # the point estimate, which may lie outside the bounds
    exact: bool = False
    bit: int = 1
    alpha: float = 0.0  # what is left of delta
    samples: int = 0  # the draws of all samples so far
    n_members: int = 0  # in the prefix
    may_sample: bool = True  # False once only a longer prefix can help
    latest_sample: Indices = field(default_factory=lambda: np.empty(0, np.int64))  # its ranks

    @property
    def estimate(self) -> int:
        """The point estimate, rounded and clipped to the bounds."""
        return min(max(round(self.guess), self.lower), self.upper)

    @property
    def done(self) -> bool:
        """Whether the bounds are tight enough for the goal."""
        return self.goal(self.lower, self.upper)

    def narrow(self, lower: int, upper: int) -> None:
        """Intersect the interval with a new one, which wins if they are disjoint."""
        if lower <= self.upper and self.lower <= upper:
            lower = max(lower, self.lower)
            upper = min(upper, self.upper)
        self.lower = lower
        self.upper = max(lower, upper)


def within(eps: float) -> Goal:
    """The goal `upper <= (1 + eps) * lower`."""
    return lambda lower, upper: upper <= (1 + eps) * lower


class Estimator:
    """Estimates at all radii of one engine. Radii of similar size share a prefix and samples."""

    def __init__(self, delta: float, rng: np.random.Generator, run: Run) -> None:
        self.delta = delta
        self.rng = rng
        self.run = run
        self._budget = Budget(run, prefix_queries_left=_PREFIX_BUDGET_FRACTION * run.queries_left)

    def sizes(self, engine: Engine, goals: Sequence[Goal]) -> list[SizeEstimate]:
        """A size for each radius, which reaches that radius's goal unless the budget ran out."""
        first_joins = 0  # the radii at which the first vertex is a member without any query
        if engine.n and not len(engine.reference_ids):
            first_joins = int(engine.memo.maybe[:1][0])
        sizes = [
            SizeEstimate(goal, (first_joins >> k) & 1, engine.n, bit=1 << k, alpha=self.delta)
            for k, goal in enumerate(goals)
        ]
        with self.run.capped(math.inf):  # leaves the loop quietly when the budget runs out
            self._grow(engine, sizes, self._first_prefix(engine))
            if engine.prefix == engine.n:
                return sizes
            fractions = guessed_fractions(engine, engine.n)
            for band in reversed(bands(fractions, _MAX_BAND_RATIO)):
                self._reach_goals(engine, sizes[band])
        for size in sizes:
            if not size.done:
                _narrow_by_memo(engine, size)
        return sizes

    def _first_prefix(self, engine: Engine) -> int:
        """The length of the first prefix: n if that is cheap, and otherwise usually 4 sqrt(n)."""
        n = engine.n
        costs = engine.costs(0, 1.0, n) if n > _ALWAYS_EXACT else None
        exact_is_cheap = costs is None or costs.setup >= n * costs.vertex
        max_exact_queries = n * (n / 2 + 128)
        if exact_is_cheap and max_exact_queries <= self.run.queries_left:
            return n
        queries = self._budget.prefix_queries_left
        affordable = min(math.sqrt(queries), queries / 64) + 1
        default = 4 * math.isqrt(n)
        return int(min(n, engine.prefix_for(default) or default, affordable))

    def _reach_goals(self, engine: Engine, sizes: list[SizeEstimate]) -> None:
        """Grow the prefix as long as any radius wants that, and otherwise sample."""
        while (sizes := [size for size in sizes if not size.done]) and engine.prefix < engine.n:
            engine = engine.narrow(sum(size.bit for size in sizes))
            plans = {size: self._plan(engine, size) for size in sizes}
            if growths := [plan.growth for plan in plans.values() if not plan.n_draws]:
                end = math.ceil(min(engine.n, engine.prefix * min(growths) + 1))
                self._grow(engine, sizes, end)
            else:
                pilots = {size: plan for size, plan in plans.items() if plan.bounds is None}
                self._sample(engine, pilots or plans)

    def _plan(self, engine: Engine, size: SizeEstimate) -> Plan:
        if not size.may_sample:
            return Plan(growth=4.0)
        return next_plan(engine, _evidence(engine, size), size.goal, self._budget)

    def _has_alpha_left(self, size: SizeEstimate) -> bool:
        return size.alpha > _MIN_ALPHA_FRACTION * self.delta

    def _grow(self, engine: Engine, sizes: list[SizeEstimate], end: int) -> None:
        """Extend the prefix to rank `end`, and narrow each size by the members that it gains."""
        start = engine.prefix
        queries_before = self.run.queries
        try:
            engine.grow(end, self.run)
        except TooManyMembers:
            # The first time, go on with samples alone. The second time those have failed too: the
            # call then raises, or if it has a budget, ends as if the budget had run out.
            if engine.max_members == 0 and self.run.limit == UNLIMITED:
                raise
            self.run.charge(0, finished=engine.max_members > 0)
            engine.max_members = 0
            end = engine.prefix
            for size in sizes:
                size.may_sample = self._has_alpha_left(size)
        n_queries = self.run.queries - queries_before
        self._budget.prefix_queries_left = max(self._budget.prefix_queries_left - n_queries, 0.0)
        self._budget.queries_per_vertex = n_queries / max(end - start, 1)
        for size in sizes:
            size.n_members += int(np.count_nonzero(engine.memo.sure[start:end] & size.bit))
            size.narrow(size.n_members, size.n_members + engine.n - end)
            if end == engine.n:
                size.exact = True
            else:
                size.guess = _evidence(engine, size).size_guess

    def _sample(self, engine: Engine, plans: dict[SizeEstimate, Plan]) -> None:
        """Draw one sample of ranks beyond the prefix, in batches, until no radius wants more."""
        for size, plan in plans.items():
            size.alpha -= plan.bounds.alpha if plan.bounds else 0.0
        max_queries = sum(plan.max_queries for plan in plans.values())
        engine.expected_draws = max(plan.n_expected for plan in plans.values())
        queries_before = self.run.queries
        draws_before = {size: size.samples for size in plans}
        sample = np.empty(0, np.int64)
        while plans:
            n_new = max(plan.n_draws for plan in plans.values()) - len(sample)
            if len(sample) + n_new > _MAX_DRAWS_PER_RANK * (engine.n - engine.prefix):
                self._decide_all(engine, list(plans))
                break
            sample = np.append(sample, self.rng.integers(engine.prefix, engine.n, max(n_new, 0)))
            with self.run.capped(max_queries - (self.run.queries - queries_before)):
                self._resolve(engine, sample, plans)
            for size, plan in plans.items():
                size.latest_sample = sample[: plan.n_draws]
                size.samples = draws_before[size] + plan.n_draws
            self._budget.queries_per_draw = (self.run.queries - queries_before) / len(sample)
            plans = {size: self._after_batch(engine, size, plan) for size, plan in plans.items()}
            plans = {size: plan for size, plan in plans.items() if plan.n_draws}
        for size in draws_before:
            size.may_sample &= self._has_alpha_left(size)

    def _decide_all(self, engine: Engine, sizes: list[SizeEstimate]) -> None:
        """Ask the oracle about all later ranks, as a tiny eps needs if the prefix cannot grow."""
        ranks = np.arange(engine.prefix, engine.n)
        asked = np.full(len(ranks), sum(size.bit for size in sizes), np.uint32)
        engine.resolve(ranks, asked, self.run)
        for size in sizes:
            _narrow_by_memo(engine, size)
            size.may_sample = False

    def _after_batch(self, engine: Engine, size: SizeEstimate, plan: Plan) -> Plan:
        """Narrow `size` by the sample so far. Returns a plan with more draws, or none to stop."""
        n_draws = plan.n_draws
        sure, maybe = _hit_counters(engine, size, size.latest_sample)
        if plan.bounds:
            size.narrow(*plan.bounds.after(n_draws, sure, maybe))
        if not (size.done or _nearly_decided(sure(n_draws), maybe(n_draws), n_draws=math.inf)):
            size.may_sample = False  # the oracle gave up, or ran out of queries
            return Plan()
        evidence = _evidence(engine, size)
        size.guess = evidence.size_guess
        if size.done or plan.bounds is None:
            return Plan()
        n_needed = plan.bounds.draws_needed(
            n_draws, hits=lambda k: (sure(k) + maybe(k)) / 2, fraction=evidence.member_fraction
        )
        if self.run.queries_left < (n_needed - n_draws) * self._budget.queries_per_draw:
            # Plan on only a part of the budget, since an unfinished batch is of no use.
            n_affordable = 0.6 * self.run.queries_left / self._budget.queries_per_draw
            size.may_sample = n_affordable >= 1 + n_draws / 50
            return plan._replace(n_draws=n_draws + int(n_affordable)) if size.may_sample else Plan()
        if n_needed > plan.max_draws:
            return Plan()
        if n_needed > 4 * n_draws and not engine.traits.in_passes:
            n_needed = n_needed * 2 // 3  # so long a forecast is unreliable
        margin = 1.15 if engine.traits.in_passes else 1.015  # a further batch costs further passes
        return plan._replace(n_draws=math.ceil(n_needed * margin))

    def _resolve(self, engine: Engine, sample: Indices, plans: dict[SizeEstimate, Plan]) -> None:
        """Ask the oracle about the sample: at each radius, about as many draws as its plan has."""
        ranks = distinct(sample)
        asked = np.zeros(len(ranks), np.uint32)
        for size, plan in plans.items():
            asked[ranks.searchsorted(np.sort(sample[: plan.n_draws]))] |= size.bit

        def enough_for(size: SizeEstimate, plan: Plan) -> bool:
            """Whether this radius can do without the undecided draws, which are the slowest.

            Those count as members in the upper bound, and as removed in the lower bound.
            """
            sure, maybe = _hit_counters(engine, size, sample[: plan.n_draws])
            n_sure = sure(plan.n_draws)
            n_maybe = maybe(plan.n_draws)
            if n_sure == n_maybe:
                return True
            if not _nearly_decided(n_sure, n_maybe, plan.n_draws):
                return False
            if plan.bounds is None or size.goal(*plan.bounds.after(plan.n_draws, sure, maybe)):
                return True
            # If the goal would be missed even with these draws decided, another batch must follow.
            return not size.goal(*plan.bounds.after(plan.n_draws, sure, sure))

        def enough() -> bool:
            return all(enough_for(size, plan) for size, plan in plans.items())

        must_decide_all = engine.traits.interpreted or engine.max_members == 0
        engine.resolve(ranks, asked, self.run, None if must_decide_all else enough)


def _narrow_by_memo(engine: Engine, size: SizeEstimate) -> None:
    """Bound the size by the vertices that surely are members, and by those that may be."""
    n_sure, n_maybe = engine.memo.counts(size.bit)
    size.narrow(n_sure, n_maybe)
    size.exact = n_sure == n_maybe


def _evidence(engine: Engine, size: SizeEstimate) -> Evidence:
    """What the prefix and the latest sample show at one radius."""
    prefix = engine.prefix
    # Ever fewer vertices join along the order, so the prefix's mean caps the rate at its end.
    mean_fraction = (max(size.n_members, 1) - 0.5) / (max(prefix, 1) - 0.5)
    sample = size.latest_sample[size.latest_sample >= prefix]
    sure, maybe = _hit_counters(engine, size, sample)
    return Evidence(
        prefix=prefix,
        n_rest=engine.n - prefix,
        n_members=size.n_members,
        uncovered_fraction=min(engine.uncovered_fraction(size.bit), mean_fraction),
        n_draws=len(sample),
        n_hits=(sure(len(sample)) + maybe(len(sample))) / 2,
        alpha=size.alpha,
    )


def _hit_counters(
    engine: Engine, size: SizeEstimate, ranks: Indices
) -> tuple[HitCounter, HitCounter]:
    """Two functions of k: how many of the first k `ranks` surely are members, and may be."""
    maybe = np.flatnonzero(engine.memo.maybe[ranks] & size.bit)
    sure = np.flatnonzero(engine.memo.sure[ranks] & size.bit)
    return lambda k: int(sure.searchsorted(k)), lambda k: int(maybe.searchsorted(k))


def _nearly_decided(n_sure: float, n_maybe: float, n_draws: float) -> bool:
    """Whether the undecided draws are few, compared with both the members and the removed draws.

    Undecided draws have an earlier neighbour, so they are a biased sample: most will be removed.
    With infinite `n_draws`, they are compared with the members only.
    """
    return n_maybe - n_sure <= _MAX_UNDECIDED_RATIO * min(n_sure, n_draws - n_maybe)
