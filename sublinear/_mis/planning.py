"""Chooses the estimator's next step at one radius: grow the prefix, or draw a sample.

The choices are heuristic, and affect only the speed. The guarantee needs no more than that each
sample's `SequentialBounds` is fixed before the sample is drawn.

"The rest" means the vertices beyond the prefix, and a "hit" is a draw that is a member. A pilot is
a small sample that only improves the guess at the fraction of members, and gives no bounds.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

from sublinear._support.run import Run

from .engines.engine import Engine
from .sequential import (
    MAIN_TEST_WEIGHT,
    Goal,
    SequentialBounds,
    lower_confidence_bound,
    upper_confidence_bound,
)

_MIN_HITS_WITHOUT_PRIOR = 8
_ALPHA_FRACTION = 0.95  # the part of the remaining alpha that each sample takes
_SPARSE = 0.4  # a fraction of uncovered vertices, or of members, above which a graph is sparse
_MARGIN = 1.3  # by which the budget must exceed a forecast of queries or of draws

# Finishing exactly.
_MIN_SAVING = 0.3  # of the cost of finishing; sampling that would save less is not tried
_AMPLE_QUERIES = 1e4  # for each later vertex; with such a budget, one step may reach the end
_LARGE_GROWTH = 4.0  # of the prefix, where steps are costly or a budget must be watched
_GROWTH = 1.5  # of the prefix, when it grows in order to make sampling cheaper

# Pilots.
_MAX_DRAWS_WITHOUT_PILOT = 400  # a sample this small is its own pilot
_PILOT_RATIO = 28  # of a sample to its pilot
_MIN_PILOT = 8  # draws
_MAX_FIRST_PILOT = 1024  # draws; the prefix alone may suggest far too large a sample

# Samples.
_STABLE_DRAWS = 256  # see `_min_draws`
_MIN_DRAWS_TO_MEASURE = 32  # with fewer, the modelled queries of a draw count too
_FIRST_BATCH = 0.65  # of the expected draws
_FIRST_BATCH_IN_PASSES = 1.1  # since a further batch costs further passes


class Plan(NamedTuple):
    """Sample `n_draws` ranks, or if that is 0, grow the prefix by the factor `growth`."""

    n_draws: int = 0
    bounds: SequentialBounds | None = None  # a pilot has none
    growth: float = 1.0
    max_draws: float = math.inf  # if the sample would need more, it ends and a new plan is made
    max_queries: float = math.inf  # if the sample takes more, sampling has clearly gone wrong
    n_expected: int = 0  # the draws that the goal is expected to take, after a pilot too


@dataclass(frozen=True)
class Evidence:
    """What is known at one radius, and what a random graph with these figures would do next.

    In a random graph of edge density p, the vertex of rank t joins the greedy MIS with a
    probability of about 1 / (1 + p t).
    """

    prefix: int
    n_rest: int
    uncovered_fraction: float  # of the prefix's last vertices, those that joined
    n_members: int = 0  # in the prefix
    n_draws: int = 0  # from the rest, in the latest sample
    n_hits: float = 0  # an undecided draw counts as half a hit
    alpha: float = 0  # what is left of delta

    @property
    def edge_density(self) -> float:
        """The p that explains `uncovered_fraction`. It is kept positive, to be divided by."""
        return (1 / self.uncovered_fraction - 1) / max(self.prefix, 1) + 1e-18

    @property
    def member_fraction(self) -> float:
        """A guess at the fraction of members in the rest.

        The prior is the mean of 1 / (1 + p t) over the rest. It has the weight of one hit.
        """
        uncovered_degree = self.edge_density * self.n_rest * self.uncovered_fraction
        prior = self.uncovered_fraction * math.log1p(uncovered_degree) / uncovered_degree
        return (self.n_hits + 1) / (self.n_draws + 1 / prior)

    @property
    def size_guess(self) -> float:
        """The point estimate of the size. A sample with enough hits is used without the prior."""
        if self.n_hits >= _MIN_HITS_WITHOUT_PRIOR:
            return self.n_members + self.n_hits / self.n_draws * self.n_rest
        return self.n_members + self.member_fraction * self.n_rest

    def after_growth(self, factor: float) -> tuple["Evidence", float]:
        """The evidence, and the fraction of members in the rest, to expect of a longer prefix."""
        n_added = int(self.prefix * (factor - 1))
        uncovered_after = 1 / (1 + self.edge_density * (self.prefix + n_added))
        n_later_members = self.member_fraction * self.n_rest
        n_gained = min(
            n_added * (self.uncovered_fraction + uncovered_after) / 2, n_later_members / 2
        )
        grown = Evidence(
            prefix=self.prefix + n_added,
            n_rest=self.n_rest - n_added,
            n_members=self.n_members + int(n_gained),
            uncovered_fraction=uncovered_after,
            alpha=self.alpha,
        )
        return grown, min((n_later_members - n_gained) / grown.n_rest, 1.0)


@dataclass
class Budget:
    """The queries that may still be spent, and what the latest steps have cost."""

    run: Run
    prefix_queries_left: float  # the part for the prefix, if the prefix cannot reach the end
    queries_per_vertex: float = 0.0  # in the latest growth of the prefix
    queries_per_draw: float = 0.0  # in the latest sample


def guessed_fractions(engine: Engine, n: int) -> list[float]:
    """For each radius, the prefix's guess at the fraction of members in the rest of `n` items."""
    n_rest = max(n - engine.prefix, 1)
    uncovered = [engine.uncovered_fraction(1 << k) for k in range(engine.radius_mask.bit_length())]
    return [Evidence(engine.prefix, n_rest, fraction).member_fraction for fraction in uncovered]


