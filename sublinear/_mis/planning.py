"""Chooses the estimator's next step at one radius: grow the prefix, or draw a sample.

The choices are heuristic, and affect only the speed. The guarantee needs no more than that each
sample's `SequentialBounds` is fixed before the sample is drawn.

"The rest" means the vertices beyond the prefix, and a "hit" is a draw that is a member. A pilot is
a small sample that only improves the guess at the fraction of members, and gives no bounds.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from sublinear._mis.engines.engine import Costs, Engine
from sublinear._support.binomial import lower_confidence_bound, upper_confidence_bound

from .sequential import MAIN_TEST_WEIGHT, Goal, SequentialBounds

_MIN_HITS_WITHOUT_PRIOR = 8
_ALPHA_FRACTION = 0.95  # the part of the remaining alpha that each sample takes
_MAX_DRAWS_WITHOUT_PILOT = 400  # a sample this small is its own pilot
_MAX_FIRST_PILOT = 1024  # draws; the prefix alone may suggest far too large a sample
_STABLE_DRAWS = 256  # see `_min_draws`
_GROWTH = 1.5  # of the prefix, when it grows in order to make sampling cheaper
_SPARSE = 0.4  # a fraction of uncovered vertices, or of members, above which a graph is sparse


class Plan(NamedTuple):
    """Sample `n_draws` ranks, or if that is 0, grow the prefix by the factor `growth`."""

    n_draws: int = 0
    bounds: SequentialBounds | None = None  # a pilot has none
    growth: float = 1.0
    finishing: bool = False  # whether the prefix is heading for the end, and the exact answer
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
    n_members: int  # in the prefix
    uncovered_fraction: float  # of the prefix's last vertices, those that joined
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


class Budget(NamedTuple):
    """What may still be spent, and what the latest steps have cost."""

    members_left: float  # that still fit in memory
    queries_left: float
    prefix_queries_left: float  # the part for the prefix, if the prefix cannot reach the end
    queries_per_vertex: float
    queries_per_draw: float  # 0 if there was no sample yet


def guessed_fractions(engine: Engine, n: int) -> list[float]:
    """For each radius, the fraction of members beyond the prefix if there are `n` vertices in all.

    The guess rests on the prefix alone.
    """
    return [
        Evidence(
            prefix=engine.prefix,
            n_rest=max(n - engine.prefix, 1),
            n_members=0,
            uncovered_fraction=engine.uncovered_fraction(1 << k),
        ).member_fraction
        for k in range(engine.radius_mask.bit_length())
    ]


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


def _min_draws(evidence: Evidence, goal: Goal, costs: Costs, max_factor: int) -> int:
    """The size before which no sample stops, so that the point estimate is not biased.

    A sample that could stop as soon as it has seen few removed vertices would undercount them. By
    this size it has either seen many, or would stop regardless. Where draws are cheap beside the
    oracle's setup, as with a spatial index, up to `max_factor` times as many are taken.
    """
    n_stable = min(_STABLE_DRAWS, 4.5 * _draws_needed(evidence, 1.0, goal))
    n_cheap = 0.25 * costs.setup / costs.sample
    return math.ceil(max(n_stable, min(n_cheap, max_factor * n_stable)))


def next_plan(engine: Engine, evidence: Evidence, goal: Goal, budget: Budget) -> Plan:
    """The next step: finish exactly, grow the prefix, draw a pilot, or draw a sample."""
    n_rest = evidence.n_rest
    fraction = evidence.member_fraction
    n_later_members = fraction * n_rest
    costs = engine.costs(evidence.n_members, evidence.uncovered_fraction, n_later_members)
    exact_cost = costs.vertex * n_rest
    exact_queries = exact_cost if engine.costs_in_queries else budget.queries_per_vertex * n_rest
    can_finish = 1.3 * exact_queries <= budget.queries_left or costs.sample == math.inf
    can_finish &= n_later_members < budget.members_left
    finish = Plan(growth=engine.growth_factor, finishing=True)

    # Finish if that costs less than the oracle's setup alone: in one step, if the budget is ample.
    if can_finish and costs.setup >= exact_cost:
        return finish._replace(growth=math.inf if budget.queries_left > 1e4 * n_rest else 4.0)

    if engine.streamed and evidence.n_draws == 0 and evidence.uncovered_fraction > _SPARSE:
        # Each sample costs several passes, so the first should suffice. Plan for few members: by
        # Turán's bound of 1 / (1 + mean degree), with a margin.
        fraction = max(0.95 / (1 + 1.3 * evidence.edge_density * n_rest), 0.44)
    n_needed = _draws_needed(evidence, fraction, goal)
    sampling_cost = 1.1 * n_needed * costs.sample + costs.setup

    # Finish if sampling would save little. The guessed fraction may be far off, so first check it
    # by a pilot, if that is cheap. A pilot needs to see no more than 30 draws of the rarer kind.
    if can_finish and sampling_cost > 0.7 * exact_cost:
        rarer_fraction = max(min(fraction, 1 - fraction), 1e-9)
        n_pilot = max(128, min(n_needed // 16, 30 / rarer_fraction))
        pilot_is_costly = n_pilot * costs.sample + costs.setup > 0.05 * exact_cost
        if pilot_is_costly or engine.streamed or 2 * evidence.n_draws > n_pilot:
            return finish
        return Plan(n_draws=int(n_pilot), max_queries=0.1 * exact_cost)

    # Grow the prefix if that makes sampling cheaper, and the queries and the memory allow it.
    growth_queries = (_GROWTH - 1) * evidence.prefix * max(budget.queries_per_vertex, 1.0)
    may_grow = can_finish or 2 * growth_queries < budget.prefix_queries_left
    max_growth = 1 + 0.9 * budget.members_left / (evidence.uncovered_fraction * evidence.prefix + 1)
    if may_grow and max_growth >= _GROWTH and _growth_pays(engine, evidence, goal, n_needed):
        return Plan(growth=min(4.0 if engine.streamed else _GROWTH, max_growth))

    # Sample. If the exact answer is there to fall back on, limit the queries that sampling takes.
    # If it is not, limit the draws to what the budget can pay for.
    if can_finish:
        n_affordable = math.inf
        if engine.costs_in_queries:
            max_queries = max(4 * sampling_cost, 0.5 * exact_cost)
        else:
            max_queries = 50.0 * (n_rest + n_needed)
    else:
        max_queries = math.inf
        modelled = costs.sample if engine.costs_in_queries else budget.queries_per_vertex * 8
        queries_per_draw = max(budget.queries_per_draw, modelled if evidence.n_draws < 32 else 0.0)
        n_affordable = budget.queries_left / max(queries_per_draw, 1.0)
    if n_affordable < 2:
        return finish  # the last queries may still add a member

    # A large sample is sized by a pilot first, unless a single sample is to save passes.
    single_sample = engine.streamed and fraction > _SPARSE
    too_few_draws_so_far = 64 * evidence.n_draws < min(n_needed, n_affordable)
    min_draws = _min_draws(evidence, goal, costs, max_factor=16 if engine.in_passes else 4)
    is_large = n_needed > max(_MAX_DRAWS_WITHOUT_PILOT, min_draws)
    if is_large and too_few_draws_so_far and not single_sample:
        n_pilot = n_needed / 28
        if engine.in_passes:
            n_pilot = max(n_pilot, min_draws)
        elif not evidence.n_draws:
            n_pilot = min(n_pilot, _MAX_FIRST_PILOT)
        n_pilot = min(n_pilot, n_affordable / 8)
        if n_pilot >= max(8, 2 * evidence.n_draws):
            return Plan(n_draws=int(n_pilot), max_queries=max_queries, n_expected=n_needed)

    n_expected = math.ceil(min(1.15 * n_needed, 0.7 * n_affordable))
    bounds = SequentialBounds(
        n_members=evidence.n_members,
        n_rest=n_rest,
        goal=goal,
        alpha=_ALPHA_FRACTION * evidence.alpha,
        expected_draws=n_expected,
        looks_only=1.3 * n_needed > n_affordable,
    )
    first_batch = n_expected * (1.1 if engine.in_passes else 0.65)
    first_batch = max(first_batch, min_draws)
    break_even_draws = exact_cost / costs.sample if can_finish else math.inf
    max_draws = min(max(16 * n_expected, 4096), break_even_draws)
    return Plan(
        n_draws=math.ceil(min(first_batch, 0.4 * n_affordable)),
        bounds=bounds,
        max_draws=max(max_draws, 2 * first_batch),
        max_queries=max_queries,
        n_expected=n_expected,
    )


def _growth_pays(engine: Engine, evidence: Evidence, goal: Goal, n_needed: int) -> bool:
    """Whether growing the prefix by `_GROWTH` saves more in sampling than it costs."""
    if not 2 <= evidence.prefix <= evidence.n_rest:
        return False
    if engine.streamed and evidence.uncovered_fraction > _SPARSE:
        return False
    grown, fraction = evidence.after_growth(_GROWTH)
    n_later_members = evidence.member_fraction * evidence.n_rest
    costs_before = engine.costs(evidence.n_members, evidence.uncovered_fraction, n_later_members)
    costs_after = engine.costs(grown.n_members, grown.uncovered_fraction, fraction * grown.n_rest)
    cost_per_vertex = engine.costs(grown.n_members, grown.uncovered_fraction, 0).vertex
    growth_cost = (grown.prefix - evidence.prefix) * cost_per_vertex
    sampling_cost_after = _draws_needed(grown, fraction, goal) * costs_after.sample
    return growth_cost + sampling_cost_after < 0.97 * n_needed * costs_before.sample