def bands(fractions: list[float], ratio: float) -> list[slice]:
    """Cut ascending radii into runs, in which the fraction of members falls by at most `ratio`.

    Over a wider range, common scans cost more than they save: a large radius, which has few
    members, would have to scan all the members of a small one.
    """
    cuts = [0]
    for k, fraction in enumerate(fractions):
        if ratio * fraction < fractions[cuts[-1]]:
            cuts.append(k)
    return [slice(start, end) for start, end in pairwise([*cuts, len(fractions)])]


def _draws_needed(evidence: Evidence, fraction: float, goal: Goal) -> int:
    """The smallest sample that reaches the goal if this fraction of it are hits, to within 3%."""
    alpha = MAIN_TEST_WEIGHT * _ALPHA_FRACTION * evidence.alpha / 2
    low = 4.0
    high = 64.0 * evidence.n_rest + 256
    while high > 1.03 * low:
        n_draws = math.sqrt(low * high)
        min_fraction = lower_confidence_bound(fraction * n_draws, n_draws, alpha)
        max_fraction = upper_confidence_bound(fraction * n_draws, n_draws, alpha)
        lower = evidence.n_members + math.ceil(evidence.n_rest * min_fraction)
        upper = evidence.n_members + math.floor(evidence.n_rest * max_fraction)
        if goal(lower, upper):
            high = n_draws
        else:
            low = n_draws
    return math.ceil(high)


def next_plan(engine: Engine, evidence: Evidence, goal: Goal, budget: Budget) -> Plan:
    """The next step: finish exactly, grow the prefix, draw a pilot, or draw a sample."""
    options = _Options(engine, evidence, goal, budget)
    return (
        options.finish_if_cheap()
        or options.grow_if_it_pays()
        or options.finish_if_no_draw_is_affordable()
        or options.pilot_if_needed()
        or options.sample()
    )


class _Options:
    """The forecasts for one plan. Each public method gives a plan if its case applies."""

    def __init__(self, engine: Engine, evidence: Evidence, goal: Goal, budget: Budget) -> None:
        self._engine = engine
        self._traits = engine.traits
        self._evidence = evidence
        self._goal = goal
        self._budget = budget
        self._members_left = engine.max_members - evidence.n_members  # that still fit in memory
        n_later_members = evidence.member_fraction * evidence.n_rest
        self._costs = engine.costs(evidence.n_members, evidence.uncovered_fraction, n_later_members)
        self._exact_cost = self._costs.vertex * evidence.n_rest
        exact_queries = self._exact_cost
        if self._traits.constant_time:  # whose costs are not in queries
            exact_queries = budget.queries_per_vertex * evidence.n_rest
        has_no_oracle = self._costs.sample == math.inf
        self._can_finish = _MARGIN * exact_queries <= budget.run.queries_left or has_no_oracle
        self._can_finish &= n_later_members < self._members_left
        self._finish = Plan(growth=self._costs.growth)

    @cached_property
    def _fraction(self) -> float:
        """The fraction of members to size a sample for.

        On streamed rows, the first sample should suffice. In a sparse graph it therefore allows for
        few members: by Turán's bound of 1 / (1 + mean degree), with a margin. That nearly halves
        the passes.
        """
        evidence = self._evidence
        if self._traits.streamed and not evidence.n_draws and evidence.uncovered_fraction > _SPARSE:
            mean_degree = evidence.edge_density * evidence.n_rest
            return max(0.95 / (1 + _MARGIN * mean_degree), 1.1 * _SPARSE)
        return evidence.member_fraction

    @cached_property
    def _n_needed(self) -> int:
        return _draws_needed(self._evidence, self._fraction, self._goal)

    @cached_property
    def _sampling_cost(self) -> float:
        return 1.1 * self._n_needed * self._costs.sample + self._costs.setup

    @cached_property
    def _min_draws(self) -> int:
        """The size before which no sample stops, so that the point estimate is not biased.

        A sample that could stop as soon as it has seen few removed vertices would undercount them.
        By this size it has either seen many, or would stop regardless. Where draws are cheap beside
        the oracle's setup, a few times as many are taken.
        """
        n_stable = min(_STABLE_DRAWS, 4.5 * _draws_needed(self._evidence, 1.0, self._goal))
        n_cheap = 0.25 * self._costs.setup / self._costs.sample
        max_factor = 16 if self._traits.in_passes else 4
        return math.ceil(max(n_stable, min(n_cheap, max_factor * n_stable)))

    @cached_property
    def _n_affordable(self) -> float:
        """The draws that the budget pays for. They are not limited if finishing is possible."""
        if self._can_finish:
            return math.inf
        budget = self._budget
        queries_per_draw = max(budget.queries_per_draw, 1.0)
        if self._evidence.n_draws < _MIN_DRAWS_TO_MEASURE:
            is_in_queries = not self._traits.constant_time
            modelled = self._costs.sample if is_in_queries else 8 * budget.queries_per_vertex
            queries_per_draw = max(queries_per_draw, modelled)
        return budget.run.queries_left / queries_per_draw

    @property
    def _max_queries(self) -> float:
        """The queries after which a sample is given up, if finishing is possible."""
        if not self._can_finish:
            return math.inf
        if self._traits.constant_time:
            return 50.0 * (self._evidence.n_rest + self._n_needed)
        return max(4 * self._sampling_cost, 0.5 * self._exact_cost)

    def finish_if_cheap(self) -> Plan | None:
        """Finish if sampling would save little."""
        if not self._can_finish:
            return None
        if self._costs.setup >= self._exact_cost:
            is_ample = self._budget.run.queries_left > _AMPLE_QUERIES * self._evidence.n_rest
            return Plan(growth=math.inf if is_ample else _LARGE_GROWTH)
        return self._finish if self._sampling_cost > (1 - _MIN_SAVING) * self._exact_cost else None

    def grow_if_it_pays(self) -> Plan | None:
        """Grow the prefix if that makes sampling cheaper, and the queries and memory allow it."""
        evidence = self._evidence
        budget = self._budget
        n_queries = (_GROWTH - 1) * evidence.prefix * max(budget.queries_per_vertex, 1.0)
        has_queries = self._can_finish or 2 * n_queries < budget.prefix_queries_left
        members_per_doubling = evidence.uncovered_fraction * evidence.prefix + 1
        max_growth = 1 + 0.9 * self._members_left / members_per_doubling
        if not (has_queries and max_growth >= _GROWTH and self._growth_pays()):
            return None
        return Plan(growth=min(_LARGE_GROWTH if self._traits.streamed else _GROWTH, max_growth))

    def _growth_pays(self) -> bool:
        """Whether growing the prefix by `_GROWTH` saves more in sampling than it costs."""
        evidence = self._evidence
        if not 2 <= evidence.prefix <= evidence.n_rest:
            return False
        if self._traits.streamed and evidence.uncovered_fraction > _SPARSE:
            return False
        grown, fraction = evidence.after_growth(_GROWTH)
        costs_after = partial(self._engine.costs, grown.n_members, grown.uncovered_fraction)
        draw_cost = costs_after(fraction * grown.n_rest).sample
        growth_cost = (grown.prefix - evidence.prefix) * costs_after(0).vertex
        sampling_cost = _draws_needed(grown, fraction, self._goal) * draw_cost
        return growth_cost + sampling_cost < 0.97 * self._n_needed * self._costs.sample

    def finish_if_no_draw_is_affordable(self) -> Plan | None:
        """The last queries may still add a member."""
        return self._finish if self._n_affordable < 2 else None

    def pilot_if_needed(self) -> Plan | None:
        """Size a large sample by a pilot, unless a single sample is to save passes."""
        n_drawn = self._evidence.n_draws
        is_large = self._n_needed > max(_MAX_DRAWS_WITHOUT_PILOT, self._min_draws)
        has_had_pilot = 64 * n_drawn >= min(self._n_needed, self._n_affordable)
        if not is_large or has_had_pilot or (self._traits.streamed and self._fraction > _SPARSE):
            return None
        n_pilot = self._n_needed / _PILOT_RATIO
        if self._traits.in_passes:
            n_pilot = max(n_pilot, self._min_draws)
        elif not n_drawn:
            n_pilot = min(n_pilot, _MAX_FIRST_PILOT)
        n_pilot = min(n_pilot, self._n_affordable / 8)
        if n_pilot < max(_MIN_PILOT, 2 * n_drawn):
            return None
        return Plan(n_draws=int(n_pilot), max_queries=self._max_queries, n_expected=self._n_needed)

    def sample(self) -> Plan:
        """Fix the bounds of a sample, and the size of its first batch."""
        evidence = self._evidence
        n_expected = math.ceil(min(1.15 * self._n_needed, 0.7 * self._n_affordable))
        bounds = SequentialBounds(
            n_members=evidence.n_members,
            n_rest=evidence.n_rest,
            goal=self._goal,
            alpha=_ALPHA_FRACTION * evidence.alpha,
            expected_draws=n_expected,
            looks_only=_MARGIN * self._n_needed > self._n_affordable,
        )
        first_fraction = _FIRST_BATCH_IN_PASSES if self._traits.in_passes else _FIRST_BATCH
        first_batch = max(n_expected * first_fraction, self._min_draws)
        break_even_draws = self._exact_cost / self._costs.sample if self._can_finish else math.inf
        max_draws = min(max(16 * n_expected, 4096), break_even_draws)
        return Plan(
            n_draws=math.ceil(min(first_batch, 0.4 * self._n_affordable)),
            bounds=bounds,
            max_draws=max(max_draws, 2 * first_batch),
            max_queries=self._max_queries,
            n_expected=n_expected,
        )
